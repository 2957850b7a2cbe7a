import itertools
import math
from dataclasses import replace
from pathlib import Path

import mpmath
import numpy as np
import pytest
from scipy.signal import welch

import lpafit
from lpafit import LpafitError, System, local_exponents, lyapunov, simulate, stochastic_lyapunov
from lpafit.dynamics.kernels.tangents import grow
from lpafit.dynamics.kernels.volumes import first_frame, volume_growth

START = (250, 5, 100)


def test_the_chaotic_spectrum(chaos):
    found = lyapunov(chaos, START, steps=500_000)
    assert (np.abs(found.exponents - [0.0959, -0.370, -7.94]) < 4 * found.stderr + 5e-4).all()
    assert (found.stderr < [0.0005, 0.001, 0.006]).all()
    assert found.exponents.sum() == pytest.approx(-8.218, abs=0.015)
    assert found.dimension == pytest.approx(1.26, abs=0.005)


@pytest.mark.parametrize("c_pa", [0.25, 0.5, 1.0])
def test_exponents_add_up_to_the_mean_log_determinant(chaos, plain_lpa, c_pa):
    system = chaos.at({"c_pa": c_pa})
    slopes = np.array(
        [plain_lpa(system, x)[1] for x in lpafit.attractor(system, START).points.values]
    )
    # The zeros of the LPA Jacobian leave one term of its determinant.
    logs = np.log(np.abs(slopes[:, 0, 2] * slopes[:, 1, 0] * slopes[:, 2, 1]))
    found = lyapunov(system, START, steps=20_000)
    assert found.exponents.sum() == pytest.approx(logs.mean(), abs=1e-8)
    assert found.dimension == 0
    if c_pa == 0.5:
        assert found.exponents[2] == pytest.approx(-23.8, abs=0.05)


@pytest.mark.parametrize("side", ["rows", "columns"])
def test_several_exponents_below_rounding(side):
    """Against QR in 150 digits."""
    rng = np.random.default_rng(1)
    sizes = 10.0 ** -(rng.random((60, 5)) * [0, 1, 25, 40, 60])
    sizes = rng.permuted(sizes, axis=1)
    slopes = rng.standard_normal((60, 5, 5)) * (
        sizes[:, None] if side == "columns" else sizes[..., None]
    )
    with mpmath.workdps(150):
        frame, wanted = mpmath.matrix(first_frame(5).tolist()), np.zeros(5)
        for matrix in slopes:
            frame, triangle = mpmath.qr(mpmath.matrix(matrix.tolist()) * frame)
            wanted += [float(mpmath.log(abs(triangle[k, k]))) / len(slopes) for k in range(5)]
    np.testing.assert_allclose(volume_growth(slopes, first_frame(5)), wanted, atol=1e-9)


def test_closed_forms(logistic, chaos):
    full = lyapunov(logistic(4), 0.3, steps=50_000)
    assert (full.exponents[0], full.dimension) == (pytest.approx(math.log(2), abs=1e-3), 1)
    two = lyapunov(logistic(3.2), 0.3, steps=1000)
    assert two.exponents[0] == pytest.approx(math.log(4 + 2 * 3.2 - 3.2**2) / 2)
    assert lyapunov(chaos.at({"c_pa": 0}), START, steps=20_000).dimension == 1
    forced = lyapunov(lpafit.published("henson-2002"), (133, 5, 145), steps=1000)
    assert np.exp(4 * forced.exponents[:2]) == pytest.approx([0.216, 0.216], abs=5e-4)


def test_infinite_and_missing_exponents_are_explained(logistic):
    flat = lyapunov(lpafit.published("kot-schaffer-1984-trapezoid"), 1.6, steps=1000)
    assert (flat.exponents[0], flat.dimension) == (-np.inf, 0)
    assert np.isnan(flat.stderr[0])
    assert "flat" in flat.summary()
    lost = lyapunov(logistic(5), 0.3)
    assert np.isnan([*lost.exponents, lost.dimension]).all()
    assert "without bound" in lost.summary()


def test_a_disturbance_that_shrinks_past_the_range_of_floats_between_renormalisations():
    system = System("beverton-holt", {"mu": 1e12, "K": 1})
    rates = grow(system._batch(), np.ones((1, 1)), 3, 64).rates
    assert rates[0, 1:] == pytest.approx(-math.log(1e12), rel=1e-3)


@pytest.mark.parametrize(
    ("c_pa", "clip", "square"),
    [
        (0, 0.008, 0.008),
        (0.05, 0.046, 0.045),
        (0.10, 0.065, 0.059),
        (0.25, 0.071, 0.069),
        (0.35, 0.048, 0.052),
        (0.50, 0.015, 0.020),
        (1.00, -0.074, -0.074),
    ],
)
def test_stochastic_exponents(chaos, c_pa, clip, square):
    for rule, wanted in (("clip", clip), ("square", square)):
        system = replace(chaos.at({"c_pa": c_pa}), below_zero=rule)
        found = stochastic_lyapunov(system, START, seed=1)
        assert found.value == pytest.approx(wanted, abs=0.002)
        assert 1e-4 < found.stderr < 6e-4
        assert not found.notes


def test_sensitivity_without_chaos():
    system = System("ricker", {"b": math.exp(1.9), "c": 1}, noise="environmental", sigma=4)
    assert lyapunov(system, 1, steps=1000).exponents[0] == pytest.approx(math.log(0.9))
    # In logarithms nothing underflows; and the mean of N is 1.9, which leaves ln|1 - N|.
    rng, logs, total = np.random.default_rng(1), np.zeros(100), 0.0
    for _ in range(30_000):
        logs += 1.9 - np.exp(logs) + 2 * rng.standard_normal(100)
        total += np.log(np.abs(1 - np.exp(logs))).mean() / 30_000
    found = stochastic_lyapunov(system, 1, seed=1)
    assert found.value == pytest.approx(total, abs=0.01)
    assert found.value == pytest.approx(0.05, abs=0.01)
    assert "held there" in found.notes[0]


def test_events_as_noise():
    system = System("ricker", {"b": 5, "c": 1e-5}, noise="poisson-binomial")
    found = stochastic_lyapunov(system, 1e5, steps=1, seed=1)
    assert found.value == pytest.approx(math.log(math.log(5) - 1), abs=1e-3)
    dying = stochastic_lyapunov(system.at({"c": 1}), 1, steps=1, seed=1)
    assert "no population" in dying.notes[0]


@pytest.mark.parametrize(
    "noise",
    [
        {"noise": "demographic", "sigma": 0.25},
        {"noise": "environmental", "sigma": 1e-5},
        {"noise": "poisson"},
        {"noise": "negative-binomial", "kappa": 1e-6},
    ],
)
def test_the_stochastic_exponent_is_that_of_the_stages_present(ecology, noise):
    """X alone has the multiplier -0.5. Y would invade it at +0.5, and lose at -0.3."""
    skeleton = ecology("competition", (1e5, 10), r=1.5)
    system = System(skeleton.model, skeleton.params, **noise)
    alone = stochastic_lyapunov(system, (1e5, 0), steps=1, seed=1)
    assert (alone.value, alone.notes) == (pytest.approx(math.log(0.5), abs=1e-3), ())
    if noise["noise"] != "environmental":
        losing = stochastic_lyapunov(system.at({"c": 1.3}), (1e5, 5), steps=1, seed=1)
        assert losing.value == pytest.approx(math.log(0.5), abs=1e-3)
        assert "lost a stage" in losing.notes[0]


def test_time_after_extinction_does_not_count():
    """Growth from 0 would add +0.41 a step to the -0.5 or so of a living population."""
    system = System("ricker", {"b": 1.5, "c": 0.0205}, noise="poisson")
    found = stochastic_lyapunov(system, 20, steps=1, seed=1)
    assert "only their time alive counts" in found.notes[0]
    N = simulate(system, 20, 500, n=200, seed=1)["N"]
    wanted = np.log(np.abs(1.5 * (1 - 0.0205 * N) * np.exp(-0.0205 * N)))[N > 0].mean()
    assert found.value == pytest.approx(wanted, abs=0.02)
    assert np.isnan(stochastic_lyapunov(system.at({"c": 0.3}), 2, steps=1, seed=1).value)
    doomed = stochastic_lyapunov(system.at({"b": 0.5}), 2, steps=1, seed=1)
    assert doomed.value == pytest.approx(math.log(0.5))


def test_noisy_paths_that_diverge_have_no_exponent(chaos):
    system = System("ricker", {"b": 2, "c": 0}, noise="environmental", sigma=0.1)
    found = stochastic_lyapunov(system, 1, steps=1, seed=1)
    assert np.isnan(found.value)
    assert "diverged" in found.notes[0]
    with pytest.raises(LpafitError, match="no noise"):
        stochastic_lyapunov(chaos.skeleton(), START)


def test_local_exponents(chaos, plain_lpa):
    local = local_exponents(chaos.skeleton(), START, steps=30_000)["local_exponent"]
    assert (local.min(), local.max()) == pytest.approx((-1.031, 3.952), abs=0.001)
    forced = lpafit.published("henson-2002")
    noisy = local_exponents(forced, START, steps=9, seed=1)
    for t, *state, value in noisy.itertuples(index=False):
        radius = np.abs(np.linalg.eigvals(plain_lpa(forced, state, t)[1])).max()
        assert value == pytest.approx(math.log(radius))
    assert noisy["A"].nunique() == 9


def test_spectral_peak_and_the_hot_spot_rule(chaos, plain_lpa):
    params = {name: value for name, value in chaos.params.items() if name != "V"}
    ruled = System(Path(__file__).parents[3] / "docs/examples/hot-spot.toml", params)
    states = simulate(ruled, START, 100_000)[["L", "P", "A"]].to_numpy()
    for x, following in itertools.pairwise(states[:200]):
        added = x + np.array([0, 0, 3]) * (x[0] <= 150 and x[2] <= 3)
        np.testing.assert_allclose(following, plain_lpa(chaos, added)[0], rtol=1e-12)
    free, held = simulate(chaos.skeleton(), START, 100_000)["L"].to_numpy()[1000:], states[1000:, 0]
    assert 1 - held.mean() / free.mean() == pytest.approx(0.53, abs=0.005)
    assert 1 - held.max() / free.max() == pytest.approx(0.60, abs=0.015)
    frequencies, power = welch(free, nperseg=1024)
    assert 1 / frequencies[power.argmax()] == pytest.approx(2.745, abs=0.01)
