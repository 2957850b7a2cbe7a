"""Workbooks (xlsx, xls, ods): which sheet holds the census, and its cells."""

import datetime
import io
import re
import zipfile
import zlib
from typing import Any

import numpy as np

from lpafit.census import options as limits
from lpafit.census.files.grid import HEAD, Grid, find_header, gather
from lpafit.census.files.raw import Account
from lpafit.census.files.source import part_named
from lpafit.census.options import Options, check_size, option
from lpafit.census.tidying.headings import Vocabulary
from lpafit.common.errors import LpafitError
from lpafit.common.text import counted, listing

_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(rb' r="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')
_FAR_CELL = re.compile(rb' r="(?:[A-Z]{2}|[A-Z]\d{8})')
# The library gives a formula that failed, or was never computed, as an empty cell.
_FAILED = re.compile(rb"<v>#(?:DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)</v>")
_UNCOMPUTED = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")


def is_workbook(content: bytes | str) -> bool:
    """Whether the content is a workbook, whatever the file is called."""
    return content[:4] in (_ZIP, _OLE)


def census_sheet(
    name: str, content: bytes, vocabulary: Vocabulary, options: Options, account: Account
) -> Grid:
    """The sheet that was asked for, or the only one that holds a census."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

    try:
        if content.startswith(_ZIP):
            _inspect(name, content, account)
        with CalamineWorkbook.from_filelike(io.BytesIO(content)) as book:
            sheets = [s.name for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
            wanted = sheets
            if options.sheet is not None:
                wanted = [part_named(name, "sheet", options.sheet, sheets)]
            grids = {sheet: _grid(name, book.get_sheet_by_name(sheet)) for sheet in wanted}
    except LpafitError:
        raise
    except BaseException as error:
        # A panic of the library's compiled code is no Exception.
        damage = (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
        if not isinstance(error, (*damage, ValueError)) and "Panic" not in type(error).__name__:
            raise
        raise LpafitError(
            f"{name} cannot be read as a workbook ({error}): it is damaged, too large, protected "
            "by a password or another kind of file. Save the census again as xlsx or CSV."
        ) from None
    sheet = _choose(name, grids, vocabulary, options)
    if len(sheets) > 1:
        account.reading.append(f"Of {len(sheets)} sheets, {sheet!r} was read.")
    return grids[sheet]


def _inspect(name: str, content: bytes, account: Account) -> None:
    """Refuse what would not fit in memory, before the library tries."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > limits.MAX_UNPACKED_BYTES:
            raise LpafitError(
                f"{name} unpacks to more than {limits.MAX_UNPACKED_BYTES / 1e6:,g} MB, the limit "
                "for a workbook. Save the census alone, as CSV."
            )
        failed = 0
        for part in archive.namelist():
            if part.startswith("xl/worksheets/") and part.endswith(".xml"):
                xml = archive.read(part)
                failed += len(_FAILED.findall(xml)) + len(_UNCOMPUTED.findall(xml))
                if _FAR_CELL.search(xml):
                    check_size(name, *_extent(xml))
    if failed:
        account.notes.append(
            f"The workbook has {counted(failed, 'cell')} with an error such as #DIV/0!, or with a "
            "formula that was never computed. In the census, such a cell is read as missing."
        )


def _extent(xml: bytes) -> tuple[int, int]:
    """A sheet's last row and column. One stray cell far away makes the whole rectangle count."""
    rows, letters = 0, set()
    for cell in _FILLED_CELL.finditer(xml):
        letters.add(cell[1])
        rows = max(rows, int(cell[2]))
    numbers = (sum((c - 64) * 26**n for n, c in enumerate(word[::-1])) for word in letters)
    return rows, max(numbers, default=0)


def _cell(cell: Any) -> Any:
    """Numbers stay numbers, so that no decimal mark has to be guessed. The rest is text."""
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    return str(cell) if type(cell) not in (float, int, str) else cell


def _grid(name: str, sheet: Any) -> Grid:
    name = f"{name}, sheet {sheet.name!r}"
    check_size(name, *(last + 1 for last in sheet.end or (0, 0)))
    rows = sheet.to_python(skip_empty_area=False)
    cells, widths = gather(name, ([_cell(cell) for cell in row] for row in rows))
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        if left == right and top < len(cells) and left < cells.shape[1]:
            cells[top : bottom + 1, left] = cells[top, left]
    filled = np.flatnonzero((cells != "").any(axis=1))
    return Grid(name, cells[filled], filled + 1, widths[filled])


def _choose(name: str, grids: dict[str, Grid], vocabulary: Vocabulary, options: Options) -> str:
    grids = {sheet: grid for sheet, grid in grids.items() if len(grid.cells)}
    if not grids:
        what = name if options.sheet is None else f"{name}, sheet {options.sheet!r}"
        raise LpafitError(f"{what} is empty. Save or export the census again.")
    merits = {}
    for sheet, grid in grids.items():
        header = find_header(grid.cells[:HEAD].tolist(), vocabulary, options)
        merits[sheet] = header.roles if header and header.heads_data else -1
        if header and header.heads_data and header.timed and len(vocabulary.observed) == 1:
            # The counts of a one-stage model may stand under any heading.
            merits[sheet] = 2
    best = [sheet for sheet in grids if merits[sheet] == max(merits.values())]
    if len(best) == 1:
        return best[0]
    sizes = listing((f"{sheet!r} ({counted(len(grids[sheet].rows), 'row')})" for sheet in best), 40)
    complete = merits[best[0]] > len(vocabulary.observed)
    stages = listing(vocabulary.observed)
    found = "several sheets hold a census" if complete else f"no sheet has a time and {stages}"
    raise LpafitError(f"In {name}, {found}. Choose one, as in {option('sheet', best[0])}: {sizes}.")
