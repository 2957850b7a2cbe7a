import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import lpafit
from lpafit.estimation.exact import objective as exact
from lpafit.uncertainty.intervals import Sample

PUBLISHED = {
    "b": (10.04, 10.77),
    "c_el": (0.01611, 0.01759),
    "c_ea": (0.01285, 0.01340),
    "mu_l": (0.1931, 0.2068),
}


def test_the_published_intervals_and_the_odds_of_chaos(hunt):
    draws = lpafit.bootstrap(hunt, 2000, seed=0)
    assert draws.conf_int().equals(draws.conf_int(kind="percentile"))
    for name, ends in PUBLISHED.items():
        np.testing.assert_allclose(draws.conf_int().loc[name], ends, atol=np.ptp(ends) / 4)
    assert draws.failed == 0
    assert "c_el" in draws.notes[0]
    assert "method='counts'" in draws.notes[0]
    assert draws.params["mu_a"].std() == pytest.approx(hunt.bse["mu_a"], rel=0.06)
    found = lpafit.classify(draws, {"c_pa": 0.35, "mu_a": 0.96})
    shares = found.shares.set_index("attractor")["share"]
    np.testing.assert_allclose(
        shares[["chaos", "19-cycle", "38-cycle"]], [0.81, 0.08, 0.04], atol=0.03
    )
    row = found.treatments.iloc[0]
    np.testing.assert_allclose(
        row[["lyapunov", "lyapunov_lower", "lyapunov_upper"]].tolist(),
        [0.096, -0.073, 0.1],
        atol=0.006,
    )
    assert row["stochastic_lyapunov"] == pytest.approx(0.048, abs=0.002)


def test_compiled_refits_are_those_of_scipy(beetles):
    fit = lpafit.fit(beetles(0, n=3))
    likelihood, previous = fit._likelihood, fit._likelihood.observed.previous
    grown = likelihood.grower(fit._point).grow(np.random.default_rng(0), 8)
    ours = likelihood.objective.refit(grown, np.tile(fit._point.theta, (8, 1)))
    for counts, theta, sigma in zip(grown, ours.thetas, ours.sigmas, strict=True):
        L, P, A = np.where(previous[:, None] < 0, (70, 35, 64), counts[previous]).T

        def residuals(p, L=L, P=P, A=A, counts=counts):
            b, c_el, c_ea, c_pa, mu_l, mu_a = p
            f = [
                b * A * np.exp(-c_el * L - c_ea * A),
                (1 - mu_l) * L,
                P * np.exp(-c_pa * A) + (1 - mu_a) * A,
            ]
            return (np.sqrt(counts) - np.sqrt(np.column_stack(f))).ravel()

        theirs = optimize.least_squares(
            residuals, fit.params, x_scale=fit.bse, xtol=1e-14, ftol=1e-14
        )
        assert (np.abs(theta - theirs.x) < 0.01 * fit.bse).all()
        errors = theirs.fun.reshape(-1, 3)
        np.testing.assert_allclose(sigma[0], errors.T @ errors / len(errors), atol=1e-3)


@pytest.mark.parametrize("kind", ["residual", "parametric"])
@pytest.mark.parametrize(
    ("method", "noise"),
    [("cls", "demographic"), ("ml", "environmental"), ("counts", "demographic"), ("ml", "mixed")],
)
def test_the_spread_is_the_standard_error(beetles, kind, method, noise):
    table = beetles(1, noise=noise, whole=method == "counts").drop(index=[20, 75])
    table.loc[50, "P"] = np.nan
    fit = lpafit.fit(table, method=method, noise=noise)
    draws = lpafit.bootstrap(fit, 300, kind=kind, seed=0)
    assert draws.failed == 0
    names = fit.params.index.drop("kappa", errors="ignore")
    np.testing.assert_allclose(draws.params[names].std(), fit.bse[names], rtol=0.3)
    assert "too few" in draws.summary()


def test_each_kind_of_interval_against_its_formula(birds):
    fit = lpafit.fit(birds(0, steps=20), "ricker", noise="environmental")
    draws = lpafit.bootstrap(fit, 1000, seed=0)
    b, estimate = draws.params["b"], fit.params["b"]
    corrected = stats.norm.cdf(
        2 * stats.norm.ppf((b < estimate).mean()) + stats.norm.ppf([0.05, 0.95])
    )
    wider = stats.t.ppf(0.95, fit._freedom[0]) / stats.norm.ppf(0.95)
    wanted = {
        "percentile": b.quantile([0.05, 0.95]),
        "centred": estimate + wider * (b.quantile([0.05, 0.95]) - b.median()),
        "basic": 2 * estimate - b.quantile([0.95, 0.05]),
        "bias-corrected": b.quantile(corrected),
    }
    for kind, ends in wanted.items():
        np.testing.assert_allclose(draws.conf_int(0.1, kind=kind).loc["b"], ends)
    assert "Zeros are" not in " ".join(draws.notes)
    assert draws.conf_int().equals(draws.conf_int(kind="centred"))
    assert "95% centred intervals" in draws.summary()


def test_a_centred_interval_keeps_a_bound_that_the_draws_pile_up_on():
    values = np.maximum(stats.norm.ppf(np.linspace(0.001, 0.999, 999)) - 0.2, 0)[:, None]
    given = {"estimates": np.array([0.5]), "freedom": np.array([np.inf])}
    sample = Sample(values=values, effective=999, alpha=0.05, **given)
    np.testing.assert_allclose(sample.ends("centred"), [[0, 0.5 + 1.76]], atol=0.02)


def test_replicates_of_a_regression_spread_as_its_t_statistic_says(birds):
    # With a transition in each culture the design is fixed, and the bootstrap's answer is known.
    counts = birds(3, steps=10)["N"].to_numpy()
    pairs = np.column_stack([counts[:-1], counts[1:]]).ravel()
    table = {"culture": np.repeat(list("abcdefghij"), 2), "time": [0, 1] * 10, "N": pairs}
    fit = lpafit.fit(pd.DataFrame(table), "ricker", noise="environmental", method="ml")
    line = stats.linregress(-counts[:-1], np.diff(np.log(counts)))
    draws = lpafit.bootstrap(fit, 8000, kind="parametric", seed=0)
    assert draws.params["c"].std() == pytest.approx(line.stderr, rel=0.03)
    reach = draws.conf_int().loc["c"] - line.slope
    np.testing.assert_allclose(reach, stats.t.ppf([0.025, 0.975], 8) * line.stderr, rtol=0.06)


def test_replicates_that_lose_a_population_are_counted(jars):
    assert "dies out early" not in " ".join(lpafit.bootstrap(jars, 100, seed=0).notes)
    table = jars.data
    table.loc[table["time"] == 0, ["X", "Y"]] /= 100  # a tenth of an animal is soon lost
    notes = lpafit.bootstrap(lpafit.fit(table, "competition"), 100, seed=0).notes
    assert "dies out early" in " ".join(notes)


def test_sizes_are_refused_at_once(birds):
    fit = lpafit.fit(birds(0), "ricker")
    for call in (
        lambda: lpafit.bootstrap(fit, 10**9),
        lambda: lpafit.mcmc(fit, n=10**9),
        lambda: lpafit.mcmc(fit, max_steps=10**12),
    ):
        with pytest.raises(lpafit.LpafitError, match="at most"):
            call()


def test_the_stated_monte_carlo_error_is_the_spread_between_seeds(birds):
    fit = lpafit.fit(birds(0), "ricker", noise="environmental")
    runs = [lpafit.bootstrap(fit, 1000, seed=seed) for seed in range(60)]
    for kind in ("percentile", "centred", "basic", "bias-corrected"):
        spread = np.std([draws.conf_int(kind=kind) for draws in runs], axis=0)
        stated = np.mean([draws.mc_error(kind=kind) for draws in runs], axis=0)
        np.testing.assert_allclose(stated, spread, rtol=0.3, err_msg=kind)


def test_a_replicate_that_fails_is_retried_with_scipy_and_then_counted(birds, monkeypatch):
    fit, solve_each = lpafit.fit(birds(0), "ricker"), exact.StepLoss.solve_each
    sound = lpafit.bootstrap(fit, 40, seed=0)

    def failing(self, counts, thetas):
        sigmas, losses, converged = solve_each(self, counts, thetas)
        thetas[:4], converged[:4] = np.nan, False
        return sigmas, losses, converged

    monkeypatch.setattr(exact.StepLoss, "solve_each", failing)
    np.testing.assert_allclose(lpafit.bootstrap(fit, 40, seed=0).params, sound.params, rtol=1e-3)
    monkeypatch.setattr(exact, "minimise", lambda objective, start: (start, 0.0, False))
    with pytest.warns(lpafit.LpafitWarning, match="4 of 40 replicates could not be fitted"):
        draws = lpafit.bootstrap(fit, 40, seed=0)
    assert (draws.failed, len(draws)) == (4, 36)


def test_a_four_stage_model_is_fitted_and_bootstrapped(examples):
    truth = {
        "b": 9,
        "young": 0.4,
        "c_el": 0.012,
        "c_ea": 0.01,
        "c_pa": 0.006,
        "mu_l": 0.25,
        "mu_a": 0.5,
    }
    path = examples / "four-stage.toml"
    system = lpafit.System(path, truth, noise="demographic", sigma=[0.5, 0.2, 0.1, 0.05])
    fit = lpafit.fit(lpafit.simulate(system, (250, 5, 10, 100), 40, n=10, seed=0), path)
    draws = lpafit.bootstrap(fit, 400, seed=0)
    assert (np.abs(fit.params - list(truth.values())) < 3.5 * draws.params.std()).all()
    np.testing.assert_allclose(draws.params.std(), fit.bse, rtol=0.3)
    found = lpafit.classify(draws)
    assert found.treatments["attractor"].item() == "2-cycle"
    assert lpafit.attractor(system, (250, 5, 10, 100)).period == 2


def test_every_treatment_is_classified_with_its_own_noise(example):
    draws = lpafit.bootstrap(example, 40, seed=0)
    found = lpafit.classify(draws)
    assert list(found.treatments.index) == list(example.treatments)
    assert len(found.table) == 40 * 8
    np.testing.assert_allclose(found.shares.groupby("treatment")["share"].sum(), 1)
    assert "shares are rough" in found.summary()
    one = found.table.query("treatment == 'c_pa=0.5, mu_a=0.96'").iloc[7]
    system = lpafit.System("lpa", {**draws.params.iloc[7], "c_pa": 0.5, "mu_a": 0.96})
    assert one["lyapunov"] == pytest.approx(lpafit.attractor(system, (250, 5, 100)).lyapunov)


def test_holes_among_the_residuals_do_not_widen_the_draws():
    # Each species grows alone, so half of its residuals are holes. Its rate is a mean.
    rates = {name: {"start": 0.1} for name in "rs"}
    model = lpafit.Model(parameters=rates, next={"X": "X * exp(r)", "Y": "Y * exp(s)"})
    steps = np.random.default_rng(0).normal(0, 0.1, (2, 31))
    counts = 100 * np.exp(steps.cumsum(axis=1))
    jars = [{"culture": "x", "X": counts[0], "Y": 0}, {"culture": "y", "X": 0, "Y": counts[1]}]
    table = pd.concat(pd.DataFrame(jar).assign(time=range(31)) for jar in jars)
    draws = lpafit.bootstrap(lpafit.fit(table, model, noise="environmental"), 8000, seed=0)
    np.testing.assert_allclose(draws.params.std(), stats.sem(steps[:, 1:], axis=1), rtol=0.03)


def test_a_dead_culture_does_not_weaken_the_correlation_of_the_errors(beetles):
    table = beetles(0, n=2, errors=lambda rng, t, e: rng.normal(0, 0.3, e.shape) + rng.normal())
    dead = table.assign(culture=table["culture"] + " dead", L=0, P=0, A=0)
    fit = lpafit.fit(pd.concat([table, dead]))
    drawn = lpafit.bootstrap(fit, 300, seed=0).sigma["all", "L", "P"]
    assert drawn.mean() == pytest.approx(fit.sigma["all"].loc["L", "P"], rel=0.05)


def test_a_replicate_drops_its_own_zeros(beetles):
    fit = lpafit.fit(beetles(0, sd=(4, 0.4, 0.2)), drop_zeros=True)
    grown = fit._likelihood.grower(fit._point).grow(np.random.default_rng(0), 2)
    found = fit._likelihood.objective.refit(grown, np.tile(fit._point.theta, (2, 1)))
    for counts, theta in zip(grown, found.thetas, strict=True):
        table = fit.data.astype(dict.fromkeys("LPA", float))
        table.loc[table["time"] > 0, list("LPA")] = counts
        wanted = lpafit.fit(table, drop_zeros=True)
        assert wanted.resid.count().sum() < fit.resid.count().sum()
        assert (np.abs(theta - wanted.params) < 0.02 * wanted.bse).all()
