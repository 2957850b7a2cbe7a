"""Orbits on which some stages are absent."""

import math

import numpy as np
import pytest

import lpafit
from lpafit import LpafitWarning, Model, System, attractor, find_attractors, orbit_diagram
from lpafit.dynamics.attractors.long_run import long_run
from lpafit.engine.workers import Pool


def test_a_state_that_the_parasitoid_invades_is_no_attractor(ecology):
    system = ecology("parasitoid")
    [found] = find_attractors(system)
    assert (found.share, found.absent, found.invasion) == (1, (), {})
    hosts = attractor(system, (10, 0))
    assert (hosts.kind, hosts.absent) == ("chaos", ("P",))
    assert hosts.invasion == {"P": pytest.approx(np.log(0.2 * hosts.points["H"]).mean(), abs=0.01)}
    assert hosts.invasion["P"] == pytest.approx(1.17, abs=0.01)
    assert "Chaos of H alone" in hosts.summary()
    assert "no attractor of the whole system" in hosts.notes[0]
    with pytest.warns(LpafitWarning, match="1 of the 2 starts ended without a stage that can"):
        assert len(find_attractors(system, starts=[(10, 0), (10, 1)])) == 1


def test_a_diagram_has_the_resident_alone_only_where_it_keeps_the_other_out(ecology):
    """The resident's mean is 1, so the other invades at 1 - c."""
    found = orbit_diagram(ecology("competition"), "c", (0.15, 1.45), size=14)
    alone = found.table[found.table["absent"] == "Y"]
    assert alone["value"].tolist() == pytest.approx([1.05, 1.15, 1.25, 1.35, 1.45])
    assert set(alone["kind"]) == {"chaos"}
    assert "chaos of X alone" in found.summary()
    assert (found.table.groupby("value")["share"].sum() == 1).all()


@pytest.mark.parametrize(("r", "period"), [(1.5, 1), (2.2, 2), (3, None)])
def test_a_loser_fades_out_and_cannot_come_back(ecology, r, period):
    found = attractor(ecology("competition", r=r, c=1.3), (0.5, 0.1))
    assert (found.period, found.absent, found.notes) == (period, ("Y",), ())
    assert not found.points["Y"].any()
    assert found.invasion == {"Y": pytest.approx(-0.3, abs=1e-9 if period else 1e-3)}
    alone = attractor(System("ricker", {"b": math.exp(r), "c": r}), 0.5)
    assert found.lyapunov == pytest.approx(alone.lyapunov, abs=1e-9 if period else 0.01)


def test_an_orbits_own_exponents_are_apart_from_the_invaders(ecology):
    found = attractor(ecology("loop"), (0.5, 0.5, 0))
    spectrum = lpafit.lyapunov(ecology("loop"), (0.5, 0.5, 0), steps=20_000)
    assert (found.kind, found.lyapunov) == ("loop", pytest.approx(0, abs=1e-6))
    assert found.invasion == spectrum.invasion == {"Y": pytest.approx(0.4, abs=1e-6)}
    # The Jacobian's determinant is r x exp(r (1 - z)), whose log has the mean of ln(r x).
    second = np.log(1.2 * found.points["X"]).mean()
    assert spectrum.exponents == pytest.approx([0, second], abs=1e-3)
    assert "Y invades at 0.4" in spectrum.summary()


def test_swings_that_underflow_at_a_saddle_have_diverged(ecology):
    system, starts = ecology("predation"), np.array([[350.0, 220], [10, 10], [0, 5], [3000, 1]])
    [found] = long_run([(system._batch(4), starts)], seed=1, pool=Pool(1))
    assert found["kind"].tolist() == ["diverged", "diverged", "extinction", "diverged"]
    assert np.isnan(found["lyapunov"][0])
    with pytest.warns(LpafitWarning, match="^496 of the 496 starts diverged.$"):
        assert find_attractors(system) == []
    violent = attractor(System("ricker", {"b": math.exp(9), "c": 1}), 1)
    assert violent.kind == "diverged"
    assert "too wide to compute" in violent.notes[0]


def test_no_ever_wider_swing_is_taken_for_extinction(ecology):
    """A few prey always multiply, whatever the rates, the start and the noise."""
    skeleton, rng = ecology("predation"), np.random.default_rng(1)
    batch = System(skeleton.model, skeleton.params, noise="environmental", sigma=0.05)._batch(256)
    batch.inputs[:, 0, :4] *= np.exp(rng.uniform(-1, 1, (256, 4)))
    starts = 300 * np.exp(rng.uniform(-2, 2, (256, 2)))
    [found] = long_run([(batch, starts)], seed=1, pool=Pool(1))
    assert set(found["kind"]) == {"diverged"}
    assert found["stochastic_lyapunov"].isna().all()


def test_one_underflow_on_the_way_is_made_good():
    system = System("ricker", {"b": 3, "c": 1})
    found = attractor(system, 1000)
    assert found.points["N"].tolist() == pytest.approx([math.log(3)])
    assert "put back" in found.notes[0]
    assert lpafit.basins(system, [1000, 1]).table["kind"].tolist() == ["equilibrium"] * 2
    assert lpafit.basins(system.at({"b": 9}), [1000]).table["kind"][0] == "undetermined"


def test_a_population_that_the_equations_cut_off_is_extinct(logistic):
    model = Model(parameters={"s": {"start": 3}}, next={"N": "max(0, s * N * (1 - N))"})
    for found in (attractor(System(model, {"s": 4.5}), 0.3), attractor(logistic(4), 0.5)):
        assert (found.kind, found.absent) == ("extinction", ("N",))
        assert "cut it off" in found.notes[0]


def test_basins_and_tables_say_who_persists(ecology):
    system, starts = ecology("competition", r=1.5, c=1.3), np.array([[0.5, 0.1], [0, 1], [0, 0]])
    found = lpafit.basins(system, starts)
    assert found.legend.loc[found.table["basin"], "label"].tolist() == [
        "equilibrium 0 (X alone)",
        "without a stage that can invade",
        "extinction",
    ]
    [table] = long_run([(system._batch(3), starts)], seed=1, pool=Pool(1))
    assert table["attractor"][:2].tolist() == ["equilibrium of X alone", "equilibrium of Y alone"]
    assert table["absent"].tolist() == ["Y", "X", "X, Y"]
    assert table["invasion"].tolist() == pytest.approx([-0.3, 0.75, 1.5])
    regimes = lpafit.regime_map(system, {"c": (0.45, 1.45), "r": (1, 1.5)}, size=4)
    assert ((regimes.table["absent"] == "Y") == (regimes.table["c"] > 1)).all()
    assert "equilibrium of X alone" in regimes.summary()
