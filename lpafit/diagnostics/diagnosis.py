"""`diagnose`: test a fit's residuals, and screen its census."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lpafit.common.checks import instance, share, whole
from lpafit.common.results import Block, Result
from lpafit.common.text import counted
from lpafit.diagnostics import residual_tests as checks
from lpafit.diagnostics.advice import COUNTING, LEVELS, SPREAD, findings
from lpafit.diagnostics.counting import marks
from lpafit.diagnostics.cultures import spread
from lpafit.diagnostics.density import density_dependence
from lpafit.diagnostics.linear import linearised
from lpafit.diagnostics.runs import runs
from lpafit.diagnostics.screening import describe_suspects, screen
from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.engine.workers import resolve_seed, stream
from lpafit.estimation.fitting import current
from lpafit.estimation.likelihood import Likelihood, Observed, Predictive, explained
from lpafit.estimation.result import Fit

_MOST_CULTURES = 300
_LAGS = 5
_COLUMNS = ["test", "stage", "culture", "n", "statistic", "pvalue", "effect"]

_Row = tuple[str, str, str | None, int, checks.Outcome | None]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnostics(Result):
    """The checks of one fit, made by `diagnose`.

    Attributes
    ----------
    tests : DataFrame
        A row a test: `test`, `stage`, `culture` (missing for all pooled), `n`, `statistic`,
        `pvalue`, a signed `effect`, the p-value `adjusted` for the many tests, and `failed`.
    findings : tuple of str
        What failed and what to try.
    cultures_differ : bool
        Whether like cultures differ more than the model allows.
    counting_error : bool
        Whether the residuals bear the mark of counting error.
    density_dependence : DataFrame
        The test against a random walk with drift, a row a `population`: its `n` intervals, the t
        `statistic`, the `pvalue`, and whether density dependence is `shown`. `pvalue_with_error`
        allows for a counting error whose standard deviation on the log scale is `error`.
    suspects : DataFrame
        Cells that look like recording errors, worst first: `culture`, `time`, `stage`, `observed`,
        `expected`, `score` (in standard deviations), and the `parameter` that would move most if
        the cell were as expected, with that `influence` in standard errors.
    residuals : DataFrame
        `culture`, `time`, `stage`, `treatment`, `fitted`, the standardised `residual`, and its
        `normal` quantile for a Q-Q plot.
    autocorrelation : DataFrame
        `stage`, `lag`, `value`, the number of `pairs`, and a 95% `limit` for white noise.
    rsquared : DataFrame
        R² on the noise scale, a row a treatment and a column a stage.
    alpha : float
    seed : int or None
    notes : tuple of str
    """

    tests: pd.DataFrame
    findings: tuple[str, ...]
    cultures_differ: bool
    counting_error: bool
    density_dependence: pd.DataFrame
    suspects: pd.DataFrame
    residuals: pd.DataFrame
    autocorrelation: pd.DataFrame
    rsquared: pd.DataFrame
    alpha: float
    seed: int | None
    notes: tuple[str, ...]
    _title: str
    _shown: str  # the verdict on density dependence, unless it is among the findings

    def _blocks(self) -> list[Block]:
        pooled = self.tests[self.tests["culture"].isna()].drop(columns="culture")
        verdict = (
            f"{self.tests['failed'].sum()} of {counted(len(self.tests), 'test')} failed, with the "
            f"chance of any false alarm held to {self.alpha:g}."
        )
        blocks: list[Block] = [f"Diagnostics of the {self._title}."]
        if self._shown:
            blocks.append(self._shown)
        blocks += self.findings
        if len(self.tests):
            blocks += [verdict, "Tests of all cultures pooled:", pooled]
        return [
            *blocks,
            "R-squared by treatment:",
            self.rsquared,
            *describe_suspects(self.suspects),
        ]


def diagnose(
    fit: Fit, *, alpha: float = 0.05, lags: int | None = None, seed: int | None = 0
) -> Diagnostics:
    """Test what a fit assumes of its residuals, and look for recording errors.

    It also tests density dependence against a random walk, at the level `alpha` of its own.

    Parameters
    ----------
    fit : Fit
    alpha : float
        The chance that any test at all fails when the model is right. The pooled tests, those by
        culture and that between cultures share it as 1 : 1 : 2, adjusted by Holm's method.
    lags : int, optional
        For Ljung and Box's test; by default 5, and fewer for a short series.
    seed : int
        For a likelihood of whole counts, whose residuals are drawn within each count's bin. The
        tests that simulate their p-values have a fixed seed.
    """
    instance("fit", fit, Fit)
    fit = current(fit)
    likelihood, observed, alpha = fit._likelihood, fit._likelihood.observed, share("alpha", alpha)
    lags = None if lags is None else whole("lags", lags, most=1000)
    predictive, notes = likelihood.predictive(fit._point), []
    seed = resolve_seed(seed) if predictive.randomised else None
    z, fitted = predictive.standardised(stream(seed or 0)), predictive.centre
    # Stages that are predicted from one uncertain state err together, whatever Σ is.
    correlated = likelihood.design.options.correlated or not likelihood.counts_are_true
    rows = [*_tests(observed, z, fitted, lags), *_tests_of_fit(fit, predictive, z)]
    tests = _adjusted(rows, correlated, alpha)
    failed = set(tests["test"][tests["failed"]])
    if not len(tests):
        notes.append(f"Nothing was tested: a test needs {checks.FEWEST} residuals that differ.")
    elif observed.fitted.sum(axis=0).max() < 50:
        notes.append("With so few transitions, tests of the residuals catch only gross faults.")
    if len(observed.culture.names) > _MOST_CULTURES:
        notes.append(f"With over {_MOST_CULTURES} cultures, only the pooled tests were made.")
    density = density_dependence(fit, alpha=alpha)
    said = findings(tests, likelihood)
    if density.caveat:
        notes.append(density.caveat)
    suspects, remarks = screen(fit)
    values, errors = predictive.scale.forward(observed.values), predictive.errors()
    rsquared = [explained(values[own], errors[own]) for own in _by_treatment(likelihood.treatment)]
    return Diagnostics(
        tests=tests,
        findings=tuple(said if density.shown else [density.verdict, *said]),
        cultures_differ=SPREAD in failed or LEVELS in failed,
        counting_error=COUNTING in failed,
        density_dependence=density.table.copy(),
        suspects=suspects,
        residuals=_tidy(likelihood, z, fitted),
        autocorrelation=_autocorrelation(observed, z),
        rsquared=pd.DataFrame(
            rsquared, pd.Index(list(fit.treatments), name="treatment"), list(observed.columns)
        ),
        alpha=alpha,
        seed=seed,
        notes=(*notes, *remarks),
        _title=fit._title,
        _shown=density.verdict if density.shown else "",
    )


def _by_treatment(treatment: Ints) -> list[np.ndarray]:
    order = np.argsort(treatment, kind="stable")
    return np.split(order, np.cumsum(np.bincount(treatment))[:-1])


def _tests(observed: Observed, z: Floats, fitted: Floats, lags: int | None) -> Iterator[_Row]:
    stages, (codes, names) = observed.columns, observed.culture
    subsets: list[tuple[str | None, Flags]] = [(None, np.ones(len(z), bool))]
    if 1 < len(names) <= _MOST_CULTURES:
        subsets += [(name, codes == c) for c, name in enumerate(names)]
    for (culture, rows), (k, stage) in itertools.product(subsets, enumerate(stages)):
        order, run = runs(observed.previous, rows & ~np.isnan(z[:, k]))
        own, n = z[order, k], len(order)
        if not checks.testable(own):
            continue
        # Far in its tail, Q is chi-square only with many observations for each lag.
        default = max(1, min(_LAGS, n // (10 if culture is None else 40)))
        yield "autocorrelation", stage, culture, n, checks.ljung_box(own, run, lags or default)
        yield "normality", stage, culture, n, checks.normality(own)
        yield "variance", stage, culture, n, checks.variance_trend(own, fitted[order, k])
        if culture is None:
            yield "shape", stage, None, n, checks.shape(own, fitted[order, k])
        else:
            yield "mean", stage, culture, n, checks.mean(own)
    for j, k in itertools.combinations(range(len(stages)), 2):
        n = int((~np.isnan(z[:, j] + z[:, k])).sum())
        both = f"{stages[j]} and {stages[k]}"
        yield "correlation", both, None, n, checks.correlation(z[:, j], z[:, k])


def _tests_of_fit(fit: Fit, predictive: Predictive, z: Floats) -> Iterator[_Row]:
    """The tests that need the model as well as its residuals."""
    stages, seen = predictive.observed.columns, z[~np.isnan(z)]
    if not checks.testable(seen):
        return
    culture, treatment = predictive.observed.culture.codes, fit._likelihood.treatment
    for k, on in enumerate(~np.isnan(z).T):
        if on.any():
            outcome = checks.levels(z[on, k], culture[on], treatment[on])
            yield LEVELS, stages[k], None, int(on.sum()), outcome
    linear = linearised(fit, predictive, z)
    for k, n, outcome in marks(fit, predictive, linear):
        yield COUNTING, stages[k], None, n, outcome
    if fit.options["noise"] == "poisson":
        yield "dispersion", "all", None, len(seen), checks.dispersion(seen, len(fit.params))
    yield SPREAD, "all", None, *spread(fit, linear)


def _adjusted(rows: list[_Row], correlated: bool, alpha: float) -> pd.DataFrame:
    tests = pd.DataFrame([(*row[:4], *row[4]) for row in rows if row[4]], columns=_COLUMNS)
    pooled, adjusted = tests["culture"].isna().to_numpy(), np.full(len(tests), np.nan)
    # A correlation that the fit allows for is shown, but is no fault.
    assumed = ((tests["test"] != "correlation") | (not correlated)).to_numpy()
    between = (tests["test"] == SPREAD).to_numpy()
    families = [(assumed & pooled & ~between, 1), (assumed & ~pooled, 1), (between, 2)]
    total = sum(weight for own, weight in families if own.any())
    for own, weight in families:
        holm = checks.holm(tests["pvalue"][own].to_numpy(dtype=float))
        adjusted[own] = np.minimum(holm * total / weight, 1)
    return tests.assign(adjusted=adjusted, failed=adjusted < alpha)


def _tidy(likelihood: Likelihood, z: Floats, fitted: Floats) -> pd.DataFrame:
    from scipy.special import ndtri

    stages, rows = np.nonzero(~np.isnan(z.T))
    table = likelihood.observed.index[rows].to_frame(index=False)
    table["stage"] = np.array(likelihood.observed.columns)[stages]
    names = np.array([t.name for t in likelihood.treatments])
    table["treatment"] = names[likelihood.treatment[rows]]
    table["fitted"], table["residual"] = fitted[rows, stages], z[rows, stages]
    by_stage = table.groupby("stage")["residual"]
    blom = (by_stage.rank(method="first") - 0.375) / (by_stage.transform("size") + 0.25)
    return table.assign(normal=ndtri(blom.to_numpy(dtype=float)))


def _autocorrelation(observed: Observed, z: Floats) -> pd.DataFrame:
    rows = []
    for k, stage in enumerate(observed.columns):
        order, run = runs(observed.previous, ~np.isnan(z[:, k]))
        if checks.testable(z[order, k]):
            found = zip(*checks.autocorrelations(z[order, k], run, 2 * _LAGS), strict=True)
            rows += [
                (stage, lag, value, pairs, 1.96 * np.sqrt(pairs) / len(order))
                for lag, (value, pairs) in enumerate(found, 1)
                if pairs >= checks.FEWEST - 1
            ]
    kinds = {"stage": str, "lag": int, "value": float, "pairs": int, "limit": float}
    return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)
