"""Models with corners and jumps in their parameters, against a search on a grid."""

import numpy as np
import pytest

import lpafit


def model(equation):
    starts = {"b": 2, "c": 0.01, "K": 50}
    return lpafit.Model(
        parameters={k: {"start": v, "min": 0} for k, v in starts.items()}, next={"N": equation}
    )


@pytest.mark.parametrize("seed", [3, 4, 5])
def test_an_optimum_on_a_corner(seed):
    hockey = model("b * min(N, K) * exp(-c * N)")
    system = lpafit.System(hockey, {"b": 3, "K": 100, "c": 0.01}, noise="demographic", sigma=1)
    table = lpafit.simulate(system, 50, 40, n=4, seed=seed, integer=True)
    fit = lpafit.fit(table, hockey, method="ml")
    assert fit.converged
    assert (
        fit.llf
        > max(lpafit.fit(table, hockey, fixed={"K": K}).llf for K in range(90, 112, 1)) - 1e-3
    )
    draws = lpafit.bootstrap(fit, 100, seed=1)
    assert draws.failed <= 2
    assert draws.params["K"].std() == pytest.approx(fit.bse["K"], rel=0.5)


def test_a_threshold_is_found_and_has_no_false_interval():
    allee = model("b * N * exp(-c * N) * where(N < K, 0.5, 1)")
    system = lpafit.System(allee, {"b": 14, "c": 0.01, "K": 150}, noise="environmental", sigma=0.01)
    table = lpafit.simulate(system, 100, 60, n=4, seed=1)
    fit = lpafit.fit(table, allee, noise="environmental")
    assert fit.llf == pytest.approx(
        lpafit.fit(table, allee, noise="environmental", fixed={"K": 150}).llf
    )
    assert (fit.converged, fit.unidentified, np.isnan(fit.bse["K"])) == (True, (), True)
    assert "K is a threshold" in fit.notes[0]
    assert lpafit.bootstrap(fit, 20, seed=1).conf_int().loc["K"].isna().all()
    low, high = lpafit.mcmc(fit, seed=1).conf_int(0.001).loc["K"]
    assert 140 < low < 150 < high < 160
