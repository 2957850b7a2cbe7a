"""Forecast fans, and the time to extinction or to a threshold."""

from typing import Any

import pandas as pd

from lpafit.common.checks import instance
from lpafit.common.errors import LpafitError
from lpafit.output.drawing import style
from lpafit.output.drawing.series import label_axes, trace
from lpafit.output.drawing.style import BLUE, COLOURS, ORANGE, literal
from lpafit.uncertainty.forecasting.forecasts import Forecast

_DASHES = ("-", "--", "-.", ":")


def fan(ax: Any, bands: pd.DataFrame, colour: str) -> list[tuple[Any, str]]:
    """Nested bands between quantiles from the outside in, and the middle one or the mean."""
    levels = sorted((name for name in bands if name.endswith("%")), key=lambda q: float(q[:-1]))
    middle = levels[len(levels) // 2] if len(levels) % 2 else "mean"
    [line] = ax.plot(bands["time"], bands[middle], color=colour, linewidth=1.4)
    entries = [(line, "median" if middle == "50%" else middle)]
    for i in range(len(levels) // 2):
        low, high = levels[i], levels[-1 - i]
        ax.fill_between(bands["time"], bands[low], bands[high], color=colour, alpha=0.2, lw=0)
        shade = style.patch(colour, alpha=1 - 0.8 ** (i + 1))
        entries.append((shade, f"{low[:-1]}–{high}"))
    return entries


def forecast(
    result: Forecast, *, stage: str | None = None, cultures: Any = None, ax: Any = None
) -> Any:
    """Forecast fans after each culture's recent counts, in a panel for each culture.

    With counting error, those are the estimates of the true counts, with their 95% band.

    Parameters
    ----------
    result : Forecast
    stage : str, optional
    cultures : str or sequence, optional
    ax : Axes, or one for each culture, optional
        A single Axes gets the first culture.
    """
    instance("result", result, Forecast)
    model, design = result.fit.model, result.fit._likelihood.design
    stage, step = style.chosen_stage(stage, model.stages), design.transitions.step
    states, known = result.fit.states, pd.unique(result.bands["culture"])
    table = states[states["stage"] == stage]
    names = style.chosen_names("culture", cultures, known)[: 1 if style.is_one(ax) else None]
    axes, entries = style.wrapped(ax, len(names)), []
    for panel, name in zip(axes, names, strict=True):
        bands = result.bands[(result.bands["culture"] == name) & (result.bands["stage"] == stage)]
        past = table[table["culture"] == name].tail(max(20, 2 * len(bands)))
        entries = fan(panel, bands, ORANGE)
        if len(past):
            label = "counts"
            if (past["lower"] < past["upper"]).any():
                label = "estimated counts"
                ends = past["lower"], past["upper"]
                panel.fill_between(past["time"], *ends, color=BLUE, alpha=0.2, lw=0)
            if len(axes) == 1 < len(known):
                label = literal(f"culture {name}", 28)
            entries.insert(0, (trace(panel, past, "estimate", step, color=BLUE), label))
        if len(axes) > 1:
            style.heading(panel, literal(f"culture {name}", 30))
    label_axes(axes, step, style.stage_label(model, stage, design.census.simulated))
    style.key(axes[0], entries)
    return style.drawn_on(axes)


def risk(result: Forecast, *, events: Any = None, cultures: Any = None, ax: Any = None) -> Any:
    """The distribution of the time to extinction or to a threshold, in a panel for each culture.

    A line is the chance that the event has happened by each step, and a dot on it the median
    time. A lone event also has bars, for the chance that it first happens at each step.

    Parameters
    ----------
    result : Forecast
    events : str or sequence, optional
        Columns of `Forecast.chances`; by default, those that happen in some path.
    cultures : str or sequence, optional
    ax : Axes, or one for each culture, optional
        A single Axes gets the first culture.
    """
    instance("result", result, Forecast)
    chances, times = result.chances, result.times
    if times.empty and cultures is None:
        raise LpafitError("Every culture is extinct from the start, so there is no risk to draw.")
    asked = style.chosen_names("event", events, chances.columns.drop(["culture", "step", "time"]))
    known = pd.unique((times if cultures is None else chances)["culture"])
    names = style.chosen_names("culture", cultures, known)[: 1 if style.is_one(ax) else None]
    if events is None:
        seen = times["event"][(times["chance"] > 0) & times["culture"].isin(names)]
        asked = [name for name in asked if name in set(seen)] or asked[:1]
    axes, entries, top = style.wrapped(ax, len(names)), dict[str, Any](), 0.01
    for panel, name in zip(axes, names, strict=True):
        own = chances[chances["culture"] == name]
        for e, event in enumerate(asked):
            if own[event].iloc[0] < 1:
                entries |= _waiting(panel, own["step"], own[event], e, alone=len(asked) == 1)
                top = max(top, own[event].iloc[-1])
        if len(pd.unique(chances["culture"])) > 1:
            style.heading(panel, literal(f"culture {name}", 30))
    for panel in axes:
        panel.set(xlim=(0, chances["step"].max() + 0.5), ylim=(-0.02 * top, 1.05 * top))
        panel.locator_params("x", integer=True)
        panel.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    style.label_outer(axes, style.sourced("steps ahead", result.fit._title), "chance by then")
    if entries:
        style.key(axes[0], [(handle, label) for label, handle in entries.items()])
    return style.drawn_on(axes)


def _waiting(ax: Any, steps: pd.Series, by: pd.Series, e: int, *, alone: bool) -> dict[str, Any]:
    """The e-th event's distribution function; gives the legend's handles by label."""
    colour, dashes = COLOURS[e % len(COLOURS)], _DASHES[e % len(_DASHES)]
    [line] = ax.step(steps, by, where="post", color=colour, linestyle=dashes, linewidth=1.5)
    entries = {literal(by.name): line}
    if alone:
        ax.fill_between(steps, by.diff().fillna(0), step="mid", color=colour, alpha=0.3, lw=0)
        entries["first at that step"] = style.patch(colour, alpha=0.3)
    if by.iloc[-1] >= 0.5:
        ax.plot(steps[by >= 0.5].iloc[0], 0.5, "o", color=colour, markersize=5)
        entries["median"] = style.dot(style.GREY)
    return entries
