import os
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import lpafit
from lpafit import LpafitError, LpafitWarning
from lpafit.uncertainty.exchange import _arviz
from lpafit.uncertainty.posterior.priors import parse_prior

az = _arviz()

# Ricker's map in the parameters of its regression, so that flat priors have a closed form.
REGRESSION = lpafit.Model(
    parameters={"r": {"start": 1}, "c": {"start": 0.01}}, next={"N": "N * exp(r - c * N)"}
)


def regression(table):
    counts = table["N"].to_numpy()
    return sm.OLS(np.diff(np.log(counts)), sm.add_constant(-counts[:-1])).fit()


def same_distribution(draws, values, distribution):
    """Kolmogorov's test at 0.001, with the draws counted as what they are worth."""
    distance = stats.kstest(values, distribution.cdf).statistic
    return distance < 1.95 / np.sqrt(draws.convergence["ess_bulk"].min())


def test_the_reference_posterior(hunt):
    draws = lpafit.mcmc(hunt, seed=0)
    wanted = {
        "b": (9.96, 10.95),
        "c_el": (0.01641, 0.01813),
        "c_ea": (0.01278, 0.01350),
        "mu_l": (0.1848, 0.1988),
    }
    for name, ends in wanted.items():
        np.testing.assert_allclose(draws.conf_int().loc[name], ends, atol=0.06 * np.ptp(ends))
    assert draws.converged
    assert (draws.convergence["r_hat"] < 1.01).all()
    assert (draws.convergence[["ess_bulk", "ess_tail"]] > 1000).all(axis=None)
    found = lpafit.classify(draws, {"c_pa": 0.35, "mu_a": 0.96})
    assert 0.7 < found.treatments["chaos"].item() < 0.9
    assert "Posterior probabilities" in found.summary()


def test_ricker_under_log_noise_has_students_posterior(birds):
    table = birds(0, steps=12)
    draws = lpafit.mcmc(lpafit.fit(table, REGRESSION, noise="environmental"), n=8000, seed=0)
    ols = regression(table)
    for name, mean, error in zip(("r", "c"), ols.params, ols.bse, strict=True):
        assert same_distribution(draws, draws.params[name], stats.t(ols.df_resid, mean, error))
    variance = stats.invgamma(ols.df_resid / 2, scale=ols.ssr / 2)
    assert same_distribution(draws, draws.sigma.iloc[:, 0], variance)


def test_a_prior_multiplies_the_likelihood(birds):
    table = birds(0)
    ols = regression(table)
    prior = stats.norm(ols.params[0] + ols.bse[0], 2 * ols.bse[0])
    fit = lpafit.fit(table, REGRESSION, noise="environmental")
    draws = lpafit.mcmc(fit, priors={"r": prior}, seed=0)
    grid = ols.params[0] + ols.bse[0] * np.linspace(-8, 8, 2001)
    middles = (grid[1:] + grid[:-1]) / 2
    density = stats.t(ols.df_resid, ols.params[0], ols.bse[0]).pdf(middles) * prior.pdf(middles)
    assert same_distribution(
        draws, draws.params["r"], stats.rv_histogram((density, grid), density=True)
    )
    assert draws.priors["r"].startswith("norm(")


def test_a_counted_rate_brings_its_binomial_term(beetles):
    # With the adults exact, only the dead ones bear on mu_a.
    table = beetles(0, n=2, steps=10, whole=True).assign(DA=3.0)
    draws = lpafit.mcmc(lpafit.fit(table, exact=["A"], fixed={"c_pa": 0.005}), seed=0)
    alive = table.query("time < 10")["A"].sum()
    assert same_distribution(draws, draws.params["mu_a"], stats.beta(61, alive - 59))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "counts"},
        {"method": "ml", "noise": "mixed"},
        {"method": "ml", "noise": "environmental", "covariance": "diagonal"},
        {"method": "ml", "vary": {"b": "half"}, "noise_by": "half"},
    ],
)
def test_every_method_and_design_with_missing_counts(beetles, options):
    table = beetles(2, noise=options.get("noise", "demographic"), whole=True)
    table = table.assign(half=table["culture"] < "c4", P=table["P"].drop(index=[5, 90, 200]))
    fit = lpafit.fit(table, **options)
    draws = lpafit.mcmc(fit, seed=0)
    assert draws.converged
    names = fit.params.index.drop("kappa", errors="ignore")
    np.testing.assert_allclose(draws.params[names].std(), fit.bse[names], rtol=0.15)
    assert ((draws.params.median() - fit.params).abs() < 0.6 * draws.params.std()).all()
    group, sigma = next(iter(fit.sigma.items()))
    assert draws.sigma[group, "L", "L"].median() == pytest.approx(sigma.loc["L", "L"], rel=0.2)


def test_doubts_are_warned_of_and_the_draws_kept(birds, beetles):
    fit = lpafit.fit(birds(0), "ricker")
    with pytest.warns(LpafitWarning, match="reached its cap"):
        draws = lpafit.mcmc(fit, n=400, max_steps=30, seed=0)
    assert (draws.converged, len(draws) >= 400) == (False, True)
    assert "NOT CONVERGED" in draws.summary()
    with pytest.warns(LpafitWarning, match="prior, more than the data, decides b"):
        lpafit.mcmc(fit, priors={"b": stats.norm(2.5, 0.01)}, seed=0)
    with pytest.warns(LpafitWarning) as caught:
        lpafit.mcmc(lpafit.fit(beetles(0, n=2).assign(A=50.0), exact=["A"]), max_steps=60, seed=0)
    assert any("improper in b" in str(one.message) for one in caught)


def test_a_prior_as_text_is_that_of_scipy():
    for text, wanted in [
        ("lognorm(0.5, scale=8)", stats.lognorm(0.5, scale=8)),
        (" scipy.stats.norm(-1e1, +2) ", stats.norm(-10, 2)),
        ("truncnorm(0, inf, loc=3)", stats.truncnorm(0, np.inf, loc=3)),
    ]:
        np.testing.assert_array_equal(
            parse_prior("b", text).ppf([0.1, 0.8]), wanted.ppf([0.1, 0.8])
        )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((text, "Cannot read") for text in ["", "norm", "norm(1", "norm(1+1)", "norm(abs(1))"]),
        *((text, "Cannot read") for text in ["norm('1')", "norm(*[1])", "(" * 5000, "norm(\0)"]),
        ("normal(6, 2)", "Did you mean 'norm'"),
        ("print(1)", "Unknown distribution"),
        ("lognorm()", r"lognorm\(s, loc=0, scale=1\)"),
        *((text, "impossible") for text in ["norm(1, -1)", "norm(nan)", "norm(sd=1)", "norm(**1)"]),
    ],
)
def test_text_that_is_no_prior_is_refused(text, message):
    with pytest.raises(LpafitError, match=message):
        parse_prior("b", text)


def test_mistakes_in_priors(birds):
    fit = lpafit.fit(birds(0), "ricker")
    for priors, message in [
        ({"bb": stats.norm()}, "Did you mean 'b'"),
        ({"b": stats.norm}, "frozen"),
        ({"b": stats.uniform(-2, 1)}, "no mass"),
    ]:
        with pytest.raises(LpafitError, match=message):
            lpafit.mcmc(fit, priors=priors)


def test_arviz_takes_the_draws(beetles, tmp_path):
    from matplotlib import pyplot

    table = beetles(0, n=2, steps=20)
    fit = lpafit.fit(table, method="ml", vary={"b": "culture"})
    draws = lpafit.mcmc(fit, seed=0)
    found = draws.to_arviz(log_likelihood=True, predictions=True)
    assert found["posterior"]["b"].shape == (4, 1000, 2)
    np.testing.assert_array_equal(found["posterior"]["mu_l"].values.ravel(), draws.params["mu_l"])
    np.testing.assert_array_equal(
        found["observed_data"]["counts"], table.query("time > 0")[["L", "P", "A"]]
    )
    means = az.summary(found, var_names=["b"], round_to=8)["mean"]
    assert means["b[c1]"] == pytest.approx(draws.params["b[c1]"].mean())
    predicted = found["posterior_predictive"]["counts"].median(["chain", "draw"])
    np.testing.assert_allclose(predicted, fit.fittedvalues, rtol=0.05)
    with warnings.catch_warnings(action="ignore"):
        loo = az.loo(found)
        az.plot_trace(found, var_names=["mu_l"])
    pyplot.close("all")
    jacobian = -np.log(2 * np.sqrt(found["observed_data"]["counts"].values)).sum()
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(
        jacobian - fit.aic / 2, abs=4
    )
    assert found["log_likelihood"].attrs["measure"] == "density"
    found.to_netcdf(tmp_path / "draws.nc")
    again = az.from_netcdf(tmp_path / "draws.nc")
    np.testing.assert_array_equal(again["posterior"]["b"], found["posterior"]["b"])


@pytest.mark.parametrize(("whole", "measure"), [(True, "mass"), (False, "density")])
def test_arviz_ranks_noises_as_compare_does(whole, measure):
    system = lpafit.System("ricker", {"b": 12, "c": 0.01}, noise="demographic", sigma=0.3)
    table = lpafit.simulate(system, 100, 40, n=3, integer=whole, seed=0)
    noises = ["demographic", "environmental", *(["poisson"] if whole else [])]
    fits = {noise: lpafit.fit(table, "ricker", noise=noise) for noise in noises}
    found = {}
    for noise, fit in fits.items():
        draws = lpafit.mcmc(fit, seed=0)
        draws = replace(draws, _thetas=draws._thetas[::10], _sigmas=draws._sigmas[::10])
        found[noise] = draws.to_arviz(log_likelihood=True)
        assert found[noise]["log_likelihood"].attrs["measure"] == measure
    with warnings.catch_warnings(action="ignore"):
        theirs, ours = az.compare(found), lpafit.compare(fits)
        each = [az.loo(found[noise]) for noise in noises]  # 1.x's compare rounds its table
    assert theirs["rank"]["demographic"] < theirs["rank"]["environmental"]
    elpd = [loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd for loo in each]
    np.testing.assert_allclose(elpd, -ours["aic"][noises] / 2, atol=3)


def test_arviz_needs_no_cache_folder(tmp_path):
    (blocked := tmp_path / "file").write_text("")
    script = (
        "import os; from lpafit.uncertainty.exchange import _arviz; "
        "print(_arviz().__name__, os.environ['XDG_CACHE_HOME'])"
    )
    environment = {**os.environ, "XDG_CACHE_HOME": str(blocked)}
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.stdout.strip() == f"arviz {blocked}", done.stderr
