"""Workbooks (xlsx, xls, ods): which sheet holds the census, and its cells."""

import datetime
import io
from typing import Any

import numpy as np

from lpafit.census.files.extents import Extent, extents, try_opening, with_only
from lpafit.census.files.grid import HEAD, Grid, find_header, gather
from lpafit.census.files.raw import Account
from lpafit.census.files.source import part_named
from lpafit.census.options import Options, check_size, option
from lpafit.census.tidying.headings import Vocabulary
from lpafit.common.errors import LpafitError
from lpafit.common.text import counted, listing, plain

_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(content: bytes | str) -> bool:
    """Whether the content is a workbook, whatever the file is called."""
    return content[:4] in (_ZIP, _OLE)


def census_sheet(
    name: str, content: bytes, vocabulary: Vocabulary, options: Options, account: Account
) -> Grid:
    """The sheet that was asked for, or the only one that holds a census."""
    try:
        sizes = _extents(name, content)
        grids, sheets = _grids(name, content, sizes, options.sheet)
    except LpafitError:
        raise
    except BaseException as error:
        # A panic of the library's compiled code is no Exception.
        if not isinstance(error, Exception) and "Panic" not in type(error).__name__:
            raise
        raise LpafitError(
            f"{name} cannot be read as a workbook ({plain(error)[:200]}): it is damaged, too "
            "large, protected by a password or another kind of file. Save the census again as "
            "xlsx or CSV."
        ) from None
    sheet = _choose(name, grids, vocabulary, options)
    if sheets > 1:
        account.reading.append(f"Of {sheets} sheets, {sheet!r} was read.")
    if failed := sizes.get(sheet, Extent()).failed:
        account.notes.append(
            f"The sheet {sheet!r} has {counted(failed, 'cell')} with an error such as #DIV/0! or "
            "#SPILL!, or with a formula that was never computed. In the census, such a cell is "
            "read as missing."
        )
    return grids[sheet]


def _extents(name: str, content: bytes) -> dict[str, Extent]:
    if content.startswith(_ZIP):
        return extents(name, content)
    try_opening(content)
    return {}


def _grids(
    name: str, content: bytes, sizes: dict[str, Extent], asked: str | None
) -> tuple[dict[str, Grid], int]:
    """The sheet that was asked for, or all; and how many the workbook has."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    if asked is not None and sizes:
        asked = part_named(name, "sheet", asked, list(sizes))
        if sizes[asked].span and len(sizes) > 1:
            content = with_only(content, sizes[asked])
    for sheet in sizes if asked is None or not sizes else [asked]:
        try:
            sizes[sheet].check(f"{name}, sheet {sheet!r}")
        except LpafitError as error:
            others = [other for other in sizes if other != sheet and asked is None]
            choose = (
                f" Or read another sheet, as in {option('sheet', others[0])}." if others else ""
            )
            raise LpafitError(
                f"{error} One stray cell far from the others counts.{choose}"
            ) from None
    with CalamineWorkbook.from_filelike(io.BytesIO(content)) as book:
        sheets = [s.name for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        wanted = sheets if asked is None else [part_named(name, "sheet", asked, sheets)]
        grids = {sheet: _grid(name, book.get_sheet_by_name(sheet)) for sheet in wanted}
    return grids, len(sizes) if asked and sizes else len(sheets)


def _cell(cell: Any) -> Any:
    """Numbers stay numbers, so that no decimal mark has to be guessed. The rest is text."""
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    return str(cell) if type(cell) not in (float, int, str) else cell


def _grid(name: str, sheet: Any) -> Grid:
    name = f"{name}, sheet {sheet.name!r}"
    check_size(name, *(last + 1 for last in sheet.end or (0, 0)))
    rows = sheet.to_python(skip_empty_area=False)
    used = np.array([n for n, row in enumerate(rows) if row.count("") < len(row)], dtype=np.intp)
    cells, widths = gather(name, ([_cell(cell) for cell in rows[n]] for n in used))
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        first, end = np.searchsorted(used, [top, bottom + 1])
        if left == right and first < end and used[first] == top and left < cells.shape[1]:
            cells[first:end, left] = cells[first, left]
    filled = np.flatnonzero((cells != "").any(axis=1))
    return Grid(name, cells[filled], used[filled] + 1, widths[filled])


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
