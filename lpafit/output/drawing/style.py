"""What all plots share: panels, colours, and labels that stay text."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from lpafit.common.checks import one_of
from lpafit.common.errors import LpafitError
from lpafit.common.text import SIMULATED, plain
from lpafit.models.model import Model

# Okabe and Ito's colours, which stay apart under every common colour blindness.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PINK, YELLOW = "#56B4E9", "#CC79A7", "#F0E442"
INK, GREY, PALE = "#222222", "#808080", "#D5D5D5"
COLOURS = (BLUE, ORANGE, GREEN, PINK, SKY, RED)
MARKERS = "os^Dv<"
KIND_COLOURS = {
    "extinction": INK,
    "equilibrium": GREEN,
    "cycle": BLUE,
    "loop": ORANGE,
    "chaos": RED,
    "diverged": YELLOW,
    "undetermined": PALE,
}
DENSE = 1_000  # more points than this are drawn as pixels, also in a vector format
MOST_PANELS = 60


def literal(text: object, most: int = 40) -> str:
    """Users' text for a label: on one line, cut to length, and never read as mathematics."""
    shown = plain(text)
    shown = shown if len(shown) <= most else f"{shown[: most // 2]}…{shown[1 - most // 2 :]}"
    return shown.replace("$", r"\$")


def stage_label(model: Model | None, stage: str, simulated: bool = False) -> str:
    """'larvae (L)', marked if the counts are simulated."""
    words = stage
    if model:
        words = (model._definition.stages.get(stage) or model._definition.observe[stage]).label
    label = literal(stage if words == stage else f"{words} ({stage})")
    return f"{label}, simulated" if simulated else label


def sourced(label: str, title: str) -> str:
    """An axis label, marked if the result of that title rests on simulated data."""
    return label + SIMULATED if SIMULATED in title else label


def chosen_stage(stage: str | None, stages: Sequence[str]) -> str:
    """The stage that was asked for, or the first."""
    return stages[0] if stage is None else one_of("stage", stage, stages)


def chosen_names(what: str, given: Any, names: Iterable[str]) -> list[str]:
    """The one or several names that were asked for, or all."""
    known = list(names)
    if given is None:
        return known
    several = isinstance(given, Iterable) and not isinstance(given, str)
    asked = [one_of(what, str(name), known) for name in (given if several else [given])]
    if not asked:
        raise LpafitError(f"No {what} is named. Name one, or leave the argument out.")
    return asked


def is_one(ax: Any) -> bool:
    """Whether the user gave a single Axes, on which a plot of several panels must make do."""
    return ax is not None and np.size(ax) == 1


def single(ax: Any, size: tuple[float, float] = (6.4, 4.2), **options: Any) -> Any:
    """The Axes that was given, or a new one."""
    return panels(ax, 1, 1, size, subplot_kw=options).flat[0]


def panels(ax: Any, rows: int, columns: int, size: tuple[float, float], **options: Any) -> Any:
    """A (rows, columns) array of Axes: those that were given, or new ones of `size` inches each."""
    if ax is None:
        from matplotlib import pyplot

        inches = (size[0] * columns, size[1] * rows)
        ax = pyplot.subplots(rows, columns, figsize=inches, layout="constrained", **options)[1]
    found = np.asarray(ax, dtype=object)
    if found.size != rows * columns or not all(hasattr(one, "plot") for one in found.flat):
        several = (
            f", or {rows * columns} of them ({rows} by {columns})" if rows * columns > 1 else ""
        )
        raise LpafitError(f"ax must be one matplotlib Axes{several}. Or leave it out.")
    for one in found.flat:
        one.spines[["top", "right"]].set_visible(False)
    return found.reshape(rows, columns)


def wrapped(ax: Any, n: int) -> Any:
    """n Axes in a flat array. New ones fill rows, and share their vertical scale."""
    if n > MOST_PANELS:
        raise LpafitError(
            f"That would take {n:,} panels, and {MOST_PANELS} is the most that can be read. "
            "Choose some, or give a single `ax` to draw them all on."
        )
    if ax is not None or n == 1:
        return panels(ax, n, 1, (6.4, 3.4)).ravel()
    columns = min(5, math.ceil(math.sqrt(n / 1.5))) if n > 3 else 1
    size = (min(6.4, max(2.5, 9 / columns)), 2.2 if columns < 4 else 1.7)
    grid = panels(None, math.ceil(n / columns), columns, size, sharey=True).ravel()
    for spare in grid[n:]:
        spare.remove()
    return grid[:n]


def label_outer(axes: Any, x: str, y: str) -> None:
    """Label the lowest and the leftmost of some panels."""
    places = [(round(ax.get_position().x0, 2), ax.get_position().y0) for ax in axes]
    leftmost = []
    for ax, (left, low) in zip(axes, places, strict=True):
        if all(low <= other for column, other in places if column == left):
            ax.set_xlabel(x)
        if left == min(places)[0]:
            leftmost.append(ax)
    # The labels of low panels would run into one another.
    for ax in leftmost[1::3] if len(leftmost) > 2 else leftmost:
        ax.set_ylabel(y)


def key(ax: Any, entries: Sequence[tuple[Any, str]], *, beside: bool = False) -> None:
    """A legend above or beside the Axes, where it hides no data."""
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
    if not beside:
        widest = max(len(label) for _, label in entries)
        fit = int(
            ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi * 16 / (widest + 5)
        )
        lift = 0.16 * ax.figure.dpi / ax.bbox.height if ax.get_title("left") else 0
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1 + lift), "ncols": max(1, fit)}
    spacing = {"borderaxespad": 0.1, "columnspacing": 1, "handlelength": 1.4, "handletextpad": 0.4}
    handles = [handle for handle, _ in entries]
    legend = ax.legend(
        handles, ["."] * len(handles), frameon=False, fontsize="small", **spacing, **place
    )
    # Set afterwards, since matplotlib drops a label that starts with an underscore.
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(label)


def heading(ax: Any, text: str) -> None:
    """A panel's own title."""
    ax.set_title(text, loc="left", fontsize="medium", pad=3)


def patch(colour: Any, **options: Any) -> Any:
    """A legend's handle for a filled area."""
    from matplotlib.patches import Patch

    return Patch(facecolor=colour, **options)


def dot(colour: Any, marker: str = "o") -> Any:
    """A legend's handle for points that are too small to show their colour."""
    from matplotlib.lines import Line2D

    return Line2D([], [], color=colour, marker=marker, linestyle="", markersize=5)


def drawn_on(axes: Any) -> Any:
    """What a plot returns: one Axes, or an array of them."""
    return axes.flat[0] if axes.size == 1 else axes
