"""Results for other programs: strict JSON, and CSV that a spreadsheet will not execute."""

import csv
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.text import labelled, plain

_FORMULA = re.compile(r'[\s"]*[=+\-@＝＋－＠]')
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def jsonable(value: Any) -> Any:
    """Plain JSON types. NaN is null, infinities are "inf" and "-inf", a frame is a list of rows."""
    if isinstance(value, pd.DataFrame):
        return jsonable(labelled(value).to_dict("records"))
    if isinstance(value, Mapping | pd.Series):
        return {str(key): jsonable(inner) for key, inner in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [jsonable(inner) for inner in value]
    if isinstance(value, complex):
        return {"real": jsonable(value.real), "imaginary": jsonable(value.imag)}
    if value is None or pd.isna(value):
        return None
    if isinstance(value, float) and math.isinf(value):
        return str(value)
    return value if isinstance(value, str | int | float) else str(value)


def _inert(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    # Where the decimal mark is a comma, a spreadsheet starts a new cell at every semicolon.
    parts = plain(cell).split(";")
    return ";".join(
        f"'{part}" if _FORMULA.match(part) and not _NUMBER.fullmatch(part.strip()) else part
        for part in parts
    )


def csv_text(frame: pd.DataFrame) -> str:
    """A frame as CSV. Text that a spreadsheet would run as a formula gets an apostrophe first,
    and control characters are spelled out."""
    safe = labelled(frame).copy()
    for position, (_, column) in enumerate(safe.items()):
        if column.dtype.kind not in "iufbmM":
            safe.isetitem(position, column.astype(object).map(_inert))
    safe.columns = [_inert(str(name)) for name in safe.columns]
    text = str(safe.to_csv(index=False, lineterminator="\n"))
    if ";" in text:
        return str(safe.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC))
    return text
