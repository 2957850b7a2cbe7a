"""From whatever a user has to a checked, tidy census."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
import pandas as pd

from lpafit.census import catalog
from lpafit.census.files import delimited, source, workbook
from lpafit.census.files.frames import as_frame
from lpafit.census.files.grid import table_in
from lpafit.census.files.raw import Account, Raw, from_frame
from lpafit.census.options import Columns, Options, checked_options, column_option, option
from lpafit.census.preparations import PREPARATIONS, require_one_series, with_known_columns
from lpafit.census.table import WORDS, Census, holds_pairs
from lpafit.census.tidying.assigning import assign
from lpafit.census.tidying.headings import NEXT, Vocabulary, vocabulary_of
from lpafit.census.tidying.roles import NoColumn
from lpafit.census.tidying.tidy import tidy
from lpafit.common.checks import one_of
from lpafit.common.errors import LpafitError, warn
from lpafit.common.files import PathLike
from lpafit.common.text import listing, plain
from lpafit.models.model import Model, ModelLike, as_model

CensusLike: TypeAlias = "pd.DataFrame | PathLike | IO[Any] | Census"


def read_census(
    source: CensusLike,
    model: ModelLike = "lpa",
    *,
    columns: Columns | None = None,
    select: Mapping[str, Any] | None = None,
    hidden: Sequence[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    duplicates: str = "error",
) -> pd.DataFrame:
    """Read a census as a laboratory keeps it, and return it tidy. docs/data.md has the rules.

    Parameters
    ----------
    source : path, str, open file, or a table of pandas, Polars or Arrow
        A text file, a workbook, an R file, a dataset's name, or "-" for standard input.
    model : str, path or Model
        Its stages, parameters and covariates are what the headings are matched with.
    columns : mapping, optional
        Headings for what is not recognised, or is recognised wrongly:
        ``{"L": "Small larvae", "culture": ["Strain", "Rep"]}``. ``{"b": None}`` ignores a column.
        ``{"N": "spawners", "next.N": "recruits"}`` reads a transition in each row.
    select : mapping, optional
        The rows to read: for each column a value, a list of values, or a (low, high) tuple, whose
        ends are included and may be None. ``{"species": "tern", "year": (1990, 2010)}``.
    hidden : sequence of str, optional
        Stages that were never counted. They need no column, and are blank in the result.
    sheet : str, optional
        The name of a workbook's sheet or of an R file's object; needed if several hold a census.
    encoding : str, optional
        Of a text file that is not Unicode, such as "cp1250".
    decimal : {".", ","}, optional
        The decimal mark; needed if the file does not show what 1,234 is.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February; needed if no other date shows it.
    duplicates : {"error", "before-after"}
        What a time listed twice in a culture is. With "before-after" the first row ends a
        transition and the second, marked in the column `after_manipulation`, starts the next.

    Returns
    -------
    DataFrame
        `culture`, `time`, a column for each stage, and then the others; sorted by culture and
        time. `attrs` holds ``name``, ``simulated``, ``reading`` (which column was taken for what),
        ``notes`` and, after dates, the ``origin`` of the times.

    Raises
    ------
    LpafitError
        If the census is faulty or can be read in two ways. The message names the remedy.

    Warns
    -----
    LpafitWarning
        For each of the ``notes``: a guess or a correction that you should check.
    """
    options = {k: v for k, v in locals().items() if k not in ("source", "model")}
    census = as_census(source, model, **options)
    for note in census.notes:
        warn(f"{census.name}: {note}")
    table = census.table.copy() if census is source else census.table
    table.attrs.update(reading=census.reading, notes=census.notes)
    return table


def as_census(
    data: CensusLike, model: ModelLike, *, hidden: Sequence[str] | None = None, **given: Any
) -> Census:
    """`read_census` for the package's own use: it warns of nothing, and passes a Census through."""
    if isinstance(data, Census) and (hidden is None or not np.size(hidden)):
        return data
    chosen, options = as_model(model), checked_options(**given)
    if isinstance(data, Census):
        blanks = dict.fromkeys(_hidden(hidden, chosen), np.nan)
        return replace(data, table=data.table.assign(**blanks))
    if dataset := catalog.find(data):
        require_one_series(dataset, options)
    raw, reader = opened(data, chosen, hidden, options)
    return reader.census(raw)


@dataclass(frozen=True)
class Reader:
    """How the cells of one table, or some of its rows, become a census."""

    name: str
    model: Model
    hidden: tuple[str, ...]
    options: Options
    account: Account  # what is known so far, and holds for every row
    dataset: catalog.Dataset | None = None

    def census(self, raw: Raw) -> Census:
        known = self.account
        account = replace(known, reading=list(known.reading), notes=list(known.notes))
        try:
            with self._explained():
                table = tidy(raw, vocabulary_of(self.model, self.hidden), self.options, account)
        except LpafitError as error:
            if not account.advice:
                raise
            raise LpafitError(f"{account.advice} As one census it has a fault. {error}") from None
        census = Census(
            table=table,
            name=self.name,
            simulated=account.simulated,
            reading=tuple(dict.fromkeys(account.reading)),
            notes=tuple(dict.fromkeys(account.notes)),
            origin=account.origin,
            pairs=holds_pairs(table),
            time_name=account.time_name,
            culture_name=account.culture_name,
        )
        table.attrs.update(census.attrs)
        return census

    def settled(self, raw: Raw, naming: Sequence[str]) -> "Reader":
        """With the counts' columns named, so that no part of the table can take others for them.
        The columns headed `naming` tell the parts apart."""
        vocabulary, options = vocabulary_of(self.model, self.hidden), self.options
        # A column that selects rows is not taken for the counts.
        selecting = replace(options, select=options.select | dict.fromkeys(naming))
        with self._explained():
            roles = assign(raw, vocabulary, selecting, self.account)
        counts = {name: roles.values[name] for name in vocabulary.observed if name in roles.values}
        counts |= {NEXT + name: place for name, place in roles.ends.items()}
        named = {role: (raw.headings[place],) for role, place in counts.items()}
        return replace(self, options=replace(options, columns=named | options.columns))

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        """Of a dataset that lacks a model's columns, say what it is meant for."""
        try:
            yield
        except NoColumn:
            dataset = self.dataset
            if dataset is None or (own := as_model(dataset.model)).stages == self.model.stages:
                raise
            counts = dataset.counts or vocabulary_of(own).observed
            wanted = vocabulary_of(self.model, self.hidden).observed
            raise LpafitError(
                f"The dataset {dataset.name!r} counts {listing(counts)}, and is meant for a model "
                f"such as {option('model', dataset.model)}. For the model {self.model.name!r}, "
                f"name the columns of {listing(wanted)}, as in "
                f"{column_option(wanted[0], counts[-1])}."
            ) from None


def opened(data: CensusLike, model: Model, hidden: Any, options: Options) -> tuple[Raw, Reader]:
    """A table's cells as they stand, and what reads them."""
    uncounted, account = _hidden(hidden, model), Account()
    vocabulary = vocabulary_of(model, uncounted)
    if isinstance(data, Census):
        account.notes += data.notes
        data, attrs = data.table.copy(deep=False), data.attrs
        data.attrs = attrs
    frame, left_out = as_frame(data, options)
    if dataset := catalog.find(data):
        if dataset.counts:
            options = with_known_columns(dataset, vocabulary, options, account)
        name, raw = dataset.name, _dataset(dataset, options, account)
    elif frame is not None:
        columns = {role: own for role, own in options.columns.items() if role not in left_out}
        options, raw = replace(options, columns=columns), _frame(frame, options, account)
        name = raw.name
    else:
        name, raw = _file(data, vocabulary, options, account)
    return raw, Reader(name, model, uncounted, options, account, dataset)


def _hidden(given: Any, model: Model) -> tuple[str, ...]:
    if given is None:
        return ()
    names = given if np.iterable(given) and not isinstance(given, str) else [given]
    hidden = tuple(dict.fromkeys(one_of("stage in hidden", name, model.stages) for name in names))
    observe = model._definition.observe
    if both := [name for name in hidden if name in observe]:
        raise LpafitError(
            f"hidden (--hidden) names {listing(both)}, which the [observe] table of the model "
            f"{model.name!r} counts. Delete that line of the model, or leave hidden out."
        )
    if len(hidden) == len(model.stages) and not observe:
        raise LpafitError("hidden (--hidden) names every stage. Leave out those that were counted.")
    return hidden


def _refuse_sheet(name: str, options: Options) -> None:
    if options.sheet is not None:
        raise LpafitError(f"{name} is not a workbook, so it has no sheets. Leave sheet out.")


def _frame(frame: pd.DataFrame, options: Options, account: Account) -> Raw:
    name = plain(frame.attrs.get("name", Census.name))
    _refuse_sheet(name, options)
    account.simulated = bool(frame.attrs.get("simulated"))
    if isinstance(origin := frame.attrs.get("origin"), float):
        account.origin = origin
    account.time_name, account.culture_name = (plain(frame.attrs.get(own, "")) for own in WORDS)
    return from_frame(frame, name)


def _file(data: Any, vocabulary: Vocabulary, options: Options, account: Account) -> tuple[str, Raw]:
    """A file's name, without its folder, and the table in it."""
    name, content = source.load(data)
    if isinstance(content, bytes) and source.is_r_file(content):
        from lpafit.census.files.r_tables import census_object  # slow to import

        return Path(name).name, census_object(name, content, options, account)
    if isinstance(content, bytes) and workbook.is_workbook(content):
        grid = workbook.census_sheet(name, content, vocabulary, options, account)
    else:
        _refuse_sheet(name, options)
        content = source.decode(name, content, options.encoding, account)
        grid = delimited.split(name, content, vocabulary, options)
    del content
    return Path(name).name, table_in(grid, vocabulary, options, account)


def _dataset(dataset: catalog.Dataset, options: Options, account: Account) -> Raw:
    """A dataset's cells: as published, or else as its own model reads them."""
    title = f"The dataset {dataset.name!r}"
    _refuse_sheet(title, options)
    account.simulated = dataset.simulated
    path, as_published = catalog.locate(dataset), Options(sheet=dataset.sheet)
    raw, reader = opened(path, as_model(dataset.model), None, as_published)
    if not dataset.counts:
        prepared = PREPARATIONS.get(dataset.name, lambda same: replace(same, reading=()))
        first = prepared(reader.census(raw))
        account.reading += first.reading
        account.notes += first.notes
        account.time_name, account.culture_name = first.time_name, first.culture_name
        raw = from_frame(first.table, title)
    if Path(dataset.name).is_file():
        account.notes.append(
            f"The dataset {dataset.name!r} was read, not the file of that name. For the file, "
            f"write ./{dataset.name}."
        )
    return replace(raw, name=title)
