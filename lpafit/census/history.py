"""What a step reads of the census besides its own row: earlier counts, and covariates."""

import numpy as np
import pandas as pd

from lpafit.census.table import AFTER
from lpafit.census.transitions import Transitions
from lpafit.engine.lanes import Floats, Ints
from lpafit.models.model import Model


def back(previous: Ints, steps: int) -> Ints:
    """For each row, the one that many links back along `previous`; -1 where the chain ends."""
    found = np.arange(len(previous))
    for _ in range(steps):
        found = np.where(found >= 0, previous[found], -1)
    return found


def shifted(table: pd.DataFrame, transitions: Transitions, column: str, shift: int) -> Floats:
    """The column's value that many steps after each row of the census; NaN if there is none."""
    values = table[column].to_numpy(dtype=float, na_value=np.nan)
    if not shift:
        return values
    link, ends = np.full(len(table), -1), (transitions.source, transitions.target)
    link[ends[shift < 0]] = ends[shift > 0]
    if AFTER in table:
        # The two rows of a manipulation are one time, with one past and one future.
        after = np.flatnonzero(table[AFTER].to_numpy(dtype=bool))
        link[after] = link[after - 1] = np.maximum(link[after], link[after - 1])
    return np.append(values, np.nan)[back(link, abs(shift))]


def recorded_states(table: pd.DataFrame, transitions: Transitions, model: Model) -> Floats:
    """(rows, d) the stages at each census, and then the earlier counts that its lags stand for."""
    sources = [model._definition.lags.get(state, (state, 0)) for state in model._states]
    return np.column_stack([shifted(table, transitions, stage, -lag) for stage, lag in sources])


def covariate_inputs(table: pd.DataFrame, transitions: Transitions, model: Model) -> Floats:
    """(transitions, readings) each use of a covariate, in the order of the kernel's inputs."""
    names = model._inputs[len(model.parameters) : -1]
    found = np.empty((len(transitions), len(names)))
    for j, name in enumerate(names):
        found[:, j] = shifted(table, transitions, *model._definition.readings[name])[
            transitions.source
        ]
    return found
