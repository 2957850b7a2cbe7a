"""Forecast fans."""

from typing import Any

import pandas as pd

from lpafit.common.checks import instance
from lpafit.output.drawing import style
from lpafit.output.drawing.series import counts_of, label_axes, trace
from lpafit.output.drawing.style import BLUE, ORANGE, literal
from lpafit.uncertainty.forecasting.forecasts import Forecast


def _fan(ax: Any, bands: pd.DataFrame, colour: str) -> list[tuple[Any, str]]:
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

    Parameters
    ----------
    result : Forecast
    stage : str, optional
    cultures : str or sequence, optional
    ax : Axes, or one for each culture, optional
        A single Axes gets the first culture.
    """
    instance("result", result, Forecast)
    table, model, stages, simulated = counts_of(result.fit)
    stage, step = style.chosen_stage(stage, stages), result.fit._likelihood.design.transitions.step
    known = pd.unique(result.bands["culture"])
    names = style.chosen_names("culture", cultures, known)[: 1 if style.is_one(ax) else None]
    axes, entries = style.wrapped(ax, len(names)), []
    for panel, name in zip(axes, names, strict=True):
        bands = result.bands[(result.bands["culture"] == name) & (result.bands["stage"] == stage)]
        past = table[table["culture"] == name].tail(max(20, 2 * len(bands)))
        entries = _fan(panel, bands, ORANGE)
        if len(past):
            label = literal(f"culture {name}", 28) if len(axes) == 1 < len(known) else "counts"
            entries.insert(0, (trace(panel, past, stage, step, color=BLUE), label))
        if len(axes) > 1:
            style.heading(panel, literal(f"culture {name}", 30))
    label_axes(axes, step, style.stage_label(model, stage, simulated))
    style.key(axes[0], entries)
    return style.drawn_on(axes)
