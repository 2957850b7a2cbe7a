"""Sorting transitions into classes by the values of columns."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lpafit.census.table import Census
from lpafit.engine.lanes import Floats, Ints
from lpafit.models.model import Model
from lpafit.models.system import describe

BLANK = "blank"
TREATMENT = "treatment"
CONTROL = "control"


class Levels(NamedTuple):
    """A class for each transition, and each class's name."""

    codes: Ints
    names: list[str]


def level_name(value: Any) -> str:
    """A cell as the name of a level; 20 and 20.0 are the same."""
    if value is None or (np.ndim(value) == 0 and pd.isna(value)):
        return BLANK
    return f"{value:.12g}" if isinstance(value, float | np.floating) else str(value)


def levels_of(column: Any) -> Levels:
    """The levels of a column, in order of first appearance."""
    codes, values = pd.factorize(column, use_na_sentinel=False)
    merged, names = pd.factorize(np.array([level_name(v) for v in values], dtype=object))
    return Levels(merged[codes].astype(np.int64), list(names))


def cultures_of(census: Census, rows: Ints) -> Levels:
    """The cultures of these rows of a census, in order of first appearance."""
    codes, names = census.cultures
    own, firsts = classes([codes[rows]], len(rows))
    every = names.tolist()
    return Levels(own, [level_name(every[code]) for code in codes[rows[firsts]]])


def classes(columns: Iterable[NDArray[Any]], n: int) -> tuple[Ints, Ints]:
    """A code for each distinct row of these columns, and the first row that has each code."""
    joint = np.zeros(n, np.int64)
    for column in columns:
        if (column == column[:1]).all() or np.isnan(column).all():
            continue
        codes, values = pd.factorize(column, use_na_sentinel=False)
        joint = pd.factorize(joint * len(values) + codes)[0].astype(np.int64)
    # Codes come in order of first appearance, so a first row is where their maximum rises.
    return joint, np.flatnonzero(np.diff(np.maximum.accumulate(joint), prepend=-1))


def set_in(model: Model, row: Floats) -> dict[str, float]:
    return {k: float(v) for k, v in zip(model.parameters, row, strict=True) if not np.isnan(v)}


def setting_levels(model: Model, settings: Floats) -> Levels:
    """The levels of the column `treatment`, for a table without one: what the others set."""
    codes, firsts = classes(settings.T, len(settings))
    names = np.array([describe(set_in(model, settings[row])) or CONTROL for row in firsts], object)
    return levels_of(names[codes])
