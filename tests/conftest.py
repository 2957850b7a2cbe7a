import gc
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import lpafit

settings.register_profile(
    "lpafit",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("lpafit")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_collection_finish():
    # What has been imported is never garbage, and sweeping it again and again is slow.
    gc.freeze()


@pytest.fixture(autouse=True)
def close_figures():
    """No test leaves a figure open for the next one to count."""
    from matplotlib import pyplot  # only once MPLBACKEND is set

    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real censuses. They are other people's, so they are not in the repository."""
    folder = os.environ.get("LPAFIT_DATA")
    if not folder:
        pytest.skip("LPAFIT_DATA does not name a folder with the real censuses")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def no_downloads():
    """No test may reach a real dataset's address; those of downloading have a loopback server."""
    from lpafit.census import catalog

    download = catalog._download

    def guarded(dataset):
        if not dataset.url.startswith("http://127.0.0.1:"):
            pytest.fail(f"The file {dataset.file} is not in the folder that LPAFIT_DATA names.")
        return download(dataset)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(catalog, "_download", guarded)
        yield


@pytest.fixture(scope="session")
def examples():
    """The folder of the manual's model files."""
    return Path(__file__).parents[1] / "docs" / "examples"


@pytest.fixture
def run(capsys):
    """Run the lpafit program in this process; gives (status, standard output, standard error)."""
    from lpafit.cli.app import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def hunt(real_data):
    """The published least-squares fit of the route-to-chaos experiment."""
    return lpafit.fit("hunt")


@pytest.fixture(scope="session")
def example():
    """The same fit of the bundled simulated census."""
    return lpafit.fit("example")


@pytest.fixture(scope="session")
def truth():
    return {"b": 7.0, "c_el": 0.011, "c_ea": 0.009, "c_pa": 0.005, "mu_l": 0.25, "mu_a": 0.3}


@pytest.fixture(scope="session")
def beetles(truth):
    """Makes simulated LPA censuses in plain NumPy, sharing no code with the package.

    `errors(rng, t, previous)` may replace the normal errors; `V` and any parameter may be an
    array over cultures or a function of time.
    """
    scales = {
        "demographic": (np.sqrt, lambda z: np.maximum(z, 0) ** 2),
        "environmental": (np.log, np.exp),
        "mixed": (lambda x: np.arcsinh(np.sqrt(0.02 * x)) / 0.02**0.5,
                  lambda z: np.sinh(np.maximum(z, 0) * 0.02**0.5) ** 2 / 0.02),
    }  # fmt: skip

    def make(
        seed, *, n=8, steps=30, noise="demographic", sd=None, whole=False, errors=None, **given
    ):
        rng, (g, inverse) = np.random.default_rng(seed), scales[noise]
        sd = sd or ((0.2, 0.1, 0.05) if noise == "environmental" else (0.7, 0.4, 0.2))
        states, e = [np.tile([70.0, 35.0, 64.0], (n, 1))], np.zeros((n, 3))
        for t in range(steps):
            p = {k: v(t) if callable(v) else v for k, v in {"V": 1, **truth, **given}.items()}
            L, P, A = states[-1].T
            f = np.column_stack([
                p["b"] * A * np.exp(-(p["c_el"] * L + p["c_ea"] * A) / p["V"]),
                (1 - p["mu_l"]) * L,
                P * np.exp(-p["c_pa"] * A / p["V"]) + (1 - p["mu_a"]) * A,
            ])  # fmt: skip
            e = errors(rng, t, e) if errors else rng.standard_normal((n, 3))
            x = inverse(g(f) + e * sd)
            states.append(np.rint(x) if whole else x)
        table = pd.DataFrame(np.stack(states, axis=1).reshape(-1, 3), columns=["L", "P", "A"])
        table.insert(0, "culture", np.repeat([f"c{i}" for i in range(n)], steps + 1))
        table.insert(1, "time", np.tile(np.arange(steps + 1), n))
        return table

    return make


@pytest.fixture(scope="session")
def birds():
    """Makes a simulated Ricker series under log noise, where fitting is a linear regression."""

    def make(seed, steps=40, b=2.5, c=0.005, sd=0.25):
        rng, n = np.random.default_rng(seed), [150.0]
        for _ in range(steps):
            n.append(b * n[-1] * np.exp(-c * n[-1] + sd * rng.standard_normal()))
        return pd.DataFrame({"culture": "wood", "time": np.arange(steps + 1), "N": n})

    return make
