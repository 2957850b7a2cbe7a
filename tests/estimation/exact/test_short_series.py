"""Intervals and noise allow for how much of a short series the fit has used up."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, strategies as st
from scipy import stats

import lpafit
from lpafit.estimation.exact import leverage

LINEAR = lpafit.Model(
    parameters={"r": {"start": 0.5}, "c": {"start": 0.001}}, next={"N": "N * exp(r - c * N)"}
)


def regression(table):
    n = table["N"].to_numpy()
    return sm.OLS(np.log(n[1:] / n[:-1]), sm.add_constant(-n[:-1]))


@given(st.integers(0, 1000), st.integers(5, 25))
def test_ml_gives_the_t_interval_of_the_regression(birds, seed, steps):
    table = birds(seed, steps)
    fit, ols = (
        lpafit.fit(table, LINEAR, noise="environmental", method="ml"),
        regression(table).fit(),
    )
    # By centre and width, since an end near 0 is a difference of the two.
    np.testing.assert_allclose(fit.conf_int().mean(axis=1), ols.params, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(np.diff(fit.conf_int()), np.diff(ols.conf_int()), rtol=1e-6)
    assert fit.sigma["all"].iloc[0, 0] == pytest.approx(ols.ssr / steps)
    assert fit._likelihood.unshrunk(fit._point).sigma.item() == pytest.approx(ols.scale)


@pytest.mark.parametrize("seed", range(6))
def test_least_squares_is_never_narrower_and_doubts_a_wide_sandwich(birds, seed):
    table = birds(seed, 14)
    fit, model = lpafit.fit(table, LINEAR, noise="environmental"), regression(table)
    x, ols = model.exog, model.fit()
    errors = np.maximum(ols.bse, model.fit(cov_type="HC2").bse)
    residual = np.eye(14) - x @ np.linalg.pinv(x)
    for j, name in enumerate(fit.params.index):
        g = residual * (np.linalg.pinv(x)[j] / np.sqrt(np.diag(residual)))
        values = np.linalg.eigvalsh(g.T @ g)
        theirs, share = values.sum() ** 2 / (values**2).sum(), (ols.bse[j] / errors[j]) ** 2
        reach = stats.t.ppf(0.975, 1 / (share / 12 + (1 - share) / theirs)) * errors[j]
        assert fit.conf_int().loc[name, "upper"] == pytest.approx(ols.params[j] + reach, rel=1e-5)


@pytest.mark.parametrize("resample", [None, np.random.default_rng(1)])
def test_replicates_have_the_unshrunk_noise(birds, resample):
    table = birds(2, 8)
    fit = lpafit.fit(table, LINEAR, noise="environmental")
    source, rng = fit._likelihood.grower(fit._point, resample=resample), np.random.default_rng(0)
    firsts = np.concatenate([source.grow(rng, 64)[:, 0, 0] for _ in range(200)])
    assert np.log(firsts).var() == pytest.approx(regression(table).fit().scale, rel=0.05)


def test_resampled_cultures_have_the_loss_of_their_table(example):
    likelihood, picks = example._likelihood, np.array([0, 0, 3, 3, 3, 10, 5])
    table, names = example.data, likelihood.observed.culture.names
    parts = [table[table["culture"] == names[c]].assign(culture=i) for i, c in enumerate(picks)]
    wanted, objective = lpafit.fit(pd.concat(parts)), likelihood.resampled(picks)
    found = replace(objective, tolerance=1e-10).solve(objective.with_rates(example._point.theta))
    np.testing.assert_allclose(found.theta, wanted.params, rtol=1e-5)
    rough = objective.solve(objective.with_rates(example._point.theta))
    assert (np.abs(rough.theta - wanted.params) < 0.01 * wanted.bse).all()


@pytest.mark.parametrize("entries", [5000, 500], ids=["all kept", "most made again"])
@pytest.mark.parametrize("method", ["cls", "ml"])
def test_leverages_are_the_same_in_pieces(method, entries, monkeypatch):
    whole = lpafit.fit("example", method=method)
    monkeypatch.setattr(leverage, "_ENTRIES", entries)
    np.testing.assert_allclose(lpafit.fit("example", method=method).bse, whole.bse, rtol=1e-9)
