"""The table states the experiment; and what a fit says when the data fall short."""

import numpy as np
import pandas as pd
import pytest

import lpafit
from lpafit import LpafitError, LpafitWarning


def said(result):
    return " ".join(result.summary().split())


def test_the_design_of_the_example(example):
    assert list(example.treatments)[::5] == ["control", "c_pa=0.35, mu_a=0.96"]
    assert "simulated data" in said(example)
    assert "840 transitions; exact by design: A" in said(example)
    assert example.resid.count().tolist() == [960, 960, 120]
    controls = example.data[example.data["c_pa"].isna()]
    assert (
        example.params["mu_a"] == controls["DA"].sum() / controls[controls["time"] < 80]["A"].sum()
    )
    chaotic = example.system({"c_pa": 0.35, "mu_a": 0.96})
    assert chaotic.sigma.equals(example.sigma["c_pa, mu_a set"])
    assert chaotic.params == example.system("c_pa=0.35, mu_a=0.96").params
    assert example.system().params["c_pa"] == example.params["c_pa"]
    assert example.system({"b": 3}).sigma.equals(example.sigma["nothing set"])
    with pytest.warns(LpafitWarning, match="No culture had just c_pa set"):
        example.system({"c_pa": 0.35})


def test_gaps_and_missing_counts_lose_only_their_terms(beetles):
    table = beetles(0, n=2, steps=20).drop(index=[5, 39, 40, 41])
    table.loc[10, "P"] = np.nan  # P is read by the equation of A alone
    found = lpafit.fit(table)
    assert found.nobs == 40 - 2 - 3
    assert found.resid.count().tolist() == [35, 34, 34]
    assert ("c0", 6) not in found.resid.index
    for words in ("1 gap", "1 count missing (P 1)", "1 count following a missing count (A 1)"):
        assert words in said(found)


def test_a_longer_step_pairs_every_other_census(birds):
    table = birds(0)
    apart = table.assign(culture=table["time"] % 2, time=table["time"] // 2)
    one, other = lpafit.fit(table, "ricker", step=2), lpafit.fit(apart, "ricker")
    assert one.nobs == other.nobs == 39
    np.testing.assert_allclose(one.params, other.params, rtol=1e-6)
    assert len(lpafit.bootstrap(one, 5, seed=0)) == 5


def test_a_habitat_column_or_a_fixed_list_forces_the_model(beetles, truth):
    habitat = [1.6, 1.6, 0.4, 0.4]
    table = beetles(0, V=lambda t: habitat[t % 4], sd=(0.1, 0.1, 0.1))
    # One culture joins late: t still counts from the table's first time.
    table = table.drop(index=[31, 32, 33]).assign(time=lambda t: 2 * t["time"] + 18)
    by_column = lpafit.fit(table.assign(V=np.take(habitat, (table["time"] - 18) // 2 % 4)))
    by_list = lpafit.fit(table, fixed={"V": habitat})
    np.testing.assert_allclose(by_column.params, by_list.params, rtol=1e-7)
    assert by_column.system().params["V"] == by_list.system().params["V"] == tuple(habitat)
    np.testing.assert_allclose(by_list.params, list(truth.values()), rtol=0.1)


def test_vary_and_noise_by(beetles):
    table = beetles(
        0,
        b=np.repeat([5.0, 9.0], 4),
        errors=lambda rng, t, e: rng.standard_normal(e.shape) * np.repeat([[0.5], [1]], 4, 0),
    )
    table["flour"] = np.where(table["culture"] < "c4", "corn", "wheat")
    found = lpafit.fit(table, vary={"b": "flour"}, noise_by="flour", method="ml")
    names = ["b[corn]", "b[wheat]"]
    assert (abs(found.params[names] - [5, 9]) < 3 * found.bse[names]).all()
    assert found.sigma["flour=wheat"].iloc[0, 0] / found.sigma["flour=corn"].iloc[
        0, 0
    ] == pytest.approx(4, rel=0.4)
    assert found.system({"flour": "wheat"}).params["b"] == found.params["b[wheat]"]
    with pytest.raises(LpafitError, match="differs by flour"):
        found.system()
    held = lpafit.fit(table, vary={"b": "flour"}, fixed={"b[corn]": 5})
    assert "b[corn]" not in held.params
    assert held.system({"flour": "corn"}).params["b"] == 5


def test_a_parameter_without_information_is_named(beetles):
    table = beetles(0).assign(A=50.0)  # b and c_ea now act as one constant
    with pytest.warns(LpafitWarning, match="do not identify b, c_ea"):
        found = lpafit.fit(table)
    assert found.bse[["b", "c_ea"]].isna().all()
    assert found.bse[["c_el", "mu_l"]].gt(0).all()
    assert "not identified" in said(found)
    draws = lpafit.bootstrap(found, 200, seed=0)
    assert draws.failed == 0
    assert draws.conf_int().loc["b"].isna().all()
    assert draws.params["c_el"].std() == pytest.approx(found.bse["c_el"], rel=0.3)


def test_all_zero_pupae(beetles):
    table = beetles(0, whole=True).assign(P=0)
    with pytest.warns(LpafitWarning, match="c_pa"):
        found = lpafit.fit(table)
    assert found.params["mu_l"] == 1
    assert "mu_l" in found.at_bound
    assert np.isnan(found.llf)
    for method in ("ml", "counts"):
        with pytest.raises(LpafitError, match=r"predicts P without error.*exact"):
            lpafit.fit(table, method=method)


def test_an_estimate_that_runs_off_is_named():
    n = 100 + 10 * (-1.0) ** np.arange(30) + np.random.default_rng(0).normal(size=30)
    with pytest.warns(LpafitWarning, match="do not identify mu"):
        found = lpafit.fit(pd.DataFrame({"time": range(30), "N": n}), "beverton-holt")
    assert found.params["K"] == pytest.approx(np.mean(np.sqrt(n[1:])) ** 2, rel=1e-4)


def test_a_failure_to_converge_is_named(birds):
    rough = lpafit.Model(
        parameters={"b": {"start": 1.3}}, next={"N": "N * (2 + sqrt((b - 1)^2) + 0.5 * (b - 1))"}
    )
    # The loss has a corner at its minimum, and no abs gives it away.
    with pytest.warns(LpafitWarning, match="did not converge"):
        found = lpafit.fit(birds(0), rough)
    assert not found.converged
    assert "NOT CONVERGED" in said(found)


def test_noiseless_data_give_the_parameters(beetles, truth):
    found = lpafit.fit(beetles(0, n=1, sd=(0.0, 0.0, 0.0)))
    np.testing.assert_allclose(found.params, list(truth.values()), rtol=1e-7)
    assert found.converged


@pytest.mark.parametrize("method", ["cls", "ml", "counts"])
def test_a_culture_that_dies_out(beetles, method):
    table = beetles(0, n=3, whole=True)
    table.loc[10:30, ["L", "P", "A"]] = 0
    found = lpafit.fit(table, method=method)
    assert found.converged
    assert found.bse.gt(0).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise": "demografic"}, "Did you mean 'demographic'"),
        ({"method": "counts"}, "needs whole numbers.*culture c0, time 1, stage L"),
        ({"fixed": {"mu": 0.2}}, "no parameter 'mu'"),
        ({"fixed": {"mu_l": 2}}, "mu_l must be at most 1"),
        ({"fixed": {"b[x]": 2}}, "no estimate"),
        ({"vary": {"b": "strain"}}, "column 'strain'"),
        ({"offset": 1}, "belongs to environmental"),
        ({"exact": ["L", "P", "A"]}, "nothing to fit"),
        ({"step": 0.3}, "0.3 apart"),
    ],
)
def test_bad_options(beetles, options, words):
    with pytest.raises(LpafitError, match=words):
        lpafit.fit(beetles(0, n=2), **options)


def test_too_few_transitions_and_a_model_without_predictions(birds):
    with pytest.raises(LpafitError, match="too few transitions"):
        lpafit.fit(birds(0, steps=2), "ricker")
    undefined = lpafit.Model(parameters={"b": {"start": 1}}, next={"N": "b * log(-N)"})
    with pytest.raises(LpafitError, match=r"no finite prediction.*culture wood, time 1"):
        lpafit.fit(birds(0), undefined)
