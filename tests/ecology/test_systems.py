"""The demography of known systems, against closed forms and plain NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq, fsolve

from lpafit import LpafitError, Model, System, demography

LPA = {"b": 7.0, "c_el": 0.011, "c_ea": 0.009, "c_pa": 0.005, "mu_l": 0.25, "mu_a": 0.05, "V": 1.0}
RIVALS = {"r1": 0.8, "r2": 0.6, "a11": 0.01, "a12": 0.004, "a21": 0.005, "a22": 0.01}


def lpa(x, p):
    L, P, A = x
    recruits = p["b"] * A * np.exp(-(p["c_el"] * L + p["c_ea"] * A) / p["V"])
    adults = P * np.exp(-p["c_pa"] * A / p["V"]) + (1 - p["mu_a"]) * A
    return np.array([recruits, (1 - p["mu_l"]) * L, adults])


def leslie(p):
    return np.array([[0, 0, p["b"]], [1 - p["mu_l"], 0, 0], [0, 1, 1 - p["mu_a"]]])


def leading(matrix):
    roots, vectors = np.linalg.eig(matrix)
    first = np.argmax(roots.real)
    return roots[first].real, vectors[:, first].real


def rest(p):
    return fsolve(lambda x: lpa(x, p) - x, [30, 20, 200], xtol=1e-13)


def long_mean(p, steps=12):
    x, path = np.array([250.0, 5, 100]), []
    for t in range(1200 + steps):
        x = lpa(x, {k: v[t % len(v)] if isinstance(v, list) else v for k, v in p.items()})
        path.append(x)
    return np.mean(path[-steps:], axis=0)


def differenced(quantity, p, name, h=1e-5):
    down, up = (quantity({**p, name: (np.array(p[name]) * f).tolist()}) for f in (1 - h, 1 + h))
    return (np.log(up) - np.log(down)) / (2 * h)


def by_stage(table, name, stages="LPA"):
    return table[[f"{name}[{stage}]" for stage in stages]].to_numpy()


def elasticities(found, parameter):
    own = found.elasticities[found.elasticities["parameter"] == parameter]
    return own.set_index("quantity")["estimate"]


def model(following, births=None, **starts):
    parameters = {name: {"start": value} for name, value in starts.items()}
    return System(Model(parameters=parameters, next=following, births=births), starts)


@settings(max_examples=12)
@given(b=st.floats(0.05, 40), mu_l=st.floats(0, 0.95), mu_a=st.floats(0.01, 0.95))
def test_the_beetles_when_rare(values, b, mu_l, mu_a):
    p = {**LPA, "b": b, "mu_l": mu_l, "mu_a": mu_a}
    found = values(demography(System("lpa", p)))
    (growth, right), (_, left) = leading(leslie(p)), leading(leslie(p).T)
    assert_allclose(found[["growth_rate", "R0"]], [growth, b * (1 - mu_l) / mu_a], rtol=1e-10)
    assert_allclose(by_stage(found, "stable_stage"), right / right.sum(), rtol=1e-9)
    assert_allclose(by_stage(found, "reproductive_value"), left / left[0], rtol=1e-9)
    if abs(found["R0"] - 1) > 1e-3:
        assert np.isnan(found["equilibrium[A]"]) == (found["R0"] < 1)


def test_the_beetles_equilibrium_and_elasticities(values):
    result = demography(System("lpa", LPA))
    found, x = values(result), rest(LPA)
    slopes = np.column_stack([lpa(x + 1e-20j * e, LPA).imag / 1e-20 for e in np.eye(3)])
    multiplier = np.abs(np.linalg.eigvals(slopes)).max()
    assert_allclose(by_stage(found, "equilibrium"), x, rtol=1e-9)
    assert_allclose(
        found[["multiplier", "return_time", "reactivity"]],
        [multiplier, -1 / np.log(multiplier), np.log(np.linalg.svd(slopes)[1][0])],
    )
    for name in LPA:
        own = elasticities(result, name)
        growth = differenced(lambda p: leading(leslie(p))[0], LPA, name)
        assert_allclose(own["growth_rate"], growth, atol=1e-7)
        assert_allclose(by_stage(own, "equilibrium"), differenced(rest, LPA, name), atol=1e-6)
    assert not result.notes and result.invasions.empty
    assert result.table[["lower", "upper"]].isna().all(axis=None)


def test_a_cycle_takes_the_place_of_an_unstable_equilibrium(values, said):
    p = {**LPA, "mu_a": 0.3}
    result = demography(System("lpa", LPA), at={"mu_a": 0.3})
    found = values(result)
    assert found["multiplier"] > 1 and found["return_time"] == np.inf and said(result, "2-cycle")
    assert_allclose(by_stage(found, "mean"), long_mean(p), rtol=1e-8)
    for name in ("b", "c_el", "mu_a"):
        expected = differenced(long_mean, p, name)
        assert_allclose(by_stage(elasticities(result, name), "mean"), expected, atol=1e-5)
    assert set(result.table["treatment"]) == {"mu_a=0.3"}


def test_chaos_has_no_mean(values, said):
    result = demography(System("ricker", {"b": 20, "c": 0.01}))
    assert_allclose(values(result)["multiplier"], np.log(20) - 1)
    assert "mean[N]" not in values(result) and said(result, "chaos")


def test_forcing_uses_the_whole_period(values):
    p = {**LPA, "b": [3.0, 0.0, 1.0], "mu_a": [0.1, 0.5, 0.3]}

    def product(p, divisor=1.0):
        phases = [
            {**p, "b": b / divisor, "mu_a": m} for b, m in zip(p["b"], p["mu_a"], strict=True)
        ]
        return np.linalg.multi_dot([leslie(phase) for phase in reversed(phases)])

    def growth(p):
        return leading(product(p))[0] ** (1 / 3)

    result = demography(System("lpa", p))
    found, right, left = values(result), leading(product(p))[1], leading(product(p).T)[1]
    r0 = brentq(lambda r: leading(product(p, r))[0] - 1, 1, 100, xtol=1e-13)
    assert_allclose(found[["growth_rate", "R0"]], [growth(p), r0], rtol=1e-9)
    assert_allclose(by_stage(found, "stable_stage"), right / right.sum(), atol=1e-12)
    assert_allclose(by_stage(found, "reproductive_value"), left / left[0])
    assert_allclose(by_stage(found, "equilibrium"), long_mean(p), rtol=1e-8)
    assert_allclose(found["return_time"], -3 / np.log(found["multiplier"]))
    for name in ("b", "mu_l", "c_ea"):
        own = elasticities(result, name)
        assert_allclose(own["growth_rate"], differenced(growth, p, name), atol=1e-7)
        assert_allclose(by_stage(own, "equilibrium"), differenced(long_mean, p, name), atol=1e-5)


def test_a_long_period_neither_overflows_nor_changes_a_constant_model(values):
    p = {**LPA, "b": 4000.0, "c_el": 0.0, "mu_a": 0.5}
    found = values(demography(System("lpa", {**p, "V": [1.0] * 365})))
    assert_allclose(found[["growth_rate", "R0"]], [leading(leslie(p))[0], 6000])


def test_cohorts_that_never_mix_and_adults_that_never_die(values, said):
    result = demography(System("lpa", {**LPA, "mu_a": 1.0}))
    growth, right = leading(leslie({**LPA, "mu_a": 1.0}))
    assert_allclose(by_stage(values(result), "stable_stage"), right / right.sum())
    assert_allclose(elasticities(result, "mu_a")["growth_rate"], -1 / (3 * growth))
    assert said(result, "do not mix")
    result = demography(System("lpa", {**LPA, "mu_a": 0.0}))
    assert values(result)["R0"] == np.inf and said(result, "R0 is infinite")


def test_a_delay_shows_no_helper(values):
    born = "b * N[t-2] * exp(-c * N[t-2])"
    result = demography(model({"N": f"s * N + {born}"}, {"N": born}, s=0.6, b=1.1, c=0.01))
    found, r0 = values(result), 1.1 / 0.4
    roots = [np.abs(np.roots([1, -0.6, 0, -f])).max() for f in (1.1, 0.4 * (1 - np.log(r0)))]
    assert_allclose(found[["growth_rate", "multiplier"]], roots)
    assert_allclose(found[["R0", "equilibrium[N]"]], [r0, 100 * np.log(r0)])
    assert_allclose(found[["stable_stage[N]", "reactivity"]], [1, np.log(0.6)])
    assert "t-" not in result.summary() + "".join(found.index) and result.invasions.empty


@pytest.mark.parametrize(("r", "stable"), [(0.5, True), (1.5, False)])
def test_an_allee_effect_means_the_upper_equilibrium(values, said, r, stable):
    result = demography(model({"N": "N * exp(r * (1 - N/K) * (N/A - 1))"}, r=r, K=600, A=200))
    found = values(result)
    assert_allclose(found[["growth_rate", "equilibrium[N]"]], [np.exp(-r), 600])
    assert_allclose(found["multiplier"], abs(1 - 2 * r), atol=1e-9)
    assert said(result, "N 200.0 (unstable)") and said(result, "greatest stable") == stable
    assert np.isnan(found["R0"]) and said(result, "[births]")


@pytest.mark.parametrize(
    ("c", "growth"), [(0.6, np.inf), (0.999, np.inf), (-0.4, np.inf), (1.1, 0)]
)
@pytest.mark.parametrize("built_in", [True, False])
def test_gompertz_has_no_finite_growth_rate(values, c, growth, built_in):
    p = {"a": 3 * (1 - c), "c": c}
    result = demography(
        System("gompertz", p) if built_in else model({"N": "exp(a + c*log(N))"}, **p)
    )
    found = values(result)
    assert found["growth_rate"] == growth and np.isnan(elasticities(result, "a")["growth_rate"])
    assert_allclose(found[["equilibrium[N]", "multiplier"]], [np.exp(3), abs(c)])


def test_a_delayed_random_walk_grows_at_its_drift(values):
    """Its log growth g follows g' = a + (b1 - 1) g."""
    result = demography(System("delayed-gompertz", {"a": 0.1, "b1": 1.25, "b2": -0.25}))
    assert_allclose(values(result)["growth_rate"], np.exp(0.1 / 0.75))


def test_births_beyond_their_equation_give_no_r0(values, said):
    result = demography(model({"N": "s * b * N"}, {"N": "b * N"}, s=0.5, b=3.0))
    assert np.isnan(values(result)["R0"]) and said(result, "more than their equation")


def test_a_line_of_equilibria_is_no_cycle(said):
    result = demography(System("beverton-holt", {"mu": 1, "K": 100}))
    assert said(result, "No isolated positive equilibrium") and not said(result, "cycle")


@pytest.mark.parametrize("theta", [0.005, 0.3, 1.0, 4.0])
def test_a_power_of_the_count_has_a_limit(values, theta):
    result = demography(System("theta-logistic", {"r": 0.4, "K": 500, "theta": theta}))
    assert_allclose(values(result)["growth_rate"], np.exp(0.4), rtol=1e-5)
    assert_allclose(elasticities(result, "r")["growth_rate"], 0.4, rtol=1e-4)


def test_a_corner_at_zero_and_immigration(values, said):
    system = model({"N": "max(0, b * N * (1 - N / 100)) + m"}, b=2.0, m=0.0)
    assert values(demography(system))["growth_rate"] == 2 and not said(demography(system), "inflow")
    result = demography(system, at={"m": 12})
    assert said(result, "inflow")
    assert_allclose(values(result)[["growth_rate", "equilibrium[N]"]], [2, 60])


def test_two_sexes_are_one_species_at_their_stable_ratio(values):
    pairs = "b * M * F / (M + F) * exp(-0.01 * (M + F))"
    following = {"M": f"0.2 * M + {pairs}", "F": f"s * F + {pairs}"}
    found = values(demography(model(following, b=3.0, s=0.7)))
    # From M (g - 0.2) = F (g - 0.7) = b M F / (M + F).
    growth = (3.0 + 0.9) / 2
    assert_allclose(found[["growth_rate", "stable_stage[M]"]], [growth, (growth - 0.7) / 3])


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_competitors_each_have_their_own_rates(values, unit):
    p = {**RIVALS, "a12": 0.004 / unit, "a22": 0.01 / unit}
    result = demography(System("competition", p))
    found = values(result)
    assert "growth_rate" not in found and "R0" not in found
    assert_allclose(by_stage(found, "growth_rate", "XY"), np.exp([0.8, 0.6]))
    assert_allclose(by_stage(found, "equilibrium", "XY"), [70, 25 * unit])
    exponents = result.invasions.set_index(["invader", "residents"])["estimate"]
    assert exponents.to_dict() == pytest.approx({("X", "Y"): 0.56, ("Y", "X"): 0.2})


def test_exclusion_leaves_no_equilibrium_and_chaotic_residents_have_their_mean(values, said):
    result = demography(System("competition", {**RIVALS, "r1": 3.0}))
    assert np.isnan(values(result)["equilibrium[X]"]) and said(result, "with every species")
    row = result.invasions.set_index("invader").loc["Y"]
    assert row["attractor"] == "chaos" and row["estimate"] == pytest.approx(0.6 - 1.5, abs=2e-3)


def test_a_parasitoid_cannot_live_alone_but_invades_its_host(values):
    result = demography(System("host-parasitoid", {"r": 1.0, "K": 25.0, "a": 0.1, "c": 1.0}))
    assert_allclose(by_stage(values(result), "growth_rate", "HP"), [np.e, 0])
    assert result.invasions[["invader", "residents"]].to_numpy().tolist() == [["P", "H"]]
    assert_allclose(result.invasions["estimate"], np.log(2.5))


def test_two_species_that_are_linear_in_logarithms(values, said):
    following = {"X": "exp(a + 0.6*log(X) - 0.2*log(Y))", "Y": "exp(2 + 0.2*log(X) + 0.5*log(Y))"}
    result = demography(model(following, a=3.0))
    logs = np.linalg.solve([[0.4, 0.2], [-0.2, 0.5]], [3, 2])
    assert_allclose(by_stage(values(result), "equilibrium", "XY"), np.exp(logs))
    assert_allclose(values(result)["multiplier"], np.sqrt(0.34))
    assert not said(result, "counts of  grow")


def test_a_gompertz_invader_has_no_finite_exponent():
    following = {"X": "X * exp(2 - 0.4 * log(X) - c * Y)", "Y": "Y * exp(1 - 0.01 * Y - c * X)"}
    result = demography(model(following, c=0.005))
    exponents = result.invasions.set_index("invader")["estimate"].to_dict()
    assert exponents == pytest.approx({"X": np.inf, "Y": 1 - 0.005 * np.exp(5)})


def test_residents_that_grow_without_bound_are_named(said):
    result = demography(System("predator-prey", {"a": 0.5, "b": 0.02, "g": 0.8, "d": 0.02}))
    assert result.invasions.empty and said(result, "prey grow without bound")


def test_bad_arguments_are_refused():
    with pytest.raises(LpafitError, match="System or a Fit or a Draws"):
        demography("lpa")
    with pytest.raises(LpafitError, match="no treatments"):
        demography(System("lpa", LPA), at="control")
    with pytest.raises(LpafitError, match="alpha"):
        demography(System("lpa", LPA), alpha=95)
