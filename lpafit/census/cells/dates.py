"""Cells as dates, in days since 1970."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lpafit.census.cells.kinds import FIGURE, MISSING, MONTH_NAMES, clean, distinct, kind, shown
from lpafit.census.files.raw import Raw
from lpafit.census.options import Options

_EPOCH = datetime.datetime(1970, 1, 1)
_THREE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:[T\s]+(\d{1,2}:.*))?")
_YEAR_MONTH = re.compile(r"(\d{4})[-/](\d\d?)|(\d\d?)/(\d{4})")
_NAMED = re.compile("|".join(MONTH_NAMES), re.IGNORECASE)
_SERIAL_1970 = 25_569  # a spreadsheet's number for 1 January 1970


def is_date(cell: Any) -> bool:
    """Whether a cell is written as a date."""
    if isinstance(cell, str):
        text = clean(cell)
        return kind(text) == FIGURE and bool(
            _THREE.fullmatch(text) or _YEAR_MONTH.fullmatch(text) or _NAMED.search(text)
        )
    return isinstance(cell, datetime.date | np.datetime64 | pd.Period) and not pd.isna(cell)


def holds_dates(column: Any) -> bool:
    """Whether most of a column's values are written as dates."""
    if column.dtype.kind in "iufbmM":
        return bool(column.dtype.kind == "M")
    values = [cell for cell in distinct(column[:2000])[1] if kind(cell) > MISSING]
    return sum(map(is_date, values)) * 2 >= len(values) > 0


def are_years(names: list[str]) -> bool:
    """Whether texts are years in order, forwards or backwards, and mostly close together."""
    if len(names) < 2 or not all(re.fullmatch("(1[5-9]|2[01])[0-9][0-9]", name) for name in names):
        return False
    intervals = np.diff([int(name) for name in names])
    ordered = (intervals > 0).all() or (intervals < 0).all()
    return bool(ordered and np.median(np.abs(intervals)) <= 10)


def _days(moment: Any) -> float:
    if isinstance(moment, pd.Period):
        moment = moment.to_timestamp()
    if not isinstance(moment, datetime.datetime):
        moment = pd.Timestamp(moment)
    # By the clock on the wall, so that summer time does not move a daily census.
    return float((moment.replace(tzinfo=None) - _EPOCH) / datetime.timedelta(days=1))


def _from_text(text: str, order: str) -> datetime.datetime:
    from dateutil import parser

    if found := _THREE.fullmatch(text):
        order = "ymd" if len(found[1]) == 4 else order
        part = dict(zip(order, found.group(1, 3, 4), strict=True))
        year = int(part["y"])
        if len(part["y"]) not in (2, 4):
            raise ValueError(text)
        year += 0 if len(part["y"]) == 4 else 1900 if year > 49 else 2000
        day = datetime.datetime(year, int(part["m"]), int(part["d"]))
        return parser.parse(found[5], default=day, ignoretz=True) if found[5] else day
    if found := _YEAR_MONTH.fullmatch(text):
        return datetime.datetime(int(found[1] or found[4]), int(found[2] or found[3]), 1)
    moment = parser.parse(text, default=datetime.datetime(4, 1, 1), ignoretz=True)
    if moment.year == 4:
        raise ValueError(text)  # it has no year
    return moment


def _reading(values: list[Any], order: str) -> NDArray[np.float64]:
    """Distinct cells as days: NaN if missing, and infinite if they are no date in that order."""
    days = np.full(len(values), np.inf)
    for place, cell in enumerate(values):
        try:
            if kind(cell) <= MISSING:
                days[place] = np.nan
            elif is_date(cell):
                days[place] = _days(
                    _from_text(clean(cell), order) if isinstance(cell, str) else cell
                )
        except (ValueError, OverflowError):
            continue
    return days


def readings(raw: Raw, index: int, dayfirst: bool | None) -> list[NDArray[np.float64]]:
    """Each way in which the whole column can be read as dates."""
    column = raw.columns[index]
    if column.dtype.kind == "M":
        moments = pd.DatetimeIndex(column).tz_localize(None).to_numpy()
        return [(moments - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")]
    codes, values = distinct(column)
    triples = [_THREE.fullmatch(clean(cell)) for cell in values if isinstance(cell, str)]
    unsure = [found for found in triples if found and len(found[1]) < 4]
    orders = ["dmy", "mdy"] if dayfirst is None and unsure else ["dmy" if dayfirst else "mdy"]
    found = [_reading(values, order) for order in orders]
    valid = [days for days in found if not np.isinf(days).any()]
    if not valid:
        bad = np.isinf(min(found, key=lambda days: np.isinf(days).sum()))[codes]
        at = int(bad.argmax())
        order = ""
        if unsure:
            whose = "of the others" if dayfirst is None else "asked for"
            order = f", in the order of day and month {whose}"
        complaint = (
            f"{shown(column[at])} is not a date{order}. Write it with its year, best as 2024-01-31."
        )
        raise raw.error(at, index, complaint)
    if dayfirst is None and unsure and all(len(found[4]) == 2 for found in unsure):
        _refuse_year_first(raw, index, _reading(values, "ymd"), valid)
    if len(valid) == 2 and np.array_equal(valid[0], valid[1], equal_nan=True):
        valid.pop()
    return [days[codes] for days in valid]


def _refuse_year_first(
    raw: Raw, index: int, year_first: NDArray[np.float64], valid: list[NDArray[np.float64]]
) -> None:
    """24-01-15 passes for a day in 2015, but a column of such dates then spans decades."""

    def span(days: NDArray[np.float64]) -> float:
        return float(np.nanmax(days) - np.nanmin(days))

    if not np.isinf(year_first).any() and span(year_first) < min(map(span, valid)):
        complaint = (
            f"{shown(raw.columns[index][0])} may start or end with its year. Write years in full; "
            "or, if they come last, give dayfirst=True (--dayfirst) or dayfirst=False "
            "(--monthfirst)."
        )
        raise raw.error(0, index, complaint)


def read_dates(raw: Raw, index: int, options: Options) -> NDArray[np.float64]:
    """A column of dates, if the order of day and month is beyond doubt."""
    first, *others = readings(raw, index, options.dayfirst)
    if others:
        at = int((np.abs(first - others[0]) > 0).argmax())
        complaint = (
            f"{shown(raw.columns[index][at])} may be {iso(first[at])} or {iso(others[0][at])}, and "
            "no other date tells which. Give dayfirst=True (--dayfirst) for the first, or "
            "dayfirst=False (--monthfirst) for the second."
        )
        raise raw.error(at, index, complaint)
    return first


def numbers_as_dates(numbers: NDArray[np.float64], dated: bool) -> NDArray[np.float64] | None:
    """20240131 as days; under a heading that says "date", a spreadsheet's 45322 as well."""
    known = numbers[~np.isnan(numbers)]
    if not len(known):
        return None
    if dated and known.min() >= 10_000 and known.max() < 80_000:
        return numbers - _SERIAL_1970
    if known.min() > 17e6 and known.max() < 22e6 and not (known % 1).any():
        days = from_parts(numbers // 10_000, numbers // 100 % 100, numbers % 100)
        return days if np.isnan(days).sum() == len(numbers) - len(known) else None
    return None


def from_parts(year: Any, month: Any, day: Any) -> NDArray[np.float64]:
    """Days from years, months and days; NaN where they make no date."""
    parts = pd.DataFrame({"year": year, "month": month, "day": day})
    moments = pd.to_datetime(parts.where(parts.abs() < 1e4), errors="coerce").to_numpy()
    return (moments - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")


def iso(days: float) -> str:
    """A day as 2024-01-31."""
    return str(np.datetime64(int(np.floor(days)), "D"))
