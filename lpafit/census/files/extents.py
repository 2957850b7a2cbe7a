"""A look at a workbook's sheets before the library opens it.

The library lays out each sheet as a full rectangle, so one stray cell far away can ask for more
memory than there is; and then it aborts the process, which no `except` can catch.
"""

import io
import posixpath
import re
import subprocess
import sys
import zipfile
from dataclasses import dataclass
from xml.etree import ElementTree
from xml.parsers import expat

from lpafit.census import options as limits
from lpafit.common.errors import LpafitError

_FILLED_CELL = re.compile(rb"""\sr=["']([A-Za-z]+)(\d+)["'][^>]*(?<!/)>""")
_FAR_CELL = re.compile(rb"""\sr=["'](?:[A-Za-z]{2}|[A-Za-z]\d{7})""")
# The library gives a formula that failed, or was never computed, as an empty cell.
_FAILED = re.compile(rb"v>#(?!N/A<)[A-Z][A-Z_/0]+[!?]?</")
_NO_VALUE = re.compile(rb"(?:</f>|<f [^<>]*/>)(?:<v ?/>|<v></v>)?</c>")
_ODS_CELLS = ("table:table-cell", "table:covered-table-cell")
_TRIAL = """
import contextlib, sys, python_calamine
with contextlib.suppress(Exception):
    import resource
    resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
python_calamine.CalamineWorkbook.from_filelike(sys.stdin.buffer)
"""


@dataclass
class Extent:
    """What a sheet holds: its last row and column (0 if they are surely near), and its errors."""

    rows: int = 0
    columns: int = 0
    letters: int = 0  # of an ods, in which a cell or a space may say that it repeats
    failed: int = 0
    span: tuple[int, int] | None = None  # of an ods, where the sheet stands in content.xml

    def check(self, name: str) -> None:
        """Refuse a sheet beyond the limits."""
        limits.check_size(name, self.rows, self.columns)
        if self.letters > limits.MAX_UNPACKED_BYTES:
            raise _too_large(name)


def _too_large(name: str) -> LpafitError:
    return LpafitError(
        f"{name} unpacks to more than {limits.MAX_UNPACKED_BYTES / 1e6:,g} MB, the limit for a "
        "workbook. Save the census alone, as CSV."
    )


def extents(name: str, content: bytes) -> dict[str, Extent]:
    """The sheets of an xlsx or ods, by name."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > limits.MAX_UNPACKED_BYTES:
            raise _too_large(name)
        if "content.xml" in archive.namelist():
            return _OdsScan(archive.read("content.xml")).sheets
        return {sheet: _xlsx(archive.read(part)) for sheet, part in _parts(archive).items()}


def _parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Where an xlsx keeps each sheet."""
    known = {part.lower(): part for part in archive.namelist()}
    if "xl/workbook.xml" not in known:
        return {}
    book, links = (
        ElementTree.fromstring(archive.read(known[part]))
        for part in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    )
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    found = {}
    for sheet in book.iterfind(".//{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        target = targets.get(link, "").lower()
        for path in (posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"), target):
            if path in known:
                found[sheet.get("name", "")] = known[path]
    return found


def _xlsx(xml: bytes) -> Extent:
    extent = Extent(failed=len(_FAILED.findall(xml)) + _uncomputed(xml))
    if _FAR_CELL.search(xml):
        words = set()
        for cell in _FILLED_CELL.finditer(xml):
            words.add(cell[1][:9].upper())
            extent.rows = max(extent.rows, int(cell[2][:12]))
        numbers = (sum((c - 64) * 26**n for n, c in enumerate(word[::-1])) for word in words)
        extent.columns = max(numbers, default=0)
    return extent


def _uncomputed(xml: bytes) -> int:
    """How many formulas have no value. One that gave an empty text, as IF often does, has one."""
    found = last = 0
    for end in _NO_VALUE.finditer(xml):
        cell = xml[last : end.end()].rpartition(b"<c")[2]
        found += not (b' t="str"' in cell and b"<v" in cell)
        last = end.end()
    return found


class _OdsScan:
    """Walks an ods, whose cells have no addresses, but may repeat, as their rows may."""

    def __init__(self, xml: bytes) -> None:
        self.sheets: dict[str, Extent] = {}
        self._sheet = Extent()
        self._row = self._column = 0  # the last that the present row and cell cover
        self._height = self._width = 1
        self._start = 0
        self._uncomputed = False
        self._parser = expat.ParserCreate()
        self._parser.StartElementHandler = self._opened
        self._parser.EndElementHandler = self._closed
        self._parser.CharacterDataHandler = lambda text: self._wrote(len(text))
        self._parser.Parse(xml, True)

    def _opened(self, tag: str, about: dict[str, str]) -> None:
        if tag == "table:table":
            self._sheet = self.sheets.setdefault(about.get("table:name", ""), Extent())
            self._row, self._start = 0, self._parser.CurrentByteIndex
        elif tag == "table:table-row":
            self._height = abs(int(about.get("table:number-rows-repeated", 1)))
            self._row, self._column = self._row + self._height, 0
        elif tag in _ODS_CELLS:
            self._width = abs(int(about.get("table:number-columns-repeated", 1)))
            self._column += self._width
            self._sheet.failed += about.get("calcext:value-type") == "error"
            self._uncomputed = "table:formula" in about and "office:value-type" not in about
            if any(key.startswith("office:") or key == "table:formula" for key in about):
                self._sheet.rows = max(self._sheet.rows, self._row)
                self._sheet.columns = max(self._sheet.columns, self._column)
                self._wrote(len(about.get("office:string-value", "")))
        elif tag == "text:p":
            self._uncomputed = False  # a formula that gave an empty text has an empty paragraph
        elif tag == "text:s":
            self._wrote(abs(int(about.get("text:c", 1))))

    def _closed(self, tag: str) -> None:
        if tag == "table:table":
            self._sheet.span = (self._start, self._parser.CurrentByteIndex)
        elif tag in _ODS_CELLS:
            self._sheet.failed += self._uncomputed
            self._width = 0

    def _wrote(self, letters: int) -> None:
        self._sheet.letters += letters * self._height * self._width


def with_only(content: bytes, sheet: Extent) -> bytes:
    """An ods with one of its sheets, since the library lays out all of them as it opens it."""
    assert sheet.span
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(packed, "w") as new:
        for part in ("mimetype", "META-INF/manifest.xml"):
            new.writestr(part, old.read(part))
        xml = old.read("content.xml")
        table = xml[sheet.span[0] : sheet.span[1]]
        if not re.fullmatch(rb"<[^>]*/>", table):
            table += b"</table:table>"
        head = xml[: re.search(rb"<table:table[\s>]", xml).start()]  # type: ignore[union-attr]
        tail = b"</office:spreadsheet></office:body></office:document-content>"
        new.writestr("content.xml", head + table + tail)
    return packed.getvalue()


def try_opening(content: bytes) -> None:
    """Let another process open an xls first. Its cells cannot be seen without the library."""
    try:
        trial = subprocess.run(
            [sys.executable, "-P", "-c", _TRIAL], input=content, capture_output=True, check=False
        )
    except (OSError, TypeError):  # an embedded Python has no program to start
        return
    if b"memory allocation" in trial.stderr:
        raise MemoryError("a sheet would not fit in memory")
