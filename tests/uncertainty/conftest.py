import numpy as np
import pandas as pd
import pytest

import lpafit


@pytest.fixture(scope="session")
def jars():
    """The fit of simulated competitors: each alone, and both together."""
    rng, tables = np.random.default_rng(0), []
    for name, start in {"only X": (10, 0), "only Y": (0, 10), "both": (10, 10)}.items():
        states = [np.array(start, float)]
        for _ in range(15):
            mean = states[-1] * np.exp(1 - np.array([[5, 2], [1.5, 4]]) @ states[-1] / 1000)
            states.append(np.rint((np.sqrt(mean) + rng.normal(0, 0.5, 2) * (mean > 0)) ** 2))
        tables.append(pd.DataFrame(states, columns=["X", "Y"]).assign(culture=name, time=range(16)))
    return lpafit.fit(pd.concat(tables, ignore_index=True), "competition")
