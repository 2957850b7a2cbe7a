"""Tracing the profile likelihood of one entry of θ.

From an optimum the profile is followed in small steps, each solved from the last. That keeps to one
ridge of the likelihood, so other ridges are sought by searching afresh beyond the ends.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from lpafit.engine.lanes import Floats
from lpafit.estimation.optimising.objective import Objective, Solution
from lpafit.estimation.optimising.search import minimise

Search = Callable[[Objective, Floats], list[Solution]]  # as Likelihood.search

_DOUBLINGS = 45  # of the first step, before an interval is called open
_OPEN = 1e7  # or this many times the estimate, beyond which rounding would make a false end
_PAST = 1.3  # the curve runs this many times as far as the interval
_BEYOND = (0.02, 1.0, 8.0, 100.0)  # where to search, in widths of the interval past an end
_COSTLY = 3e5  # a loss that costs more is searched at the first two of those alone
_MOST_RIDGES = 8
_BETTER = 1e-3


class Trace(NamedTuple):
    estimate: float
    loss: float
    pieces: Floats  # (any, 2) the ends of each stretch of the interval, in order
    values: Floats
    deviances: Floats
    converged: bool  # at every point that matters to the interval
    improved: bool  # some point fits better than the θ that was given

    @property
    def lower(self) -> float:
        return float(self.pieces[0, 0])

    @property
    def upper(self) -> float:
        return float(self.pieces[-1, 1])


class _Ridge:
    """The profile along one ridge, and the stretch around its seed with a loss below `top`."""

    def __init__(self, objective: Objective, seed: Solution, index: int, top: float, drop: float):
        self.objective, self.index, self.seed = objective.holding(index), index, seed
        self.origin, self.top, self.drop = float(seed.theta[index]), top, drop
        self.points = {self.origin: seed}
        bend = objective.evaluate(seed.theta).curvature[index, index]
        self.step = min(bend**-0.5 if bend > 0 else math.inf, abs(self.origin) / 4 or 1.0)
        if objective.dispersion[index]:
            self.step = 0.1 * objective.sizes(seed.theta, seed.theta)[index]
        self.lower = self._end(-self.step, float(objective.lower[index]))
        self.upper = self._end(self.step, float(objective.upper[index]))

    def at(self, value: float) -> Solution:
        """Solved from the nearest point already found on the way to it."""
        if value not in self.points:
            inner = [v for v in self.points if (v - value) * (v - self.origin) <= 0]
            usable = [v for v in inner if math.isfinite(self.points[v].loss)]
            start = self.points[min(usable, key=lambda v: abs(v - value))].theta.copy()
            start[self.index] = value
            found = self.objective.solve(start)
            self.points[value] = found if found.converged else minimise(self.objective, start)
        return self.points[value]

    def _excess(self, value: float) -> float:
        """Above 0 outside. The root of a deviance is nearly straight; the cap keeps it finite."""
        drop = np.fmin(self.at(value).loss - self.top + self.drop, 500 + self.drop)
        return math.sqrt(max(drop, 0)) - math.sqrt(self.drop)

    def _end(self, step: float, bound: float) -> float:
        """Where the loss reaches the top on one side; the bound, if it never does."""
        from scipy.optimize import brentq

        inside, far = self.origin, _OPEN * max(abs(self.origin), abs(step))
        for doubling in range(_DOUBLINGS):
            value = self.origin + step * 2**doubling
            value = min(value, bound) if step > 0 else max(value, bound)
            # Ridges often part at 0, and a long step would leap the gap between them.
            for stop in [0.0, value] if inside * value < 0 else [value]:
                if self._excess(stop) > 0:
                    near = 1e-10 * abs(stop - inside)
                    return float(
                        brentq(self._excess, inside, stop, xtol=near, rtol=1e-7, disp=False)
                    )
                inside = stop
            if value == bound or abs(value) > far:
                break
        return bound


def critical_deviance(alpha: float, freedom: float = math.inf, widening: float = 1.0) -> float:
    """The deviance at the ends of an interval: chi-square's upper quantile, at one degree.

    With finite `freedom`, and a variance that fitting made `widening` times too small, it is the
    deviance that a linear model has at the ends of the t interval.
    """
    from scipy.special import stdtrit

    if math.isinf(freedom):
        return NormalDist().inv_cdf(1 - alpha / 2) ** 2
    return freedom * widening * math.log1p(stdtrit(freedom, 1 - alpha / 2) ** 2 / freedom)


def trace(
    objective: Objective,
    theta: Floats,
    index: int,
    alpha: float,
    points: int,
    *,
    critical: float | None = None,
    rivals: Sequence[Floats] = (),
    search: Search | None = None,
) -> Trace:
    """The likelihood-ratio interval of θ[index], and the profile at about `points` values.

    `critical` replaces chi-square's quantile. Other ridges are followed from the `rivals`, and from
    what `search` finds beyond the ends.
    """
    drop = (critical_deviance(alpha) if critical is None else critical) / 2
    first, *seeds = (_solved(objective, start) for start in (theta, *rivals))
    best = first
    for again in (True, False):
        ridges = _ridges(objective, [best, *seeds], index, drop, search)
        found = [*seeds, *(one for ridge in ridges for one in ridge.points.values())]
        lowest = min(found, key=lambda one: one.loss if math.isfinite(one.loss) else math.inf)
        if not (again and lowest.loss < best.loss - _BETTER):
            break
        # Deviances are from the highest point, so a higher one changes every end.
        seeds = [best, *seeds, *(ridge.seed for ridge in ridges[1:])]
        best = min(lowest, _solved(objective, lowest.theta), key=lambda one: one.loss)
    pieces, estimate = _joined(ridges), float(best.theta[index])
    values = _grid(objective, ridges[0], pieces, points)
    curve = np.full(len(values), np.inf)
    for ridge in ridges:
        for i in np.argsort(np.abs(values - ridge.origin)):
            curve[i] = np.fmin(curve[i], ridge.at(float(values[i])).loss)
    deciding = [r.at(end) for r in ridges for end in (r.lower, r.upper) if end in r.points]
    deciding += [r.at(float(v)) for r in ridges for v in values if r.lower <= v <= r.upper]
    return Trace(
        estimate=estimate,
        loss=best.loss,
        pieces=pieces,
        values=values,
        deviances=2 * (curve - best.loss),
        converged=all(one.converged or not math.isfinite(one.loss) for one in deciding),
        improved=bool(min(best.loss, curve.min()) < first.loss - _BETTER),
    )


def _solved(objective: Objective, start: Floats) -> Solution:
    found = objective.solve(start)
    return found if found.converged else minimise(objective, start)


def _ridges(
    objective: Objective, seeds: list[Solution], index: int, drop: float, search: Search | None
) -> list[_Ridge]:
    """A ridge for the first seed, and for each point within `drop` of it that none yet covers."""
    top, searched = seeds[0].loss + drop, set[float]()
    ridges = [_Ridge(objective, seeds[0], index, top, drop)]

    def covered(value: float) -> bool:
        return any(ridge.lower <= value <= ridge.upper for ridge in ridges)

    def follow(found: list[Solution]) -> None:
        for one in found:
            new = (
                not covered(one.theta[index])
                or one.loss < min(r.seed.loss for r in ridges) - _BETTER
            )
            if one.loss < top and new and len(ridges) < _MOST_RIDGES:
                ridges.append(_Ridge(objective, one, index, top, drop))

    follow(seeds[1:])
    for ridge in ridges:  # the list grows
        for value in _places(objective, ridge, thorough=ridge is ridges[0]) if search else ():
            if search and value not in searched and not covered(value):
                searched.add(value)
                base = np.where(np.arange(len(objective)) == index, value, ridge.seed.theta)
                held = search(ridge.objective, base)[:2]
                # Let go, a solution that is itself outside may climb to a narrow piece.
                follow([*(objective.solve(one.theta) for one in held), *held])
    return ridges


def _places(objective: Objective, ridge: _Ridge, thorough: bool) -> list[float]:
    """Where to look for other ridges: beyond each end of this one, and across 0."""
    ends = [
        (side, end) for side, end in ((-1, ridge.lower), (1, ridge.upper)) if math.isfinite(end)
    ]
    width = max([ridge.step, *(abs(end - ridge.origin) for _, end in ends)])
    multiples = _BEYOND[: 2 if objective.cost > _COSTLY else None] if thorough else _BEYOND[:1]
    found = [end + side * k * width for k in multiples for side, end in ends]
    found += [-ridge.origin] if thorough else []
    lower, upper = objective.lower[ridge.index], objective.upper[ridge.index]
    return [float(np.clip(value, lower, upper)) for value in found]


def _joined(ridges: list[_Ridge]) -> Floats:
    """(any, 2) their stretches, with those that meet made one."""
    found: list[list[float]] = []
    for lower, upper in sorted((ridge.lower, ridge.upper) for ridge in ridges):
        if found and lower <= found[-1][1]:
            found[-1][1] = max(found[-1][1], upper)
        else:
            found.append([lower, upper])
    return np.array(found)


def _grid(objective: Objective, best: _Ridge, pieces: Floats, points: int) -> Floats:
    """The values at which the curve is drawn."""
    estimate, ends = best.origin, pieces[np.isfinite(pieces)]
    # An open side is drawn far enough to show that it is flat.
    fallback = 5 * max([abs(estimate), best.step, *np.abs(ends - estimate)])
    reach = np.abs([pieces[0, 0] - estimate, pieces[-1, 1] - estimate])
    span = estimate + np.array([-1, 1]) * np.where(np.isfinite(reach), _PAST * reach, fallback)
    span = np.clip(span, objective.lower[best.index], objective.upper[best.index])
    found = [np.linspace(span[0], span[1], points), np.array([estimate])]
    if len(pieces) > 1:  # a piece or a gap may be far narrower than the whole
        corners = itertools.pairwise([span[0], *ends, span[1]])
        found += [np.linspace(*pair, points // 4 + 2) for pair in corners]
    return np.unique(np.concatenate(found))
