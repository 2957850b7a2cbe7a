"""From a path or a stream to bytes, and from bytes to text."""

import codecs
import importlib
import io
import os
import re
import sys
from typing import Any

from lpafit.census import catalog, options
from lpafit.census.files.raw import Account
from lpafit.common.checks import suggestion
from lpafit.common.errors import LpafitError
from lpafit.common.files import as_path, reason
from lpafit.common.text import plain
from lpafit.models.code_pages import dense, guessed, western

# UTF-32 comes first, as its mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_STRAY = re.compile("[\udc80-\udcff]")
_SAMPLE = 65_536
# How a compressed file starts, by the module that opens it.
_PACKED = {"gzip": rb"\x1f\x8b\x08", "bz2": rb"BZh[1-9]1AY&SY", "lzma": rb"\xfd7zXZ\x00"}
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_R = re.compile(
    rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|B\n(\0\0\0[\2\3]|[\2\3]\0\0\0)|A\r?\n[23](\r?\n\d{6}){2}\s"
)


def load(source: Any) -> tuple[str, bytes | str]:
    """The name and content of a file, of standard input ("-") or of an open file."""
    if isinstance(source, str) and source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise LpafitError("Nothing is piped to standard input. Pipe a census, or name a file.")
        name, content = "standard input", _bounded(getattr(sys.stdin, "buffer", sys.stdin))
    elif isinstance(source, str | os.PathLike):
        name, content = plain(os.fspath(source)), _from_path(source)
    elif hasattr(source, "read"):
        name, content = plain(getattr(source, "name", "the stream")), _bounded(source)
    else:
        raise LpafitError(
            "A census must be a table of pandas, Polars or Arrow, a path or a dataset's name, not "
            f"a {type(source).__name__}."
        )
    _check_length(name, len(content))
    return name, _unpacked(name, content) if isinstance(content, bytes) else content


def is_r_file(content: bytes) -> bool:
    """Whether R saved this, whatever the file is called."""
    return bool(_R.match(content))


def part_named(name: str, what: str, asked: str, parts: list[str]) -> str:
    """The sheet or object of a file that a user typed, perhaps in another case."""
    alike = [part for part in parts if part.strip().casefold() == asked.strip().casefold()]
    if asked not in parts and len(alike) != 1:
        raise LpafitError(f"{name} has no {what} {asked!r}. {suggestion(asked, parts)}")
    return asked if asked in parts else alike[0]


def _unpacked(name: str, content: bytes) -> bytes:
    if content.startswith(_ZSTANDARD):
        raise LpafitError(f"{name} is compressed with zstd. Save it with gzip, bzip2 or xz.")
    module = next((module for module, start in _PACKED.items() if re.match(start, content)), None)
    if module is None:
        return content
    unpacked = io.BytesIO()
    try:
        with importlib.import_module(module).open(io.BytesIO(content)) as file:
            while unpacked.tell() <= options.MAX_BYTES and (piece := file.read(1 << 22)):
                unpacked.write(piece)
    except Exception as error:  # each module has exceptions of its own
        raise LpafitError(
            f"{name} cannot be unpacked ({error}): it is damaged or cut short. Save or download it "
            "again."
        ) from None
    _check_length(f"{name}, unpacked,", unpacked.tell())
    return unpacked.getvalue()


def _bounded(file: Any) -> bytes | str:
    # In pieces, since read(n) sets n bytes aside however short the file is.
    pieces, length = [], 0
    try:
        while length <= options.MAX_BYTES and (piece := file.read(1 << 22)):
            pieces.append(piece)
            length += len(piece)
    except ValueError as error:
        raise LpafitError(f"The open file cannot be read ({error}). Give its path.") from None
    return pieces[0][:0].join(pieces) if pieces else b""


def _check_length(name: str, length: int) -> None:
    if length > options.MAX_BYTES:
        raise LpafitError(
            f"{name} is larger than {options.MAX_BYTES / 1e6:,g} MB, the limit for a census. "
            "Split it, or delete what is no part of the census."
        )


def _from_path(source: str | os.PathLike[str]) -> bytes | str:
    name = plain(os.fspath(source))[:300]
    try:
        path = as_path(source)
        if path.is_dir():
            raise LpafitError(f"{name or repr(name)} is a folder. Give a file's name.")
        _check_length(name, path.stat().st_size)
        with path.open("rb") as file:
            return _bounded(file)
    except LpafitError:
        raise
    except FileNotFoundError:
        raise LpafitError(
            f"There is no file {name}, and no dataset of that name. Check the path, or name a "
            f"dataset. {suggestion(name, catalog.entries())}"
        ) from None
    except (OSError, ValueError) as error:
        raise LpafitError(
            f"Cannot read {name}: {reason(error)}. Check the path, and close "
            "the file if another program has it open."
        ) from None


def decode(name: str, content: bytes | str, encoding: str | None, account: Account) -> str:
    """A text file's content, with every line end as a newline."""
    if isinstance(content, str):
        text = content
    elif encoding := encoding or _marked(content):
        try:
            text = content.decode(encoding)
        except UnicodeError as error:
            raise LpafitError(
                f"{name} is not {encoding} text: byte {getattr(error, 'start', 0) + 1:,} does not "
                f"fit. Save it as UTF-8, or give its encoding, as in "
                f"{options.option('encoding', 'cp1252')}."
            ) from None
    else:
        _refuse_binary(name, content[:_SAMPLE].decode("latin-1"))
        text = unmarked(content, account)
    _refuse_binary(name, text[:_SAMPLE])
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\x00", " ")
    if not re.search(r"[^\s,;]", text):
        raise LpafitError(f"{name} is empty. Save or export the census again.")
    if "\r\r" in text:
        return re.sub("\r*\n|\r", "\n", text)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _refuse_binary(name: str, start: str) -> None:
    odd = len(_CONTROL.findall(start))
    if start.startswith("%PDF") or odd > len(start) / 25:
        raise LpafitError(
            f"{name} is a binary file, not text or a workbook. Save the census as CSV or xlsx."
        )


def _marked(content: bytes) -> str | None:
    """The encoding that a byte-order mark gives, or the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:2000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 3 and min(even, odd) < len(start) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def unmarked(content: bytes, account: Account) -> str:
    """Text whose encoding nothing states: UTF-8, or else a guess, with a note."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        text = content.decode(errors="surrogateescape")
    stray = len(_STRAY.findall(text))
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * stray and not dense(content):
        encoding, read_as = "cp1252", "UTF-8 with a few letters in cp1252"
        text = _STRAY.sub(lambda byte: western(bytes([ord(byte[0]) - 0xDC00])), text)
    else:
        text, encoding = guessed(content)
        read_as = encoding
    account.notes.append(
        f"The file is not UTF-8, and was read as {read_as}. If names look wrong, give the right "
        f"encoding, as in {options.option('encoding', encoding)}."
    )
    return text
