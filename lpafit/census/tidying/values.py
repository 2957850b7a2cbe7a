"""The columns of a tidy table: counts, parameters, and whatever else the user keeps."""

import numpy as np
import pandas as pd

from lpafit.census.cells.kinds import (
    EMPTY,
    FIGURE,
    MISSING,
    Column,
    distinct,
    each,
    kind,
    kinds,
    label,
    labels,
    shown,
)
from lpafit.census.cells.numerals import Numerals
from lpafit.census.files.raw import Account, Mask, Positions, Raw, distinct_headings
from lpafit.census.options import Options, column_option
from lpafit.census.table import AFTER
from lpafit.census.tidying.headings import UNUSED, Vocabulary, key, words
from lpafit.census.tidying.roles import Roles, is_row_names

_YES, _NO = ("true", "t", "yes", "y", "1"), ("false", "f", "no", "n", "0")


def read_value(
    raw: Raw, role: str, index: int, vocabulary: Vocabulary, numerals: Numerals
) -> Column:
    """A column as what it was taken for."""
    if role == AFTER:
        return _flags(raw, index)
    if role in vocabulary.covariates:
        return _covariate(raw, index, numerals)
    if role in vocabulary.signed:
        return numerals.read(index)
    if role in vocabulary.observed:
        return numerals.counts(index)
    remedy = f" If the column is not {role}, ignore it: {column_option(raw.headings[index])}."
    if role in vocabulary.counted:
        return numerals.counts(index, remedy)
    values = numerals.read(index, percent=True, remedy=remedy)
    bounds = vocabulary.model.parameters[role]
    if (outside := (values < bounds.min) | (values > bounds.max)).any():
        at = int(outside.argmax())
        complaint = (
            f"{values[at]:g} is outside the bounds of the parameter {role}, {bounds.min:g} to "
            f"{bounds.max:g}. Correct it.{remedy}"
        )
        raise raw.error(at, index, complaint)
    return values


def _covariate(raw: Raw, index: int, numerals: Numerals) -> Column:
    """Numbers of any sign; or yes and no, as 1 and 0."""
    codes, names = labels(raw.columns[index])
    said = [name.lower() for name in names]
    if all(word in _YES + _NO or kind(word) <= MISSING for word in said) and "none" not in said:
        return np.array([1.0 if w in _YES else 0.0 if w in _NO else np.nan for w in said])[codes]
    return numerals.read(index)


def _flags(raw: Raw, index: int) -> Mask:
    column = raw.columns[index]
    clear = each(column, lambda cell: label(cell).lower() in _YES + _NO or kind(cell) <= MISSING)
    if not clear.all():
        at = int(clear.argmin())
        raise raw.error(at, index, f"{shown(column[at])} is neither True nor False. Correct it.")
    return each(column, lambda cell: label(cell).lower() in _YES)


def announce(role: str, heading: str, values: Column, options: Options, account: Account) -> None:
    """Say that a column sets a parameter: loudly, unless its heading can mean nothing else."""
    if np.isnan(values).all():
        return
    said = f"The column {heading!r} sets the parameter {role} wherever it is filled."
    if options.columns.get(role) or ("_" in role and key(heading) == key(role)):
        account.reading.append(said)
    else:
        account.notes.append(f"{said} If it is something else, give {column_option(heading)}.")


def drop_miscased(
    raw: Raw,
    order: Positions,
    follows: Mask,
    vocabulary: Vocabulary,
    roles: Roles,
    account: Account,
) -> None:
    """Take the parameter r from a column R that keeps changing: it was measured, and not set.

    `order` sorts the rows, and `follows` tells which of them come a census after the one before.
    """
    for role, index in list(roles.values.items()):
        heading = raw.headings[index]
        if index in roles.given or not vocabulary.miscased(role, heading):
            continue
        codes = labels(raw.columns[index])[0][order]
        filled = kinds(raw.columns[index])[order] > MISSING
        changes = (np.diff(codes) != 0)[follows & filled[1:] & filled[:-1]]
        if 2 * changes.sum() > len(changes):
            del roles.values[role]
            account.notes.append(
                f"The column {heading!r} changes from row to row, so it is not taken for the "
                f"parameter {role}. If it does set {role}, give {column_option(role, heading)}."
            )


def note_left_out(raw: Raw, vocabulary: Vocabulary, roles: Roles, account: Account) -> None:
    """Note a column such as "Large larvae", which may belong in a stage's count."""
    taken = roles.taken()
    spare = [n for n, h in enumerate(raw.headings) if n not in taken and not vocabulary.meanings(h)]
    for stage in vocabulary.observed if spare and not roles.tidy else ():
        names = vocabulary.stage_words(stage)
        akin = [n for n in spare if names & set(words(raw.headings[n]))]
        if akin := [n for n in akin if not {"dead", "unused"} & set(words(raw.headings[n]))]:
            remedy = "Add such a column to its stage yourself if it belongs there."
            if len(vocabulary.observed) == 1:
                remedy = f"To read it instead, give {column_option(stage, raw.headings[akin[0]])}."
            account.notes.append(f"Not counted in any stage: {raw.named(akin)}. {remedy}")


def says_simulated(raw: Raw) -> bool:
    """Whether the table has a column `simulated` that says yes."""
    found = [n for n, heading in enumerate(raw.headings) if heading.lower() == "simulated"]
    return any(name.lower() in _YES for n in found for name in labels(raw.columns[n])[1])


def free_heading(heading: str, vocabulary: Vocabulary, taken: list[str]) -> str:
    """A heading under which a column that is only kept will never be taken for anything."""
    meanings = set(vocabulary.meanings(heading)) - {"time", vocabulary.level, vocabulary.count}
    if meanings or heading in ("culture", "time"):
        heading += UNUSED
    return distinct_headings([*taken, heading])[-1] if heading in taken else heading


def kept_columns(
    raw: Raw, used: set[int], vocabulary: Vocabulary, numerals: Numerals
) -> dict[str, Column]:
    """The columns that have no role, for `vary` and `noise_by` to name."""
    kept: dict[str, Column] = {}
    for index, heading in enumerate(raw.headings):
        if heading in vocabulary.hidden and (kinds(raw.columns[index]) <= MISSING).all():
            continue  # as this reader writes a stage that was not counted
        if index not in used and not is_row_names(raw, index):
            name = free_heading(heading, vocabulary, list(kept))
            kept[name] = _typed(raw, index, numerals) if raw.from_file else _stripped(raw, index)
    return kept


def _stripped(raw: Raw, index: int) -> Column:
    """A DataFrame's column as it is, but for odd spaces, which would make two levels of one."""
    column = raw.columns[index]
    if column.dtype.kind != "O" or isinstance(column, pd.Categorical):
        return column
    codes, values = distinct(column)
    cells = [" ".join(cell.split()) if isinstance(cell, str) else cell for cell in values]
    if all(new == old for new, old in zip(cells, values, strict=True) if isinstance(old, str)):
        return column
    return np.fromiter(cells, object, len(values))[codes]


def _typed(raw: Raw, index: int, numerals: Numerals) -> Column:
    """A file's column as numbers if nothing is lost by that, and else as text."""
    codes, names = labels(raw.columns[index])
    found = kinds(np.array(names, dtype=object))
    numeric = found.max() == FIGURE and "none" not in map(str.lower, names)
    if numeric and (numbers := numerals.attempt(index)) is not None:
        known = numbers[~np.isnan(numbers)]
        if len(pd.unique(known)) == (found == FIGURE).sum():
            whole = len(known) == len(numbers) and (known % 1 == 0).all()
            return numbers.astype(np.int64) if whole and np.abs(known).max() < 1e15 else numbers
    # "none" is a treatment, and "NA" is none at all.
    blank = (found == EMPTY) | np.array([name in ("NA", "NaN", "nan", "#N/A") for name in names])
    return np.where(blank, np.nan, np.array(names, dtype=object))[codes]
