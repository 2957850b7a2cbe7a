"""Tracing the profile likelihood of one entry of θ."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from lpafit.engine.lanes import Floats
from lpafit.estimation.optimising.objective import Objective, Solution
from lpafit.estimation.optimising.search import minimise

_DOUBLINGS = 45  # of the first step, before an interval is called open
_PAST = 1.3  # the curve runs this many times as far as the interval


class Trace(NamedTuple):
    estimate: float
    loss: float
    lower: float
    upper: float
    values: Floats
    deviances: Floats
    converged: bool  # at every point that matters to the interval
    improved: bool  # some point fits better than the estimate


class _Profiler:
    """The profile at any value, each solved from the nearest point already found."""

    def __init__(self, objective: Objective, best: Solution, index: int) -> None:
        self.objective, self.best, self.index = objective.holding(index), best, index
        self.points = {float(best.theta[index]): best}

    def deviance(self, value: float) -> float:
        if value not in self.points:
            estimate = self.best.theta[self.index]
            inner = [v for v, s in self.points.items() if (v - value) * (v - estimate) <= 0]
            usable = [v for v in inner if math.isfinite(self.points[v].loss)]
            start = self.points[min(usable, key=lambda v: abs(v - value))].theta.copy()
            start[self.index] = value
            found = self.objective.solve(start)
            self.points[value] = found if found.converged else minimise(self.objective, start)
        return 2 * (self.points[value].loss - self.best.loss)

    def end(self, step: float, bound: float, critical: float) -> float:
        """Where the deviance reaches `critical` on one side; the bound, if it never does."""
        from scipy.optimize import brentq

        inside = estimate = float(self.best.theta[self.index])
        for doubling in range(_DOUBLINGS):
            value = estimate + step * 2**doubling
            value = min(value, bound) if step > 0 else max(value, bound)
            if self.deviance(value) > critical:
                # The root of the deviance is nearly straight, and the cap keeps it finite.
                def gap(v: float) -> float:
                    return math.sqrt(min(max(self.deviance(v), 0), 1e3)) - math.sqrt(critical)

                return float(brentq(gap, inside, value, xtol=1e-7 * abs(value - inside)))
            if value == bound:
                break
            inside = value
        return bound


def critical_deviance(alpha: float) -> float:
    """The deviance at the ends of an interval: chi-square's upper quantile, at one degree."""
    return NormalDist().inv_cdf(1 - alpha / 2) ** 2


def trace(objective: Objective, theta: Floats, index: int, alpha: float, points: int) -> Trace:
    """The likelihood-ratio interval of θ[index], and the profile at `points` values around it."""
    best = objective.solve(theta)
    best = best if best.converged else minimise(objective, theta)
    profiler, estimate = _Profiler(objective, best, index), float(best.theta[index])
    critical = critical_deviance(alpha)
    bend = objective.evaluate(best.theta).curvature[index, index]
    step = min(bend**-0.5 if bend > 0 else math.inf, abs(estimate) / 4 or 1.0)
    if objective.dispersion[index]:
        step = 0.1 * objective.sizes(best.theta, best.theta)[index]
    lower = profiler.end(-step, float(objective.lower[index]), critical)
    upper = profiler.end(step, float(objective.upper[index]), critical)
    reach = [abs(end - estimate) for end in (lower, upper)]
    # An open side is drawn far enough to show that it is flat.
    fallback = 5 * max([abs(estimate), step, *filter(math.isfinite, reach)])
    left, right = (_PAST * r if math.isfinite(r) else fallback for r in reach)
    span = np.clip(
        [estimate - left, estimate + right], objective.lower[index], objective.upper[index]
    )
    values = np.union1d(np.linspace(span[0], span[1], points), [estimate])
    for value in sorted(values, key=lambda v: abs(v - estimate)):
        profiler.deviance(float(value))
    near = [s for v, s in profiler.points.items() if span[0] <= v <= span[1]]
    return Trace(
        estimate=estimate,
        loss=best.loss,
        lower=lower,
        upper=upper,
        values=values,
        deviances=np.array([profiler.deviance(float(value)) for value in values]),
        converged=all(s.converged or not math.isfinite(s.loss) for s in near),
        improved=any(s.loss < best.loss - 1e-3 for s in profiler.points.values()),
    )
