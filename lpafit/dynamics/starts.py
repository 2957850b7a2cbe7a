"""Starts for a search, placed where the population lives, whatever the scale of its counts."""

from typing import Any, NamedTuple

import numpy as np

from lpafit.common.errors import LpafitError
from lpafit.common.text import listing
from lpafit.dynamics.kernels.composite import compose, radius
from lpafit.dynamics.kernels.stepping import advance, copies
from lpafit.dynamics.kernels.tangents import record_length
from lpafit.dynamics.search.equilibria import equilibria
from lpafit.dynamics.search.scales import measured, scales_of, scouts, spread, typical
from lpafit.dynamics.simulation import orbits
from lpafit.engine.lanes import Floats
from lpafit.models.batch import Batch
from lpafit.models.model import Model
from lpafit.models.system import System, state_sources, with_history

MOST_STATES = 25_000_000
_BESIDE = 1e-4  # how far from an equilibrium a start lies, as a share of its counts
_RARE = 1e-9  # of its usual counts: a stage that tries to invade
_TRIALS = 16


class Ground(NamedTuple):
    """Where the populations of n systems live."""

    corners: Floats  # (n, d): the far corner of a box, from 0, over which to spread starts
    marks: list[Floats]  # for each system (k, d): beside its equilibria, and the fitted counts
    scouts: Floats  # (n, 16, d): starts at many orders of magnitude


def with_invaders(states: Floats, sizes: Floats) -> Floats:
    """The states with a trace of each stage that is 0, so that they are of the whole system."""
    return np.where(states == 0, _RARE * sizes, states)


def _beside(points: Floats) -> Floats:
    """A state on either side of each point, off any line of symmetry."""
    shift = _BESIDE * np.sqrt(np.arange(points.shape[1]) + 2)
    return np.vstack([points * (1 + shift), points[points.any(axis=1)] * (1 - shift)])


def _greatest(states: Floats) -> Floats:
    """Each stage's greatest value, or NaN if none is positive."""
    highest = states.max(axis=0, initial=0)
    return np.where(highest > 0, highest, np.nan)


def ground(batch: Batch, seeds: int = 128) -> Ground:
    """Where to start each system, from that many seeds of a search for its equilibria.

    The box holds twice the greatest counts among the scouts' attractors, the stable equilibria and
    the fitted counts; or just those counts, if the larger box has starts that turn negative or
    diverge. A stage that is in none of them takes the size of an unstable equilibrium, or its
    natural scale.
    """
    batch = measured(batch)
    scales = scales_of(batch)
    found, (n, d) = equilibria(batch, seeds=seeds, scales=scales), scales.natural.shape
    counts = [len(points) for points in found]
    owners = batch.take(np.repeat(np.arange(n), counts))
    radii = radius(compose(owners, np.vstack(found), batch.period)[1])
    stability = np.split(radii < 1, np.cumsum(counts)[:-1])
    seen = np.empty((0, d)) if batch.seen is None else batch.seen
    corners, marks = np.empty((n, d)), []
    for i, (points, stable) in enumerate(zip(found, stability, strict=True)):
        corner = np.fmax(scales.reached[i], _greatest(np.vstack([points[stable], seen])))
        for fallback in (_greatest(points), scales.natural[i]):
            corner = np.where(np.isnan(corner), fallback, corner)
        near = _beside(points[stable | points.any(axis=1)])
        corners[i] = corner
        marks.append(with_invaders(np.vstack([near, seen]), corner))
    many, window = copies(batch, _TRIALS), record_length(batch.period, 256)
    trials = (2 * corners[:, None] * spread(_TRIALS, d)).reshape(-1, d)
    safe = (advance(many, trials, 1) >= 0) & np.isfinite(advance(many, trials, window))
    corners *= np.where(safe.reshape(n, -1).all(axis=1), 2, 1)[:, None]
    return Ground(corners, marks, scouts(scales.natural))


def usual_start(system: System) -> Floats:
    """A start (d,) from which as many stages persist as from any.

    That is the model's typical counts, unless they lie below a threshold or on another scale.
    """
    batch, given = measured(system._batch()), typical(system.model)
    place = ground(batch)
    corner = place.corners[0]
    # Second comes a start just below the usual counts, which is safely above most thresholds.
    even = corner * spread(_TRIALS, len(corner))
    starts = [even[:1], 0.4 * corner[None], even[1:], place.marks[0]]
    if 0.01 < (given / corner).max() < 4 and (given / corner).min() > 1e-4:
        starts.insert(0, given[None])
    states = with_history(system.model, np.vstack(starts))
    ends = orbits(copies(batch, len(states)), states, record_length(batch.period, 2048))
    highs = np.abs(ends[:, -record_length(batch.period, 256) :]).max(axis=1)
    alive = np.where(np.isfinite(highs).all(axis=1), (highs > _RARE * corner).sum(axis=1), -1)
    return states[np.argmax(alive)]


def as_states(model: Model, given: Any, what: str) -> Floats:
    """States (n, d) from a table or mapping with the stages' names, or from rows of numbers.

    A delayed model gets a constant history, but for columns such as "N[t-1]".
    """
    d = len(model.stages)
    names = state_sources(model, given.keys(), what) if hasattr(given, "keys") else None
    try:
        if names:
            given, d = np.column_stack([np.asarray(given[k], float) for k in names]), len(names)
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
    if len(states) > MOST_STATES:
        raise LpafitError(f"{what} has {len(states):,} states; the limit is {MOST_STATES:,}.")
    bad = np.flatnonzero(~((states >= 0) & np.isfinite(states)).all(axis=1))
    if len(bad):
        raise LpafitError(f"{what}: state {bad[0] + 1} has a missing or negative count. Remove it.")
    return states if d == len(model._states) else with_history(model, states)
