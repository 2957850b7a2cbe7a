"""R's files (.rda, .RData, .rds): which object holds the census, and its columns."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from rdata.parser import CharFlags, RObject, RObjectType

from lpafit.census.cells.kinds import Column, label
from lpafit.census.files import r_parser, source
from lpafit.census.files.raw import Account, Raw, distinct_headings, quietened
from lpafit.census.options import Options, check_size, option
from lpafit.common.errors import LpafitError
from lpafit.common.text import listing

_VECTORS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)
_DEEPEST = 3  # lists within lists, in which tables are looked for
_SECONDS = {"Date": 86_400, "POSIXct": 1}


def census_object(name: str, content: bytes, options: Options, account: Account) -> Raw:
    """The object that was asked for, or the file's only table."""
    try:
        return _census_object(name, content, options, account)
    except LpafitError:
        raise
    except Exception as error:
        # The library meets damage with whichever exception the next line happens to raise.
        raise LpafitError(
            f"{name} cannot be read as an R file ({type(error).__name__}): it is damaged, or holds "
            "objects of a kind that is not known. In R, save the census alone with saveRDS() or "
            "write.csv()."
        ) from None


def _census_object(name: str, content: bytes, options: Options, account: Account) -> Raw:
    workspace = content.startswith(b"RD")
    parsed = r_parser.parse(name, content, content.index(b"\n") + 1 if workspace else 0)
    file = _File(name, options.encoding or parsed.extra.encoding or "utf-8", account)
    objects = file.tagged(parsed.object) if workspace else {"": parsed.object}
    found = {
        own: table for title, item in objects.items() for own, table in file.tables(title, item)
    }
    if not found:
        raise LpafitError(
            f"{name} holds no data frame, matrix or time series. In R, save the census as one."
        )
    if options.sheet is None:
        # A workspace is full of loose numbers, which matter only if there is nothing else.
        tables = [title for title in found if file.is_table(found[title])] or list(found)
        if len(tables) > 1:
            raise LpafitError(
                f"{name} holds several objects. Choose one, as in {option('sheet', tables[0])}: "
                f"{listing(map(repr, tables), 40)}."
            )
        title = tables[0]
    elif list(found) == [""]:
        raise LpafitError(f"{name} holds one object, which has no name. Leave sheet out.")
    else:
        title = source.part_named(name, "object", options.sheet, list(found))
    if len(objects) > 1 or len(found) > 1:
        account.reading.append(f"Of the objects in the file, {title!r} was read.")
        name = f"{name}, object {title!r}"
    headed = file.columns(found[title])
    columns = [column for _, column in headed]
    if len({len(column) for column in columns}) > 1:
        raise ValueError("the columns differ in length")
    rows = np.arange(len(columns[0]) if columns else 0) + 1
    return Raw(name, distinct_headings(heading for heading, _ in headed), columns, rows)


class _File:
    """Turns the records of one file into columns."""

    def __init__(self, name: str, encoding: str, account: Account) -> None:
        self._name, self._encoding, self._account = name, encoding, account

    def _plain(self, item: RObject) -> RObject:
        return r_parser.resolved(self._name, item)

    def _text(self, item: RObject) -> str | None:
        if item.value is None:
            return None
        marked = {CharFlags.UTF8: "utf-8", CharFlags.LATIN1: "cp1252"}
        encoding = next((marked[flag] for flag in marked if item.info.gp & flag), self._encoding)
        try:
            return str(item.value.decode(encoding))
        except (UnicodeError, LookupError):
            return source.unmarked(item.value, self._account)

    def tagged(self, pairs: RObject | None) -> dict[str, RObject]:
        """A list of R's own kind, in which a workspace and an object's attributes are kept."""
        found = {}
        while pairs is not None and pairs.tag is not None:
            found[self._text(self._plain(pairs.tag).value) or ""] = pairs.value[0]
            pairs = pairs.value[1]
        return found

    def _attributes(self, item: RObject) -> dict[str, RObject]:
        compact = item.info.type is RObjectType.ALTREP
        return self.tagged(item.value[2] if compact else item.attributes)

    def _cells(self, item: RObject | None) -> np.ndarray:
        """A vector's cells, whatever its class. NA is NaN, or None among text and logicals."""
        item = None if item is None else self._plain(item)
        if item is None or item.info.type not in _VECTORS:
            return np.array([], dtype=object)
        if item.info.type is RObjectType.STR:
            texts = {id(cell): cell for cell in item.value}
            decoded = {own: self._text(cell) for own, cell in texts.items()}
            return np.array([decoded[id(cell)] for cell in item.value], dtype=object)
        cells, absent = np.ma.getdata(item.value), np.ma.getmaskarray(item.value)
        if item.info.type is RObjectType.LGL and not absent.all():
            return np.where(absent, np.array(None), cells) if absent.any() else cells
        return np.where(absent, np.nan, cells) if absent.any() else cells

    def _names(self, item: RObject | None) -> list[str]:
        return [label(cell) for cell in self._cells(item)]

    def is_table(self, item: RObject) -> bool:
        """Whether an object is more than a bare vector."""
        about = self._attributes(item)
        return item.info.type is RObjectType.VEC or bool({"dim", "tsp", "index"} & set(about))

    def tables(self, title: str, item: RObject, depth: int = 0) -> Iterator[tuple[str, RObject]]:
        """The object if it could be a census, or those in it if it is a list."""
        about, kind = self._attributes(item), item.info.type
        if title.startswith(".") or len(self._cells(about.get("dim"))) > 2:
            return
        if kind in (*_VECTORS, RObjectType.ALTREP) or "row.names" in about:
            yield title, item
        elif kind is RObjectType.VEC and depth < _DEEPEST:
            names = self._names(about.get("names")) or [""] * len(item.value)
            for place, (own, part) in enumerate(zip(names, item.value, strict=True), 1):
                yield from self.tables(f"{title}${own or place}".lstrip("$"), part, depth + 1)

    def _column(self, item: RObject) -> Column:
        """A vector as what its class makes it."""
        cells, about = self._cells(item), self._attributes(item)
        classes = self._names(about.get("class"))
        if "factor" in classes:
            levels = np.array([None, *self._cells(about["levels"])], dtype=object)
            return levels[np.nan_to_num(cells).astype(np.intp)]
        if "integer64" in classes:
            whole = cells.view(np.int64)
            return np.where(whole == np.iinfo(np.int64).min, np.nan, whole)
        cells = quietened(cells)
        if unit := next((_SECONDS[own] for own in classes if own in _SECONDS), None):
            moments = pd.to_datetime(cells.astype(float) * unit, unit="s", errors="coerce")
            zone = next(iter(self._names(about.get("tzone"))), "")
            # A zone that this machine does not know leaves the times in UTC.
            with contextlib.suppress(LookupError, ValueError, OSError):
                moments = moments.tz_localize("UTC").tz_convert(zone or "UTC").tz_localize(None)
            return moments.to_numpy()
        return cells

    def _block(self, item: RObject) -> tuple[list[Column], list[str], list[str]]:
        """The columns of a vector or matrix, with the names of its rows and of its columns."""
        about = self._attributes(item)
        shape = self._cells(about.get("dim"))
        if len(shape) == 2:
            check_size(self._name, int(shape[0]), int(shape[1]))
        cells = self._column(item)
        sides = about["dimnames"].value if "dimnames" in about else [about.get("names")]
        down, across = (self._names(side) for side in [*sides, None][:2])
        if len(shape) < 2:
            return [cells], down, ["count"]
        matrix = cells.reshape(shape, order="F")
        return list(matrix.T), down, across or [""] * matrix.shape[1]

    def columns(self, item: RObject) -> list[tuple[str, Column]]:
        """A table's headings and columns. Its times or row names come first."""
        about = self._attributes(item)
        if "row.names" in about:
            return self._frame(item, about)
        columns, down, across = self._block(item)
        found = list(zip(across, columns, strict=True))
        rows = len(columns[0]) if columns else 0
        check_size(self._name, rows, len(columns))
        if "tsp" in about:
            start, _, frequency = self._cells(about["tsp"])
            times = start + np.arange(rows) / frequency
            return [("year" if start > 1000 else "time", times), *found]
        if "index" in about:  # as the packages zoo and xts keep their times
            return [("time", self._index(about["index"])), *found]
        return [("", np.array(down, dtype=object)), *found] if down else found

    def _index(self, item: RObject) -> Column:
        if "tclass" in self._attributes(item):
            return pd.to_datetime(self._cells(item), unit="s").to_numpy()
        return self._column(item)

    def _frame(self, item: RObject, about: dict[str, RObject]) -> list[tuple[str, Column]]:
        found: list[tuple[str, Column]] = []
        for heading, part in zip(self._names(about.get("names")), item.value, strict=True):
            if part.info.type not in (*_VECTORS, RObjectType.ALTREP):
                self._account.notes.append(
                    f"The column {heading!r} was left out: its cells are neither numbers nor text."
                )
                continue
            columns, _, across = self._block(part)
            check_size(self._name, len(columns[0]), len(item.value))
            if len(columns) == 1:
                found.append((heading, columns[0]))
            else:
                found += [(f"{heading} {own}", c) for own, c in zip(across, columns, strict=True)]
        names: Any = self._cells(about["row.names"])
        # R writes NA and the number of rows in place of 1, 2, 3 and so on.
        automatic = not len(names) or pd.isna(names[0])
        return found if automatic else [("", names), *found]
