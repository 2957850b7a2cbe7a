"""Cutting a large table into series before any is read, so that a fault in one is its own."""

import contextlib
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpafit.census import catalog, reader
from lpafit.census.cells.kinds import label, labels
from lpafit.census.files.frames import as_frame
from lpafit.census.files.raw import Account, Positions, Raw, from_frame
from lpafit.census.options import Options, checked_options
from lpafit.census.preparations import with_known_columns
from lpafit.census.table import WORDS, Census
from lpafit.census.tidying.assigning import assign
from lpafit.census.tidying.cultures import natural_ranks
from lpafit.census.tidying.headings import NEXT, Vocabulary, key, vocabulary_of
from lpafit.census.tidying.roles import look_up
from lpafit.census.tidying.selection import by_headings
from lpafit.common.checks import suggestion, whole
from lpafit.common.errors import LpafitError
from lpafit.common.text import plain
from lpafit.models.model import Model

MOST_SERIES = 1_000_000


@dataclass(frozen=True)
class Reading:
    """How each series is read."""

    model: Model
    hidden: tuple[str, ...]
    options: Options
    account: Account  # what is known of the whole table

    def census(self, raw: Raw) -> Census:
        account = replace(self.account, reading=[], notes=[])
        vocabulary = vocabulary_of(self.model, self.hidden)
        return reader._census(raw, Path(raw.name).name, vocabulary, self.options, account)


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
    reading: Reading


def split(
    fresh: Callable[[], Any], model: Model, by: Sequence[str], hidden: Any, given: dict[str, Any]
) -> Split:
    """The series of the data that `fresh` gives, by name. A fault of them all is raised here."""
    uncounted = reader._hidden(hidden, model)
    vocabulary, account = vocabulary_of(model, uncounted), Account()
    raw, options = _table(fresh(), vocabulary, checked_options(**given), account)
    if raw is None or None in _places(by, raw, options, account):
        # The reader makes the column, as when each culture has a column of its own.
        try:
            census = reader.as_census(fresh(), model, hidden=hidden, **given)
        except LpafitError:
            if raw is None or "culture" in by:
                raise
            raise _no_column(by, raw, options, account) from None
        raw, options, account = from_frame(census.table, census.name), Options(), Account()
        _describe(account, census.attrs)
        account.notes += census.notes
    places = [place for place in _places(by, raw, options, account) if place is not None]
    if len(places) < len(by):
        raise _no_column(by, raw, options, account)
    raw, later = by_headings(raw, options.select, options, account)
    options = replace(_settled(raw, places, vocabulary, options, account), select=later)
    index, series = _cut(raw, places, by)
    return Split(index, series, Reading(model, uncounted, options, account))


def _table(
    data: Any, vocabulary: Vocabulary, options: Options, account: Account
) -> tuple[Raw | None, Options]:
    """The cells as they stand; None for what only the whole reader can give."""
    if dataset := catalog.find(data):
        if not dataset.counts:
            return None, options
        if dataset.culture:
            options = replace(options, columns={"culture": (dataset.culture,)} | options.columns)
        options = with_known_columns(dataset, vocabulary, options, account)
        path, own = catalog.locate(dataset), Options(sheet=dataset.sheet)
        raw = reader._table_of(path, vocabulary, own, Account())[1]
        return replace(raw, name=dataset.name), options
    if isinstance(data, Census):
        return None, options
    frame, nested = as_frame(data, options)
    if frame is None:
        return reader._table_of(data, vocabulary, options, account)[1], options
    _describe(account, frame.attrs)
    name = plain(frame.attrs.get("name", Census.name))
    reader._refuse_sheet(name, options)
    columns = {role: own for role, own in options.columns.items() if role not in nested}
    return from_frame(frame, name), replace(options, columns=columns)


def _describe(account: Account, attrs: dict[str, Any]) -> None:
    account.simulated = bool(attrs.get("simulated"))
    account.time_name, account.culture_name = (plain(attrs.get(own, "")) for own in WORDS)


def _places(by: Sequence[str], raw: Raw, options: Options, account: Account) -> list[int | None]:
    """A column may go by its heading, its role, or the heading that it had before it was read."""
    found = []
    for name in by:
        others = options.columns.get(name, ())
        if key(name) and key(name) == key(account.culture_name):
            others = ("culture",)
        place = look_up(name, raw.headings)
        found.append(
            look_up(others[0], raw.headings) if place is None and len(others) == 1 else place
        )
    return found


def _no_column(by: Sequence[str], raw: Raw, options: Options, account: Account) -> LpafitError:
    name = by[_places(by, raw, options, account).index(None)]
    return LpafitError(
        f"by (--by) names the column {name!r}, which {raw.name} does not have. "
        f"{suggestion(name, dict.fromkeys([*raw.headings, 'culture']))}"
    )


def _settled(
    raw: Raw, by: list[int], vocabulary: Vocabulary, options: Options, account: Account
) -> Options:
    """The options with the counts' columns named, so that no series can take others."""
    # A column that selects rows is not taken for the counts, and nor is one that names series.
    naming = dict.fromkeys(raw.headings[place] for place in by)
    roles = assign(raw, vocabulary, replace(options, select=options.select | naming), account)
    counts = {name: roles.values[name] for name in vocabulary.observed if name in roles.values}
    counts |= {NEXT + name: place for name, place in roles.ends.items()}
    named = {role: (raw.headings[place],) for role, place in counts.items()}
    return replace(options, columns=named | options.columns)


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
