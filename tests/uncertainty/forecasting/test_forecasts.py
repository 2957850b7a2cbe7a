import tracemalloc

import numpy as np
import pytest
from scipy import stats

import lpafit
from lpafit import LpafitError, forecast


@pytest.fixture(scope="module")
def ricker(birds):
    return lpafit.fit(birds(0), "ricker", noise="environmental")


def test_one_step_is_students_on_the_variance_of_unfitted_errors(birds):
    fit = lpafit.fit(birds(0, steps=14), "ricker", noise="environmental")
    found = forecast(fit, 1, n=100_000, above={"N": 250}, below={"N": 150}, seed=0)
    (b, c), x = fit.params, fit.data["N"].iloc[-1]
    variance = (fit.resid["N"] ** 2).sum() / 12 * (1 + 2 / 14)
    wanted = stats.t(12, np.log(b * x) - c * x, variance**0.5)
    first, last = found.bands.iloc[0], found.bands.iloc[-1]
    assert (first["time"], first["2.5%"], last["time"]) == (14, x, 15)
    ends = last[["2.5%", "50%", "97.5%"]].tolist()
    np.testing.assert_allclose(ends, np.exp(wanted.ppf([0.025, 0.5, 0.975])), rtol=0.008)
    chances = found.chances.iloc[-1][["N above 250", "N below 150", "extinct"]].tolist()
    np.testing.assert_allclose(
        chances, [wanted.sf(np.log(250)), wanted.cdf(np.log(150)), 0], atol=0.005
    )


def test_bands_and_chances_are_those_of_the_paths(ricker):
    # So many paths and steps that they are gathered in several slabs.
    options = {"n": 5000, "above": {"N": 380}, "seed": 0}
    found = forecast(ricker, 250, paths=True, **options)
    counts = found.paths.pivot(index="path", columns="step", values="N")
    np.testing.assert_allclose(found.bands["97.5%"], counts.quantile(0.975))
    np.testing.assert_allclose(found.bands["mean"], counts.mean())
    np.testing.assert_allclose(found.chances["N above 380"], (counts.cummax(axis=1) > 380).mean())
    assert forecast(ricker, 250, **options).bands.equals(found.bands)


def test_draws_add_the_uncertainty_of_the_parameters(birds):
    fit = lpafit.fit(birds(0, steps=12), "ricker", noise="environmental")
    draws = lpafit.bootstrap(fit, 2000, seed=0)
    logs = np.log(
        forecast(draws, 1, start=400, n=50_000, paths=True, seed=0).paths.query("step == 1")["N"]
    )
    means = np.log(draws.params["b"] * 400) - draws.params["c"] * 400
    # The variance of Student's t on 10 degrees of freedom, about the unbiased estimate.
    noise = (fit.resid["N"] ** 2).sum() / 10 * 10 / 8
    assert logs.var() == pytest.approx(means.var() + noise, rel=0.03)


def test_own_settings_others_and_a_schedule(example):
    def adults(**options):
        bands = forecast(example, 2, n=50, integer=False, seed=0, paths=True, **options).paths
        return bands.query("culture == '2' and path == 0")[["P", "A"]].to_numpy()

    for options, c_pa in [
        ({}, (0.35, 0.35)),
        ({"at": {"c_pa": 0.1}}, (0.1, 0.1)),
        ({"at": {"V": [7, 1, 1]}}, (0.05, 0.35)),
    ]:
        P, A = adults(**options).T
        np.testing.assert_allclose(
            A[1:], P[:-1] * np.exp(-np.multiply(c_pa, A[:-1])) + 0.04 * A[:-1]
        )


def test_extinction_under_poisson_and_binomial_events(example):
    at = {"c_pa": 0.35, "mu_a": 0.96}
    found = forecast(
        example, 3, start=(1, 0, 0), at=at, n=100_000, noise="poisson-binomial", seed=0
    )
    # One larva must live to be a pupa and an adult, and that adult must live or leave a larva.
    mu_l, eggs = example.params["mu_l"], example.params["b"] * np.exp(-example.params["c_ea"])
    wanted = [0, mu_l, mu_l, mu_l + (1 - mu_l) * 0.96 * np.exp(-eggs)]
    np.testing.assert_allclose(found.chances["extinct"], wanted, atol=0.005)


def test_memory_does_not_grow_with_paths_times_steps(ricker):
    def peak(steps):
        tracemalloc.start()
        try:
            forecast(ricker, steps, n=10_000, seed=0, workers=1)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    forecast(ricker, 1)
    assert peak(2000) < 1.5 * peak(200)


def test_mistakes(ricker):
    for options, message in [
        ({"above": {"L": 3}}, "Unknown stage"),
        ({"start": (1, 2)}, "one number for each stage"),
        ({"quantiles": [95]}, "at most 1"),
        ({"at": {"d": 1}}, "Unknown name in at"),
        ({"noise": "demographic"}, "Unknown noise"),
        ({"paths": 20_000}, "paths"),
        ({"integer": 1}, "integer"),
        ({"n": 10**9}, "at most"),
        ({"steps": 10**12}, "at most"),
        ({"steps": 10**5, "n": 10**6}, "the limit is .*--paths"),
        ({"steps": 10**4, "paths": True}, "rows of paths"),
    ]:
        with pytest.raises(LpafitError, match=message):
            forecast(ricker, **{"steps": 2, **options})
