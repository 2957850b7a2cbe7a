"""`select`: the rows that have a value, one of several, or one within a range."""

import contextlib
import numbers
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lpafit.census.cells.dates import holds_dates, iso
from lpafit.census.cells.kinds import FIGURE, Column, kind, label, labels
from lpafit.census.cells.numerals import Numerals
from lpafit.census.files.raw import Account, Mask, Raw
from lpafit.census.layouts.rows import Rows
from lpafit.census.options import Options
from lpafit.census.tidying.headings import key
from lpafit.census.tidying.roles import Roles, look_up
from lpafit.census.tidying.times import Times, read_clock, read_times
from lpafit.common.checks import suggestion
from lpafit.common.errors import LpafitError
from lpafit.common.text import listing

_RANGE = re.compile(r"([^:]*?)\s*(?::|\.\.)\s*([^:]*)")
_PERIOD = re.compile(r"(\d{4})(?:-?(\d\d)(?:-?(\d\d))?)?(?:[T ]00:00:00)?")

# Reads a column as numbers, and tells whether they are dates, in days.
Measure = Callable[[], tuple[Times, bool]]


def by_headings(
    raw: Raw, select: Mapping[str, Any], options: Options, account: Account
) -> tuple[Raw, dict[str, Any]]:
    """The rows that the table's own columns select, and what names no such column."""
    later = {}
    for name, wanted in select.items():
        if (index := look_up(name, raw.headings)) is None:
            later[name] = wanted
        else:
            raw = _by_column(raw, index, name, wanted, options, account)
    return raw, later


def selected(raw: Raw, roles: Roles, options: Options, account: Account) -> tuple[Raw, Any]:
    """The rows that are selected, and what is asked of the cultures' names, which come later."""
    raw, later = by_headings(raw, options.select, options, account)
    # A tidy table remembers what its file called the time and the culture.
    former = {key(account.time_name): "time", key(account.culture_name): "culture"}
    for name in list(later):
        if key(name) and (role := former.get(key(name), name)) not in later:
            later[role] = later.pop(name)
    cultures = later.pop("culture", None)
    for name, wanted in later.items():
        if name in roles.values:
            raw = _by_column(raw, roles.values[name], name, wanted, options, account)
        elif name == "time" and roles.times:
            raw = _by_time(raw, roles.times, wanted, options, account)
        else:
            raise LpafitError(
                f"select (--select) names the column {name!r}, which {raw.name} does not have. "
                f"{suggestion(name, dict.fromkeys([*raw.headings, 'culture']))}"
            )
    return raw, cultures


def by_culture(rows: Rows, wanted: Any, name: str, options: Options, account: Account) -> Rows:
    """The rows of the cultures that are selected, under the names of the tidy table."""
    names = np.array(rows.names, dtype=object)[rows.culture]
    table = Raw(name, ["culture"], [names], np.arange(len(names)))
    return rows.take(_by_column(table, 0, "culture", wanted, options, account).rows)


def _by_column(
    raw: Raw, index: int, name: str, wanted: Any, options: Options, account: Account
) -> Raw:
    def measure() -> tuple[Times, bool]:
        return read_times(raw, index, Numerals(raw, [index], options.decimal, Account()), options)

    return _taken(raw, raw.columns[index], measure, name, wanted, account)


def _by_time(raw: Raw, times: list[int], wanted: Any, options: Options, account: Account) -> Raw:
    clock = read_clock(raw, times, Numerals(raw, times, options.decimal, Account()), options)
    column = clock.values
    if clock.dated:
        column = np.floor(column).astype(np.int64).astype("datetime64[D]").astype("datetime64[s]")
    return _taken(raw, column, lambda: (clock.values, clock.dated), "time", wanted, account)


def _taken(
    raw: Raw, column: Column, measure: Measure, name: str, wanted: Any, account: Account
) -> Raw:
    codes, names = labels(column)
    where = f"select (--select): in {raw.name}, the column {name!r}"
    if ends := _as_range(wanted, names):
        keep = _within(*ends, measure, where)
        said = " ".join(
            f"{word} {label(end)}"
            for word, end in zip(("from", "to"), ends, strict=True)
            if end is not None
        )
    else:
        values = wanted if isinstance(wanted, list | tuple) else [wanted]
        if isinstance(wanted, str) and label(wanted) not in names:
            values = wanted.split(",")
        keep = np.zeros(len(raw), bool)
        for value in values:
            keep |= _equal(value, codes, names, measure, where, dated=holds_dates(column))
        said = listing(map(label, values))
    account.reading.append(f"Selected by {name} {said}: {keep.sum():,} of {len(raw):,} rows.")
    return raw.take(keep)


def _as_range(wanted: Any, names: list[str]) -> tuple[Any, Any] | None:
    """The ends of (1990, 2000) or of "1990:2000". A pair of names is a list."""
    if (
        isinstance(wanted, str)
        and label(wanted) not in names
        and (found := _RANGE.fullmatch(wanted))
    ):
        wanted = (found[1] or None, found[2] or None)
    if not isinstance(wanted, tuple) or len(wanted) != 2:
        return None
    measurable = all(end is None or kind(end) == FIGURE for end in wanted)
    return (wanted[0], wanted[1]) if measurable else None


def _span(value: Any, dated: bool, where: str) -> tuple[float, float]:
    """The least and the most that a value stands for: 2020, among dates, is the whole year."""
    with contextlib.suppress(ValueError, OverflowError):
        if not dated:
            number = float(value if isinstance(value, numbers.Real) else label(value))
            # A month is 0.0833 of a year, give or take rounding.
            return number - 1e-12 * abs(number), number + 1e-12 * abs(number)
        if found := _PERIOD.fullmatch(label(value)):
            period = np.datetime64("-".join(filter(None, found.groups())))
            start, end = (
                float(p.astype("datetime64[D]").astype(int)) for p in (period, period + 1)
            )
            return start, end - 1e-6
    kinds = "dates, such as 2024-01-31, 2024-01 or 2024" if dated else "numbers"
    raise LpafitError(f"{where} holds {kinds}, and {label(value)!r} is none. Correct it.")


def _within(low: Any, high: Any, measure: Measure, where: str) -> Mask:
    try:
        values, dated = measure()
    except LpafitError as error:
        raise LpafitError(f"select (--select): a range needs numbers or dates. {error}") from None
    least = -np.inf if low is None else _span(low, dated, where)[0]
    most = np.inf if high is None else _span(high, dated, where)[1]
    keep = (values >= least) & (values <= most)
    if not keep.any():
        known = pd.Series(values).dropna()
        ends = [iso(end) if dated else f"{end:g}" for end in known.agg(["min", "max"]).dropna()]
        raise LpafitError(
            f"{where} has nothing from {label(low) or 'the start'} to {label(high) or 'the end'}. "
            f"It runs from {' to '.join(ends) or 'blank to blank'}; give the lower end first."
        )
    return keep


def _equal(
    value: Any, codes: np.ndarray, names: list[str], measure: Measure, where: str, *, dated: bool
) -> Mask:
    text = label(value)
    if text in names:
        return np.asarray(codes == names.index(text))
    if alike := [n for n, name in enumerate(names) if name.casefold() == text.casefold()]:
        return np.isin(codes, alike)
    if dated or kind(text) == FIGURE:
        with contextlib.suppress(LpafitError):
            return _within(value, value, measure, where)
    raise LpafitError(f"{where} has no {text!r}. {suggestion(text, names[:10_000])}")
