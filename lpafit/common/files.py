"""Users' paths, writing files so that nothing is lost, and finding the package's own."""

import contextlib
import os
import stat
import textwrap
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

from lpafit.common.errors import LpafitError

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(given: PathLike, verb: str = "read") -> Path:
    """A user's path, on which `is_file`, `is_dir` and `exists` cannot raise.

    A leading ~ is a home folder if there is such a home, and otherwise part of the name.
    """
    if not isinstance(given, str | os.PathLike):
        raise LpafitError(f"Cannot {verb} a {type(given).__name__}. Give a file's name.")
    name = os.fspath(given)
    try:
        name = os.path.expanduser(name)  # noqa: PTH111 (Path.expanduser raises without a home)
        Path(name).stat()
    except (FileNotFoundError, NotADirectoryError):
        pass
    except (OSError, ValueError) as error:
        shown = name if len(name) <= 200 else f"{name[:60]}..."
        raise LpafitError(f"Cannot {verb} {shown}: {reason(error)}. Check the name.") from None
    return Path(name)


def reason(error: Exception) -> str:
    """Why the system refused, in its own words and without the number or the path."""
    return textwrap.shorten(getattr(error, "strerror", None) or str(error), 200)


def bundled(name: str) -> Path:
    """A file of the `datasets` folder: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    folder = package / "_data"
    return (folder if folder.is_dir() else package.parent / "datasets") / name


def cache_folder() -> Path:
    """Where compiled code and downloads are kept: LPAFIT_CACHE, or the user's cache folder."""
    if chosen := os.environ.get("LPAFIT_CACHE"):
        return as_path(chosen, "use LPAFIT_CACHE, which is")
    from platformdirs import user_cache_path

    with contextlib.suppress(RuntimeError, KeyError):
        folder = user_cache_path("lpafit", appauthor=False)
        # Without a home, some releases of platformdirs raise and others leave the ~ in place.
        if folder.is_absolute():
            return folder
    raise LpafitError("There is no home folder to keep files in. Set LPAFIT_CACHE to a folder.")


def _scratch(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}.tmp"


def replace_atomically(path: Path, content: bytes, *, sync: bool = True) -> None:
    """Write beside `path` and rename, so that a reader sees the old file or the new, whole.

    A file that is replaced keeps its mode, and its owners where the system allows. Without `sync`
    a power cut may leave the new file empty.
    """
    scratch, old = _scratch(path.parent), path.stat() if path.exists() else None
    # Private from the first byte, in case the old file is.
    mode = 0o600 if old else 0o666
    try:
        with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            if sync:
                os.fsync(file.fileno())
        if old:
            _inherit(scratch, old)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _inherit(path: Path, old: os.stat_result) -> None:
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(path, owner, group)
    # A memory stick or a network share may have no modes.
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


def _try_writing(folder: Path, target: Path) -> None:
    """Only a write shows a full disk, a quota, or a share that is mounted read-only."""
    scratch = _scratch(folder)
    try:
        scratch.write_bytes(b"\n")
    except OSError as error:
        raise LpafitError(
            f"Cannot write {target}: {reason(error)}. Choose another place."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def check_target(path: PathLike, *, inputs: Iterable[object] = ()) -> Path:
    """Refuse a path that cannot be written or is one of `inputs`. Call it before long work."""
    target = as_path(path, "write")
    if target.is_dir():
        raise LpafitError(f"Cannot write {target}: it is a folder. Give a file's name.")
    if not target.parent.is_dir():
        check_folder(target.parent)  # it may be one that cannot be made
        raise LpafitError(f"Cannot write {target}: there is no folder {target.parent}. Make it.")
    for source in inputs:
        if isinstance(source, str | os.PathLike) and _same(target, source):
            raise LpafitError(f"Will not write over the input {target}. Choose another name.")
    if target.exists():
        if not target.is_file():
            raise LpafitError(f"Cannot write {target}: it is not an ordinary file. Choose another.")
        # A rename asks only the folder's leave, and an administrator needs nobody's.
        if not target.stat().st_mode & 0o222 or not os.access(target, os.W_OK):
            raise LpafitError(
                f"Will not write over {target}, which is read-only. Choose another name."
            )
    _try_writing(target.resolve().parent, target)
    return target


def check_folder(path: PathLike) -> Path:
    """Refuse a folder that cannot be made or written in, without making it."""
    folder = as_path(path, "write in")
    whole = folder.absolute()
    nearest = next(place for place in (whole, *whole.parents) if os.path.lexists(place))
    if not nearest.is_dir():
        raise LpafitError(
            f"Cannot write in {folder}: {nearest} is a file, not a folder. Choose another name."
        )
    for part in whole.relative_to(nearest).parts:
        as_path(nearest / part, "write in")
    _try_writing(nearest, folder)
    return folder


def _same(one: Path, other: PathLike) -> bool:
    try:
        return one.samefile(as_path(other))
    except (OSError, ValueError):
        return False


def write_file(path: PathLike, content: str | bytes, *, inputs: Iterable[object] = ()) -> Path:
    """Write a user's file atomically (text as UTF-8), and never over one of `inputs`."""
    target = check_target(path, inputs=inputs)
    # A name that the system could not decode reaches us with lone surrogates in it.
    raw = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    try:
        replace_atomically(target.resolve(), raw)
    except OSError as error:
        raise LpafitError(
            f"Cannot write {target}: {reason(error)}. Close it if it is open, or choose another."
        ) from None
    return target
