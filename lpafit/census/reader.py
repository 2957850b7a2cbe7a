"""From whatever a user has to a checked, tidy census."""

from dataclasses import replace
from pathlib import Path
from typing import IO, Any, TypeAlias

import pandas as pd

from lpafit.census import catalog
from lpafit.census.files import delimited, source, workbook
from lpafit.census.files.frames import as_frame
from lpafit.census.files.grid import table_in
from lpafit.census.files.raw import Account, Raw, from_frame
from lpafit.census.options import Columns, Options, checked_options, column_option, option
from lpafit.census.preparations import PREPARATIONS
from lpafit.census.table import Census
from lpafit.census.tidying.headings import vocabulary_of
from lpafit.census.tidying.roles import NoColumn
from lpafit.census.tidying.tidy import tidy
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
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    duplicates: str = "error",
) -> pd.DataFrame:
    """Read a census as a laboratory keeps it, and return it tidy. docs/data.md has the rules.

    Parameters
    ----------
    source : path, str, open file or DataFrame
        A text file or workbook, a dataset's name, or "-" for standard input.
    model : str, path or Model
        Its stages and parameters are what the headings are matched with.
    columns : mapping, optional
        Headings for what is not recognised, or is recognised wrongly:
        ``{"L": "Small larvae", "culture": ["Strain", "Rep"]}``. ``{"b": None}`` ignores a column.
    sheet : str, optional
        The name of a workbook's sheet; needed if several hold a census.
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


def as_census(data: CensusLike, model: ModelLike, **given: Any) -> Census:
    """`read_census` for the package's own use: it warns of nothing, and passes a Census through."""
    if isinstance(data, Census):
        return data
    options = checked_options(**given)
    if dataset := catalog.find(data):
        return _dataset(dataset, as_model(model), options)
    frame, left_out = as_frame(data, options)
    if frame is not None:
        columns = {name: own for name, own in options.columns.items() if name not in left_out}
        return _frame(frame, as_model(model), replace(options, columns=columns))
    return _file(data, as_model(model), options)


def _census(raw: Raw, name: str, model: Model, options: Options, account: Account) -> Census:
    table = tidy(raw, vocabulary_of(model), options, account)
    reading, notes = (tuple(dict.fromkeys(said)) for said in (account.reading, account.notes))
    census = Census(
        table=table,
        name=name,
        simulated=account.simulated,
        reading=reading,
        notes=notes,
        origin=account.origin,
    )
    table.attrs.update(census.attrs)
    return census


def _refuse_sheet(name: str, options: Options) -> None:
    if options.sheet is not None:
        raise LpafitError(f"{name} is not a workbook, so it has no sheets. Leave sheet out.")


def _frame(frame: pd.DataFrame, model: Model, options: Options) -> Census:
    name = plain(frame.attrs.get("name", Census.name))
    _refuse_sheet(name, options)
    account = Account(simulated=bool(frame.attrs.get("simulated")))
    if isinstance(origin := frame.attrs.get("origin"), float):
        account.origin = origin
    return _census(from_frame(frame, name), name, model, options, account)


def _file(data: Any, model: Model, options: Options) -> Census:
    name, content = source.load(data)
    vocabulary, account = vocabulary_of(model), Account()
    if isinstance(content, bytes) and source.is_r_file(content):
        from lpafit.census.files.r_tables import census_object  # slow to import

        raw = census_object(name, content, options, account)
        return _census(raw, Path(name).name, model, options, account)
    if isinstance(content, bytes) and workbook.is_workbook(content):
        grid = workbook.census_sheet(name, content, vocabulary, options, account)
    else:
        _refuse_sheet(name, options)
        text = source.decode(name, content, options.encoding, account)
        grid = delimited.split(name, text, vocabulary, options)
        del text
    raw = table_in(grid, vocabulary, options, account)
    del content, grid
    return _census(raw, Path(name).name, model, options, account)


def _dataset(dataset: catalog.Dataset, model: Model, options: Options) -> Census:
    """A dataset as its own model reads it, and then as the user's model and options do."""
    own = as_model(dataset.model)
    _refuse_sheet(f"The dataset {dataset.name!r}", options)
    first = _file(catalog.locate(dataset), own, Options(sheet=dataset.sheet))
    first = PREPARATIONS.get(dataset.name, lambda same: replace(same, reading=()))(first)
    account = Account(list(first.reading), list(first.notes), dataset.simulated)
    if Path(dataset.name).is_file():
        account.notes.append(
            f"The dataset {dataset.name!r} was read, not the file of that name. For the file, "
            f"write ./{dataset.name}."
        )
    raw = from_frame(first.table, f"The dataset {dataset.name!r}")
    try:
        return _census(raw, dataset.name, model, options, account)
    except NoColumn:
        if model.stages == own.stages:
            raise
        raise LpafitError(
            f"The dataset {dataset.name!r} counts {listing(own.stages)}, and is meant for a model "
            f"such as {option('model', dataset.model)}. For the model {model.name!r}, name the "
            f"columns of {listing(model.stages)}, as in "
            f"{column_option(model.stages[0], own.stages[-1])}."
        ) from None
