"""Every equilibrium of many systems: stable or not, and with any stages absent."""

import numpy as np

from lpafit.dynamics.kernels.composite import SAME, gap, newton
from lpafit.dynamics.kernels.stepping import copies
from lpafit.dynamics.search.scales import Scales, measured, scales_of, spread
from lpafit.engine.lanes import Floats
from lpafit.models.absence import absent_sets
from lpafit.models.batch import Batch

_TRIES = 30


def on_faces(batch: Batch, states: Floats, first: int = 0) -> Floats:
    """States (..., k, d), each with another choice of the sets that can be absent put to 0."""
    sets = absent_sets(batch.model)
    sets = sets[~sets.all(axis=1)]
    if not len(sets):
        return states
    chosen = spread(states.shape[-2], len(sets), first + 1000) < 0.4
    return np.where(chosen @ sets, 0.0, states)


def _seeds(batch: Batch, scales: Scales, count: int) -> Floats:
    """About that many states (n, k, d) for each system, the origin first."""
    n, d = scales.natural.shape
    even, wide, around, faces = np.split(spread(4 * -(-count // 4), d), 4)
    sizes = np.geomspace(1e-3, 1e2, len(wide))[:, None]
    best = scales.best[:, None]
    parts = [
        np.zeros((n, 1, d)),
        best * 1.5 * even,
        scales.natural[:, None] * sizes * (0.5 + wide),
        best * 10 ** (0.5 - 2.5 * around),
        on_faces(batch, best * 2 * faces),
    ]
    if batch.seen is not None:
        parts.append(np.broadcast_to(batch.seen, (n, *batch.seen.shape)))
    return np.concatenate(parts, axis=1)


def _each_once(roots: Floats, units: Floats | None) -> Floats:
    roots = roots[np.isfinite(roots).all(axis=1) & (roots >= 0).all(axis=1)]
    repeated = np.tril(gap(roots[:, None], roots, units) <= SAME, -1).any(axis=1)
    return roots[~repeated]


def equilibria(batch: Batch, *, seeds: int = 128, scales: Scales | None = None) -> list[Floats]:
    """For each system, the fixed points (k, d) of the map over one forcing period, at phase 0.

    None has a negative count, and absent stages are exactly 0. The origin is among them if it
    is one.
    """
    batch = measured(batch)
    starts = _seeds(batch, scales or scales_of(batch), seeds)
    many = copies(batch, starts.shape[1])
    roots = newton(many, starts.reshape(len(many), -1), batch.period, tries=_TRIES)
    return [_each_once(own, batch.units) for own in roots.reshape(starts.shape)]
