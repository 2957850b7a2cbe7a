import numpy as np
import pytest

import lpafit
from lpafit import System, orbit_diagram, regime_map


def test_the_second_attractor_appears_at_the_fold():
    found = orbit_diagram(lpafit.published("franke-yakubu-2005"), "r", (2.0703, 2.0903), size=41)
    counts = found.table.groupby("value").size()
    assert counts.tolist() == (1 + (counts.index > 2.07722)).tolist()
    assert (found.table.groupby("value")["share"].sum() == 1).all()
    cycles = found.points.groupby(["value", "attractor"])["N"]
    # A 2-cycle of this map has the mean r, and the multiplier (1 - x)(1 - y).
    np.testing.assert_allclose(cycles.mean(), found.table["value"])
    multipliers = cycles.agg(lambda x: np.prod(1 - x))
    np.testing.assert_allclose(np.exp(2 * found.table["lyapunov"]), multipliers)
    assert "2-cycle + 2-cycle" in found.summary()


def test_an_attractor_that_no_start_reaches_is_followed_from_its_neighbours():
    model = lpafit.Model(
        parameters={"width": {"start": 1}},
        next={"N": "N / 2 + where(abs(N - 1) < width, 1, 4) / 2"},
    )
    found = orbit_diagram(System(model, {"width": 1}), "width", (1e-6, 1), size=30)
    assert (found.table.groupby("value").size() == 2).all()
    assert found.table["share"].tolist()[:2] == [1, 0]


def test_coexisting_chaos_then_one_attractor_then_none():
    system = System("seasonal-logistic", {"s": 3, "epsilon": 0})
    found = orbit_diagram(system, "s", (3.65, 4.15), size=3)
    assert found.table["kind"].tolist() == ["chaos", "chaos", "chaos", "diverged"]
    assert found.points["N"].between(0, 1).all()
    assert "16 of 48 starts (33%) diverged" in found.summary()


def test_a_diagram_that_begins_at_the_threshold_has_no_equilibrium_there():
    found = orbit_diagram(System("ricker", {"b": 5, "c": 0.01}), "b", (1, 2), size=2).table
    assert found["kind"].tolist() == ["undetermined", "equilibrium"]


def test_regimes_of_rickers_map_on_a_scale_far_from_the_models_start():
    between = {"b": (0.5, 14), "c": (50, 100)}
    found = regime_map(System("ricker", {"b": 9, "c": 80}), between, size=10)
    r = np.log(found.table["b"])
    assert found.table["b"][:10].tolist() == found.axes["b"].tolist()
    assert (
        found.table["period"].tolist()
        == np.select([r < 0, r < 2, r < 2.5265], [0, 1, 2], 4).tolist()
    )
    assert not found.notes


def test_an_arnold_tongue_lies_between_its_fold_and_its_flip(chaos):
    edges = lpafit.bifurcations(chaos, "c_pa", (0.4, 1), period=3)["value"].tolist()
    between = {"c_pa": (0.4, 1), "mu_a": (0.3, 0.96)}
    found = regime_map(chaos, between, size=25).table
    top = found[found["mu_a"] == 0.96]
    assert ((top["period"] == 3) == top["c_pa"].between(*edges)).all()
    assert {"equilibrium", "loop", "chaos"} <= set(found["kind"])
    assert found.query("kind == 'loop'")["lyapunov"].abs().max() == pytest.approx(0, abs=1e-6)


def test_unstable_branches_and_bifurcations_in_a_diagram():
    system = System("ricker", {"b": 9, "c": 1})
    found = orbit_diagram(system, "b", (2, 13), size=12, unstable=True)
    assert found.bifurcations[["kind", "period"]].to_numpy().tolist() == [["flip", 1], ["flip", 2]]
    assert np.log(found.bifurcations["value"]).tolist() == pytest.approx([2, 2.5265], abs=5e-5)
    own = found.branches[found.branches["period"] == 1]
    np.testing.assert_allclose(own["N"], np.log(own["value"]))
    away = own[np.abs(own["N"] - 2) > 1e-6]
    assert (away["stable"] == (away["N"] < 2)).all()
    assert "Bifurcations" in found.summary()
    assert orbit_diagram(system, "b", (2, 13), size=2).branches is None
    with pytest.raises(lpafit.LpafitError, match="period must be at least 1"):
        orbit_diagram(system, "b", (2, 13), unstable=[0])
