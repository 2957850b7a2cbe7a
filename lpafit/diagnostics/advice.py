"""What a failed test means, and what to try, in plain words."""

from typing import Any

import pandas as pd

from lpafit.common.text import listing
from lpafit.estimation.likelihood import Likelihood


def findings(tests: pd.DataFrame, likelihood: Likelihood) -> list[str]:
    """A sentence or two for each pooled test that failed, and for each kind by culture."""
    failed, said = tests[tests["failed"]], []
    for row in failed[failed["culture"].isna()].itertuples():
        said.append(_pooled(row, likelihood))
    for (test, stage), rows in failed.dropna(subset="culture").groupby(
        ["test", "stage"], sort=False
    ):
        which = f"culture{'s' if len(rows) > 1 else ''} {listing(rows['culture'])}"
        said.append(f"In {which}, the {stage} residuals {_BY_CULTURE[test]}")
    return said


_BY_CULTURE = {
    "autocorrelation": "follow one another. Look at the series for a drift or a disturbance.",
    "normality": "are not normal. Look for a recording error among the suspect cells.",
    "variance": "change in spread with the prediction. Look at the series for an outlier.",
    "mean": "lie to one side of the model. Try `vary`, with the parameter that may differ.",
}


def _pooled(row: Any, likelihood: Likelihood) -> str:
    options, observed, stage = likelihood.design.options, likelihood.observed, row.stage
    if row.test == "correlation":
        remedy = "use a full covariance"
        if options.method == "counts":
            remedy = "check the intervals against those of the method 'ml', whose Σ can be full"
        return (
            f"The residuals of {stage} are correlated ({row.effect:+.2f}), but the fit takes them "
            f"as independent: {remedy}."
        )
    if row.test == "autocorrelation":
        return (
            f"The {stage} residuals are autocorrelated (up to {row.effect:+.2f}), so the intervals "
            "are probably too narrow. The model may miss a delay, a trend, a difference between "
            "cultures or counting error: try another stage or lag, or `vary`."
        )
    if row.test == "shape":
        return (
            f"The {stage} residuals bend with the prediction, so the equation is too high in one "
            "range and too low in another. Try another form of it, and `compare`."
        )
    k = observed.columns.index(stage)
    zeros = int((observed.values[observed.fitted[:, k], k] == 0).sum())
    hint = ""
    if zeros and observed.whole and options.method != "counts":
        hint = f" The {zeros:,} zeros may be the cause: try method='counts'."
    if row.test == "normality":
        tails = "heavier" if row.effect > 0 else "lighter"
        return (
            f"The {stage} residuals are not normal (their tails are {tails}), so intervals of "
            "predictions are approximate. Look at the suspect cells, and prefer the residual "
            f"bootstrap.{hint}"
        )
    remedy = {
        ("demographic", True): "noise='mixed' or 'environmental'",
        ("environmental", False): "noise='mixed' or 'demographic'",
    }.get((options.noise, bool(row.effect > 0)), "`noise_by`, or another scale with `compare`")
    trend = "grows" if row.effect > 0 else "shrinks"
    return f"The spread of the {stage} residuals {trend} with the prediction: try {remedy}.{hint}"
