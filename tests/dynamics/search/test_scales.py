"""Searches find what there is, wherever it lies and in whatever units."""

import warnings

import numpy as np
import pytest
from scipy.optimize import brentq

import lpafit
from lpafit import LpafitWarning, Model, System, find_attractors, find_cycles, regime_map
from lpafit.dynamics.search.equilibria import equilibria
from lpafit.dynamics.starts import usual_start


@pytest.mark.parametrize(("K", "A"), [(600, 200), (600, 599), (3e7, 2e7), (2e-4, 1e-4)])
def test_a_population_above_its_threshold(ecology, K, A):
    system = ecology("allee", K=K, A=A)
    found = {one.kind: one.points["N"][0] for one in find_attractors(system)}
    assert found == {"extinction": 0, "equilibrium": pytest.approx(K)}
    assert [one.points["N"][0] for one in find_cycles(system, 1)] == pytest.approx([0, A, K])
    assert usual_start(system)[0] > A


@pytest.mark.parametrize("h", [2e-4, 2e7])
def test_a_threshold_that_no_stage_shows_alone(h):
    model = Model(
        parameters={"h": {"start": 1}},
        next={"J": "1000 * A^2 / (h + A) * exp(-0.2 * A / h)", "A": "0.002 * J + 0.5 * A"},
    )
    living, dead = find_attractors(System(model, {"h": h}))
    adults = brentq(lambda a: 4 * a / (1 + a) * np.exp(-0.2 * a) - 1, 2, 20)
    assert (living.points["A"][0], dead.kind) == (pytest.approx(adults * h), "extinction")


def test_a_fit_passes_on_its_counts(ecology):
    noisy = System(ecology("allee").model, ecology("allee").params, noise="demographic", sigma=0.3)
    fitted = lpafit.fit(lpafit.simulate(noisy, 300, 30, n=4, seed=1), noisy.model)
    living = [one for one in find_attractors(fitted.system()) if one.kind == "equilibrium"]
    assert [one.points["N"][0] for one in living] == pytest.approx([600], rel=0.03)


def test_counts_that_were_seen_lead_to_an_attractor_that_nothing_else_hints_at():
    model = Model(
        parameters={"a": {"start": 0.5}},
        next={"N": "where(abs(N - 777) < 1, 777, 1) * (1 - a) + a * N"},
    )
    system = System(model, {"a": 0.5})._near(np.array([[776.5]]))
    assert [one.points["N"][0] for one in find_attractors(system)] == pytest.approx([1, 777])


def test_a_regime_map_looks_above_the_threshold(ecology):
    system, between = ecology("allee"), {"K": (560, 3000), "A": (400, 550)}
    found = regime_map(system.at({"r": 0.1}), between, size=20)
    assert set(found.table["kind"]) == {"equilibrium"}
    assert found.table["threshold"].all()
    assert "equilibrium, or extinction if rare" in found.summary()
    alone = regime_map(system.at({"r": 0.1}), between, size=4, start=460).table
    assert ((alone["kind"] == "extinction") == (alone["A"] > 460)).all()


def test_eight_wells(ecology):
    found = find_attractors(ecology("wells"))
    corners = sorted(tuple(one.points.iloc[0].round(8)) for one in found)
    assert corners == [(x, y, z) for x in (1, 3) for y in (1, 3) for z in (1, 3)]
    assert len(find_cycles(ecology("wells"), 1)) == 27


@pytest.mark.filterwarnings("error")
def test_the_cycles_of_henons_map(ecology):
    counts = [len(find_cycles(ecology("henon"), period)) for period in range(6, 11)]
    assert counts == [2, 4, 7, 6, 10]


def test_negative_states_are_not_left_out_silently(ecology):
    with pytest.warns(LpafitWarning, match="negative value were left out"):
        assert len(find_cycles(ecology("henon", o=0), 1)) == 1


def test_a_stable_cycle_with_a_tiny_basin_is_an_attractor(ecology):
    system = ecology("henon", a=1.0625)
    [cycle] = [one for one in find_cycles(system, 6) if one.stable]
    with pytest.warns(LpafitWarning, match="diverged"):
        [found] = [one for one in find_attractors(system, starts=1) if one.period == 6]
    np.testing.assert_allclose(found.points, cycle.points)


def test_the_equilibria_of_many_systems_on_the_boundary_too(ecology):
    batch, c = ecology("competition")._batch(3), np.array([0.2, 0.9, 1.5])
    batch.inputs[:, 0, 1] = c
    for own, found in zip(c, equilibria(batch), strict=True):
        inside = [(0.5 / (1 - own / 2), (1 - own) / (1 - own / 2))] if own < 1 else []
        wanted = sorted([(0, 0), (0, 1), (1, 0), *inside])
        np.testing.assert_allclose(sorted(map(tuple, found)), wanted, atol=0, rtol=1e-9)


# Each system with a period to look for, and a range that holds bifurcations.
CASES = {
    "allee": ({}, 1, "r", (0.2, 1.3)),
    "wells": ({}, 1, None, None),
    "parasitoid": ({}, 2, "a", (0.02, 0.2)),
    "competition": ({"r": 2.2, "c": 1.3}, 2, "c", (0.1, 1.5)),
    "loop": ({}, 1, "r", (0.5, 1.3)),
    "two patches": ({"r": 2.2}, 2, "r", (1, 3)),
    "henon": ({}, 7, "a", (0.2, 0.6)),
    "three patches": ({"r": 2.1}, 2, "r", (1, 3)),
    "predation": ({}, 1, None, None),  # it has two equilibria, and no attractor
}


def everything(ecology, name, scales):
    values, period, parameter, between = CASES[name]
    system = ecology(name, scales, **values)
    stages = list(system.model.stages)
    units = np.array(scales[: len(stages)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LpafitWarning)
        attractors, cycles = find_attractors(system, starts=64), find_cycles(system, period)
        points = lpafit.bifurcations(system, parameter, between) if parameter else None
    exact, close = [], []
    for one in attractors:
        # The mean over a loop or chaos is known only roughly.
        mean = (one.points.mean() / units).tolist()
        exact.append((one.kind, one.period or 0, one.pieces, one.absent))
        close.append((*np.round(mean, 6), np.exp(one.lyapunov).round(6)) if one.period else ())
    found = {
        "attractors": sorted(zip(exact, close, strict=True)),
        "cycles": [(one.points / units).round(6).to_numpy().tolist() for one in cycles],
        "stable": [one.stable for one in cycles],
    }
    if points is not None:
        points[stages] /= units
        rows = points.fillna(0).round({"value": 5} | dict.fromkeys([*stages, "rotation"], 3))
        found["bifurcations"] = sorted(rows.to_numpy().tolist())
    return found


@pytest.mark.parametrize(("seed", "name"), list(enumerate(CASES)))
def test_units_change_no_attractor_cycle_or_bifurcation(ecology, seed, name):
    """Two stages go to the ends of the range from 1e-6 to 1e6, and a third anywhere between."""
    rng = np.random.default_rng(seed)
    ends = rng.permutation([-1, 1]) * rng.uniform(5.7, 6, 2)
    wanted = everything(ecology, name, (1, 1, 1))
    assert wanted["attractors"] or name == "predation"
    assert wanted["cycles"] or wanted["attractors"]
    assert everything(ecology, name, 10 ** np.append(ends, rng.uniform(-6, 6))) == wanted


def test_a_very_slow_invader_keeps_its_own_scale():
    values = {"r1": 1, "r2": 1, "a11": 0.01, "a22": 0.01, "a12": 0.005, "a21": 0.010001}
    found = [one.points.iloc[0].tolist() for one in find_cycles(System("competition", values), 1)]
    assert sorted(np.round(found, 6).tolist()) == [[0, 0], [0, 100], [100, 0]]


def test_species_that_grow_with_powers_of_each_other():
    next_ = {"X": "a * X^0.5 * Y^-0.2", "Y": "a * Y^0.5 * X^-0.2"}
    [found] = find_attractors(System(Model(parameters={"a": {"start": 1}}, next=next_), {"a": 30}))
    assert found.points.iloc[0].tolist() == pytest.approx([30 ** (1 / 0.7)] * 2)
