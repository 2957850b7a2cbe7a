import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def few():
    """Makes simulated Ricker cultures of a few animals each, many of which die out."""
    noises = {
        "demographic": lambda rng, f: np.maximum(rng.normal(f**0.5, 0.55), 0) ** 2 * (f > 0),
        "poisson": lambda rng, f: rng.poisson(f),
        "negative-binomial": lambda rng, f: rng.poisson(f * rng.gamma(5, 0.2, len(f))),
    }

    def make(seed, noise="demographic", cultures=10, censuses=25):
        rng, n = np.random.default_rng(seed), [np.full(cultures, 5.0)]
        for _ in range(censuses - 1):
            n.append(np.rint(noises[noise](rng, 3 * n[-1] * np.exp(-0.2 * n[-1]))))
        place = np.indices((cultures, censuses)).reshape(2, -1)
        return pd.DataFrame({"culture": place[0], "time": place[1], "N": np.transpose(n).ravel()})

    return make
