import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lpafit
from lpafit import LpafitError, forecast
from lpafit.output.drawing.forecasts import risk
from lpafit.uncertainty.forecasting.events import events_of


@pytest.fixture(scope="module")
def scarce():
    """Simulated Poisson counts of a few animals, many of which die out."""
    rng, counts = np.random.default_rng(0), [np.full(10, 5)]
    for _ in range(24):
        counts.append(rng.poisson(3 * counts[-1] * np.exp(-0.2 * counts[-1])))
    columns = {"culture": np.repeat(list("abcdefghij"), 25), "time": np.tile(range(25), 10)}
    return pd.DataFrame({**columns, "N": np.ravel(counts, order="F")})


def chain(law, fit, start, steps):
    """The chance of extinction by each step, from the Markov chain on the whole numbers."""
    counts = np.arange(150)
    means = fit.params["b"] * counts * np.exp(-fit.params["c"] * counts)
    moves = np.array([counts == 0, *(law(mean).pmf(counts) for mean in means[1:])], dtype=float)
    return [np.linalg.matrix_power(moves, step)[start, 0] for step in range(steps + 1)]


@pytest.mark.parametrize("fitted", ["poisson", "demographic"])
def test_the_time_to_extinction_is_that_of_the_markov_chain(scarce, fitted):
    fit = lpafit.fit(scarce, "ricker", noise=fitted)
    found = forecast(fit, 60, start=5, n=20_000, noise="poisson", quantiles=[0.1, 0.99], seed=0)
    wanted = np.array(chain(stats.poisson, fit, 5, 60))
    np.testing.assert_allclose(found.chances["extinct"], wanted, atol=0.012)
    [row] = found.times.to_dict("records")
    assert (row["event"], row["chance"]) == ("extinct", found.chances["extinct"].iloc[-1])
    assert row["10%"] == pytest.approx(np.argmax(wanted >= 0.1), abs=1)
    assert np.isnan(row["99%"])
    assert "normal noise" not in " ".join(found.notes)


def test_negative_binomial_noise_takes_kappa_from_a_fit_of_its_own(scarce):
    table = scarce.assign(N=scarce["N"] * 3)
    fit = lpafit.fit(table, "ricker")
    kappa = lpafit.fit(table, "ricker", noise="negative-binomial").params["kappa"]
    found = forecast(fit, 20, start=15, n=20_000, noise="negative-binomial", seed=0)
    wanted = chain(lambda mean: stats.nbinom(1 / kappa, 1 / (1 + kappa * mean)), fit, 15, 20)
    np.testing.assert_allclose(found.chances["extinct"], wanted, atol=0.012)
    assert any(note.startswith("kappa is") for note in found.notes)


def test_normal_noise_at_a_few_animals_carries_a_note(scarce, birds):
    notes = forecast(lpafit.fit(scarce, "ricker"), 20, seed=0).notes
    assert any("normal noise" in note and "--forecast-noise poisson" in note for note in notes)
    assert not forecast(lpafit.fit(birds(0).round(), "ricker"), 20, seed=0).notes


def test_a_monoculture_stays_one(jars):
    draws = lpafit.bootstrap(jars, 100, seed=0)
    for source in (jars, draws):
        found = forecast(source, 20, n=200, below={"total": 1e9}, paths=True, seed=0)
        alone = found.paths.query("culture == 'only X'")
        assert (alone["Y"] == 0).all()
        assert (alone["X"] > 100).all()
        last = found.chances.query("step == 20").set_index("culture")
        assert last.loc["only X", ["extinct", "X extinct", "Y extinct"]].tolist() == [0, 0, 1]
        assert last.loc["both", "total below 1e+09"] == 1
        assert "Y extinct" not in set(found.times.query("culture == 'only X'")["event"])
        assert "Culture only X has no Y at the start of the forecast." in found.notes
    predicted = draws.to_arviz(predictions=True)["posterior_predictive"]["counts"]
    assert not predicted.sel(stage="Y", transition="only X @ 3").any()


def test_one_species_can_die_out_alone(jars):
    found = forecast(jars, 1, start=(100, 0.05), integer=False, n=20_000, paths=True, seed=0)
    lost = (found.paths.query("step == 1")["Y"] == 0).mean()
    assert lost > 0.2
    assert found.chances.iloc[-1][["extinct", "Y extinct"]].tolist() == [0, lost]


def test_a_start_beyond_a_threshold_is_named(jars):
    notes = forecast(jars, 1, below={"X": 1}, n=10, seed=0).notes
    assert any(note.startswith("Culture only Y starts with X below 1") for note in notes)


@pytest.mark.parametrize(("equation", "extinct"), [("N + N[t-1]", 0), ("N * N[t-1]", 1)])
def test_an_empty_census_is_extinction_unless_the_past_can_refill_it(equation, extinct):
    model = lpafit.Model(parameters={"b": {"start": 1}}, next={"N": f"b * ({equation})"})
    events = events_of(model, None, None)
    assert events.names == ["extinct"]
    assert events.holding(np.array([[0.0, 5], [0, 0], [5, 0]])).tolist() == [[extinct, 1, 0]]


def test_the_plot_draws_the_chances(scarce):
    fit = lpafit.fit(scarce, "ricker", noise="poisson")
    found = forecast(fit, 30, start=5, below={"N": 3}, seed=0)
    lines = risk(found).lines
    np.testing.assert_array_equal(lines[0].get_ydata(), found.chances["extinct"])
    assert lines[-1].get_xdata() == found.times.set_index("event").loc["N below 3", "50%"]
    assert len(risk(found, events="extinct").collections) == 1
    with pytest.raises(LpafitError, match="Unknown event"):
        risk(found, events="N below 4")
    with pytest.raises(LpafitError, match="extinct from the start"):
        risk(forecast(fit, 3, start=0, seed=0))
