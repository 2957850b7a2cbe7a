"""An absent stage has no term and no noise, in the census and in its replicates."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import lpafit

RATES = {"X": (0.9, 0.004, 0.001), "Y": (0.7, 0.002, 0.003)}


@pytest.fixture(scope="module")
def jars():
    """Simulated: two species, each alone and both together."""
    rng, rows = np.random.default_rng(0), []
    for jar, state in {"x": (10, 0), "y": (0, 10), "both": (10, 10)}.items():
        for day in range(13):
            rows.append((jar, day, *state))
            means = [n * np.exp(r - a * state[0] - b * state[1])
                     for n, (r, a, b) in zip(state, RATES.values(), strict=True)]  # fmt: skip
            state = [round((m**0.5 + 0.5 * rng.standard_normal()) ** 2) if m else 0 for m in means]
    return pd.DataFrame(rows, columns=["culture", "time", "X", "Y"])


@pytest.fixture(scope="module")
def dwindling():
    """Simulated: Ricker cultures of a few animals, most of which die out."""
    rng, counts = np.random.default_rng(1), [np.full(12, 12.0)]
    for _ in range(39):
        mean = 1.6 * counts[-1] * np.exp(-0.04 * counts[-1])
        grown = np.rint(np.maximum(np.sqrt(mean) + rng.standard_normal(12), 0) ** 2)
        counts.append(np.where(mean > 0, grown, 0))
    index = pd.MultiIndex.from_product([range(12), range(40)], names=["culture", "time"])
    return pd.DataFrame({"N": np.transpose(counts).ravel()}, index).reset_index()


def test_a_species_is_fitted_to_the_jars_that_have_it(jars):
    fit = lpafit.fit(jars, "competition", method="ml", covariance="diagonal")
    now = jars[(jars["X"] > 0) & (jars["time"] < 12)]
    then = jars["X"][now.index + 1].to_numpy()

    def residuals(p):
        return np.sqrt(then) - np.sqrt(now["X"] * np.exp(p[0] - p[1] * now["X"] - p[2] * now["Y"]))

    theirs = optimize.least_squares(residuals, RATES["X"], x_scale=RATES["X"], xtol=1e-13)
    assert fit.resid.count().tolist() == [24, 24]
    assert fit.sigma["all"].loc["X", "X"] == pytest.approx(np.mean(theirs.fun**2), rel=1e-6)
    assert list(fit.treatments) == ["X and Y together", "X alone", "Y alone"]
    assert "24 counts of a stage that was absent (X 12, Y 12)" in " ".join(fit.summary().split())


@pytest.mark.parametrize(
    "options", [{}, {"noise": "environmental", "method": "ml"}, {"noise": "poisson"}]
)
def test_a_monoculture_stays_one_in_every_replicate(jars, options):
    fit = lpafit.fit(jars, "competition", **options)
    likelihood, rng = fit._likelihood, np.random.default_rng(0)
    alone = likelihood.observed.index.get_level_values("culture") == "x"
    for resample in (None, rng):
        grown = likelihood.grower(fit._point, resample=resample).grow(rng, 20)[:, alone]
        assert not grown[..., 1].any()
        assert grown[..., 0].all()
    assert not likelihood.predictive(fit._point).draw(rng)[alone, 1].any()


def test_a_count_that_ends_an_absence_is_named_and_changes_little(dwindling):
    sound, slipped = lpafit.fit(dwindling, "ricker"), dwindling.copy()
    row = dwindling.index[dwindling["N"] == 0][2]
    slipped.loc[row, "N"] = 1
    fit = lpafit.fit(slipped, "ricker")
    assert fit.nobs == sound.nobs + 1
    assert fit.sigma["all"].iloc[0, 0] == pytest.approx(sound.sigma["all"].iloc[0, 0], rel=0.02)
    assert f"culture {slipped['culture'][row]}, time {slipped['time'][row]}," in fit.notes[0]


@pytest.mark.parametrize("options", [{}, {"method": "counts"}, {"noise": "negative-binomial"}])
def test_a_replicate_is_fitted_as_a_census_that_died_when_it_did(dwindling, options):
    fit = lpafit.fit(dwindling, "ricker", **options)
    grown = fit._likelihood.grower(fit._point).grow(np.random.default_rng(0), 4)
    found = fit._likelihood.objective.refit(grown, np.tile(fit._point.theta, (4, 1)))
    for counts, theta in zip(grown, found.thetas, strict=True):
        table = dwindling.copy()
        table.loc[table["time"] > 0, "N"] = counts[:, 0]
        wanted = lpafit.fit(table, "ricker", **options)
        assert wanted.nobs != fit.nobs
        assert (np.abs(theta[: len(wanted.params)] - wanted.params) < 0.02 * wanted.bse).all()
