"""Regrowing exact counts from their fit."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lpafit.engine.jit import compiled
from lpafit.engine.lanes import LANES, Flags, Floats, Ints, Kernel, call, new_block
from lpafit.estimation.exact.steps import Steps
from lpafit.estimation.likelihood import Grower, Point
from lpafit.models.absence import absent_sets, mark_absent, new_flags
from lpafit.models.batch import factor_of
from lpafit.models.laws import Law, draw
from lpafit.models.model import Model
from lpafit.models.noise import Scale, perturb

# How a stage is regrown in a transition.
_NOISY, _EXACT, _KEPT = 0, 1, 2


class _Plan(NamedTuple):
    """The arrays of Steps, with the inputs at θ and each stage's role."""

    x: Floats
    y: Floats
    inputs: Floats
    previous: Ints
    role: Ints  # (n, d)
    known: Flags
    rounded: Flags  # (d,)
    sets: Flags  # (any, d) those that can be absent


@compiled
def _regrow(
    plan: _Plan,
    kernel: Kernel,
    code: int,
    shape: float,
    pool: Floats,
    picks: Ints,
    rng: np.random.Generator | None,
    out: Floats,
) -> None:
    """Lanes are replicates, and the counts of transition t in lane i go to out[i, t].

    Its error is pool[picks[t, i]], on the scale `code`. With `rng`, `code` is a law to draw from.
    """
    d, used = kernel.stages, len(out)
    block, errors, shapes = new_block(kernel), np.zeros(LANES), np.zeros(LANES)
    shapes.fill(shape)
    x, y, inputs, previous, role, known, rounded, sets = plan
    gone = new_flags(d)
    for t in range(len(x)):
        for k in range(d if previous[t] < 0 or previous[t] != t - 1 else 0):
            for i in range(used):
                block[k, i] = x[t, k] if previous[t] < 0 else out[i, previous[t], k]
        for j in range(kernel.inputs):
            value = inputs[t, j]
            if t == 0 or value != inputs[t - 1, j]:
                for i in range(LANES):
                    block[d + j, i] = value
        mark_absent(sets, block, gone)
        call(kernel, block)
        for k in range(d):
            if rng is not None:
                for i in range(used if role[t, k] == _NOISY else 0):
                    block[k, i] = draw(code, block[k, i], shape, rng)
            elif role[t, k] == _NOISY:
                for i in range(used):
                    errors[i] = pool[picks[t, i], k]
                perturb(code, block[k], errors, shapes, False)
            for i in range(LANES):
                block[k, i] = 0.0 if gone[k, i] else block[k, i]
            for i in range(LANES if rounded[k] else 0):
                block[k, i] = np.rint(block[k, i])
            for i in range(LANES if role[t, k] == _KEPT or not known[t, k] else 0):
                if role[t, k] == _KEPT or np.isnan(block[k, i]):
                    block[k, i] = y[t, k]
            for i in range(used):
                out[i, t, k] = block[k, i]


class _Pool(NamedTuple):
    """Centred residual vectors, sorted by their noise group. NaN is a hole."""

    vectors: Floats
    group: Ints

    @classmethod
    def of(cls, residuals: Floats, group: Ints) -> "_Pool":
        """From (n, d) residuals. A stage that has none in a group gets zeros there."""
        parts = []
        for g in range(group.max() + 1):
            own = residuals[(group == g) & ~np.isnan(residuals).all(axis=1)]
            own = own if len(own) else np.zeros((1, residuals.shape[1]))
            own[:, np.isnan(own).all(axis=0)] = 0.0
            parts.append(own - np.nanmean(own, axis=0))
        return cls(np.vstack(parts), np.repeat(np.arange(len(parts)), list(map(len, parts))))

    def picks(self, among: Flags, groups: Ints, rng: np.random.Generator) -> Ints:
        """For each of `groups`, one of its flagged vectors at random."""
        sizes = np.bincount(self.group[among])
        places = (rng.random(len(groups)) * sizes[groups]).astype(np.int64)
        return np.flatnonzero(among)[places + (np.cumsum(sizes) - sizes)[groups]]


@dataclass(frozen=True, eq=False, kw_only=True)
class StepGrower(Grower):
    """Makes replicates of a census: each unbroken run from its first census, as it was kept."""

    model: Model
    plan: _Plan
    noise: Scale | Law
    group: Ints
    factor: Floats  # (groups, d, d)
    pool: _Pool | None  # None for normal errors

    def _errors(self, rng: np.random.Generator, count: int) -> tuple[Floats, Ints]:
        """Vectors of errors, and (n, count) which of them each transition of a replicate has."""
        n, d = self.plan.x.shape
        group, each = np.repeat(self.group, count), np.arange(n * count).reshape(n, count)
        if self.pool is None:
            normal = rng.standard_normal((n, count, d)) @ self.factor[self.group]
            return normal.reshape(-1, d), each
        vectors, holes = self.pool.vectors, np.isnan(self.pool.vectors)
        picks = self.pool.picks(np.ones(len(vectors), bool), group, rng)
        if not holes.any():
            return vectors, picks.reshape(n, count)
        # A hole borrows that stage's residual from another vector, afresh at each pick. Filled
        # once for many replicates, the holes would add to them all an error of their own.
        errors = vectors[picks]
        for k, column in enumerate(errors.T):
            hole = np.isnan(column)
            column[hole] = vectors[self.pool.picks(~holes[:, k], group[hole], rng), k]
        return errors, each

    @property
    def cost(self) -> int:
        return self.plan.x.size

    def grow(self, rng: np.random.Generator, count: int) -> Floats:
        out = np.empty((count, *self.plan.x.shape))
        shared = (self.plan, self.model._kernel("step"), self.noise.code, float(self.noise.shape))
        if isinstance(self.noise, Law):
            _regrow(*shared, np.zeros((0, 0)), np.zeros((0, 0), np.int64), rng, out)
        else:
            _regrow(*shared, *self._errors(rng, count), None, out)
        return out[..., : len(self.model.stages)]


def grower(
    design: Steps, point: Point, noise: Scale | Law, *, rounded: bool, pool: Floats | None
) -> StepGrower:
    """A Grower with the model's errors, or with those of `pool` (n, d) centred and resampled."""
    # What the fit says nothing about stays as it was recorded: a dropped zero, or an arrival.
    unseen = design.sizes[design.group] == 0
    kept = unseen | (design.known & ~design.eligible & ~np.isnan(design.y))
    role = np.where(design.exact, _EXACT, np.where(kept, _KEPT, _NOISY)).astype(np.int64)
    role[design.arrivals | design.unread] = _KEPT
    role[:, len(design.model.stages) :] = _EXACT
    whole = np.asarray(~(design.y % 1 > 0).any(axis=0) & rounded)
    arrays: list[Any] = [design.x, design.y, design.inputs_at(point.theta), design.previous]
    arrays += [role, design.known, whole, absent_sets(design.model)]
    plan = _Plan._make(np.array(a, order="C") for a in arrays)
    return StepGrower(
        model=design.model,
        plan=plan,
        noise=noise,
        group=design.group,
        factor=factor_of(point.sigma),
        pool=None if pool is None else _Pool.of(pool, design.group),
    )
