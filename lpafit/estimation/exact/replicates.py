"""Regrowing a census from its fit, and fitting the replicates."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lpafit.engine.jit import compiled
from lpafit.engine.lanes import LANES, Flags, Floats, Ints, Kernel, call, new_block
from lpafit.engine.workers import spans
from lpafit.estimation.exact.kernels.packing import COUNTS
from lpafit.estimation.exact.objective import Objective, Replicates
from lpafit.estimation.exact.predictive import latent_residuals, residuals, spreads
from lpafit.estimation.optimising.search import minimise
from lpafit.estimation.result import Fit
from lpafit.models.batch import factor_of
from lpafit.models.model import Model
from lpafit.models.noise import Scale, perturb

# A replicate is solved to 0.01 standard errors, and one more Gauss-Newton step is then taken.
_TOLERANCE = 1e-4
_CHUNK_TERMS = 600_000  # observations in one chunk of replicates, to bound its time and memory

# How a stage is regrown in a transition.
_NOISY, _EXACT, _KEPT = 0, 1, 2


class _Plan(NamedTuple):
    x: Floats
    y: Floats
    inputs: Floats
    previous: Ints
    role: Ints  # (n, d)
    known: Flags
    rounded: Flags  # (d,)


@compiled
def _regrow(
    plan: _Plan, kernel: Kernel, code: int, shape: float, pool: Floats, picks: Ints, out: Floats
) -> None:
    """Lanes are replicates. The error of transition t in lane i is pool[picks[t, i]]."""
    d, used = kernel.stages, len(out)
    block, errors, shapes = new_block(kernel), np.zeros(LANES), np.zeros(LANES)
    shapes.fill(shape)
    x, y, inputs, previous, role, known, rounded = plan
    for t in range(len(x)):
        for k in range(d if previous[t] < 0 or previous[t] != t - 1 else 0):
            for i in range(used):
                block[k, i] = x[t, k] if previous[t] < 0 else out[i, previous[t], k]
        for j in range(kernel.inputs):
            value = inputs[t, j]
            if t == 0 or value != inputs[t - 1, j]:
                for i in range(LANES):
                    block[d + j, i] = value
        call(kernel, block)
        for k in range(d):
            if role[t, k] == _NOISY:
                for i in range(used):
                    errors[i] = pool[picks[t, i], k]
                perturb(code, block[k], errors, shapes, False)
            for i in range(LANES if rounded[k] else 0):
                block[k, i] = np.rint(block[k, i])
            for i in range(LANES if role[t, k] == _KEPT or not known[t, k] else 0):
                if role[t, k] == _KEPT or np.isnan(block[k, i]):
                    block[k, i] = y[t, k]
            for i in range(used):
                out[i, t, k] = block[k, i]


@dataclass(frozen=True, eq=False)
class Grower:
    """Makes replicates of a census: each unbroken run from its first census, as it was kept."""

    model: Model
    plan: _Plan
    scale: Scale
    theta: Floats
    trials: Floats  # (P,) of each counted rate
    group: Ints
    factor: Floats  # (groups, d, d)
    pool: Floats | None  # centred residuals, sorted by group; None for normal errors

    def _errors(self, rng: np.random.Generator, count: int) -> tuple[Floats, Ints]:
        n, d = self.plan.x.shape
        if self.pool is None:
            normal = rng.standard_normal((n, count, d)) @ self.factor[self.group]
            return normal.reshape(-1, d), np.arange(n * count).reshape(n, count)
        sizes = np.bincount(self.group)
        firsts = np.cumsum(sizes) - sizes
        pool = self.pool.copy()
        # A vector with a hole borrows that stage's residual from another of its group.
        for first, size in zip(firsts, sizes, strict=True) if np.isnan(pool).any() else ():
            for column in pool[first : first + size].T:
                hole = np.isnan(column)
                column[hole] = 0.0 if hole.all() else rng.choice(column[~hole], hole.sum())
        picks = (rng.random((n, count)) * sizes[self.group, None]).astype(np.int64)
        return pool, picks + firsts[self.group, None]

    def grow(self, rng: np.random.Generator, count: int) -> Replicates:
        """`count` replicates, at most 64."""
        out = np.empty((count, *self.plan.x.shape))
        kernel, scale = self.model._kernel("step"), self.scale
        _regrow(self.plan, kernel, scale.code, scale.shape, *self._errors(rng, count), out)
        return Replicates(out, self.plan.previous)

    def events(self, rng: np.random.Generator, count: int) -> Floats:
        """(count, P) a fresh binomial number of events for each counted rate."""
        on, found = self.trials > 0, np.zeros((count, len(self.trials)))
        whole = np.maximum(np.rint(self.trials[on]), 1).astype(np.int64)
        drawn = rng.binomial(whole, self.theta[on], (count, len(whole)))
        found[:, on] = drawn / whole * self.trials[on]
        return found

    def chunks(self, n: int) -> list[tuple[int, int]]:
        """(number, size) of the chunks that n replicates are made in."""
        size = int(np.clip(_CHUNK_TERMS // self.plan.x.size, 1, LANES))
        return [(c, span.stop - span.start) for c, span in enumerate(spans(n, size))]


def grower(fit: Fit, *, rounded: bool, resample: np.random.Generator | None = None) -> Grower:
    """A Grower with normal errors, or with resampled residuals if `resample` is given."""
    design, scale, theta = fit._design, fit._scale, fit._theta
    # What the fit says nothing about stays as it was recorded: a dropped zero, for one.
    unfitted = (design.sizes[design.group] == 0) | (design.known & ~design.terms)
    kept = unfitted & (~np.isnan(design.y) | (design.sizes[design.group] == 0))
    role = np.where(design.exact, _EXACT, np.where(kept, _KEPT, _NOISY)).astype(np.int64)
    whole = np.asarray(~(design.y % 1 > 0).any(axis=0) & rounded)
    arrays: list[Any] = [design.x, design.y, design.inputs_at(theta), design.previous]
    plan = _Plan._make(np.array(a, order="C") for a in [*arrays, role, design.known, whole])
    pool = None
    if resample is not None:
        if fit._objective.mode == COUNTS:
            sd = spreads(fit._sigma, design.group)
            pool = latent_residuals(design, scale, theta, sd, resample)
        else:
            pool = residuals(design, scale, theta)
        for k, column in enumerate(pool.T):
            seen = ~np.isnan(column)
            sums = np.bincount(design.group, np.where(seen, column, 0.0))
            pool[:, k] -= (sums / np.maximum(np.bincount(design.group, seen), 1))[design.group]
        pool = np.ascontiguousarray(pool[np.argsort(design.group, kind="stable")])
    trials = fit._objective.tallies[:, 1]
    return Grower(
        model=fit.model,
        plan=plan,
        scale=scale,
        theta=theta,
        trials=trials,
        group=design.group,
        factor=factor_of(fit._sigma),
        pool=pool,
    )


class Refits(NamedTuple):
    thetas: Floats
    sigmas: Floats
    losses: Floats
    converged: Flags


def refit_each(
    objective: Objective, replicates: Replicates, starts: Floats, flat: Flags | None = None
) -> Refits:
    """Fit every replicate in compiled code, and retry with SciPy those that fail.

    Entries of θ flagged in `flat` may drift without end, which is no failure of the rest.
    """
    thetas = np.array(starts, order="C")
    sigmas, losses, converged = objective.solve_each(replicates, thetas, _TOLERANCE)
    if flat is not None and flat.any():
        objective = objective.holding(flat)
        sigmas, losses, converged = objective.solve_each(replicates, thetas, _TOLERANCE)
    for i in np.flatnonzero(~converged).tolist():
        own = objective.of_replicate(replicates, i, starts[i])
        thetas[i], losses[i], converged[i] = minimise(own, starts[i])
        sigmas[i] = own.evaluate(thetas[i]).sigma
    return Refits(thetas, sigmas, losses, converged)
