"""The reader's options and limits, and how a message names an option."""

import codecs
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, TypeAlias

from lpafit.common.checks import one_of
from lpafit.common.errors import LpafitError
from lpafit.common.flags import Flag
from lpafit.common.text import plain

MAX_BYTES = 500_000_000
MAX_UNPACKED_BYTES = 1_000_000_000
MAX_ROWS = 5_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 50_000_000
MAX_R_TEXTS = 5_000_000
MAX_SELECTED = 10_000

Columns: TypeAlias = Mapping[str, str | Sequence[str] | None]


@dataclass(frozen=True)
class Options:
    """The arguments of `read_census`, checked. In `columns`, no headings means "ignore"."""

    columns: Annotated[
        dict[str, tuple[str, ...]],
        Flag(
            "--column",
            "NAME=HEADING",
            "Which column holds what: L='Small larvae', or culture=Strain,Rep. With nothing "
            "after =, as in b=, the column is ignored. May be repeated.",
            "pairs",
        ),
    ] = field(default_factory=dict)
    select: Annotated[
        dict[str, Any],
        Flag(
            "--select",
            "COLUMN=VALUE",
            "Read some rows only: species=tern, site=north,south or year=1990:2010. May be "
            "repeated.",
            "pairs",
        ),
    ] = field(default_factory=dict)
    sheet: Annotated[
        str | None, Flag("--sheet", "NAME", "The workbook's sheet, or the R file's object.")
    ] = None
    encoding: Annotated[
        str | None, Flag("--encoding", "NAME", "A text file's encoding, such as cp1252.")
    ] = None
    decimal: Annotated[str | None, Flag("--decimal", "MARK", "The decimal mark: '.' or ','.")] = (
        None
    )
    dayfirst: Annotated[
        bool | None,
        Flag("--dayfirst/--monthfirst", None, "Is 01/02/2024 in February, or January?", "switch"),
    ] = None
    duplicates: Annotated[
        str,
        Flag(
            "--duplicates",
            "RULE",
            "A time listed twice in a culture: error (the default), or before-after (a "
            "manipulation).",
        ),
    ] = "error"


def checked_options(**arguments: Any) -> Options:
    """Options from what a user gave."""
    import numpy as np  # not above, since `lpafit --help` reads this file

    given = Options(**arguments)
    columns, encoding, decimal = given.columns, given.encoding, given.decimal
    dayfirst = given.dayfirst
    if columns is not None and not isinstance(columns, Mapping):
        raise LpafitError(
            f"columns must map names to headings, as in {{'L': 'Small larvae'}}, not {columns!r}."
        )
    if dayfirst is not None and not isinstance(dayfirst, bool | np.bool_):
        raise LpafitError(f"dayfirst must be True, False or None, not {dayfirst!r}.")
    if encoding is not None:
        try:
            "".encode(codecs.lookup(encoding).name)
        except (LookupError, TypeError, ValueError):
            raise LpafitError(
                f"Unknown encoding {encoding!r}. Use a name such as utf-8, cp1252 or shift_jis."
            ) from None
    return replace(
        given,
        columns={str(name): _headings(own) for name, own in (columns or {}).items()},
        select=_selection(given.select),
        sheet=None if given.sheet is None else str(given.sheet),
        decimal=None if decimal is None else one_of("decimal mark", decimal, (".", ",")),
        dayfirst=None if dayfirst is None else bool(dayfirst),
        duplicates=one_of("rule for duplicates", given.duplicates, ("error", "before-after")),
    )


def _selection(given: Any) -> dict[str, Any]:
    """Each column's choice as one value, a list, or a tuple, which may be a range."""
    example = "{'species': 'tern', 'year': (1990, 2010)} (--select species=tern)"
    if given is not None and not isinstance(given, Mapping):
        raise LpafitError(f"select must map columns to values, as in {example}, not {given!r}.")
    found = {}
    for name, wanted in (given or {}).items():
        several = isinstance(wanted, Iterable) and getattr(wanted, "ndim", 1) > 0
        if several and not isinstance(wanted, str | tuple):
            wanted = list(itertools.islice(wanted, MAX_SELECTED + 1))
        values = wanted if isinstance(wanted, list | tuple) else [wanted]
        nested = any(isinstance(v, Iterable | slice) and not isinstance(v, str) for v in values)
        if wanted is None or nested or callable(wanted) or not 0 < len(values) <= MAX_SELECTED:
            raise LpafitError(
                f"select must give {plain(name)} a value, a list of at most {MAX_SELECTED:,} or a "
                f"(low, high) range, as in {example}."
            )
        found[str(name)] = wanted
    return found


def _headings(given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    several = isinstance(given, Sequence) or getattr(given, "ndim", 0) == 1
    return tuple(map(str, given)) if several and not isinstance(given, str) else (str(given),)


def _quoted(word: str) -> str:
    # Double quotes work in the shells of Windows too.
    bare = all(letter.isalnum() or letter in "_-=,." for letter in word)
    return plain(word if bare else f'"{word}"')


def option(name: str, value: str) -> str:
    """An option as Python and the command line spell it."""
    return f"{name}={value!r} (--{name} {_quoted(value)})"


def column_option(name: str, *headings: str) -> str:
    """The option that takes these columns for `name`; with none, the one that ignores `name`."""
    return columns_option({name: headings})


def columns_option(columns: Mapping[str, Sequence[str]]) -> str:
    """The same for several names."""
    given = {k: list(own) if len(own) > 1 else next(iter(own), None) for k, own in columns.items()}
    flags = (f"--column {_quoted(name + '=' + ','.join(own))}" for name, own in columns.items())
    return f"columns={given!r} ({' '.join(flags)})"


def select_option(heading: str, value: object) -> str:
    """The option that reads the rows with this value."""
    return f"select={ ({heading: value})!r} (--select {_quoted(f'{heading}={value}')})"


def check_size(name: str, rows: int, columns: int) -> None:
    """Refuse a table beyond the limits."""
    sizes = (
        ("rows", rows, MAX_ROWS),
        ("columns", columns, MAX_COLUMNS),
        ("cells", rows * columns, MAX_CELLS),
    )
    for what, size, most in sizes:
        if size > most:
            raise LpafitError(
                f"{name} has more than {most:,} {what}, the limit for a census. Split it, or "
                "delete what is no part of the census."
            )
