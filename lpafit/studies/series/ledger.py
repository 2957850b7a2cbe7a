"""A survey's rows, kept in a CSV file as they come, from which an interrupted run resumes."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.errors import LpafitError
from lpafit.common.export import csv_text
from lpafit.common.files import reason, write_file

_OWN = ["seed", "key"]  # the last columns; a key stands for a series' cells and the options


def earlier(path: Path | None, names: int) -> list[dict[str, str]]:
    """The whole rows of a file, less the first columns, which name the series."""
    if path is None or not path.exists() or not path.stat().st_size:
        return []
    try:
        content = path.read_bytes()
        # An interruption may have cut the last line short.
        text = content[: content.rfind(b"\n") + 1].decode("utf-8-sig")
        headings, *lines = csv.reader(io.StringIO(text, newline=""))
        if headings[-2:] != _OWN:
            raise ValueError
        return [dict(zip(headings[names:], line[names:], strict=True)) for line in lines]
    except OSError as error:
        raise LpafitError(f"Cannot read {path}: {reason(error)}. Choose another name.") from None
    except (ValueError, csv.Error):
        raise foreign(path) from None


def foreign(path: Path | None) -> LpafitError:
    return LpafitError(
        f"{path} exists, and is not from a survey of these series with these options, so it can be "
        "neither resumed nor replaced. Give another output (--output), or delete it."
    )


class Ledger:
    """The rows so far, by the series' places in `index`."""

    def __init__(
        self,
        path: Path | None,
        index: pd.Index,
        keys: list[str],
        *,
        leading: dict[str, Any],
        trailing: dict[str, Any],
        seed: int,
    ) -> None:
        self.path, self.index, self.keys, self.seed = path, index, keys, seed
        self.leading, self.trailing = leading, trailing
        self.rows: dict[int, dict[str, Any]] = {}
        self.estimates: dict[str, None] = {}

    def resume(self, lines: list[dict[str, str]]) -> None:
        places = {key: place for place, key in enumerate(self.keys)}
        try:
            self._keep({places[line["key"]]: self._parsed(line) for line in lines})
        except (KeyError, ValueError):
            raise foreign(self.path) from None
        self.write()

    def _parsed(self, line: dict[str, str]) -> dict[str, Any]:
        blanks, row = self.leading | self.trailing, dict[str, Any]()
        for name, text in line.items():
            blank = blanks.get(name, np.nan)
            if isinstance(blank, bool):
                row[name] = text.lower() == "true"
            elif name not in _OWN:
                row[name] = type(blank)(text) if text else blank
        return row

    def _keep(self, rows: dict[int, dict[str, Any]]) -> None:
        self.rows |= rows
        for row in rows.values():
            own = (name for name in row if name not in self.leading and name not in self.trailing)
            self.estimates |= dict.fromkeys(own)

    def add(self, rows: dict[int, dict[str, Any]]) -> None:
        known = len(self.estimates)
        self._keep(rows)
        if self.path is None or len(self.estimates) > known:
            self.write()  # there are new columns
            return
        try:
            with self.path.open("ab") as file:
                lines = self._text(list(rows)).partition("\n")[2]
                file.write(lines.encode(errors="backslashreplace"))
        except OSError as error:
            raise LpafitError(
                f"Cannot write {self.path}: {reason(error)}. Mend that, and run the survey again: "
                "it resumes."
            ) from None

    def write(self) -> None:
        if self.path is not None:
            write_file(self.path, self._text(sorted(self.rows)))

    def table(self, places: list[int]) -> pd.DataFrame:
        columns = [*self.leading, *self.estimates, *self.trailing]
        return pd.DataFrame([self.rows[k] for k in places], self.index[places], columns)

    def _text(self, places: list[int]) -> str:
        keys = [self.keys[place] for place in places]
        return csv_text(self.table(places).assign(seed=self.seed, key=keys))
