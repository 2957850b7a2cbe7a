import math

import numpy as np
import pytest

import lpafit
from lpafit import System, simulate


def test_a_delayed_map_has_the_exponents_of_its_history_and_shows_one_stage(delayed):
    """The multipliers at the equilibrium r solve m² - m + r = 0."""
    system = System(delayed, {"r": 0.6, "rain": 0})
    found, [_, cycle] = lpafit.attractor(system, 0.2), lpafit.find_cycles(system, 1)
    assert found.points.to_dict("list") == {"N": [pytest.approx(0.6)]}
    assert np.sort_complex(cycle.multipliers) == pytest.approx(np.sort(np.roots([1, -1, 0.6])))
    exponents = lpafit.lyapunov(system, 0.2, steps=1000).exponents
    assert exponents == pytest.approx([math.log(0.6) / 2] * 2)
    [loop] = lpafit.find_attractors(system.at({"r": 1.2}), starts=20)
    assert (loop.kind, list(loop.points)) == ("loop", ["N"])
    local = lpafit.local_exponents(system, 0.2, steps=3)
    assert list(local) == ["time", "N", "local_exponent"]
    assert local["local_exponent"].tolist() == pytest.approx([math.log(0.6) / 2] * 3)


def test_a_covariate_is_swept_at_all_its_lags(delayed):
    system = System(delayed, {"r": 0.6, "rain": 0})
    [row] = lpafit.bifurcations(system, "rain", (0, 2)).to_dict("records")
    wanted = {"kind": "neimark-sacker", "value": 0.8, "period": 1, "stable": True}
    assert row == pytest.approx(wanted | {"rotation": 1 / 6, "N": 1})
    diagram = lpafit.orbit_diagram(system, "rain", (-1, 0), size=3)
    assert diagram.points.drop(columns=["value", "attractor", "step"]).to_dict("list") == {
        "N": pytest.approx([0.1, 0.35, 0.6])
    }
    between = {"r": (0.55, 1.15), "rain": (0, 0.4)}
    regimes = lpafit.regime_map(system, between, size=3).table
    assert ((regimes["kind"] == "loop") == (regimes["r"] + regimes["rain"] / 2 > 1)).all()
    curve = lpafit.bifurcation_curve(system, "neimark-sacker", between).table
    np.testing.assert_allclose(curve["r"] + curve["rain"] / 2, 1)


def test_basins_and_switches_use_the_history(delayed):
    system = System(delayed, {"r": 0.6, "rain": [1, -1]})
    assert "N[t-1]" not in lpafit.basins(system, plane={"N": (0.1, 2)}, size=3).table
    both = lpafit.basins(system, plane={"N": (0.1, 2), "N[t-1]": (0, 2)}, size=3)
    assert set(both.table["kind"]) == {"cycle"}
    found = lpafit.phase_switches(system, simulate(system, 0.2, 20))
    assert (found.rate, found.table["basin"].isna().tolist()) == (0, [True] + [False] * 20)


def test_the_history_outlasts_a_manipulation(delayed):
    system = System(delayed, {"r": 0.6, "rain": 0})
    census = simulate(system, 0.2, 5).iloc[[0, 1, 2, 2, 3, 4, 5]]
    census = census.assign(after_manipulation=np.arange(7) == 3)
    assert lpafit.phase_switches(system, census).table["basin"][1:].notna().all()


@pytest.mark.parametrize("length", [3, 5003])
def test_given_covariates_drive_a_simulation_and_are_written(delayed, length):
    rain = np.random.default_rng(1).standard_normal(length)
    census = simulate(System(delayed, {"r": 0.6, "rain": rain}), 0.2, 5000, n=2)
    assert list(census) == ["culture", "time", "N", "rain"]
    N, written = census[census["culture"] == "2"][["N", "rain"]].to_numpy().T
    np.testing.assert_array_equal(written, np.resize(rain, 5001))
    growth = 0.6 - N[:-2] + 0.3 * written[1:-1] + 0.2 * written[:-2]
    np.testing.assert_allclose(N[2:], N[1:-1] * np.exp(growth), rtol=1e-12)
    assert simulate(System(delayed, {"r": 0.6, "rain": 2}), 0.2, 1)["rain"].tolist() == [2, 2]


@pytest.mark.parametrize("noise", [{"noise": "environmental", "sigma": 0.04}, {"noise": "poisson"}])
def test_the_history_gets_no_noise_of_its_own(delayed, noise):
    batch = System(delayed, {"r": 3, "rain": 0}, **noise)._batch(50)
    starts, rng = np.full((50, 2), 2.5), np.random.default_rng(1)
    found = lpafit.dynamics.simulation.paths(batch, starts, 5, rng, integer=True)
    np.testing.assert_array_equal(found[:, 1:, 1], found[:, :-1, 0])
    assert len(np.unique(found[:, 1, 0])) > 1
