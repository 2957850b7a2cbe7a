import numpy as np
import pytest

from lpafit import Model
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
