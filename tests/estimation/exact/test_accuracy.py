"""The estimators against known parameters, and against SciPy and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, optimize, stats

import lpafit
from lpafit.estimation.exact.kernels.counts import bins
from lpafit.models.noise import Scale

EVERY = pytest.mark.parametrize(
    ("noise", "method"),
    [(n, m) for n in ("demographic", "environmental", "mixed") for m in ("cls", "ml", "counts")],
)


@EVERY
def test_known_parameters_are_recovered_with_honest_errors(beetles, truth, noise, method):
    scores, expected = [], {**truth, "kappa": 0.02}
    for seed in range(12):
        table = beetles(
            seed,
            noise=noise,
            whole=method == "counts",
            sd=(0.45, 0.3, 0.2) if noise == "mixed" else None,
        )
        found = lpafit.fit(table, noise=noise, method=method)
        assert found.converged
        scores.append((found.params - [expected[k] for k in found.params.index]) / found.bse)
    assert np.abs(np.mean(scores, axis=0)).max() < 3.5 / np.sqrt(12)
    assert 0.7 < np.std(scores) < 1.35


@EVERY
def test_the_gradient_is_exact(beetles, noise, method):
    table = beetles(0, n=3, whole=True)
    table.loc[[5, 40], "P"] = np.nan
    table.loc[[9, 50], "L"] = 0, 30_000
    found = lpafit.fit(table, noise=noise, method=method, offset=float(noise == "environmental"))
    objective, theta = found._likelihood.objective, found._point.theta * 1.02 + 1e-3
    numeric = [
        np.diff(objective.losses([theta - h, theta + h]))[0] / (2 * h.sum())
        for h in np.diag(1e-5 * theta)
    ]
    np.testing.assert_allclose(objective.evaluate(theta).gradient, numeric, rtol=2e-5, atol=1e-4)


def test_ricker_under_log_noise_is_a_regression(birds):
    table = birds(1)
    n = table["N"].to_numpy()
    regression = sm.OLS(np.log(n[1:] / n[:-1]), sm.add_constant(-n[:-1]))
    ols, robust = regression.fit(), regression.fit(cov_type="HC2")
    for method, errors in (("cls", np.maximum(robust.bse, ols.bse)), ("ml", ols.bse)):
        found = lpafit.fit(table, "ricker", noise="environmental", method=method)
        b = np.exp(ols.params[0])
        np.testing.assert_allclose(found.params, [b, ols.params[1]], rtol=1e-7)
        np.testing.assert_allclose(found.bse, errors * [b, 1], rtol=1e-5)
        np.testing.assert_allclose(found.resid["N"], ols.resid, atol=1e-7)
        assert (found.llf, found.aic - 2) == pytest.approx((ols.llf, ols.aic))
        assert found.bic - np.log(40) == pytest.approx(ols.bic)


def test_full_sigma_with_missing_counts_is_the_maximum(beetles):
    mix = np.array([[1, 0.6, 0], [0, 0.8, 0.5], [0, 0, 0.9]])
    table = beetles(3, n=4, errors=lambda rng, t, e: rng.standard_normal(e.shape) @ mix)
    table.loc[3::7, "P"] = table.loc[5::11, "L"] = np.nan
    found = lpafit.fit(table, method="ml")
    r = found.resid.dropna(how="all").to_numpy()
    patterns = np.unique(~np.isnan(r), axis=0)

    def loss(entries):
        root = np.zeros((3, 3))
        root[np.tril_indices(3)] = entries
        sigma = root @ root.T
        return -sum(
            stats.multivariate_normal(cov=sigma[np.ix_(on, on)])
            .logpdf(r[(~np.isnan(r) == on).all(axis=1)][:, on])
            .sum()
            for on in patterns
        )

    best = optimize.minimize(loss, 0.5 * np.eye(3)[np.tril_indices(3)])
    assert len(patterns) > 3
    assert found.llf == pytest.approx(-best.fun, abs=1e-6)


def test_the_count_likelihood_against_scipy(birds):
    table = birds(2, steps=150, b=3, c=0.3, sd=0.6).assign(N=lambda t: t["N"].round())
    x, y = table["N"].to_numpy()[:-1], table["N"].to_numpy()[1:]
    x, y = x[x > 0], y[x > 0]  # nothing is predicted of a population that is absent

    def loss(p):
        mean = np.sqrt(p[0] * x * np.exp(-p[1] * x))
        low = np.where(y > 0, stats.norm.cdf(np.sqrt(abs(y - 0.5)), mean, p[2]), 0)
        return -np.log(stats.norm.cdf(np.sqrt(y + 0.5), mean, p[2]) - low).sum()

    best = optimize.minimize(loss, [3, 0.3, 0.7], method="Nelder-Mead", tol=1e-10)
    found = lpafit.fit(table, "ricker", method="counts")
    assert (y == 0).any()
    np.testing.assert_allclose(
        [*found.params, found.sigma["all"].iloc[0, 0] ** 0.5], best.x, rtol=1e-5
    )
    assert found.llf == pytest.approx(-best.fun)


@pytest.mark.parametrize(
    "scale", [Scale("demographic"), Scale("environmental"), Scale("mixed", 0.1)], ids=str
)
def test_the_probabilities_of_all_counts_add_up_to_one(scale):
    for predicted, sd in ((0.3, 1.0), (40.0, 0.5), (20_000.0, 0.2)):
        assert np.exp(bins(scale, np.arange(200_000), predicted, sd)[2]).sum() == pytest.approx(
            1, abs=1e-8
        )


@pytest.mark.parametrize(
    ("y", "predicted", "sd"),
    [(0, 900, 0.1), (5000, 1, 0.5), (3, 2500, 1), (1e8, 1.0001e8, 30), (27, 0, 0.2)],
)
def test_the_count_likelihood_far_in_the_tails(y, predicted, sd):
    low, high = ((np.sqrt(max(y + h, 0)) - np.sqrt(predicted)) / sd for h in (-0.5, 0.5))
    if y == 0:
        expected = stats.norm.logcdf(high)
    else:
        peak = min(abs(low), abs(high))
        area = integrate.quad(lambda z: np.exp((peak**2 - z**2) / 2), low, high)[0]
        expected = np.log(area) + stats.norm.logpdf(peak)
    assert bins(Scale("demographic"), y, predicted, sd)[2] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    "model",
    ["ricker", "periodic-ricker", "beverton-holt", "seasonal-logistic", "seasonal-trapezoid"],
)
def test_every_built_in_model_recovers_its_parameters(model):
    params, start = {
        "ricker": ({"b": 12.0, "c": 3e-6}, 1e5),
        "periodic-ricker": ({"r": 2.2, "alpha": -0.15}, 1),
        "beverton-holt": ({"mu": 1.4, "K": 4e6}, 2e4),
        "seasonal-logistic": ({"s": 3.2, "epsilon": 0.03}, 0.3),
        "seasonal-trapezoid": ({"s": 3.3, "epsilon": 0.03}, 0.3),
    }[model]
    system = lpafit.System(model, params, noise="environmental", sigma=1e-4)
    found = lpafit.fit(
        lpafit.simulate(system, start, 40, n=3, seed=0), model, noise="environmental"
    )
    assert (np.abs(found.params - list(params.values())) < 4 * found.bse).all()
    assert (found.bse < 0.05 * np.abs(found.params)).all()
