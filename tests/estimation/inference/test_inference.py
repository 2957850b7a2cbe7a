"""Profiles, likelihood-ratio tests and comparisons."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import lpafit
from lpafit import LpafitError
from lpafit.estimation.inference import nested
from lpafit.estimation.inference.comparison import noise_scales

LOG = {"noise": "environmental", "method": "ml"}


def regression(table):
    n = table["N"].to_numpy()
    return sm.OLS(np.log(n[1:] / n[:-1]), sm.add_constant(-n[:-1])).fit()


def test_a_profile_against_the_closed_form_of_a_regression(birds):
    ols, found = regression(birds(0)), lpafit.fit(birds(0), "ricker", **LOG)
    b, c = lpafit.profile(found, "b"), lpafit.profile(found, "c")
    np.testing.assert_allclose(np.log([b.lower, b.upper]), ols.conf_int()[0], rtol=1e-5)
    np.testing.assert_allclose(c.pieces, ols.conf_int()[1:], rtol=1e-5)
    t = (c.table["value"] - ols.params[1]) / ols.bse[1]
    np.testing.assert_allclose(c.table["deviance"], 40 * np.log1p(t**2 / 38), atol=1e-7)


def test_a_profile_at_a_bound(birds):
    table = birds(0, steps=15, b=1.05, c=-3e-4, sd=0.1)
    found = lpafit.fit(table, "ricker", **LOG)
    curve = lpafit.profile(found, "c")
    assert found.at_bound == ("c",)
    assert curve.lower == 0
    edge = lpafit.fit(table, "ricker", fixed={"c": curve.upper}, **LOG)
    assert 2 * (found.llf - edge.llf) == pytest.approx(curve.critical, abs=1e-4)
    assert curve.critical > stats.chi2.ppf(0.95, 1)


def test_a_profile_in_two_pieces():
    counts = """300 398 467 359 538 591 331 439 385 338 327 581 466 563 562 866 647 501 611 758 610
        675 474 378 533 517 573 480 409 412"""
    table = pd.DataFrame({"time": range(30), "N": np.array(counts.split(), float)})
    starts = {"r": {"start": 0.5}, "K": {"start": 500, "min": 0}, "theta": {"start": 1}}
    model = lpafit.Model(parameters=starts, next={"N": "N * exp(r * (1 - (N / K)**theta))"})
    fit = lpafit.fit(table, model, **LOG)
    found = lpafit.profile(fit, "r")
    (_, below), (above, _) = found.pieces.to_numpy()
    assert (found.lower, found.upper) == (-np.inf, np.inf)
    assert -0.03 < below < 0 < above < 0.5
    assert "2 pieces" in found.summary()
    for r in (below, above):
        start = {"K": 500, "theta": 3 * np.sign(r)}
        edge = lpafit.fit(table, model, fixed={"r": r}, start=start, **LOG)
        assert 2 * (found.table["llf"].max() - edge.llf) == pytest.approx(found.critical, abs=0.01)
    assert len(lpafit.plots.profile(found).patches) == 2


def test_lr_test_against_statsmodels(birds):
    table = birds(3, c=0.001, b=1.2)
    small, full = (
        lpafit.fit(table, "ricker", fixed={"c": 0.0008}, **LOG),
        lpafit.fit(table, "ricker", **LOG),
    )
    exact = regression(table).t_test("x1 = 0.0008")
    found = lpafit.lr_test(small, full, bootstrap=0)
    assert (found.statistic, found.df) == pytest.approx(
        (40 * np.log1p(exact.tvalue.item() ** 2 / 38), 1)
    )
    assert found.pvalue == pytest.approx(stats.chi2.sf(found.statistic, 1))


def test_near_a_random_walk_the_null_is_simulated_unasked(birds):
    found = []
    for seed in range(40):
        table = birds(seed, steps=29, b=1, c=0, sd=0.2)
        fits = [lpafit.fit(table, "gompertz", fixed=fixed, **LOG) for fixed in ({"c": 1}, None)]
        found.append(lpafit.lr_test(*fits, workers=1))
    assert all(one.replicates and "near a random walk" in one.notes[0] for one in found)
    assert sum(stats.chi2.sf(one.statistic, 1) <= 0.05 for one in found) > 6
    assert sum(one.pvalue <= 0.05 for one in found) <= stats.binom.ppf(0.995, 40, 0.05)
    assert lpafit.lr_test(*fits).pvalue == found[-1].pvalue
    forced = lpafit.lr_test(*fits, bootstrap=0)
    assert (forced.replicates, forced.pvalue) == (
        0,
        pytest.approx(stats.chi2.sf(forced.statistic, 1)),
    )
    assert "doubtful" in forced.notes[0]


def test_chi_square_is_kept_for_a_large_steady_census(beetles):
    fits = (lpafit.fit(beetles(0), method="ml", fixed=fixed) for fixed in ({"b": 7}, None))
    found = lpafit.lr_test(*fits)
    assert (found.replicates, found.seed, found.notes) == (0, None, ())


def test_failed_replicates_bound_the_pvalue():
    found, notes = np.array([[5, 1], [1, 1], [0, 1], [9, 0], [1, 0], [np.nan, 0]]), []
    assert nested._pvalue(found, 4.0, notes) == (3 / 5, 4)
    assert "2 of 6" in notes[0]
    assert f"between {3 / 7:.3g} and {5 / 7:.3g}" in notes[0]


def test_lr_test_holds_its_level_and_has_power(beetles):
    def pvalues(seed, b):
        table = beetles(seed, n=2, steps=40, b=b)
        fits = [lpafit.fit(table, method="ml", vary=vary) for vary in (None, {"b": "culture"})]
        return [lpafit.lr_test(*fits, bootstrap=n, seed=seed).pvalue for n in (0, 39)]

    for null in np.transpose([pvalues(seed, 7.0) for seed in range(40)]):
        assert stats.kstest(null, "uniform").pvalue > 0.01
        assert (null <= 0.05).sum() <= stats.binom.ppf(0.995, 40, 0.05)
    assert np.max([pvalues(seed, np.array([6.0, 8.0])) for seed in range(5)]) <= 0.05


def test_what_is_nested_and_what_is_not(beetles):
    table = beetles(0, n=4, whole=True)

    def test(first, second, data=table):
        return lpafit.lr_test(lpafit.fit(table, **first), lpafit.fit(data, **second), bootstrap=0)

    assert test({"covariance": "diagonal"}, {}).df == 3
    assert test({}, {"noise_by": "culture"}).df == 18
    assert test({"method": "counts"}, {"method": "counts", "noise_by": "culture"}).df == 9
    assert "at a bound" in test({}, {"noise": "mixed"}).notes[-1]
    for first, second in [
        ({}, {"fixed": {"b": 7}}),
        ({"fixed": {"b": 7, "c_el": 0.01}}, {"fixed": {"b": 8}}),
        ({"vary": {"b": "culture"}}, {"noise_by": "culture"}),
        ({"noise_by": "culture"}, {"vary": {"b": "culture"}}),
        ({}, {"covariance": "diagonal", "noise_by": "culture"}),
        ({"fixed": {"b": 7}}, {"noise": "environmental", "offset": 1}),
        ({"fixed": {"b": 7}}, {"method": "counts"}),
    ]:
        with pytest.raises(LpafitError, match="not nested"):
            test(first, second)
    with pytest.raises(LpafitError, match="same observations"):
        test({"fixed": {"b": 7}}, {}, beetles(1, n=4, whole=True))


def test_a_counted_rate_brings_its_counts_to_the_test(example):
    table = example.data
    table.loc[table["culture"] == example.treatments["control"][0], "DA"] *= 3
    fits = (lpafit.fit(table, vary=vary) for vary in (None, {"mu_a": "culture"}))
    found = lpafit.lr_test(*fits, bootstrap=19, seed=0)
    assert (found.df, found.pvalue) == (2, 0.05)
    assert found.statistic > 50


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("noise", ["demographic", "environmental"])
def test_compare_finds_the_true_noise(beetles, noise, whole):
    table = beetles(0, noise=noise, whole=whole)
    found = lpafit.compare(
        {n: lpafit.fit(table, noise=n) for n in ("demographic", "environmental", "mixed")}
    )
    assert found["weight"].sum() == pytest.approx(1)
    assert found["delta_aic"][noise] < 4
    assert found["delta_aic"].drop([noise, "mixed"]).iloc[0] > 20
    assert found["llf"]["mixed"] > found["llf"].max() - 0.1  # it contains both, on one footing


def test_the_jacobian_gives_the_lognormal_density(birds):
    table = birds(0)
    found = lpafit.fit(table, "ricker", noise="environmental")
    row = lpafit.compare({"log": found, "other": lpafit.fit(table, "beverton-holt")}).loc["log"]
    sd = found.sigma["all"].iloc[0, 0] ** 0.5
    llf = stats.lognorm.logpdf(table["N"][1:], sd, scale=found.fittedvalues["N"]).sum()
    expected = [llf, 6 - 2 * llf, 6 - 2 * llf + 24 / 36, 3 * np.log(40) - 2 * llf]
    assert row[["llf", "aic", "aicc", "bic"]].tolist() == pytest.approx(expected)
    with pytest.raises(LpafitError, match="not fits of the same observations"):
        lpafit.compare({"a": found, "b": lpafit.fit(birds(1), "ricker")})


def test_lags_are_compared_on_the_counts_that_both_predict(birds):
    table = birds(0)
    fits = {name: lpafit.fit(table, name, **LOG) for name in ("gompertz", "delayed-gompertz")}
    with pytest.warns(lpafit.LpafitWarning, match="39 counts .* 1 of 'gompertz'"):
        found = lpafit.compare(fits)["llf"]
    z = np.log(table["N"].to_numpy())
    for name, past in zip(fits, ([z[1:-1]], [z[1:-1], z[:-2]]), strict=True):
        ols = sm.OLS(z[2:], sm.add_constant(np.transpose(past))).fit()
        assert found[name] == pytest.approx(ols.llf - z[2:].sum())
    with pytest.raises(LpafitError, match="same observations"):
        lpafit.compare({"all": fits["gompertz"], "part": lpafit.fit(table[:30], "gompertz", **LOG)})


def test_laws_for_whole_animals_are_compared_and_tested(real_data):
    table = lpafit.read_census(real_data / "ricker_data.csv", "ricker").round({"N": 0})
    fits = noise_scales(lpafit.fit(table, "ricker"))
    found, laws = lpafit.compare(fits), [fits["poisson"], fits["negative-binomial"]]
    y, size = table.query("time == 1")["N"], 1 / laws[1].params["kappa"]
    means = [fit.fittedvalues["N"].to_numpy() for fit in laws]
    llf = [
        stats.poisson.logpmf(y, means[0]).sum(),
        stats.nbinom.logpmf(y, size, size / (size + means[1])).sum(),
    ]
    assert found["llf"][["poisson", "negative-binomial"]].tolist() == pytest.approx(llf)
    assert found["parameters"][["poisson", "negative-binomial"]].tolist() == [2, 3]
    test = lpafit.lr_test(*laws, bootstrap=19, seed=0)
    assert (test.statistic, test.pvalue) == pytest.approx((2 * (llf[1] - llf[0]), 0.05))
    assert "noise='negative-binomial'" in " ".join(lpafit.diagnose(laws[0]).findings)
    with pytest.warns(lpafit.LpafitWarning, match="rounded"):
        raw = lpafit.compare(noise_scales(lpafit.fit(real_data / "ricker_data.csv", "ricker")))
    assert raw["llf"].to_numpy() == pytest.approx(found["llf"][raw.index].to_numpy(), abs=1e-3)
