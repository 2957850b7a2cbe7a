"""What kind of thing a cell holds, and cells as names.

A census repeats its values, so each distinct value of a column is looked at once.
"""

import numbers
import re
import unicodedata
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Column: TypeAlias = Any  # a NumPy array, or one of pandas' own

EMPTY, MISSING, FIGURE, TEXT = range(4)  # a FIGURE looks like a number or a date

# People also write these for zero.
MAYBE_ZERO = frozenset(["-", "--", "---", "–", "—", "−", "none"])
MISSING_WORDS = MAYBE_ZERO | {
    *("na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "nat", "null", "\\n", "."),
    *("?", "??", "nd", "n.d.", "n/d", "missing", "no data", "not counted", "unknown"),
}
TIME_UNIT = r"(?:weeks?|wks?|w|days?|d|years?|yrs?|months?|hours?|h|census|generation|gen|step|t)"
MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

_FIGURE = re.compile(
    r"[-+−]?[.,]?\d[\d.,'’/\s-]*(?:e[-+]?\d+|%)?"
    r"|\d+[-/.]\d+[-/.]\d+[t\s]+\d+:[\d:.+\sapmzutc-]+"
    rf"|[\w,./\s-]{{0,16}}(?<![a-z])(?:{'|'.join(MONTH_NAMES)})[a-z]{{0,6}}[,./\s-]*\d[\w:,\s/-]*"
    rf"|{TIME_UNIT}[\s._]*\d+|\d+\s*{TIME_UNIT}",
    re.IGNORECASE,
)
# Full-width letters become ASCII and invisible marks go. NFKC would also turn 12² into 122.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | dict.fromkeys(
    [0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF]
)
# The apostrophe that keeps a spreadsheet, or this reader, from acting on a cell.
_GUARDED = re.compile(r"^'(?=[=+\-@#]|//)|(?<=;)'(?= ?[=+\-@])")
_POINT_ZERO = re.compile(r"(\d+)[.,]0{1,2}")


def clean(text: str) -> str:
    """Text without padding, in one spelling of its accents."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_PLAIN))
    return text.strip()


def kind(cell: Any) -> int:
    """EMPTY, MISSING, FIGURE or TEXT."""
    if not isinstance(cell, str):
        return EMPTY if pd.isna(cell) is True else FIGURE
    if cell.replace(".", "", 1).isdecimal():
        return FIGURE
    text = clean(cell)
    if len(text) < 60 and _FIGURE.fullmatch(text):
        return FIGURE
    return EMPTY if not text else MISSING if text.lower() in MISSING_WORDS else TEXT


def distinct(column: Column) -> tuple[NDArray[np.intp], list[Any]]:
    """For each cell its place among the column's distinct values, and those values."""
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # cells that cannot be hashed, such as lists
        codes, values = pd.factorize(np.array([str(cell) for cell in column], dtype=object))
    # Faster than asking pandas to treat what is missing as a value.
    if (absent := codes < 0).any():
        return np.where(absent, len(values), codes), [*values, np.nan]
    return codes, list(values)


def each(column: Column, judge: Callable[[Any], Any], dtype: Any = bool) -> NDArray[Any]:
    """`judge` of every cell."""
    codes, values = distinct(column)
    return np.array([judge(value) for value in values], dtype=dtype)[codes]


def kinds(column: Column) -> NDArray[np.int8]:
    """The kind of every cell."""
    if column.dtype.kind in "iufmM":
        return np.where(pd.isna(column), EMPTY, FIGURE).astype(np.int8)
    if column.dtype.kind == "b":
        return np.full(len(column), TEXT, np.int8)
    return each(column, kind, np.int8)


def mostly_figures(column: Column) -> bool:
    """Whether numbers or dates outnumber words, in a sample from all over the column."""
    found = kinds(column[:: 1 + len(column) // 2000])
    return bool((found == FIGURE).sum() > (found == TEXT).sum())


def label(cell: Any) -> str:
    """A cell as a name: 3.0 is '3', and an empty cell is ''."""
    if isinstance(cell, str):
        # A no-break space, or two spaces, look like one, and must not make a second name.
        text = " ".join(clean(cell).split())
        return _GUARDED.sub("", text) if "'" in text else text
    if kind(cell) == EMPTY:
        return ""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell)) if abs(float(cell)) < 1e16 else str(cell)
    return str(cell)


def labels(column: Column) -> tuple[NDArray[np.intp], list[str]]:
    """For each cell its place among the column's distinct names, and those names."""
    codes, values = distinct(column)
    names = [label(value) for value in values]
    # 1.0 is replicate 1, unless it stands among names like 1.1 and 1.2.
    whole = [found[1] if (found := _POINT_ZERO.fullmatch(name)) else name for name in names]
    if not any("." in name or "," in name for name in whole):
        names = whole
    places = {name: place for place, name in enumerate(dict.fromkeys(names))}
    return np.array([places[name] for name in names], dtype=np.intp)[codes], list(places)


def shown(cell: Any) -> str:
    """A cell for a message: short, and quoted unless it is a number."""
    text = label(cell)
    if isinstance(cell, numbers.Real):
        return text
    return repr(text if len(text) <= 60 else text[:57] + "...")
