"""The true counts behind a census that was made with error."""

from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance
from lpafit.estimation.result import Fit
from lpafit.output.drawing import style
from lpafit.output.drawing.series import label_axes
from lpafit.output.drawing.style import BLUE, INK, literal


def true_counts(ax: Any, fit: Fit, culture: str, stage: str) -> dict[str, Any]:
    """One stage's true counts with their band, and what was counted; gives the legend by label."""
    likelihood, entries = fit._likelihood, {}
    table = fit.states.assign(count=likelihood.raised_counts(fit._point))
    own = table[(table["culture"] == culture) & (table["stage"] == stage)]
    # A line must not cross a break, where the filter started again.
    steps = np.diff(own["time"]) / likelihood.design.transitions.step
    for rows in np.split(np.arange(len(own)), np.flatnonzero(np.abs(steps - 1) > 0.3) + 1):
        run = own.iloc[rows]
        ax.fill_between(run["time"], run["lower"], run["upper"], color=BLUE, alpha=0.2, lw=0)
        [entries["estimate"]] = ax.plot(run["time"], run["estimate"], color=BLUE, lw=1.4)
    entries["95% band"] = style.patch(BLUE, alpha=0.2)
    if own["count"].notna().any():
        raised = (
            likelihood.design.options.detection not in (None, 1) or fit.model._definition.observe
        )
        [marks] = ax.plot(own["time"], own["count"], "o", color=INK, markersize=2.5)
        entries["count / detection" if raised else "counts"] = marks
    else:
        style.heading(ax, "not counted")
    return entries


def states(result: Fit, *, culture: str | None = None, stages: Any = None, ax: Any = None) -> Any:
    """One culture's true counts, given all the data, with their 95% band: a panel for each stage.

    Dots are the counts, divided by their detection. A hidden stage has none.

    Parameters
    ----------
    result : Fit
    culture : str, optional
        By default, the first.
    stages : str or sequence, optional
    ax : Axes, or one for each stage, optional
        A single Axes gets the first stage.
    """
    instance("result", result, Fit)
    design, known = result._likelihood.design, pd.unique(result.data["culture"])
    name = style.chosen_names("culture", culture, known)[0]
    shown = style.chosen_names("stage", stages, result.model.stages)
    shown = shown[: 1 if style.is_one(ax) else None]
    size = (6.4, 3.6 if len(shown) == 1 else 1.9)
    axes = style.panels(ax, len(shown), 1, size, sharex=True).ravel()
    entries: dict[str, Any] = {}
    for panel, stage in zip(axes, shown, strict=True):
        entries |= true_counts(panel, result, name, stage)
        label_axes([panel], design.transitions.step, style.stage_label(result.model, stage))
        panel.set_ylim(bottom=0)
    for panel in axes[:-1]:
        panel.set_xlabel("")
    label = axes[-1].get_xlabel() + (f", {literal(f'culture {name}')}" if len(known) > 1 else "")
    axes[-1].set_xlabel(style.sourced(label, result._title))
    style.key(axes[0], [(handle, label) for label, handle in entries.items()])
    return style.drawn_on(axes)
