"""What orbit diagrams and regime maps share: starts of a system's own, and notes on strays."""

import numpy as np

from lpafit.common.text import counted, figure
from lpafit.dynamics.attractors.settling import DIVERGED, GRID, UNDETERMINED, Fates, settle
from lpafit.dynamics.search.scales import spread
from lpafit.dynamics.starts import ground
from lpafit.engine.lanes import Flags, Ints
from lpafit.models.batch import Batch

STARTS = 16  # spread over each system's box
SYSTEMS = 32  # in a chunk of work
_SEEDS = 24  # of the search for each system's equilibria


def own_fates(batch: Batch) -> list[Fates]:
    """For each system, the fates of `STARTS` starts over its box, then of its marks."""
    place = ground(batch, _SEEDS)
    even = spread(STARTS, place.corners.shape[1])
    starts = [
        np.vstack([corner * even, marks])
        for corner, marks in zip(place.corners, place.marks, strict=True)
    ]
    owners = np.repeat(np.arange(len(batch)), [len(own) for own in starts])
    fates = settle(batch.take(owners), np.vstack(starts), GRID)
    return [fates.take(np.flatnonzero(owners == i)) for i in range(len(batch))]


def doubts(kinds: Ints, repelled: Flags, noun: str) -> tuple[str, ...]:
    """Notes on the orbits that reached no attractor."""
    troubles = {
        "had not settled, most often because they lie near a bifurcation": kinds == UNDETERMINED,
        "diverged": kinds == DIVERGED,
        "ended with stages at exactly 0, although those could multiply there": repelled,
    }
    return tuple(
        f"{which.sum():,} of {counted(len(which), noun)} ({figure(100 * which.mean(), 2)}%) {what}."
        for what, which in troubles.items()
        if which.any()
    )
