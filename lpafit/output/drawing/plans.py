"""What the designs of an experiment would find."""

import math
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance
from lpafit.output.drawing import style
from lpafit.output.drawing.style import COLOURS, GREY, MARKERS, literal
from lpafit.studies.planning import Plan

_SIZES = {"censuses": "censuses", "cultures": "cultures", "detection": "share counted"}
_ACROSS = 3
_TICKS = 8


def plan(result: Plan, *, parameters: Any = None, ax: Any = None) -> Any:
    """Each parameter's interval width by design; then coverage, and the chances of the right
    attractor and of telling the treatments apart. Bars are two Monte Carlo errors either way.

    Parameters
    ----------
    result : Plan
    parameters : str or sequence of str, optional
        By default, all.
    ax : sequence of Axes, optional
        One for each parameter, and two more; with two treatments, three more. A single Axes gets
        the first parameter.
    """
    instance("result", result, Plan)
    table, designs = result.table, result.designs
    names = style.chosen_names("parameter", parameters, pd.unique(table["parameter"]))
    sizes = [size for size in _SIZES if size in designs]
    along = max(sizes, key=lambda size: designs[size].nunique())
    others = [size for size in sizes if size != along]
    level = f"{100 * (1 - result.alpha):g}%"
    shown = [
        (
            table[table["parameter"] == name],
            "width",
            f"{literal(name, 24)}: width of {level} interval",
        )
        for name in names
    ]
    covered = table[table["parameter"].isin(names)].sort_values("coverage")
    shown.append((covered.drop_duplicates(sizes), "coverage", "least coverage of a parameter"))
    shown.append((designs, "attractor", f"chance of naming {literal(result.attractor, 20)}"))
    if "power" in designs:
        shown.append((designs, "power", "power to tell treatments apart"))
    if style.is_one(ax):
        shown = shown[:1]
    axes, lines = _axes(ax, len(shown)), {}
    groups = list(designs[others].drop_duplicates().itertuples(index=False))
    for one, (rows, column, heading) in zip(axes, shown, strict=True):
        for k, group in enumerate(groups):
            own = rows[(rows[others] == list(group)).all(axis=1)].sort_values(along)
            own = own.replace(np.inf, np.nan)
            label = ", ".join(f"{_SIZES[s]}: {v:g}" for s, v in zip(others, group, strict=True))
            lines[label] = one.errorbar(
                own[along],
                own[column],
                2 * own[f"{column}_mc_error"],
                color=COLOURS[k % len(COLOURS)],
                marker=MARKERS[(k + k // len(COLOURS)) % len(MARKERS)],
                markersize=4,
                linewidth=1.2,
            )
        style.heading(one, heading)
        one.set(xlabel=_SIZES[along], ylim=(0, None if column == "width" else 1.05))
        one.set_ylabel("width" if column == "width" else "share of experiments")
        if designs[along].nunique() <= _TICKS:
            one.set_xticks(pd.unique(designs[along]))
        if column == "coverage":
            one.axhline(1 - result.alpha, color=GREY, linestyle="--", linewidth=1)
    last = axes[-1 if ax is not None else min(_ACROSS, len(axes)) - 1]
    style.key(last, [(line, label) for label, line in lines.items()], beside=True)
    last.get_legend().set_title("simulated experiments", prop={"size": "small"})
    return style.drawn_on(axes)


def _axes(ax: Any, n: int) -> Any:
    if ax is not None:
        return style.panels(ax, 1, n, (0, 0)).ravel()
    grid = style.panels(None, math.ceil(n / _ACROSS), _ACROSS, (3.6, 2.6)).ravel()
    for spare in grid[n:]:
        spare.remove()
    return grid[:n]
