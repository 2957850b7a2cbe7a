"""The time of each row: which column gives it, and whether the other time columns agree."""

import contextlib
import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lpafit.census.cells import dates
from lpafit.census.cells.kinds import MONTH_NAMES, TIME_UNIT, distinct, each, label
from lpafit.census.cells.numerals import Numerals
from lpafit.census.files.raw import Account, Positions, Raw
from lpafit.census.options import Options, column_option
from lpafit.census.tidying.headings import UNITS, key, words
from lpafit.common.errors import LpafitError

Times = NDArray[np.float64]

_WITH_UNIT = re.compile(rf"({TIME_UNIT})[\s._]*(\d+)|(\d+)\s*({TIME_UNIT})", re.IGNORECASE)
_SLACK = 0.05  # of a step; two columns of numbers that differ by more disagree
_DATE_SLACK = 0.45  # dates may be days off, but not a census


@dataclass(frozen=True, eq=False)
class Clock:
    """Each row's time: a number, or a date in days."""

    values: Times
    dated: bool
    columns: list[int]
    others: list[int] = field(default_factory=list)  # time columns that ought to agree


def read_clock(raw: Raw, candidates: list[int], numerals: Numerals, options: Options) -> Clock:
    """The time, from the best of the columns that may hold it."""
    clock = _calendar(raw, candidates, numerals)
    if clock is None:
        varied = {n: len(distinct(raw.columns[n])[1]) for n in candidates if len(candidates) > 1}
        dated = [n for n in varied if dates.holds_dates(raw.columns[n]) or _says_date(raw, n)]
        finest = max((varied[n] for n in dated), default=0)
        # Beside a date, a year or a month is only a part of it.
        usable = [
            n
            for n in candidates
            if not (key(raw.headings[n]) in ("year", "month") and varied.get(n, 0) < finest)
        ]
        usable = [n for n in usable if varied.get(n, 2) > 1] or usable
        best = min(usable, key=lambda n: (n in dated, -varied.get(n, 0), not _says_unit(raw, n)))
        others = [n for n in usable if n != best]
        clock = Clock(*read_times(raw, best, numerals, options), [best], others)
    if (absent := np.isnan(clock.values)).any():
        complaint = "there is no time. Write it in, or delete the row if it is no census."
        raise raw.error(int(absent.argmax()), clock.columns[0], complaint)
    return clock


def _says_date(raw: Raw, index: int) -> bool:
    return "date" in words(raw.headings[index])


def _says_unit(raw: Raw, index: int) -> bool:
    return any(word in UNITS for word in words(raw.headings[index]))


def read_times(raw: Raw, index: int, numerals: Numerals, options: Options) -> tuple[Times, bool]:
    """A column as numbers, and whether they are dates, in days."""
    if dates.holds_dates(raw.columns[index]):
        return dates.read_dates(raw, index, options), True
    return _numbers(raw, index, numerals)


def _numbers(raw: Raw, index: int, numerals: Numerals) -> tuple[Times, bool]:
    column = raw.columns[index]
    if column.dtype.kind == "m":
        return np.asarray(column / pd.Timedelta(days=1), dtype=float), False
    if _WITH_UNIT.fullmatch(label(column[0])):
        codes, values = distinct(column)
        found = [_WITH_UNIT.fullmatch(label(cell)) for cell in values]
        if len({match and key(match[1] or match[4]) for match in found}) == 1:
            return np.array([float(m[2] or m[3]) for m in found if m])[codes], False
    numbers = numerals.read(index)
    days = dates.numbers_as_dates(numbers, _says_date(raw, index))
    return (numbers, False) if days is None else (days, True)


def _month(cell: object) -> float:
    name = label(cell).lower()
    if name[:3] in MONTH_NAMES and name.rstrip(".").isalpha():
        return MONTH_NAMES.index(name[:3]) + 1
    return int(name) if name.isdecimal() and len(name) < 3 else np.nan


def _calendar(raw: Raw, candidates: list[int], numerals: Numerals) -> Clock | None:
    """A date that is spread over columns for the year, the month and perhaps the day."""
    parts = {key(raw.headings[n]): n for n in candidates}
    if set(parts) - {"day"} != {"year", "month"}:
        return None
    month = each(raw.columns[parts["month"]], _month, float)
    day = numerals.read(parts["day"]) if "day" in parts else np.ones(len(raw))
    year = numerals.read(parts["year"])
    if not ((month >= 1) & (month <= 12)).any() or (month > 12).any() or (year < 1000).any():
        return None
    days = dates.from_parts(year, month, day)
    if (bad := np.isnan(days)).any():
        raise LpafitError(
            f"{raw.name}, {raw.quote(int(bad.argmax()))}: the columns {raw.named(candidates)} "
            "make no date. Correct them."
        )
    return Clock(days, True, candidates)


def compare_clocks(
    raw: Raw,
    clock: Clock,
    order: Positions,
    culture: Positions,
    numerals: Numerals,
    account: Account,
) -> None:
    """Refuse time columns that disagree. `order` sorts the rows by culture and time."""
    within = culture[order][1:] == culture[order][:-1]
    own = np.diff(clock.values[order])
    for index in clock.others:
        ways, dated = [], True
        # A column that cannot be read, such as the hour of the day, is no rival.
        with contextlib.suppress(LpafitError):
            if dates.holds_dates(raw.columns[index]):
                ways = dates.readings(raw, index, None)
            else:
                numbers, dated = _numbers(raw, index, numerals)
                ways = [numbers]
        slack = _DATE_SLACK if dated or clock.dated else _SLACK
        faults = [_disagreement(own, np.diff(way[order]), within, slack) for way in ways]
        headings = raw.headings[clock.columns[0]], raw.headings[index]
        if None in faults:
            if any(np.nansum(np.abs(np.diff(way[order])[within])) for way in ways):
                account.reading.append(f"The column {headings[1]!r} agrees with {headings[0]!r}.")
        elif faults:
            at = max(fault or 0 for fault in faults)
            raise LpafitError(
                f"{raw.name}: the columns {headings[0]!r} and {headings[1]!r} could each be the "
                f"time, and they disagree between {raw.quote(order[at])} and "
                f"{raw.quote(order[at + 1])}. Correct them, or choose one, as in "
                f"{column_option('time', headings[0])}."
            )


def _disagreement(own: Times, other: Times, within: NDArray[np.bool_], slack: float) -> int | None:
    """The first interval at which two columns are not in their usual proportion."""
    known = within & ~np.isnan(other)
    moving = known & (own > 0)
    if not other[known].any():
        return None  # it says when the culture began, or the like
    if not moving.any() or not (scale := np.median(other[moving] / own[moving])) > 0:
        return int((known & (other != 0)).argmax())
    off = known & (np.abs(other / scale - own) > slack * np.median(own[moving]))
    return int(off.argmax()) if off.any() else None
