"""Cutting a large table into series before any is read, so that a fault in one is its own."""

import contextlib
import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpafit.census.cells.kinds import label, labels
from lpafit.census.files.raw import Positions, Raw
from lpafit.census.options import Options, checked_options
from lpafit.census.reader import Reader, opened
from lpafit.census.tidying.cultures import natural_ranks
from lpafit.census.tidying.headings import key
from lpafit.census.tidying.roles import look_up
from lpafit.census.tidying.selection import by_headings
from lpafit.common.checks import suggestion, whole
from lpafit.common.errors import LpafitError
from lpafit.models.model import Model

MOST_SERIES = 1_000_000


class Series(NamedTuple):
    name: str  # its cells of `by`
    raw: Raw

    def digest(self) -> bytes:
        """Of its name and cells, wherever in the table they stand."""
        cells = [np.asarray(column).tolist() for column in self.raw.columns]
        return hashlib.sha256(ascii([self.name, self.raw.headings, cells]).encode()).digest()


class Split(NamedTuple):
    index: pd.Index
    series: list[Series]
    reader: Reader  # of each series
    notes: list[str]  # on the whole table


def split(data: Any, model: Model, by: Sequence[str], hidden: Any, given: dict[str, Any]) -> Split:
    """The series of a table, by name. A fault of them all is raised here."""
    raw, reader = opened(data, model, hidden, checked_options(**given))
    if None in _places(by, raw, reader):
        # The reader makes the column, as when each culture has a column of its own.
        try:
            raw, reader = opened(reader.census(raw), model, hidden, Options())
        except LpafitError:
            if "culture" in by:
                raise
    places = [place for place in _places(by, raw, reader) if place is not None]
    if len(places) < len(by):
        name = by[_places(by, raw, reader).index(None)]
        raise LpafitError(
            f"by (--by) names the column {name!r}, which {reader.name} does not have. "
            f"{suggestion(name, dict.fromkeys([*raw.headings, 'culture']))}"
        )
    raw, later = by_headings(raw, reader.options.select, reader.options, reader.account)
    reader = reader.settled(raw, [raw.headings[place] for place in places])
    index, series = _cut(replace(raw, name=reader.name), places, by)
    options, known = replace(reader.options, select=later), reader.account
    reader = replace(reader, options=options, account=replace(known, reading=[], notes=[]))
    return Split(index, series, reader, known.notes)


def _places(by: Sequence[str], raw: Raw, reader: Reader) -> list[int | None]:
    """A column may go by its heading, its role, or the heading that it had before it was read."""
    found = []
    for name in by:
        others = reader.options.columns.get(name, ())
        if key(name) and key(name) == key(reader.account.culture_name):
            others = ("culture",)
        place = look_up(name, raw.headings)
        found.append(
            look_up(others[0], raw.headings) if place is None and len(others) == 1 else place
        )
    return found


def _cut(raw: Raw, places: list[int], by: Sequence[str]) -> tuple[pd.Index, list[Series]]:
    if not len(raw):
        raise LpafitError(f"{raw.name} has no rows.")
    parts = [labels(raw.columns[place]) for place in places]
    ranks = np.array([_ranks(names)[codes] for codes, names in parts])
    order = np.lexsort(ranks[::-1])
    starts = np.flatnonzero(np.diff(ranks[:, order], prepend=-1).any(axis=0))
    whole("The number of series", len(starts), most=MOST_SERIES)
    cells = [[names[code] for code in codes[order[starts]]] for codes, names in parts]
    series = []
    for rows, names in zip(np.split(order, starts[1:]), zip(*cells, strict=True), strict=True):
        own = replace(
            raw,
            columns=[column[rows] for column in raw.columns],
            rows=raw.rows[rows],
            widths=None if raw.widths is None else raw.widths[rows],
        )
        series.append(Series("\n".join(names), own))
    index = pd.MultiIndex.from_arrays([_as_numbers(own) for own in cells], names=by)
    return (index if len(by) > 1 else index.get_level_values(0)), series


def _ranks(names: list[str]) -> Positions:
    """Numbers go by size, and words as 1, 2, 10 do."""
    numbers = _as_numbers([name for name in names if name])
    if not numbers or isinstance(numbers[0], str):
        return natural_ranks(names)
    return np.argsort(np.argsort([float(name or "-inf") for name in names], kind="stable"))


def _as_numbers(names: list[str]) -> list[Any]:
    """The names as numbers, if that changes none: 007 stays text."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            numbers = [kind(name) for name in names]
            if list(map(label, numbers)) == names:
                return numbers
    return names
