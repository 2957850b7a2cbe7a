import numpy as np
import pytest

from lpafit import Model
from lpafit.engine.lanes import evaluate
from lpafit.models.model import as_model, built_in
from lpafit.models.system import with_history

EVERYTHING = Model(
    parameters={"gamma": {"start": 0.7}, "S": {"start": 1.3}},
    let={"I": "sqrt(N + E) * abs(N - 2 * E)"},
    next={
        "N": "N^S / (1 + I) + sin(gamma * E) * cos(pi * N) + max(N, E, gamma) ** 2",
        "E": "where(N > E and E <= 5 or S == 7, log(N * S), -min(E, gamma)) + gamma^N / E^3",
    },
)


@pytest.mark.parametrize("model", [*map(as_model, built_in()), EVERYTHING], ids=lambda m: m.name)
def test_generated_derivatives_match_finite_differences(model):
    rng, d = np.random.default_rng(1), len(model._states)
    typical = list(with_history(model, [s.start for s in model._definition.stages.values()]))
    typical += [p.start for p in model.parameters.values()]
    points = np.column_stack(
        [rng.uniform(0.5, 1.5, (100, len(typical))) * typical, np.arange(100) % 2]
    )

    def run(name, at):
        return evaluate(model._kernel(name), at[:, :d], at[:, d:])

    slopes = np.concatenate(
        [run(k, points)[1].reshape(100, d, -1) for k in ("jacobian", "gradient")], 2
    )
    for j in range(len(typical)):
        h = 1e-6 * points * (np.arange(points.shape[1]) == j)
        numeric = (run("step", points + h)[0] - run("step", points - h)[0]) / (2 * h[:, [j]])
        np.testing.assert_allclose(slopes[:, :, j], numeric, rtol=1e-5, atol=1e-6)


def test_compiled_expressions_equal_numpy():
    N, E = np.random.default_rng(2).uniform(0.2, 6, (2, 100))
    found, _ = evaluate(EVERYTHING._kernel("step"), np.column_stack([N, E]), [0.7, 1.3, 0])
    first = N**1.3 / (1 + np.sqrt(N + E) * abs(N - 2 * E)) + np.sin(0.7 * E) * np.cos(np.pi * N)
    second = np.where((N > E) & (E <= 5), np.log(N * 1.3), -np.minimum(E, 0.7)) + 0.7**N / E**3
    np.testing.assert_allclose(found.T, [first + np.maximum(np.maximum(N, E), 0.7) ** 2, second])


def test_powers_have_their_limits_at_an_empty_population():
    model = Model(parameters={"theta": {"start": 2}}, next={"N": "N^theta"})
    for name in ("jacobian", "gradient"):
        assert not evaluate(model._kernel(name), [[0.0]], [2.0, 0])[1].any()


@pytest.mark.parametrize(
    ("name", "inputs", "growth"),
    [("theta-logistic", [0.7, 100, 0.3, 0], np.exp(0.7)), ("maynard-smith", [3, 100, 0.5, 0], 3)],
)
def test_a_steep_power_leaves_the_growth_of_an_empty_population_finite(name, inputs, growth):
    model = as_model(name)
    assert evaluate(model._kernel("jacobian"), [[0.0]], inputs)[1] == pytest.approx(growth)
    assert not evaluate(model._kernel("gradient"), [[0.0]], inputs)[1].any()
