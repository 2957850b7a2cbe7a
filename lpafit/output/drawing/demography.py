"""Growth rates, equilibria and elasticities, each as a point with its interval."""

from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance, one_of
from lpafit.ecology.demography import Demography
from lpafit.output.drawing import style
from lpafit.output.drawing.style import COLOURS, GREY, INK, MARKERS, PALE, literal

_MOST_SERIES = 12


def _inside(quantity: str) -> str:
    """'L' of 'equilibrium[L]'."""
    return quantity.partition("[")[2][:-1]


def in_words(quantity: str) -> str:
    """'growth rate of X' for 'growth_rate[X]'."""
    kind, _, whose = quantity.partition("[")
    kind = kind.replace("stable_stage", "share").replace("_", " ")
    return f"{kind} of {whose[:-1]}" if whose else kind


def _points(ax: Any, table: pd.DataFrame, rows: str, labels: dict[str, str], line: float) -> None:
    """A row for each value of the column `rows`, and a colour for each quantity in `labels`.

    An infinite value is an arrow at the edge. A vertical line is drawn at `line`.
    """
    names = list(dict.fromkeys(table[rows]))
    ax.set_yticks(range(len(names)), [literal(name, 28) for name in names])
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)
    shown = dict(list(labels.items())[:_MOST_SERIES])
    table = table[table["quantity"].isin(shown)]
    values = table[["estimate", "lower", "upper"]].to_numpy()
    finite = np.append(values[np.isfinite(values)], line)
    margin = 0.07 * np.ptp(finite) or 0.5
    low, high = finite.min() - margin, finite.max() + margin
    ax.set_xlim(low, high)
    ax.locator_params("x", nbins=5)
    ax.axvline(line, color=INK, linewidth=0.8)
    for between in range(1, len(names) if len(shown) > 1 else 0):
        ax.axhline(between - 0.5, color=PALE, linewidth=0.5)
    entries = []
    for i, (quantity, label) in enumerate(shown.items()):
        own = table[table["quantity"] == quantity]
        y = np.array([names.index(name) for name in own[rows]]) + 0.7 * (
            (i + 0.5) / len(shown) - 0.5
        )
        colour, marker = COLOURS[i % len(COLOURS)], MARKERS[(i + i // len(COLOURS)) % len(MARKERS)]
        ax.hlines(y, own["lower"].clip(low, high), own["upper"].clip(low, high), color=colour)
        entries.append((ax.plot(own["estimate"], y, marker, color=colour, markersize=4)[0], label))
        for place in y[own["estimate"] == np.inf]:
            ax.annotate("infinite →", (high, place), color=colour, ha="right", va="center")
    if table["estimate"].isna().all():
        ax.text(0.75, 0.5, "none", color=GREY, ha="center", transform=ax.transAxes)
        ax.set_xticks([])
    elif len(labels) > 1:
        if len(labels) > len(shown):
            entries.append((style.dot("none"), f"{len(labels) - len(shown)} more not drawn"))
        style.key(ax, entries)


def _named(table: pd.DataFrame, *kinds: str) -> list[str]:
    """The quantities of these kinds."""
    return [name for name in table["quantity"].unique() if name.partition("[")[0] in kinds]


def draw_elasticities(result: Demography, treatment: str, ax: Any) -> None:
    """Of the growth rate and of where the population lives: the cycle, if there is one."""
    own = result._telling(treatment)
    # The stages come first, so that they have the colours of the equilibrium's panel.
    names = (_named(own, "mean") or _named(own, "equilibrium")) + _named(own, "growth_rate")
    labels = {k: literal(in_words(k), 28) for k in names}
    _points(ax, own, "parameter", labels, line=0)
    what = f"elasticity of {labels[names[0]]}" if len(names) == 1 else "elasticity"
    where = f" at {literal(treatment, 28)}" if len(result._treatments) > 1 else ""
    ax.set_xlabel(style.sourced(what + where, result._title))
    ax.set_ylabel("parameter")


def draw_treatments(result: Demography, axes: Any) -> None:
    """On three Axes: the growth rate, the equilibrium and its multiplier."""
    panels = (
        ("growth_rate", "growth rate at low density", 1),
        ("equilibrium", "equilibrium count", 0),
        ("multiplier", "multiplier (stable below 1)", 1),
    )
    for ax, (kind, words, line) in zip(axes, panels, strict=True):
        labels = {name: literal(_inside(name), 20) for name in _named(result.table, kind)}
        _points(ax, result.table, "treatment", labels, line)
        ax.set_xlabel(words)
        if result._treatments == ["all"]:
            ax.set_yticks([])


def demography(result: Demography, *, treatment: str | None = None, ax: Any = None) -> Any:
    """Each treatment's growth rate, equilibrium and multiplier, and one's elasticities.

    Parameters
    ----------
    result : Demography
    treatment : str, optional
        Whose elasticities to draw; by default the first.
    ax : Axes, or four of them, optional
        A single Axes gets the elasticities.
    """
    instance("result", result, Demography)
    names = result._treatments
    treatment = names[0] if treatment is None else one_of("treatment", treatment, names)
    if style.is_one(ax):
        ax = style.single(ax)
        draw_elasticities(result, treatment, ax)
        return ax
    rows = max(len(names), len(result._model.parameters))
    axes = style.panels(ax, 2, 2, (4.8, min(1.3 + 0.3 * rows, 12)))
    draw_treatments(result, axes.flat[:3])
    draw_elasticities(result, treatment, axes[1, 1])
    return axes
