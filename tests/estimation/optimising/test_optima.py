"""Optima that fit nearly as well are kept and named; points on a ridge are not."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from threadpoolctl import threadpool_info, threadpool_limits

import lpafit
from lpafit.estimation.fitting import refit
from lpafit.estimation.optimising.search import minimise


def allee(k, a):
    parameters = {"r": {"start": 0.1}, "K": {"start": k}, "A": {"start": a}}
    return lpafit.Model(parameters=parameters, next={"N": "N * exp(r * (1 - N/K) * (N/A - 1))"})


def series(seed):
    values = {"r": 0.2, "K": 500, "A": 100}
    system = lpafit.System(allee(1, 1), values, noise="environmental", sigma=0.002)
    return lpafit.simulate(system, 160, 30, seed=seed)


@pytest.mark.parametrize("method", ["cls", "ml"])
@pytest.mark.parametrize("seed", range(3))
def test_both_sides_of_a_symmetry_are_named(seed, method):
    fit = lpafit.fit(series(seed), allee(1, 1), noise="environmental", method=method)
    own, other = fit.optima.to_numpy()
    np.testing.assert_allclose(own, [*fit.params, fit.llf])
    np.testing.assert_allclose(other, own[[0, 2, 1, 3]], rtol=1e-4)
    assert "Another optimum fits just as well" in fit.notes[0]
    assert len(refit(fit, noise="demographic").optima) == 2


@pytest.mark.parametrize(("k", "a"), [(400, 50), (50, 400)])
def test_of_equal_optima_the_one_nearest_the_start_leads(k, a):
    found = lpafit.fit(series(0), allee(k, a), noise="environmental").params
    assert (found["K"] > found["A"]) == (k > a)


def test_one_optimum_and_a_ridge_have_no_rivals(beetles):
    assert len(lpafit.fit(beetles(0)).optima) == 1
    with pytest.warns(lpafit.LpafitWarning, match="do not identify"):
        assert len(lpafit.fit(beetles(0).assign(A=50.0)).optima) == 1


def test_scipy_searches_on_one_blas_thread_and_gives_the_others_back(monkeypatch):
    def threads():
        return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    fit, real, seen = lpafit.fit(series(1), "ricker"), optimize.minimize, []
    monkeypatch.setattr(
        optimize, "minimize", lambda *a, **k: seen.append(threads()) or real(*a, **k)
    )
    with threadpool_limits(2, "blas"):
        before = threads()
        minimise(fit._likelihood.objective, 1.1 * fit._point.theta)
        assert len(seen) == 1 and seen[0] <= {1} and threads() == before


@pytest.mark.filterwarnings("ignore::lpafit.LpafitWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("method", ["cls", "ml"])
def test_an_estimate_whose_curvature_overflows_is_not_identified(method):
    logs = np.cumsum(np.random.default_rng(50).normal(0, 0.2, 29))
    walk = pd.DataFrame({"time": range(29), "N": 1000 * np.exp(logs)})
    start = {"r": 4.685, "K": 4.4e-157, "theta": 5.07e-5}
    fit = lpafit.fit(walk, "theta-logistic", noise="environmental", method=method, start=start)
    assert "K" in fit.unidentified and fit.conf_int().isna().all(axis=None)
    # In this limit the model is Gompertz's.
    limit = lpafit.fit(walk, "gompertz", noise="environmental", method=method)
    assert limit.llf - 0.5 < fit.llf <= limit.llf + 1e-6
