"""Cutting text into a grid of cells, by a separator or by alignment."""

import csv
import itertools
import re
import statistics
from collections.abc import Iterator

import numpy as np

from lpafit.census import options as limits
from lpafit.census.cells.kinds import FIGURE, kind
from lpafit.census.files.grid import (
    HEAD,
    Grid,
    Header,
    find_header,
    gather,
    is_comment,
    numbers_rows,
)
from lpafit.census.files.raw import Positions
from lpafit.census.options import MAX_COLUMNS, Options, check_size
from lpafit.census.tidying.headings import Vocabulary
from lpafit.common.errors import LpafitError

_SEPARATORS = ("\t", ";", ",", "|")
_DECLARED = re.compile(r'"?sep=([,;\t|:])"?\n', re.IGNORECASE)
_COMMENT_WITH_QUOTES = re.compile(r'^#[^\n"]*"[^\n]*', re.MULTILINE)
_QUOTED_CELL = re.compile(r'(?<=[,;\t| ])"(?:[^"]|"")*"(?=[,;\t| ]|$)')
_BLANK_LINE = re.compile(r"\n[ \t,;|]*(?=\n)")
_TOKEN = re.compile(r'"([^"]*)"|([^ \t]+)')
_LONGEST = 100 * MAX_COLUMNS  # characters in a line


def split(name: str, text: str, vocabulary: Vocabulary, options: Options) -> Grid:
    """The cells of a text file."""
    check_size(name, text.count("\n"), 0)
    _check_cells(name, text)
    if '"' in text and "#" in text:
        text = _COMMENT_WITH_QUOTES.sub(_closed, text)
    lines = text.split("\n")
    if max(map(len, lines)) > _LONGEST:
        raise LpafitError(
            f"{name} has a line of more than {_LONGEST:,} characters, the limit for a census. "
            f"Save it as CSV, with at most {MAX_COLUMNS:,} columns."
        )
    if declared := _DECLARED.match(text):
        return _separated(name, ["", *lines[1:]], declared[1])
    start = list(itertools.islice((line for line in lines if line.strip(" \t,;")), HEAD))
    check_size(name, 1, max((line.count(mark) for line in start for mark in ",;\t"), default=0))
    merits = {mark: _merit(start, mark, vocabulary, options) for mark in _SEPARATORS}
    best = max(_SEPARATORS, key=merits.__getitem__)
    heads_data, roles, _ = merits[best]
    if not heads_data and roles < 2:
        header = find_header([_tokens(line) for line in start], vocabulary, options)
        if header and header.filled > 1 and (header.heads_data or header.roles > roles):
            return _spaced(name, lines, start[header.position], header, vocabulary, options)
    return _separated(name, lines, best)


def _check_cells(name: str, text: str) -> None:
    """Refuse too many cells at once: the rows that hold something, by their usual width."""
    if len(text) <= limits.MAX_CELLS:
        return
    start = [line for line in text[: 20 * _LONGEST].split("\n", HEAD)[:-1] if line.strip()]
    bare = [re.sub(r'"[^"]*"', "x", line) for line in start] or [""]
    marks = max(statistics.median_low(line.count(mark) for line in bare) for mark in _SEPARATORS)
    width = marks + 1 if marks else statistics.median_low(len(line.split()) for line in bare)
    rows = text.count("\n")
    if rows * width > limits.MAX_CELLS:
        check_size(name, rows - sum(1 for _ in _BLANK_LINE.finditer(text)), width)


def _closed(comment: re.Match[str]) -> str:
    """A stray quote in a comment would swallow the lines below it."""
    return comment[0].replace('"', "'") if '"' in _QUOTED_CELL.sub("", comment[0]) else comment[0]


def _merit(
    lines: list[str], separator: str, vocabulary: Vocabulary, options: Options
) -> tuple[bool, int, int]:
    """How well a separator does: whether it gives a table, its roles, and its figures."""
    if not any(separator in line for line in lines):
        return False, -1, 0
    try:
        rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return False, 0, 0
    header = find_header(rows, vocabulary, options)
    if header is None or header.filled < 2:
        return False, 0, 0
    return header.heads_data, header.roles, sum(kind(c) == FIGURE for row in rows for c in row)


def _separated(name: str, lines: list[str], separator: str) -> Grid:
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    numbers: list[int] = []
    ended, broken = 0, False

    def rows() -> Iterator[list[str]]:
        nonlocal ended, broken
        for row in reader:
            first, ended = ended + 1, reader.line_num
            if ended > first:
                broken = True
                _refuse_open_quote(name, first, row, separator)
            if "".join(row).strip():
                numbers.append(first)
                yield row

    try:
        cells, widths = gather(name, rows())
    except csv.Error:
        raise _open_quote(name, ended + 1) from None
    # With line breaks inside cells, a spreadsheet's rows are no longer the file's lines.
    word = "line" if broken else "row"
    numbered = np.array(numbers, dtype=np.intp)
    return Grid(
        name=name,
        cells=cells,
        rows=numbered,
        widths=widths,
        separator=separator,
        word=word,
        quotes_first=_quotes_first(lines),
    )


def _quotes_first(lines: list[str]) -> bool:
    return any(re.match(r'"\d+"', line) for line in lines[:HEAD])


def _open_quote(name: str, line: int) -> LpafitError:
    return LpafitError(
        f'{name}, row {line}: a quote (") opens here and takes in the rows below. Close it or '
        "remove it."
    )


def _refuse_open_quote(name: str, line: int, row: list[str], separator: str) -> None:
    for cell in row:
        for inner in cell.split("\n") if "\n" in cell else ():
            if sum(kind(part) == FIGURE for part in inner.split(separator)) > 1:
                raise _open_quote(name, line)


def _tokens(line: str) -> list[str]:
    found = [quoted or bare for quoted, bare in _TOKEN.findall(line)]
    return ["#" + found[1], *found[2:]] if len(found) > 1 and found[0] == "#" else found


def _spaced(
    name: str, lines: list[str], top: str, header: Header, vocabulary: Vocabulary, options: Options
) -> Grid:
    """Cells with spaces between them. If rows differ in length, only alignment can place them."""
    numbers = np.array([n for n, line in enumerate(lines, 1) if line.strip()], dtype=np.intp)
    lines = [lines[n - 1] for n in numbers]
    cells, widths = gather(name, map(_tokens, lines))
    at = lines.index(top)
    prose, ragged = _misfits(cells, widths, at, _quotes_first(lines))
    if ragged:
        table = sorted(set(range(at, len(lines))) - set(prose))
        aligned = _aligned([lines[n].expandtabs() for n in table])
        again = find_header(aligned[:HEAD], vocabulary, options) if aligned else None
        if not again or again.roles < header.roles:
            raise LpafitError(
                f"{name}, row {numbers[ragged[0]]}: there are {widths[ragged[0]]} cells under "
                f"{widths[at]} headings, and the columns do not line up. Write NA for a missing "
                "cell, and put quotes around a heading or name that has a space."
            )
        placed, _ = gather(name, aligned)
        cells = np.full((len(lines), placed.shape[1]), "", dtype=object)
        cells[table], widths[table] = placed, placed.shape[1]
        prose += range(at)
    for n in prose:
        cells[n], widths[n] = "", 1
        cells[n, 0] = lines[n].strip()
    return Grid(
        name=name,
        cells=cells,
        rows=numbers,
        widths=widths,
        separator=" ",
        word="row",
        quotes_first=_quotes_first(lines),
    )


def _misfits(
    cells: np.ndarray, widths: Positions, at: int, quotes_first: bool
) -> tuple[list[int], list[int]]:
    """The rows that are not as long as the header at `at`: those of words, and those of data."""
    width, below = int(widths[at]), np.arange(at + 1, len(cells))
    usual = int(np.bincount(widths[below]).argmax()) if len(below) else width
    firsts = cells[below[widths[below] == usual], 0].tolist()
    row_names = usual == width + 1 and (quotes_first or numbers_rows(firsts))
    prose: list[int] = []
    ragged: list[int] = []
    for n in below[widths[below] != width + row_names]:
        figures = sum(kind(cell) == FIGURE for cell in cells[n, : widths[n]])
        is_data = figures >= max(min(2, widths[n]), widths[n] / 3) and not is_comment(cells[n, 0])
        (ragged if is_data else prose).append(int(n))
    return prose, ragged


def _aligned(lines: list[str]) -> list[list[str]]:
    """The cells between the gaps that run through every line; none if that cannot be right."""
    top, inked = lines[0], bytearray(b" " * max(map(len, lines)))
    for shape in {re.sub("[^ ]", "x", line) for line in lines}:
        for run in re.finditer("x+", shape):
            inked[run.start() : run.end()] = run[0].encode()
    spans: list[list[int]] = []
    for start, end in (run.span() for run in re.finditer(b"x+", inked)):
        # A word with nothing above it, or nothing below it, is part of its neighbour.
        close = bool(spans) and start - spans[-1][1] == 1
        whole = top[start:end].strip() and _under(lines, start, end)
        if close and not (whole and _under(lines, *spans[-1])):
            spans[-1][1] = end
        else:
            spans.append([start, end])
    rows = [[line[start:end].strip() for start, end in spans] for line in lines]
    merged = re.compile(r"[\d.,]+ +[\d.,]+")
    return [] if any(merged.fullmatch(cell) for row in rows for cell in row) else rows


def _under(lines: list[str], start: int, end: int) -> bool:
    return any(line[start:end].strip() for line in itertools.islice(lines, 1, None))
