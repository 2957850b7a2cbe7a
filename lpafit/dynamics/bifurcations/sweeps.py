"""Attractors along one parameter, and over a grid of two."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import whole
from lpafit.common.results import Block, Result
from lpafit.common.text import counted, figure
from lpafit.dynamics.attractors.attractor import name_of
from lpafit.dynamics.attractors.point_sets import distinct
from lpafit.dynamics.attractors.settling import (
    DIVERGED,
    GRID,
    KINDS,
    UNDETERMINED,
    Fates,
    lanes_for,
    settle,
)
from lpafit.dynamics.kernels.stepping import copies
from lpafit.dynamics.kernels.tangents import record_length
from lpafit.dynamics.ranges import Family, check_names, family, family_along
from lpafit.dynamics.simulation import orbits
from lpafit.dynamics.starts import extent, spread, usual_start
from lpafit.engine.lanes import Floats, Ints
from lpafit.engine.workers import Pool, spans
from lpafit.models.system import System, as_state, describe

_STARTS = 16  # at each value of an orbit diagram
_VALUES = 16  # in a chunk of work
_POINTS = 256  # kept of each loop or chaotic attractor
_CLOUD = 2048
_SHOWN = 15


@dataclass(frozen=True, eq=False, repr=False)
class OrbitDiagram(Result):
    """The attractors found at each value of one parameter.

    Attributes
    ----------
    table : DataFrame
        A row for each value and attractor: `value`, `attractor` (0 is the most reached at that
        value), `kind`, `period` (0 if none), `lyapunov`, and the `share` of the starts. Starts that
        diverged or had not settled make one row each.
    points : DataFrame
        `value`, `attractor`, `step` (from phase 0) and the stages: one period of a cycle, and
        about 256 steps of anything else.
    parameter : str
    system : System
    notes : tuple of str
    """

    table: pd.DataFrame
    points: pd.DataFrame
    parameter: str
    system: System
    notes: tuple[str, ...] = ()

    def _blocks(self) -> list[Block]:
        names = pd.Series(map(name_of, self.table["kind"], self.table["period"]))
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
        return [title, widest.reset_index(drop=True)]


@dataclass(frozen=True, eq=False, repr=False)
class RegimeMap(Result):
    """The attractor that one start reaches, at each point of a grid of two parameters.

    Attributes
    ----------
    table : DataFrame
        A row a point, with the first parameter running fastest: both parameters, `kind`, `period`
        (0 if none) and `lyapunov`.
    axes : dict
        The values of each parameter.
    start : Series
    system : System
    notes : tuple of str
    """

    table: pd.DataFrame
    axes: dict[str, Floats]
    start: pd.Series
    system: System
    notes: tuple[str, ...] = ()

    def _blocks(self) -> list[Block]:
        sides = " and ".join(f"{k} from {v[0]:g} to {v[-1]:g}" for k, v in self.axes.items())
        shares = self.table.groupby(["kind", "period"], observed=True).size() / len(self.table)
        shares = shares.nlargest(_SHOWN)
        names = [name_of(*key) for key in shares.index]
        return [
            f"The commonest regimes at {len(self.table):,} points, {sides}, from "
            f"{describe(self.start.to_dict())}:",
            pd.DataFrame({"regime": names, "share": shares.to_numpy()}),
        ]


def _doubts(kinds: Ints, repelled: np.ndarray, noun: str) -> tuple[str, ...]:
    troubles = {
        "had not settled, most often because they lie near a bifurcation": kinds == UNDETERMINED,
        "diverged": kinds == DIVERGED,
        "ended at exactly 0, although 0 repels there": repelled,
    }
    return tuple(
        f"{which.sum():,} of {counted(len(which), noun)} ({figure(100 * which.mean(), 2)}%) {what}."
        for what, which in troubles.items()
        if which.any()
    )


def _settled(line: Family, values: Floats) -> Fates:
    """The fates of `_STARTS` starts at each value."""
    batch = line.at(values[:, None])
    corners = extent(batch)
    starts = corners[:, None] * spread(_STARTS, corners.shape[1])
    return settle(copies(batch, _STARTS), starts.reshape(-1, corners.shape[1]), GRID)


def _groups(line: Family, value: float, fates: Fates) -> list[Ints]:
    return distinct(line.at(np.array([[value]])), fates, _CLOUD)


def _first_look(line: Family, values: Floats) -> list[tuple[Fates, list[Ints]]]:
    """For each value, the fates of its starts and their groups."""
    fates = _settled(line, values)
    parts = [fates.take(np.arange(_STARTS) + i * _STARTS) for i in range(len(values))]
    return [(part, _groups(line, value, part)) for value, part in zip(values, parts, strict=True)]


def _pass_on(
    line: Family, values: Floats, found: list[tuple[Fates, list[Ints]]], pool: Pool
) -> None:
    """Start each value from its neighbours' attractors, for as long as that finds new ones.

    An attractor whose basin is too small for the starts is so followed to where it ends.
    """
    fresh = {i: [group[0] for group in groups] for i, (_, groups) in enumerate(found)}
    for _ in values:
        seeds = [
            (j, found[i][0].states[row])
            for i, rows in fresh.items()
            for j in (i - 1, i + 1)
            for row in rows
            if 0 <= j < len(values)
        ]
        if not seeds:
            return
        places, fresh = np.array([j for j, _ in seeds]), {}
        starts = np.array([state for _, state in seeds])
        fates = settle(line.at(values[places, None]), starts, GRID, pool)
        for j in np.unique(places):
            count = len(found[j][0].kind)
            both = found[j][0].joined(fates.take(np.flatnonzero(places == j)))
            found[j] = both, _groups(line, float(values[j]), both)
            fresh[j] = [group[0] for group in found[j][1] if group[0] >= count]


def _rows(value: float, fates: Fates, groups: list[Ints]) -> list[tuple[Any, ...]]:
    """One value's rows of the table, each with a state at its end."""
    own = np.arange(len(fates.kind)) < _STARTS
    strays = (fates.kind == UNDETERMINED, fates.repelled, fates.kind == DIVERGED)
    groups = sorted(groups, key=lambda group: -own[group].sum())
    groups += [rows for which in strays if len(rows := np.flatnonzero(which & own))]
    return [
        (
            value,
            i,
            fates.kind[g[0]],
            fates.period[g[0]],
            fates.lyapunov[g[0]],
            own[g].sum() / _STARTS,
            fates.states[g[0]],
        )
        for i, g in enumerate(groups)
    ]


def _points(line: Family, table: pd.DataFrame, states: Floats) -> pd.DataFrame:
    lengths = np.where(
        table["period"] > 0, table["period"], record_length(line.base.period, _POINTS)
    )
    lengths[table["kind"] == "extinction"], lengths[table["kind"] == "diverged"] = 1, 0
    parts = [np.empty((0, states.shape[1]))] * len(table)
    for length in np.unique(lengths[lengths > 0]):
        rows = np.flatnonzero(lengths == length)
        batch = line.at(table["value"].to_numpy()[rows, None])
        for row, path in zip(rows, orbits(batch, states[rows], length - 1), strict=True):
            parts[row] = path
    keys = table.loc[table.index.repeat(lengths), ["value", "attractor"]].reset_index(drop=True)
    keys["step"] = np.concatenate([np.arange(length) for length in lengths])
    stages = pd.DataFrame(np.vstack(parts), columns=list(line.base.model.stages))
    return pd.concat([keys, stages], axis=1)


def orbit_diagram(
    system: System,
    parameter: str,
    between: tuple[float, float],
    *,
    size: int = 400,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> OrbitDiagram:
    """The attractors of a system's skeleton along one parameter, coexisting ones too.

    Each value has 16 starts, and is also started from the attractors of its neighbours.

    Parameters
    ----------
    system : System
    parameter : str
    between : (low, high)
    size : int
        How many evenly spaced values.
    workers, executor, progress : optional

    Returns
    -------
    OrbitDiagram
    """
    line, pool = family_along(system, parameter, between), Pool(workers, executor, progress)
    check_names(system.model.stages, ("value", "attractor", "step"))
    values = np.linspace(line.low[0], line.high[0], whole("size", size, least=2, most=1e5))
    chunks = [(line, values[rows]) for rows in spans(len(values), _VALUES)]
    found = [one for part in pool.map(_first_look, chunks, "Orbit diagram") for one in part]
    kinds = np.concatenate([fates.kind for fates, _ in found])
    notes = _doubts(kinds, np.concatenate([fates.repelled for fates, _ in found]), "start")
    _pass_on(line, values, found, pool)
    rows = [row for value, one in zip(values, found, strict=True) for row in _rows(value, *one)]
    columns = ["value", "attractor", "kind", "period", "lyapunov", "share"]
    table = pd.DataFrame([row[:-1] for row in rows], columns=columns)
    table["kind"] = np.array(KINDS)[table["kind"]]
    points = _points(line, table, np.array([row[-1] for row in rows]))
    return OrbitDiagram(table, points, parameter, system, notes)


def _regimes(plane: Family, values: Floats, start: Floats) -> Fates:
    return settle(plane.at(values), np.tile(start, (len(values), 1)), GRID)


def regime_map(
    system: System,
    between: Mapping[str, tuple[float, float]],
    *,
    size: int = 200,
    start: Any = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> RegimeMap:
    """Classify a system's skeleton over a grid of two parameters. Arnold tongues show as periods.

    Parameters
    ----------
    system : System
    between : mapping
        Two parameters and their ranges: ``{"mu_a": (0, 1), "c_pa": (0, 1)}``.
    size : int
        Points along each axis.
    start : number, sequence or mapping, optional
        By default the typical counts of the model's file, or counts on the system's own scale if
        those are far from it. Where attractors coexist, the map shows the one reached from here.
    workers, executor, progress : optional

    Returns
    -------
    RegimeMap
    """
    plane, size = family(system, between, 2), whole("size", size, least=2, most=5000)
    check_names(plane.names, ("kind", "period", "lyapunov"))
    state = usual_start(system) if start is None else as_state(system.model, start)
    axes = dict(zip(plane.names, np.linspace(plane.low, plane.high, size).T, strict=True))
    values = np.column_stack([grid.ravel() for grid in np.meshgrid(*axes.values())])
    chunks = [(plane, values[rows], state) for rows in spans(size**2, lanes_for(plane.base, 2**13))]
    first, *rest = Pool(workers, executor, progress).map(_regimes, chunks, "Regime map")
    fates = first.joined(*rest)
    kinds = pd.Categorical.from_codes(fates.kind, KINDS).remove_unused_categories()
    regimes = pd.DataFrame({"kind": kinds, "period": fates.period, "lyapunov": fates.lyapunov})
    return RegimeMap(
        table=pd.concat([pd.DataFrame(values, columns=list(axes)), regimes], axis=1),
        axes=axes,
        start=pd.Series(state, list(system.model.stages)),
        system=system,
        notes=_doubts(fates.kind, fates.repelled, "point"),
    )
