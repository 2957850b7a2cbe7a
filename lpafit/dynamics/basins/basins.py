"""Basins of attraction of the composite map, at given points or over a plane."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance, number, one_of, whole
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block, Result
from lpafit.common.text import counted, listing
from lpafit.dynamics.attractors.attractor import Attractor
from lpafit.dynamics.basins.membership import LEGEND, Atlas, chart
from lpafit.dynamics.ranges import check_names, interval
from lpafit.dynamics.starts import as_states
from lpafit.engine.lanes import Floats, Ints
from lpafit.engine.workers import Pool
from lpafit.models.model import Model
from lpafit.models.system import System


@dataclass(frozen=True, eq=False, repr=False)
class Basins(Result):
    """The basin in which each of some states lies.

    Attributes
    ----------
    table : DataFrame
        A row a state: the stages, `basin`, and that basin's `kind`, `attractor` and `shift`. Over
        a plane, the first axis runs fastest.
    legend : DataFrame
        A row a basin: `label`, `kind`, `attractor` (a place in `attractors`), `shift`, the `share`
        of the states, and for a cycle the stages of the composite map's fixed point. At time t the
        basin's orbits approach row ``(t + shift) % period`` of the cycle's points. States that
        diverge, stay undetermined, hit a repelling 0 or lack a stage that could invade (`kind`
        "invadable") have rows with no attractor.
    attractors : tuple of Attractor
    axes : dict
        The values of each stage that varies over the plane; empty for given points.
    phase : int
    system : System
    notes : tuple of str
    """

    table: pd.DataFrame
    legend: pd.DataFrame
    attractors: tuple[Attractor, ...]
    axes: dict[str, Floats]
    phase: int
    system: System
    notes: tuple[str, ...] = ()

    def _blocks(self) -> list[Block]:
        title = f"Basins of {counted(len(self.table), 'state')} at phase {self.phase}:"
        return [title, self.legend.drop(columns=["kind", "attractor", "shift"])]


def _plane(model: Model, plane: Any, size: int) -> tuple[Floats, dict[str, Floats]]:
    if not isinstance(plane, Mapping):
        raise LpafitError("plane must map each stage to a number or to (low, high).")
    axes, fixed = {}, {}
    for stage, given in plane.items():
        place = f"plane: {one_of('stage in plane', stage, model._states)}"
        if np.ndim(given):
            low, high = interval(place, given)
            axes[stage] = np.linspace(number(place, low, least=0), high, size)
        else:
            fixed[stage] = np.array([number(place, given, least=0)])
    if not set(model.stages) <= set(plane) or len(axes) not in (1, 2):
        raise LpafitError(
            f"plane must name every stage ({listing(model.stages, 30)}): one or two with a range "
            "(low, high), and the others with a number."
        )
    grids = dict(zip([*axes, *fixed], np.meshgrid(*axes.values(), *fixed.values()), strict=True))
    return as_states(model, {name: grid.ravel() for name, grid in grids.items()}, "plane"), axes


def legend_of(atlas: Atlas, found: Ints) -> pd.DataFrame:
    """The atlas's basins with their shares of `found`; strays only if there are any."""
    legend = atlas.legend()
    legend["share"] = np.bincount(found, minlength=len(legend)) / len(found)
    return legend[legend["attractor"].notna() | (legend["share"] > 0)]


def unsettled(legend: pd.DataFrame, noun: str) -> list[str]:
    """A note on what could not be placed."""
    share = legend.loc[legend["kind"] == "undetermined", "share"].sum()
    if not share:
        return []
    return [
        f"{100 * share:.3g}% of the {noun} reached no known attractor. They may lie on a basin's "
        "boundary or fall below 1e-308 on the way, or the system may be close to a bifurcation."
    ]


def _fixed_points(atlas: Atlas, legend: pd.DataFrame, phase: int) -> pd.DataFrame:
    points = pd.DataFrame(np.nan, index=legend.index, columns=list(atlas.batch.model._states))
    for basin, i, shift in legend[["attractor", "shift"]].dropna().itertuples():
        one = atlas.attractors[i]
        if one.period or one.kind == "extinction":
            points.loc[basin] = one._orbit[(phase + shift) % len(one.points)]
    return points


def basins(
    system: System,
    points: Any = None,
    *,
    plane: Mapping[str, Any] | None = None,
    size: int = 200,
    phase: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Basins:
    """The basins of a system's skeleton. Each phase of a cycle is a basin of its own.

    Parameters
    ----------
    system : System
    points : DataFrame or rows of numbers, optional
        The states to place. Give these or `plane`.
    plane : mapping, optional
        A range for one or two stages and a number for each other:
        ``{"L": (0, 400), "A": (0, 200), "P": 60}``. A delayed model has a constant history, unless
        the plane or the points also name "N[t-1]".
    size : int
        Points along each axis of the plane, up to 5,000.
    phase : int
        The time at which the states stand.
    workers, executor, progress : optional

    Returns
    -------
    Basins
    """
    instance("system", system, System)
    if (points is None) == (plane is None):
        raise LpafitError("basins needs either points or a plane. Give one of them.")
    model, phase = system.model, whole("phase", phase, least=0, most=1e15)
    check_names(model.stages, (*LEGEND, "basin", "share"))
    if plane is None:
        states, axes = as_states(model, points, "points"), dict[str, Floats]()
    else:
        states, axes = _plane(model, plane, whole("size", size, least=2, most=5000))
    times = np.full(len(states), phase)
    atlas, found = chart(system, states, times, Pool(workers, executor, progress))
    legend = legend_of(atlas, found)
    labels = legend.loc[found, ["kind", "attractor", "shift"]].reset_index()
    given = points if plane is None else plane
    shown = [
        k for k in model._states if k in model.stages or (hasattr(given, "keys") and k in given)
    ]
    return Basins(
        table=pd.concat([pd.DataFrame(states, columns=list(model._states))[shown], labels], axis=1),
        legend=pd.concat([legend, _fixed_points(atlas, legend, phase)[shown]], axis=1),
        attractors=atlas.attractors,
        axes=axes,
        phase=phase,
        system=system,
        notes=tuple(unsettled(legend, "states")),
    )
