"""Simulated counts with error. The same seed gives the same true counts, to compare them with."""

import numpy as np
import pytest

import lpafit
from lpafit import LpafitError, Model, System, simulate

START = (250, 5, 100)
VARIANCES = {
    "poisson": ({}, lambda m: m),
    "binomial": ({}, lambda m: 0.6 * m),
    "negative-binomial": ({"A.kappa": 0.1}, lambda m: m + 0.1 * m**2),
    "normal": ({"A.error": 3}, lambda m: 9),
}


@pytest.mark.parametrize("law", VARIANCES)
def test_each_law_counts_a_share_with_its_variance(law):
    system = System("lpa", lpafit.published("henson-1998").params, noise="poisson")
    errors, variance = VARIANCES[law]
    options = {"observation": law, "detection": 0.4, "hidden": ["L", "P"], "errors": errors}
    seen = simulate(system, START, 100, n=100, seed=1, **options)
    expected = 0.4 * simulate(system, START, 100, n=100, seed=1)["A"]
    assert list(seen) == ["culture", "time", "A"]
    z = (seen["A"] - expected) / np.sqrt(variance(expected))
    assert (z.mean(), z.var()) == pytest.approx((0, 1), abs=0.05)


def test_a_law_for_each_stage_and_a_column_of_effort(chaos):
    true = simulate(chaos, START, 4000, seed=1)
    seen = simulate(
        chaos,
        START,
        4000,
        observation=["exact", "exact", "lognormal"],
        detection={"A": "effort"},
        errors={"A.error": 0.2, "effort": [1, 0.5]},
        seed=1,
    )
    assert seen["L"].equals(true["L"])
    assert seen["effort"][:3].tolist() == [1, 0.5, 1]
    errors = np.log(seen["A"] / (true["A"] * seen["effort"]))
    assert (errors.mean(), errors.std()) == pytest.approx((0, 0.2), abs=0.01)


def test_the_columns_of_an_observe_table():
    model = Model(
        parameters={"b": {"start": 2}, "q": {"start": 1}},
        covariates={"se": {}},
        next={"J": "b * A * exp(-A / 100)", "A": "0.5 * (J + A)"},
        observe={"total": {"law": "normal", "expected": "q * (J + A)", "sd": "se"}},
    )
    system = System(model, {"b": 3, "q": 0.5, "se": [0, 4]})
    seen, true = (
        simulate(system, (9, 9), 4000, seed=1),
        simulate(system, (9, 9), 4000, observation="exact"),
    )
    assert list(seen) == ["culture", "time", "total", "se"]
    errors = seen["total"] - 0.5 * (true["J"] + true["A"])
    assert errors.groupby(seen["se"]).std().tolist() == pytest.approx([0, 4], abs=0.2)
    with pytest.raises(LpafitError, match="needs a value for q, se"):
        simulate(System(model, {"b": 3}), (9, 9), 5)
    with pytest.raises(LpafitError, match=r"has an \[observe\] table"):
        simulate(system, (9, 9), 5, hidden="J")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observation": "poison"}, "Did you mean 'poisson'"),
        ({"observation": {"L": "poisson"}}, "no law for P, A"),
        ({"observation": {"L": "poisson"}, "hidden": "L"}, "which is hidden"),
        ({"observation": "binomial", "detection": 2}, "at most 1"),
        ({"detection": 0.5}, "cannot be exact"),
        ({"hidden": ["L", "P", "A"]}, "nothing is counted"),
        ({"observation": "lognormal"}, "give L.error, P.error, A.error"),
        ({"observation": "poisson", "detection": "estimate"}, "give L.detection"),
        ({"observation": "poisson", "errors": {"L.error": 1}}, "does not take"),
    ],
)
def test_mistakes(chaos, options, message):
    with pytest.raises(LpafitError, match=message):
        simulate(chaos, START, 5, **options)
