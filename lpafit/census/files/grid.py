"""Finding the table in a grid of cells: its header, and the columns that hold something."""

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpafit.census.cells.kinds import EMPTY, FIGURE, MISSING, TEXT, clean, distinct, kind, label
from lpafit.census.cells.timelines import timeline
from lpafit.census.files.raw import Account, Positions, Raw, distinct_headings
from lpafit.census.options import Options, check_size
from lpafit.census.tidying.headings import Vocabulary, key
from lpafit.common.errors import LpafitError

HEAD = 300  # the header is looked for in this many rows that are not blank
_CHUNK = 2_000
_SIMULATED = re.compile(r"[#\s]*simulated\b", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows of a file or sheet that are not blank, padded to one width."""

    name: str
    cells: NDArray[np.object_]
    rows: Positions  # as the user's editor numbers them
    widths: Positions  # before padding
    separator: str | None = None
    word: str = "row"
    quotes_first: bool = False  # whether rows start with a number in quotes, as R's do


class Header(NamedTuple):
    """A row that may be the header. Of two, the greater tuple is the likelier."""

    heads_data: bool
    roles: int  # how many of the time and the stages it names
    filled: int
    timed: bool
    earliness: int

    @property
    def position(self) -> int:
        return -self.earliness


def gather(name: str, rows: Iterable[Sequence[Any]]) -> tuple[NDArray[np.object_], Positions]:
    """Rows as one array of clean cells, and their widths. Equal cells share their memory."""
    widths: list[int] = []
    blocks, widest, rest = [], 0, iter(rows)
    while chunk := list(itertools.islice(rest, _CHUNK)):
        widths += map(len, chunk)
        width = max(widths[-len(chunk) :])
        widest = max(widest, width)
        check_size(name, len(widths), widest)
        if min(widths[-len(chunk) :]) < width:
            chunk = [[*row, *[""] * (width - len(row))] for row in chunk]
        flat = np.fromiter(itertools.chain.from_iterable(chunk), object, len(chunk) * width)
        codes, values = distinct(flat)
        cleaned = [clean(cell) if isinstance(cell, str) else cell for cell in values]
        blocks.append(np.array(cleaned, dtype=object)[codes].reshape(len(chunk), width))
    cells = np.full((len(widths), widest), "", dtype=np.object_)
    for start, block in zip(itertools.count(0, _CHUNK), blocks):
        cells[start : start + len(block), : block.shape[1]] = block
    return cells, np.array(widths, dtype=np.intp)


def is_comment(cell: Any) -> bool:
    """Whether a row's first cell makes it a comment. #N/A and #REF! are a spreadsheet's."""
    return (
        isinstance(cell, str)
        and cell.startswith(("#", "//"))
        and not re.fullmatch(r"#(N/?A|[A-Z/0]+[!?])", cell)
    )


def find_header(
    rows: Sequence[Sequence[Any]], vocabulary: Vocabulary, options: Options
) -> Header | None:
    """The likeliest header among a file's first rows."""
    kinds = [[kind(cell) for cell in row] for row in rows]
    comments = [len(row) > 0 and is_comment(row[0]) for row in rows]
    data = [row.count(FIGURE) for row in kinds]
    asked = {
        key(part): role
        for role, headings in options.columns.items()
        for heading in headings
        for part in (heading, *heading.split(","))
    }
    found: list[Header] = []
    for position, (row, own) in enumerate(zip(rows, kinds, strict=True)):
        texts = [cell for cell, its in zip(row, own, strict=True) if its == TEXT]
        roles = {role for text in texts for role in vocabulary.meanings(text)}
        roles |= {asked[key(text)] for text in texts if key(text) in asked}
        # Numbers head cultures in "year, 1, 2", but "Year, 2020" is a remark.
        numbered = "time" in roles and data[position] > 1
        filled = len(own) - own.count(EMPTY)
        # Under a row of headings, years in a row are data.
        first = not any(header.heads_data and header.filled >= filled for header in found)
        if first and _heads_times(row, kinds[position + 1 : position + 2], vocabulary):
            found.append(Header(True, len(vocabulary.observed) + 1, filled, True, -position))
            continue
        if not texts or (data[position] >= len(texts) and not numbered):
            continue
        below = (n for n in range(position + 1, len(rows)) if not comments[n] or data[n] > 1)
        heads_data = any(data[n] >= min(2, filled) for n in itertools.islice(below, 5))
        stages = len(roles & set(vocabulary.observed))
        if {vocabulary.level, vocabulary.count} <= roles:
            stages = len(vocabulary.observed)
        named = stages + ("time" in roles)
        found.append(Header(heads_data, named, filled, "time" in roles, -position))
    # NumPy writes its header as a comment, but a comment may also describe the real header.
    plain = max((header for header in found if not comments[header.position]), default=None)
    return plain if plain and plain.heads_data and plain.roles > 1 else max(found, default=None)


def _heads_times(row: Sequence[Any], following: list[list[int]], vocabulary: Vocabulary) -> bool:
    """Whether a row is a run of times, with counts in the row below it."""
    line = timeline([label(cell) for cell in row], vocabulary.names_cultures)
    if line is None or not following or is_comment(row[0]):
        return False
    under = [following[0][place] for place in line.places if place < len(following[0])]
    return bool(under) and under.count(TEXT) <= under.count(FIGURE)


def table_in(grid: Grid, vocabulary: Vocabulary, options: Options, account: Account) -> Raw:
    """The grid from its header down."""
    header = find_header(grid.cells[:HEAD].tolist(), vocabulary, options)
    if header is None:
        raise LpafitError(
            f"{grid.name} has no row of headings. Add one above the numbers, such as: time, "
            f"{', '.join(vocabulary.observed)}."
        )
    at = header.position
    _account_for_top(grid, at, account)
    body, widths = grid.cells[at + 1 :], grid.widths[at + 1 :]
    headings = [label(cell) for cell in grid.cells[at]]
    if is_comment(headings[0]) and len(headings[0]) > 1:
        headings[0] = headings[0].lstrip("#/ ")
    if grid.separator and _has_row_names(grid, at):
        headings = ["", *headings[:-1]]
        (account.reading if grid.quotes_first else account.notes).append(
            "Each row has one cell more than the headings. The first was read as a row name."
        )
    elif grid.separator:
        _refuse_long_rows(grid, at)
    if at and grid.rows[at - 1] == grid.rows[at] - 1 and (grid.cells[at - 1] != "").sum() > 1:
        # A heading that spans two rows is written in the upper one.
        headings = [own or label(up) for own, up in zip(headings, grid.cells[at - 1], strict=True)]
    keep = [n for n, heading in enumerate(headings) if heading or (body[:, n] != "").any()]
    names = distinct_headings(headings)
    return Raw(
        name=grid.name,
        headings=[names[n] for n in keep],
        columns=[body[:, n].copy() for n in keep],
        rows=grid.rows[at + 1 :],
        word=grid.word,
        from_file=True,
        separator=grid.separator,
        widths=np.searchsorted(keep, widths) if grid.separator else None,
    )


def _account_for_top(grid: Grid, at: int, account: Account) -> None:
    if not at:
        return
    above = grid.cells[:at]
    account.simulated |= any(_SIMULATED.match(label(cell)) for cell in above[:, 0])
    said = f"The headings are in {grid.word} {grid.rows[at]}; what is above them was not read."
    plain = (row for row in above if not is_comment(row[0]))
    numeric = any(sum(kind(cell) == FIGURE for cell in row) > 1 for row in plain)
    (account.notes if numeric else account.reading).append(said)


def _has_row_names(grid: Grid, at: int) -> bool:
    """R's write.table starts each row with a name, and gives that column no heading."""
    width = grid.widths[at]
    body = grid.cells[at + 1 :][grid.widths[at + 1 :] > width]
    usual = grid.widths[at + 1 :] == width + 1
    if not len(body) or usual.sum() < max(len(body), 0.8 * len(usual)):
        return False
    names = body[:, 0].tolist()
    if (body[:, width] == "").all() or len(set(names)) < len(names):
        return False
    # An unquoted decimal comma, or a forgotten heading, makes every row too long as well.
    return grid.quotes_first or numbers_rows(names)


def numbers_rows(cells: list[Any]) -> bool:
    """Whether cells count up from 0 or 1."""
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _refuse_long_rows(grid: Grid, at: int) -> None:
    """A separator inside a cell shifts the cells after it into the wrong columns."""
    width = grid.widths[at]
    body, widths = grid.cells[at + 1 :], grid.widths[at + 1 :]
    long = np.flatnonzero(widths > width)
    last_is_spare = len(long) < len(body) / 2 and (body[:, width - 1] == "").mean() > 0.5
    for position in long:
        own = [kind(cell) for cell in body[position, : widths[position]]]
        shifted = max(own[width:]) >= MISSING or (last_is_spare and own[width - 1] == FIGURE)
        if shifted and own.count(FIGURE) > 1 and not is_comment(body[position, 0]):
            raise LpafitError(
                f"{grid.name}, {grid.word} {grid.rows[at + 1 + position]}: there are "
                f"{widths[position]} cells under {width} headings. Put quotes around a cell that "
                f"holds a {grid.separator!r}, or add the missing heading."
            )
