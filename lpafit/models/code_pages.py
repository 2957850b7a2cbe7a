"""Text in a legacy code page, which nothing in the file names."""

import re

_SAMPLE = 65_536


def guessed(content: bytes) -> tuple[str, str]:
    """The text of bytes that are not UTF-8, and the code page that they were taken to be in."""
    encoding = _code_page(content) if dense(content) else "cp1252"
    return western(content) if encoding == "cp1252" else content.decode(encoding), encoding


def dense(content: bytes) -> bool:
    """Whether bytes beyond ASCII come in runs, as they do outside the Latin alphabet."""
    # A run of no-break spaces is an indent.
    runs = re.finditer(rb"[\x80-\xff]{3,}", content)
    return any(
        "\ufffd" in run[0].decode(errors="replace") and run[0].strip(b"\xa0") for run in runs
    )


def western(content: bytes) -> str:
    """The text in the code page of Western Europe."""
    try:
        return content.decode("cp1252")
    except UnicodeDecodeError:
        # Five bytes have no letter in cp1252; replacing them could make two names one.
        return content.decode("latin-1")


def _code_page(content: bytes) -> str:
    from charset_normalizer import from_bytes

    # The numbers say nothing of the code page, and would drown the few words that do.
    cells = dict.fromkeys(re.split(rb'[,;"#\t\r\n]', content[: 100 * _SAMPLE]))
    best = from_bytes(b" ".join(cell for cell in cells if not cell.isascii())[:_SAMPLE]).best()
    if best is None or best.encoding.startswith("utf"):
        return "cp1252"
    try:
        keeps_ascii = b"0,;\t\n".decode(best.encoding) == "0,;\t\n"
        content.decode(best.encoding)
    except UnicodeDecodeError:
        return "cp1252"
    return best.encoding if keeps_ascii else "cp1252"
