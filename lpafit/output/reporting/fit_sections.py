"""The sections on the census and its fit."""

from functools import partial
from typing import Any

import pandas as pd

from lpafit.census.overview import overview
from lpafit.common.text import counted, figure, listing
from lpafit.diagnostics.screening import NO_SUSPECTS, SUSPECTS, rounded
from lpafit.estimation.options import METHODS
from lpafit.output.drawing import checks, estimates, series, style
from lpafit.output.drawing.profiles import profile as draw_profile
from lpafit.output.reporting.analysis import Analysis
from lpafit.output.reporting.pieces import (
    Piece,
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
_MOST_DRAWN = 60  # cultures in one picture


def missing(found: Analysis, *names: str) -> list[Piece]:
    """Why any of these parts is not there."""
    return notes(found.missing[name] for name in names if name in found.missing)


def shown_treatments(found: Analysis) -> tuple[dict[str, list[str]], str]:
    """The treatments that get a picture each, and a sentence if there are more."""
    every = found.fit.treatments
    rest = f" These are the first {MOST_PICTURES} of {len(every)} treatments."
    return dict(list(every.items())[:MOST_PICTURES]), rest if len(every) > MOST_PICTURES else ""


def named(treatment: str, cultures: list[str]) -> str:
    """A picture's caption."""
    which = f"culture{'s' if len(cultures) > 1 else ''} {listing(cultures)}"
    which = which if len(cultures) <= 4 else counted(len(cultures), "culture")
    return which if treatment == "all" else f"{treatment} ({which})"


def examples(found: Analysis) -> list[tuple[str, str]]:
    """(treatment, culture): the first of each treatment, and more where there are few of those."""
    treatments = shown_treatments(found)[0]
    each = max(1, 4 // len(treatments))
    return [(name, culture) for name, own in treatments.items() for culture in own[:each]]


def _counts(found: Analysis, cultures: list[str], axes: Any) -> None:
    diagnostics, census = found.get("diagnostics"), found.fit.data
    census.attrs["simulated"] = False  # the caption says so; three labels have no room for it
    for stage, [ax] in zip(found.fit.model.stages, axes, strict=False):
        series.series(census, stage=stage, cultures=cultures[:_MOST_DRAWN], ax=ax)
        ax.set_ylabel(style.stage_label(found.fit.model, stage))
        if ax is not axes[0, 0] and ax.get_legend():
            ax.get_legend().remove()
        ax.label_outer()
        if diagnostics is not None:
            own = diagnostics.suspects.query("culture in @cultures and stage == @stage")
            look = {"facecolors": "none", "edgecolors": style.RED, "linewidths": 1.4, "zorder": 5}
            ax.scatter(own["time"], own["observed"], s=90, **look)


def data(found: Analysis) -> list[Piece]:
    fit, diagnostics = found.fit, found.get("diagnostics")
    design, (treatments, rest) = fit._likelihood.design, shown_treatments(found)
    stages, label = (
        min(len(fit.model.stages), _MOST_STAGES),
        ", simulated" if design.census.simulated else "",
    )
    layout: dict[str, Any] = {"size": (4.4, 1.3 + 1.15 * stages), "shape": (stages, 1)}
    pictures = [
        picture(
            named(*one) + label,
            partial(_counts, found, one[1]),
            **layout,
            squeeze=False,
            sharex=True,
        )
        for one in treatments.items()
    ]
    described = overview(design.census, fit.model, design.options.step)
    others = [name for name in described.other_columns if name not in design.levels]
    pooled = (
        f"These columns play no part: {listing(others, 20)}. If one is a treatment, --vary "
        "estimates a parameter for each of its levels."
    )
    pieces = [
        paragraph(
            f"The census has {counted(len(design.culture.names), 'culture')} in "
            f"{counted(len(fit.treatments), 'treatment')}, and {counted(fit.nobs, 'transition')}, "
            f"at a step of {design.transitions.step:g}. Left out: "
            f"{'; '.join(fit._likelihood.left_out()) or 'nothing'}. "
            f"{' '.join(design.census.reading)}"
        ),
        *notes(design.census.notes),
        *([paragraph(pooled)] if others else []),
        table("The counts.", described.stages),
        gallery(f"The counts over time. A red ring marks a suspect cell.{rest}", pictures),
    ]
    if diagnostics is None:
        return pieces + missing(found, "diagnostics")
    if diagnostics.suspects.empty:
        return [*pieces, paragraph(NO_SUSPECTS)]
    return [*pieces, table(f"{SUSPECTS}.", rounded(diagnostics.suspects))]


def _ranges(ends: pd.DataFrame) -> pd.Series:
    shown = [f"{figure(low)} to {figure(high)}" for low, high in ends.to_numpy()]
    return pd.Series(shown, ends.index).where(ends["lower"].notna())


def _intervals(found: Analysis) -> pd.DataFrame:
    wald = found.fit._estimates()
    columns = {"estimate": wald["estimate"], "standard error": wald["stderr"]}
    for name in ("bootstrap", "posterior"):
        if (draws := found.get(name)) is not None:
            heading = name if draws.converged else f"{name}, not converged"
            columns[heading] = _ranges(draws.conf_int())
    if profiles := found.get("profiles"):
        ends = {one.name: {"lower": one.lower, "upper": one.upper} for one in profiles}
        columns["profile"] = _ranges(pd.DataFrame(ends).T)
    if (counts := found.get("counts")) is not None:
        columns["count likelihood"], columns["its Wald interval"] = (
            counts.params,
            _ranges(counts.conf_int()),
        )
    return pd.DataFrame(columns, wald.index).join(wald.filter(["remark"]))


def parameters(found: Analysis) -> list[Piece]:
    fit = found.fit
    pieces = [
        table(
            f"Estimates by {METHODS[fit.options['method']]}, with 95% intervals.", _intervals(found)
        ),
        *missing(found, "bootstrap", "posterior", "counts", "profiles"),
    ]
    results = [fit, *filter(None, map(found.get, ("bootstrap", "posterior")))]
    pieces += notes(
        k for one in results for k in one.notes if k not in fit._likelihood.design.census.notes
    )
    if (counts := found.get("counts")) is not None:
        pieces += notes(f"Count likelihood: {k}" for k in counts.notes if k not in fit.notes)
    if profiles := found.get("profiles"):
        pictures = [picture(one.name, plotted(draw_profile, one)) for one in profiles]
        pieces.append(gallery("Profile likelihoods of the estimates at a bound.", pictures))
    draws = found.get("bootstrap") or found.get("posterior")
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
    sigmas = [table(f"Group: {name}.", sigma) for name, sigma in list(fit.sigma.items())[:20]]
    return [
        *pieces,
        folded(f"Noise covariances, on the {fit._scale} scale", sigmas),
    ]


def noise(found: Analysis) -> list[Piece]:
    if (ranking := found.get("comparison")) is None:
        return missing(found, "comparison")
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
    return [
        paragraph(
            "Demographic noise, the luck of individuals, has a variance in proportion to the "
            "expected count. Environmental noise, which a culture's animals share, has one in "
            "proportion to its square. Mixed noise has both. Each was fitted again so that the "
            "likelihoods are of the same observations."
        ),
        table("The noises, best first. Lower AIC is better.", shown.rename(columns=names)),
    ]


def _residuals(found: Analysis) -> list[Piece]:
    if (result := found.get("diagnostics")) is None:
        return missing(found, "diagnostics")
    pooled = result.tests[result.tests["culture"].isna()].drop(columns=["culture", "statistic"])
    pictures = [
        picture(stage, plotted(checks.residuals, result, stage=stage), (2.9, 6), (3, 1))
        for stage in result.residuals["stage"].unique()[:_MOST_STAGES]
    ]
    return [
        paragraph(
            f"{result.tests['failed'].sum()} of {counted(len(result.tests), 'test')} failed, with "
            f"the chance of any false alarm held to {result.alpha:g}."
        ),
        Piece("points", "", result.findings),
        *notes(result.notes),
        gallery(
            "Residuals should scatter evenly about 0, follow the line of the normal quantiles, and "
            "have autocorrelations within the grey band.",
            pictures,
        ),
        folded("Tests of all cultures pooled", [table("Adjusted by Holm's method.", pooled)]),
        folded("R-squared by treatment", [table("On the noise scale.", result.rsquared)]),
    ]


def _simulations(found: Analysis) -> list[Piece]:
    if (result := found.get("probe")) is None:
        return missing(found, "probe")
    failed = result.table[result.table["failed"]].drop(columns=["failed", "pvalue", "adjusted"])
    said = (
        f"In {result.n:,} simulations of the whole experiment, {len(failed)} of "
        f"{counted(len(result.table), 'statistic')} of the counts lie beyond what the model gives."
    )
    return [table(said, failed) if len(failed) else paragraph(said), *notes(result.notes)]


def diagnostics(found: Analysis) -> list[Piece]:
    pictures = [
        picture(
            named(name, [culture]), plotted(series.series, found.fit, cultures=culture), (4.4, 2.4)
        )
        for name, culture in examples(found)
    ]
    caption = "Some cultures, with each count predicted from the census before it."
    return [*_residuals(found), gallery(caption, pictures), *_simulations(found)]
