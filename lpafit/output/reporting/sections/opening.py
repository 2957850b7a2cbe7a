"""The one picture that stands beside the answer."""

from functools import partial
from typing import Any

import numpy as np

from lpafit.output.drawing import estimates, series, style
from lpafit.output.drawing.checks import transitions
from lpafit.output.drawing.forecasts import fan
from lpafit.output.drawing.states import true_counts
from lpafit.output.findings.found import Analysis
from lpafit.output.findings.words import rough, shortened
from lpafit.output.reporting.pieces import Piece, picture, plotted

_SIZE = (4.4, 2.9)
_MOST_BARS = 16
_DWARFED, _ROOM = 10, 4  # times the largest count: a band beyond the first is cut at the second


def by_treatment(plot: Any, result: Any, ax: Any) -> None:
    """A plot with a row for each treatment, under the treatments' short names."""
    plot(result, ax=ax)
    names = shortened(result.treatments.index)[0].values()
    ax.set_yticklabels(["" if name == "all" else style.literal(name, 32) for name in names])
    ax.set_ylabel("")


def _keep_in_sight(ax: Any) -> None:
    """Cut off a band that would flatten the counts, and say so."""
    reach = ax.dataLim.y1
    largest = max(np.nanmax(line.get_ydata(), initial=0) for line in ax.lines[:-1])
    if reach > _DWARFED * largest > 0:
        ax.set_ylim(-0.05 * _ROOM * largest, _ROOM * largest)
        said = f"the band reaches {rough(reach)}"
        ax.text(0.02, 0.98, said, transform=ax.transAxes, va="top", size="small", color=style.GREY)


def _ahead(found: Analysis, stages: list[str], axes: Any) -> None:
    """The whole series, with the true counts if they were inferred, and then the forecast."""
    fit, bands = found.fit, found.needs("forecast").bands
    design = fit._likelihood.design
    for stage, [ax] in zip(stages, axes, strict=True):
        ax, step = style.single(ax), design.transitions.step
        if design.options.filtered(design.model):
            entries = true_counts(ax, fit, fit.data["culture"].iloc[0], stage)
        else:
            entries = {"counts": series.trace(ax, fit.data, stage, step, color=style.BLUE)}
        ahead = fan(ax, bands[bands["stage"] == stage], style.ORANGE)
        series.label_axes([ax], step, style.stage_label(fit.model, stage))
        _keep_in_sight(ax)
        if ax is axes[0, 0]:
            style.key(ax, [*((mark, label) for label, mark in entries.items()), *ahead])
        ax.label_outer()


def opening(found: Analysis) -> Piece:
    """The odds of each treatment if there are several, and otherwise the counts."""
    fit, words, result = found.fit, found.words, found.classified
    if result is not None and 1 < len(result.treatments) <= _MOST_BARS:
        size = (_SIZE[0], max(2.2, 1.0 + 0.24 * len(result.treatments)))
        cycles = (result.shares["kind"] == "cycle").any()
        caption = f"The odds of each long run{', with the length of each cycle' if cycles else ''}."
        return picture(caption, partial(by_treatment, estimates.shares, result), size)
    if words.pairs:
        return picture("Each pair, and the fit.", plotted(transitions, fit), _SIZE)
    stages = [k for k in fit.model.stages if fit.data[k].notna().any()] or [fit.model.stages[0]]
    ahead = found.get("forecast")
    follows = ahead is not None and set(ahead.bands["culture"]) == set(fit.data["culture"])
    if words.series == 1 and follows:
        stages = stages if len(stages) == 2 else stages[:1]
        size, layout = (_SIZE[0], 2.0 + 0.9 * len(stages)), {"squeeze": False, "sharex": True}
        draw = partial(_ahead, found, stages)
        return picture("The counts, and the forecast.", draw, size, (len(stages), 1), **layout)
    caption = "The counts, each with its prediction from those before it."
    return picture(caption, plotted(series.series, fit, cultures=None), _SIZE)
