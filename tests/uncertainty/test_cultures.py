import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

import lpafit
from lpafit import LpafitError
from lpafit.uncertainty.cultures import multiplicities

# Under log noise its estimate is the mean growth rate, whose standard error has a closed form.
GROWTH = lpafit.Model(
    parameters={"r": {"start": 0.1}, "food": {"value": 0}}, next={"N": "N * exp(r + food)"}
)


def jars(sizes, seed=0):
    """Simulated cultures with growth rates of their own, and each one's mean rate by treatment."""
    rng, tables, rates = np.random.default_rng(seed), [], []
    for food, m in enumerate(sizes):
        steps = rng.normal(0, 0.2, (m, 1)) + rng.normal(0, 0.05, (m, 6))
        rates.append(steps.mean(axis=1))
        for j, own in enumerate(steps):
            counts = 100 * np.exp(np.cumsum([0, *(own + food / 10)]))
            columns = {"culture": f"{food}-{j}", "time": range(7), "N": counts, "food": food / 10}
            tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True), rates


@settings(max_examples=10)
@given(st.integers(2, 12))
def test_the_urn_keeps_the_size_and_gives_the_whole_variance_of_a_mean(m):
    rng = np.random.default_rng(m)
    times, values = multiplicities(m, 40_000, rng), rng.standard_normal(m)
    assert (times.sum(axis=1) == m).all()
    assert (times @ values / m).std() == pytest.approx(stats.sem(values), rel=0.02)


@pytest.mark.parametrize("sizes", [(3, 3, 3), (2, 7)])
def test_the_standard_error_is_that_of_a_stratified_mean(sizes):
    table, rates = jars(sizes)
    fit = lpafit.fit(table, GROWTH, noise="environmental")
    draws = lpafit.bootstrap(fit, 1000, kind="cultures", seed=0, workers=1)
    parts = np.array([(len(own) / sum(sizes) * stats.sem(own)) ** 2 for own in rates])
    assert draws.params["r"].std() == pytest.approx(parts.sum() ** 0.5, rel=0.06)
    assert draws.params["r"].mean() == pytest.approx(fit.params["r"], abs=0.1 * parts.sum() ** 0.5)
    welch = parts.sum() ** 2 / (parts**2 / np.add(sizes, 1)).sum() - 2
    assert draws._freedom[0] == pytest.approx(min(welch, sum(sizes) - len(sizes)), rel=0.25)
    assert "Bootstrap of whole cultures" in draws.summary()


def test_the_reference_standard_errors(hunt):
    draws = lpafit.bootstrap(hunt, 400, kind="cultures", seed=0)
    wanted = {"b": 0.37, "c_el": 37e-5, "c_ea": 21e-5, "c_pa": 21e-5, "mu_l": 34e-4, "mu_a": 79e-5}
    np.testing.assert_allclose(draws.params[list(wanted)].std(), list(wanted.values()), rtol=0.2)
    assert any(note.startswith("c_pa, mu_a: fewer than 5 degrees") for note in draws.notes)


def test_a_table_of_pairs_is_resampled_by_rows():
    rng = np.random.default_rng(0)
    spawners, rates = rng.uniform(50, 500, 30), rng.normal(0.3, 0.2, 30)
    table = pd.DataFrame({"spawners": spawners, "recruits": spawners * np.exp(rates)})
    fit = lpafit.fit(table, GROWTH, noise="environmental")
    draws = lpafit.bootstrap(fit, 1000, kind="cultures", seed=0, workers=1)
    assert draws.params["r"].std() == pytest.approx(stats.sem(rates), rel=0.06)
    assert "whole rows" in draws.summary()
    found = lpafit.forecast(draws, 1, seed=0)
    assert found.bands["50%"].iloc[0] == pytest.approx(np.median(spawners))
    assert any("no last census" in note for note in found.notes)


def test_the_workers_do_not_change_the_draws():
    fit = lpafit.fit(jars((4,))[0], GROWTH, noise="environmental")
    one, two = (lpafit.bootstrap(fit, 130, kind="cultures", seed=1, workers=k) for k in (1, 2))
    assert one.conf_int().equals(two.conf_int())


def test_it_is_refused_without_replicates():
    for sizes, options, message in [
        ((2,), {}, "three or more"),
        ((3, 1), {}, "only one in 'food=0.1'"),
        ((4,), {"vary": {"r": "culture"}}, "do not `vary`"),
    ]:
        fit = lpafit.fit(jars(sizes)[0], GROWTH, noise="environmental", **options)
        with pytest.raises(LpafitError, match=message):
            lpafit.bootstrap(fit, kind="cultures")
