"""`survey` on all cores: the GPDD, and with counting error beside a loop over statsmodels.

Both need the folder that LPAFIT_DATA names, and are left out without it.
"""

import os
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from counting_error import LOGNORMAL
from processes import LPAFIT, measure
from timing import Row

import lpafit

# The share of the variance that is counting error, and c, at each of the rival's further starts.
STARTS = [(0.02, 0.5), (0.9, 0.9), (0.9, -0.7)]


def whole_gpdd() -> list[Row]:
    if not os.environ.get("LPAFIT_DATA"):
        return []
    with tempfile.TemporaryDirectory() as folder:
        command = [*LPAFIT, "survey", "gpdd", "-m", "ricker", "--by", "MainID", "--output"]
        seconds = measure([*command, Path(folder, "rows.csv")])[0]
        assert len(pd.read_csv(Path(folder, "rows.csv"))) == 4471
    return [("`lpafit survey gpdd`, 4,471 series", "a limit of one minute", seconds, 60.0, 1.0)]


def _statsmodels(series: pd.DataFrame) -> list[tuple[float, float]]:
    """The seconds and the llf from its own start, and then from each of STARTS."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    warnings.simplefilter("ignore")  # importing statsmodels turns its warnings on
    found, begin = [], time.perf_counter()
    logs = np.log(series.set_index(series["time"].astype(int))["N"])
    logs = logs.reindex(range(logs.index.min(), logs.index.max() + 1)).to_numpy()
    model = SARIMAX(logs, order=(1, 0, 0), trend="c", measurement_error=True)
    mean, spread = np.nanmean(logs), np.nanvar(logs)
    starts = [[mean * (1 - c), c, e * spread, (1 - e) * spread * (1 - c * c)] for e, c in STARTS]
    for start in (None, *starts):
        llf = model.loglike(model.fit(start, maxiter=200, disp=False, return_params=True))
        found.append((time.perf_counter() - begin, llf))
    return found


def counting_error() -> list[Row]:
    """The 275 series with a reference fit. The rival gives bare estimates, and no intervals."""
    if not (folder := os.environ.get("LPAFIT_DATA")):
        return []
    known = pd.read_csv(Path(folder, "gpdd_gompertz_fits.csv"), index_col=0)["llf"]
    table = lpafit.read_census("gpdd", "gompertz", select={"MainID": known.index.tolist()})
    table = pd.DataFrame(table[["culture", "time", "N"]])
    with warnings.catch_warnings(action="ignore"):
        lpafit.survey(table.head(100), "gompertz", by="culture", progress=False, **LOGNORMAL)
        begin = time.perf_counter()
        ours = lpafit.survey(table, "gompertz", by="culture", progress=False, **LOGNORMAL).table
        seconds = time.perf_counter() - begin
        each = dict(list(table.groupby("culture", observed=True)))
        times, theirs = np.array([_statsmodels(each[str(name)]) for name in ours.index]).T
    best = known[ours.index.astype(int)].to_numpy() - 0.01
    reached, rows = int((ours["llf"] > best).sum()), []
    assert reached == len(known)
    for starts in (1, len(theirs)):
        good = (np.fmax.reduce(theirs[:starts]) > best).sum()
        work = f"`survey` with counting error: {reached} of 275 at the maximum"
        rival = f"statsmodels from {starts} start{'s' if starts > 1 else ''}: {good} of 275"
        rows.append((work, rival, seconds, times[starts - 1].sum(), 10.0))
    return rows
