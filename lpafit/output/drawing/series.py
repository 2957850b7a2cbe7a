"""Counts against time: censuses and one-step predictions."""

from typing import Any

import numpy as np
import pandas as pd

from lpafit.census.transitions import pair
from lpafit.common.checks import instance
from lpafit.common.errors import LpafitError
from lpafit.dynamics.attractors.attractor import Attractor
from lpafit.dynamics.attractors.cycles import Cycle
from lpafit.dynamics.basins.switches import PhaseSwitches
from lpafit.estimation.result import Fit
from lpafit.models.model import Model
from lpafit.output.drawing import style
from lpafit.output.drawing.style import COLOURS, GREY, INK, MARKERS, RED, literal

_MARKED = 120  # a longer series is a bare line
_ORBIT = 60  # steps shown of a loop or of chaos


def counts_of(result: Any) -> tuple[pd.DataFrame, Model | None, list[str], bool]:
    """A result's tidy table, its model if known, its stages, and whether it is simulated."""
    instance("result", result, Fit, pd.DataFrame, PhaseSwitches, Attractor, Cycle)
    if isinstance(result, Fit):
        census = result._likelihood.design.census
        columns = dict.fromkeys([*result._likelihood.observed.columns, *result.model.stages])
        # A stage that was counted comes first, since the first is drawn by default.
        stages = sorted(columns, key=lambda name: bool(census.table[name].isna().all()))
        return census.table, result.model, stages, census.simulated
    if isinstance(result, PhaseSwitches):
        model = result.system.model
        return result.table, model, list(model.stages), result.simulated
    if isinstance(result, Attractor | Cycle):
        if result.points.empty:
            raise LpafitError("The orbit diverged, so there is nothing to draw.")
        times = np.arange(max(2 * result.period, 8) + 1 if result.period else _ORBIT)
        table = result.points.iloc[times % len(result.points)].assign(culture="orbit", time=times)
        own = result.system.model if isinstance(result, Attractor) else None
        return table, own, list(result.points), False
    stages = [name for name in result.select_dtypes("number") if name not in ("culture", "time")]
    if not {"culture", "time"} <= set(result) or not stages:
        raise LpafitError("The table needs culture, time and counts. Pass it to read_census first.")
    table = result.astype({"culture": str}).sort_values("time", kind="stable")
    table = table.iloc[np.argsort(pd.factorize(table["culture"])[0], kind="stable")]
    return table, None, stages, bool(result.attrs.get("simulated"))


def trace(ax: Any, rows: pd.DataFrame, stage: str, step: float, **look: Any) -> Any:
    """One culture's counts, with the line broken at gaps."""
    time, counts = rows["time"].to_numpy(float), rows[stage].to_numpy(float)
    gaps = np.flatnonzero(np.diff(time) > 1.05 * step) + 1
    look = {"linewidth": 1, "markersize": 3, "rasterized": len(time) > style.DENSE, **look}
    look["marker"] = look.get("marker", "o") if len(time) <= _MARKED else ""
    return ax.plot(np.insert(time, gaps, np.nan), np.insert(counts, gaps, np.nan), **look)[0]


def _predictions(ax: Any, predicted: pd.Series, names: list[str], colour: str) -> tuple[Any, str]:
    own = predicted[predicted.index.get_level_values("culture").isin(names)]
    look = {"markersize": 4, "markeredgewidth": 1.1, "rasterized": len(own) > style.DENSE}
    [marks] = ax.plot(own.index.get_level_values("time"), own, "x", color=colour, **look)
    return marks, "predicted"


def _events(ax: Any, found: PhaseSwitches, names: list[str]) -> list[tuple[Any, str]]:
    looks = {"phase switch": (RED, "--"), "basin switch": (INK, ":")}
    entries = {}
    for row in found.events[found.events["culture"].isin(names)].itertuples():
        if row.event in looks:
            colour, dashes = looks[row.event]
            at = (row.since + row.time) / 2
            entries[row.event] = ax.axvline(at, color=colour, linestyle=dashes, linewidth=1)
        else:
            entries[row.event] = ax.axvspan(row.since, row.time, color=style.PALE, zorder=0)
    return [(handle, label) for label, handle in entries.items()]


def series(result: Any, *, stage: str | None = None, cultures: Any = None, ax: Any = None) -> Any:
    """One stage's counts against time, in a panel for each culture.

    Parameters
    ----------
    result : Fit, DataFrame, PhaseSwitches, Attractor or Cycle
        A Fit adds its one-step predictions, and PhaseSwitches its events.
    stage : str, optional
        By default the first.
    cultures : str or sequence, optional
    ax : Axes, or one for each culture, optional
        On a single Axes, the cultures are drawn over one another.
    """
    table, model, stages, simulated = counts_of(result)
    stage = style.chosen_stage(stage, stages)
    rows = dict(iter(table.groupby("culture", sort=False, observed=True)))
    names = style.chosen_names("culture", cultures, rows)
    step = (
        result._likelihood.design.transitions.step if isinstance(result, Fit) else pair(table).step
    )
    predicted = result.fittedvalues.get(stage) if isinstance(result, Fit) else None
    groups = [names] if style.is_one(ax) else [[name] for name in names]
    axes, entries = style.wrapped(ax, len(groups)), {}
    for panel, group in zip(axes, groups, strict=True):
        for i, name in enumerate(group):
            look: dict[str, Any] = {"color": GREY, "alpha": 0.5, "marker": "", "linewidth": 0.7}
            label = f"{len(group):,} cultures"
            if len(group) <= len(COLOURS):
                look = {"color": COLOURS[i], "marker": MARKERS[i]}
                label = literal(f"culture {name}", 28) if len(axes) == 1 < len(rows) else "counts"
            entries[label] = trace(panel, rows[name], stage, step, **look)
        extra = _events(panel, result, group) if isinstance(result, PhaseSwitches) else []
        if predicted is not None:
            extra = [_predictions(panel, predicted, group, RED if len(group) == 1 else INK)]
        entries |= {label: handle for handle, label in extra}
        if len(axes) > 1:
            style.heading(panel, literal(f"culture {group[0]}", 30))
    label_axes(axes, step, style.stage_label(model, stage, simulated))
    if len(entries) > 1:
        style.key(axes[0], [(handle, label) for label, handle in entries.items()])
    return style.drawn_on(axes)


def label_axes(axes: Any, step: float, counts: str) -> None:
    for panel in axes:
        panel.update_datalim([(panel.dataLim.x0, 0)])
        panel.autoscale_view()
        if not panel.dataLim.intervaly.any():
            panel.set(ylim=(-0.05, 1), yticks=[0])  # an absent species
        panel.locator_params("x", integer=step % 1 == 0)
    style.label_outer(axes, "time", counts)
