"""Poisson and negative-binomial noise, against statsmodels' regressions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import lpafit

NOISES = pytest.mark.parametrize("noise", ["poisson", "negative-binomial"])


def census(noise, cultures=10):
    """Simulated: Ricker cultures of a few animals."""
    rng, counts = np.random.default_rng(0), [np.full(cultures, 5)]
    for _ in range(24):
        mean = 3 * counts[-1] * np.exp(-0.1 * counts[-1])
        counts.append(
            rng.poisson(mean * (1 if noise == "poisson" else rng.gamma(5, 0.2, cultures)))
        )
    index = pd.MultiIndex.from_product([range(cultures), range(25)], names=["culture", "time"])
    return pd.DataFrame({"N": np.transpose(counts).ravel()}, index).reset_index()


@NOISES
def test_the_fit_is_the_regression(noise):
    table = census(noise)
    now = table[(table["time"] < 24) & (table["N"] > 0)]["N"]
    kind = sm.Poisson if noise == "poisson" else sm.NegativeBinomial
    model = kind(
        table["N"][now.index + 1].to_numpy(), sm.add_constant(-now.values), exposure=now.values
    )
    theirs, fit = (
        model.fit(disp=0, method="bfgs", gtol=1e-7),
        lpafit.fit(table, "ricker", noise=noise),
    )
    b, n = np.exp(theirs.params[0]), len(now)
    np.testing.assert_allclose(fit.params, [b, *theirs.params[1:]], rtol=1e-5)
    wider = 1 if noise == "poisson" else np.sqrt(n / (n - 2))
    np.testing.assert_allclose(fit.bse[:2], wider * theirs.bse[:2] * [b, 1], rtol=1e-3)
    assert (fit.llf, fit.aic) == pytest.approx((theirs.llf, theirs.aic))
    assert (fit.sigma, fit.system().noise) == ({}, noise)
    assert f"with {noise} noise." in " ".join(fit.summary().split())


@NOISES
def test_residuals_are_normal_and_replicates_have_the_standard_error(noise):
    fit, rng = lpafit.fit(census(noise, 40), "ricker", noise=noise), np.random.default_rng(0)
    predictive = fit._likelihood.predictive(fit._point)
    z = predictive.standardised(rng)
    assert stats.kstest(z[~np.isnan(z)], "norm").pvalue > 0.01
    assert predictive.log_likelihoods().sum() == pytest.approx(fit.llf)
    np.testing.assert_allclose(lpafit.bootstrap(fit, 300, seed=0).params.std(), fit.bse, rtol=0.15)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"method": "cls"}, "own likelihood"), ({"noise_by": "culture"}, "has no Σ")],
)
def test_what_a_law_cannot_do_is_refused(options, words):
    with pytest.raises(lpafit.LpafitError, match=words):
        lpafit.fit(census("poisson"), "ricker", noise="poisson", **options)


def test_counts_that_a_law_cannot_give_are_named(birds, beetles):
    with pytest.raises(lpafit.LpafitError, match=r"needs whole numbers.*time 1,"):
        lpafit.fit(birds(0), "ricker", noise="poisson")
    table = beetles(0, n=2, whole=True)
    table.loc[5, "A"] = 0
    with pytest.raises(lpafit.LpafitError, match=r"nothing comes of nothing.*time 6, stage L"):
        lpafit.fit(table, noise="poisson")
