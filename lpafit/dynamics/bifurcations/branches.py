"""Cycles of a family of systems as solutions of equations, and the tests for their bifurcations."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from lpafit.common.text import listing
from lpafit.dynamics.bifurcations.continuation import Point, Stalled, begin, follow, passes
from lpafit.dynamics.kernels.composite import (
    FLOOR,
    compose,
    gap,
    greatest,
    in_units,
    multipliers_of,
)
from lpafit.dynamics.kernels.stepping import units_of
from lpafit.dynamics.ranges import Family
from lpafit.dynamics.simulation import orbits
from lpafit.engine.lanes import Floats
from lpafit.models.system import describe

FOLD, FLIP, NEIMARK_SACKER = "fold", "flip", "neimark-sacker"
_KNEE = 0.05  # of a stage's size: counts are scaled linearly below it, and as logarithms above
_STRETCH = 5.0
_FARTHEST = 5.0  # in scaled counts: about 1e9 times the size at the start
_COLLAPSED = 1e-4
_MOST_PIECES = 8
ON_CIRCLE = 1e-2
_TOGETHER = 1e-6  # multipliers this close are one that is repeated, as among like patches


def _crossing(values: np.ndarray, at: float) -> Floats:
    """A real, bounded product over the last axis, which changes sign when a value passes `at`."""
    return np.prod((values - at) / np.hypot(1, np.abs(values)), axis=-1).real


def _pairs(multipliers: np.ndarray) -> np.ndarray:
    i, j = np.triu_indices(multipliers.shape[-1], 1)
    return multipliers[..., i] * multipliers[..., j]


TESTS: dict[str, Callable[[np.ndarray], Floats]] = {
    FOLD: lambda multipliers: _crossing(multipliers, 1),
    FLIP: lambda multipliers: _crossing(multipliers, -1),
    NEIMARK_SACKER: lambda multipliers: _crossing(_pairs(multipliers), 1),
}


def _misses(kind: str, multipliers: np.ndarray) -> Floats:
    """How far each multiplier is from where one lies at such a point."""
    if kind == NEIMARK_SACKER:
        return np.where(multipliers.imag == 0, np.inf, np.abs(np.abs(multipliers) - 1))
    return np.abs(multipliers - (1 if kind == FOLD else -1))


def critical(kind: str, multipliers: np.ndarray) -> list[int]:
    """Which multipliers lie on the unit circle at such a point: with a conjugate, and repeats.

    None do if the test changed sign by a jump, or was met by two real ones whose product is 1.
    """
    misses = _misses(kind, multipliers)
    if not misses.min() < ON_CIRCLE:
        return []
    return np.flatnonzero(misses <= misses.min() + _TOGETHER).tolist()


def character(kind: str, multipliers: np.ndarray) -> tuple[bool, float]:
    """Whether all other multipliers are inside the unit circle, and a newborn loop's rotation."""
    on_circle = critical(kind, multipliers)
    turns = abs(np.angle(multipliers[on_circle[0]])) / (2 * np.pi)
    stable = (np.abs(np.delete(multipliers, on_circle)) < 1).all()
    return bool(stable), float(turns) if kind == NEIMARK_SACKER else np.nan


def _repeated_test(kind: str, multipliers: np.ndarray, count: int) -> Floats:
    """A test for `count` multipliers that cross together, where a product would keep its sign."""
    nearest = np.argsort(_misses(kind, multipliers), axis=-1)[..., :count]
    return np.abs(np.take_along_axis(multipliers, nearest, axis=-1)).mean(axis=-1) - 1


@dataclass(frozen=True, eq=False)
class Problem:
    """Fixed points of the composite map over `steps`; with a `kind`, those at that bifurcation.

    A place holds a state at phase 0 and then the parameters, both scaled.
    """

    family: Family
    steps: int
    sizes: Floats
    kind: str | None = None
    repeats: int = 0  # how many multipliers are on the circle, if more than that kind needs

    def place(self, states: Floats, values: Floats) -> Floats:
        shares = (values - self.family.low) / (self.family.high - self.family.low)
        shares = np.broadcast_to(shares, (*states.shape[:-1], len(shares)))
        return np.concatenate([np.arcsinh(states / self.sizes) / _STRETCH, shares], axis=-1)

    def state(self, places: Floats) -> Floats:
        return self.sizes * np.sinh(_STRETCH * places[..., : len(self.sizes)])

    def values(self, places: Floats) -> Floats:
        low, high = self.family.low, self.family.high
        return low + places[..., len(self.sizes) :] * (high - low)

    def cycle(self, place: Floats) -> Floats:
        """The `steps` points of the cycle at a place."""
        batch = self.family.at(self.values(place)[None])
        return orbits(batch, self.state(place)[None], self.steps - 1)[0]

    def __call__(self, places: Floats) -> tuple[Floats, np.ndarray]:
        states = self.state(places)
        ends, slopes = compose(self.family.at(self.values(places)), states, self.steps)
        multipliers = multipliers_of(in_units(slopes if self.kind else slopes[:1], self.sizes))
        misses = (ends - states) / np.hypot(self.sizes, states)
        if self.kind and self.repeats:
            misses = np.column_stack([misses, _repeated_test(self.kind, multipliers, self.repeats)])
        elif self.kind:
            misses = np.column_stack([misses, TESTS[self.kind](multipliers)])
        return misses, multipliers[0]

    def within(self, place: Floats, slack: float = 1e-9) -> bool:
        """Whether the parameters are within their ranges and no count is negative."""
        counts, shares = np.split(place, [len(self.sizes)])
        return bool(
            (np.abs(shares - 0.5) <= 0.5 + slack).all()
            and counts.min() >= -slack
            and counts.max() < _FARTHEST
        )

    def escapes(self, point: Point) -> bool:
        """Whether counts are running off to infinity as a parameter nears its limit."""
        d = len(self.sizes)
        still = np.abs(point.tangent[d:]).max() < 1e-3
        return bool(self.at_limit(point.place) and still and point.place[:d].max() > 1)

    def at_limit(self, place: Floats) -> bool:
        return bool((np.abs(place[len(self.sizes) :] - 0.5) > 0.5 - 1e-5).any())

    def collapsed(self, points: Floats) -> bool:
        """Whether a cycle has all but shrunk into one of a shorter period."""
        shifts = range(self.family.base.period, self.steps, self.family.base.period)
        return any(
            gap(points, np.roll(points, shift, axis=0), self.family.base.units).max() < _COLLAPSED
            for shift in shifts
            if self.steps % shift == 0
        )

    def where(self, place: Floats) -> str:
        """'(r=2.1, alpha=0.01)'."""
        values = zip(self.family.names, self.values(place).tolist(), strict=True)
        return f"({describe(dict(values))})"


@dataclass(frozen=True, eq=False)
class Branch:
    """A curve of a problem's solutions. An end that leaves the ranges is one step beyond them."""

    problem: Problem
    points: list[Point]

    def segments(self) -> Iterator[tuple[Point, Point]]:
        return zip(self.points, self.points[1:], strict=False)

    def holds(self, cycle: Floats, values: Floats) -> bool:
        """Whether the branch goes through a cycle at these parameter values, in any phase."""
        places = np.array([point.place for point in self.points])
        lengths = np.linalg.norm(np.diff(places, axis=0), axis=1)
        for place in self.problem.place(cycle[:: self.problem.family.base.period], values):
            near = np.linalg.norm(places[:-1] - place, axis=1) <= 1.1 * lengths + 1e-6
            if any(
                passes(self.problem, self.points[i], self.points[i + 1], place)
                for i in np.flatnonzero(near)
            ):
                return True
        return False


def _one_way(problem: Problem, first: Point) -> tuple[list[Point], list[Point]]:
    """The points after `first`, and the one at which the curve stalled, if it did."""
    points = []
    try:
        for point in follow(problem, first):
            points.append(point)
            if not problem.within(point.place) or problem.escapes(point):
                break
            if problem.kind == NEIMARK_SACKER and not critical(problem.kind, point.multipliers):
                break
            if problem.kind and problem.collapsed(problem.cycle(point.place)):
                break
    except Stalled as stall:
        place = stall.point.place
        # The equations may well be undefined beyond a parameter's limit.
        expected = problem.at_limit(place) or problem.collapsed(problem.cycle(place))
        return points, [] if expected else [stall.point]
    return points, []


def _from_other_phase(problem: Problem, before: Point, last: Point) -> Point | None:
    """`last`, at that point of its cycle which moves most, if that is another.

    Seen from where the map squeezes states together, an ordinary fold is too sharp to follow.
    """
    old, new = (
        problem.place(
            problem.cycle(p.place)[:: problem.family.base.period], problem.values(p.place)
        )
        for p in (before, last)
    )
    row = int(np.argmax(np.linalg.norm(new - old, axis=1)))
    point = begin(problem, new[row]) if row else None
    if point is None or point.tangent @ (new - old)[row] > 0:
        return point
    return _reversed(point)


def _reversed(point: Point) -> Point:
    return point._replace(tangent=-point.tangent)


def _pieces(problem: Problem, first: Point) -> tuple[list[list[Point]], list[Point]]:
    """The curve from `first` on, in a piece for each phase that it took; and where it stalled."""
    pieces: list[list[Point]] = []
    start: Point | None = first
    while start is not None and len(pieces) < _MOST_PIECES:
        points, stalls = _one_way(problem, start)
        pieces.append([start, *points])
        start = (
            _from_other_phase(problem, pieces[-1][-2], points[-1]) if stalls and points else None
        )
    return pieces, stalls


def _trace(problem: Problem, place: Floats) -> tuple[list[Branch], list[Floats]]:
    """The whole branch through a solution, as a rule in one piece, and where it stalled."""
    first = begin(problem, place)
    if first is None:
        return [], [place]
    ahead, stalls = _pieces(problem, first)
    if len(ahead[0]) == 1 or ahead[0][-1] is not first:
        behind, more = _pieces(problem, _reversed(first))
        joined = [*map(_reversed, behind[0][:0:-1]), *ahead[0]]
        ahead, stalls = [joined, *ahead[1:], *behind[1:]], stalls + more
    return [Branch(problem, points) for points in ahead], [point.place for point in stalls]


def _repeats(family: Family, cycle: Floats, values: Floats, kind: str) -> int:
    slopes = compose(family.at(values[None]), cycle[:1], len(cycle))[1]
    count = len(critical(kind, multipliers_of(slopes)[0]))
    return count if count > (2 if kind == NEIMARK_SACKER else 1) else 0


def branches_through(
    family: Family, cycles: Iterable[tuple[Floats, Floats]], kind: str | None = None
) -> tuple[list[Branch], list[str]]:
    """Each branch through these (cycle, parameter values) once, and a note if any stalled."""
    branches, stalls = list[Branch](), list[str]()
    for cycle, values in cycles:
        if any(branch.holds(cycle, values) for branch in branches):
            continue
        sizes = np.abs(cycle).max(axis=0)
        usual = greatest(sizes, units_of(family.base))
        sizes = np.where(sizes > FLOOR**2 * usual, sizes, usual)
        repeats = _repeats(family, cycle, values, kind) if kind else 0
        problem = Problem(family, len(cycle), _KNEE * sizes, kind, repeats)
        # From the point farthest from 0, which a fixed tolerance places best.
        starts = cycle[:: family.base.period]
        place = problem.place(starts[np.argmax((starts / sizes).min(axis=1))], values)
        pieces, places = _trace(problem, place)
        branches += pieces
        stalls += map(problem.where, places)
    note = (
        f"A branch could not be followed beyond {listing(dict.fromkeys(stalls))}. Most often the "
        "cycle meets a corner or jump of the equations there (min, max, where), and may change or "
        "vanish with no multiplier on the unit circle. Look at the orbit diagram."
    )
    return branches, [note] if stalls else []
