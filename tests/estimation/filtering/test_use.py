"""State-space fits as users make them, and what follows from them."""

import numpy as np
import pandas as pd
import pytest

import lpafit
from lpafit import LpafitError, plots

LOG = {"noise": "environmental"}
TRUTH = pd.Series({"b": 10.45, "c_el": 0.01731, "c_ea": 0.0131, "mu_l": 0.2})


def says(result, words):
    return words in " ".join(result.summary().split())


@pytest.fixture(scope="module")
def hidden(beetles):
    return lpafit.fit(
        beetles[1].drop(columns="P"), observation="poisson", detection=0.5, hidden="P"
    )


@pytest.fixture(scope="module")
def sampled(grow):
    table = grow(1, cultures=3, censuses=30)
    return table.assign(N=np.random.default_rng(1).poisson(0.3 * table["N"]))


@pytest.fixture(scope="module")
def fit(sampled):
    return lpafit.fit(sampled, "ricker", observation="poisson", detection=0.3, **LOG)


def test_hidden_pupae_are_recovered_with_the_parameters(hidden, beetles):
    assert hidden.converged and (((hidden.params - TRUTH) / hidden.bse).abs() < 3).all()
    pupae, true = hidden.states.query("stage == 'P'"), beetles[0]["P"].to_numpy()
    assert 0.9 < ((pupae["lower"] <= true) & (true <= pupae["upper"])).mean() < 0.99
    assert np.corrcoef(pupae["estimate"], true)[0, 1] > 0.95
    assert says(hidden, "Never counted: P") and says(hidden, "By a particle filter")


def test_the_plot_shows_counts_only_for_counted_stages(hidden, beetles):
    axes = plots.states(hidden, culture="2")
    assert [len(ax.lines) for ax in axes] == [2, 1, 2]
    np.testing.assert_allclose(
        axes[0].lines[1].get_ydata(), 2 * beetles[1].query("culture == 2")["L"]
    )


def test_adults_alone_give_a_product_but_not_its_factors(beetles):
    fit = lpafit.fit(beetles[1], observation="poisson", detection=0.5, hidden=["L", "P"])
    product = lpafit.derive(fit, "b * (1 - mu_l)")
    assert product["estimate"] == pytest.approx(10.45 * 0.8, rel=0.15)
    assert fit.bse["b"] > 0.3 * fit.params["b"] and says(fit, "hardly identify b")


def test_a_fit_is_deterministic_and_is_saved_whole(fit, sampled, tmp_path):
    again = lpafit.fit(sampled, "ricker", **fit.options)
    lpafit.save(fit, tmp_path / "fit.json")
    loaded = lpafit.load(tmp_path / "fit.json")
    assert again.summary() == fit.summary() == loaded.summary()
    assert loaded._likelihood.objective.losses(fit._optima)[0] == pytest.approx(-fit.llf)
    pd.testing.assert_frame_equal(loaded.states, fit.states)


def test_the_bootstrap_and_the_profile_agree_with_the_standard_errors(fit):
    draws = lpafit.bootstrap(fit, 200, seed=0, workers=1)
    assert not draws.failed
    np.testing.assert_allclose(draws.params.std(), fit.bse, rtol=0.25)
    profile = lpafit.profile(fit, "c", points=3)
    assert profile.upper - profile.lower == pytest.approx(4 * fit.bse["c"], rel=0.15)


def test_cultures_that_are_resampled_count_as_often_as_they_are_drawn(fit, sampled):
    own = [sampled.query("culture == @c").assign(culture=i) for i, c in enumerate([0, 0, 2])]
    other = lpafit.fit(pd.concat(own), "ricker", **fit.options)._likelihood.restored(None)
    resampled = fit._likelihood.restored(None).resampled(np.array([0, 0, 2]))
    assert resampled.losses(fit._optima) == pytest.approx(other.objective.losses(fit._optima))


def test_counting_error_beats_exact_counts_on_the_same_observations(grow):
    table = grow(2, cultures=4, b=12.0, sd=0.1)
    table["N"] = np.random.default_rng(2).poisson(0.2 * table["N"])
    exact = lpafit.fit(table, "ricker")
    erring = lpafit.fit(table, "ricker", observation="poisson", detection=0.2, **LOG)
    assert lpafit.compare({"exact": exact, "erring": erring})["weight"]["erring"] > 0.99


def test_a_slipped_digit_is_a_suspect(sampled, fit):
    slipped = sampled.assign(N=sampled["N"].where(sampled.index != 40, 10 * sampled["N"]))
    other = lpafit.fit(slipped, "ricker", **fit.options)
    assert not fit._likelihood.suspects(fit._point, 5)
    [found] = other._likelihood.suspects(other._point, 5)
    assert found.row == 40 and found.expected == pytest.approx(sampled["N"][40], rel=0.6)


def test_missing_rows_and_blank_counts_are_the_same(sampled, fit):
    lost = [4, 5, 6, 7, 33]
    blank = sampled.assign(N=sampled["N"].where(~sampled.index.isin(lost)))
    one, other = (lpafit.fit(own, "ricker", **fit.options) for own in (blank, sampled.drop(lost)))
    assert one.llf == other.llf and one.nobs == fit.nobs - 5
    widths = (other.states["upper"] - other.states["lower"]).to_numpy()
    assert len(widths) == len(sampled) and widths[5] > 1.2 * np.median(widths)


def test_a_column_of_detections_is_read_on_each_counts_own_row(grow):
    table, rng = grow(3, cultures=2), np.random.default_rng(3)
    table["effort"] = rng.choice([0, 0.1, 1, 1], len(table))
    true, table["N"] = table["N"], rng.poisson(table["effort"] * table["N"])
    fit = lpafit.fit(table, "ricker", observation="poisson", detection="effort", **LOG)
    assert abs(fit.params["c"] - 0.02) < 3 * fit.bse["c"] < 0.012
    assert fit.states["estimate"].mean() == pytest.approx(true.mean(), rel=0.06)


def test_detection_that_cannot_be_told_from_density_is_said_to_be_so(sampled):
    options = {"observation": "poisson", "detection": "estimate", **LOG}
    with pytest.warns(lpafit.LpafitWarning, match="do not identify c, N.detection"):
        assert says(
            lpafit.fit(sampled, "ricker", **options), "cannot tell N.detection from density"
        )
    known = lpafit.fit(sampled, "ricker", fixed={"c": 0.02}, **options)
    assert abs(known.params["N.detection"] - 0.3) < 3 * known.bse["N.detection"] < 0.3


def test_a_variance_of_0_is_said_plainly():
    time = np.arange(30)
    smooth = pd.DataFrame({"time": time, "N": np.exp(3 + np.sin(time / 3))})
    fit = lpafit.fit(smooth, "gompertz", observation="lognormal", **LOG)
    assert fit.at_bound == ("N.error",) and says(fit, "N.error is estimated as 0")
    jagged = smooth.assign(N=np.exp(0.1 * time + 0.3 * (-1) ** time))
    fit = lpafit.fit(jagged, "exponential", observation="lognormal", **LOG)
    assert says(fit, "process variance of N is estimated as 0")


def test_the_first_states_differ_as_they_should(sampled, fit):
    def first(initial):
        own = lpafit.fit(sampled, "ricker", **(fit.options | {"initial": initial}))
        return own.nobs, *own.states.iloc[0][["lower", "upper"]]

    count = sampled["N"][0] / 0.3
    assert first("exact") == pytest.approx((87, count, count))
    assert first({"N": 50}) == pytest.approx((90, 50, 50))
    nobs, lower, upper = first("stationary")
    assert nobs == 90 and lower < 50 < upper and fit.nobs == 87


def test_a_stationary_start_leaves_a_chaotic_map_chaotic(grow):
    table = grow(4, b=18.0, sd=0.15)
    table["N"] = np.random.default_rng(4).poisson(table["N"])
    fit = lpafit.fit(table, "ricker", observation="poisson", initial="stationary", **LOG)
    assert abs(fit.params["b"] - 18) < 3 * fit.bse["b"] < 5


def test_an_absent_species_has_no_terms_and_stays_absent():
    rng, rows = np.random.default_rng(5), []
    for culture, state in enumerate([(20.0, 0.0), (0.0, 20.0), (20.0, 20.0), (60.0, 10.0)]):
        for time in range(25):
            rows.append((culture, time, *rng.poisson(state)))
            crowding = np.array([[0.004, 0.002], [0.001, 0.005]]) @ state
            state = state * np.exp(rng.normal(0.8 - crowding, 0.1))
    table = pd.DataFrame(rows, columns=["culture", "time", "X", "Y"])
    fit = lpafit.fit(table, "competition", observation="poisson", covariance="diagonal", **LOG)
    assert fit._likelihood.observed.fitted.sum() == 6 * 24
    assert (((fit.params[["r1", "r2"]] - 0.8) / fit.bse).dropna().abs() < 3).all()
    assert not fit.states.query("culture == '0' and stage == 'Y'")["upper"].any()
    assert not fit._likelihood.grower(fit._point).grow(rng, 3)[:, :24, 1].any()


@pytest.fixture(scope="module")
def surveyed():
    return lpafit.Model(
        parameters={
            "b": {"start": 2, "min": 0},
            "c": {"start": 0.01, "min": 0},
            "w": {"start": 0},
            "q": {"start": 1, "min": 0},
            "tau": {"start": 0.5},
        },
        covariates={"rain": {}, "se": {}},
        next={"N": "b * N * exp(w * rain - c * N)"},
        observe={
            "N": {"law": "lognormal", "expected": "N", "sd": "se"},
            "index": {"law": "normal", "expected": "q * sqrt(N)", "sd": "tau"},
        },
    )


def test_an_observe_table_with_an_index_known_errors_a_covariate_and_vary(surveyed):
    rng, rows = np.random.default_rng(6), []
    for site, q in (("a", 2), ("b", 3)):
        true = 50.0
        for time in range(40):
            rain, se = rng.normal(), rng.uniform(0.05, 0.4)
            rows.append((site, time, rng.lognormal(np.log(true), se), rng.normal(q * true**0.5, 1)))
            rows[-1] += (rain, se)
            true *= 4 * np.exp(rng.normal(0.2 * rain - 0.02 * true, 0.2))
    table = pd.DataFrame(rows, columns=["culture", "time", "N", "index", "rain", "se"])
    fit = lpafit.fit(table, surveyed, vary={"q": "culture"}, **LOG)
    assert (((fit.params - [4, 0.02, 0.2, 2, 3, 1]) / fit.bse).abs() < 3).all()
    found = lpafit.particle_filter(fit, particles=256, seed=0, workers=1)
    assert found.stderr < 0.1 and found.llf == pytest.approx(fit.llf, abs=0.4)
    with pytest.raises(LpafitError, match="se is blank at culture b, time 39"):
        lpafit.fit(table.assign(se=table["se"][:-1]), surveyed)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (2.5, {"observation": "poisson"}, "whole numbers, but N is 2.5 at culture 0, time 3"),
        (0, {"observation": "lognormal"}, "cannot be 0.*culture 0, time 3"),
        (0, {"observation": "exact", **LOG}, "counted exactly and is 0"),
        (9, {"observation": "binomial"}, "has no error"),
        (9, {"observation": "poisson", "drop_zeros": True}, "drop_zeros"),
        (9, {"observation": "poisson", "detection": "efort"}, "no such column"),
        (9, {"observation": "poisson", "fixed": {"N.error": 1}}, "no estimate 'N.error'"),
        (9, {"observation": "poisson", "step": 1e-5}, "the limit is 200,000"),
    ],
)
def test_what_cannot_be_fitted_is_refused(sampled, change, options, message):
    table = sampled.assign(N=sampled["N"].astype(float).where(sampled.index != 3, change))
    with pytest.raises(LpafitError, match=message):
        lpafit.fit(table, "ricker", **options)


def test_the_particle_filter_refuses_exact_counts_and_absurd_sizes(sampled, fit):
    with pytest.raises(LpafitError, match="takes its counts as exact"):
        lpafit.particle_filter(lpafit.fit(sampled, "ricker"))
    with pytest.raises(LpafitError, match="particles"):
        lpafit.particle_filter(fit, particles=10**9)
