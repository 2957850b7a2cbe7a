import functools
import math

import numpy as np
import pytest

import lpafit


@pytest.fixture(scope="session")
def chaos():
    return lpafit.published("cushing-2001")


@pytest.fixture(scope="session")
def logistic():
    model = lpafit.Model(
        "logistic",
        parameters={"s": {"start": 3, "min": 0}},
        next={"N": "s * N * (1 - N)"},
        stages={"N": {"start": 0.3}},
    )
    return lambda s: lpafit.System(model, {"s": s})


@pytest.fixture(scope="session")
def plain_lpa():
    """The LPA step and its Jacobian, written out without the package."""

    def step(system, x, t=0):
        p = {k: v[t % len(v)] if isinstance(v, tuple) else v for k, v in system.params.items()}
        c_el, c_ea, c_pa = (p[name] / p["V"] for name in ("c_el", "c_ea", "c_pa"))
        L, P, A = x
        eggs, emerging = p["b"] * math.exp(-c_el * L - c_ea * A), math.exp(-c_pa * A)
        following = [eggs * A, (1 - p["mu_l"]) * L, P * emerging + (1 - p["mu_a"]) * A]
        slopes = [
            [-c_el * eggs * A, 0, eggs * (1 - c_ea * A)],
            [1 - p["mu_l"], 0, 0],
            [0, emerging, 1 - p["mu_a"] - c_pa * P * emerging],
        ]
        return np.array(following), np.array(slopes)

    return step


ECOLOGY = {
    "allee": ({"r": 0.5, "K": 600, "A": 200}, {"N": "n * exp(r * (1 - n / K) * (n / A - 1))"}),
    "wells": (
        {"h": 0.1},
        {k.upper(): f"{k} + h * ({k} - 2) * (1 - ({k} - 2)^2)" for k in "xyz"},
    ),
    "parasitoid": (
        {"r": 2.75, "K": 25.5, "a": 0.2},
        {"H": "h * exp(r * (1 - h / K) - a * p)", "P": "h * (1 - exp(-a * p))"},
    ),
    "competition": (
        {"r": 3, "c": 0.5},
        {"X": "x * exp(r * (1 - x - 0.5 * y))", "Y": "y * exp(1 - y - c * x)"},
    ),
    "loop": (
        {"r": 1.2},
        {"X": "x * exp(r * (1 - z))", "Z": "x", "Y": "y * exp(0.5 * (1 - y - 0.2 * x))"},
    ),
    "two patches": (
        {"r": 1.5, "m": 0.01},
        {
            a.upper(): f"(1 - m) * {a} * exp(r * (1 - {a})) + m * {b} * exp(r * (1 - {b}))"
            for a, b in ("xy", "yx")
        },
    ),
    "three patches": (
        {"r": 1.5, "m": 0.2},
        {
            k.upper(): f"(1 - m) * {k} * exp(r * (1 - {k})) + m / 3 * "
            "(x * exp(r * (1 - x)) + y * exp(r * (1 - y)) + z * exp(r * (1 - z)))"
            for k in "xyz"
        },
    ),
    "henon": (
        {"a": 1.4, "o": 3},
        {"X": "o + 1 - a * (x - o)^2 + (y - o)", "Y": "o + 0.3 * (x - o)"},
    ),
    "predation": (
        {"a": 0.5, "b": 0.002, "g": 0.8, "d": 0.003},
        {"H": "h * exp(a - b * p)", "P": "p * exp(-g + d * h)"},
    ),
}


@pytest.fixture(scope="session")
def ecology():
    """Makes the systems above, which give no typical counts, with each stage in units of its own.

    The stage X counts `scale_X` times x. The scales are constants, so each model compiles once.
    """

    @functools.cache
    def model(name):
        values, equations = ECOLOGY[name]
        return lpafit.Model(
            name,
            parameters={k: {"start": v} for k, v in values.items()}
            | {f"scale_{stage}": {"value": 1} for stage in equations},
            let={stage.lower(): f"{stage} / scale_{stage}" for stage in equations},
            next={stage: f"scale_{stage} * ({text})" for stage, text in equations.items()},
        )

    def make(name, scales=(), **values):
        units = {f"scale_{k}": s for k, s in zip(ECOLOGY[name][1], scales, strict=False)}
        return lpafit.System(model(name), ECOLOGY[name][0] | units | values)

    return make


@pytest.fixture(scope="session")
def delayed():
    """Ricker's map with a lag and weather. At rain 0 its equilibrium r gives way to a loop at 1."""
    return lpafit.Model(
        parameters={"r": {"start": 0.5}},
        covariates={"rain": {}},
        next={"N": "N * exp(r - N[t-1] + 0.3 * rain + 0.2 * rain[t-1])"},
    )
