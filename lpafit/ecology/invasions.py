"""Who can invade whom: the growth of each species when rare, among others that have settled."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lpafit.dynamics.attractors.settling import DIVERGED, EXTINCTION, MANY, Fates, settle
from lpafit.dynamics.kernels.stepping import copies
from lpafit.dynamics.search.scales import scales_of
from lpafit.ecology.low_density import has_no_limit
from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.models.absence import absent_sets
from lpafit.models.batch import Batch
from lpafit.models.model import Model

MOST_COMBINED = 5  # with more species, residents are tried alone and all but one together


class Invasion(NamedTuple):
    invader: Flags  # (d,)
    residents: Flags  # (d,)
    kind: int  # of the residents' attractor in the first system
    period: int
    exponents: Floats  # (n,): NaN in a system where those residents do not persist


def invaders(model: Model) -> Ints:
    """The places in `absent_sets` of the sets that hold no smaller one, and are not everything."""
    sets = absent_sets(model)
    holds = ~(~sets @ sets.T)
    others = (~sets[:, : len(model.stages)]).any(axis=1)
    return np.flatnonzero((holds.sum(axis=1) == 1) & others)


def _removals(count: int) -> Iterator[list[int]]:
    """Which of that many sets to leave out, the most first."""
    sizes = range(count, 0, -1) if count <= MOST_COMBINED else (count, count - 1, 1)
    return (list(one) for size in sizes for one in itertools.combinations(range(count), size))


def _communities(
    first: Batch, start: Floats, sets: Flags, lacking: Flags
) -> tuple[Fates, list[Flags]]:
    """Each attractor of one system that lacks some sets, and the residents that never settle."""
    scales = scales_of(first)
    # Several starts, since one may lie below a threshold of the residents.
    trials = np.vstack([1.01 * scales.best, 1.01 * scales.natural, start])
    gone = np.array([sets[removed].any(axis=0) for removed in _removals(len(sets))]) | lacking
    starts = np.where(gone[:, None], 0.0, trials).reshape(-1, len(start))
    fates = settle(copies(first, len(starts)), starts, MANY)
    alive = (fates.settled & (fates.kind != EXTINCTION)).reshape(len(gone), -1)
    rows = np.flatnonzero(alive)
    rows = rows[np.sort(np.unique(fates.absent[rows], axis=0, return_index=True)[1])]
    restless = (fates.kind >= DIVERGED).reshape(alive.shape).any(axis=1) & ~alive.any(axis=1)
    return fates.take(rows), list(~gone[restless & ~gone.all(axis=1)])


def invasions(batch: Batch, start: Floats, lacking: Flags) -> tuple[list[Invasion], list[Flags]]:
    """Every invasion in the first system, with its exponent in all; and the residents (d,) that
    cannot be invaded because they never settle.

    `start` (d,) is a state with every stage. Those that are `lacking` (d,) are never residents.
    """
    sets, places = absent_sets(batch.model), invaders(batch.model)
    if not len(places):
        return [], []
    communities, restless = _communities(batch.take([0]), start, sets[places], lacking)
    found = []
    for c, gone in enumerate(communities.absent):
        fates = settle(batch, np.tile(communities.states[c], (len(batch), 1)), MANY)
        same = (fates.absent == gone).all(axis=1) & fates.settled
        for s in (s for s in places if gone[sets[s]].all()):
            endless = has_no_limit(batch, np.flatnonzero(sets[s]), fates.states)
            exponents = np.where(same, np.where(endless, np.inf, fates.invasion[:, s]), np.nan)
            kind, period = int(communities.kind[c]), int(communities.period[c])
            found.append(Invasion(sets[s], ~gone, kind, period, exponents))
    return found, restless
