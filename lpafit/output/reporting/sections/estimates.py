"""The sections on the estimates and the noise."""

import pandas as pd

from lpafit.common.text import figure
from lpafit.estimation.options import parameter_of
from lpafit.estimation.result import Fit
from lpafit.estimation.summary import describe_estimates
from lpafit.output.drawing import estimates
from lpafit.output.findings.answer import noise_in_words
from lpafit.output.findings.found import Analysis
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
from lpafit.output.reporting.sections.shared import missing, remarks

_MEANINGS = {
    "kappa": "how fast the noise's variance grows with the count",
    ".error": "standard deviation of the counting error",
    ".kappa": "spread of the counting error beyond Poisson's",
    ".detection": "share that is counted",
}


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
    squares = found.get("least_squares")
    if squares is not None and squares.params.map(figure).equals(fit.params.map(figure)):
        caption += " Least squares gives the same estimates."
    elif squares is not None:
        shown["least squares"], shown["its interval"] = squares.params, _ranges(squares.conf_int())
        caption += " Least squares stands beside them, with Student's t intervals."
    shown = shown if shown["meaning"].astype(bool).any() else shown.drop(columns="meaning")
    return [table(caption, shown.join(own.filter(["remark"])))]


def _intervals(found: Analysis) -> pd.DataFrame:
    own = found.fit._estimates()
    columns = {"standard error": own["stderr"], "t interval": _ranges(own[["lower", "upper"]])}
    for name in ("bootstrap", "posterior"):
        if (draws := found.get(name)) is not None and not draws.improper:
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
    pieces = blocks(describe_estimates(fit._estimates()))
    if len(fit.params):
        every = table(
            "Every kind of 95% interval. Where they agree, any will do.", _intervals(found)
        )
        pieces = [*_estimates(found), every]
    pieces += missing(
        found, "recommended", "bootstrap", "posterior", "counts", "profiles", "derived"
    )
    pieces += notes(found.skipped.values())
    if (derived := found.get("derived")) is not None:
        pieces += blocks(derived._blocks()) + notes(derived.notes)
    if len(fit._rivals):
        optima = fit.optima.rename_axis("optimum").rename(index=lambda row: row + 1)
        pieces.append(table("Optima that fit nearly as well. The first is the one used.", optima))
    pieces += notes(k for k in fit.notes if k not in fit._likelihood.design.census.notes)
    others = {"Bootstrap": "bootstrap", "Posterior": "posterior", "Count likelihood": "counts"}
    of_others = (
        f"{source}: {note}"
        for source, name in others.items()
        for note in getattr(found.get(name), "notes", ())
        if note not in fit.notes
    )
    pieces += remarks(found, of_others)
    if profiles := found.get("profiles"):
        pictures = [picture(one.name, plotted(estimates.profile, one)) for one in profiles]
        pieces.append(gallery("Profile likelihoods of the estimates at a bound.", pictures))
    draws = found.draws
    if draws is not None and (
        names := [k for k in fit.params.index if k not in fit.unidentified][:6]
    ):
        side = min(8.0, 2.4 + 1.1 * len(names))
        slant = "A slanted cloud shows two parameters that trade off."
        pieces.append(
            picture(
                f"The draws in pairs. {slant}" if len(names) > 1 else "The draws.",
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
