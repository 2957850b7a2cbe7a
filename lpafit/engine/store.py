"""The disk cache: entries named by a hash, written atomically, and checked when read.

The cache only ever saves time. An entry that is missing, damaged or unwritable is made again.
"""

import contextlib
import hashlib
from pathlib import Path

from lpafit.common.errors import LpafitError
from lpafit.common.files import cache_folder, replace_atomically

_DIGEST = hashlib.sha256().digest_size


def key(*parts: object) -> str:
    """A name for whatever is determined by `parts`."""
    return hashlib.sha256("\0".join(map(str, parts)).encode()).hexdigest()[:32]


def _path(name: str) -> Path:
    return cache_folder() / "kernels" / name


def read(name: str) -> bytes | None:
    """The entry, or None if it is not there whole."""
    try:
        raw = _path(name).read_bytes()
    except (OSError, LpafitError):
        return None
    content = raw[_DIGEST:]
    return content if hashlib.sha256(content).digest() == raw[:_DIGEST] else None


def write(name: str, content: bytes) -> None:
    """Keep the entry if the cache can be written."""
    with contextlib.suppress(OSError, LpafitError):
        _path(name).parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        replace_atomically(_path(name), hashlib.sha256(content).digest() + content, sync=False)
