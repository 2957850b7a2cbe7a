"""How sure we are: profiles, draws in pairs, attractor shares and exponents."""

from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance
from lpafit.common.errors import LpafitError
from lpafit.estimation.inference.profiles import Profile
from lpafit.output.drawing import style
from lpafit.output.drawing.style import BLUE, GREY, INK, KIND_COLOURS, ORANGE, RED, SKY, literal
from lpafit.uncertainty.classification import Classification
from lpafit.uncertainty.draws import POSTERIOR, Draws

_MOST_PAIRED = 8
_NAMED = 0.03  # rarer cycles are drawn as one


def _pair(ax: Any, draws: pd.DataFrame, best: pd.Series, x: str, y: str) -> None:
    if x == y:
        # NumPy refuses to cut a range as narrow as rounding into bins.
        edges = np.unique(np.linspace(draws[x].min(), draws[x].max(), 31))
        ax.hist(draws[x], edges if len(edges) > 1 else 1, color=BLUE, histtype="stepfilled")
        ax.axvline(best[x], color=RED)
        ax.set_yticks([])
    else:
        ax.scatter(draws[x], draws[y], s=3, color=BLUE, alpha=0.25, linewidths=0, rasterized=True)
        ax.plot(best[x], best[y], "+", color=RED, markersize=9, markeredgewidth=2)
        ax.locator_params("y", nbins=3)
    ax.locator_params("x", nbins=3)


def pairs(result: Draws, *, parameters: Any = None, ax: Any = None) -> Any:
    """Draws of each parameter against each other, with the fit's estimates marked.

    Parameters
    ----------
    result : Draws
    parameters : sequence of str, optional
        By default the first eight.
    ax : Axes, or a square array of them, optional
        A single Axes gets the first two parameters.
    """
    instance("result", result, Draws)
    draws, best = result.params, result.fit.params
    names = style.chosen_names("parameter", parameters, draws.columns)
    names = names[:_MOST_PAIRED] if parameters is None else names
    if not names:
        raise LpafitError("The fit estimates no parameter, so there is nothing to draw.")
    noun = "posterior draws" if result.kind == POSTERIOR else "bootstrap replicates"
    about = style.sourced(f"{len(result):,} {noun}", result.fit._title)
    if style.is_one(ax) or len(names) == 1:
        ax, x, y = style.single(ax, (4.6, 4)), names[0], names[:2][-1]
        _pair(ax, draws, best, x, y)
        ax.set(xlabel=literal(x), ylabel=literal(y) if x != y else "draws")
    else:
        side = max(1.55, 4.8 / len(names))
        ax = style.panels(ax, len(names), len(names), (side, side))
        for (i, j), panel in np.ndenumerate(ax):
            panel.set_visible(j <= i)
            if j <= i:
                _pair(panel, draws, best, names[j], names[i])
                panel.tick_params(
                    labelsize="small", labelbottom=i == len(names) - 1, labelleft=not j
                )
                panel.tick_params("x", labelrotation=45)
        for name, low, left in zip(names, ax[-1], ax[:, 0], strict=True):
            low.set_xlabel(literal(name, 18))
            left.set_ylabel(literal(name, 18) if name != names[0] else "draws")
    first = np.ravel(ax)[0]
    style.key(
        first, [(style.dot(BLUE), about), (style.dot(RED, "+"), "estimate")], beside=np.size(ax) > 1
    )
    first.get_legend().set_in_layout(np.size(ax) == 1)
    return ax


def _by_treatment(result: Classification, ax: Any) -> Any:
    """An Axes with a row for each treatment, from the top."""
    instance("result", result, Classification)
    names = result.treatments.index
    ax = style.single(ax, (7.5, 1.3 + 0.32 * len(names)))
    ax.set_yticks(range(len(names)), [literal(name, 32) for name in names])
    ax.set(ylim=(len(names) - 0.4, -0.6), ylabel="treatment")
    return ax


def shares(result: Classification, *, ax: Any = None) -> Any:
    """For each treatment, the share of the draws that reach each attractor.

    A bar shows a cycle's period, and the stages that persist if not all do.
    """
    ax, order = _by_treatment(result, ax), ["chaos", "loop", "cycle", *KIND_COLOURS]
    inches = 0.8 * ax.bbox.width / ax.figure.dpi  # the treatments' names will take the rest
    rare = (result.shares["kind"] == "cycle") & (result.shares["share"] < _NAMED)
    parts = result.shares.assign(period=result.shares["period"].where(~rare, 0))
    parts["persisting"] = [name.partition(" of ")[2] for name in parts["attractor"]]
    for row, (_, own) in enumerate(parts.groupby("treatment", sort=False)):
        bars = own.groupby(["kind", "period", "persisting"], sort=False)["share"].sum().items()
        left = 0.0
        for (kind, period, persisting), share in sorted(
            bars, key=lambda b: (order.index(b[0][0]), not b[0][1])
        ):
            colour = SKY if kind == "cycle" and not period else KIND_COLOURS[kind]
            ax.barh(row, share, 0.8, left, color=colour, edgecolor="white", linewidth=0.6)
            length = str(period) if kind == "cycle" and period else ""
            label = ", ".join(filter(None, [length, literal(persisting)]))
            needed = 0.1 * len(length) + 0.06 * (len(label) - len(length)) + 0.04
            if label and share * inches > needed:
                look = {"color": "white", "fontsize": "small"}
                ax.text(left + share / 2, row, label, ha="center", va="center_baseline", **look)
            left += share
    seen = set(result.shares["kind"])
    entries = [(style.patch(KIND_COLOURS[k]), k) for k in dict.fromkeys(order) if k in seen]
    if rare.any():
        entries.append((style.patch(SKY), "rare cycles"))
    style.key(ax, entries)
    what = "posterior probability" if result._posterior else "share of the replicates"
    ax.set(xlim=(0, 1), xlabel=style.sourced(what, result._title))
    ax.xaxis.set_major_formatter("{x:.0%}")
    return ax


def exponents(result: Classification, *, ax: Any = None) -> Any:
    """For each treatment, both largest Lyapunov exponents with their 95% intervals.

    An interval that reaches minus infinity runs off the left edge.
    """
    ax, table, entries = _by_treatment(result, ax), result.treatments, []
    values = table.filter(like="lyapunov").to_numpy(float)
    finite = np.append(values[np.isfinite(values)], 0)
    margin = 0.06 * np.ptp(finite) or 0.1
    ax.set_xlim(edge := finite.min() - margin, finite.max() + margin)
    ax.axvline(0, color=INK, linewidth=0.8)
    looks = (
        ("lyapunov", "skeleton", BLUE, "o", -0.15),
        ("stochastic_lyapunov", "with noise", ORANGE, "s", 0.15),
    )
    for name, label, colour, marker, shift in looks:
        rows = np.arange(len(table)) + shift
        at, low, high = (table[name + k].clip(lower=edge) for k in ("", "_lower", "_upper"))
        ax.hlines(rows, low, high, color=colour)
        entries.append((ax.plot(at, rows, marker, color=colour, markersize=4)[0], label))
    ax.set_xlabel(style.sourced("largest Lyapunov exponent", result._title))
    style.key(ax, entries)
    return ax


def profile(result: Profile, *, ax: Any = None) -> Any:
    """A profile likelihood, with each piece of the interval that it gives."""
    instance("result", result, Profile)
    ax, table = style.single(ax, (5, 3.4)), result.table
    critical = result.critical
    for ends in np.clip(result.pieces.to_numpy(), table["value"].min(), table["value"].max()):
        band = ax.axvspan(*ends, color=SKY, alpha=0.25, linewidth=0)
    ax.axhline(critical, color=GREY, linestyle="--", linewidth=1)
    ax.plot(table["value"], table["deviance"].clip(upper=1e3 * critical), color=BLUE)
    [best] = ax.plot(result.estimate, 0, "o", color=INK, clip_on=False)
    ax.set(xlabel=style.sourced(literal(result.name), result._title), ylim=(0, 2 * critical))
    ax.set_ylabel("twice the drop in log-likelihood")
    ax.locator_params("x", nbins=5)
    style.key(ax, [(best, "estimate"), (band, f"{100 * (1 - result.alpha):g}% interval")])
    return ax
