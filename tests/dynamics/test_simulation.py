import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from scipy import stats

import lpafit
from lpafit import LpafitError, LpafitWarning, System, simulate
from lpafit.dynamics.kernels.normals import standard_normals
from lpafit.dynamics.simulation import paths

START = (250, 5, 100)
STAGES = ["L", "P", "A"]


def test_normals_are_box_muller_of_numpys_uniforms():
    u, v = np.random.default_rng(1).random((2, 50_000))
    radius, angle = np.sqrt(-2 * np.log1p(-u)), 2 * np.pi * (v - 0.5)
    wanted = np.concatenate([radius * np.cos(angle), radius * np.sin(angle)])
    found = standard_normals(np.random.default_rng(1), 99_999)
    np.testing.assert_allclose(found, wanted[:-1], rtol=0, atol=2e-14)
    assert stats.kstest(found, "norm").pvalue > 0.001


@given(steps=st.integers(0, 70), phase=st.integers(0, 9), n=st.integers(1, 130))
def test_forced_skeleton_follows_the_equations(plain_lpa, steps, phase, n):
    system = lpafit.published("henson-2002").skeleton()
    starts = np.linspace([5.0, 5, 5], [200, 100, 50], n)
    found = paths(system._batch(n), starts, steps, np.random.default_rng(0), phase=phase)
    x = starts[-1]
    for t in range(steps):
        x = plain_lpa(system, x, phase + t)[0]
    assert found.shape == (n, steps + 1, 3)
    np.testing.assert_allclose(found[-1, -1], x, rtol=1e-9)


def test_long_paths_join_up_across_chunks(plain_lpa):
    system = lpafit.published("henson-2002").skeleton().at({"V": [1.6, 0.4, 1.0]})
    census = simulate(system, START, 4200)
    states = census[STAGES].to_numpy()
    for t in range(4090, 4100):
        np.testing.assert_allclose(states[t + 1], plain_lpa(system, states[t], t)[0], rtol=1e-12)
    assert census["V"].tolist()[4095:4098] == [1.6, 0.4, 1.0]


SCALES = {
    "demographic": ({}, np.sqrt),
    "environmental": ({"offset": 1}, np.log1p),
    "mixed": ({"kappa": 0.04}, lambda x: np.arcsinh(np.sqrt(0.04 * x)) / 0.2),
}


@pytest.mark.parametrize("noise", SCALES)
def test_noise_has_the_given_covariance_on_its_scale(plain_lpa, noise):
    options, scale = SCALES[noise]
    sigma = pd.DataFrame([[0.04, -0.02], [-0.02, 0.09]], ["L", "A"], ["L", "A"])
    system = System(
        "lpa", lpafit.published("henson-1998").params, noise=noise, sigma=sigma, **options
    )
    census = simulate(system, (70, 35, 64), 1, n=20_000, seed=1)
    errors = scale(census[census["time"] == 1][STAGES]) - scale(plain_lpa(system, (70, 35, 64))[0])
    np.testing.assert_allclose(errors.mean(), 0, atol=0.008)
    np.testing.assert_allclose(errors[["L", "A"]].cov(), sigma, atol=0.003)
    np.testing.assert_allclose(errors["P"], 0, atol=1e-12)


def test_noise_is_fresh_at_every_step_and_in_every_culture():
    system = System("ricker", {"b": 1, "c": 0}, noise="environmental", sigma=0.001)
    errors = np.diff(
        np.log(simulate(system, 1, 4200, n=70, seed=1)["N"].to_numpy().reshape(70, -1))
    )
    assert len(np.unique(errors.round(13))) > 0.999 * errors.size
    assert np.abs(np.corrcoef(errors) - np.eye(70)).max() < 0.08
    assert abs(np.corrcoef(errors[:, 1:].ravel(), errors[:, :-1].ravel())[0, 1]) < 0.008


@pytest.mark.parametrize(("rule", "zeros", "mean"), [("clip", 0.5, 0.5), ("square", 0, 1)])
def test_negative_roots(rule, zeros, mean):
    system = System("ricker", {"b": 0, "c": 1}, noise="demographic", sigma=1, below_zero=rule)
    counts = simulate(system, 1, 1, n=20_000, seed=1)["N"][1::2]
    assert (counts == 0).mean() == pytest.approx(zeros, abs=0.015)
    assert counts.mean() == pytest.approx(mean, abs=0.04)


@pytest.mark.parametrize("start", [(7, 3, 4), (700, 350, 64)])
def test_events_are_poisson_and_binomial(plain_lpa, start):
    system = System("lpa", lpafit.published("henson-1998").params, noise="poisson-binomial")
    counts = simulate(system, start, 1, n=40_000, seed=1).query("time == 1")[STAGES]
    mean, slopes = plain_lpa(system, start)
    chances = np.array([slopes[1, 0], slopes[2, 1], 1 - system.params["mu_a"]])
    parts = np.multiply(start, chances * (1 - chances))
    variance = np.array([mean[0], parts[0], parts[1] + parts[2]])
    assert (counts % 1 == 0).all(axis=None)
    assert (np.abs(counts.mean() - mean) < 4 * np.sqrt(variance / len(counts))).all()
    np.testing.assert_allclose(counts.var(), variance, rtol=0.04)


NOISES = {
    "demographic": {"sigma": 0.3},
    "environmental": {"sigma": 0.3, "offset": 1},
    "mixed": {"sigma": 0.3, "kappa": 0.1},
    "poisson": {},
    "negative-binomial": {"kappa": 0.5},
}


@pytest.mark.parametrize("noise", NOISES)
def test_absent_stages_stay_absent_under_every_noise(ecology, noise):
    skeleton = ecology("competition", (6, 6), r=1)
    system = System(skeleton.model, skeleton.params, noise=noise, **NOISES[noise])
    alone = simulate(system, (6, 0), 5, n=70, seed=1)
    assert not alone["Y"].any()
    assert alone["X"].nunique() > 5
    both = simulate(system, (6, 2), 60, n=70, seed=1)
    for counts in both[["X", "Y"]].to_numpy().T.reshape(2, 70, -1):
        np.testing.assert_array_equal(np.logical_or.accumulate(counts == 0, axis=1), counts == 0)
    assert ((both["Y"] == 0) & (both["X"] > 0)).any()


def test_one_stage_at_zero_is_no_absence_if_others_refill_it(chaos):
    census = simulate(chaos, (0, 0, 100), 1, n=200, seed=1)
    assert (census["P"][1::2] > 0).mean() == pytest.approx(0.5, abs=0.12)
    assert not simulate(chaos, (0, 0, 0), 9, n=9)[STAGES].any(axis=None)


def test_an_equation_that_is_undefined_at_zero_still_dies_out():
    model = lpafit.Model(parameters={"b": {"start": 0.1}}, next={"N": "N * exp(b * log(N))"})
    assert simulate(System(model, {"b": 0.1}), 0.5, 200)["N"].iloc[-1] == 0
    found = lpafit.attractor(System(model, {"b": 0.1}), 0.5)
    assert (found.kind, found.notes) == ("extinction", ())


@pytest.mark.parametrize("kappa", [None, 0.3])
def test_whole_counts_follow_their_law(plain_lpa, kappa):
    params, noise = lpafit.published("henson-1998").params, "negative-binomial"
    system = System("lpa", params, noise=noise if kappa else "poisson", kappa=kappa, exact="A")
    counts = simulate(system, (7, 3, 4.5), 1, n=20_000, seed=1).query("time == 1")
    _, mean, adults = plain_lpa(system, (7, 3, 4.5))[0]
    law = stats.nbinom(1 / kappa, 1 / (1 + kappa * mean)) if kappa else stats.poisson(mean)
    wanted = np.append(law.pmf(np.arange(9)), law.sf(8)) * len(counts)
    assert stats.chisquare(np.bincount(counts["P"].clip(upper=9).astype(int)), wanted).pvalue > 1e-3
    np.testing.assert_allclose(counts["A"], adults)
    assert abs(counts["L"].corr(counts["P"])) < 0.025


def test_integer_rounds_after_every_step(plain_lpa, chaos):
    x, wanted = np.array(START), []
    for _ in range(20):
        wanted.append(x := np.rint(plain_lpa(chaos, x)[0]))
    found = simulate(chaos.skeleton(), START, 20, integer=True)
    np.testing.assert_array_equal(found[STAGES][1:], wanted)


def test_the_census_is_labelled_and_can_be_fitted():
    system = System("beverton-holt", {"mu": 2, "K": [300, 600]}, noise="environmental", sigma=0.001)
    census = simulate(system, 10, 30, n=12, seed=3)
    assert list(census) == ["culture", "time", "N", "K"]
    assert (census.attrs["simulated"], census.attrs["seed"]) == (True, 3)
    found = lpafit.fit(census, "beverton-holt", noise="environmental")
    assert found.params["mu"] == pytest.approx(2, abs=0.05)


def test_seeds(chaos):
    first = simulate(chaos, START, 5)
    pd.testing.assert_frame_equal(first, simulate(chaos, START, 5, seed=first.attrs["seed"]))
    assert not first.equals(simulate(chaos, START, 5, seed=first.attrs["seed"] + 1))


def test_workers_and_processes_change_nothing(chaos):
    switching = lpafit.published("henson-1998")

    def results(**pool):
        return [
            simulate(chaos, START, 1000, n=600, seed=1, **pool),
            pd.Series(lpafit.stochastic_lyapunov(chaos, START, seed=1, **pool).value).to_frame(),
            lpafit.basins(
                switching, plane={"L": (0, 400), "A": (0, 200), "P": 60}, size=40, **pool
            ).table,
            lpafit.regime_map(chaos, {"mu_a": (0.1, 0.9), "c_pa": (0, 1)}, size=6, **pool).table,
            lpafit.orbit_diagram(chaos, "c_pa", (0.3, 0.6), size=17, **pool).points,
        ]

    alone = results(workers=1)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        for pool in ({"workers": 3}, {"executor": executor}):
            for one, other in zip(alone, results(**pool), strict=True):
                pd.testing.assert_frame_equal(one, other, check_exact=True)


def test_divergence_and_negative_counts_are_said():
    system = System("seasonal-logistic", {"s": 5, "epsilon": 0})
    with pytest.warns(LpafitWarning) as said:
        census = simulate(system, 0.4, 20)
    assert "the first at time 11" in str(said[0].message)
    assert "negative" in str(said[1].message)
    assert census["N"].isna().tolist() == [False] * 11 + [True] * 10
    assert len(census.attrs["notes"]) == 2
    with pytest.warns(LpafitWarning, match="diverged"):
        simulate(System("ricker", {"b": 1e3, "c": 0}, noise="poisson-binomial"), 5, 20, seed=1)


@pytest.mark.parametrize(
    ("start", "steps", "options", "message"),
    [
        ((1, 2), 5, {}, "one number for each stage"),
        ((1, 2, -3), 5, {}, "at least 0"),
        (START, -1, {}, "steps must be at least 0"),
        (START, 5, {"n": 0}, "n must be at least 1"),
        ((1, 2, 2.5), 5, {"integer": True}, "whole numbers"),
        (START, 5, {"integer": "no"}, "True or False"),
        (START, 1e12, {"n": 1e9}, "do not fit in memory"),
    ],
)
def test_mistakes(chaos, start, steps, options, message):
    with pytest.raises(LpafitError, match=message):
        simulate(chaos, start, steps, **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda s: lpafit.stochastic_lyapunov(s, START, steps=1e12),
        lambda s: lpafit.find_attractors(s, starts=np.ones((1_000_001, 3))),
        lambda s: lpafit.find_cycles(s.at({"V": np.linspace(1, 2, 365)}), 999),
        lambda s: lpafit.orbit_diagram(s, "b", (1, 2), unstable=range(1, 99)),
        lambda s: lpafit.regime_map(s, {"b": (1, 2), "c_pa": (0, 1)}, size=1e6),
        lambda s: simulate(s, START, 0, n=1e8),
    ],
)
def test_sizes_have_limits(chaos, call):
    with pytest.raises(LpafitError, match=r"at most|limit|1 to 20"):
        call(chaos)
