"""Ten times the rows, draws or steps, against ten times the time of the smaller job."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from processes import LPAFIT, measure
from timing import Row, census, timed

import lpafit

QUIET = {"seed": 1, "progress": False}
START = (250, 5, 100)
# "About" ten times: the larger job no longer fits in the processor's cache.
TARGET = 0.8


def _tenfold(work: str, job: Callable[[int], object], size: int) -> Row:
    small, large = timed(lambda: job(size), 2)[0], timed(lambda: job(10 * size), 1)[0]
    return work.format(10 * size), f"10 × that of {size:,}", large, 10 * small, TARGET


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
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for size in (10**5, 10**6):
            path = Path(folder) / "census.csv"
            table = lpafit.simulate(system, START, 49, n=size // 50, **QUIET).round(2)
            table.rename(columns={"culture": "Rep", "time": "Week"}).to_csv(path, index=False)
            reading, table = timed(lambda path=path: lpafit.read_census(path), 1)
            begin, fit = time.perf_counter(), lpafit.fit(table)
            fitting = time.perf_counter() - begin
            assert np.allclose(fit.params, [truth[name] for name in fit.params.index], rtol=0.02)
            found[size] = reading, fitting, *measure([*LPAFIT, "fit", path])[:2]
    small, large = found.values()
    works = [
        "read 1,000,000 rows",
        "fit 1,000,000 rows",
        f"`lpafit fit` of 1,000,000 rows, in {large[3]:.0f} MB ({small[3]:.0f} MB for 100,000)",
    ]
    return [
        (w, "10 × that of 100,000", large[i], 10 * small[i], TARGET) for i, w in enumerate(works)
    ]
