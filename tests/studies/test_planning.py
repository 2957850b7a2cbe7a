import numpy as np
import pytest
from scipy import stats

import lpafit
from lpafit import LpafitError, System
from lpafit.output.drawing.plans import plan as drawn
from lpafit.studies.planning import plan

SD, QUIET = 0.2, {"seed": 1, "workers": 1}


@pytest.fixture(scope="module")
def walk():
    """Its drift is the mean of normal steps, of which everything is known."""
    return System("exponential", {"mu": 0.05}, noise="environmental", sigma=SD**2)


@pytest.fixture(scope="module")
def found(walk):
    return plan(walk, cultures=2, censuses=6, n=100, against={"mu": 0.25}, method="ml", **QUIET)


def near(row, name, expected):
    return abs(row[name] - expected) < 3 * row[f"{name}_mc_error"]


def test_the_figures_are_those_of_students_t(found):
    row, steps = found.table.iloc[0], 10
    assert list(found.table)[:7] == [
        *("cultures", "censuses", "parameter", "bias", "stderr", "width", "coverage")
    ]
    stderr, median = SD / np.sqrt(steps), np.sqrt(stats.chi2.median(steps - 1) / (steps - 1))
    assert near(row, "bias", 0) and near(row, "stderr", stderr) and near(row, "coverage", 0.95)
    assert near(row, "width", 2 * stats.t.ppf(0.975, steps - 1) * stderr * median)
    assert row["bias_mc_error"] == pytest.approx(stderr / 10, rel=0.25)
    assert row["stderr_mc_error"] == pytest.approx(stderr / np.sqrt(200), rel=0.5)


def test_the_chances_are_those_of_the_normal_and_the_noncentral_f(found):
    row = found.designs.iloc[0]
    assert found.attractor == "diverged" and row["failed"] == 0
    assert near(row, "attractor", stats.norm.cdf(0.05 / (SD / np.sqrt(10))))
    assert near(
        row, "power", stats.ncf.sf(stats.f.ppf(0.95, 1, 18), 1, 18, 0.2**2 / (2 * SD**2 / 10))
    )


def test_a_design_has_the_same_result_beside_any_others(walk):
    alone = plan(walk, cultures=1, censuses=5, n=3, **QUIET).table
    among = plan(walk, cultures=1, censuses=[5, 3], n=3, **QUIET).table
    assert among.iloc[1].equals(alone.iloc[0])


def test_a_fit_gives_the_truth_and_the_options(birds):
    fit = lpafit.fit(birds(1), "ricker", noise="environmental", fixed={"c": 0.005})
    found = plan(fit, cultures=1, censuses=20, n=3, **QUIET)
    assert list(found.table["parameter"]) == ["b"] and found.table["truth"][0] == fit.params["b"]
    unbiased = fit.sigma[next(iter(fit.sigma))].iloc[0, 0] * 40 / 39
    assert found.system.sigma.iloc[0, 0] == pytest.approx(unbiased)


def test_counting_a_smaller_share_widens_the_intervals():
    system = System("gompertz", {"a": 2.3, "c": 0.5}, noise="environmental", sigma=0.04)
    options = {"observation": "poisson", "detection": [0.1, 1], "start": 20, "fixed": {"c": 0.5}}
    found = plan(system, cultures=3, censuses=10, n=4, **options, **QUIET)
    widths = found.table.set_index("detection")["width"]
    assert widths[0.1] > widths[1]
    assert drawn(found)[0].get_xlabel() == "share counted"


def test_cultures_that_die_out_are_counted_and_named():
    system = System("exponential", {"mu": -1.0}, noise="poisson")
    found = plan(system, cultures=1, censuses=6, start=2, n=20, **QUIET)
    # With nothing at the second census there is one transition, and nothing to fit.
    assert found.designs["failed"][0] > 0.2
    assert "could not be fitted" in found.summary() and "no count above 0" in found.summary()


def test_the_plot_shows_each_figure(found):
    axes = drawn(found)
    heights = [ax.lines[0].get_ydata()[0] for ax in axes]
    row = found.table.merge(found.designs).iloc[0]
    assert heights == list(row[["width", "coverage", "attractor", "power"]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cultures": 0}, "at least 1"),
        ({"censuses": [5, 2.5]}, "whole number"),
        ({"censuses": range(2, 10**9)}, "at most 200"),
        ({"cultures": 10**6}, "the limit is 1,000,000"),
        ({"detection": [0.5]}, "Name its law"),
        ({"observation": "lognormal"}, "give N.error"),
        ({"step": 2}, "Leave step out"),
        ({"against": {"q": 1}}, "'q'"),
        ({"against": "treated"}, "Only a fit has treatments"),
        ({"censuses": 2}, "No simulated experiment could be fitted.*too few"),
    ],
)
def test_bad_plans_are_refused(walk, options, message):
    with pytest.raises(LpafitError, match=message):
        plan(walk, **{"cultures": 1, "censuses": 5, "n": 2, **QUIET, **options})


def test_a_plan_says_where_it_starts_and_what_it_does_not_count():
    values = {"b": 7, "c_el": 0.01, "c_ea": 0.01, "c_pa": 0.005, "mu_l": 0.2, "mu_a": 0.1}
    system = System("lpa", values, noise="demographic", sigma=0.3)
    design = {"cultures": 1, "censuses": 12, "start": [250, 5, 100], "n": 2, **QUIET}
    found = plan(system, **design)
    assert "L=250, P=5, A=100" in " ".join(found.summary().split())
    assert any("DA is not simulated, so mu_a" in note for note in found.notes)
    assert not any("DA" in note for note in plan(system, fixed={"mu_a": 0.1}, **design).notes)


def test_a_system_without_noise_is_refused(walk):
    with pytest.raises(LpafitError, match="no noise"):
        plan(walk.skeleton(), cultures=1, censuses=5)


def test_what_a_monoculture_cannot_show_has_no_bias_and_no_power():
    params = {"r1": 0.5, "r2": 0.5, "a11": 0.004, "a12": 0.001, "a21": 0.001, "a22": 0.004}
    system = System("competition", params, noise="environmental", sigma=0.01)
    found = plan(system, cultures=2, censuses=10, start=[20, 0], against={"r2": 1}, n=2, **QUIET)
    table = found.table.set_index("parameter")
    assert found.attractor == "equilibrium of X alone" and np.isfinite(table["stderr"]["r1"])
    assert table.loc["r2", ["bias", "stderr"]].isna().all() and table["width"]["r2"] == np.inf
    assert np.isnan(found.designs["power"][0]) and "do not identify r2" in " ".join(found.notes)
