import itertools

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from lpafit import Model
from lpafit.engine.expressions import value_of
from lpafit.engine.jit import compiled
from lpafit.engine.lanes import LANES, evaluate
from lpafit.models.absence import absent, absent_sets, mark_absent, new_flags
from lpafit.models.model import as_model


def made(**equations):
    """A model in a >= 0, a free c and a covariate w, which a stage of their own keeps in use."""
    return Model(
        parameters={"a": {"start": 0.5, "min": 0}, "c": {"start": 0.5}},
        covariates=["w"],
        let={"escaping": f"exp(-a * {list(equations)[-1]})"},
        next={**equations, "rest": "1 + a + c + w"},
    )


def named(model):
    return [" ".join(itertools.compress(model._states, row)) for row in absent_sets(model)]


LIBRARY = {
    "lpa": ["L P A"],
    "competition": ["X", "Y"],
    "host-parasitoid": ["H", "P"],
    "juvenile-adult": ["J A"],
    "delayed-ricker": ["N", "N N[t-1]"],
    "delayed-gompertz": ["N", "N N[t-1]"],
    **{name: ["N"] for name in ("gompertz", "theta-logistic", "maynard-smith", "allee")},
    **{name: ["N"] for name in ("seasonal-trapezoid", "seasonal-logistic", "beverton-holt")},
}


@pytest.mark.parametrize("name", LIBRARY)
def test_built_in_models(name):
    assert named(as_model(name)) == LIBRARY[name]


@pytest.mark.parametrize(
    ("equations", "sets"),
    [
        ({"N": "N * exp(c - N) + a"}, []),
        ({"X": "0.9 * X + a * Y", "Y": "0.9 * Y + a * X"}, ["X Y"]),
        ({"X": "c * X", "Y": "0.5 * Y + X"}, ["X", "X Y"]),
        ({"N": "a * N + c * N[t-2]"}, ["N N[t-1] N[t-2]"]),
        ({"F": "a * F", "M": "a * M", "Y": "F * M / (F + M)"}, ["F", "M", "F Y", "M Y"]),
        ({"H": "1 + H", "P": "H - H * escaping"}, ["P"]),
        ({"H": "1 + H", "P": "H * (1 - (1 + P / a)^(-a))"}, ["P"]),
        ({"H": "1 + H", "P": "H * (1 - (a / (a + P))^a)"}, ["P"]),
        ({"H": "1 + H", "P": "H * (1 - escaping) + where(H > 1e6, 1, 0)"}, []),
    ],
)
def test_sets_of_several_stages(equations, sets):
    assert named(made(**equations)) == sets


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        *((text, True) for text in [
            "max(N - a, 0)", "max(0, c * N - a)", "min(c * N, a, 3)", "where(N > a, N - a, 0)",
            "N - min(N, a)", "N^a", "sqrt(N)", "exp(a + c * log(N))", "-expm1(-N)", "log1p(N)",
            "log(1 + N)", "tanh(w * N)", "logistic(N) - 0.5", "N / (a + N)", "abs(sin(N))",
            "where(w > 0, N, c * N)", "(N > 0) * a", "N * exp(c * log(N))", "(N > 0 and w > 0)",
        ]),
        *((text, False) for text in [
            "max(N - c, 0)", "max(N, a)", "min(N, c)", "N + w", "a^N", "N^rest", "logistic(N)",
            "where(w > 0, N, 1)", "where(a > 0, N, 1)", "N + (N <= 3)", "N + 1e-300", "N - a",
            "1 / (1 + N^c)", "cos(N)", "1 / N", "N + rest", "(N > 0 or w > 0)",
        ]),
    ],
)  # fmt: skip
def test_every_kind_of_expression(text, kept):
    assert named(made(N=text)) == (["N"] if kept else [])


FORMS = ["({} + {})", "({} - {})", "({} * {})", "({} / (1 + {}^2))", "min({}, {})", "max({}, {})"]
FORMS += ["where({} > 1, {}, 0)", "where({0} <= {1}, {0}, 1)", "(1 - exp(-{} * {}))"]
EXPRESSIONS = st.recursive(
    st.sampled_from(["X", "Y", "Z", "X", "Y", "Z", "a", "c", "w", "1"]),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
    max_leaves=5,
)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(EXPRESSIONS, EXPRESSIONS, EXPRESSIONS)
def test_what_is_called_absent_stays_zero(x, y, z):
    model, rng = made(X=x, Y=y, Z=z), np.random.default_rng(0)
    states = rng.uniform(0, 2, (40, 4)) * rng.integers(0, 2, (40, 4))
    for state, gone in zip(states, absent(model, states), strict=True):
        point = dict(zip(model._states, state.tolist(), strict=True))
        point |= {"a": 2 * rng.random(), "c": rng.normal(), "w": rng.normal()}
        trees = itertools.compress(model._definition.equations.following, gone)
        assert not state[gone].any()
        assert all(abs(value_of(tree, point)) < 1e-12 for tree in trees)


@compiled
def _marked(sets, block):
    gone = new_flags(sets.shape[1])
    mark_absent(sets, block, gone)
    return gone


@pytest.mark.parametrize("name", LIBRARY)
def test_the_absent_states_are_those_that_the_kernel_keeps_at_zero(name):
    model, rng = as_model(name), np.random.default_rng(1)
    d = len(model._states)
    states = rng.uniform(0.1, 0.9, (LANES, d)) * rng.integers(0, 2, (LANES, d))
    starts = [*(p.start for p in model.parameters.values()), 0]
    inputs = starts * rng.uniform(0.9, 1, (LANES, 1))
    kept = states == 0
    for _ in range(d + 1):
        probe = np.where(kept, 0, rng.uniform(0.1, 0.9, states.shape))
        kept &= evaluate(model._kernel("step"), probe, inputs)[0] == 0
    np.testing.assert_array_equal(absent(model, states), kept)
    np.testing.assert_array_equal(_marked(absent_sets(model), states.T.copy())[:d].T, kept)
    assert not absent(model, np.full((1, d), np.nan)).any()
