"""Bifurcations of equilibria and cycles along one parameter."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from lpafit.common.checks import whole
from lpafit.common.errors import warn
from lpafit.dynamics.attractors.cycles import MAX_STEPS, search
from lpafit.dynamics.bifurcations.branches import (
    FOLD,
    TESTS,
    Branch,
    branches_through,
    character,
    critical,
)
from lpafit.dynamics.bifurcations.continuation import Point, locate
from lpafit.dynamics.kernels.composite import from_lowest
from lpafit.dynamics.ranges import Family, check_names, family_along
from lpafit.engine.lanes import Floats
from lpafit.models.system import System

BRANCH_POINT = "branch-point"
# Where in the range cycles are looked for: close to both ends, and at no round value, as that is
# where bifurcations tend to be.
_PLACES = np.array([1e-4, 0.0103, *((np.arange(10) + 0.4871) / 10), 0.9897, 1 - 1e-4])
_SEEDS = 256
_COLUMNS = ("kind", "value", "period", "stable", "rotation")


class Bifurcation(NamedTuple):
    """One bifurcation, in the order of the table's columns."""

    kind: str
    value: float
    period: int
    stable: bool
    rotation: float
    cycle: Floats


def steps_for(family: Family, period: int) -> int:
    """The length of the cycles that a user's `period` means."""
    return math.lcm(whole("period", period, most=MAX_STEPS), family.base.period)


def _cycles(line: Family, steps: int, places: Floats) -> tuple[list[tuple[Floats, Floats]], bool]:
    """The living cycles at these shares of the range, and whether each search came to an end."""
    cycles, complete = [], True
    for values in line.low + places[:, None] * (line.high - line.low):
        found, finished = search(line.at(values[None]), steps, seeds=_SEEDS, calm=1)
        complete &= finished
        cycles += [
            (np.tile(points, (steps // len(points), 1)), values)
            for points in found
            if points.any() and math.lcm(len(points), line.base.period) == steps
        ]
    return cycles, complete


def _test(kind: str, point: Point) -> float:
    return float(TESTS[kind](point.multipliers))


def _on(branch: Branch) -> Iterator[Bifurcation]:
    problem, multipliers = branch.problem, np.array([point.multipliers for point in branch.points])
    for kind, test in TESTS.items():
        for i in np.flatnonzero(np.diff(test(multipliers) > 0)):
            one, other = branch.points[i : i + 2]
            place, point = locate(problem, one, other, functools.partial(_test, kind))
            cycle = problem.cycle(place)
            real = critical(kind, point.multipliers) and problem.within(place, 1e-7)
            if not real or (problem.collapsed(cycle) and kind == FOLD):
                continue
            name = kind
            if kind == FOLD and one.tangent[-1] * other.tangent[-1] > 0:
                name, cycle = BRANCH_POINT, np.where(cycle > 1e-6 * problem.sizes, cycle, 0.0)
            value = float(problem.values(place)[0])
            yield Bifurcation(
                name, value, problem.steps, *character(kind, point.multipliers), cycle
            )


def along(
    line: Family, steps: int, places: Floats = _PLACES
) -> tuple[list[Bifurcation], list[str]]:
    """Each bifurcation of the cycles of that length once, in order, and any doubts."""
    cycles, complete = _cycles(line, steps, places)
    branches, notes = branches_through(line, cycles)
    if not complete:
        notes.append("There are more cycles of this period than the search could find.")
    if not cycles:
        what = "equilibrium" if steps == 1 else f"{steps}-cycle"
        notes.append(f"No {what} with a living population was found in this range to follow.")
    found, width = list[Bifurcation](), line.high[0] - line.low[0]

    def same(one: Bifurcation, other: Bifurcation) -> bool:
        shifts = range(0, steps, line.base.period)
        apart = min(np.abs(one.cycle - np.roll(other.cycle, k, axis=0)).max() for k in shifts)
        close = abs(one.value - other.value) < 1e-6 * width and apart <= 1e-4 * one.cycle.max()
        return bool(close and one.kind == other.kind)

    for branch in branches:
        for one in _on(branch):
            if not any(same(one, other) for other in found):
                found.append(one._replace(cycle=from_lowest(one.cycle, line.base.period)))
    return sorted(found, key=lambda one: one.value), notes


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
        `period`. The stages give a point of the cycle at phase 0. `attrs` holds ``parameter`` and
        ``notes``, which are also given as warnings.
    """
    line = family_along(system, parameter, between)
    check_names(system.model.stages, _COLUMNS)
    found, notes = along(line, steps_for(line, period))
    for note in notes:
        warn(note)
    rows = [(*one[:-1], *one.cycle[0]) for one in found]
    kinds = dict(zip(_COLUMNS, (str, float, int, bool, float), strict=True))
    kinds |= dict.fromkeys(system.model.stages, float)
    table = pd.DataFrame(rows, columns=list(kinds)).astype(kinds)
    table.attrs.update(parameter=parameter, notes=tuple(notes))
    return table
