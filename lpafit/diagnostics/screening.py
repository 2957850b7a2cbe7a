"""Cells that look like recording errors."""

import contextlib

import numpy as np
import pandas as pd

from lpafit.common.errors import LpafitError
from lpafit.common.results import Block
from lpafit.estimation.experiment.levels import TREATMENT
from lpafit.estimation.fitting import refit, refit_with
from lpafit.estimation.result import Fit

_MOST = 25  # suspects listed
SUSPECTS = (
    "Cells to check against the records, worst first. None was changed. The score is in standard "
    "deviations; the influence is how far the expected value would move the parameter, in "
    "standard errors"
)
NO_SUSPECTS = "No cell looks like a recording error."
_COLUMNS = ["culture", "time", "stage", "observed", "expected", "score", "parameter", "influence"]


def _changed(fit: Fit, cells: list[tuple[int, int, float]]) -> Fit:
    stages = list(fit._likelihood.observed.columns)
    table = fit.data.astype(dict.fromkeys(stages, float))
    for row, k, value in cells:
        table.loc[row, stages[k]] = value
    return refit_with(fit, table)


def _lenient(fit: Fit) -> Fit:
    """The fit, with a counted rate set free where it was not counted: it may have been imposed."""
    design = fit._likelihood.design
    vary = dict.fromkeys(design.borrowed_rates, TREATMENT) | design.options.vary
    with contextlib.suppress(LpafitError):
        return freed if (freed := refit(fit, vary=vary)).converged else fit
    return fit


def screen(fit: Fit) -> tuple[pd.DataFrame, list[str]]:
    """The suspect cells of a fit's census, and notes. The census is not changed."""
    judge = _lenient(fit)
    likelihood = judge._likelihood
    found = likelihood.suspects(judge._point, _MOST)
    if found:
        # A gross error drags the estimates towards itself, so look again with a fit that is blind
        # to the first suspects.
        with contextlib.suppress(LpafitError):
            blind = _changed(judge, [(row, k, np.nan) for row, k, _, _ in found])
            found = likelihood.suspects(blind._point, _MOST) if blind.converged else found
    rows, table = [], likelihood.design.census.table
    for row, k, expected, gain in found[:_MOST]:
        stage, parameter, influence = likelihood.observed.columns[k], None, np.nan
        with contextlib.suppress(LpafitError):
            mended = _changed(fit, [(row, k, expected)])
            # A gross error can inflate the standard error or shrink it; neither may hide it.
            unit = np.fmin(mended.bse, fit.bse)
            if len(shifts := ((mended.params - fit.params) / unit).dropna()):
                parameter = shifts.abs().idxmax()
                influence = shifts[parameter]
        place = (table["culture"][row], table["time"][row], stage, float(table[stage][row]))
        rows.append((*place, expected, np.sqrt(gain), parameter, influence))
    notes = [f"More than {_MOST} cells are suspect, so doubt the model before the records."]
    return pd.DataFrame(rows, columns=_COLUMNS), notes if len(found) > _MOST else []


def rounded(suspects: pd.DataFrame) -> pd.DataFrame:
    """The suspects, with no more digits than mean anything."""
    influence = suspects["influence"].map("{:z.2f}".format, na_action="ignore")
    return suspects.assign(score=suspects["score"].map("{:.1f}".format), influence=influence)


def describe_suspects(suspects: pd.DataFrame) -> list[Block]:
    """The suspects as blocks of a summary."""
    if suspects.empty:
        return [NO_SUSPECTS]
    return [f"{SUSPECTS}:", rounded(suspects)]
