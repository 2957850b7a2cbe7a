from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import lpafit

pytestmark = pytest.mark.filterwarnings("ignore::lpafit.LpafitWarning")


@pytest.fixture(scope="module")
def fit():
    """Of a simulated Gompertz series, counted with lognormal error."""
    rng, logs = np.random.default_rng(0), [5.0]
    for _ in range(149):
        logs.append(1 + 0.8 * logs[-1] + rng.normal(0, 0.3))
    counts = np.exp(logs + rng.normal(0, 0.25, 150))
    table = pd.DataFrame({"culture": "moor", "time": range(150), "N": counts})
    options = {"noise": "environmental", "observation": "lognormal", "initial": "stationary"}
    return lpafit.fit(table, "gompertz", **options)


def test_a_forecast_starts_from_kalmans_uncertain_present(fit):
    (a, c, error), variance = fit.params, fit.sigma["all"].iloc[0, 0]
    kalman = sm.tsa.SARIMAX(np.log(fit.data["N"]), trend="c", measurement_error=True)
    states = kalman.filter([a, c, error**2, variance])
    found = lpafit.forecast(fit, 1, n=40_000, seed=0)
    now = states.filtered_state[0, -1], states.filtered_state_cov[0, 0, -1] ** 0.5
    then = states.predicted_state[0, -1], states.predicted_state_cov[0, 0, -1] ** 0.5
    wanted = [stats.norm(*own).ppf([0.025, 0.5, 0.975]) for own in (now, then)]
    np.testing.assert_allclose(np.log(found.bands[["2.5%", "50%", "97.5%"]]), wanted, atol=0.025)
    assert "true counts" in found.summary()
    past = lpafit.plots.forecast(found).lines[-1].get_ydata()
    np.testing.assert_array_equal(past, fit.states["estimate"].tail(20))


def test_a_fit_that_only_bridges_gaps_forecasts_whole_animals(birds):
    table = birds(0).round().drop(index=7)
    fit = lpafit.fit(table, "ricker", noise="environmental", observation="exact")
    found = lpafit.forecast(fit, 2, n=20, paths=True, seed=0)
    assert (found.paths["N"] % 1 == 0).all()
    assert not found.notes


@pytest.mark.parametrize("kind", ["parametric", "posterior"])
def test_draws_go_through_to_the_long_run_and_to_arviz(fit, kind):
    if kind == "posterior":
        draws = lpafit.mcmc(fit, seed=0)
        assert "Cholesky" in draws.priors["noise covariance"]
    else:
        draws = lpafit.bootstrap(fit, 200, seed=0)
    assert (draws.kind, draws.converged) == (kind, True)
    assert draws.params["c"].std() == pytest.approx(fit.bse["c"], rel=0.35)
    every = len(draws) // 40
    draws = replace(draws, _thetas=draws._thetas[::every], _sigmas=draws._sigmas[::every])
    found = lpafit.classify(draws)
    np.testing.assert_allclose(found.table["lyapunov"], np.log(draws.params["c"]), atol=1e-3)
    terms = draws.to_arviz(log_likelihood=True, predictions=True)["log_likelihood"]["transitions"]
    best = fit.llf - np.log(fit.data["N"]).sum()
    # Draws of four estimates lie 4/2 below the peak, on average.
    assert best - terms.sum("transition").mean() == pytest.approx(2, abs=1.5)
