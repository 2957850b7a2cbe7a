"""The sections on the census and its fit."""

from functools import partial
from typing import Any

import pandas as pd

from lpafit.census.overview import overview
from lpafit.common.text import counted, figure, listing
from lpafit.diagnostics.screening import NO_SUSPECTS, SUSPECTS, rounded
from lpafit.estimation.options import parameter_of
from lpafit.estimation.result import Fit
from lpafit.output.drawing import checks, estimates, series, style
from lpafit.output.drawing.pairs import transitions
from lpafit.output.drawing.profiles import profile as draw_profile
from lpafit.output.drawing.states import states
from lpafit.output.findings.answer import noise_in_words
from lpafit.output.findings.found import Analysis
from lpafit.output.findings.words import censuses, shortened
from lpafit.output.reporting.pieces import (
    Piece,
    blocks,
    folded,
    gallery,
    notes,
    paragraph,
    picture,
    plotted,
    table,
)

MOST_PICTURES = 12
_MOST_STAGES = 6
_MOST_INFERRED = 4  # cultures whose true counts are drawn
_MOST_ADVICE = 4  # findings of the diagnostics that stand in the open
_MEANINGS = {
    "kappa": "how fast the noise's variance grows with the count",
    ".error": "standard deviation of the counting error",
    ".kappa": "spread of the counting error beyond Poisson's",
    ".detection": "share that is counted",
}
_MOST_DRAWN = 60  # cultures in one picture


def missing(found: Analysis, *names: str) -> list[Piece]:
    """Why any of these parts is not there."""
    return notes(found.missing[name] for name in names if name in found.missing)


def shown_treatments(found: Analysis) -> tuple[dict[str, list[str]], str]:
    """The treatments that get a picture each, and a sentence if there are more."""
    every = found.fit.treatments
    rest = f" These are the first {MOST_PICTURES} of {len(every)} treatments."
    return dict(list(every.items())[:MOST_PICTURES]), rest if len(every) > MOST_PICTURES else ""


def named(found: Analysis, treatment: str, cultures: list[str]) -> str:
    """A picture's caption."""
    words, short = found.words, found.words.treatments
    which = f"{words.nouns if len(cultures) > 1 else words.noun} {listing(cultures)}"
    which = which if len(cultures) <= 4 else words.many(len(cultures))
    if treatment == "all" and len(short) == 1:
        return which if words.series > 1 else ""
    return f"{short[treatment]} ({which})"


def counted_stages(found: Analysis) -> list[str]:
    """The columns that hold counts: no hidden stage, and no mere copy of another."""
    fit = found.fit
    table, copies = fit._likelihood.design.census.table, fit.model._definition.copies
    columns = fit._likelihood.observed.columns
    return [k for k in columns if k not in copies and table[k].notna().any()][:_MOST_STAGES]


def examples(found: Analysis) -> list[tuple[str, str]]:
    """(treatment, culture): the first of each treatment, and more where there are few of those."""
    treatments = shown_treatments(found)[0]
    each = max(1, 4 // len(treatments))
    return [(name, culture) for name, own in treatments.items() for culture in own[:each]]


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
        step = words.span(1) if words.unit else f"{words.step:g} in the column of times"
        said.append(f"One step is {step}.")
    lost = "; ".join(fit._likelihood.left_out())
    said.append(f"Left out: {lost}." if lost else "Nothing was left out.")
    return " ".join(filter(None, [*said, shortened(fit.treatments)[1], *design.census.reading]))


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
    stages = found.fit.model.stages[:_MOST_STAGES]
    draw = plotted(states, found.fit, culture=culture, stages=stages)
    size = (8.4 if wide else 4.4, 1.75 + 1.15 * len(stages))
    return picture(caption, draw, size, (len(stages), 1), sharex=True)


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
    others = [name for name in described.other_columns if name not in design.levels]
    pooled = f"These columns play no part: {listing(others, 20)}."
    if words.series > 1:
        pooled += " If one is a treatment, --vary estimates a parameter for each of its levels."
    pieces = [
        paragraph(_extent(found)),
        *notes(design.census.notes),
        *([paragraph(pooled)] if others else []),
        table("The counts.", described.stages),
        gallery(caption, pictures),
    ]
    if diagnostics is None:
        return pieces + missing(found, "diagnostics")
    if diagnostics.suspects.empty:
        return [*pieces, paragraph(NO_SUSPECTS)]
    return [*pieces, table(f"{SUSPECTS}.", rounded(diagnostics.suspects))]


def _ranges(ends: pd.DataFrame) -> pd.Series:
    shown = [f"{figure(low)} to {figure(high)}" for low, high in ends.to_numpy()]
    return pd.Series(shown, ends.index).where(ends["lower"].notna())


def _meaning(fit: Fit, name: str) -> str:
    if name in fit.model.parameters:
        return fit.model.parameters[name].label
    return _MEANINGS.get(name[name.find(".") :] if "." in name else name, "")


def _estimates(found: Analysis) -> list[Piece]:
    """The table to quote."""
    fit, draws = found.fit, found.draws
    own = fit._estimates()
    labels = [_meaning(fit, parameter_of(name)) for name in own.index]
    shown = pd.DataFrame({"meaning": labels, "estimate": own["estimate"]}, own.index)
    shown["95% interval"] = _ranges((draws or fit).conf_int())
    source = "Student's t" if draws is None else f"the {draws._name}"
    caption = f"Estimates by {fit._likelihood.method}, with intervals from {source}."
    if (squares := found.get("least_squares")) is not None:
        shown["least squares"], shown["its interval"] = squares.params, _ranges(squares.conf_int())
        caption += " Least squares stands beside them, with Student's t intervals."
    shown = shown if shown["meaning"].astype(bool).any() else shown.drop(columns="meaning")
    return [table(caption, shown.join(own.filter(["remark"])))] if len(shown) else []


def _intervals(found: Analysis) -> pd.DataFrame:
    own = found.fit._estimates()
    columns = {"standard error": own["stderr"], "t interval": _ranges(own[["lower", "upper"]])}
    for name in ("bootstrap", "posterior"):
        if (draws := found.get(name)) is not None:
            heading = name if draws.converged else f"{name}, not converged"
            columns[heading] = _ranges(draws.conf_int())
    if profiles := found.get("profiles"):
        ends = {one.name: {"lower": one.lower, "upper": one.upper} for one in profiles}
        columns["profile"] = _ranges(pd.DataFrame(ends).T)
    if (counts := found.get("counts")) not in (None, found.fit):
        columns["count likelihood"] = counts.params
        columns["its t interval"] = _ranges(counts.conf_int())
    return pd.DataFrame(columns, own.index)


def parameters(found: Analysis) -> list[Piece]:
    fit = found.fit
    pieces = [
        *_estimates(found),
        table("Every kind of 95% interval. Where they agree, any will do.", _intervals(found)),
        *missing(found, "recommended", "bootstrap", "posterior", "counts", "profiles", "derived"),
    ]
    pieces += notes(found.skipped.values())
    if (derived := found.get("derived")) is not None:
        pieces += blocks(derived._blocks()) + notes(derived.notes)
    if len(fit._rivals):
        optima = fit.optima.rename_axis("optimum").rename(index=lambda row: row + 1)
        pieces.append(table("Optima that fit nearly as well. The first is the one used.", optima))
    results = [fit, *filter(None, map(found.get, ("bootstrap", "posterior")))]
    pieces += notes(
        k for one in results for k in one.notes if k not in fit._likelihood.design.census.notes
    )
    if (counts := found.get("counts")) is not None:
        pieces += notes(f"Count likelihood: {k}" for k in counts.notes if k not in fit.notes)
    if profiles := found.get("profiles"):
        pictures = [picture(one.name, plotted(draw_profile, one)) for one in profiles]
        pieces.append(gallery("Profile likelihoods of the estimates at a bound.", pictures))
    draws = found.draws
    if draws is not None and (
        names := [k for k in fit.params.index if k not in fit.unidentified][:6]
    ):
        side = min(8.0, 2.4 + 1.1 * len(names))
        pieces.append(
            picture(
                "The draws in pairs. A slanted cloud shows two parameters that trade off.",
                plotted(estimates.pairs, draws, parameters=names),
                (side, side),
                (len(names), len(names)),
            )
        )
    groups = list(fit.sigma.items())[:20]
    sigmas = [table(f"Group: {k}." if len(groups) > 1 else "", sigma) for k, sigma in groups]
    if sigmas:
        pieces.append(folded(f"Noise covariances, on the {fit._scale} scale", sigmas))
    return pieces


def noise(found: Analysis) -> list[Piece]:
    if (ranking := found.get("comparison")) is None:
        return missing(found, "comparison")  # nothing, if the noise was chosen with the model
    shown = ranking.rename_axis("noise")[
        ["delta_aic", "weight", "llf", "parameters", "aic", "aicc", "bic", "converged"]
    ].copy()
    shown["weight"] = ranking["weight"].map("{:.3f}".format)
    names = {
        "llf": "log-likelihood",
        "aic": "AIC",
        "aicc": "AICc",
        "bic": "BIC",
        "delta_aic": "ΔAIC",
    }
    for name in names:
        shown[name] = shown[name].map("{:.1f}".format, na_action="ignore")
    laws = ""
    if "poisson" in ranking.index:
        laws = " Poisson noise counts whole animals, and the negative binomial adds to its spread."
    return [
        paragraph(noise_in_words(found)),
        paragraph(
            "Demographic noise, the luck of individuals, has a variance in proportion to the "
            "expected count. Environmental noise, which they all share, has one in proportion to "
            f"its square. Mixed noise has both.{laws} Each was fitted again so that the "
            "likelihoods are of the same observations."
        ),
        table("The noises, best first. Lower AIC is better.", shown.rename(columns=names)),
    ]


def _advice(found: Analysis, findings: tuple[str, ...]) -> list[Piece]:
    resampled = getattr(found.get("bootstrap"), "kind", "") == "cultures"
    said = [
        f"{text} This page does." if resampled and "--bootstrap-kind cultures" in text else text
        for text in findings
    ]
    first, rest = Piece("points", "", said[:_MOST_ADVICE]), said[_MOST_ADVICE:]
    return [first, folded(f"{len(rest)} more", [Piece("points", "", rest)])] if rest else [first]


def _residuals(found: Analysis) -> list[Piece]:
    if (result := found.get("diagnostics")) is None:
        return missing(found, "diagnostics")
    pooled = result.tests[result.tests["culture"].isna()].drop(columns=["culture", "statistic"])
    verdict = (
        f"Of {counted(len(result.tests), 'test')}, {result.tests['failed'].sum() or 'none'} "
        f"failed, with the chance of any false alarm held to {result.alpha:g}."
    )
    of_all = f" of all {found.words.nouns} pooled" if found.words.series > 1 else ""
    pictures = [
        picture(stage, plotted(checks.residuals, result, stage=stage), (2.9, 6), (3, 1))
        for stage in result.residuals["stage"].unique()[:_MOST_STAGES]
    ]
    if len(pictures) == 1:
        pictures = [picture("", plotted(checks.residuals, result), (8.4, 2.6), (1, 3))]
    return [
        paragraph(verdict if len(result.tests) else "There were too few residuals to test."),
        *_advice(found, result.findings),
        *notes(result.notes),
        gallery(
            "Residuals should scatter evenly about 0, follow the line of the normal quantiles, and "
            "have autocorrelations within the grey band.",
            pictures,
        ),
        folded(f"The tests{of_all}", [table("Adjusted by Holm's method.", pooled)]),
        folded("R-squared", [table("On the noise scale.", result.rsquared)]),
    ]


def _simulations(found: Analysis) -> list[Piece]:
    if (result := found.get("probe")) is None:
        return missing(found, "probe")
    failed = result.table[result.table["failed"]].drop(columns=["failed", "pvalue", "adjusted"])
    said = (
        f"Of {counted(len(result.table), 'statistic')} of the counts, {len(failed) or 'none'} "
        f"{'lie' if len(failed) > 1 else 'lies'} beyond what the model gives in {result.n:,} "
        "simulations of the whole census."
    )
    return [table(said, failed) if len(failed) else paragraph(said), *notes(result.notes)]


def diagnostics(found: Analysis) -> list[Piece]:
    if found.words.pairs:
        return [*_residuals(found), *_simulations(found)]
    one = found.words.series == 1
    draw = partial(plotted, series.series, found.fit, stage=counted_stages(found)[0])
    pictures = [
        picture(named(found, name, [culture]), draw(cultures=culture), (8.4 if one else 4.4, 2.4))
        for name, culture in examples(found)
    ]
    caption = "Each count, and its prediction from those before it"
    caption += "." if len(pictures) == found.words.series else f", in some {found.words.nouns}."
    return [*_residuals(found), gallery(caption, pictures), *_simulations(found)]
