import numpy as np
import pytest
from scipy import special

from lpafit import Model
from lpafit.engine.gamma import lgamma
from lpafit.engine.jit import compiled
from lpafit.engine.lanes import evaluate


def through(expression, x):
    model = Model(parameters={}, next={"x": expression})
    return evaluate(model._kernel("step"), x, 0.0)[0][:, 0]


def test_exp_is_within_two_ulp_of_numpy():
    x = np.random.default_rng(0).uniform(-708, 709, 200_000)
    x[:50_000] /= 700
    assert (np.abs(through("exp(x)", x) - np.exp(x)) <= 2 * np.spacing(np.exp(x))).all()


def test_exp_overflows_underflows_and_keeps_nan():
    x = np.array([0, 709.78, 709.79, 1e300, np.inf, -720, -745, -746, -1e300, -np.inf, np.nan])
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(through("exp(x)", x), np.exp(x), rtol=1e-15, atol=5e-324)


@pytest.mark.parametrize("n", [1, 63, 64, 65, 200])
def test_any_number_of_lanes(n):
    x = np.arange(n, dtype=float)
    np.testing.assert_array_equal(through("(-1)^x", x), (-1.0) ** x)


FUNCTIONS = {
    "log(x)": np.log,
    "log1p(x)": np.log1p,
    "expm1(x)": np.expm1,
    "tanh(x)": np.tanh,
    "logistic(x)": lambda x: np.exp(-np.logaddexp(0, -x.astype(np.longdouble))).astype(float),
}
ALL = Model(
    parameters={"x": {"start": 1}, "a": {"start": 1}},
    next={f"y{k}": text for k, text in enumerate([*FUNCTIONS, "x^a", "(1 + x)^a - 1"])},
)
EDGES = np.array([0, 5e-324, 1e-310, 1e-20, 0.5, 1, 2, 2.5, 3, 709.7, 710, 2e53, 1.7e308, np.inf])
EDGES = np.concatenate([EDGES, -EDGES, [np.nan]])


def everything(x, a=1.0):
    inputs = np.column_stack(np.broadcast_arrays(x, a, 0.0))
    return evaluate(ALL._kernel("step"), np.zeros((len(x), len(ALL.stages))), inputs)[0].T


def assert_within(ulps, found, wanted):
    finite = np.isfinite(wanted)
    np.testing.assert_array_equal(found[~finite], wanted[~finite])
    errors = np.abs(found[finite] - wanted[finite]) / np.spacing(np.abs(wanted[finite]))
    assert errors.max() <= ulps


@pytest.mark.parametrize("text", FUNCTIONS)
@np.errstate(all="ignore")
def test_functions_are_within_three_ulp_everywhere(text):
    rng = np.random.default_rng(3)
    sizes = np.exp(np.concatenate([rng.uniform(-744, 709, 20_000), rng.uniform(-8, 7, 50_000)]))
    x = np.concatenate([EDGES, sizes, -sizes, rng.uniform(-2, 2, 50_000)])
    assert_within(3, everything(x)[list(FUNCTIONS).index(text)], FUNCTIONS[text](x))


@np.errstate(all="ignore")
def test_powers_are_within_two_ulp_up_to_overflow():
    rng = np.random.default_rng(4)
    x = np.exp(rng.uniform(-1, 1, 100_000) * rng.choice([1e-9, 0.4, 5, 700], 100_000))
    for a in (rng.uniform(-750, 750, len(x)) / np.log(x), rng.uniform(-4, 4, len(x))):
        assert_within(2, everything(x, a)[-2], x**a)
    whole = rng.integers(-30, 30, len(x)).astype(float)
    assert_within(2, everything(-x, whole)[-2], (-x) ** whole)


@np.errstate(all="ignore")
def test_powers_at_zero_infinity_nan_and_negative_bases():
    x, a = (grid.ravel() for grid in np.meshgrid(EDGES, EDGES))
    assert_within(
        2, everything(x, a)[-2], np.array(list(map(np.power, x.astype(np.longdouble), a)), float)
    )


@np.errstate(all="ignore")
def test_a_power_less_one_has_the_plain_form_s_values():
    x, a = (g.ravel() for g in np.meshgrid([-4, -2, -1, -0.3, 0, 2, np.inf], [-2, -0.5, 0, 1.5, 3]))
    np.testing.assert_allclose(everything(x, a)[-1], (1 + x) ** a - 1, rtol=1e-14)


@compiled
def _lgammas(x):
    for i in range(len(x)):
        x[i] = lgamma(x[i])


def test_lgamma_equals_scipy_s():
    x = np.exp(np.random.default_rng(5).uniform(-1, 1, (3, 20_000)) * [[3], [10], [690]]).ravel()
    x = np.concatenate([x, [0, 1, 2, 10, np.inf, np.nan]])
    wanted = special.gammaln(x)
    _lgammas(x)
    np.testing.assert_allclose(x, wanted, rtol=1e-15, atol=2e-14)
