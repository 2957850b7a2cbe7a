"""A job of ten times the size, against ten times the time and the memory of the smaller one."""

import tempfile
import tracemalloc
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from counting_error import SAMPLED
from processes import LPAFIT, measure
from timing import Row, census, race

import lpafit

QUIET = {"seed": 1, "progress": False}
START = (250, 5, 100)
# "About" ten times: the larger job no longer fits in the processor's cache.
TARGET = 0.8


def _ten_times(job: Callable[[], object]) -> None:
    for _ in range(10):
        job()


def _tenfold(work: str, job: Callable[[int], object], size: int) -> Row:
    (small, _), (large, _) = race(lambda: _ten_times(partial(job, size)), lambda: job(10 * size))
    return work.format(10 * size), f"10 runs of {size:,}", large, small, TARGET


def _megabytes(job: Callable[[int], object], size: int) -> float:
    """The most that the job holds at once. NumPy's and numba's arrays are traced too."""
    tracemalloc.start()
    job(size)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def _with_memory(work: str, job: Callable[[int], object], size: int) -> Row:
    work, rival, *figures = _tenfold(work, job, size)
    small, large = _megabytes(job, size), _megabytes(job, 10 * size)
    assert large < 10 * small / TARGET
    return f"{work}, in {large:.3g} MB", f"{rival}, in {small:.3g} MB", *figures


def _sampled(cultures: int, censuses: int) -> pd.DataFrame:
    """Simulated Ricker cultures, with a Poisson count of half."""
    system = lpafit.System("ricker", {"b": 6, "c": 0.01}, noise="environmental", sigma=0.04)
    table = lpafit.simulate(system, [100], censuses - 1, n=cultures, **QUIET)
    return table.assign(N=np.random.default_rng(0).poisson(0.5 * table["N"]))


def filters_and_series() -> list[Row]:
    """State-space fits, the particle filter and `survey`, each on one core."""
    sampled, one_core = cache(_sampled), {"workers": 1, "progress": False}

    def fitted(cultures: int, censuses: int) -> lpafit.Fit:
        found = lpafit.fit(sampled(cultures, censuses), "ricker", noise="environmental", **SAMPLED)
        assert np.allclose(found.params, [6, 0.01], rtol=0.15)
        return found

    fit = fitted(10, 40)
    return [
        _with_memory("a state-space fit of {:,} cultures", lambda n: fitted(n, 40), 20),
        _with_memory("a state-space fit of {:,} censuses", lambda n: fitted(1, n), 400),
        _with_memory(
            "particle_filter, {:,} particles",
            lambda n: lpafit.particle_filter(fit, particles=n, seed=1, **one_core),
            1_024,
        ),
        _with_memory(
            "survey, {:,} series",
            lambda n: lpafit.survey(sampled(n, 30), "ricker", by="culture", **one_core),
            40,
        ),
    ]


def draws_and_steps() -> list[Row]:
    """The bootstrap, classification, simulation and forecasts."""
    fit, system = lpafit.fit(census()), lpafit.published("cushing-2001")
    draws = {n: lpafit.bootstrap(fit, n, **QUIET) for n in (2_000, 20_000)}
    at = {"c_pa": 0.35, "mu_a": 0.96}
    return [
        _tenfold("bootstrap, {:,} refits", lambda n: lpafit.bootstrap(fit, n, **QUIET), 2_000),
        _tenfold("classify, {:,} draws", lambda n: lpafit.classify(draws[n], at, **QUIET), 2_000),
        _tenfold(
            "simulate, 1,000 paths of {:,} steps",
            lambda n: lpafit.simulate(system, START, n, n=1000, **QUIET),
            1_000,
        ),
        _tenfold(
            "forecast, {:,} steps",
            lambda n: lpafit.forecast(fit, n, start=START, at=at, **QUIET),
            1_000,
        ),
    ]


def rows() -> list[Row]:
    """Reading and fitting 100,000 and 1,000,000 rows: cultures of 50 censuses."""
    truth = lpafit.published("cushing-2001-fig1").params
    system = lpafit.System("lpa", truth, noise="demographic", sigma=[0.5, 0.2, 0.1])
    with tempfile.TemporaryDirectory() as folder:
        paths = {size: Path(folder) / f"{size}.csv" for size in (10**5, 10**6)}
        for size, path in paths.items():
            table = lpafit.simulate(system, START, 49, n=size // 50, **QUIET).round(2)
            table.rename(columns={"culture": "Rep", "time": "Week"}).to_csv(path, index=False)
        tables = {size: lpafit.read_census(path) for size, path in paths.items()}
        found = lpafit.fit(tables[10**6]).params
        assert np.allclose(found, [truth[name] for name in found.index], rtol=0.02)
        small, large = (measure([*LPAFIT, "fit", path]) for path in paths.values())
        whole = f"`lpafit fit` of 1,000,000 rows, in {large[1]:.0f} MB"
        return [
            _tenfold("read {:,} rows", lambda n: lpafit.read_census(paths[n]), 10**5),
            _tenfold("fit {:,} rows", lambda n: lpafit.fit(tables[n]), 10**5),
            (whole, f"10 × that of 100,000, in {small[1]:.0f} MB", large[0], 10 * small[0], TARGET),
        ]
