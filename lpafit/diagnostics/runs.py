"""Unbroken runs of transitions, so that no lag reaches across cultures or gaps."""

import numpy as np

from lpafit.census.transitions import run_places
from lpafit.engine.lanes import Flags, Ints


def runs(previous: Ints, kept: Flags) -> tuple[Ints, Ints]:
    """The kept transitions, a run after another and each in order of time; and each one's run."""
    root, _ = run_places(np.where(kept[previous], previous, -1))
    order = np.flatnonzero(kept)[np.argsort(root[kept], kind="stable")]
    return order, np.unique(root[order], return_inverse=True)[1]


def pairs_at(run: Ints, lag: int) -> Ints:
    """The places i at which i and i + lag lie in one run."""
    return np.flatnonzero(run[:-lag] == run[lag:])
