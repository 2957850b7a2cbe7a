"""Many minimisations at once, within bounds, so that their evaluations share blocks of lanes.

Each takes damped Newton steps. Far from its optimum the curvature is the expected information.
Near it that is improved by BFGS, since on a short series the two can differ severalfold. The
tolerance is on the decrement g' H⁻¹ g: the squared distance to the optimum, in standard errors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpafit.engine.lanes import Flags, Floats, Ints

_RIDGE = 1e-9  # lets Newton's step exist when an entry is not identified
_NEAR = 0.3  # a gain in log-likelihood below which a search is near its optimum
_STALLED = 2e-3  # where rounding stops all progress, this near still counts as arrived
_CREEP, _CREEP_STEPS = 2e-5, 10  # as does a gain of less than this in so many steps


class Slopes(NamedTuple):
    """For n problems in F entries."""

    loss: Floats  # (n,) inf where it, or its gradient, is undefined
    gradient: Floats
    information: Floats  # (n, F, F)


class Minima(NamedTuple):
    x: Floats
    loss: Floats
    converged: Flags


def _newton(
    x: Floats, gradient: Floats, matrix: Floats, damping: Floats, lower: Floats, upper: Floats
) -> Floats:
    """Where the damped step ends. An entry that would cross its bound stops there, and the others
    are solved for again."""
    diagonal, eye = matrix.diagonal(0, 1, 2), np.eye(x.shape[1])
    held = np.where(gradient > 0, x <= lower, x >= upper) | ~(diagonal > 1e-280)
    unit = np.where(diagonal > 1e-280, diagonal, 1.0) ** -0.5
    scaled = matrix * unit[:, None] * unit[:, :, None] + (damping + _RIDGE)[:, None, None] * eye
    pull, end = -gradient * unit, x
    for _ in range(4):
        system = np.where(held[:, :, None], eye, scaled)
        step = np.linalg.solve(system, np.where(held, (end - x) / unit, pull)[..., None])[..., 0]
        wanted = np.where(held, end, x + step * unit)
        end = np.clip(wanted, lower, upper)
        if not (crossing := end != wanted).any():
            break
        # Only the first to cross is stopped, since the others may then stay inside.
        share = np.where(crossing, (end - x) / np.where(crossing, wanted - x, 1.0), np.inf)
        held |= crossing & (share == share.min(axis=1, keepdims=True))
    return end


def _gain(step: Floats, gradient: Floats, matrix: Floats) -> Floats:
    """That the quadratic model promises."""
    return np.asarray(-((gradient + 0.5 * (matrix @ step[..., None])[..., 0]) * step).sum(axis=1))


def _bfgs(matrix: Floats, step: Floats, change: Floats) -> Floats:
    """The update, with Powell's damping to keep it positive."""
    pushed = (matrix @ step[..., None])[..., 0]
    expected, seen = (pushed * step).sum(axis=1), (change * step).sum(axis=1)
    share = np.where(seen < 0.2 * expected, 0.8 * expected / (expected - seen), 1.0)[:, None]
    change = share * change + (1 - share) * pushed
    found = matrix - pushed[:, :, None] * pushed[:, None] / expected[:, None, None]
    found += change[:, :, None] * change[:, None] / (change * step).sum(axis=1)[:, None, None]
    return np.where(np.isfinite(found).all(axis=(1, 2), keepdims=True), found, matrix)


@np.errstate(all="ignore")
def minimise_all(
    slopes: Callable[[Floats, Ints], Slopes],
    starts: Floats,
    lower: Floats,
    upper: Floats,
    tolerance: float,
    steps: int,
    behind: float,
) -> Minima:
    """From `starts` (n, F), within bounds of that shape. `slopes(x, which)` evaluates some.

    A search that is over `behind` worse than the best, and is not catching up, is given up.
    """
    x, n = np.clip(starts, lower, upper), len(starts)
    loss, gradient, information = slopes(x, np.arange(n))
    matrix, damping, converged = information.copy(), np.zeros(n), np.isfinite(loss)
    on, earlier = np.flatnonzero(converged if x.shape[1] else []), loss.copy()
    converged[on] = False
    for count in range(1, steps + 1):
        here, g, low, high = x[on], gradient[on], lower[on], upper[on]
        end = _newton(here, g, matrix[on], damping[on], low, high)
        promise = _gain(end - here, g, matrix[on])
        done = (np.abs(promise) < tolerance / 2) | (damping[on] > 1e10)
        if done.any():
            # Damping shortens any step, so it is the undamped ones that must be short.
            left = np.full(len(on), np.inf)
            for own in (matrix[on], information[on]) if damping[on[done]].any() else ():
                whole = _newton(here, g, own, np.full(len(on), 1e-7), low, high) - here
                left = np.fmin(left, np.abs(_gain(whole, g, own)))
            converged[on[done]] = ((damping[on] == 0) | (left < _STALLED))[done]
        if count % _CREEP_STEPS == 0:
            creeping = (earlier[on] - loss[on] < _CREEP) & (earlier[on] > loss[on]) & ~done
            lost = loss[on] - 3 * (earlier[on] - loss[on]) > loss.min() + behind
            converged[on[creeping]], done, earlier = True, done | creeping | lost, loss.copy()
        on, end, promise = on[~done], end[~done], promise[~done]
        if not len(on):
            break
        tried = slopes(end, on)
        gain = loss[on] - tried.loss
        better, ratio = gain > 0, gain / promise
        raised = np.maximum(np.where(better, 2.0, 5.0) * damping[on], 1e-3)
        lowered = np.where(damping[on] > 1e-6, damping[on] / 5, 0.0)
        poor = ~(ratio > 0.1) | ~better
        damping[on] = np.where(poor, raised, np.where(ratio > 0.5, lowered, damping[on]))
        # Even a step that failed, if only just, shows the curvature along it.
        updated = _bfgs(matrix[on], end - x[on], tried.gradient - gradient[on])
        fresh = np.where(better[:, None, None], tried.information, information[on])
        matrix[on] = np.where((np.abs(gain) < _NEAR)[:, None, None], updated, fresh)
        moved = on[better]
        x[moved], loss[moved] = end[better], tried.loss[better]
        gradient[moved], information[moved] = tried.gradient[better], tried.information[better]
    return Minima(x, loss, converged)
