"""The one picture that stands beside the answer."""

from functools import partial
from typing import Any

from lpafit.output.drawing import estimates, series, style
from lpafit.output.drawing.forecasts import forecast
from lpafit.output.drawing.pairs import transitions
from lpafit.output.findings.found import Analysis
from lpafit.output.findings.words import shortened
from lpafit.output.reporting.pieces import Piece, picture, plotted

_SIZE = (4.4, 2.9)
_MOST_BARS = 16


def by_treatment(plot: Any, result: Any, ax: Any) -> None:
    """A plot with a row for each treatment, under the treatments' short names."""
    plot(result, ax=ax)
    names = shortened(result.treatments.index)[0].values()
    ax.set_yticklabels(["" if name == "all" else style.literal(name, 32) for name in names])
    ax.set_ylabel("")


def _ahead(found: Analysis, stage: str, ax: Any) -> None:
    """The forecast, after the whole series; or after the end of it, if that was inferred."""
    forecast(found.needs("forecast"), stage=stage, ax=ax)
    design = found.fit._likelihood.design
    if not design.options.filtered(design.model):
        series.trace(ax, design.census.table, stage, design.transitions.step, color=style.BLUE)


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
    stage = next((k for k in fit.model.stages if fit.data[k].notna().any()), fit.model.stages[0])
    ahead = found.get("forecast")
    follows = ahead is not None and set(ahead.bands["culture"]) == set(fit.data["culture"])
    if words.series == 1 and follows:
        return picture("The counts, and the forecast.", partial(_ahead, found, stage), _SIZE)
    caption = "The counts, each with its prediction from those before it."
    return picture(caption, plotted(series.series, fit, cultures=None), _SIZE)
