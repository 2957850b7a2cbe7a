"""Cells as numbers, whichever marks they use for decimals and thousands."""

import numbers
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpafit.census.cells.kinds import (
    FIGURE,
    MAYBE_ZERO,
    MISSING,
    clean,
    distinct,
    kind,
    shown,
)
from lpafit.census.files.raw import Account, Raw
from lpafit.census.options import option
from lpafit.common.errors import LpafitError

_OTHER = {".": ",", ",": "."}
# 1,234 and 1.234 are a thousand and more to some, and little more than one to others.
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}")


def _pattern(decimal: str) -> re.Pattern[str]:
    gap = rf"[{_OTHER[decimal]}\s'’]"
    grouped = rf"[1-9]\d{{0,2}}(?:{gap}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    whole = rf"{grouped}|\d+"
    return re.compile(
        rf"([-+−]?)(?=[{decimal}]?\d)({whole})?(?:[{decimal}](\d*))?(?:[eE]([-+]?\d+))?(\s?%)?"
    )


_NUMBER = {decimal: _pattern(decimal) for decimal in _OTHER}


def _value(cell: Any, decimal: str, percent: bool) -> float | None:
    """The number in a cell: NaN if it is missing, and None if it is something else."""
    if kind(cell) <= MISSING:
        return np.nan
    if not isinstance(cell, str):
        real = isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex)
        return float(cell) if real else None  # type: ignore[arg-type]
    text = clean(cell)
    found = _NUMBER[decimal].fullmatch(text)
    if not found or (found[5] and not percent):
        return np.inf if text.lower().lstrip("+-") in ("inf", "infinity", "∞") else None
    sign, whole, fraction, exponent, share = found.groups("")
    digits = re.sub(r"\D", "", whole)
    value = float(f"{sign.replace('−', '-')}0{digits}.{fraction}e{exponent or 0}")
    return value / 100 if share else value


def _plain_values(values: list[Any], decimal: str) -> NDArray[np.float64] | None:
    """The quick way for text that is all ordinary numbers, or blank."""
    try:
        text = "|".join(values)
    except TypeError:
        return None
    if re.search(rf"[^0-9eE|+{decimal}-]", text.replace("NA", "")):
        return None
    cells = text.replace(decimal, ".").split("|")
    try:
        found = np.array(["nan" if cell in ("", "NA") else cell for cell in cells], dtype=float)
    except ValueError:
        return None
    return found if len(found) == len(values) else None


def _telling(values: Iterable[Any]) -> str | None:
    """The decimal mark of the first cell that can be read in one way only."""
    for cell in values:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark in _NUMBER if _NUMBER[mark].fullmatch(clean(cell))]
            if len(marks) == 1:
                return marks[0]
    return None


class Numerals:
    """Reads the numbers of one table. Its `telling` columns show each other the decimal mark."""

    def __init__(
        self, raw: Raw, telling: Iterable[int], decimal: str | None, account: Account
    ) -> None:
        self._raw, self._telling, self._decimal = raw, list(telling), decimal
        self._account = account
        self._marks: set[str | None] | None = None

    def read(self, index: int, *, percent: bool = False, remedy: str = "") -> NDArray[np.float64]:
        """A column as finite numbers, with NaN for what is missing."""
        column = self._raw.columns[index]
        if column.dtype.kind in "iuf":
            plain = isinstance(column, np.ndarray)
            found = column.astype(float) if plain else column.to_numpy(float, na_value=np.nan)
        else:
            found = self._parse(index, percent, remedy)
        if (infinite := np.isinf(found)).any():
            at = int(infinite.argmax())
            complaint = f"{shown(column[at])} is infinite. Correct it, or leave it blank.{remedy}"
            raise self._raw.error(at, index, complaint)
        return found

    def counts(self, index: int, remedy: str = "") -> NDArray[np.float64]:
        """A column as numbers that are not below 0."""
        found = self.read(index, remedy=remedy)
        if (negative := found < 0).any():
            at = int(negative.argmax())
            complaint = (
                f"a count cannot be negative, but this is {found[at]:g}. Correct it, or leave it "
                f"blank if it stands for a missing count.{remedy}"
            )
            raise self._raw.error(at, index, complaint)
        return found

    def within(self, part: Raw) -> "Numerals":
        """The reader of some of the table's rows, which the other rows still inform."""
        return Numerals(part, (), self._decimal or self._shared_mark(), self._account)

    def _shared_mark(self) -> str | None:
        if self._marks is None:
            columns = (self._raw.columns[other] for other in self._telling)
            self._marks = {_telling(distinct(c)[1]) for c in columns if c.dtype.kind == "O"}
        marks = self._marks - {None}
        return marks.pop() if len(marks) == 1 else None

    def attempt(self, index: int) -> NDArray[np.float64] | None:
        """A column that is not used as numbers, if it is beyond doubt that it holds numbers."""
        trial = Numerals(self._raw, self._telling, self._decimal, Account())
        trial._marks = self._marks
        try:
            return trial.read(index)
        except LpafitError:
            return None

    def _parse(self, index: int, percent: bool, remedy: str) -> NDArray[np.float64]:
        codes, values = distinct(self._raw.columns[index])
        decimal = self._decimal or _telling(values) or self._settle(index, codes, values)
        if (quick := _plain_values(values, decimal)) is not None:
            return quick[codes]
        found = [_value(cell, decimal, percent) for cell in values]
        if None in found:
            place = found.index(None)
            complaint = f"{shown(values[place])} is not a number"
            if _value(values[place], _OTHER[decimal], percent) is not None:
                complaint += f" if the decimal mark is {decimal!r}"
                remedy = f" Or give {option('decimal', _OTHER[decimal])}.{remedy}"
            complaint += f". Correct it, or leave it blank if it is missing.{remedy}"
            raise self._raw.error(int((codes == place).argmax()), index, complaint)
        for place, cell in enumerate(values):
            if isinstance(cell, str) and clean(cell).lower() in MAYBE_ZERO:
                self._account.notes.append(
                    f"In column {self._raw.named([index])}, {shown(cell)} was read as missing "
                    f"({self._raw.where(np.flatnonzero(codes == place))}). If it means 0, write 0."
                )
        return np.array(found, dtype=float)[codes]

    def _settle(self, index: int, codes: NDArray[np.intp], values: list[Any]) -> str:
        """The decimal mark of a column none of whose own cells tells it."""
        unsure = {
            place: found[1]
            for place, cell in enumerate(values)
            if isinstance(cell, str) and (found := _EITHER.fullmatch(clean(cell)))
        }
        if not unsure:
            return "."
        if shared := self._shared_mark():
            return shared
        place, mark = next(iter(unsure.items()))
        at, cell = int((codes == place).argmax()), clean(values[place])
        among_whole = sum(kind(value) == FIGURE for value in values) > len(unsure)
        separator = self._raw.separator
        if separator != "," and (mark == "," or among_whole or separator == ";"):
            complaint = (
                f"{cell!r} may be {cell.replace(mark, '')} or about {cell.split(mark)[0]}, and no "
                f"other cell tells which. Give {option('decimal', _OTHER[mark])} for the first, "
                f"or {option('decimal', mark)} for the second."
            )
            raise self._raw.error(at, index, complaint)
        if separator != "," or mark == "," or among_whole:
            self._account.notes.append(
                f"In column {self._raw.named([index])}, {cell!r} was read as "
                f"{cell.replace(',', '')}. If the decimal mark is a comma, give "
                f"{option('decimal', ',')}."
            )
        return "."
