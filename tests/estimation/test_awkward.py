"""Awkward but ordinary censuses give a right answer or a clear message."""

import numpy as np
import pandas as pd
import pytest

import lpafit
from lpafit import LpafitWarning


def said(result):
    return " ".join(result.summary().split())


def test_a_blank_in_a_constants_column_is_said(beetles):
    table = beetles(0, V=2.0).assign(V=2.0)
    table.loc[[4, 5, 70], "V"] = np.nan
    assert "V is blank in 3 transitions, and is taken as 1 there" in said(lpafit.fit(table))


def test_a_sandwich_that_rests_on_a_few_transitions_is_not_too_small(beetles):
    values = {"b": 7, "c_el": 0.012, "c_ea": 0.011, "c_pa": 0.005, "mu_l": 0.2, "mu_a": 0.1}
    system = lpafit.System("lpa", values, noise="demographic", sigma=[1, 0.5, 0.05])
    table = lpafit.simulate(system, (250, 5, 100), 20, integer=True, seed=0)
    # The stages share no parameter, so least squares is as precise as the likelihood, and no more.
    squares, likelihood = (lpafit.fit(table, method=method) for method in ("cls", "ml"))
    assert squares.bse["b"] == pytest.approx(likelihood.bse["b"], rel=0.05)
    assert not likelihood.notes
    assert not lpafit.fit(beetles(0)).notes


def test_zeros_after_extinction_change_nothing_and_the_dead_stay_dead(beetles):
    table = beetles(0, n=3, whole=True)
    table.loc[15:30, ["L", "P", "A"]] = 0
    fit, cut = (lpafit.fit(one, method="ml") for one in (table, table.drop(index=range(16, 31))))
    pd.testing.assert_series_equal(fit.bse, cut.bse, rtol=1e-5)
    assert "45 counts after a culture had died out" in said(fit)
    ahead = lpafit.forecast(fit, 10, seed=0)
    assert (ahead.bands.query("culture == 'c0'")["97.5%"] == 0).all()
    assert "c0 has no animals" in said(ahead)
    table.loc[20, "L"] = 4
    assert "culture c0, time 20, stage L" in said(lpafit.fit(table))


def test_counts_in_a_scaled_model(birds):
    assert "clearly worse than a constant" in said(lpafit.fit(birds(0), "periodic-ricker"))


def test_a_density_that_cannot_reach_zero(birds):
    ahead = lpafit.forecast(lpafit.fit(birds(0), "ricker", noise="environmental"), 2, seed=0)
    assert "never reaches 0" in said(ahead)


def test_a_population_that_grows_without_bound(tmp_path, run):
    counts = np.rint(10 * 1.3 ** np.arange(15) * np.exp(0.05 * np.sin(np.arange(15) ** 2)))
    table = pd.DataFrame({"time": range(15), "N": counts})
    fit = lpafit.fit(table, "ricker", noise="environmental", fixed={"c": 0})
    with pytest.warns(LpafitWarning, match="diverged"):
        lpafit.plots.phase_portrait(fit).figure.draw_without_rendering()
    text = lpafit.report(fit, tmp_path / "r.html", bootstrap=50, seed=0).read_text("utf-8")
    assert "grows without bound (100%" in text
    assert "error in lpafit itself" not in text
    assert ">nan" not in text
    table.to_csv(tmp_path / "c.csv", index=False)
    status, out, err = run(
        "fit", tmp_path / "c.csv", "-m", "ricker", "--profile", "k", "--forecast", 2
    )
    assert (status, "Forecast of" in out, "The profile k could not" in err) == (2, True, True)


def test_the_option_that_bridges_gaps_is_named_only_if_counts_are_lost(birds):
    table = birds(0)
    for blank, named in (([0, 1], False), ([39, 40], False), ([20], True)):
        holed = table.assign(N=table["N"].mask(table.index.isin(blank)))
        assert ("--observation exact" in said(lpafit.fit(holed, "ricker"))) == named
    assert "--observation exact" in said(lpafit.fit(table.drop(index=20), "ricker"))
