"""Tests of standardised residuals. Each gives None where there is too little to test."""

from typing import NamedTuple

import numpy as np

from lpafit.diagnostics.runs import pairs_at
from lpafit.engine.lanes import Floats, Ints

FEWEST = 8
_SHAPIRO_MOST = 5_000  # beyond this SciPy's p-value is not accurate


class Outcome(NamedTuple):
    statistic: float
    pvalue: float
    effect: float  # a signed size: a correlation, a mean or an excess kurtosis


def testable(values: Floats) -> bool:
    return len(values) >= FEWEST and np.ptp(values) > 1e-9 * np.abs(values).max()


def holm(pvalues: Floats) -> Floats:
    """Holm's adjustment. statsmodels' collects all garbage at each call, which is slow."""
    order, found = np.argsort(pvalues), np.empty(len(pvalues))
    found[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(found, 1)


def autocorrelations(z: Floats, run: Ints, lags: int) -> tuple[Floats, Ints]:
    """The autocorrelation at lags 1..`lags`, from pairs within runs, and the number of pairs."""
    from statsmodels.tsa.stattools import acovf

    # Between runs go as many blanks as there are lags, so that no product spans two.
    spaced = np.full(len(z) + lags * (run[-1] + 1), np.nan)
    spaced[np.arange(len(z)) + lags * run] = z
    covariances = acovf(spaced, missing="conservative", fft=False, nlag=lags)
    pairs = np.array([len(pairs_at(run, lag)) for lag in range(1, lags + 1)])
    return covariances[1:] / covariances[0], pairs


def ljung_box(z: Floats, run: Ints, lags: int) -> Outcome | None:
    """Ljung and Box's Q. Its n - k, the number of pairs at lag k, is counted within runs."""
    from scipy import stats

    r, pairs = autocorrelations(z, run, lags)
    r, pairs = r[pairs >= FEWEST - 1], pairs[pairs >= FEWEST - 1]
    if not len(r):
        return None
    q = len(z) * (len(z) + 2) * np.sum(r**2 / pairs)
    return Outcome(q, stats.chi2.sf(q, len(r)), r[np.argmax(np.abs(r))])


def normality(z: Floats) -> Outcome:
    """Shapiro and Wilk's test, or D'Agostino and Pearson's for a very large sample."""
    from scipy import stats

    found = stats.shapiro(z) if len(z) <= _SHAPIRO_MOST else stats.normaltest(z)
    return Outcome(found.statistic, found.pvalue, np.mean(stats.zscore(z) ** 4) - 3)


def _ranks(fitted: Floats) -> Floats:
    """Predictions as ranks from -1 to 1, so that no few extreme ones carry a regression."""
    from scipy import stats

    return np.asarray(2 * stats.rankdata(fitted) / (len(fitted) + 1) - 1)


def variance_trend(z: Floats, fitted: Floats) -> Outcome | None:
    """Koenker's form of the Breusch-Pagan test, against the prediction."""
    from statsmodels.stats.diagnostic import het_breuschpagan

    if not testable(fitted) or not testable(z**2):
        return None
    ranks = _ranks(fitted)
    statistic, pvalue, _, _ = het_breuschpagan(z, np.vander(ranks, 2))
    return Outcome(statistic, pvalue, np.corrcoef(z**2, ranks)[0, 1])


def shape(z: Floats, fitted: Floats) -> Outcome | None:
    """The F test that the mean residual follows no cubic in the prediction."""
    from statsmodels.regression.linear_model import OLS

    if len(np.unique(fitted)) < FEWEST:
        return None
    found = OLS(z, np.vander(_ranks(fitted), 4)).fit()
    return Outcome(found.fvalue, found.f_pvalue, np.sqrt(max(found.rsquared, 0)))


def dispersion(z: Floats, estimates: int) -> Outcome:
    """The chi-square test that the residuals' variance is 1, for a noise that does not fit it."""
    from scipy import stats

    squares, law = np.sum(z**2), stats.chi2(max(len(z) - estimates, 1))
    return Outcome(squares, 2 * min(law.cdf(squares), law.sf(squares)), squares / law.mean() - 1)


def mean(z: Floats) -> Outcome:
    """Student's test that the residuals average 0."""
    from scipy import stats

    found = stats.ttest_1samp(z, 0.0)
    return Outcome(found.statistic, found.pvalue, z.mean())


def levels(z: Floats, culture: Ints, treatment: Ints) -> Outcome | None:
    """The F test that cultures of one treatment have one mean residual. The effect is √F."""
    from scipy import stats

    def within(codes: Ints) -> tuple[float, int]:
        sizes = np.bincount(codes)
        means = np.bincount(codes, z) / np.maximum(sizes, 1)
        return float(np.sum((z - means[codes]) ** 2)), len(z) - int((sizes > 0).sum())

    (fine, left), (coarse, more) = within(culture), within(treatment)
    if more == left or left < FEWEST or not fine > 0:
        return None
    f = max(coarse - fine, 0) / (more - left) / (fine / left)
    return Outcome(f, stats.f.sf(f, more - left, left), np.sqrt(f))


def correlation(one: Floats, other: Floats) -> Outcome | None:
    """Pearson's test."""
    from scipy import stats

    seen = ~np.isnan(one + other)
    if not (testable(one[seen]) and testable(other[seen])):
        return None
    found = stats.pearsonr(one[seen], other[seen])
    return Outcome(found.statistic, found.pvalue, found.statistic)
