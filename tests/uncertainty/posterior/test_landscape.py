import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lpafit
from lpafit import LpafitWarning

pytestmark = pytest.mark.filterwarnings("ignore::lpafit.LpafitWarning")

# The growth rate is a² on the right and 4a² on the left, so the left optimum is half as wide.
TWO_SIDED = lpafit.Model(
    parameters={"a": {"start": 1}}, next={"N": "N * exp((1.5 * abs(a) - 0.5 * a)^2)"}
)
THETA_LOGISTIC = lpafit.Model(
    parameters={"r": {"start": 0.5}, "K": {"start": 500, "min": 0}, "theta": {"start": 1}},
    next={"N": "N * exp(r * (1 - (N / K)^theta))"},
)
RIDGE = [300, 398, 467, 359, 538, 591, 331, 439, 385, 338, 327, 581, 466, 563, 562]
RIDGE += [866, 647, 501, 611, 758, 610, 675, 474, 378, 533, 517, 573, 480, 409, 412]


def series(counts):
    return pd.DataFrame({"culture": "one", "time": range(len(counts)), "N": counts})


@pytest.fixture(scope="module")
def growth():
    return np.random.default_rng(0).normal(0.25, 0.05, 20)


@pytest.fixture(scope="module")
def two_sided(growth):
    return lpafit.fit(series(np.exp(np.cumsum([3, *growth]))), TWO_SIDED, noise="environmental")


@pytest.mark.parametrize("prior", [None, stats.norm(-0.5, 0.5), stats.uniform(-2, 2)])
def test_optima_are_weighed_as_quadrature_weighs_them(two_sided, growth, prior):
    grid = np.linspace(-1, 1, 20_001)
    rates = (1.5 * np.abs(grid) - 0.5 * grid) ** 2
    density = ((growth - rates[:, None]) ** 2).sum(axis=1) ** -10.0
    density *= 1 if prior is None else prior.pdf(grid)
    draws = lpafit.mcmc(two_sided, priors=prior and {"a": prior}, seed=0)
    assert draws.converged
    left = density[grid < 0].sum() / density.sum()
    assert (draws.params["a"] < 0).mean() == pytest.approx(left, abs=0.03)
    assert any("2 optima, which the posterior weighs" in note for note in draws.notes)


def test_what_cannot_weigh_the_optima_says_so(two_sided):
    assert "could not weigh them" in lpafit.mcmc(two_sided, n=400, max_steps=24, seed=0).summary()
    draws = lpafit.bootstrap(two_sided, 50, seed=0)
    assert any("2 optima" in note and "--mcmc" in note for note in draws.notes)
    for source in (draws, two_sided):
        assert any("rival optima" in note for note in lpafit.forecast(source, 1, seed=0).notes)


def test_a_ridge_without_end_asks_for_a_prior_and_not_for_more_steps():
    fit = lpafit.fit(series(RIDGE), THETA_LOGISTIC, noise="environmental", method="ml")
    with pytest.warns(LpafitWarning, match="improper in r"):
        draws = lpafit.mcmc(fit, seed=0)
    assert "r" in draws.improper
    assert not draws.converged
    assert "--prior" in draws.notes[0]
    assert "max_steps" not in " ".join(draws.notes)
    assert "no meaning" in " ".join(lpafit.forecast(draws, 1, seed=0).notes)
    # Along the ridge r·theta stays put, so a prior that allows theta = 0 does not end it.
    others = {"K": "lognorm(0.5, scale=500)"}
    assert lpafit.mcmc(fit, priors={**others, "theta": "norm(1, 1)"}, seed=0).improper == ("r",)
    ended = {**others, "r": "lognorm(0.7, scale=0.5)", "theta": "lognorm(0.7)"}
    draws = lpafit.mcmc(fit, priors=ended, seed=0)
    assert (draws.improper, draws.converged) == ((), True)


def test_a_vague_regression_is_proper(birds):
    for seed in range(3):
        fit = lpafit.fit(birds(seed, steps=14, b=1.8, c=0.003), "ricker", noise="environmental")
        with warnings.catch_warnings(action="error", category=LpafitWarning):
            assert lpafit.mcmc(fit, seed=0).improper == ()
