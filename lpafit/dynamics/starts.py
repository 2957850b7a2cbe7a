"""Starts for a search, spread over the counts that a system reaches, whatever their scale."""

from typing import Any

import numpy as np

from lpafit.common.errors import LpafitError
from lpafit.common.text import listing
from lpafit.dynamics.kernels.composite import FLOOR, returns
from lpafit.dynamics.kernels.stepping import advance, copies
from lpafit.dynamics.kernels.tangents import record_length
from lpafit.engine.lanes import Floats
from lpafit.models.batch import Batch
from lpafit.models.model import Model
from lpafit.models.system import System

_POWERS = np.arange(-6, 10)  # of ten, times the model's typical counts


def spread(n: int, d: int, first: int = 0) -> Floats:
    """n points that fill the unit cube evenly, with no random numbers (a Kronecker sequence)."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (d + 1))
    return (0.5 + np.outer(np.arange(first, first + n) + 1, ratio ** -np.arange(1, d + 1))) % 1


def typical(model: Model) -> Floats:
    """The counts that the model's file gives as typical, or 1."""
    return np.array([stage.start or 1.0 for stage in model._definition.stages.values()])


def scouts(model: Model) -> Floats:
    """Starts (16, d) at sixteen orders of magnitude."""
    jitter = 0.5 + spread(len(_POWERS), len(model.stages))
    return typical(model) * jitter * 10.0 ** _POWERS[:, None]


def extent(batch: Batch) -> Floats:
    """The far corner (n, d) of a box, from 0, in which to start each system.

    It is twice the greatest counts that the scouts settle to; or just those counts, if the larger
    box holds starts that turn negative or diverge.
    """
    n, first = len(batch), scouts(batch.model)
    many, window = copies(batch, len(first)), record_length(batch.period, 256)
    states, highs = np.tile(first, (n, 1)), []
    for _ in range(2):
        states = advance(many, states, 4 * window)
        ranges = returns(many, states, window, close=0.0, every=1)[2]
        highs.append(np.abs(ranges).max(axis=1).reshape(n, *first.shape))
    with np.errstate(all="ignore"):
        change = highs[1].max(axis=2) / highs[0].max(axis=2)
    steady = (change > 0.7) & (change < 1.4) & (highs[1].max(axis=2) > 1e-100)
    steady &= np.isfinite(states).all(axis=1).reshape(steady.shape)
    corners = np.tile(typical(batch.model), (n, 1))
    for i in np.flatnonzero(steady.any(axis=1)):
        corner = np.median(highs[1][i, steady[i]], axis=0)
        # A stage that has died out here may thrive on another attractor.
        corners[i] = np.where(corner > FLOOR**2 * corner.max(), corner, corner.max())
    trials = (2 * corners[:, None] * spread(*first.shape)).reshape(states.shape)
    safe = (advance(many, trials, 1) >= 0) & np.isfinite(advance(many, trials, window))
    return corners * np.where(safe.reshape(n, -1).all(axis=1), 2, 1)[:, None]


def usual_start(system: System) -> Floats:
    """The model's typical counts, unless the system lives on quite another scale."""
    given, corner = typical(system.model), extent(system._batch())[0]
    return given if 0.01 < given.max() / corner.max() < 4 else corner * spread(1, len(corner))[0]


def as_states(model: Model, given: Any, what: str) -> Floats:
    """States (n, d) from a table or mapping with the stages' names, or from rows of numbers."""
    d = len(model.stages)
    try:
        if hasattr(given, "keys"):
            given = np.column_stack([np.asarray(given[stage], float) for stage in model.stages])
        states = np.array(given, dtype=float)
    except (TypeError, ValueError, KeyError):
        states = np.empty(0)
    if states.ndim < 2:
        states = states.reshape((-1, 1) if d == 1 else (1, -1))
    if states.ndim != 2 or states.shape[1] != d or not len(states):
        raise LpafitError(
            f"{what} must hold one or more states, each with a number for "
            f"{listing(model.stages, 30)}."
        )
    bad = np.flatnonzero(~((states >= 0) & np.isfinite(states)).all(axis=1))
    if len(bad):
        raise LpafitError(f"{what}: state {bad[0] + 1} has a missing or negative count. Remove it.")
    return states
