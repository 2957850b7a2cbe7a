import mpmath
import numpy as np
import pytest
from scipy import stats
from scipy.differentiate import derivative

from lpafit.models.laws import Law

SCIPY = {
    "poisson": lambda m, _: stats.poisson(m),
    "negative-binomial": lambda m, kappa: stats.nbinom(1 / kappa, 1 / (1 + kappa * m)),
    "binomial": stats.binom,
    "lognormal": lambda m, sd: stats.lognorm(sd, scale=m),
    "normal": stats.norm,
}
SHAPED = [Law(name, shape) for name in SCIPY for shape in (0.03, 0.7)][1:]
SHAPED += [Law("negative-binomial", 25.0)]
each_law = pytest.mark.parametrize("law", SHAPED, ids=lambda law: f"{law.name}-{law.shape}")


@each_law
def test_laws_equal_scipy_s(law):
    means = np.array([[1.0], [4], [30], [900]])
    y = np.array([0, 1, 2, 3, 9, 10, 11, 30, 31, 600, 1000.0])[not law.discrete :]
    theirs = SCIPY[law.name](means, law.shape)
    wanted = theirs.logpmf(y) if law.discrete else theirs.logpdf(y)
    wanted += np.log(y) if law.name == "lognormal" else 0
    np.testing.assert_allclose(law.log_density(y, means), wanted, rtol=1e-11)
    np.testing.assert_allclose(law.cdf(y, means), theirs.cdf(y), rtol=1e-9, atol=1e-300)
    np.testing.assert_allclose(law.variance(means), theirs.var())
    shares = [1e-6, 0.025, 0.5, 0.975, 1 - 1e-6]
    np.testing.assert_allclose(law.quantile(shares, means), theirs.ppf(shares))


@each_law
def test_derivatives_match_finite_differences(law):
    y, means = np.meshgrid([0, 1, 4, 12, 13.0][not law.discrete :], [12.4, 13.7, 60.5])

    def slope(function, at):
        return derivative(function, at, args=(y, means), initial_step=0.01).df

    first, second, in_shape = law.slopes(y, means)
    close = {"rtol": 1e-7, "atol": 1e-9}
    np.testing.assert_allclose(first, slope(lambda m, y, _: law.log_density(y, m), means), **close)
    wanted = slope(lambda s, y, m: Law(law.name, s).log_density(y, m), law.shape)
    np.testing.assert_allclose(in_shape, 0 if law.name == "poisson" else wanted, **close)
    if law.name == "binomial":
        across = np.diff(law.log_density(y[0], [[59], [60], [61]]), 2, axis=0)
        np.testing.assert_allclose(second[2], across[0], rtol=0.05, atol=1e-12)
    else:
        np.testing.assert_allclose(
            second, slope(lambda m, y, _: law.slopes(y, m)[0], means), **close
        )


@each_law
@pytest.mark.parametrize("mean", [2.6, 700.3])
def test_draws_follow_the_law(law, mean):
    rng = np.random.default_rng(1)
    y = law.draw(np.full(20_000, mean), rng)
    upper = law.cdf(y, mean)
    lower = law.cdf(y - 1, mean) if law.discrete else upper
    assert stats.kstest(lower + rng.random(len(y)) * (upper - lower), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("p", [0, 0.3, 0.999, 1])
@pytest.mark.parametrize("size", [0, 0.2, 3, 7.75])
def test_a_fractional_size_gives_a_proper_law(size, p):
    law, y = Law("binomial", p), np.arange(12)
    chances = np.exp(law.log_density(y, size))
    np.testing.assert_allclose(np.cumsum(chances), law.cdf(y, size), atol=1e-13)
    moments = [chances.sum(), chances @ y, chances @ (y - size * p) ** 2]
    np.testing.assert_allclose(moments, [1, size * p, law.variance(size)], atol=1e-12)


@pytest.mark.parametrize("name", ["poisson", "negative-binomial", "binomial", "lognormal"])
def test_a_mean_of_zero_gives_zero_for_certain(name):
    law = Law(name, 0.4)
    for mean in (0.0, -2.0):
        np.testing.assert_array_equal(law.log_density([0, 1, 5], mean), [0, -np.inf, -np.inf])
        assert np.isfinite(law.slopes(0, mean)).all()
        assert (law.cdf(0, mean), law.quantile(0.9, mean)) == (1, 0)
        assert law.draw(mean, np.random.default_rng(0)) == 0
    assert law.log_density(3, np.inf) == law.log_density(-1, 3) == -np.inf
    assert np.isnan(law.log_density([np.nan, 0, 2], [2, np.nan, np.nan])).all()
    assert np.isnan([law.cdf(2, np.nan), law.quantile(0.5, np.nan)]).all()


@pytest.mark.parametrize("kappa", [0, 1e-14, 1e-7, 1e-3, 0.5, 1e4])
@pytest.mark.parametrize(("y", "mean"), [(0, 3), (7, 1e-9), (5, 1e9), (4, 3), (1e12, 1.000002e12)])
def test_no_digits_are_lost_at_large_counts_or_near_the_poisson(y, mean, kappa):
    def exact(k):
        gammas = mpmath.loggamma(y + 1 / k) - mpmath.loggamma(1 / k) - mpmath.loggamma(y + 1)
        return gammas + y * mpmath.log(k * mean) - (y + 1 / k) * mpmath.log1p(k * mean)

    with mpmath.workdps(150):
        k = mpmath.mpf(kappa or 1e-40)
        wanted, slope = float(exact(k)), float(mpmath.diff(exact, k))
    law = Law("negative-binomial", kappa)
    assert law.log_density(y, mean) == pytest.approx(wanted, rel=1e-10)
    assert law.slopes(y, mean)[2] == pytest.approx(slope, rel=1e-9)
    if kappa == 0:
        assert Law("poisson").log_density(y, mean) == pytest.approx(wanted, rel=1e-10)
        assert law.cdf(y, mean) == stats.poisson.cdf(y, mean)
