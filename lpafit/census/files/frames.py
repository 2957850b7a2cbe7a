"""Tables in memory: those of pandas, Polars and Arrow."""

import sys
from typing import Any

import numpy as np
import pandas as pd

from lpafit.census.options import Options, check_size, column_option
from lpafit.census.table import Census
from lpafit.common.errors import LpafitError


def as_frame(data: Any, options: Options) -> tuple[pd.DataFrame | None, list[str]]:
    """A table as a DataFrame, or None if `data` is none; and the nested columns left out."""
    # Whoever has such a table has imported its package, so neither is imported here.
    polars, arrow = sys.modules.get("polars"), sys.modules.get("pyarrow")
    if polars and isinstance(data, polars.LazyFrame):
        raise LpafitError("The table is a LazyFrame, which has no rows yet. Call its collect().")
    if polars and isinstance(data, polars.Series):
        data = data.to_frame(data.name or "count")
    if polars and isinstance(data, polars.DataFrame):
        check_size(Census.name, *data.shape)
        nested = _ignored([name for name, own in data.schema.items() if own.is_nested()], options)
        return pd.DataFrame({own.name: _from_polars(own) for own in data.drop(nested)}), nested
    if arrow and isinstance(data, arrow.Table | arrow.RecordBatch):
        check_size(Census.name, *data.shape)
        data = data.to_pandas(types_mapper=lambda own: pd.ArrowDtype(own) if _nests(own) else None)
    if isinstance(data, pd.Series):
        data = data.to_frame("count" if data.name is None else data.name)
    if not isinstance(data, pd.DataFrame):
        return None, []
    nests = np.array([_nests(getattr(own, "pyarrow_dtype", None)) for own in data.dtypes], bool)
    nested = _ignored([str(name) for name in data.columns[nests]], options)
    return data.loc[:, ~nests] if nested else data, nested


def _nests(arrow_type: Any) -> bool:
    return bool(getattr(getattr(arrow_type, "storage_type", arrow_type), "num_fields", 0))


def _ignored(nested: list[str], options: Options) -> list[str]:
    for heading in nested:
        if options.columns.get(heading) != ():
            raise LpafitError(
                f"In {Census.name}, each cell of the column {heading!r} holds a list or a record, "
                "not one number or name. Give each value a row of its own, or ignore the column: "
                f"{column_option(heading)}."
            )
    return nested


def _from_polars(column: Any) -> np.ndarray:
    """Through NumPy, since Polars' own way to pandas needs pyarrow."""
    if getattr(column.dtype, "time_zone", None):
        column = column.dt.replace_time_zone(None)
    if column.dtype.is_numeric() and str(column.dtype).endswith("128"):
        column = column.cast(float)
    return np.asarray(column.to_numpy())
