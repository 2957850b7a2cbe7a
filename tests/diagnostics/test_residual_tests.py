"""Each test holds its level on simulated censuses, and catches the fault that it is for."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox, het_breuschpagan
from statsmodels.stats.multitest import multipletests

import lpafit
from lpafit.diagnostics import residual_tests

RUNS = 60


@pytest.fixture(scope="module")
def sound(beetles):
    """The tests of many censuses that the model fits."""
    fits = (lpafit.fit(beetles(seed, n=4), covariance="diagonal") for seed in range(RUNS))
    return pd.concat([lpafit.diagnose(fit).tests for fit in fits], keys=range(RUNS))


def test_every_test_holds_its_level(sound):
    kinds = sound.groupby(["test", sound["culture"].isna()])["pvalue"]
    assert kinds.ngroups == 12
    for kind, pvalues in kinds:
        alarms = (pvalues < 0.05).sum()
        assert stats.binom.sf(alarms - 1, len(pvalues), 0.05) > 0.001, kind
        assert alarms > 0, kind
    assert stats.binom.sf(sound.groupby(level=0)["failed"].any().sum() - 1, RUNS, 0.05) > 0.001


FAULTS = {
    "autocorrelation": (
        {"errors": lambda rng, t, e: 0.5 * e + rng.standard_normal(e.shape)},
        "autocorrelated",
    ),
    "normality": ({"errors": lambda rng, t, e: rng.standard_t(3, e.shape) / 1.7}, "heavier"),
    "variance": ({"noise": "environmental"}, "noise='mixed' or 'environmental'"),
    "correlation": (
        {
            "errors": lambda rng, t, e: (
                rng.standard_normal(e.shape) + rng.standard_normal((len(e), 1))
            )
        },
        "use a full covariance",
    ),
    "mean": ({"mu_l": np.array([0.45, *[0.25] * 7])}, "Try `vary`"),
}


@pytest.mark.parametrize("test", FAULTS)
def test_a_fault_is_caught_and_explained(beetles, test):
    options, advice = FAULTS[test]
    for seed in range(3):
        found = lpafit.diagnose(
            lpafit.fit(beetles(seed, steps=50, **options), covariance="diagonal")
        )
        assert test in set(found.tests.query("failed")["test"])
        assert advice in " ".join(found.summary().split())


def test_cultures_that_differ_call_for_their_own_bootstrap(beetles, hunt):
    for fit in (hunt, lpafit.fit(beetles(0, b=np.linspace(5, 9, 8)))):
        found = lpafit.diagnose(fit)
        assert found.cultures_differ
        assert "bootstrap(kind='cultures')" in " ".join(found.findings)


def test_counting_error_leaves_its_mark(beetles):
    table = beetles(0, whole=True)
    assert not lpafit.diagnose(lpafit.fit(table)).counting_error
    table[list("LPA")] = 2 * np.random.default_rng(0).poisson(table[list("LPA")] / 2)
    found = lpafit.diagnose(lpafit.fit(table))
    assert found.counting_error
    assert "--observation poisson" in found.findings[0]


def test_the_mark_in_a_linear_model_is_a_regression_on_the_last_residual(birds):
    fit = lpafit.fit(birds(0, b=1.5), "gompertz", noise="environmental")
    residuals, z = fit.resid["N"].to_numpy(), np.log(fit.data["N"].to_numpy()[:-1])
    ols = sm.OLS(residuals, sm.add_constant(np.c_[z, np.append(0, residuals[:-1])])).fit()
    found = lpafit.diagnose(fit).tests.set_index("test")["statistic"]["counting error"]
    assert found == pytest.approx(ols.tvalues[2], abs=1e-3)


def test_poisson_noise_is_passed_or_found_too_narrow(few):
    sound, wide = (
        lpafit.diagnose(lpafit.fit(few(0, noise), "ricker", noise="poisson"))
        for noise in ("poisson", "negative-binomial")
    )
    assert {"dispersion", "counting error"} <= set(sound.tests["test"])
    assert not sound.findings
    assert "noise='negative-binomial'" in " ".join(wide.findings)


def test_holm_is_that_of_statsmodels():
    pvalues = np.random.default_rng(0).random(12) ** 4
    np.testing.assert_allclose(
        residual_tests.holm(pvalues), multipletests(pvalues, method="holm")[1]
    )


def test_the_plain_tests_are_those_of_statsmodels_and_scipy():
    z, fitted = np.random.default_rng(0).normal(0.2, 1, (2, 30))
    ranks = stats.rankdata(fitted)
    cubic = sm.OLS(z, np.vander(ranks, 4)).fit()
    for ours, theirs in [
        (residual_tests.variance_trend(z, fitted), het_breuschpagan(z, np.vander(ranks, 2))[:2]),
        (residual_tests.shape(z, fitted), (cubic.fvalue, cubic.f_pvalue, cubic.rsquared**0.5)),
        (residual_tests.mean(z), stats.ttest_1samp(z, 0)),
        (residual_tests.correlation(z, fitted), stats.pearsonr(z, fitted)),
        (residual_tests.normality(z), (*stats.shapiro(z), stats.kurtosis(z))),
    ]:
        assert ours[: len(theirs)] == pytest.approx(tuple(theirs))


def test_a_wrong_equation_bends_the_residuals(beetles):
    found = lpafit.diagnose(lpafit.fit(beetles(0, steps=50), fixed={"c_el": 0.004}))
    assert ("shape", "L") in set(found.tests.query("failed")[["test", "stage"]].itertuples(False))


def test_ljung_box_of_one_series_is_that_of_statsmodels(birds):
    fit = lpafit.fit(birds(0, steps=80), "ricker", noise="environmental")
    ours = lpafit.diagnose(fit, lags=4).tests.set_index("test").loc["autocorrelation"]
    theirs = acorr_ljungbox(fit.resid["N"].to_numpy(), lags=[4]).iloc[0]
    assert (ours["statistic"], ours["pvalue"]) == pytest.approx(tuple(theirs))


def test_no_lag_reaches_across_cultures_or_gaps(beetles):
    z, run = np.array([1.0, 0, -1, -1, 0, 1, 1, 0, -1]), np.repeat([0, 1, 2], 3)
    values, pairs = residual_tests.autocorrelations(z, run, 2)
    assert (values.tolist(), pairs.tolist()) == ([0, -0.5], [6, 3])
    table = beetles(0, n=2, steps=20).query("time != 10")
    counted = lpafit.diagnose(lpafit.fit(table)).autocorrelation.query("stage == 'L' and lag == 1")
    assert counted["pairs"].item() == 2 * (8 + 8)


def test_the_residuals_of_the_count_likelihood_are_normal_despite_zeros(example):
    assert "zeros may be the cause" in " ".join(lpafit.diagnose(example).findings)
    found = lpafit.diagnose(lpafit.fit("example", method="counts"))
    assert stats.kstest(found.residuals["residual"], "norm").pvalue > 0.001
    assert list(found.rsquared.index) == list(example.treatments)


def test_a_short_series_says_that_nothing_was_tested(birds):
    found = lpafit.diagnose(lpafit.fit(birds(0, steps=6), "ricker"))
    assert found.tests.empty
    assert "Nothing was tested" in found.summary()
