"""The sections on the census, and on the true counts behind it."""

from functools import partial
from typing import Any

from lpafit.census.overview import overview
from lpafit.common.text import counted, listing
from lpafit.diagnostics.screening import NO_SUSPECTS, SUSPECTS, rounded
from lpafit.output.drawing import series, style
from lpafit.output.drawing.checks import transitions
from lpafit.output.drawing.states import states
from lpafit.output.findings.found import Analysis
from lpafit.output.findings.words import censuses, shortened, unused_columns
from lpafit.output.reporting.pieces import (
    Piece,
    blocks,
    gallery,
    notes,
    paragraph,
    picture,
    plotted,
    table,
)
from lpafit.output.reporting.sections.shared import (
    MOST_STAGES,
    counted_stages,
    examples,
    missing,
    named,
    shown_treatments,
)

_MOST_INFERRED = 4  # cultures whose true counts are drawn
_MOST_DRAWN = 60  # cultures in one picture


def data(found: Analysis) -> list[Piece]:
    fit, diagnostics = found.fit, found.get("diagnostics")
    design, (treatments, rest) = fit._likelihood.design, shown_treatments(found)
    stages, words = counted_stages(found), found.words
    label = "simulated" if design.census.simulated else ""
    size = (4.4 if len(treatments) > 1 else 8.4, 1.3 + 1.15 * len(stages))
    layout: dict[str, Any] = {"shape": (len(stages), 1), "squeeze": False, "sharex": True}
    if words.pairs:
        caption = "Where each pair ended, against where it started."
        pictures = [picture(label, plotted(transitions, fit, stage=stage)) for stage in stages]
    else:
        ringed = diagnostics is not None and len(diagnostics.suspects)
        caption = f"The counts over time.{' A red ring marks a suspect.' if ringed else ''}{rest}"
        pictures = [
            picture(
                ", ".join(filter(None, [named(found, name, cultures), label])),
                partial(_counts, found, cultures),
                size,
                **layout,
            )
            for name, cultures in treatments.items()
        ]
    described = overview(design.census, fit.model, design.options.step)
    others = unused_columns(fit)
    pieces = [
        paragraph(_extent(found)),
        *notes(design.census.notes),
        *([paragraph(f"These columns play no part: {listing(others, 20)}.")] if others else []),
        table("The counts.", described.stages),
        gallery(caption, pictures),
    ]
    if diagnostics is None:
        return pieces + missing(found, "diagnostics")
    if diagnostics.suspects.empty:
        return [*pieces, paragraph(NO_SUSPECTS)]
    return [*pieces, table(f"{SUSPECTS}.", rounded(diagnostics.suspects))]


def _extent(found: Analysis) -> str:
    """What was fitted, what was left out, and how the file was read."""
    fit, words = found.fit, found.words
    design, said = fit._likelihood.design, []
    used = counted(fit.nobs, "transition")
    if words.pairs:
        used = words.many(fit.nobs)
    elif design.options.filtered(fit.model):
        used = counted(len(censuses(fit)), "census", "censuses")
    if words.series > 1 and not words.pairs:
        used += f" of {words.many(words.series)}"
    if len(fit.treatments) > 1:
        used += f", in {len(fit.treatments):,} treatments"
    said.append(f"The fit rests on {used}.")
    if not words.pairs:
        step = words.span(1) if words.unit else f"{words.step:g} in the column '{words.time}'"
        said.append(f"One step is {step}.")
    lost = "; ".join(fit._likelihood.left_out())
    said.append(f"Left out: {lost}." if lost else "Nothing was left out.")
    return " ".join(filter(None, [*said, shortened(fit.treatments)[1], *design.census.reading]))


def _counts(found: Analysis, cultures: list[str], axes: Any) -> None:
    diagnostics, census = found.get("diagnostics"), found.fit.data
    census.attrs["simulated"] = False  # the caption says so; three labels have no room for it
    for stage, [ax] in zip(counted_stages(found), axes, strict=True):
        series.series(census, stage=stage, cultures=cultures[:_MOST_DRAWN], ax=ax)
        ax.set_ylabel(style.stage_label(found.fit.model, stage))
        if ax is not axes[0, 0] and ax.get_legend():
            ax.get_legend().remove()
        ax.label_outer()
        if diagnostics is not None:
            own = diagnostics.suspects.query("culture in @cultures and stage == @stage")
            look = {"facecolors": "none", "edgecolors": style.RED, "linewidths": 1.4, "zorder": 5}
            ax.scatter(own["time"], own["observed"], s=90, **look)


def true_counts(found: Analysis) -> list[Piece]:
    """Under counting error, the counts that the filter infers, and what it says of itself."""
    fit = found.fit
    if not fit._likelihood.design.options.filtered(fit.model):
        return []
    shown = examples(found)[:_MOST_INFERRED]
    pictures = [
        _inferred(found, named(found, name, [k]), k, wide=len(shown) == 1) for name, k in shown
    ]
    some = f", in some {found.words.nouns}" if len(shown) < found.words.series else ""
    return [
        *blocks(fit._likelihood.remarks(fit._point)),
        gallery(f"The true counts, given all the data{some}.", pictures),
    ]


def _inferred(found: Analysis, caption: str, culture: str, *, wide: bool) -> Piece:
    """One culture's true counts, with a panel for each stage."""
    stages = found.fit.model.stages[:MOST_STAGES]
    draw = plotted(states, found.fit, culture=culture, stages=stages)
    size = (8.4 if wide else 4.4, 1.75 + 1.15 * len(stages))
    return picture(caption, draw, size, (len(stages), 1), sharex=True)
