"""A census as CSV that reads back as the same census."""

import pandas as pd

from lpafit.common.export import csv_text
from lpafit.common.text import plain


def census_text(table: pd.DataFrame, *, simulated: bool = False, remark: str = "") -> str:
    """A tidy table as CSV. A simulated one gets a first line that says so, ending in `remark`."""
    table = table.copy()
    for name, column in table.items():
        if column.dtype.kind == "f":
            known = column.dropna()
            if ((known % 1 == 0) & (known.abs() < 1e15)).all():
                table[name] = column.astype("Int64")
    # A row that starts with # would be read as a comment.
    names = table["culture"].astype(str)
    table["culture"] = names.where(~names.str.startswith(("#", "//")), "'" + names)
    label = f"# Simulated by lpafit; these are not real counts. {plain(remark)}".rstrip() + "\n"
    return label * simulated + csv_text(table.reset_index(drop=True))
