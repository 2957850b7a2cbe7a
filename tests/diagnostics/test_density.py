"""The test of density dependence, on simulated walks and on real series."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import lpafit
from lpafit.diagnostics.density import density_dependence

LOG = {"noise": "environmental"}
pytestmark = pytest.mark.filterwarnings("ignore::lpafit.LpafitWarning")


def census(counts, columns="N"):
    """From an array (cultures, censuses) or (cultures, censuses, columns)."""
    k, n = counts.shape[:2]
    table = pd.DataFrame(counts.reshape(k * n, -1), columns=list(columns))
    return table.assign(culture=np.repeat(np.arange(k), n), time=np.tile(np.arange(n), k))


def walks(rng, cultures=1, n=30):
    return 100 * np.exp(np.cumsum(rng.normal(0.01, 0.2, (cultures, n)), axis=1))


def matrix_model(rng):
    states = [np.array([250.0, 5, 100])]
    for _ in range(30):
        L, P, A = states[-1]
        states.append([0.8 * A, 0.7 * L, P + 0.45 * A] * np.exp(rng.normal(0, [0.3, 0.1, 0.1])))
    return census(np.array([states]), "LPA")


def at_most(alarms, n, rate=0.05):
    return alarms <= stats.binom.ppf(0.995, n, rate)


def test_the_statistic_is_the_lesser_t_of_two_regressions(birds):
    for seed in range(3):
        table = birds(seed)
        n = table["N"].to_numpy()
        ricker = sm.OLS(np.diff(np.log(n)), sm.add_constant(n[:-1])).fit().tvalues[1]
        gompertz = sm.OLS(np.diff(np.log(n)), sm.add_constant(np.log(n[:-1]))).fit().tvalues[1]
        found = density_dependence(lpafit.fit(table, "ricker", **LOG))
        assert found.table["statistic"].item() == pytest.approx(min(ricker, gompertz))
        assert found.shown


NULLS = {
    "one series": (lambda rng: census(walks(rng)), "ricker"),
    "cultures with gaps": (
        lambda rng: census(walks(rng, 3, 15)).sample(frac=0.75, random_state=rng).sort_index(),
        "ricker",
    ),
    "stages without density dependence": (matrix_model, "lpa"),
}


@pytest.mark.parametrize("kind", NULLS)
def test_walks_are_seldom_called_regulated(kind):
    make, model = NULLS[kind]
    fits = (lpafit.fit(make(np.random.default_rng(s)), model, **LOG) for s in range(30))
    pvalues = np.array([density_dependence(fit).table["pvalue"].item() for fit in fits])
    assert at_most((pvalues <= 0.05).sum(), 30)
    assert 0.3 < pvalues.mean() < 0.7


def test_diagnose_says_so_and_repeats():
    fit = lpafit.fit(census(walks(np.random.default_rng(0))), "ricker", **LOG)
    found = lpafit.diagnose(fit)
    assert "cannot be told from a random walk" in found.findings[0]
    assert found.density_dependence.equals(lpafit.diagnose(fit, seed=5).density_dependence)


def test_counting_error_fakes_it_and_is_named():
    found = []
    for rng in map(np.random.default_rng, range(30)):
        counts = walks(rng) * np.exp(rng.normal(0, 0.4, 30))
        found.append(density_dependence(lpafit.fit(census(counts), "ricker", **LOG)))
    assert sum(one.shown for one in found) > 8
    assert at_most(sum(one.shown and "observation=" not in one.caveat for one in found), 30)


def test_an_effort_that_changes_does_not_fake_it():
    pvalues = []
    for rng in map(np.random.default_rng, range(6)):
        effort = rng.uniform(0.2, 0.9, 30)
        table = census(rng.poisson(10 * walks(rng) * effort)).assign(effort=effort)
        fit = lpafit.fit(table, "exponential", observation="poisson", detection="effort", **LOG)
        found = density_dependence(fit).table
        raised = lpafit.fit(table.assign(N=table["N"] / effort), "exponential", **LOG)
        wanted = density_dependence(raised).table["statistic"].item()
        assert found["statistic"].item() == pytest.approx(wanted)
        pvalues.append(found["pvalue"].item())
    assert at_most(np.sum(np.array(pvalues) <= 0.05), 6)


def test_the_species_that_wanders_is_named(birds):
    both = np.stack([birds(0, steps=39)["N"], walks(np.random.default_rng(0), n=40)[0]], axis=1)
    found = density_dependence(lpafit.fit(census(both[None], "XY"), "competition", **LOG))
    assert found.table.set_index("population")["shown"].to_dict() == {"X": True, "Y": False}
    assert found.verdict.startswith("The counts of Y cannot be told")


def test_the_beetles_are_regulated_beyond_doubt(hunt):
    found = density_dependence(hunt)
    assert (found.shown, found.caveat) == (True, "")
    assert found.table[["population", "n"]].to_numpy().tolist() == [["L + P + A", 960]]


@pytest.mark.parametrize("counts", [[5, 9, 14, 12], [7] * 12, 3 * 1.1 ** np.arange(12)])
def test_a_census_that_cannot_show_it(counts):
    found = density_dependence(lpafit.fit(census(np.array([counts])), "ricker"))
    assert not found.shown
    assert "too few censuses that differ" in found.verdict


@pytest.mark.parametrize(
    ("name", "model", "shown"),
    [
        ("lynx", "delayed-gompertz", True),
        ("gause", "competition", True),
        ("hare-lynx", "predator-prey", True),
        ("beetle-pairs", "ricker", True),
        ("gray-whales", "exponential", False),
    ],
)
def test_real_series(real_data, name, model, shown):
    found = density_dependence(lpafit.fit(name, model))
    assert (found.shown, found.caveat) == (shown, "")


def test_the_weather_is_no_regulation():
    # A walk driven by weather that alternates looks as if it were pulled back at every step.
    model = lpafit.Model(
        parameters={"r": {"start": 0}, "c": {"start": 0}, "w": {"start": 0}},
        next={"N": "N * exp(r - c * N + w * rain)"},
        covariates=["rain"],
    )
    rain, found = np.resize([1.0, -1.0], 30), []
    for rng in map(np.random.default_rng, range(10)):
        table = census(walks(rng) * np.exp(-0.5 * rain)).assign(rain=rain)
        found.append(
            [density_dependence(lpafit.fit(table, m, **LOG)).shown for m in (model, "ricker")]
        )
    allowed, ignored = np.sum(found, axis=0)
    assert at_most(allowed, 10)
    assert ignored > 7


def test_cultures_that_part_for_two_stable_states_are_no_walks():
    rng, n = np.random.default_rng(0), [np.array([120.0, 170, 260, 400, 700])]
    for _ in range(19):
        growth = 0.5 * (1 - n[-1] / 600) * (n[-1] / 200 - 1)
        n.append(np.rint(n[-1] * np.exp(growth + rng.normal(0, 0.1, 5))))
    assert density_dependence(lpafit.fit(census(np.transpose(n)), "ricker")).shown


def test_a_species_that_another_drives_is_no_walk():
    rng, n = np.random.default_rng(0), [np.array([30.0, 20.0])]
    for _ in range(12):
        prey, predator = n[-1]
        growth = np.array([0.5 - 0.02 * predator, 0.02 * prey - 0.8])
        n.append(n[-1] * np.exp(growth + rng.normal(0, 0.03, 2)))
    assert density_dependence(lpafit.fit(census(np.array([n]), "XY"), "competition")).shown
