"""Attractors over a grid of two parameters."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpafit.common.checks import whole
from lpafit.common.results import Block, Result
from lpafit.common.text import counted
from lpafit.dynamics.attractors.attractor import label_of
from lpafit.dynamics.attractors.invasion import growth_from_nothing
from lpafit.dynamics.attractors.settling import (
    DIVERGED,
    EXTINCTION,
    GRID,
    KINDS,
    Fates,
    lanes_for,
    settle,
)
from lpafit.dynamics.bifurcations.trials import SYSTEMS, doubts, own_fates
from lpafit.dynamics.kernels.stepping import units_of
from lpafit.dynamics.ranges import Family, check_names, family, spare_name
from lpafit.dynamics.stages import absent_column, named
from lpafit.dynamics.starts import usual_start, with_invaders
from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.engine.workers import Pool, spans
from lpafit.models.system import System, as_state, describe

_SEARCHED = 16  # points along each axis at which a system gets starts of its own
_SHOWN = 15


@dataclass(frozen=True, eq=False, repr=False)
class RegimeMap(Result):
    """An attractor at each point of a grid of two parameters.

    Attributes
    ----------
    table : DataFrame
        A row a point, with the first parameter running fastest: both parameters, `kind`, `period`
        (0 if none), `lyapunov`, the stages that are `absent` ("J, A", or ""), and `threshold`:
        whether a population lives there although a small one dies out.
    axes : dict
        The values of each parameter.
    start : Series
        The start that was tried first.
    system : System
    notes : tuple of str
    """

    table: pd.DataFrame
    axes: dict[str, Floats]
    start: pd.Series
    system: System
    notes: tuple[str, ...] = ()

    def _column(self, name: str) -> pd.Series:
        return self.table[spare_name(name, self.axes)]

    def _blocks(self) -> list[Block]:
        sides = " and ".join(f"{k} from {v[0]:g} to {v[-1]:g}" for k, v in self.axes.items())
        keys = [self._column(name) for name in ("kind", "period", "absent", "threshold")]
        shares = (self.table.groupby(keys, observed=True).size() / len(self.table)).nlargest(_SHOWN)
        names = [
            label_of(self.system.model, *key) + (", or extinction if rare" if threshold else "")
            for *key, threshold in shares.index
        ]
        return [
            f"The commonest regimes at {len(self.table):,} points, {sides}, from "
            f"{describe(self.start.to_dict())}:",
            pd.DataFrame({"regime": names, "share": shares.to_numpy()}),
        ]


class _Regimes(NamedTuple):
    """What a map keeps of `Fates`, for each point."""

    kind: Ints
    period: Ints
    lyapunov: Floats
    absent: Flags
    states: Floats
    repelled: Flags

    @property
    def rank(self) -> Ints:
        """How many states persist; -1 for an orbit that diverged or can be invaded."""
        return np.where(self.repelled | (self.kind == DIVERGED), -1, (~self.absent).sum(axis=1))

    def take(self, rows: Any) -> "_Regimes":
        return _Regimes(*(values[rows] for values in self))

    def improve(self, points: Ints, other: "_Regimes") -> Ints:
        """Take those of `other` in which more stages persist, and say at which points."""
        rows = np.flatnonzero((other.rank > self.take(points).rank) & (other.kind < DIVERGED))
        rows = rows[np.argsort(-other.rank[rows], kind="stable")]
        changed, firsts = np.unique(points[rows], return_index=True)
        for values, better in zip(self, other, strict=True):
            values[changed] = better[rows[firsts]]
        return changed


def _kept(fates: Fates) -> _Regimes:
    return _Regimes(*(getattr(fates, name) for name in _Regimes._fields))


def _joined(parts: list[_Regimes]) -> _Regimes:
    return _Regimes(*map(np.concatenate, zip(*parts, strict=True)))


def _from_starts(plane: Family, values: Floats, starts: Floats) -> _Regimes:
    starts = np.broadcast_to(starts, (len(values), starts.shape[-1]))
    return _kept(settle(plane.at(values), starts, GRID))


def _from_own_starts(plane: Family, values: Floats) -> list[_Regimes]:
    return [_kept(fates) for fates in own_fates(plane.at(values))]


def _neighbours(points: Ints, size: int) -> tuple[Ints, Ints]:
    """Pairs of each of these points of the grid and a point beside it."""
    row, column = np.divmod(points, size)
    sides = ((-1, column > 0), (1, column < size - 1), (-size, row > 0), (size, row < size - 1))
    sources = np.concatenate([points[inside] for _, inside in sides])
    return sources, np.concatenate([points[inside] + shift for shift, inside in sides])


def _search(plane: Family, values: Floats, size: int, found: _Regimes, pool: Pool) -> int:
    """Look further wherever some stage was lost; the number of points at which that helped.

    A coarse grid gets starts of its own, and each attractor is then followed to its neighbours.
    """
    first = found.rank
    ticks = np.unique(np.linspace(0, size - 1, _SEARCHED).round().astype(int))
    coarse = (size * ticks[:, None] + ticks).ravel()
    coarse = coarse[first[coarse] < found.states.shape[1]]
    chunks = [(plane, values[coarse[rows]]) for rows in spans(len(coarse), SYSTEMS)]
    parts = [own for part in pool.each(_from_own_starts, chunks) for own in part]
    if parts:
        found.improve(np.repeat(coarse, [len(own.kind) for own in parts]), _joined(parts))
    fresh = np.flatnonzero((found.rank > 0) & (found.kind < DIVERGED))
    while len(fresh):
        sources, points = _neighbours(fresh, size)
        behind = found.take(points).rank < found.take(sources).rank
        sources, points = sources[behind], points[behind]
        if not len(points):
            break
        starts = with_invaders(found.states[sources], units_of(plane.base))
        fresh = found.improve(points, _kept(settle(plane.at(values[points]), starts, GRID, pool)))
    return int((found.rank > first).sum())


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
        Two parameters or covariates, and their ranges: ``{"mu_a": (0, 1), "c_pa": (0, 1)}``.
    size : int
        Points along each axis, up to 5,000.
    start : number, sequence or mapping, optional
        If given, the map shows what this one start reaches. Otherwise it starts from the system's
        usual counts, and wherever a stage dies out or the orbit diverges it searches for an
        attractor on which more stages persist.
    workers, executor, progress : optional

    Returns
    -------
    RegimeMap
    """
    size, plane = whole("size", size, least=2, most=5000), family(system, between, 2)
    check_names(plane.names, ("kind", "period", "lyapunov"))
    pool = Pool(workers, executor, progress)
    state = usual_start(system) if start is None else as_state(system.model, start)
    axes = dict(zip(plane.names, np.linspace(plane.low, plane.high, size).T, strict=True))
    values = np.column_stack([grid.ravel() for grid in np.meshgrid(*axes.values())])
    parts = [values[rows] for rows in spans(size**2, lanes_for(plane.base, 2**13))]
    found = _joined(pool.map(_from_starts, [(plane, own, state) for own in parts], "Regime map"))
    helped = _search(plane, values, size, found, pool) if start is None else 0
    notes = doubts(found.kind, found.repelled, "point")
    if helped:
        notes += (
            f"At {counted(helped, 'point')} that start lost a stage or diverged, and the map shows "
            "the attractor of another start, on which more stages persist.",
        )
    living = (found.kind > EXTINCTION) & (found.kind < DIVERGED)
    dying = np.concatenate([growth_from_nothing(plane.at(own)) < 0 for own in parts])
    regimes = {
        "kind": pd.Categorical.from_codes(found.kind, KINDS).remove_unused_categories(),
        "period": found.period,
        "lyapunov": found.lyapunov,
        spare_name("absent", axes): absent_column(system.model, found.absent),
        spare_name("threshold", axes): living & dying,
    }
    return RegimeMap(
        table=pd.concat([pd.DataFrame(values, columns=list(axes)), pd.DataFrame(regimes)], axis=1),
        axes=axes,
        start=pd.Series(named(system.model, state)),
        system=system,
        notes=notes,
    )
