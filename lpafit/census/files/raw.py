"""A table with headings whose cells have no meaning yet, and the account of reading it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lpafit.census.cells.kinds import Column, shown
from lpafit.census.options import check_size
from lpafit.common.errors import LpafitError
from lpafit.common.text import listing

Positions: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]


@dataclass
class Account:
    """What the reader did: `reading` is routine, `notes` are what a user must not miss."""

    reading: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    advice: str = ""  # to go before any refusal
    simulated: bool = False
    origin: float | None = None  # this and the next two are as in Census
    time_name: str = ""
    culture_name: str = ""


@dataclass(frozen=True, eq=False)
class Raw:
    """Columns under distinct headings, and where each row stands in its source."""

    name: str  # starts every message
    headings: list[str]
    columns: list[Column]
    rows: Any  # for each row, its number in the user's editor or its index label
    word: str = "row"
    from_file: bool = False
    separator: str | None = None  # of a text file
    widths: Positions | None = None  # how many cells each line of a text file has

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, keep: Mask) -> "Raw":
        """Some of the rows."""
        if keep.all():
            return self
        widths = None if self.widths is None else self.widths[keep]
        columns = [column[keep] for column in self.columns]
        return replace(self, columns=columns, rows=self.rows[keep], widths=widths)

    def having(self, index: int, column: Column) -> "Raw":
        """The same table with other cells in one column."""
        return replace(self, columns=[*self.columns[:index], column, *self.columns[index + 1 :]])

    def named(self, indices: Iterable[int], most: int = 8) -> str:
        """Some headings, quoted."""
        return listing((shown(self.headings[index]) for index in indices), most)

    def where(self, positions: Iterable[int]) -> str:
        """'row 7', or 'rows 7, 9'."""
        labels = self.rows[np.fromiter(positions, dtype=np.intp)]
        return f"{self.word}{'s' if len(labels) > 1 else ''} {listing(labels, 6)}"

    def quote(self, position: int) -> str:
        """A row with its cells."""
        cells = (shown(column[position]).strip("'") for column in self.columns)
        return f"{self.where([position])} ({listing(filter(None, cells), 12)})"

    def error(self, position: int, index: int, complaint: str) -> LpafitError:
        """The error about one cell."""
        return LpafitError(
            f"{self.name}, {self.where([position])}, column {self.named([index])}: {complaint}"
        )


def distinct_headings(given: Iterable[str]) -> list[str]:
    """Headings with a name for each that is blank, and a number on each that repeats."""
    found: dict[str, None] = {}
    for place, text in enumerate(given, 1):
        heading = base = " ".join(text.split()) or f"column {place}"
        copy = 1
        while heading in found:
            copy += 1
            heading = f"{base} ({copy})"
        found[heading] = None
    return list(found)


def quietened(column: Column) -> Column:
    """A column whose NaNs are ordinary. R's NA is a signalling one, which makes NumPy warn."""
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        return np.where(np.isnan(column), np.nan, column)
    return column


def from_frame(frame: pd.DataFrame, name: str) -> Raw:
    """A DataFrame as it stands. An index that has a name, or holds dates, counts as columns."""
    check_size(name, *frame.shape)
    index = frame.index
    labels = [
        " ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in frame
    ]
    series = [column for _, column in frame.items()]
    for level, label in enumerate(index.names):
        if label is None and isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            label = "date"
        if label is not None and str(label) not in labels:
            labels.insert(level, str(label))
            series.insert(level, index.get_level_values(level))
    columns = [s.to_numpy() if isinstance(s.dtype, np.dtype) else s.array for s in series]
    columns = [quietened(column) for column in columns]
    if index.nlevels == 1 and index.dtype.kind in "iu" and index.is_unique:
        return Raw(name, distinct_headings(labels), columns, index.to_numpy())
    return Raw(name, distinct_headings(labels), columns, np.arange(len(frame)), "position")
