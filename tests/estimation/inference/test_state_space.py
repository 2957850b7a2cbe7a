"""Comparisons, tests and diagnostics of fits with counting error."""

import numpy as np
import pytest
from scipy import stats

import lpafit
from lpafit import LpafitError, LpafitWarning


@pytest.fixture(scope="module")
def redstart(real_data):
    def make(**options):
        return lpafit.fit("redstart", "gompertz", noise="environmental", **options)

    return make


def test_exact_counts_have_one_likelihood_with_or_without_the_filter(redstart):
    fits = {
        "plain": redstart(),
        "exact": redstart(observation="exact"),
        "stationary": redstart(observation="lognormal", initial="stationary"),
    }
    with pytest.warns(LpafitWarning, match="29 counts .* 1 of 'stationary'"):
        found = lpafit.compare(fits)["llf"]
    assert found["exact"] == pytest.approx(found["plain"], abs=1e-4)
    # Dennis et al. (2006) give the llf of all 30 logarithms; here the first is conditioned on.
    z, mean = np.log(fits["plain"].data["N"].to_numpy(float)), 0.39290 / (1 - 0.79344)
    first = stats.norm.logpdf(z[0], mean, np.sqrt(0.097255 / (1 - 0.79344**2) + 0.23150))
    assert found["stationary"] == pytest.approx(-28.4959 - first - z[1:].sum(), abs=2e-3)


def test_which_ways_of_counting_are_nested(redstart):
    exact, lognormal, poisson = (redstart(observation=k) for k in ("exact", "lognormal", "poisson"))
    found = lpafit.lr_test(exact, lognormal, bootstrap=0)
    assert (found.df, found.statistic) == pytest.approx(
        (1, 2 * (lognormal.llf - exact.llf)), abs=1e-4
    )
    assert "N.error at a bound" in found.notes[0]
    for small, large in [
        (poisson, lognormal),
        (redstart(), lognormal),
        (redstart(observation="poisson", detection=0.5, fixed={"c": 0.5}), poisson),
    ]:
        with pytest.raises(LpafitError, match="not nested"):
            lpafit.lr_test(small, large)


def test_counting_error_accounts_for_the_redstarts_density_dependence(redstart):
    plain, counted = (lpafit.diagnose(redstart(observation=k)) for k in (None, "poisson"))
    assert plain.density_dependence["shown"].item()
    assert "only if the counts are near exact" in plain.notes[-1]
    assert "cannot be told from a random walk" in counted.findings[0]


def test_an_exact_stage_is_given_noise_beside_counting_error(beetles):
    table = beetles(0, n=2, steps=20).assign(c_pa=0.005, mu_a=0.3)
    table[list("LPA")] = np.random.default_rng(0).poisson(table[list("LPA")])
    fits = {"exact": lpafit.fit(table), "error": lpafit.fit(table, observation="poisson")}
    with pytest.warns(LpafitWarning) as said:
        found = lpafit.compare(fits)
    assert "every stage was given noise" in str(said[0].message)
    assert found["llf"]["exact"] == pytest.approx(lpafit.fit(table, exact=[], method="counts").llf)
    assert found.index[0] == "error"


def test_a_stage_without_noise_is_at_a_bound_of_one_with_it(beetles):
    table = beetles(0, n=2, steps=20)
    table[list("LPA")] = np.random.default_rng(0).poisson(table[list("LPA")])
    options = {"observation": "poisson", "covariance": "diagonal"}
    exact, noisy = (lpafit.fit(table, exact=own, **options) for own in (["A"], []))
    assert "a variance at a bound" in lpafit.lr_test(exact, noisy, bootstrap=0).notes[0]
    with pytest.raises(LpafitError, match=r"not nested.*exact"):
        lpafit.lr_test(lpafit.fit(table, fixed={"b": 7, "mu_l": 0.25}, **options), exact)


def test_stages_that_err_together_through_their_counts_are_no_fault(beetles):
    table = beetles(0, n=24)
    table[list("LPA")] = np.random.default_rng(0).poisson(table[list("LPA")] / 2)
    fit = lpafit.fit(table, observation="poisson", detection=0.5, covariance="diagonal")
    tests = lpafit.diagnose(fit).tests.set_index(["test", "stage"]).sort_index()
    [row] = tests.loc[[("correlation", "L and P")]].itertuples()
    assert (row.pvalue < 1e-3, row.failed) == (True, False)
