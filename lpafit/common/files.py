"""Writing files so that nothing is lost, and finding the package's own."""

import os
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

from lpafit.common.errors import LpafitError

PathLike: TypeAlias = str | os.PathLike[str]


def bundled(name: str) -> Path:
    """A file of the `datasets` folder: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    folder = package / "_data"
    return (folder if folder.is_dir() else package.parent / "datasets") / name


def cache_folder() -> Path:
    """Where compiled code and downloads are kept: LPAFIT_CACHE, or the user's cache folder."""
    if chosen := os.environ.get("LPAFIT_CACHE"):
        return Path(chosen).expanduser()
    from platformdirs import user_cache_path

    return user_cache_path("lpafit", appauthor=False)


def replace_atomically(path: Path, content: bytes) -> None:
    """Write beside `path` and rename, so that a reader sees the old file or the new, whole."""
    scratch = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        scratch.write_bytes(content)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def check_target(path: PathLike, *, inputs: Iterable[object] = ()) -> Path:
    """Refuse a path that cannot be written or is one of `inputs`. Call it before long work."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise LpafitError(f"Cannot write {target}: it is a folder. Give a file's name.")
    if not target.parent.is_dir():
        raise LpafitError(f"Cannot write {target}: there is no folder {target.parent}. Make it.")
    for source in inputs:
        if isinstance(source, str | os.PathLike) and _same(target, Path(source).expanduser()):
            raise LpafitError(f"Will not write over the input {target}. Choose another name.")
    return target


def _same(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except (OSError, ValueError):
        return False


def write_file(path: PathLike, content: str | bytes, *, inputs: Iterable[object] = ()) -> Path:
    """Write a user's file atomically (text as UTF-8), and never over one of `inputs`."""
    target = check_target(path, inputs=inputs)
    if target.exists() and not target.is_file():
        raise LpafitError(f"Cannot write {target}: it is not an ordinary file. Choose another.")
    try:
        raw = content.encode() if isinstance(content, str) else content
        replace_atomically(target.resolve(), raw)
    except OSError as error:
        raise LpafitError(
            f"Cannot write {target}: {error.strerror}. Close it if it is open, or choose another."
        ) from None
    return target
