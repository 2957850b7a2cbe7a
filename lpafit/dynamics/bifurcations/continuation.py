"""Following a curve of solutions through its turning points (pseudo-arclength continuation).

This file knows m equations in m + 1 unknowns, scaled so that a change of 1 is large.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lpafit.engine.lanes import Floats

# From points (k, m + 1): the equations' values (k, m), and the multipliers at the first point.
Equations = Callable[[Floats], tuple[Floats, np.ndarray]]

_DIFFERENCE = 1e-7
_CONVERGED, _SOLVED = 1e-9, 1e-8
_LONGEST, _SHORTEST = 0.02, 1e-7
_MOST_STEPS = 5000
_LEAST_COSINE = 0.99  # between successive tangents
_MULTIPLIER_CHANGE = 0.1  # the most in a step, near the unit circle, lest two crossings cancel
_BRACKET = 1e-7


class Point(NamedTuple):
    """A solution, with the curve's direction there."""

    place: Floats
    tangent: Floats
    multipliers: np.ndarray


class Stalled(Exception):
    """The curve cannot be followed beyond `point`."""

    def __init__(self, point: Point) -> None:
        self.point = point


def _linearised(equations: Equations, place: Floats) -> tuple[Floats, Floats, np.ndarray]:
    """The equations' values and derivatives, and the multipliers."""
    n = len(place)
    shifts = _DIFFERENCE * np.eye(n)
    values, multipliers = equations(place + np.vstack([np.zeros(n), shifts, -shifts]))
    slopes = (values[1 : n + 1] - values[n + 1 :]).T / (2 * _DIFFERENCE)
    return values[0], slopes, multipliers


def correct(equations: Equations, guess: Floats, direction: Floats) -> Point | None:
    """The solution in the plane through `guess` across `direction`, if Newton's method finds it."""
    place, last = guess, np.eye(len(guess))[-1]
    with np.errstate(all="ignore"):
        for _ in range(10):
            values, slopes, multipliers = _linearised(equations, place)
            sides = np.column_stack([np.append(-values, direction @ (guess - place)), last])
            try:
                change, tangent = np.linalg.solve(np.vstack([slopes, direction]), sides).T
            except np.linalg.LinAlgError:
                return None
            size, place = np.abs(change).max(), place + change
            if not size < 1:
                return None
            # A short step alone proves nothing where the differences overstate the slopes.
            if size < _CONVERGED and np.abs(values).max() < _SOLVED:
                return Point(place, tangent / np.linalg.norm(tangent), multipliers)
    return None


def begin(equations: Equations, place: Floats) -> Point | None:
    """The Point at, or very near, a known solution."""
    with np.errstate(all="ignore"):
        slopes = _linearised(equations, place)[1]
        slopes /= np.linalg.norm(slopes, axis=1, keepdims=True)
    if not np.isfinite(slopes).all():
        return None
    return correct(equations, place, np.linalg.svd(slopes).Vh[-1])


def _smooth(one: Point, other: Point) -> bool:
    """Whether a step was short enough to have stayed on one curve, and missed nothing on it."""
    near = [np.clip(np.abs(point.multipliers), 0.5, 2) for point in (one, other)]
    chord = other.place - one.place
    return bool(
        one.tangent @ other.tangent > _LEAST_COSINE
        and chord @ one.tangent > _LEAST_COSINE * np.linalg.norm(chord)
        and np.abs(near[0] - near[1]).max() < _MULTIPLIER_CHANGE
    )


def follow(equations: Equations, first: Point) -> Iterator[Point]:
    """Points along the curve after `first`, in its tangent's direction, until it closes."""
    point, length = first, _LONGEST / 8
    for count in range(_MOST_STEPS):
        ahead = correct(equations, point.place + length * point.tangent, point.tangent)
        while ahead is None or not _smooth(point, ahead):
            if (length := length / 2) < _SHORTEST:
                raise Stalled(point)
            ahead = correct(equations, point.place + length * point.tangent, point.tangent)
        if count > 2 and passes(equations, point, ahead, first.place):
            yield first
            return
        yield ahead
        point, length = ahead, min(1.5 * length, _LONGEST)
    raise Stalled(point)


def passes(equations: Equations, one: Point, other: Point, place: Floats) -> bool:
    """Whether the curve goes through a solution between two of its successive points."""
    chord = other.place - one.place
    length = np.linalg.norm(chord)
    along = (place - one.place) @ chord / length**2
    foot = one.place + along * chord
    if not (-1e-6 <= along <= 1 + 1e-6 and np.linalg.norm(place - foot) < 0.1 * length + 1e-6):
        return False
    found = correct(equations, foot, chord / length)
    return found is not None and bool(np.abs(found.place - place).max() < 1e-6)


def halfway(equations: Equations, one: Point, other: Point) -> Point | None:
    """The Point halfway between two; None if they are too close to part, or it cannot be found.

    A guess halfway is nearer to this curve than to one that crosses it.
    """
    length = np.linalg.norm(other.place - one.place)
    if length <= _BRACKET:
        return None
    middle = correct(equations, (one.place + other.place) / 2, (other.place - one.place) / length)
    return None if middle is None or middle.tangent @ one.tangent < 0.9 else middle


def locate(
    equations: Equations, one: Point, other: Point, test: Callable[[Point], float]
) -> tuple[Floats, Point]:
    """Where `test` changes sign between two points, and a Point beside that."""
    while middle := halfway(equations, one, other):
        one, other = (middle, other) if (test(middle) > 0) == (test(one) > 0) else (one, middle)
    weight = test(one) / (test(one) - test(other))
    return one.place + weight * (other.place - one.place), one if weight < 0.5 else other
