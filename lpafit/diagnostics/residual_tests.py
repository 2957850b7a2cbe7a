"""Tests of standardised residuals. Each gives None where there is too little to test."""

from typing import NamedTuple

import numpy as np
import scipy  # which loads `special` and `stats` when they are first used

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


def t_of(r: Floats | float, freedom: int) -> Floats:
    """Student's t of a correlation."""
    r = np.clip(r, -1 + 1e-15, 1 - 1e-15)
    return np.asarray(r * np.sqrt(freedom / (1 - r**2)))


def holm(pvalues: Floats) -> Floats:
    """Holm's adjustment."""
    order, found = np.argsort(pvalues), np.empty(len(pvalues))
    found[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(found, 1)


def autocorrelations(z: Floats, run: Ints, lags: int) -> tuple[Floats, Ints]:
    """The autocorrelation at lags 1..`lags`, from pairs within runs, and the number of pairs."""
    z, places = z - z.mean(), [pairs_at(run, lag) for lag in range(1, lags + 1)]
    products = [z[i] @ z[i + lag] for lag, i in enumerate(places, 1)]
    return np.array(products) / (z @ z), np.array([len(i) for i in places])


def ljung_box(z: Floats, run: Ints, lags: int) -> Outcome | None:
    """Ljung and Box's Q. Its n - k, the number of pairs at lag k, is counted within runs."""
    r, pairs = autocorrelations(z, run, lags)
    r, pairs = r[pairs >= FEWEST - 1], pairs[pairs >= FEWEST - 1]
    if not len(r):
        return None
    q = len(z) * (len(z) + 2) * np.sum(r**2 / pairs)
    return Outcome(q, scipy.special.chdtrc(len(r), q), r[np.argmax(np.abs(r))])


def normality(z: Floats) -> Outcome:
    """Shapiro and Wilk's test, or D'Agostino and Pearson's for a very large sample."""
    found = scipy.stats.shapiro(z) if len(z) <= _SHAPIRO_MOST else scipy.stats.normaltest(z)
    return Outcome(found.statistic, found.pvalue, np.mean((z - z.mean()) ** 4) / z.var() ** 2 - 3)


def _ranks(fitted: Floats) -> Floats:
    """Predictions as ranks from -1 to 1, so that no few extreme ones carry a regression."""
    return np.asarray(2 * scipy.stats.rankdata(fitted) / (len(fitted) + 1) - 1)


def variance_trend(z: Floats, fitted: Floats) -> Outcome | None:
    """Koenker's form of the Breusch-Pagan test, against the prediction."""
    if not testable(fitted) or not testable(z**2):
        return None
    r = np.corrcoef(z**2, _ranks(fitted))[0, 1]
    return Outcome(len(z) * r**2, scipy.special.chdtrc(1, len(z) * r**2), r)


def shape(z: Floats, fitted: Floats) -> Outcome | None:
    """The F test that the mean residual follows no cubic in the prediction."""
    if len(np.unique(fitted)) < FEWEST:
        return None
    powers, left = np.vander(_ranks(fitted), 4), len(z) - 4
    bend = powers @ np.linalg.lstsq(powers, z)[0]
    f = bend.var() / 3 / ((z - bend).var() / left)
    return Outcome(f, scipy.special.fdtrc(3, left, f), bend.std() / z.std())


def dispersion(z: Floats, estimates: int) -> Outcome:
    """The chi-square test that the residuals' variance is 1, for a noise that does not fit it."""
    squares, left = float(z @ z), max(len(z) - estimates, 1)
    tail = min(scipy.special.chdtr(left, squares), scipy.special.chdtrc(left, squares))
    return Outcome(squares, 2 * tail, squares / left - 1)


def mean(z: Floats) -> Outcome:
    """Student's test that the residuals average 0."""
    t = z.mean() / z.std(ddof=1) * np.sqrt(len(z))
    return Outcome(t, 2 * scipy.special.stdtr(len(z) - 1, -abs(t)), z.mean())


def levels(z: Floats, culture: Ints, treatment: Ints) -> Outcome | None:
    """The F test that cultures of one treatment have one mean residual. The effect is √F."""

    def within(codes: Ints) -> tuple[float, int]:
        sizes = np.bincount(codes)
        means = np.bincount(codes, z) / np.maximum(sizes, 1)
        return float(np.sum((z - means[codes]) ** 2)), len(z) - int((sizes > 0).sum())

    (fine, left), (coarse, more) = within(culture), within(treatment)
    if more == left or left < FEWEST or not fine > 0:
        return None
    f = max(coarse - fine, 0) / (more - left) / (fine / left)
    return Outcome(f, scipy.special.fdtrc(more - left, left, f), np.sqrt(f))


def correlation(one: Floats, other: Floats) -> Outcome | None:
    """Pearson's test."""
    seen = ~np.isnan(one + other)
    if not (testable(one[seen]) and testable(other[seen])):
        return None
    r, left = np.corrcoef(one[seen], other[seen])[0, 1], int(seen.sum()) - 2
    return Outcome(r, 2 * scipy.special.stdtr(left, -abs(t_of(r, left))), r)
