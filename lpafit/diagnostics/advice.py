"""What a failed test means, and what to try, in plain words."""

from typing import Any

import pandas as pd

from lpafit.common.text import listing
from lpafit.estimation.likelihood import Likelihood

SPREAD, LEVELS, COUNTING = "spread between cultures", "levels of cultures", "counting error"


def findings(tests: pd.DataFrame, likelihood: Likelihood) -> list[str]:
    """A sentence or two for each pooled test that failed, and for each kind by culture."""
    failed, said = tests[tests["failed"]], []
    if len(apart := failed[failed["test"].isin([SPREAD, LEVELS])]):
        said.append(
            f"Cultures that were kept alike differ up to {apart['effect'].max():.1f} times as much "
            "as the model expects, so the intervals may be too narrow for new cultures. Use "
            "bootstrap(kind='cultures') (--bootstrap-kind cultures)."
        )
    if len(marked := failed[failed["test"] == COUNTING]):
        said.append(_counting_error(list(marked["stage"]), likelihood))
    rest = failed["culture"].isna() & ~failed["test"].isin([SPREAD, LEVELS, COUNTING])
    for row in failed[rest].itertuples():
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
    "mean": "lie to one side of the model. Try `vary` (--vary) for what may differ.",
}


def _counting_error(stages: list[str], likelihood: Likelihood) -> str:
    remedy = "observation='lognormal' (--observation lognormal)"
    if likelihood.observed.whole:
        remedy = "observation='poisson' (--observation poisson) if a share was counted, or else "
        remedy += "'negative-binomial'" if likelihood.observed.zeros else "'lognormal'"
    return (
        f"The {listing(stages)} residuals bear the mark of counting error: a surprise in one "
        "census is carried into the next less than the model says. That biases the estimates. Try "
        f"{remedy}, and rank the fits with lpafit.compare. A delay that the model lacks, or "
        "cultures that differ, can leave the same mark."
    )


def _pooled(row: Any, likelihood: Likelihood) -> str:
    options, observed, stage = likelihood.design.options, likelihood.observed, row.stage
    if row.test == "dispersion":
        other = "negative-binomial" if row.effect > 0 else "demographic"
        return (
            f"The variance of the residuals is {1 + row.effect:.2g} times that of Poisson noise, "
            f"so the intervals are too {'narrow' if row.effect > 0 else 'wide'}. Try "
            f"noise={other!r} (--noise {other})."
        )
    if row.test == "correlation":
        remedy = "use a full covariance (--covariance full)"
        if options.by_law:
            remedy = "check the intervals against those of demographic noise, whose Σ can be full"
        elif options.method == "counts":
            remedy = "check the intervals against method='ml' (--method ml), whose Σ can be full"
        return (
            f"The residuals of {stage} are correlated ({row.effect:+.2f}), but the fit takes them "
            f"as independent: {remedy}."
        )
    if row.test == "autocorrelation":
        return (
            f"The {stage} residuals are autocorrelated (up to {row.effect:+.2f}), so the intervals "
            "are probably too narrow. The model may miss a delay, a trend, a difference between "
            "cultures or counting error: try another stage or lag, or `vary` (--vary)."
        )
    if row.test == "shape":
        return (
            f"The {stage} residuals bend with the prediction, so the equation is too high in one "
            "range and too low in another. Try another form, and lpafit.compare."
        )
    k = observed.columns.index(stage)
    zeros = int((observed.values[observed.fitted[:, k], k] == 0).sum())
    hint = ""
    if zeros and observed.whole and likelihood.has_methods and options.method != "counts":
        hint = f" The {zeros:,} zeros may be the cause: try method='counts' (--method counts)."
    if row.test == "normality":
        tails = "heavier" if row.effect > 0 else "lighter"
        other = "prefer the residual bootstrap" if likelihood.has_residuals else "try another noise"
        return (
            f"The {stage} residuals are not normal (their tails are {tails}), so intervals of "
            f"predictions are approximate. Look at the suspect cells, and {other}.{hint}"
        )
    other = {
        ("demographic", True): "noise='mixed' or 'environmental' (--noise mixed)",
        ("environmental", False): "noise='mixed' or 'demographic' (--noise mixed)",
        ("poisson", True): "noise='negative-binomial' (--noise negative-binomial)",
    }.get((options.noise, bool(row.effect > 0)), "`noise_by` (--noise-by), or another noise")
    trend = "grows" if row.effect > 0 else "shrinks"
    return f"The spread of the {stage} residuals {trend} with the prediction: try {other}.{hint}"
