"""A census of separate transitions: where each ended, against where it started."""

from typing import Any

import numpy as np

from lpafit.estimation.result import Fit
from lpafit.output.drawing import style
from lpafit.output.drawing.style import BLUE, GREY, ORANGE


def transitions(result: Fit, *, stage: str | None = None, ax: Any = None) -> Any:
    """One stage's counts against its counts a step earlier, with the predictions and their band."""
    likelihood, ax = result._likelihood, style.single(ax)
    observed, predictive = likelihood.observed, likelihood.predictive(result._point)
    stage = style.chosen_stage(stage, observed.columns)
    k = observed.columns.index(stage)
    order = np.argsort(observed.before[:, k])
    order = order[~np.isnan(observed.before[order, k] + predictive.centre[order, k])]
    start, centre = observed.before[order, k], predictive.centre[order, k]
    look = {"markersize": 3.5, "alpha": 0.7, "rasterized": len(order) > style.DENSE}
    entries = [(ax.plot(start, observed.values[order, k], "o", color=BLUE, **look)[0], "counts")]
    # The predictions lie on one curve only if nothing but this count bears on them.
    if len(result.model._states) == len(result.treatments) == 1 and not result.model.covariates:
        low, high = (end[order, k] for end in predictive.interval(0.05))
        entries.append((ax.plot(start, centre, color=ORANGE)[0], "predicted"))
        band = ax.fill_between(start, low, high, color=ORANGE, alpha=0.2, linewidth=0)
        entries.append((band, "95% band"))
    else:
        entries.append((ax.plot(start, centre, "x", color=ORANGE, **look)[0], "predicted"))
    entries.append((ax.axline((0, 0), slope=1, color=GREY, linestyle=":"), "no change"))
    label = style.stage_label(result.model, stage, likelihood.design.census.simulated)
    ax.set(xlabel=f"{label} at the start", ylabel="at the end", xlim=(0, None), ylim=(0, None))
    style.key(ax, entries)
    return ax
