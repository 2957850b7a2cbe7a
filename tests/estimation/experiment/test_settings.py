"""Phases, schedules and levels: which system a fit means."""

import numpy as np
import pandas as pd
import pytest

import lpafit
from lpafit import LpafitError, LpafitWarning

LOG = {"noise": "environmental"}
SEASONS = lpafit.System("periodic-ricker", {"r": 1.5, "alpha": 0.3}, sigma=0.001, **LOG)


def cultures(truth, steps, n=4, **values):
    system = lpafit.System("lpa", truth | values, noise="demographic", sigma=0.1)
    return lpafit.simulate(system, (100, 50, 80), steps, n=n, seed=1, integer=True)


def test_cultures_counted_in_alternate_weeks_keep_their_phase():
    table = lpafit.simulate(SEASONS, 1, 40, n=2, seed=1)
    staggered = table.assign(time=2 * table["time"] + (table["culture"] == "2"))
    plain, found = (lpafit.fit(one, "periodic-ricker", **LOG) for one in (table, staggered))
    np.testing.assert_allclose(found.params, plain.params)
    assert "right phase" in found.notes[0]


@pytest.mark.parametrize("every", ["14D", "MS"])
def test_validation_on_dates_keeps_the_fits_origin(every, tmp_path):
    table = lpafit.simulate(SEASONS, 1, 60, seed=1)
    dated = table.assign(time=pd.date_range("2023-01-01", periods=61, freq=every))
    lpafit.save(lpafit.fit(dated[:31], "periodic-ricker", **LOG), tmp_path / "fit.json")
    found = lpafit.validate(lpafit.load(tmp_path / "fit.json"), dated[11:])
    wanted = lpafit.validate(lpafit.fit(table[:31], "periodic-ricker", **LOG), table[11:])
    assert found.nobs == wanted.nobs == 30
    assert found.rsquared["N"] == pytest.approx(wanted.rsquared["N"])


def test_a_level_brings_the_settings_of_its_cultures():
    for column, level in (("treatment", "c_pa=0.35, mu_a=0.96"), ("culture", 2)):
        fit = lpafit.fit("example", vary={"b": column})
        system = fit.system({column: level})
        assert (system.params["c_pa"], list(system.sigma)) == (0.35, ["L", "P"])
        assert system.params["b"] == fit.params[f"b[{level}]"]
        assert fit.system({column: level, "c_pa": 0.5}).params["c_pa"] == 0.5


def test_a_forecast_takes_the_setting_on_the_last_row(truth):
    table = cultures(truth, 30, n=1).assign(V=[1.0] * 30 + [0.25])
    fit = lpafit.fit(table)
    found, wanted = (lpafit.forecast(fit, 1, seed=1, at=at) for at in (None, {"V": 0.25}))
    assert found.bands.equals(wanted.bands)
    assert "new settings" in found.notes[0]
    assert not lpafit.forecast(fit, 1, seed=1, at={"V": 1}).bands.equals(found.bands)


def test_orbits_start_from_censuses_at_phase_0():
    system = lpafit.System("periodic-ricker", {"r": 2.2, "alpha": 0.01}, sigma=1e-5, **LOG)
    table = lpafit.simulate(system, 1.05068, 60, n=4, seed=1).query("culture == '1' or time >= 1")
    draws = lpafit.bootstrap(lpafit.fit(table, "periodic-ricker", **LOG), 10, seed=1)
    wanted = lpafit.attractor(system, 1.05068).lyapunov
    assert lpafit.classify(draws).treatments["lyapunov"].item() == pytest.approx(wanted, abs=0.05)


def test_schedules_are_seen_in_short_series_and_through_blanks(truth):
    habitat = [1.6, 1.6, 0.4, 0.4]
    assert list(lpafit.fit(cultures(truth, 12, V=habitat)).treatments) == [f"V={habitat}"]
    assert list(lpafit.fit(cultures(truth, 4, V=habitat)).treatments) == ["V=0.4 (last settings)"]
    blanks = cultures(truth, 12, V=[1, 0.5]).replace({"V": {1: np.nan}})
    assert list(lpafit.fit(blanks).treatments) == ["V=[1, 0.5]"]


def test_a_system_has_no_habitat_that_no_culture_had(truth):
    table = cultures(truth, 30, V=2)
    fit = lpafit.fit(table, fixed={"V": 1})
    assert fit.params["c_ea"] == pytest.approx(truth["c_ea"], rel=0.05)
    assert fit.system({"mu_a": 0.5}).params["V"] == 2
    with pytest.raises(LpafitError, match="sets V, to different values"):
        lpafit.fit(table.assign(V=np.where(table["culture"] == "1", 2, 2.1))).system()


def test_before_and_after_need_rows_that_run_forward():
    table = pd.DataFrame(
        {"time": [0, 1, 1, 2, 2, 3, 3, 4], "N": [50, 121, 60, 131, 30, 90, 80, 143]}
    )
    with pytest.raises(LpafitError, match="nothing tells before from after"):
        lpafit.read_census(table[::-1], "ricker", duplicates="before-after")


def test_a_small_kappa_has_an_error(truth):
    system = lpafit.System("lpa", truth, noise="mixed", kappa=0, sigma=0.3)
    for seed in range(6):
        table = lpafit.simulate(system, (100, 50, 80), 30, n=4, seed=seed, integer=True)
        assert lpafit.fit(table, noise="mixed").unidentified == ()


def test_a_rate_counted_in_one_fit_only_is_left_out_of_a_comparison(example):
    with pytest.warns(LpafitWarning, match="counted rate differently"):
        table = lpafit.compare(
            {"with": example, "without": lpafit.fit(example.data.drop(columns="DA"))}
        )
    assert table["delta_aic"].max() < 1e-3
