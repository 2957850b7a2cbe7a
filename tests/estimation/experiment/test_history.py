"""Lags and covariates, against the regressions that they are on the log scale."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import lpafit

LOG = {"noise": "environmental", "method": "ml"}
WEATHER = lpafit.Model(
    parameters={name: {"start": 0.01} for name in ("r", "c", "d", "u", "v", "w")},
    covariates={"rain": {}},
    next={"N": "N * exp(r - c*N - d*N[t-2] + u*rain[t-1] + v*rain + w*rain[t+1])"},
)


@pytest.fixture(scope="module")
def table():
    """Simulated: two sites, with a blank count, a blank in the rain and a gap."""
    rng, parts = np.random.default_rng(0), []
    for site in "ab":
        rain, n = rng.normal(2, 1, 40), [100.0, 120.0, 90.0]
        for t in range(2, 39):
            growth = 0.5 - 0.004 * n[t] - 0.002 * n[t - 2] + rain[t - 1 : t + 2] @ [0.05, 0.1, -0.1]
            n.append(n[t] * np.exp(growth + 0.1 * rng.standard_normal()))
        parts.append(pd.DataFrame({"culture": site, "time": range(40), "N": n, "rain": rain}))
    found = pd.concat(parts, ignore_index=True)
    found.loc[10, "N"] = found.loc[25, "rain"] = np.nan
    return found.drop(index=60)


def regression(table):
    wide = table.set_index(["culture", "time"]).unstack("culture").reindex(range(40))
    n, rain = wide["N"], wide["rain"]
    columns = [np.log(n.shift(-1) / n), -n, -n.shift(2), rain.shift(1), rain, rain.shift(-1)]
    rows = pd.concat([column.unstack() for column in columns], axis=1).dropna().to_numpy()
    return sm.OLS(rows[:, 0], sm.add_constant(rows[:, 1:])).fit()


def test_the_fit_is_the_regression_on_the_complete_rows(table):
    fit, ols = lpafit.fit(table, WEATHER, **LOG), regression(table)
    np.testing.assert_allclose(fit.params, ols.params, rtol=1e-6)
    np.testing.assert_allclose(fit.conf_int(), ols.conf_int(), rtol=1e-4)
    assert (fit.nobs, list(fit.resid), list(fit.treatments)) == (ols.nobs, ["N"], ["all"])
    said = " ".join(fit.summary().split())
    assert "3 counts with a blank covariate" in said
    assert "earlier counts that a lag needs" in said
    assert "--observation exact" in said
    assert "N[t-" not in said


def test_the_long_run_is_at_the_mean_unless_at_says_otherwise(table):
    fit = lpafit.fit(table, WEATHER, **LOG)
    r, c, d, *effects = fit.params
    for at, rain in ((None, table["rain"].mean()), ({"rain": 3.5}, 3.5)):
        found = lpafit.attractor(fit.system(at), 100).points["N"].item()
        assert found == pytest.approx((r + sum(effects) * rain) / (c + d))


def test_a_replicate_is_fitted_with_its_own_past(table):
    fit = lpafit.fit(table, WEATHER, **LOG)
    likelihood, observed = fit._likelihood, fit._likelihood.observed
    [counts] = grown = likelihood.grower(fit._point).grow(np.random.default_rng(0), 1)
    [theta] = likelihood.objective.refit(grown, fit._point.theta[None]).thetas
    replicate = table.set_index(["culture", "time"])
    replicate.loc[observed.index, "N"] = np.where(np.isnan(observed.values), np.nan, counts)[:, 0]
    np.testing.assert_allclose(theta, regression(replicate.reset_index()).params, rtol=1e-4)


def test_a_stage_that_copies_another_has_no_noise(birds):
    model = lpafit.Model(
        parameters={"a": {"start": 1}, "b1": {"start": 1}, "b2": {"start": -0.5}},
        next={"N": "exp(a + b1 * log(N) + b2 * log(M))", "M": "N"},
    )
    table = birds(0)
    copied = lpafit.fit(table.assign(M=table["N"].shift())[1:], model, **LOG)
    lagged = lpafit.fit(table, "delayed-gompertz", **LOG)
    np.testing.assert_allclose(copied.conf_int(), lagged.conf_int(), rtol=1e-4)
    assert list(copied.sigma["all"]) == ["N"]
    assert lpafit.bootstrap(copied, 200, seed=0).failed == 0
