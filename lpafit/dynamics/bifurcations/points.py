"""Bifurcations of equilibria and cycles along one parameter."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from lpafit.common.errors import warn
from lpafit.dynamics.attractors.cycles import NEGATIVE, closing_steps, search
from lpafit.dynamics.bifurcations.branches import (
    FLIP,
    FOLD,
    NEIMARK_SACKER,
    ON_CIRCLE,
    Branch,
    Problem,
    branches_through,
    character,
)
from lpafit.dynamics.bifurcations.continuation import Point, halfway
from lpafit.dynamics.kernels.composite import from_lowest, greatest
from lpafit.dynamics.ranges import Family, check_names, family_along
from lpafit.engine.lanes import Floats
from lpafit.models.model import Model
from lpafit.models.system import System

BRANCH_POINT = "branch-point"
# Where in the range cycles are looked for: close to both ends, and at no round value, as that is
# where bifurcations tend to be.
_PLACES = np.array([1e-4, 0.0103, *((np.arange(10) + 0.4871) / 10), 0.9897, 1 - 1e-4])
_SEEDS = 256
COLUMNS = ("kind", "value", "period", "stable", "rotation")
_REAL = 1e-6  # rounding can split a repeated real multiplier into a pair this far off the axis
_NEAR = 0.05  # of the unit circle: two multipliers there may be about to change sides
_LOOKS = 4  # halvings of a step in which they might


class Bifurcation(NamedTuple):
    """One bifurcation, in the order of the table's columns."""

    kind: str
    value: float
    period: int
    stable: bool
    rotation: float
    cycle: Floats


class Along(NamedTuple):
    """The cycles of one length along a parameter."""

    bifurcations: list[Bifurcation]  # each once, in order
    branches: list[Branch]  # with a point at each bifurcation
    notes: list[str]


def _cycles(
    line: Family, steps: int, places: Floats
) -> tuple[list[tuple[Floats, Floats]], list[str]]:
    """The living cycles at these shares of the range, and doubts about the searches."""
    cycles, notes = [], {}
    for values in line.low + places[:, None] * (line.high - line.low):
        found = search(line.at(values[None]), steps, seeds=_SEEDS, calm=1)
        if not found.finished:
            notes["There are more cycles of this period than the search could find."] = True
        if found.negative:
            notes[NEGATIVE] = True
        cycles += [
            (np.tile(points, (steps // len(points), 1)), values)
            for points in found.cycles
            if points.any() and math.lcm(len(points), line.base.period) == steps
        ]
    return cycles, list(notes)


def _kinds(multipliers: np.ndarray) -> np.ndarray:
    """The bifurcation that each multiplier would make on crossing the unit circle."""
    real = np.where(multipliers.real > 0, FOLD, FLIP)
    return np.where(np.abs(multipliers.imag) <= _REAL, real, NEIMARK_SACKER)


def _outside(point: Point) -> list[str]:
    return sorted(_kinds(point.multipliers)[np.abs(point.multipliers) > 1])


def _crowded(point: Point) -> bool:
    """Whether multipliers lie close to the circle on both sides, so that two could swap unseen."""
    beyond = np.abs(point.multipliers) - 1
    return bool(
        ((beyond > 0) & (beyond < _NEAR)).any() and ((beyond <= 0) & (beyond > -_NEAR)).any()
    )


def _brackets(
    problem: Problem, one: Point, other: Point, looks: int = _LOOKS
) -> Iterator[tuple[Point, Point]]:
    """The shortest stretches between two points over which multipliers leave or enter the circle.

    They are counted, because two that cross close together leave the sign of any product as it was.
    """
    changed = _outside(one) != _outside(other)
    if not changed and not (looks > 0 and _crowded(one) and _crowded(other)):
        return
    if middle := halfway(problem, one, other):
        yield from _brackets(problem, one, middle, looks - 1)
        yield from _brackets(problem, middle, other, looks - 1)
    elif changed:
        yield one, other


def _crossings(one: Point, other: Point) -> Iterator[tuple[str, Floats, Point]]:
    """For each real multiplier or complex pair that crosses: the kind, place and nearer point."""
    before, after = np.abs(one.multipliers) - 1, np.abs(other.multipliers) - 1
    pairs = 0
    for k in np.flatnonzero((before > 0) != (after > 0)):
        weight = before[k] / (before[k] - after[k])
        point = one if weight < 0.5 else other
        kind = str(_kinds(point.multipliers)[k])
        pairs += kind == NEIMARK_SACKER
        # At a corner of the equations a multiplier jumps, and is never on the circle.
        on_circle = min(abs(before[k]), abs(after[k])) < ON_CIRCLE
        if on_circle and (kind != NEIMARK_SACKER or pairs % 2):
            yield kind, one.place + weight * (other.place - one.place), point


def _between(problem: Problem, one: Point, other: Point) -> Iterator[tuple[Point, Bifurcation]]:
    for bracket in _brackets(problem, one, other):
        for kind, place, point in _crossings(*bracket):
            cycle, name = problem.cycle(place), kind
            if not problem.within(place, 1e-7) or (problem.collapsed(cycle) and kind == FOLD):
                continue
            if kind == FOLD and one.tangent[-1] * other.tangent[-1] > 0:
                name, cycle = BRANCH_POINT, np.where(cycle > 1e-6 * problem.sizes, cycle, 0.0)
            stable, rotation = character(kind, point.multipliers)
            found = Bifurcation(
                kind=name,
                value=float(problem.values(place)[0]),
                period=problem.steps,
                stable=stable,
                rotation=rotation,
                cycle=from_lowest(cycle, problem.family.base.period),
            )
            yield point._replace(place=place), found


def _same(line: Family, one: Bifurcation, other: Bifurcation) -> bool:
    if one.kind != other.kind or abs(one.value - other.value) >= 1e-6 * (line.high - line.low)[0]:
        return False
    size = greatest(np.abs(one.cycle).max(axis=0), line.base.units)
    return any(
        (np.abs(one.cycle - np.roll(other.cycle, shift, axis=0)) <= 1e-4 * size).all()
        for shift in range(0, len(one.cycle), line.base.period)
    )


def along(line: Family, steps: int, places: Floats = _PLACES) -> Along:
    """Follow the cycles of that length from those at these shares of the range."""
    cycles, doubts = _cycles(line, steps, places)
    branches, notes = branches_through(line, cycles)
    if not cycles:
        what = "equilibrium" if steps == 1 else f"{steps}-cycle"
        doubts.append(f"No {what} with a living population was found in this range to follow.")
    found, marked = list[Bifurcation](), list[Branch]()
    for branch in branches:
        points = branch.points[:1]
        for segment in branch.segments():
            # Within one step a repeat is a double crossing; elsewhere it is the same one again.
            own = list(_between(branch.problem, *segment))
            found += [one for _, one in own if not any(_same(line, one, other) for other in found)]
            points += [*(point for point, _ in own), segment[1]]
        marked.append(Branch(branch.problem, points))
    return Along(sorted(found, key=lambda one: one.value), marked, notes + doubts)


def as_table(model: Model, found: list[Bifurcation]) -> pd.DataFrame:
    """The table that `bifurcations` gives."""
    rows = [(*one[:-1], *one.cycle[0, : len(model.stages)]) for one in found]
    kinds = dict(zip(COLUMNS, (str, float, int, bool, float), strict=True))
    kinds |= dict.fromkeys(model.stages, float)
    return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)


def bifurcations(
    system: System, parameter: str, between: tuple[float, float], *, period: int = 1
) -> pd.DataFrame:
    """Follow a skeleton's equilibria or cycles along a parameter, and locate their bifurcations.

    Branches are followed through their turning points, stable or not, from the cycles found at 14
    values. One that exists only between two of those is missed: narrow the range to see it.

    Parameters
    ----------
    system : System
    parameter : str
        Or a covariate.
    between : (low, high)
    period : int
        The least period of the cycles, in single steps. Under forcing it is raised to a multiple of
        the forcing period. The flip that gives birth to a cycle belongs to half its period.

    Returns
    -------
    DataFrame
        A row a bifurcation, in order of `value`. `kind` is "fold", "flip", "neimark-sacker", or
        "branch-point" where two branches cross, as at the threshold of extinction. `stable` says
        whether the cycle is stable on one side. `rotation` is that of the newborn loop, in turns a
        `period`. The stages give a point of the cycle at phase 0. Where several multipliers cross
        together, as among like patches, each has a row. `attrs` holds ``parameter`` and ``notes``,
        which are also given as warnings.
    """
    line = family_along(system, parameter, between)
    check_names(system.model.stages, COLUMNS)
    found = along(line, closing_steps(line.base, period))
    for note in found.notes:
        warn(note)
    table = as_table(system.model, found.bifurcations)
    table.attrs.update(parameter=parameter, notes=tuple(found.notes))
    return table
