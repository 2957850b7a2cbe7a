"""A design as blocks of lanes, for the compiled likelihoods.

Transitions fall into cells, which share a noise group, the stages observed and the estimates
that apply. A block holds up to 64 transitions of one cell, so no lane needs a mask.
"""

from typing import NamedTuple

import numpy as np

from lpafit.engine.lanes import LANES, Flags, Floats, Ints
from lpafit.estimation.exact.steps import Steps
from lpafit.estimation.experiment.levels import classes
from lpafit.models.noise import SCALES, Scale

LEAST_SQUARES, NORMAL, COUNTS = 0, 1, 2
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


def pack(design: Steps, terms: Flags, spread: Ints, kappa: int, bounds: Floats) -> Packed:
    """Pack the observations flagged in `terms`."""
    kept = np.flatnonzero(terms.any(axis=1))
    cell, firsts = classes([design.group[kept], *terms[kept].T, *design.slot[kept].T], len(kept))
    firsts, size = kept[firsts], np.bincount(cell)
    blocks = -(-size // LANES)
    block_cell = np.repeat(np.arange(len(size)), blocks)
    offset = LANES * (np.arange(blocks.sum()) - (np.cumsum(blocks) - blocks)[block_cell])
    used = np.minimum(size[block_cell] - offset, LANES)
    lane = np.minimum(np.arange(LANES), used[:, None] - 1)
    position = ((np.cumsum(size) - size)[block_cell] + offset)[:, None] + lane
    transition = kept[np.argsort(cell, kind="stable")][position]

    def by_lane(values: Floats) -> Floats:
        return np.ascontiguousarray(np.nan_to_num(values, nan=1.0)[transition].transpose(0, 2, 1))

    options, y = design.options, by_lane(design.y)
    scale = Scale(options.noise, options.offset)
    links = [_links(design, terms[row], design.slot[row], kappa) for row in firsts]
    padded = np.zeros((len(links), max(map(len, links)), 3), np.int64)
    for c, own in enumerate(links):
        padded[c, : len(own)] = np.reshape(own, (-1, 3))
    sizes = np.zeros(design.sizes.shape, np.int64)
    np.add.at(sizes, design.group[firsts], size[:, None] * terms[firsts])
    return Packed(
        rows=by_lane(np.hstack([design.x, design.inputs])),
        y=y,
        gy=scale.forward(y),
        transition=transition,
        used=used,
        cell=block_cell,
        size=size,
        group=design.group[firsts],
        observed=np.ascontiguousarray(terms[firsts]),
        slots=np.ascontiguousarray(design.slot[firsts]),
        links=padded,
        n_links=np.array([len(own) for own in links]),
        sizes=sizes,
        spread=spread,
        tally=np.zeros((len(bounds), 2)),
        lower=bounds[:, 0].copy(),
        upper=bounds[:, 1].copy(),
        code=SCALES[options.noise],
        offset=options.offset,
        kappa=kappa,
        typical=design.typical,
        floor=design.floor,
        correlated=options.correlated,
    )


def _links(design: Steps, observed: Flags, slots: Ints, kappa: int) -> list[tuple[int, int, int]]:
    model, links = design.model, []
    for k in np.flatnonzero(observed).tolist():
        uses = model._definition.uses[model.stages[k]]
        links += [(k, j, slots[j]) for j, name in enumerate(model.parameters) if name in uses]
        links.append((k, -1, kappa))
    return [link for link in links if link[2] >= 0]
