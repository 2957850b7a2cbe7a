"""Intervals of derived quantities and of the demography, from fits and from draws."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import lpafit
from lpafit import LpafitError, LpafitWarning, demography, derive
from lpafit.ecology.derived import derived

R0 = "b * (1 - mu_l) / mu_a"
ENDS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def wood(birds):
    return lpafit.fit(birds(1, steps=14), "ricker", noise="environmental", method="ml")


@pytest.fixture(scope="module")
def wood_draws(wood):
    return lpafit.bootstrap(wood, 200, seed=1, workers=1)


@pytest.fixture(scope="module")
def example_draws(example):
    return lpafit.bootstrap(example, 100, seed=1, workers=1)


def with_draws(draws, **columns):
    thetas = draws._thetas.copy()
    for name, column in columns.items():
        thetas[:, draws.fit.params.index.get_loc(name)] = column
    return replace(draws, _thetas=thetas)


def test_the_delta_method_is_that_of_a_regression(wood, values):
    n = wood.data["N"].to_numpy()
    line = sm.OLS(np.diff(np.log(n)), sm.add_constant(n[:-1])).fit()
    found = derived(wood, ["log(b)"]).table.iloc[0]
    assert_allclose(found, [line.params[0], *line.conf_int()[0]], rtol=1e-4)
    r, slope = line.params
    gradient = np.array([-1 / slope, r / slope**2])
    reach = stats.t.ppf(0.95, line.df_resid) * np.sqrt(gradient @ line.cov_params() @ gradient)
    expected = -r / slope + np.array([0, -reach, reach])
    table = demography(wood, alpha=0.1).table.set_index("quantity")
    assert_allclose(table.loc["equilibrium[N]", ENDS].to_numpy(float), expected, rtol=1e-4)
    assert_allclose(derived(wood, ["log(b) / c"], alpha=0.1).table.iloc[0], expected, rtol=1e-4)


def test_a_parameter_has_its_own_interval(wood, wood_draws, example_draws):
    for source in (wood, wood_draws, example_draws):
        assert_allclose(derive(source, "b")[["lower", "upper"]], source.conf_int().loc["b"])


def test_demography_and_derive_agree(example, example_draws):
    for source in (example, example_draws):
        table = demography(source).table.query("quantity == 'R0'").set_index("treatment")
        assert list(table.index) == list(example.treatments)
        for treatment in table.index[:2]:
            expected = derived(source, [R0], treatment).table.iloc[0]
            assert_allclose(table.loc[treatment, ENDS].to_numpy(float), expected, rtol=1e-6)


def test_draws_and_the_delta_method_agree_on_a_large_census(example, example_draws):
    at = {"c_pa": 0.005, "mu_a": 0.3}
    for part in ("table", "elasticities"):
        one, other = (getattr(demography(source, at), part) for source in (example, example_draws))
        assert_allclose(one["estimate"], other["estimate"])
        widths = [(own["upper"] - own["lower"]).to_numpy() for own in (one, other)]
        assert_allclose(*np.nan_to_num(widths), rtol=0.5, atol=1e-6)


def test_draws_where_it_is_undefined_are_counted(wood_draws, values, said):
    b = np.where(np.arange(len(wood_draws)) < 20, 0.5, wood_draws.params["b"])
    draws = with_draws(wood_draws, b=b)
    with pytest.warns(LpafitWarning, match="undefined at 10.0% of the draws"):
        found = derive(draws, "where(log(b - 1) > 0, 1, 2)")
    assert found.notna().all() and found.attrs["notes"]
    result = demography(draws)
    assert said(result, "no positive equilibrium in 10.0% of the draws")
    assert values(result, "lower")["equilibrium[N]"] > 0
    result = demography(with_draws(wood_draws, b=np.where(b > 0.5, 0.5, 2.0)))
    assert np.isnan(values(result, "lower")["equilibrium[N]"]) and said(result, "no interval")


def test_every_draw_keeps_to_the_upper_equilibrium(birds, values):
    census = birds(2, b=1.5, c=0.002, sd=0.05)
    fit = lpafit.fit(census, "allee", noise="environmental", fixed={"a": 0.5})
    draws = lpafit.bootstrap(fit, 100, seed=1, workers=1)
    draws = with_draws(draws, K=fit.params["K"] * np.geomspace(0.2, 5, len(draws)))
    table = demography(draws).table.set_index("quantity")
    expected = derived(draws, ["K"]).table.iloc[0].clip(lower=0)
    assert_allclose(table.loc["equilibrium[N]", ENDS].to_numpy(float), expected)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("log(-b)", "undefined at the estimates"),
        ("b / (c - c)", "infinite at the estimates"),
        ("b > 1", "flat or has no slope"),
        ("exp(3 * b)", "far from linear"),
    ],
)
def test_what_the_delta_method_cannot_do_is_said(wood, text, words):
    with pytest.warns(LpafitWarning, match=words):
        found = derive(wood, text)
    assert np.isnan(found["lower"]) == (words != "far from linear")


def test_levels_come_from_at_or_by_name(birds):
    diets = {"wheat": birds(1), "rice": birds(2, b=4)}
    census = pd.concat([own.assign(culture=k, diet=k) for k, own in diets.items()])
    fit = lpafit.fit(census, "ricker", noise="environmental", vary={"b": "diet"})
    b = fit.params
    assert derive(fit, "2 * b", at={"diet": "rice"})["estimate"] == 2 * b["b[rice]"]
    assert derive(fit, "b[rice] - b[wheat]")["estimate"] == b["b[rice]"] - b["b[wheat]"]
    assert_allclose(derive(fit, "c")[1:], fit.conf_int().loc["c"])
    with pytest.raises(LpafitError, match="differs by diet"):
        derive(fit, "b")
    with pytest.raises(LpafitError, match=r"'b\[oats\]' is no estimate"):
        derive(fit, "b[oats]")


def test_a_product_that_is_identified_though_its_factors_are_not(birds, wood_draws, said):
    parameters = {name: {"start": 1.5, "min": 0} for name in "fs"} | {"c": {"start": 0.01}}
    model = lpafit.Model(parameters=parameters, next={"N": "f * s * N * exp(-c * N)"})
    with pytest.warns(LpafitWarning, match="do not identify"):
        fit = lpafit.fit(birds(1, steps=14), model, noise="environmental", method="ml")
    found = derived(fit, ["f", "f * s", "c"])
    assert found.table["lower"].isna().tolist() == [True, True, False]
    assert said(found, "do not determine f") and said(found, "only in combination")
    found = derived(lpafit.bootstrap(fit, 200, seed=1, workers=1), ["f", "f * s"])
    assert np.isnan(found.table.loc["f", "lower"])
    assert_allclose(found.table.loc["f * s"], derive(wood_draws, "b"), rtol=0.02)


def test_an_estimate_on_a_bound_is_named_where_it_matters(birds, said):
    parameters = {"b": {"start": 1.2, "max": 1.5}, "c": {"start": 0.01}}
    model = lpafit.Model(parameters=parameters, next={"N": "b * N * exp(-c * N)"})
    fit = lpafit.fit(birds(1), model, noise="environmental")
    assert said(derived(fit, ["b / c"]), "b lies on a bound") and not derived(fit, ["2 * c"]).notes
    assert derived(fit, ["2 * b"]).table["lower"].isna().all()
    assert said(demography(fit), "b lies on a bound")


@pytest.mark.parametrize("text", ["__import__('os').getcwd()", "b.real", "N * b", "b +", "", None])
def test_bad_expressions_are_refused(wood, text):
    with pytest.raises(LpafitError, match="--derive"):
        derive(wood, text)


def test_a_repeating_list_has_no_single_value(wood):
    with pytest.raises(LpafitError, match="no single value"):
        derive(wood, "b * c", at={"c": [0.1, 0.2]})


def test_a_monoculture_has_its_own_equilibrium():
    p = {"r1": 0.8, "r2": 0.6, "a11": 0.01, "a12": 0.004, "a21": 0.005, "a22": 0.01}
    system = lpafit.System("competition", p, noise="environmental", sigma=0.003)
    starts = {"x": (5, 0), "y": (0, 5), "both": (5, 5)}
    census = pd.concat(
        lpafit.simulate(system, start=start, steps=20, seed=i).assign(culture=name)
        for i, (name, start) in enumerate(starts.items())
    )
    fit = lpafit.fit(census, "competition", noise="environmental")
    result = demography(fit)
    table = result.table.set_index(["treatment", "quantity"])
    expected = derived(fit, ["r1 / a11", "1 - r1", "r2 - a21 * r1 / a11"]).table.to_numpy()
    assert_allclose(table.loc["X alone"].loc[["equilibrium[X]", "multiplier"]], expected[:2], 1e-5)
    assert not table.loc["X alone", "equilibrium[Y]"].any()
    assert table.loc[("X and Y together", "equilibrium[Y]"), "lower"] > 0
    invasions = result.invasions.set_index("treatment")
    assert_allclose(invasions.loc[["X alone"], ENDS], expected[2:], 1e-5)
    assert len(invasions.loc["X and Y together"]) == 2


def test_covariates_are_at_their_means(birds, values, said):
    census = birds(3).assign(rain=np.random.default_rng(0).normal(5, 2, 41))
    model = lpafit.Model(
        parameters={"r": {"start": 1}, "c": {"start": 0.01}, "w": {"start": 0}},
        covariates={"rain": {}},
        next={"N": "N * exp(r - c * N[t-1] + w * rain)"},
    )
    fit = lpafit.fit(census, model, noise="environmental")
    for at, rain in ((None, census["rain"].mean()), ({"rain": 9}, 9)):
        result, rate = demography(fit, at), fit.params["r"] + fit.params["w"] * rain
        assert_allclose(values(result)["growth_rate"], np.exp(rate))
        assert said(result, f"held at rain={rain:.6g}")
        assert_allclose(derived(fit, ["r + w * rain"], at).table["estimate"], rate)


def test_the_equilibrium_of_a_random_walk_is_doubted(birds, said):
    walk, regulated = (
        demography(lpafit.fit(census, "ricker", noise="environmental"))
        for census in (birds(1, b=1.0, c=0.0), birds(1))
    )
    assert "random walk" in walk.notes[0] and not said(regulated, "cannot be told")


def test_a_fit_with_counting_error_is_of_the_true_counts(real_data, values, said):
    fit = lpafit.fit(
        "redstart", "gompertz", noise="environmental", observation="lognormal", initial="stationary"
    )
    # The estimates of Dennis et al. (2006).
    expected = [np.exp(0.39290 / (1 - 0.79344)), 0.79344]
    assert_allclose(values(demography(fit))[["equilibrium[N]", "multiplier"]], expected, rtol=1e-3)
    variance = derived(fit, ["N.error^2"])
    assert_allclose(variance.table["estimate"], 0.23150, rtol=1e-3)
    assert said(variance, "too narrow")
