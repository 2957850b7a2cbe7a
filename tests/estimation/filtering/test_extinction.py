"""Populations that die out, nearly do, or were never there, against sums over all their numbers."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import lpafit
from lpafit.estimation.filtering.objective import FilterLoss
from lpafit.estimation.filtering.particles import correction
from lpafit.estimation.filtering.setup.space import Space

NUMBERS = np.arange(80)
WHOLE = {"noise": "poisson", "initial": {"N": 6}}
CHANCES = {
    "poisson": lambda count, share: stats.poisson.pmf(count, share * NUMBERS),
    "binomial": lambda count, share: stats.binom.pmf(count, NUMBERS, share),
}


def summed(counts, law, share, b, c):
    """The llf of Ricker cultures (cultures, censuses) of whole animals that start from 6."""
    matrix = stats.poisson.pmf(NUMBERS, (b * NUMBERS * np.exp(-c * NUMBERS))[:, None])
    beliefs = NUMBERS == 6
    for own in np.transpose(counts):
        beliefs = beliefs * CHANCES[law](own[:, None], share) @ matrix
    return np.log(beliefs.sum(axis=1)).sum()


def table_of(counts, name="N"):
    culture, time = np.divmod(np.arange(np.size(counts)), np.shape(counts)[1])
    return pd.DataFrame({"culture": culture, "time": time, name: np.ravel(counts)})


@pytest.mark.parametrize("zeros", [3, 8, 16])
@pytest.mark.parametrize("law", CHANCES)
def test_a_population_that_is_seen_again_after_many_zeros_never_died_out(law, zeros):
    counts = [[6, 5, 7, 4, 6, 3, 4, 2, 1, *[0] * zeros, 3, 4, 6, 5, 8, 6, 7, 5, 6, 9, 4, 6]]
    fit = lpafit.fit(table_of(counts), "ricker", observation=law, detection=0.9, **WHOLE)
    exact, found = summed(counts, law, 0.9, *fit.params), lpafit.particle_filter(fit, seed=0)
    assert found.stderr < 0.1 and found.llf == pytest.approx(exact, abs=4 * found.stderr + 0.005)
    assert fit.llf == pytest.approx(exact, abs=0.3)


def small_cultures(seed):
    rng, true = np.random.default_rng(seed), [np.full(8, 6)]
    for _ in range(19):
        true.append(rng.poisson(1.6 * true[-1] * np.exp(-0.1 * true[-1])))
    counts = rng.binomial(np.transpose(true), 0.6)
    fit = lpafit.fit(table_of(counts), "ricker", observation="binomial", detection=0.6, **WHOLE)
    return counts, fit


def exact_maximum(counts, start):
    def loss(x):
        return -summed(counts.reshape(8, -1), "binomial", 0.6, *x)

    return optimize.minimize(loss, start, method="Nelder-Mead", tol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_small_cultures_that_die_out_come_near_the_exact_maximum(seed):
    counts, fit = small_cultures(seed)
    best = exact_maximum(counts, fit.params)
    assert (np.abs(fit.params - best.x) < 0.25 * fit.bse).all()
    assert fit.llf == pytest.approx(-best.fun, abs=0.2)


def test_the_replicates_of_a_corrected_fit_centre_on_their_own_exact_maxima(monkeypatch):
    fit, refit, seen = small_cultures(0)[1], FilterLoss.refit, []

    def watched(loss, counts, *others):
        seen.extend(counts)
        return refit(loss, counts, *others)

    monkeypatch.setattr(FilterLoss, "refit", watched)
    draws = lpafit.bootstrap(fit, 48, seed=1, workers=1)
    exact = np.array([exact_maximum(counts, fit.params).x for counts in seen])
    assert "corrected for that" in " ".join(fit.summary().split())
    assert (np.abs(np.median(draws.params - exact, axis=0)) < 0.1 * exact.std(axis=0)).all()


def test_a_gap_too_badly_known_to_be_closed_gets_a_note(monkeypatch):
    monkeypatch.setattr(correction, "_ROUGH", 0.0)
    counts = [[6, 5, 7, 4, 6, 3, 4, 2, 1, *[0] * 8, 3, 4, 6, 5, 8, 6, 7, 5, 6, 9, 4, 6]]
    fit = lpafit.fit(table_of(counts), "ricker", observation="poisson", **WHOLE)
    gap = fit._likelihood.record["filter_llf"] - summed(counts, "poisson", 1, *fit.params)
    assert any(f"about {gap:.0f} lower" in note for note in fit.notes)


def test_a_count_that_no_particle_can_give_leaves_no_estimate():
    counts = [[6, 5, 7, 4, 6, 3, 4, 2, 5, 4, 6, 5]]
    fit = lpafit.fit(table_of(counts), "ricker", observation="poisson", **WHOLE)
    barren = replace(fit, _point=fit._point._replace(theta=np.array([np.nan, 0.1])))
    found = lpafit.particle_filter(barren, particles=64, seed=0)
    assert found.stderr == np.inf and "may be too low" in found.notes[0]


@pytest.mark.filterwarnings("ignore:The data do not identify")
class TestASpeciesThatWasNeverThere:
    @pytest.fixture
    def counts(self, grow):
        true = grow(1, cultures=3, censuses=25, b=2.2, c=0.01, sd=0.15, first=20.0)["N"]
        return np.random.default_rng(1).poisson(true).reshape(3, -1)

    def check(self, counts, **options):
        alone = lpafit.fit(table_of(counts), "ricker", observation="poisson")
        table = table_of(counts, "X").assign(Y=0)
        fit = lpafit.fit(table, "competition", observation="poisson", **options)
        assert fit.converged and fit.llf == pytest.approx(alone.llf, abs=0.05)
        assert fit.params["a11"] == pytest.approx(alone.params["c"], rel=1e-4)
        return fit

    def test_changes_nothing_even_if_its_equation_overflows(self, counts):
        self.check(counts, fixed={"r2": 800})

    def test_keeps_its_parameters_still_when_lanes_round_differently(self, counts, monkeypatch):
        sigmas, rng = Space.sigmas, np.random.default_rng(0)

        def rounded(space, thetas):
            found = sigmas(space, thetas)
            return found * (1 + 2e-16 * rng.integers(-1, 2, found.shape))

        monkeypatch.setattr(Space, "sigmas", rounded)
        assert self.check(counts).params.abs().max() < 1e3
