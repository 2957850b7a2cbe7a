"""From whatever a user has to a checked, tidy census."""

from dataclasses import replace
from typing import Any

import pandas as pd

from lpafit.census import catalog
from lpafit.census.published import PREPARATIONS
from lpafit.census.table import Census
from lpafit.common.errors import LpafitError
from lpafit.models.model import ModelLike, as_model

_NAMES = {"weeks": "time", "year": "time", "rep": "culture", "cpa": "c_pa", "pop": "N"}


def read_census(source: Any, model: ModelLike = "lpa", **options: Any) -> pd.DataFrame:
    """Read a census as a tidy table."""
    return as_census(source, model, **options).table


def as_census(data: Any, model: ModelLike, **options: Any) -> Census:
    """The census in a DataFrame, a file or a dataset."""
    if isinstance(data, Census):
        return data
    if dataset := catalog.find(data):
        census = as_census(catalog.locate(dataset), model)
        census = PREPARATIONS.get(dataset.name, lambda same: same)(census)
        return replace(census, name=dataset.name, simulated=dataset.simulated)
    framed = isinstance(data, pd.DataFrame)
    table = data if framed else pd.read_csv(data, sep=None, comment="#", engine="python")
    table = table.drop(columns="time") if "weeks" in table and "time" in table else table
    table = table.rename(columns=_NAMES)
    stages = list(as_model(model).stages)
    if absent := [name for name in ["time", *stages] if name not in table]:
        raise LpafitError(f"There is no column for {', '.join(absent)}.")
    table["culture"] = table["culture"].astype(str) if "culture" in table else "1"
    table = table.astype(dict.fromkeys(["time", *stages], float))
    first = ["culture", "time", *stages]
    table = table[first + [name for name in table if name not in first]]
    table = table.sort_values(["culture", "time"], ignore_index=True)
    return Census(table, simulated=bool(table.attrs.get("simulated")))
