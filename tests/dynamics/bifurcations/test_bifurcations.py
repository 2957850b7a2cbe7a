import math

import numpy as np
import pytest
from scipy.optimize import fsolve

import lpafit
from lpafit import LpafitError, LpafitWarning, System, bifurcation_curve, bifurcations


def test_figure_1_and_the_threshold_of_extinction():
    system = lpafit.published("cushing-2001-fig1")
    found = bifurcations(system, "mu_a", (0, 1))
    assert found["kind"].tolist() == ["flip", "flip", "neimark-sacker"]
    assert found["value"].tolist() == pytest.approx([0.09043, 0.59977, 0.95538], abs=5e-6)
    assert found["stable"].all()
    [(kind, value)] = bifurcations(system, "b", (0, 2))[["kind", "value"]].to_numpy()
    assert (kind, value) == ("branch-point", pytest.approx(0.5 / (1 - 0.2670), abs=1e-7))
    # The 2-cycle is a closed branch that turns at both flips, and those are no folds.
    assert bifurcations(system, "mu_a", (0, 1), period=2).empty


@pytest.mark.parametrize(
    ("period", "wanted"),
    [
        (1, [("branch-point", 1), ("flip", 3)]),
        (2, [("flip", 1 + math.sqrt(6))]),
        (3, [("fold", 1 + math.sqrt(8)), ("flip", 3.841499008)]),
        (
            4,
            [
                ("flip", 3.544090360),
                ("fold", 1 + math.sqrt(4 + 108 ** (1 / 3))),
                ("flip", 3.960768652),
            ],
        ),
    ],
)
def test_the_logistic_map(logistic, period, wanted):
    found = bifurcations(logistic(3), "s", (0.5, 4), period=period)
    assert found["kind"].tolist() == [kind for kind, _ in wanted]
    assert found["value"].tolist() == pytest.approx([value for _, value in wanted], abs=1e-7)
    assert found.attrs["notes"] == ()


@pytest.mark.parametrize("c", [1e-7, 1e3])
def test_any_scale_of_counts_and_a_wide_range(c):
    found = bifurcations(System("ricker", {"b": 9, "c": c}), "b", (2, 1000))
    assert found[["value", "N"]].to_numpy().tolist() == [
        pytest.approx([math.exp(2), 2 / c], rel=1e-7)
    ]


RIVALS = {"r1": 1, "r2": 1, "a11": 0.01, "a12": 0.005, "a21": 0.01, "a22": 0.01}
BEETLES = {"b": 1, "c_el": 0.01, "c_ea": 0.01, "c_pa": 0.01, "mu_l": 0.5, "mu_a": 0.5}


@pytest.mark.parametrize(
    ("model", "values", "wanted"),
    [
        ("ricker", {"b": 1, "c": 0.01}, [[0]]),
        ("beverton-holt", {"mu": 1, "K": 100}, [[0]]),
        ("maynard-smith", {"b": 1, "h": 100, "beta": 4}, [[0]]),
        ("lpa", BEETLES, [[0, 0, 0]]),
    ],
)
def test_at_the_threshold_of_persistence_rounding_makes_no_equilibria(model, values, wanted):
    with pytest.warns(LpafitWarning, match="A multiplier is 1"):
        found = lpafit.find_cycles(System(model, values), 1)
    np.testing.assert_allclose([one.points.iloc[0] for one in found], wanted)


def test_at_the_threshold_of_invasion_rounding_makes_no_coexistence():
    with pytest.warns(LpafitWarning, match="A multiplier is 1"):
        found = lpafit.find_cycles(System("competition", RIVALS), 1)
    with_x = [one.points.iloc[0] for one in found if one.points["X"][0]]
    np.testing.assert_allclose(with_x, [[100, 0]])


@pytest.mark.filterwarnings("error")
def test_cycles_are_found_just_beyond_a_bifurcation_and_not_at_it():
    def ricker(r, period):
        return lpafit.find_cycles(System("ricker", {"b": math.exp(r), "c": 1}), period)

    assert [one.points["N"][0] for one in ricker(1e-6, 1)] == pytest.approx([0, 1e-6], rel=1e-6)
    assert (len(ricker(2, 2)), len(ricker(2 + 1e-6, 2))) == (0, 1)


def test_a_branch_that_runs_to_infinity_has_no_bifurcation():
    assert bifurcations(System("ricker", {"b": 9, "c": 1}), "c", (0, 30)).empty


def test_folds_of_the_periodic_ricker_map():
    system = lpafit.published("franke-yakubu-2005")
    [r], [alpha] = (
        bifurcations(system, name, between, period=2).query("kind == 'fold'")["value"]
        for name, between in (("r", (1.8, 2.3)), ("alpha", (0, 0.2)))
    )

    def conditions(unknowns):
        x, r = unknowns
        y = x * math.exp(r + 0.01 - x)
        return x + y - 2 * r, (1 - x) * (1 - y) - 1

    assert r == pytest.approx(fsolve(conditions, (2.5, 2.08), xtol=1e-12)[1], abs=1e-8)
    assert (r, alpha) == pytest.approx((2.07722, 0.04096), abs=5e-6)


def test_the_cusp_on_the_edge_of_the_ranges():
    system = lpafit.published("franke-yakubu-2005")
    found = bifurcation_curve(system, "fold", {"r": (1.8, 2.3), "alpha": (0, 0.05)})
    np.testing.assert_allclose(found.cusps[["r", "alpha", "N"]], [[2, 0, 2]], atol=1e-6)
    assert found.table["alpha"].max() == pytest.approx(0.05)
    assert "Cusps" in found.summary()


def fold(s):
    return (s + 1) * (s - 3) ** 3 / ((s - 1) * (s + 3) ** 3)


def flip(s):
    def p(s):
        return (s**2 - 2 * s - 5) ** 2 * (-3 * s**4 + 12 * s**3 - 10 * s**2 - 20 * s + 25)

    return p(s) / p(-s)


@pytest.mark.parametrize(
    ("closed_form", "at_three_values", "curves", "cusps"),
    [
        (fold, [0.0080052, 0.0286234, 0.0528340], 1, [[3, 0]]),
        (flip, [0.0293975, 0.0056577, 0.0377783], 2, np.empty((0, 2))),
    ],
)
def test_kot_and_schaffers_curves(closed_form, at_three_values, curves, cusps):
    assert np.sqrt(closed_form(np.array([3.2, 3.5, 3.8]))) == pytest.approx(
        at_three_values, abs=5e-8
    )
    between = {"s": (2.8, 4), "epsilon": (-0.1, 0.1)}
    found = bifurcation_curve(lpafit.published("kot-schaffer-1984"), closed_form.__name__, between)
    s, epsilon = found.table["s"], found.table["epsilon"]
    np.testing.assert_allclose(epsilon.abs(), np.sqrt(np.abs(closed_form(s))), atol=1e-7)
    np.testing.assert_allclose(found.cusps[["s", "epsilon"]], cusps, atol=1e-6)
    assert found.table["curve"].nunique() == curves
    assert (s.min() < 3 + 1e-6, s.max(), epsilon.min() < -0.05 < 0.05 < epsilon.max()) == (
        True,
        4,
        True,
    )
    assert s.groupby(found.table["curve"]).diff().abs().max() < 0.03


def test_the_curve_of_loop_births(chaos, plain_lpa):
    found = bifurcation_curve(chaos, "neimark-sacker", {"mu_a": (0.3, 1), "c_pa": (0, 0.5)}).table
    assert len(found) > 30
    for row in found.itertuples():
        state = (row.L, row.P, row.A)
        following, slopes = plain_lpa(chaos.at({"mu_a": row.mu_a, "c_pa": row.c_pa}), state)
        np.testing.assert_allclose(following, state, rtol=1e-7)
        assert np.abs(np.linalg.eigvals(slopes) - np.exp(2j * np.pi * row.rotation)).min() < 1e-6


def test_what_cannot_be_followed_is_said(logistic):
    trapezoid = lpafit.published("kot-schaffer-1984-trapezoid")
    # The 2-cycle leaves the flat top where b (4 - a) = 1, and its multiplier jumps from 0 to -s².
    corner = np.roots([1, -4 * 0.97 / 1.03, 1]).max()
    with pytest.warns(LpafitWarning, match=rf"beyond .*\(s={corner:.4f}"):
        assert bifurcations(trapezoid, "s", (3, 3.6)).empty
    with pytest.warns(LpafitWarning, match="No 3-cycle"):
        assert bifurcations(logistic(3), "s", (2, 3), period=3).empty


def test_mistakes(chaos, logistic):
    for arguments, message in [
        (("cpa", (0, 1)), "Did you mean 'c_pa'"),
        (("mu_a", (0, 2)), "at most 1"),
        (("mu_a", 1), "must be a pair"),
        (("mu_a", (1, 0)), "from low to high"),
    ]:
        with pytest.raises(LpafitError, match=message):
            bifurcations(chaos, *arguments)
    with pytest.raises(LpafitError, match="repeating list"):
        bifurcations(lpafit.published("henson-2002"), "V", (1, 2))
    with pytest.raises(LpafitError, match="two parameters"):
        bifurcation_curve(chaos, "fold", {"b": (1, 2)})
    with pytest.raises(LpafitError, match="Unknown kind"):
        bifurcation_curve(chaos, "hopf", {"b": (1, 2), "c_pa": (0, 1)})
    with pytest.raises(LpafitError, match="one stage"):
        bifurcation_curve(
            System("ricker", {"b": 2, "c": 1}), "neimark-sacker", {"b": (1, 2), "c": (1, 2)}
        )


@pytest.mark.parametrize("m", [0.01, 1e-5])
def test_flips_close_together(ecology, m):
    """Like patches have the multipliers 1 - r and (1 - r)(1 - 2m)."""
    found = bifurcations(ecology("two patches", m=m), "r", (1, 3))
    assert found[["kind", "stable"]].to_numpy().tolist() == [["flip", True], ["flip", False]]
    assert found["value"].tolist() == pytest.approx([2, 1 + 1 / (1 - 2 * m)], abs=1e-7)


def test_two_multipliers_that_cross_together(ecology):
    system = ecology("three patches")
    found = bifurcations(system, "r", (1, 3))
    assert found["kind"].tolist() == ["flip"] * 3
    assert found["value"].tolist() == pytest.approx([2, 2.25, 2.25], abs=1e-7)
    curves = bifurcation_curve(system, "flip", {"r": (2.1, 2.4), "m": (0.15, 0.25)})
    np.testing.assert_allclose(curves.table["r"], 1 + 1 / (1 - curves.table["m"]), atol=1e-6)
    assert (curves.table["curve"].nunique(), curves.notes) == (1, ())
