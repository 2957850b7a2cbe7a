"""Attractors along one parameter, with the unstable branches between them."""

import itertools
import math
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import whole
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block, Result
from lpafit.dynamics.attractors.attractor import label_of
from lpafit.dynamics.attractors.cycles import closing_steps
from lpafit.dynamics.attractors.point_sets import distinct
from lpafit.dynamics.attractors.settling import (
    DIVERGED,
    EXTINCTION,
    GRID,
    KINDS,
    UNDETERMINED,
    Fates,
    settle,
)
from lpafit.dynamics.bifurcations.branches import Branch
from lpafit.dynamics.bifurcations.points import COLUMNS, along, as_table
from lpafit.dynamics.bifurcations.trials import STARTS, SYSTEMS, doubts, own_fates
from lpafit.dynamics.kernels.stepping import units_of
from lpafit.dynamics.kernels.tangents import record_length
from lpafit.dynamics.ranges import Family, check_names, family_along
from lpafit.dynamics.simulation import orbits
from lpafit.dynamics.stages import flagged, stage_table
from lpafit.dynamics.starts import with_invaders
from lpafit.engine.lanes import Floats, Ints
from lpafit.engine.workers import Pool, spans
from lpafit.models.model import Model
from lpafit.models.system import System

_FOLLOWED = 4  # forcing periods in the longest cycle whose unstable branches come unasked
_MOST_PERIODS = 20
_POINTS = 256  # kept of each loop or chaotic attractor
_CLOUD = 2048
_SHOWN = 15
_TABLE = {
    "value": float,
    "attractor": int,
    "kind": int,
    "period": int,
    "lyapunov": float,
    "share": float,
    "absent": str,
}


@dataclass(frozen=True, eq=False, repr=False)
class OrbitDiagram(Result):
    """The attractors found at each value of one parameter.

    Attributes
    ----------
    table : DataFrame
        A row for each value and attractor: `value`, `attractor` (0 is the most reached at that
        value), `kind`, `period` (0 if none), `lyapunov`, the `share` of the starts, and the stages
        that are `absent` ("J, A", or ""). Starts that diverged, had not settled or were cut off at
        0 make one row each. A state that an absent stage can invade has none.
    points : DataFrame
        `value`, `attractor`, `step` (from phase 0) and the stages: one period of a cycle, and
        about 256 steps of anything else.
    parameter : str
    system : System
    notes : tuple of str
    branches : DataFrame or None
        With `unstable`, the equilibria and cycles in order along each `branch`: its `period`,
        `value`, whether it is `stable` there, `step` (from phase 0) and the stages.
    bifurcations : DataFrame or None
        With `unstable`, the bifurcations on those branches, as `bifurcations` gives them.
    """

    table: pd.DataFrame
    points: pd.DataFrame
    parameter: str
    system: System
    notes: tuple[str, ...] = ()
    branches: pd.DataFrame | None = None
    bifurcations: pd.DataFrame | None = None

    def _blocks(self) -> list[Block]:
        keys = self.table[["kind", "period", "absent"]].itertuples(index=False)
        names = pd.Series([label_of(self.system.model, *key) for key in keys], dtype=str)
        states = names.groupby(self.table["value"]).agg(lambda names: " + ".join(sorted(names)))
        runs = states.reset_index(name="attractors").groupby(
            (states != states.shift()).cumsum().to_numpy()
        )
        spells = runs.agg(
            first=("value", "first"), last=("value", "last"), attractors=("attractors", "first")
        )
        widest = spells.loc[runs.size().nlargest(_SHOWN).index].sort_index()
        which = "" if len(spells) <= _SHOWN else f", in the {_SHOWN} widest of {len(spells)} ranges"
        title = f"Attractors at {len(states):,} values of {self.parameter}{which}:"
        blocks: list[Block] = [title, widest.reset_index(drop=True)]
        if self.bifurcations is not None and len(self.bifurcations):
            blocks += ["Bifurcations:", self.bifurcations]
        return blocks


def _first_look(line: Family, values: Floats) -> list[Fates]:
    return own_fates(line.at(values[:, None]))


def _one_of_each_period(fates: Fates) -> Ints:
    rows = np.flatnonzero(fates.settled & ~fates.repelled)
    return rows[np.unique(fates.period[rows], return_index=True)[1]]


def _pass_on(line: Family, values: Floats, found: list[Fates], pool: Pool) -> list[list[Ints]]:
    """Start each value from its neighbours' attractors, for as long as that finds new ones.

    An attractor whose basin is too small for the starts is so followed to where it ends. The new
    orbits join `found`, and the result has each value's orbits in groups, one an attractor.
    """
    # Grouping is dear. The first round goes by periods alone, so most values are grouped once.
    fresh = {i: _one_of_each_period(fates).tolist() for i, fates in enumerate(found)}
    passed, groups = [set[int]() for _ in values], dict[int, list[Ints]]()
    for _ in values:
        seeds = [(j, found[i].states[k]) for i in fresh for j in (i - 1, i + 1) for k in fresh[i]]
        seeds = [(j, state) for j, state in seeds if 0 <= j < len(values)]
        places = np.array([j for j, _ in seeds], np.int64)
        for i, rows in fresh.items():
            passed[i].update(rows)
        if seeds:
            starts = with_invaders(np.array([state for _, state in seeds]), units_of(line.base))
            fates = settle(line.at(values[places, None]), starts, GRID, pool)
            for j in np.unique(places):
                found[j] = found[j].joined(fates.take(np.flatnonzero(places == j)))
        fresh = {}
        for j in np.unique(places).tolist() if groups else range(len(values)):
            groups[j] = distinct(line.at(values[[j], None]), found[j], _CLOUD)
            fresh[j] = [group[0] for group in groups[j] if passed[j].isdisjoint(group)]
        if not any(fresh.values()):
            break
    return list(groups.values())


def _rows(model: Model, value: float, fates: Fates, groups: list[Ints]) -> list[tuple[Any, ...]]:
    """One value's rows of the table, each with a state at its end."""
    own, cut_off = np.arange(len(fates.kind)) < STARTS, fates.repelled & (fates.kind == EXTINCTION)
    strays = (fates.kind == UNDETERMINED, cut_off, fates.kind == DIVERGED)
    groups = sorted(groups, key=lambda group: -own[group].sum())
    groups += [rows for which in strays if len(rows := np.flatnonzero(which & own))]
    return [
        (
            value,
            i,
            fates.kind[g[0]],
            fates.period[g[0]],
            fates.lyapunov[g[0]],
            own[g].sum() / STARTS,
            ", ".join(flagged(model, fates.absent[g[0]])),
            fates.states[g[0]],
        )
        for i, g in enumerate(groups)
    ]


def _points(line: Family, table: pd.DataFrame, states: Floats) -> pd.DataFrame:
    lengths = np.where(
        table["period"] > 0, table["period"], record_length(line.base.period, _POINTS)
    )
    lengths[table["kind"] == "extinction"], lengths[table["kind"] == "diverged"] = 1, 0
    parts = [np.empty((0, len(line.base.model._states)))] * len(table)
    for length in np.unique(lengths[lengths > 0]):
        rows = np.flatnonzero(lengths == length)
        batch = line.at(table["value"].to_numpy()[rows, None])
        for row, path in zip(rows, orbits(batch, states[rows], length - 1), strict=True):
            parts[row] = path
    keys = table.loc[table.index.repeat(lengths), ["value", "attractor"]].reset_index(drop=True)
    keys["step"] = keys.groupby(["value", "attractor"]).cumcount()
    return pd.concat([keys, stage_table(line.base.model, np.vstack([states[:0], *parts]))], axis=1)


def _lengths(line: Family, unstable: Any) -> list[int]:
    """The lengths of the cycles whose branches a user asked for by their periods."""
    given = unstable if isinstance(unstable, Iterable) else [unstable]
    periods = list(itertools.islice(given, _MOST_PERIODS + 1))
    if not 0 < len(periods) <= _MOST_PERIODS:
        raise LpafitError(f"unstable must be True, False, or 1 to {_MOST_PERIODS} periods.")
    return sorted({closing_steps(line.base, period) for period in periods})


def _short_lengths(line: Family, periods: Iterable[int]) -> list[int]:
    """The forcing period, and the lengths of the short cycles among these."""
    lengths = {math.lcm(int(period) or 1, line.base.period) for period in (1, *periods)}
    return sorted(length for length in lengths if length <= _FOLLOWED * line.base.period)


def _branch_table(line: Family, branches: list[Branch]) -> pd.DataFrame:
    rows, states = list[tuple[Any, ...]](), [np.empty((0, len(line.base.model._states)))]
    for number, branch in enumerate(branches):
        problem = branch.problem
        for point in (point for point in branch.points if problem.within(point.place, 1e-7)):
            value, stable = problem.values(point.place)[0], np.abs(point.multipliers[0]) < 1
            rows += [(number, problem.steps, value, stable, t) for t in range(problem.steps)]
            states.append(problem.cycle(point.place))
    kinds = {"branch": int, "period": int, "value": float, "stable": bool, "step": int}
    keys = pd.DataFrame(rows, columns=list(kinds)).astype(kinds)
    return pd.concat([keys, stage_table(line.base.model, np.vstack(states).clip(0))], axis=1)


def orbit_diagram(
    system: System,
    parameter: str,
    between: tuple[float, float],
    *,
    size: int = 400,
    unstable: bool | int | Iterable[int] = False,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> OrbitDiagram:
    """The attractors of a system's skeleton along one parameter, coexisting ones too.

    Each value has 16 starts, and is also started from beside its equilibria and from the attractors
    of its neighbours.

    Parameters
    ----------
    system : System
    parameter : str
        Or a covariate.
    between : (low, high)
    size : int
        How many evenly spaced values, up to 100,000.
    unstable : bool, or periods
        Also follow equilibria and cycles where they are unstable, and locate their bifurcations.
        True takes the equilibria, and the cycles of up to four forcing periods that attract
        somewhere in the range.
    workers, executor, progress : optional

    Returns
    -------
    OrbitDiagram
    """
    line, pool = family_along(system, parameter, between), Pool(workers, executor, progress)
    check_names(system.model.stages, ("value", "attractor", "step"))
    values = np.linspace(line.low[0], line.high[0], whole("size", size, least=2, most=1e5))
    lengths = [] if isinstance(unstable, bool | np.bool_) else _lengths(line, unstable)
    if lengths or unstable:
        check_names(system.model.stages, (*COLUMNS, "branch"))
    chunks = [(line, values[rows]) for rows in spans(len(values), SYSTEMS)]
    found = [one for part in pool.map(_first_look, chunks, "Orbit diagram") for one in part]
    kinds = np.concatenate([fates.kind[:STARTS] for fates in found])
    notes = doubts(kinds, np.concatenate([fates.repelled[:STARTS] for fates in found]), "start")
    groups = _pass_on(line, values, found, pool)
    rows = [
        row for one in zip(values, found, groups, strict=True) for row in _rows(system.model, *one)
    ]
    table = pd.DataFrame([row[:-1] for row in rows], columns=list(_TABLE)).astype(_TABLE)
    table["kind"] = np.array(KINDS)[table["kind"]]
    states = np.reshape([row[-1] for row in rows], (len(rows), len(system.model._states)))
    points = _points(line, table, states)
    if not (lengths or unstable):
        return OrbitDiagram(table, points, parameter, system, notes)
    lengths = lengths or _short_lengths(line, table["period"].unique())
    followed = pool.map(along, [(line, steps) for steps in lengths], "Unstable branches")
    marks = sorted((one for part in followed for one in part.bifurcations), key=lambda b: b.value)
    return OrbitDiagram(
        table=table,
        points=points,
        parameter=parameter,
        system=system,
        notes=(*notes, *dict.fromkeys(note for part in followed for note in part.notes)),
        branches=_branch_table(line, [branch for part in followed for branch in part.branches]),
        bifurcations=as_table(system.model, marks),
    )
