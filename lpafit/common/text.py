"""Numbers, lists and tables as plain text. Users' words pass through `plain` before display."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

SIMULATED = " (simulated data)"  # follows the name of a census that is not real

# Control codes steer a terminal, and direction marks reorder what stands around them.
# Lone surrogates, U+FFFE and U+FFFF may not stand in XML, and so would break a whole picture.
_STEERING = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
# Figures that are already text, such as an interval, are aligned as numbers are.
_FIGURES = re.compile(r"(?:[-+\d.,%±() e]|to|inf)+")


def plain(text: object) -> str:
    """The text on one line, with control characters spelled out."""
    return _STEERING.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))


def listing(items: Iterable[object], most: int = 8) -> str:
    """'a, b, c', cut short with a count of the rest."""
    words = [plain(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def joined(items: Iterable[object], most: int = 8) -> str:
    """'a, b and c', cut short with a count of the rest."""
    words = [plain(item) for item in items]
    if len(words) < 2 or len(words) > most:
        return listing(words, most)
    return f"{', '.join(words[:-1])} and {words[-1]}"


def counted(n: int, noun: str, plural: str | None = None) -> str:
    """'1 culture', '1,200 cultures'."""
    return f"{n:,} {noun if n == 1 else plural or noun + 's'}"


def figure(value: object, digits: int = 4) -> str:
    """A cell of a table: four significant digits for a float, and a dash for what is unknown."""
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return "-"
    if type(value).__name__ == "bool":
        return "yes" if value else "no"
    if not isinstance(value, numbers.Real) or isinstance(value, numbers.Integral):
        return plain(value)
    x = float(value)
    if math.isnan(x):
        return "-"
    if x == 0:
        return "0"
    if 10 ** (digits - 1) - 0.5 <= abs(x) < 1e10:
        return f"{x:.0f}"
    return f"{x:#.{digits}g}"


def labelled(frame: "pd.DataFrame") -> "pd.DataFrame":
    """The frame with its index as first columns, unless the index only numbers the rows."""
    if not any(frame.index.names) and frame.index.dtype.kind in "iu":
        return frame
    names = [name or "" for name in frame.index.names]
    return frame.reset_index(names=names, allow_duplicates=True)


def cells(frame: "pd.DataFrame") -> tuple[list[str], list[list[str]], list[bool]]:
    """A frame's headings, its rows as text, and whether each column is numeric.

    A float column of whole numbers is shown without decimals.
    """
    frame = labelled(frame)
    columns, numeric = [], []
    for name, column in frame.items():
        values = column.tolist()
        if column.dtype.kind == "f" and (column.dropna().abs() < 1e15).all():
            whole = (column.dropna() % 1 == 0).all()
            values = [int(v) if whole and isinstance(v, float) and v == v else v for v in values]
        columns.append([figure(value) for value in values])
        figures = all(map(_FIGURES.fullmatch, columns[-1])) and not str(name).startswith("culture")
        numeric.append(column.dtype.kind in "iuf" or figures)
    rows = [list(row) for row in zip(*columns, strict=True)]
    return [plain(name) for name in frame.columns], rows, numeric


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(bool(unicodedata.combining(c)) for c in text)


def table(frame: "pd.DataFrame") -> str:
    """A frame as aligned text: words to the left, numbers to the right."""
    headings, rows, numeric = cells(frame)
    widths = [max(map(_width, column)) for column in zip(headings, *rows, strict=True)]

    def line(row: list[str]) -> str:
        pads = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        parts = zip(row, pads, numeric, strict=True)
        return "  ".join(pad + c if right else c + pad for c, pad, right in parts).rstrip()

    return "\n".join(line(row) for row in [headings, *rows])
