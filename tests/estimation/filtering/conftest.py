import numpy as np
import pandas as pd
import pytest
from scipy import stats


@pytest.fixture(scope="session")
def grow():
    """Simulated Ricker cultures with environmental noise, as true counts."""

    def grow(seed, cultures=1, censuses=40, b=4.0, c=0.02, sd=0.25, first=50.0):
        rng, states = np.random.default_rng(seed), [np.full(cultures, first)]
        for _ in range(censuses - 1):
            states.append(b * states[-1] * np.exp(rng.normal(-c * states[-1], sd)))
        culture, time = np.divmod(np.arange(cultures * censuses), censuses)
        return pd.DataFrame({"culture": culture, "time": time, "N": np.ravel(states, "F")})

    return grow


@pytest.fixture(scope="session")
def on_grid():
    """The exact llf of one Ricker series from a known first state, by a fine grid in ln N."""

    def on_grid(counts, chance, b, c, sd, first):
        # It is finest about the peaks, which the map stretches most.
        edges = np.log(b / c) - 1 + np.sinh(np.linspace(-4.3, 2, 1501))
        logs, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)

        def step(before):
            centres = np.log(b) + before - c * np.exp(before)
            return stats.norm.pdf(logs, centres[:, None], sd) * widths

        matrix, belief = step(logs), step(np.log([first]))[0]
        llf = np.log(chance(counts[0], np.array([first]))[0])
        for count in counts[1:]:
            belief = belief if np.isnan(count) else belief * chance(count, np.exp(logs))
            llf += np.log(belief.sum())
            belief = belief / belief.sum() @ matrix
        return llf

    return on_grid


@pytest.fixture(scope="session")
def beetles():
    """Seven simulated cultures with A exact: the truth, and a Poisson count of half of it."""
    rng, c_pa = np.random.default_rng(0), np.array([0, 0.05, 0.1, 0.25, 0.35, 0.5, 1])
    states = [np.tile([250.0, 5, 100], (7, 1))]
    for _ in range(30):
        larvae, pupae, adults = states[-1].T
        expected = [10.45 * adults * np.exp(-0.01731 * larvae - 0.0131 * adults), 0.8 * larvae]
        roots = np.sqrt(expected).T + rng.normal(0, [1.5, 0.5], (7, 2))
        adults = pupae * np.exp(-c_pa * adults) + 0.04 * adults
        states.append(np.column_stack([np.maximum(roots, 0) ** 2, adults]))
    true = pd.DataFrame(np.swapaxes(states, 0, 1).reshape(-1, 3), columns=["L", "P", "A"])
    culture, time = np.divmod(np.arange(len(true)), 31)
    rest = {"culture": culture, "time": time, "c_pa": c_pa[culture], "mu_a": 0.96}
    return true.assign(**rest), true.map(lambda x: rng.poisson(0.5 * x)).assign(**rest)
