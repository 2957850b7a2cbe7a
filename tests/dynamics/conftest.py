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
