"""Many minimisations at once, within bounds, so that their evaluations share blocks of lanes.

Each takes damped Newton steps. Far from its optimum the curvature is the expected information.
Near it that is improved by BFGS, since on a short series the two can differ severalfold. The
tolerance is on the decrement g' H⁻¹ g: the squared distance to the optimum, in standard errors.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpafit.engine.jit import compiled, helper
from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.estimation.filtering.kernels.differences import Slopes
from lpafit.estimation.optimising.stepping import bounded_step, copy, take_step

_RIDGE = 1e-9  # lets Newton's step exist when an entry is not identified
_NEAR = 0.3  # a gain in log-likelihood below which a search is near its optimum
_WALL = 100.0  # a loss in log-likelihood that shows a bound to be no place for an optimum
_STALLED = 2e-3  # where rounding stops all progress, this near still counts as arrived
_CREEP, _CREEP_STEPS = 2e-5, 10  # as does a gain of less than this in so many steps


class Minima(NamedTuple):
    x: Floats
    loss: Floats
    converged: Flags


class Goal(NamedTuple):
    tolerance: float
    behind: float  # a search that is this much worse than the best, and stays so, is given up
    # (F,) variances that, if 0 fits far worse, need come no nearer to it than the tolerance. With
    # no process noise a chaotic map has peaks that narrow without end, and mean nothing.
    floored: Flags


class _Searches(NamedTuple):
    """Where each of n searches in F entries stands."""

    x: Floats  # (n, F)
    lower: Floats
    upper: Floats
    here: Slopes  # at x
    matrix: Floats  # (n, F, F) the curvature that steps are made with
    floors: Floats  # (n, F) the tolerance of each entry alone, at the start
    damping: Floats  # (n,)
    end: Floats  # (n, F) of the step to try, and
    promise: Floats  # the gain that the curvature promises there
    most: Floats  # that the next step may promise
    earlier: Floats  # the loss some steps ago
    converged: Flags
    free: Flags  # (F,) all true
    room: Floats  # (3, F)


@helper
def _form(matrix: Floats, step: Floats) -> float:
    total = 0.0
    for a in range(len(step)):
        for b in range(len(step)):
            total += step[a] * matrix[a, b] * step[b]
    return total


@helper
def _newton(s: _Searches, i: int, matrix: Floats, damping: float) -> float:
    """Put search i's step in `room[0]`. Give the gain that it promises; NaN if there is none."""
    step, added, gradient = s.room[0], s.room[1], s.here.gradient[i]
    for a in range(len(step)):
        added[a] = (damping + _RIDGE) * matrix[a, a]
    found = bounded_step(s.lower[i], s.upper[i], s.x[i], s.free, gradient, matrix, added, step)
    gain = math.nan if math.isnan(found) else -0.5 * _form(matrix, step)
    for a in range(len(step)):
        gain -= gradient[a] * step[a]
    return gain


@helper
def _bfgs(matrix: Floats, step: Floats, change: Floats, pushed: Floats) -> None:
    """The update, with Powell's damping to keep it positive. `pushed` is room."""
    size, expected, seen = len(step), _form(matrix, step), 0.0
    for a in range(size):
        seen, pushed[a] = seen + change[a] * step[a], 0.0
        for b in range(size):
            pushed[a] += matrix[a, b] * step[b]
    if not (0.0 < expected < math.inf and math.isfinite(seen)):
        return
    share = 0.8 * expected / (expected - seen) if seen < 0.2 * expected else 1.0
    seen = share * seen + (1.0 - share) * expected
    for a in range(size):
        change[a] = share * change[a] + (1.0 - share) * pushed[a]
    for a in range(size):
        for b in range(size):
            matrix[a, b] += change[a] * change[b] / seen - pushed[a] * pushed[b] / expected


@helper
def _raise_floors(s: _Searches, i: int, floored: Flags) -> bool:
    """If search i's step took `floored` entries to 0, and no other to a bound, keep them off it."""
    raised = False
    for a in range(len(floored)):
        if s.end[i, a] == s.lower[i, a] < s.x[i, a] and not floored[a]:
            return False
    for a in range(len(floored)):
        if floored[a] and s.end[i, a] == 0.0 < s.x[i, a]:
            s.lower[i, a], raised = min(s.x[i, a], s.floors[i, a]), s.floors[i, a] > 0.0
    return raised


@helper
def _learn(s: _Searches, i: int, tried: Slopes, j: int, goal: Goal) -> None:
    """Search i has tried its step, and found row j of `tried` there."""
    gain, damping = s.here.loss[i] - tried.loss[j], s.damping[i]
    if gain < -_WALL and _raise_floors(s, i, goal.floored):
        return
    # A little damping may leave a step that failed badly as it was.
    s.most[i] = math.inf if gain > -_NEAR else 0.9 * abs(s.promise[i])
    if not (gain > 0.0 and gain / s.promise[i] > 0.1):
        s.damping[i] = max((2.0 if gain > 0.0 else 5.0) * damping, 1e-3)
    elif gain / s.promise[i] > 0.5:
        s.damping[i] = damping / 5.0 if damping > 1e-6 else 0.0
    # Even a step that failed, if only just, shows the curvature along it.
    if abs(gain) < _NEAR:
        for a in range(len(s.free)):
            s.room[0, a] = s.end[i, a] - s.x[i, a]
            s.room[1, a] = tried.gradient[j, a] - s.here.gradient[i, a]
        _bfgs(s.matrix[i], s.room[0], s.room[1], s.room[2])
    if gain > 0.0:
        s.here.loss[i] = tried.loss[j]
        copy(s.end[i], s.x[i])
        copy(tried.gradient[j], s.here.gradient[i])
        copy(tried.information[j], s.here.information[i])
    if not abs(gain) < _NEAR:
        copy(s.here.information[i], s.matrix[i])


@helper
def _propose(s: _Searches, i: int, goal: Goal) -> bool:
    """Set search i's next step, and say whether it is worth trying."""
    matrix, information, step = s.matrix[i], s.here.information[i], s.room[0]
    s.promise[i] = _newton(s, i, matrix, s.damping[i])
    while s.promise[i] > s.most[i] and 0.0 < s.damping[i] < 1e10:
        s.damping[i] *= 2.0
        s.promise[i] = _newton(s, i, matrix, s.damping[i])
    take_step(s.lower[i], s.upper[i], s.x[i], step, s.end[i])
    if not (abs(s.promise[i]) < goal.tolerance / 2.0 or s.damping[i] > 1e10):
        return True
    # Damping shortens any step, so it is the undamped ones that must be short.
    s.converged[i] = (
        s.damping[i] == 0.0
        or abs(_newton(s, i, matrix, 1e-7)) < _STALLED
        or abs(_newton(s, i, information, 1e-7)) < _STALLED
    )
    return False


@compiled
def _advance(s: _Searches, which: Ints, tried: Slopes, count: int, goal: Goal) -> int:
    """Take in what the searches in `which` found at their ends, after `count` steps. Move those
    that go on to the front of `which`, and give their number."""
    least, going = math.inf, 0
    for j in range(len(which) if count else 0):
        _learn(s, which[j], tried, j, goal)
    for loss in s.here.loss:
        least = min(least, loss)
    for j in range(len(which)):
        i = which[j]
        loss = s.here.loss[i]
        on = loss < math.inf and _propose(s, i, goal)
        if on and (count + 1) % _CREEP_STEPS == 0:
            gain, s.earlier[i] = s.earlier[i] - loss, loss
            s.converged[i] = 0.0 < gain < _CREEP
            on = not (s.converged[i] or loss - 3.0 * gain > least + goal.behind)
        if on:
            which[going], going = i, going + 1
    return going


@np.errstate(all="ignore")
def minimise_all(
    slopes: Callable[[Floats, Ints, Floats], Slopes],
    starts: Floats,
    lower: Floats,
    upper: Floats,
    steps: int,
    goal: Goal,
) -> Minima:
    """From `starts` (n, F), within bounds of that shape.

    `slopes(x, which, ceilings)` evaluates some; above its ceiling only a loss need be right.
    """
    x, which = np.ascontiguousarray(np.clip(starts, lower, upper)), np.arange(len(starts))
    (n, size), tried = x.shape, slopes(x, which, np.full(len(x), np.inf))
    s = _Searches(
        x=x,
        lower=np.array(lower, order="C"),
        upper=np.ascontiguousarray(upper),
        here=tried,
        matrix=tried.information.copy(),
        floors=np.sqrt(goal.tolerance / tried.information.diagonal(0, 1, 2), order="C"),
        damping=np.zeros(n),
        end=x.copy(),
        promise=np.zeros(n),
        most=np.full(n, np.inf),
        earlier=tried.loss.copy(),
        converged=np.zeros(n, bool),
        free=np.ones(size, bool),
        room=np.zeros((3, size)),
    )
    for count in range(steps + 1):
        which = which[: _advance(s, which, tried, count, goal)]
        if not len(which) or count == steps:
            break
        tried = slopes(s.end[which], which, s.here.loss[which] + _NEAR)
    return Minima(x, s.here.loss, s.converged)
