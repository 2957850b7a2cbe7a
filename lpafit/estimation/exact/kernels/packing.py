"""A design as blocks of lanes, for the compiled likelihoods.

Transitions fall into cells, which share a noise group, the stages observed and the estimates
that apply. A block holds up to 64 transitions of one cell, so no lane needs a mask.
"""

from typing import Any, NamedTuple

import numpy as np

from lpafit.engine.lanes import LANES, Flags, Floats, Ints
from lpafit.estimation.experiment.levels import classes
from lpafit.models.model import Model
from lpafit.models.noise import Scale

LEAST_SQUARES, NORMAL, COUNTS, LAW = 0, 1, 2, 3
MODES = {"cls": LEAST_SQUARES, "ml": NORMAL, "counts": COUNTS}


class Packed(NamedTuple):
    """Everything that a likelihood reads. θ is the slots, then kappa, then each ln σ."""

    # By block.
    rows: Floats  # (blocks, d + m, LANES) the state and the known inputs
    y: Floats  # (blocks, d, LANES)
    gy: Floats  # g(y), unless the scale is mixed and so moves with θ
    transition: Ints  # (blocks, LANES)
    used: Ints  # how many lanes hold a transition
    cell: Ints
    # By cell.
    size: Ints
    group: Ints
    observed: Flags  # (cells, d)
    slots: Ints  # (cells, m) the place in θ of each input, or -1
    # (cells, most, 3) the stage, the input and the place in θ of each derivative that is not
    # always zero. The input is -1 for kappa.
    links: Ints
    n_links: Ints
    # By group.
    sizes: Ints  # (groups, d)
    spread: Ints  # (groups, d) the place in θ of ln σ, or -1
    # By place in θ.
    tally: Floats  # (P, 2) a counted rate's events and trials, where its binomial term is wanted
    lower: Floats
    upper: Floats
    code: int
    offset: float
    kappa: int  # its place in θ, or -1
    typical: float  # the mean count
    floor: float  # added to every variance, so that a perfect fit has a finite likelihood
    correlated: bool


class Rows(NamedTuple):
    """The arrays of Steps that a loss rests on, with a row for each transition."""

    x: Floats
    y: Floats
    inputs: Floats
    slot: Ints
    group: Ints
    terms: Flags
    cell: Ints

    @classmethod
    def of(
        cls, x: Floats, y: Floats, inputs: Floats, slot: Ints, group: Ints, terms: Flags
    ) -> "Rows":
        return cls(x, y, inputs, slot, group, terms, classes([group, *terms.T, *slot.T], len(x))[0])


def pack(rows: Rows, model: Model, scale: Scale, spread: Ints, kappa: int) -> dict[str, Any]:
    """The fields of Packed that depend on the transitions. Some must have a term."""
    terms = rows.terms
    kept = np.flatnonzero(terms.any(axis=1))
    cell, firsts = classes([rows.cell[kept]], len(kept))
    firsts, size = kept[firsts], np.bincount(cell)
    blocks = -(-size // LANES)
    block_cell = np.repeat(np.arange(len(size)), blocks)
    offset = LANES * (np.arange(blocks.sum()) - (np.cumsum(blocks) - blocks)[block_cell])
    used = np.minimum(size[block_cell] - offset, LANES)
    lane = np.minimum(np.arange(LANES), used[:, None] - 1)
    position = ((np.cumsum(size) - size)[block_cell] + offset)[:, None] + lane
    transition = kept[np.argsort(cell, kind="stable")][position]

    def by_lane(values: Floats) -> Floats:
        filled = np.where(np.isnan(values), 1.0, values)
        return np.ascontiguousarray(filled[transition].transpose(0, 2, 1))

    y = by_lane(rows.y)
    links = [_links(model, terms[row], rows.slot[row], kappa) for row in firsts]
    padded = np.zeros((len(links), max(map(len, links)), 3), np.int64)
    for c, own in enumerate(links):
        padded[c, : len(own)] = np.reshape(own, (-1, 3))
    sizes = np.zeros(spread.shape, np.int64)
    np.add.at(sizes, rows.group[firsts], size[:, None] * terms[firsts])
    return {
        "rows": by_lane(np.hstack([rows.x, rows.inputs])),
        "y": y,
        "gy": scale.forward(y),
        "transition": transition,
        "used": used,
        "cell": block_cell,
        "size": size,
        "group": rows.group[firsts],
        "observed": np.ascontiguousarray(terms[firsts]),
        "slots": np.ascontiguousarray(rows.slot[firsts]),
        "links": padded,
        "n_links": np.array([len(own) for own in links]),
        "sizes": sizes,
    }


def _links(model: Model, observed: Flags, slots: Ints, kappa: int) -> list[tuple[int, int, int]]:
    links = []
    for k in np.flatnonzero(observed).tolist():
        uses = model._definition.uses[model.stages[k]]
        links += [(k, j, slots[j]) for j, name in enumerate(model.parameters) if name in uses]
        links.append((k, -1, kappa))
    return [link for link in links if link[2] >= 0]
