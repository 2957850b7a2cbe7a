"""Both filters against independent ones: Kalman's, a grid, and the likelihood of exact counts."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy import optimize, stats

import lpafit
from lpafit.estimation.likelihood import Point

LOG = {"noise": "environmental"}


def kalman(logs, a, lags, variance, error):
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    model = SARIMAX(logs, order=(len(lags), 0, 0), trend="c", measurement_error=True)
    return model.smooth([a, *lags, error**2, variance])


@pytest.fixture(scope="module", params=["gompertz", "delayed-gompertz"])
def linear(request):
    rng, logs = np.random.default_rng(3), [4.0, 4.0]
    for _ in range(58):
        logs.append(rng.normal(2 + 0.9 * logs[-1] - 0.4 * logs[-2], 0.3))
    logs = rng.normal(logs, 0.25)
    logs[[7, 20, 21, 22]] = np.nan
    table = pd.DataFrame({"time": range(60), "N": np.exp(logs)}).drop(index=[20, 21, 22])
    options = {"observation": "lognormal", "initial": "stationary", "fixed": {"N.error": 0.25}}
    return logs, lpafit.fit(table, request.param, **LOG, **options)


def test_a_log_linear_fit_is_that_of_statsmodels_kalman_filter(linear):
    logs, fit = linear
    (a, *lags), variance = fit.params, fit.sigma["all"].iloc[0, 0]
    known = kalman(logs, a, lags, variance, 0.25)
    assert fit.llf == pytest.approx(known.llf, abs=1e-7)
    best = optimize.minimize(
        lambda x: -kalman(logs, x[0], x[1:-1], x[-1], 0.25).llf,
        [a, *lags, variance],
        method="Nelder-Mead",
        options={"maxfev": 60},
    )
    assert -best.fun < fit.llf + 1e-7
    mean, sd = known.smoothed_state[0], np.sqrt(known.smoothed_state_cov[0, 0])
    np.testing.assert_allclose(np.log(fit.states["estimate"]), mean, atol=1e-6)
    np.testing.assert_allclose(np.log(fit.states["upper"]), mean + 1.959964 * sd, atol=1e-6)
    residuals = fit._likelihood.predictive(fit._point).standardised(np.random.default_rng(0))[:, 0]
    seen = ~np.isnan(logs)
    np.testing.assert_allclose(
        residuals[seen], known.standardized_forecasts_error[0, seen], atol=1e-6
    )


def test_forecasts_start_from_the_kalman_filters_present(linear):
    logs, fit = linear
    known = kalman(logs, fit.params["a"], list(fit.params)[1:], fit.sigma["all"].iloc[0, 0], 0.25)
    points = (np.repeat(own[None], 20_000, axis=0) for own in fit._point)
    now = np.log(fit._likelihood.states_at(59, *points, np.random.default_rng(0))[:, 0])
    assert now.mean() == pytest.approx(known.filtered_state[0, -1], abs=0.006)
    assert now.var() == pytest.approx(known.filtered_state_cov[0, 0, -1], rel=0.04)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-1, 3), st.floats(-0.55, 0.55), st.floats(0.01, 1))
def test_the_loss_is_kalmans_anywhere(linear, a, lag, sd):
    logs, fit = linear
    lags = [lag, -0.4][: len(fit.params) - 1]
    loss = fit._likelihood.objective.losses(np.array([[a, *lags, sd]]))[0]
    assert -loss == pytest.approx(kalman(logs, a, lags, sd**2, 0.25).llf, rel=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_counts_that_are_high_and_low_in_turn_converge_on_the_edge_of_stability(seed):
    """There the state is a mean, plus or minus one normal number, which has a closed form."""
    signs, errors = (-1.0) ** np.arange(24), np.tile([0.3, 0.3, -0.3, -0.3], 6)
    logs = 12 + 0.2 * signs + errors + np.random.default_rng(seed).normal(0, 0.01, 24)
    table = pd.DataFrame({"time": range(24), "N": np.exp(logs)})
    fit = lpafit.fit(table, "gompertz", observation="lognormal", initial="stationary", **LOG)
    swing = (logs @ signs) ** 2 / 24
    error = (24 * logs.var() - swing) / 23
    assert fit.llf == pytest.approx(
        -(24 * np.log(2 * np.pi * np.e * error) + np.log(swing / error)) / 2, abs=1e-3
    )
    assert fit.converged and fit.at_bound == ("c",) and not fit.unidentified
    assert np.isnan(fit.bse["c"]) and any("stops being stable" in note for note in fit.notes)


def binomial(count, size):
    whole, part = np.divmod(size, 1)
    return (1 - part) * stats.binom.pmf(count, whole, 0.6) + part * stats.binom.pmf(
        count, whole + 1, 0.6
    )


LAWS = {
    "poisson": (
        {"detection": 0.3},
        lambda rng, x: rng.poisson(0.3 * x),
        lambda y, x: stats.poisson.pmf(y, 0.3 * x),
    ),
    "negative-binomial": (
        {"fixed": {"N.kappa": 0.1}},
        lambda rng, x: rng.negative_binomial(10, 10 / (10 + x)),
        lambda y, x: stats.nbinom.pmf(y, 10, 10 / (10 + x)),
    ),
    "binomial": (
        {"detection": 0.6},
        lambda rng, x: rng.binomial(x.round().astype(int), 0.6),
        binomial,
    ),
    "lognormal": (
        {"fixed": {"N.error": 0.2}},
        lambda rng, x: rng.lognormal(np.log(x), 0.2),
        lambda y, x: stats.norm.pdf(np.log(y), np.log(x), 0.2),
    ),
    "normal": (
        {"fixed": {"N.error": 8}},
        lambda rng, x: np.abs(rng.normal(x, 8)),
        lambda y, x: stats.norm.pdf(y, x, 8),
    ),
}


@pytest.mark.parametrize("law", LAWS)
def test_every_law_reaches_the_grids_maximum(law, grow, on_grid):
    options, draw, chance = LAWS[law]
    table = grow(1, b=9.0, censuses=30)
    table["N"] = np.where(table["time"] == 11, np.nan, draw(np.random.default_rng(2), table["N"]))
    fit = lpafit.fit(table, "ricker", observation=law, initial={"N": 50}, **LOG, **options)
    centre = np.append(fit.params, np.sqrt(fit.sigma["all"].iloc[0, 0]))

    def exact(theta):
        return on_grid(table["N"].to_numpy(), chance, *theta, first=50.0)

    here, found = exact(centre), lpafit.particle_filter(fit, particles=1000, seed=0, workers=1)
    assert fit.llf == pytest.approx(here, abs=0.1)
    assert found.stderr < 0.03 and found.llf == pytest.approx(here, abs=4 * found.stderr + 0.005)
    # What a Newton step on the grid's llf could still gain.
    root = np.linalg.cholesky(fit._covariance).T
    slopes = [(exact(centre + 0.1 * step) - exact(centre - 0.1 * step)) / 0.2 for step in root]
    assert np.sum(np.square(slopes)) / 2 < 0.1


def test_a_chaotic_series_with_zeros_is_corrected_towards_the_grid(grow, on_grid):
    table = grow(5, b=44.7, c=1.0, sd=0.3, first=7.0, censuses=50)
    table["N"] = np.random.default_rng(5).poisson(3 * table["N"])
    fit = lpafit.fit(table, "ricker", observation="poisson", detection=3, initial={"N": 7}, **LOG)
    likelihood = fit._likelihood
    plain = likelihood.restored(None).objective.solve(fit._point.theta).theta

    def exact(theta):
        return on_grid(table["N"].to_numpy(), lambda y, x: stats.poisson.pmf(y, 3 * x), *theta, 7.0)

    assert "corrected for that" in " ".join(fit.summary().split())
    assert exact(fit._point.theta) > exact(plain) + 0.02
    assert fit.llf == pytest.approx(exact(fit._point.theta), abs=0.15)
    # Profiles and the posterior see the same correction.
    assert likelihood.objective.solve(plain).loss == pytest.approx(-fit.llf, abs=1e-4)


def test_refits_of_a_chaotic_series_do_not_run_into_a_needle_at_no_noise(grow):
    table = grow(5, b=44.7, c=1.0, sd=0.3, first=7.0, censuses=50)
    table["N"] = np.random.default_rng(5).poisson(10 * table["N"])
    options = {"fixed": {"c": 1}, "detection": "estimate", "initial": {"N": 7}}
    fit = lpafit.fit(table, "ricker", observation="poisson", **options, **LOG)
    draws = lpafit.bootstrap(fit, 300, seed=1)
    assert draws.failed == 0
    np.testing.assert_allclose(draws.params.std(), fit.bse, rtol=0.3)


def test_a_chaotic_orbit_that_follows_the_counts_by_chance_is_set_aside(grow):
    table = grow(4, b=44.7, c=1.0, sd=0.3, first=7.0, censuses=50)
    table["N"] = np.random.default_rng(4).poisson(3 * table["N"])
    fit = lpafit.fit(table, "ricker", observation="poisson", detection=3, initial={"N": 7}, **LOG)
    assert any("set aside" in note for note in fit.notes)
    assert abs(fit.params["b"] - 44.7) < 3 * fit.bse["b"]


def test_the_particle_filter_is_unbiased_even_with_few_particles(grow, on_grid):
    table = grow(5, b=25.0, c=1.0, sd=0.4, first=2.0, censuses=25)
    table["N"] = np.random.default_rng(5).poisson(table["N"])
    fit = lpafit.fit(table, "ricker", observation="poisson", initial={"N": 2}, **LOG)
    truth = np.array([25, 1, 0.4])
    fit = replace(fit, _point=Point(truth, np.full((1, 1, 1), 0.4**2)))
    exact = on_grid(table["N"].to_numpy(), stats.poisson.pmf, *truth, 2.0)
    found = [lpafit.particle_filter(fit, particles=64, seed=seed, workers=1) for seed in range(60)]
    ratios = np.exp([one.llf - exact for one in found])
    assert ratios.mean() == pytest.approx(1, abs=3.5 * stats.sem(ratios))
    assert np.mean([one.stderr for one in found]) == pytest.approx(np.log(ratios).std(), rel=0.4)
    assert lpafit.particle_filter(fit, particles=64, seed=0, workers=2).llf == found[0].llf


def test_the_particle_filter_stays_precise_as_the_error_vanishes(grow):
    table = grow(6, b=12.0)
    fit = lpafit.fit(table, "ricker", observation="lognormal", fixed={"N.error": 1e-4})
    found = lpafit.particle_filter(fit, particles=256, seed=0, workers=1)
    plain = lpafit.fit(table, "ricker", method="ml")
    roots_to_logs = np.log(np.sqrt(table["N"][1:]) / 2).sum()
    assert found.ess > 200 and found.llf == pytest.approx(plain.llf + roots_to_logs, abs=0.01)


def test_whole_animals_that_die_out_match_a_sum_over_all_their_numbers():
    rng, rows = np.random.default_rng(7), []
    for culture in range(6):
        true = 6
        for time in range(15):
            rows.append((culture, time, rng.binomial(true, 0.6)))
            true = rng.poisson(2 * true * np.exp(-0.15 * true))
    table = pd.DataFrame(rows, columns=["culture", "time", "N"])
    options = {"noise": "poisson", "observation": "binomial", "detection": 0.6}
    fit = lpafit.fit(table, "ricker", initial={"N": 6}, **options)
    numbers, (b, c), exact = np.arange(60), fit.params, 0.0
    matrix = stats.poisson.pmf(numbers, (b * numbers * np.exp(-c * numbers))[:, None])
    for _, own in table.groupby("culture"):
        belief = (numbers == 6).astype(float)
        for count in own["N"]:
            belief = belief * stats.binom.pmf(count, numbers, 0.6) @ matrix
        exact += np.log(belief.sum())
    found = lpafit.particle_filter(fit, seed=0, workers=1)
    assert (table.groupby("culture")["N"].last() == 0).any()
    assert found.llf == pytest.approx(exact, abs=4 * found.stderr) and found.stderr < 0.05


@pytest.mark.parametrize("noise", ["environmental", "mixed", "poisson", "negative-binomial"])
def test_exact_counts_with_nothing_missing_give_the_plain_fit(noise, grow):
    table = grow(8, cultures=2, censuses=25)
    table["N"] = np.random.default_rng(8).poisson(table["N"])
    method = {} if "poisson" in noise or "binomial" in noise else {"method": "ml"}
    plain = lpafit.fit(table, "ricker", noise=noise, **method)
    fit = lpafit.fit(table, "ricker", noise=noise, observation="exact")
    assert fit.llf == pytest.approx(plain.llf, abs=1e-5) and fit.aic == pytest.approx(plain.aic)
    np.testing.assert_allclose(fit.params[:2], plain.params[:2], rtol=1e-4)
    np.testing.assert_allclose(fit.bse[:2], plain.bse[:2], rtol=0.03)


def test_so_do_beetles_with_an_exact_stage_and_a_counted_rate():
    plain, fit = lpafit.fit("example", method="ml"), lpafit.fit("example", observation="exact")
    assert fit.llf == pytest.approx(plain.llf, abs=1e-6) and fit.nobs == plain.nobs
    np.testing.assert_allclose(fit.conf_int(), plain.conf_int(), rtol=1e-3)
    for name, sigma in plain.sigma.items():
        np.testing.assert_allclose(fit.sigma[name], sigma, atol=1e-4)


def test_residuals_and_intervals_are_calibrated_for_counts_grown_from_the_fit(grow):
    table = grow(9, cultures=6, censuses=60, c=0.2, first=5.0)
    table["N"] = np.random.default_rng(9).poisson(table["N"])
    fit = lpafit.fit(table, "ricker", observation="poisson", **LOG)
    likelihood, rng = fit._likelihood, np.random.default_rng(0)
    predictive = likelihood.predictive(Point(*fit._point))
    assert stats.kstest(predictive.standardised(rng).ravel(), "norm").pvalue > 0.01
    lower, upper = predictive.interval(0.2)
    drawn = np.array([predictive.draw(rng) for _ in range(400)])
    assert (drawn < lower).mean() < 0.1 < (drawn <= lower).mean()
    assert (drawn > upper).mean() < 0.1 < (drawn >= upper).mean()
    grown = likelihood.grower(fit._point).grow(rng, 20)
    assert grown.mean() == pytest.approx(table["N"].mean(), rel=0.05)
    assert grown.std() == pytest.approx(table["N"].std(), rel=0.12)
