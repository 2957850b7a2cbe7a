import math

import numpy as np
import pytest
from hypothesis import given, strategies as st

import lpafit
from lpafit import LpafitError, LpafitWarning, Model, System, attractor, find_attractors
from lpafit.dynamics.attractors.long_run import long_run
from lpafit.engine.workers import Pool

START = (250, 5, 100)
ROUTE = {
    0: ("loop", 0, 0.0, 0.008),
    0.05: ("chaos", 0, 0.028, 0.046),
    0.10: ("cycle", 26, -0.109, 0.065),
    0.25: ("cycle", 8, -0.076, 0.071),
    0.35: ("chaos", 0, 0.096, 0.048),
    0.50: ("cycle", 3, -0.089, 0.015),
    1.00: ("cycle", 6, -0.003, -0.074),
}


def fates(system, start, n=1):
    starts = np.tile(np.array(start, float), (n, 1))
    return long_run([(system._batch(n), starts)], seed=1, pool=Pool())[0]


@pytest.mark.parametrize("c_pa", ROUTE)
def test_route_to_chaos(chaos, c_pa):
    kind, period, exponent, _ = ROUTE[c_pa]
    found = attractor(chaos.at({"c_pa": c_pa}), START)
    assert (found.kind, found.period or 0, found.notes) == (kind, period, ())
    assert found.lyapunov == pytest.approx(exponent, abs=0.0006 if period else 0.002)


@pytest.mark.parametrize("scale", [1e-5, 1, 1e7])
def test_many_systems_at_once_at_any_scale(chaos, scale):
    system = System(
        "lpa", {**chaos.params, "V": scale}, noise=chaos.noise, sigma=chaos.sigma * scale
    )
    batch = system._batch(len(ROUTE))
    batch.inputs[:, 0, list(system.params).index("c_pa")] = list(ROUTE)
    starts = np.tile(np.multiply(START, scale), (len(ROUTE), 1))
    [found] = long_run([(batch, starts)], seed=1, pool=Pool())
    kinds, periods, exponents, noisy = zip(*ROUTE.values(), strict=True)
    assert (tuple(found["kind"]), tuple(found["period"])) == (kinds, periods)
    np.testing.assert_allclose(found["lyapunov"], exponents, atol=0.005)
    assert (
        np.abs(found["stochastic_lyapunov"] - list(noisy)) < 4 * found["stochastic_stderr"]
    ).all()


@pytest.mark.parametrize("c_pa", [0.35, 1.0])
def test_the_stated_monte_carlo_error_is_the_true_one(chaos, c_pa):
    found = fates(chaos.at({"c_pa": c_pa}), START, 512)
    assert found["stochastic_lyapunov"].std() == pytest.approx(
        found["stochastic_stderr"].mean(), rel=0.2
    )
    assert found["stochastic_lyapunov"].mean() == pytest.approx(ROUTE[c_pa][3], abs=0.003)


def test_no_noise_no_stochastic_exponent(chaos):
    assert fates(chaos.skeleton(), START).iloc[0, 3:5].isna().all()


def test_shares_of_the_refits_of_the_real_census(real_data):
    fitted = lpafit.fit("hunt")
    control = attractor(fitted.system("control"), START)
    assert (control.kind, control.lyapunov) == ("equilibrium", pytest.approx(-0.046, abs=5e-4))
    draws = lpafit.bootstrap(fitted, 2000, seed=1)
    wanted = {
        0: {2: 0.63},
        0.05: {"chaos": 0.37, 5: 0.31},
        0.10: {26: 0.72, 13: 0.25},
        0.25: {8: 0.997},
        0.35: {"chaos": 0.81, 19: 0.08, 38: 0.04},
        0.50: {3: 1.0},
        1.00: {6: 0.59, 3: 0.39},
    }
    names = list(fitted.model.parameters)
    for c_pa, shares in wanted.items():
        batch = fitted.system("control").skeleton()._batch(len(draws))
        batch.inputs[:, 0, :-1] = draws.params.assign(c_pa=c_pa, mu_a=0.96, V=1)[names]
        [found] = long_run([(batch, np.tile(START, (len(draws), 1)))], seed=1, pool=Pool())
        for what, share in shares.items():
            ours = (found["kind" if what == "chaos" else "period"] == what).mean()
            # Both sides are shares of 2,000 draws.
            assert abs(ours - share) <= 3 * math.sqrt(2 * share * (1 - share) / 2000) + 0.002


@given(r=st.floats(0.01, 1.99), power=st.integers(-7, 7))
def test_rickers_equilibrium(r, power):
    found = attractor(System("ricker", {"b": math.exp(r), "c": 10.0**power}), 0.7 * 10.0**-power)
    assert (found.kind, found.period) == ("equilibrium", 1)
    assert found.points["N"][0] == pytest.approx(r * 10.0**-power, rel=1e-9)
    assert math.exp(found.lyapunov) == pytest.approx(abs(1 - r), abs=1e-9)


@pytest.mark.parametrize(
    ("b", "c", "start", "kind", "note"),
    [
        (0.999, 1e-7, 1e7, "extinction", None),
        (0, 1, 1, "extinction", None),
        (9, 1, 0, "extinction", "exactly 0"),
        (1.001, 0, 1, "diverged", "without bound"),
        (1.00001, 0, 1, "undetermined", "no kind"),
        (math.exp(2), 1, 1, "undetermined", "no kind"),
        (1, 0, 1, "equilibrium", "modulus 1"),
        (9, 1, math.log(9), "cycle", None),
        (math.exp(5), 1, 0.5, "chaos", None),
    ],
)
def test_awkward_orbits(b, c, start, kind, note):
    found = attractor(System("ricker", {"b": b, "c": c}), start)
    assert found.kind == kind
    assert note in " ".join(found.summary().split()) if note else not found.notes


def test_a_huge_start_does_not_make_a_population_look_extinct():
    allee = Model(parameters={"a": {"start": 3}}, next={"N": "a * N^2 / (1 + N^2)"})
    found = attractor(System(allee, {"a": 3}), 1e15)
    assert found.points["N"].tolist() == pytest.approx([(3 + 5**0.5) / 2])
    assert [one.kind for one in find_attractors(System(allee, {"a": 3}))] == [
        "equilibrium",
        "extinction",
    ]


def test_extinction_threshold(chaos):
    below, above = (attractor(chaos.at({"b": 0.96 / 0.8 * k}), START) for k in (0.99, 1.01))
    assert (below.kind, above.kind) == ("extinction", "equilibrium")


def test_a_slow_passage_is_no_attractor(logistic):
    window = 1 + math.sqrt(8)
    assert attractor(logistic(window - 1e-7), 0.5).kind == "chaos"
    assert attractor(logistic(window + 1e-7), 0.5).period == 3


@pytest.fixture(scope="module")
def circle():
    """Turns by `w` round (3, 3) while the radius goes to the root of `m`; Z is 0 or thrives."""
    model = Model(
        parameters={"m": {"start": 0.1}, "w": {"start": 0.3}},
        let={
            "g": "exp(m - (X - 3)^2 - (Y - 3)^2)",
            "c": "cos(2 * pi * w)",
            "s": "sin(2 * pi * w)",
        },
        next={
            "X": "3 + g * (c * (X - 3) - s * (Y - 3))",
            "Y": "3 + g * (s * (X - 3) + c * (Y - 3))",
            "Z": "2 * Z / (1 + Z)",
        },
    )
    return lambda m, w: System(model, {"m": m, "w": w})


@pytest.mark.parametrize("w", [(3 - 5**0.5) / 2, 0.2 + 1e-3 / math.pi, 1 - 1 / math.pi])
def test_a_loop_and_its_rotation(circle, w):
    found = attractor(circle(0.1, w), (3.1, 3, 1))
    assert (found.kind, found.pieces, found.period) == ("loop", 1, None)
    assert found.rotation == pytest.approx(min(w, 1 - w), abs=1e-8)


def test_a_slow_spiral_is_no_loop_and_an_absent_invader_no_chaos(circle):
    assert attractor(circle(-3e-5, 0.318), (3.1, 3, 1)).kind == "equilibrium"
    assert fates(circle(-1e-6, 1 / math.pi), (3.1, 3, 1))["kind"][0] == "undetermined"
    assert attractor(circle(0.1, 1 / math.pi), (3.1, 3, 0)).kind == "loop"


def test_two_small_loops_turn_as_the_multipliers_of_their_cycle(chaos):
    system = chaos.at({"c_pa": 0})
    [found], [cycle] = find_attractors(system), lpafit.find_cycles(system, 2)
    assert (found.kind, found.pieces, found.share) == ("loop", 2, 1)
    turns = abs(np.angle(cycle.multipliers[0])) / (2 * np.pi)
    assert found.rotation == pytest.approx(turns, abs=5e-4)


def test_a_cycle_keeps_step_with_its_orbit(chaos):
    system = chaos.at({"c_pa": 0.1}).skeleton()
    tail = lpafit.simulate(system, START, 26 * 200 - 1)[["L", "P", "A"]][-26:]
    np.testing.assert_allclose(attractor(system, START).points, tail, rtol=1e-7)


def test_periods_count_single_steps_under_forcing():
    assert attractor(System("beverton-holt", {"mu": 2, "K": [1, 2, 3]}), 1).period == 3
    assert attractor(System("beverton-holt", {"mu": 2, "K": [2, 2]}), 1).kind == "equilibrium"
    assert attractor(System("seasonal-logistic", {"s": 3.83, "epsilon": 0}), 0.3).period == 3
    yearly = 2 + np.sin(2 * np.pi * np.arange(365) / 365)
    assert attractor(System("beverton-holt", {"mu": 2, "K": yearly}), 1).period == 365


def test_coexisting_cycles_of_the_seasonal_maps():
    eight, two = find_attractors(lpafit.published("kot-schaffer-1984"))
    assert (eight.period, eight.share + two.share) == (8, 1)
    assert two.points["N"].tolist() == pytest.approx([0.85198, 0.44851], abs=5e-6)
    four, two = find_attractors(lpafit.published("kot-schaffer-1984-trapezoid"))
    assert four.points["N"].tolist() == pytest.approx([0.9345, 3.4729, 1.7373, 3.7165], abs=5e-5)
    assert two.points["N"].tolist() == pytest.approx([3.2961, 2.6160], abs=5e-5)
    assert four.lyapunov == two.lyapunov == -np.inf


@pytest.mark.parametrize(("s", "count", "pieces"), [(3.65, 2, 1), (3.59, 2, 2), (3.9, 1, 1)])
def test_chaotic_attractors_are_told_apart(s, count, pieces):
    """The bands of the logistic map merge in pairs at 3.5926 and 3.6786; seasons split two."""
    found = find_attractors(System("seasonal-logistic", {"s": s, "epsilon": 0}))
    assert [(one.kind, one.pieces) for one in found] == [("chaos", pieces)] * count
    assert sum(one.share for one in found) == pytest.approx(1)


@pytest.mark.parametrize(("b", "q"), [(9, 2), (23, 3), (13.4, 4)])
@pytest.mark.parametrize("r", [2, 3, 4])
def test_weak_forcing_gives_gcd_attractors(b, q, r):
    forcing = b * (1 + 2e-4 * np.cos(2 * np.pi * np.arange(r) / r + 0.5))
    found = find_attractors(System("ricker", {"b": forcing, "c": 1}))
    assert [one.period for one in found] == [math.lcm(q, r)] * math.gcd(q, r)


def test_given_starts_and_those_that_go_astray(logistic):
    with pytest.warns(LpafitWarning, match="1 of the 4 starts diverged. 1 of the 4 starts ended"):
        [found] = find_attractors(logistic(3.2), starts=[0.2, 0.6, 2, 0])
    assert (found.period, found.share) == (2, 0.5)
    assert "diverged" in found.summary()
    with pytest.raises(LpafitError, match="state 2 has a missing or negative"):
        find_attractors(logistic(3.2), starts=[0.2, np.nan])
    with pytest.raises(LpafitError, match="must be a System"):
        attractor("lpa", START)
