import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, strategies as st
from scipy.stats import poisson

import lpafit
from lpafit import LpafitError
from lpafit.models.model import as_model, built_in
from lpafit.studies import families
from lpafit.studies.choosing import choose
from lpafit.uncertainty.weighted import apportioned

PLAIN = {"noise": "environmental", "observation": "none", "workers": 1}


@pytest.fixture(scope="module")
def series(birds):
    return birds(3, steps=30, b=1.6, sd=0.2)


@pytest.fixture(scope="module")
def choice(series):
    return choose(series, ["ricker", "gompertz", "delayed-ricker"], **PLAIN)


def test_the_ranking_is_that_of_regressions_on_the_same_rows(series, choice):
    n = series["N"].to_numpy()
    growth, now, before = np.log(n[2:] / n[1:-1]), n[1:-1], n[:-2]
    terms = {"exponential": [], "ricker": [now], "gompertz": [np.log(now)]}
    aicc = {}
    for name, own in (terms | {"delayed-ricker": [now, before]}).items():
        k, m = len(own) + 2, len(growth)
        llf = sm.OLS(growth, np.column_stack([np.ones(m), *own])).fit().llf - np.log(n[2:]).sum()
        aicc[name] = 2 * k - 2 * llf + 2 * k * (k + 1) / (m - k - 1)
    expected, table = pd.Series(aicc).sort_values(), choice.table
    assert list(table["model"]) == list(expected.index)
    assert table["aicc"].to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-4)
    odds = np.exp(-(expected - expected.min()) / 2)
    assert table["weight"].to_numpy() == pytest.approx((odds / odds.sum()).to_numpy(), abs=1e-4)
    assert choice.nobs == 29 and choice.fits["ricker, environmental"].nobs == 30
    assert choice.best is choice.fits[table.index[0]]


def test_skill_is_that_of_predictions_from_the_other_blocks(series):
    found = choose(series, ["ricker"], **PLAIN).table
    n = series["N"].to_numpy()
    growth, errors = np.diff(np.log(n)), []
    for block in np.array_split(np.arange(30), 10):
        # The step out of a hidden count is hidden too.
        rest = np.setdiff1d(np.arange(30), [*block, block[-1] + 1])
        line = np.polyfit(n[rest], growth[rest], 1)
        errors += list(growth[block] - np.polyval(line, n[block]))
    skill = 1 - np.sum(np.square(errors)) / np.sum(growth**2)
    assert found["skill"]["ricker, environmental"] == pytest.approx(skill, abs=1e-4)
    assert found["skill"]["exponential, environmental"] < skill


def test_a_model_that_fails_is_a_row_that_says_why(series):
    found = choose(series.head(6), ["ricker", "delayed-ricker", "lpa"], held_out=0, **PLAIN)
    errors = found.table.set_index("model")["error"]
    assert errors["ricker"] == errors["exponential"] == ""
    assert "too few" in errors["delayed-ricker"] and "no column for L" in errors["lpa"]
    assert found.nobs == 5, "a model that is not ranked costs the others no row"
    assert found.table["weight"].sum() == pytest.approx(1)
    assert "Not ranked: lpa" in found.summary()


def test_large_counting_error_is_found(birds):
    table = birds(1, steps=150, b=1.05, c=0.0003, sd=0.15)
    table["N"] *= np.exp(0.3 * np.random.default_rng(0).standard_normal(len(table)))
    found = choose(table, ["gompertz"], noise="environmental", held_out=0, workers=1)
    assert found.table.groupby("observation")["weight"].sum()["lognormal"] > 0.9


def test_where_counting_error_wins_no_plain_model_goes_without_it():
    rng, logs = np.random.default_rng(0), [0.0]
    for _ in range(149):
        logs.append(0.9 * logs[-1] + 0.15 * rng.normal())
    table = pd.DataFrame({"time": range(150), "N": np.exp(logs + rng.normal(0, 0.3, 150))})
    found = choose(table, held_out=0, workers=1).table
    with_error = found[found["observation"] == "lognormal"]
    assert found.index[0] in with_error.index
    plain = {"ricker", "beverton-holt", "gompertz", "delayed-ricker", "delayed-gompertz"}
    assert plain <= set(with_error["model"])


def test_small_counts_that_die_out_get_the_laws_for_whole_animals():
    table = pd.DataFrame({"year": range(14), "count": [9, 7, 8, 5, 6, 7, 4, 5, 3, 4, 2, 1, 0, 0]})
    found = choose(table, ["ricker"], observation="none", held_out=0, workers=1).table
    assert set(found["noise"]) == {"environmental", "demographic", "negative-binomial", "poisson"}
    assert (found["error"] == "").all()
    by_law = found.loc["exponential, poisson"]
    n = table["count"].to_numpy()
    expected = poisson.logpmf(n[1:13], n[:12] * n[1:13].sum() / n[:12].sum()).sum()
    assert by_law["llf"] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("headings", "first"),
    [
        ("week,L,P,A", "lpa"),
        ("year,juveniles,adults", "juvenile-adult"),
        ("year,prey,predator", "predator-prey"),
        ("year,X,Y", "competition"),
        ("year,X,Y,count", "ricker"),
        ("year,bears", "ricker"),
    ],
)
def test_the_columns_decide_the_models(headings, first):
    rows = [",".join([str(t), *[str(9 + t * t)] * headings.count(",")]) for t in range(5)]
    _, models = families.suited(io.StringIO("\n".join([headings, *rows])), None, {})
    assert models[0].name == first
    assert not any(model.period > 1 for model in models)


def test_two_unknown_species_are_refused_with_the_flags_that_name_them():
    rows = [f"{t},a bug,its foe,{9 + t},{20 - t}" for t in range(5)]
    text = "\n".join(["year,Species1,Species2,bugs,foes", *rows])
    with pytest.raises(LpafitError, match="--column prey=bugs --column predator=foes") as caught:
        choose(io.StringIO(text))
    assert "next.N" not in str(caught.value)


def test_a_fault_in_a_table_is_not_hidden_by_trying_other_models():
    text = "week,L,P,A\n0,5,5,5\n2,-4,6,7\n4,3,2,9"
    with pytest.raises(LpafitError, match="column 'L'"):
        choose(io.StringIO(text))


@pytest.mark.parametrize("asked", [{}, {"covariance": "full"}])
def test_correlated_noise_is_not_taken_for_counting_error(asked):
    rng, logs = np.random.default_rng(0), [np.log([500.0, 500.0])]
    for _ in range(59):
        now = np.exp(logs[-1])
        weather = rng.multivariate_normal([0, 0], 0.04 * np.array([[1, 0.9], [0.9, 1]]))
        logs.append(logs[-1] + 0.8 - 0.001 * now - 0.0003 * now[::-1] + weather)
    table = pd.DataFrame(np.exp(logs).round(), columns=["X", "Y"]).assign(time=range(60))
    found = choose(table, ["competition"], noise="environmental", held_out=0, workers=1, **asked)
    assert found.table["observation"].iloc[0] == "none"
    assert {bool(fit._point.sigma[0, 0, 1]) for fit in found.fits.values()} == {bool(asked)}


def test_an_absent_species_costs_no_candidate_a_count():
    table = lpafit.read_census("example-competition", "competition")
    table.loc[table["culture"] == table["culture"].iloc[0], "Y"] = 0
    found = choose(table, held_out=0, **PLAIN)
    assert list(found.table["model"]) == ["competition", "random walk"]
    assert found.nobs == found.best._likelihood.observed.fitted.sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nosie": "poisson"}, "Did you mean 'noise'"),
        ({"noise": ["demographic", "loud"]}, "Unknown noise 'loud'"),
        ({"fixed": {"q": 1}}, "none of the models has a parameter 'q'"),
        ({"detection": 0.5}, "Name its law"),
        ({"fixed": {"N.error": 0.1}, "observation": "none"}, "Name its law"),
        ({"offset": 1, "noise": "demographic"}, "offset belongs to environmental"),
        ({"fixed": {"kappa": 0.1}}, "kappa belongs to mixed or negative-binomial"),
        ({"held_out": -1}, "at least 0"),
        ({"covariance": "round"}, "No candidate could be ranked.*Unknown covariance"),
    ],
)
def test_bad_options_are_refused(series, options, message):
    with pytest.raises(LpafitError, match=message):
        choose(series, ["ricker"], workers=1, **options)


def test_an_option_applies_to_the_models_that_have_its_parameter(series):
    found = choose(series, ["ricker"], fixed={"b": 1.6}, held_out=0, **PLAIN)
    assert list(found.fits["ricker, environmental"].params.index) == ["c"]
    assert list(found.fits["exponential, environmental"].params.index) == ["mu"]


def test_another_models_parameter_does_not_set_the_walks_drift(series):
    fits = choose(series, ["beverton-holt"], fixed={"mu": 3}, held_out=0, **PLAIN).fits
    drift = np.diff(np.log(series["N"])).mean()
    assert fits["exponential, environmental"].params["mu"] == pytest.approx(drift)
    assert list(fits["beverton-holt, environmental"].params.index) == ["K"]


def test_a_model_without_a_rival_has_won_nothing(series):
    short = series.head(5)
    assert "no evidence" in " ".join(choose(short, ["ricker"], held_out=0, **PLAIN).notes)
    row = lpafit.survey(short, ["ricker"], by="culture", density=True, **PLAIN).table.iloc[0]
    assert row["weight"] == 1 and "no evidence" in row["notes"]
    assert np.isnan(row["density_pvalue"]) and "random walk" in row["notes"]


def test_the_defaults_are_all_the_unforced_models_of_one_count():
    models = {name: as_model(name) for name in built_in()}
    suited = {
        name for name, model in models.items() if model.stages == ("N",) and model.period == 1
    }
    assert {*families._ONE_COUNT, families.WALK} == suited


def test_classify_shares_the_replicates_by_weight(choice):
    found = lpafit.classify(choice, n=100, seed=1, workers=1)
    shares = found.table["candidate"].value_counts().reindex(choice.table.index, fill_value=0)
    assert np.abs(shares - 100 * choice.table["weight"]).max() < 1
    assert list(found.table["draw"]) == list(range(100))
    assert found.table.equals(lpafit.classify(choice, n=100, seed=1, workers=2).table)
    assert "weighted average" in found.summary()


def test_a_forecast_is_the_mixture_of_the_fits_forecasts(series, choice):
    # Far above the equilibrium, the walk stays and the Ricker map crashes.
    names = ["ricker, environmental", "exponential, environmental"]
    table = choice.table.loc[names].assign(weight=[0.7, 0.3])
    mixed = replace(choice, table=table, fits={name: choice.fits[name] for name in names})
    found = lpafit.forecast(mixed, 1, start=3000, below={"N": 1000}, seed=1, workers=1)
    assert found.chances["N below 1000"].iloc[-1] == pytest.approx(0.7, abs=0.02)
    lagged = lpafit.forecast(choice, 3, n=200, paths=True, seed=1, workers=1)
    assert (lagged.paths.query("step == 0")["N"] == series["N"].iloc[-1]).all()
    assert lagged.paths["path"].nunique() == 200


@given(st.lists(st.floats(1e-9, 1), min_size=1, max_size=9), st.integers(2, 500))
def test_apportioning_is_within_one_of_each_share(weights, n):
    weights = np.array(weights)
    counts = apportioned(weights, n)
    assert counts.sum() == n and (np.abs(counts - n * weights / weights.sum()) < 1).all()
