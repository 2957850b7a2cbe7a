"""Curves of bifurcation points in two parameters, and their cusps."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import one_of
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block, Result
from lpafit.common.text import counted
from lpafit.dynamics.attractors.cycles import closing_steps
from lpafit.dynamics.bifurcations.branches import (
    FOLD,
    NEIMARK_SACKER,
    TESTS,
    Branch,
    Problem,
    branches_through,
    character,
    critical,
)
from lpafit.dynamics.bifurcations.continuation import Point, correct, locate
from lpafit.dynamics.bifurcations.points import along
from lpafit.dynamics.ranges import Family, check_names, family
from lpafit.engine.lanes import Floats
from lpafit.models.system import System

_LINES = (0.0013, 0.3541, 0.6737, 0.9987)  # across each range, on which curves are picked up
_PLACES = np.array([0.0011, 0.2437, 0.5113, 0.7591, 0.9989])
_COLUMNS = ("curve", "stable", "rotation")


@dataclass(frozen=True, eq=False, repr=False)
class BifurcationCurve(Result):
    """Where in a plane of two parameters a cycle has one kind of bifurcation.

    Attributes
    ----------
    table : DataFrame
        Points in order along each `curve` (0, 1, ...): both parameters, `stable` and `rotation` as
        from `bifurcations`, and the stages of a point of the cycle at phase 0.
    cusps : DataFrame
        The rows of `table` at which a curve of folds has a cusp.
    kind : str
    period : int
    parameters : (str, str)
    system : System
    notes : tuple of str
    """

    table: pd.DataFrame
    cusps: pd.DataFrame
    kind: str
    period: int
    parameters: tuple[str, ...]
    system: System
    notes: tuple[str, ...] = ()

    def _blocks(self) -> list[Block]:
        curves = self.table.groupby("curve")[list(self.parameters)]
        what = "equilibria" if self.period == 1 else f"{self.period}-cycles"
        title = f"{counted(curves.ngroups, 'curve')} of {self.kind} points of {what}"
        if not curves.ngroups:
            return [f"{title}."]
        ends = pd.concat(
            [curves.first().add_prefix("from "), curves.last().add_prefix("to ")], axis=1
        )
        blocks: list[Block] = [f"{title}:", ends.assign(points=curves.size())]
        cusps = self.cusps.drop(columns=["stable", "rotation"]).reset_index(drop=True)
        return [*blocks, "Cusps:", cusps] if len(cusps) else blocks


def _starts(plane: Family, kind: str, steps: int) -> Iterator[tuple[Floats, Floats]]:
    """Cycles at such a bifurcation, and their parameters, on a few lines across the plane."""
    for axis in (0, 1):
        for share in _LINES:
            values = plane.low + share * (plane.high - plane.low)
            for one in along(plane.line(axis, values[1 - axis]), steps, _PLACES).bifurcations:
                if one.kind == kind:
                    yield one.cycle, np.where(np.arange(2) == axis, one.value, values)


def _at_edge(problem: Problem, inner: Point, outer: Point) -> Point | None:
    """The point at which a curve leaves the ranges between these two."""
    ends = np.clip(outer.place[-2:], 0, 1)
    if (ends == outer.place[-2:]).all():
        return None
    with np.errstate(all="ignore"):
        shares = (ends - inner.place[-2:]) / (outer.place - inner.place)[-2:]
    axis = int(np.argmin(np.where(ends == outer.place[-2:], np.inf, shares)))
    guess = inner.place + shares[axis] * (outer.place - inner.place)
    return correct(problem, guess, np.eye(len(guess))[axis - 2])


def _cusp(problem: Problem, one: Point, other: Point) -> Point | None:
    """The cusp between two points: there the curve moves in the state alone, and turns back."""
    heading = one.tangent[-2:]
    if problem.kind != FOLD or heading @ other.tangent[-2:] >= 0:
        return None
    place, point = locate(problem, one, other, lambda p: float(p.tangent[-2:] @ heading))
    sharp = np.abs(point.tangent[-2:]).max() < 1e-4 and not problem.collapsed(problem.cycle(place))
    return point._replace(place=place) if sharp else None


def _rows(branch: Branch, kind: str) -> Iterator[tuple[Any, ...]]:
    """The branch's points within the ranges, its ends on their edges, and its cusps (flagged)."""
    problem, marked = branch.problem, list[tuple[Point | None, bool]]()
    for one, other in branch.segments():
        marked.append((one, False))
        if cusp := _cusp(problem, one, other):
            marked.append((cusp, True))
        elif problem.within(one.place) != problem.within(other.place):
            inner, outer = (one, other) if problem.within(one.place) else (other, one)
            marked.append((_at_edge(problem, inner, outer), False))
    for point, is_cusp in [*marked, (branch.points[-1], False)]:
        if point and problem.within(point.place, 1e-7) and critical(kind, point.multipliers):
            yield (
                is_cusp,
                *np.clip(problem.values(point.place), problem.family.low, problem.family.high),
                *character(kind, point.multipliers),
                *problem.state(point.place)[: len(problem.family.base.model.stages)],
            )


def bifurcation_curve(
    system: System, kind: str, between: Mapping[str, tuple[float, float]], *, period: int = 1
) -> BifurcationCurve:
    """Follow the folds, flips or Neimark-Sacker points of a skeleton in two parameters.

    Curves are picked up where they cross four lines in each direction, so a small closed one
    between the lines is missed.

    Parameters
    ----------
    system : System
    kind : {"fold", "flip", "neimark-sacker"}
    between : mapping
        Two parameters and their ranges: ``{"r": (1.8, 2.4), "alpha": (-0.1, 0.1)}``.
    period : int
        As for `bifurcations`.

    Returns
    -------
    BifurcationCurve
    """
    plane, kind = family(system, between, 2), one_of("kind", kind, TESTS)
    steps, stages = closing_steps(plane.base, period), system.model.stages
    check_names([*plane.names, *stages], _COLUMNS)
    if kind == NEIMARK_SACKER and len(system.model._states) == 1:
        raise LpafitError(
            "A model with one stage has no Neimark-Sacker points. Choose fold or flip."
        )
    branches, notes = branches_through(plane, _starts(plane, kind, steps), kind)
    rows = [(i, *row) for i, branch in enumerate(branches) for row in _rows(branch, kind)]
    table = pd.DataFrame(rows, columns=["curve", "", *plane.names, *_COLUMNS[1:], *stages])
    at_cusp = table.pop("").to_numpy(dtype=bool)
    if not rows:
        notes.append("No such point was found. Try another period, or other ranges.")
    return BifurcationCurve(
        table=table,
        cusps=table[at_cusp],
        kind=kind,
        period=steps,
        parameters=plane.names,
        system=system,
        notes=tuple(notes),
    )
