import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import lpafit


def test_the_later_transitions_of_the_chaotic_cultures(hunt):
    with pytest.warns(lpafit.LpafitWarning, match="corrected"):
        later = lpafit.datasets.load("hunt-long").query("culture in ['2', '13', '22']")
    found = lpafit.validate(hunt, later)
    assert found.nobs == 516
    assert found.rsquared.round(3).to_dict() == {"L": 0.898, "P": 0.990}
    assert "120 transitions that the fit has seen are left out" in found.notes[-1]


def test_scores_against_their_formulas(birds):
    fit, new = lpafit.fit(birds(0), "ricker", noise="environmental"), birds(1, steps=500)
    found, (b, c), sd = lpafit.validate(fit, new), fit.params, fit.sigma["all"].iloc[0, 0] ** 0.5
    x, y = new["N"].to_numpy()[:-1], new["N"].to_numpy()[1:]
    f = b * x * np.exp(-c * x)
    errors = np.log(y / f)
    assert found.log_score["N"] == pytest.approx(stats.lognorm(sd, scale=f).logpdf(y).mean())
    np.testing.assert_allclose(
        found.table["upper"], f * np.exp(1.959964 * sd * (40 / 38) ** 0.5), rtol=1e-6
    )
    assert found.coverage["N"] == pytest.approx(found.table.eval("lower < observed < upper").mean())
    assert found.skill["N"] == pytest.approx(1 - (errors**2).sum() / (np.log(y / x) ** 2).sum())
    assert found.rsquared["N"] == pytest.approx(1 - (errors**2).mean() / np.log(y).var())


def test_intervals_cover_unless_the_new_cultures_differ(beetles):
    fit = lpafit.fit(beetles(0, n=30))
    assert lpafit.validate(fit, beetles(1, n=30)).coverage.between(0.92, 0.98).all()
    assert lpafit.validate(fit, beetles(1, b=11)).coverage["L"] < 0.5
    assert "flatter" in lpafit.validate(fit, beetles(0, n=30)).summary()


def test_cross_validation_predicts_from_the_other_cultures(beetles):
    table = beetles(0, n=3)
    found = lpafit.cross_validate(lpafit.fit(table)).table.query("culture == 'c1'")
    rest = lpafit.fit(table.query("culture != 'c1'"))
    wanted = lpafit.validate(rest, table.query("culture == 'c1'")).table
    np.testing.assert_allclose(found["predicted"], wanted["predicted"], rtol=1e-5)


def test_a_single_series_is_predicted_a_block_at_a_time(birds):
    table = birds(0)
    found = lpafit.cross_validate(lpafit.fit(table, "ricker", noise="environmental"), workers=1)
    assert found.table["time"].tolist() == list(range(1, 41))
    # The second block is the times 5 to 8, whose counts no fitted transition may touch.
    x, y, kept = table["N"].to_numpy()[:-1], table["N"].to_numpy()[1:], np.r_[0:4, 9:40]
    line = np.polyfit(x[kept], np.log(y / x)[kept], 1)
    wanted = (x * np.exp(np.polyval(line, x)))[4:8]
    np.testing.assert_allclose(found.table["predicted"][4:8], wanted, rtol=1e-5)
    with pytest.raises(lpafit.LpafitError, match="needs 6 transitions"):
        lpafit.cross_validate(lpafit.fit(table[:6], "ricker"))


def test_cultures_with_estimates_of_their_own_are_cut_into_blocks(birds):
    table = pd.concat(birds(k, steps=6).assign(culture=k, site=f"site {k}") for k in range(2))
    one, other = (
        lpafit.cross_validate(lpafit.fit(table, "ricker", vary={"b": column}), workers=1)
        for column in ("culture", "site")
    )
    assert one.nobs == 12
    pd.testing.assert_frame_equal(one.table, other.table)


@pytest.mark.parametrize("initial", ["stationary", {"N": 150}])
def test_a_state_space_fit_does_not_lend_its_first_state_to_another_census(birds, initial):
    options = {"noise": "environmental", "observation": "poisson", "initial": initial}
    found = lpafit.validate(lpafit.fit(birds(0).round(), "ricker", **options), birds(1)[9:].round())
    assert found.table["time"].tolist() == list(range(10, 41))
    assert "31 censuses" in " ".join(found.summary().split())
    assert "`initial`" in found.notes[-1]


def test_an_absent_species_is_not_probed(birds):
    one, other, third = (birds(seed, steps=20)["N"] for seed in range(3))
    jars = [{"culture": "alone", "X": one, "Y": 0}, {"culture": "both", "X": other, "Y": third}]
    table = pd.concat(pd.DataFrame(jar).assign(time=range(21)) for jar in jars)
    found = lpafit.probe(lpafit.fit(table, "competition"), 200, seed=0, workers=1).table
    assert set(found.query("treatment == 'X alone'")["stage"]) == {"X"}
    assert not found["failed"].any()


def test_probes_describe_the_data(birds):
    table = birds(0, steps=64, b=10)
    found = lpafit.probe(lpafit.fit(table, "ricker", noise="environmental"), 200, seed=0)
    counts, observed = table["N"].to_numpy()[1:], found.table.set_index("statistic")["observed"]
    frequencies, power = signal.periodogram(counts, nfft=128, return_onesided=False)
    np.testing.assert_allclose(found.spectra["observed"], power[1:65], atol=1e-6)
    assert observed[["mean", "variance", "zeros"]].tolist() == pytest.approx(
        [counts.mean(), counts.var(), 0]
    )
    assert observed["peak period"] == pytest.approx(1 / abs(frequencies[power.argmax()]))


def failed(table, model="lpa", **options):
    found = lpafit.probe(lpafit.fit(table, model, **options), 300, seed=0)
    return set(found.table.query("failed")["statistic"])


def test_probes_hold_their_level(beetles):
    assert sum(bool(failed(beetles(seed, n=4))) for seed in range(20)) <= 3


def test_each_probe_catches_its_fault(beetles, birds, example):
    assert "mean" in failed(beetles(0), fixed={"mu_l": 0.35})
    assert "autocorrelation" in failed(birds(0, steps=200, b=10), "ricker", fixed={"b": 2})
    steady = birds(0, steps=200, b=2, sd=0.05)
    assert failed(steady, "ricker", fixed={"b": 12}) >= {"variance", "stationary distance"}
    slow = birds(0, steps=200, b=1.2, c=0.001, sd=0.05)  # too many to die out when simulated
    assert "peak period" in failed(slow, "ricker", fixed={"b": 8})
    assert "zeros" in failed(example.data.replace({"L": 0, "P": 0}, 1))
