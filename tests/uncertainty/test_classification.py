import numpy as np
import pandas as pd
import pytest

import lpafit


def test_a_random_walk_is_named_before_any_attractor():
    steps = np.random.default_rng(0).normal(0, 0.2, 30)
    table = pd.DataFrame({"culture": "walk", "time": range(30), "N": 300 * np.exp(steps.cumsum())})
    fit = lpafit.fit(table, "ricker", noise="environmental")
    found = lpafit.classify(lpafit.bootstrap(fit, 40, seed=0))
    said = " ".join(found.summary().split())
    assert found.random_walk
    assert said.count("cannot be told from a random walk") == 1
    assert said.index("cannot be told from a random walk") < said.index("equilibrium")
    assert "random walk" in found.notes[0]
    assert "random walk" in lpafit.forecast(fit, 5, seed=0).notes[0]


def test_a_regulated_population_is_not_called_one(birds):
    fit = lpafit.fit(birds(0), "ricker", noise="environmental")
    found = lpafit.classify(lpafit.bootstrap(fit, 40, seed=0))
    assert not found.random_walk
    assert "cannot be told" not in " ".join(found.summary().split())


def test_a_monoculture_has_the_long_run_of_its_one_species(jars):
    draws = lpafit.bootstrap(jars, 40, seed=0)
    found = lpafit.classify(draws)
    assert found.treatments["attractor"].to_dict() == {
        "X and Y together": "equilibrium",
        "X alone": "equilibrium of X alone",
        "Y alone": "equilibrium of Y alone",
    }
    alone = found.table.query("treatment == 'X alone'")
    assert set(alone["absent"]) == {"Y"}
    # The multiplier of Ricker's equilibrium is 1 - r.
    wanted = np.log(np.abs(1 - draws.params.iloc[:, 0]))
    np.testing.assert_allclose(alone["lyapunov"], wanted, rtol=1e-3)
    assert any("could invade them: 100% at X alone" in note for note in found.notes)


@pytest.mark.filterwarnings("ignore::lpafit.LpafitWarning")
def test_ever_wider_swings_are_not_extinction(real_data):
    fit = lpafit.fit("hare-lynx", "predator-prey", noise="environmental")
    found = lpafit.classify(lpafit.bootstrap(fit, 20, seed=0))
    assert found.treatments["attractor"].item() == "diverged"
    assert "extinction" not in set(found.table["kind"])
    assert any("without limit" in note for note in found.notes)
