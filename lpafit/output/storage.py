"""`save` and `load`: results as versioned JSON. docs/saved-results.md gives the format."""

import hashlib
import json
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

from lpafit._version import __version__
from lpafit.common.checks import instance
from lpafit.common.errors import LpafitError
from lpafit.common.export import jsonable
from lpafit.common.files import PathLike, as_path, check_target, reason, write_file
from lpafit.estimation.result import Fit
from lpafit.output.saving import version_1
from lpafit.output.saving.content import (
    draws_from,
    draws_record,
    fit_from,
    fit_record,
    likelihood_from,
)
from lpafit.uncertainty.draws import Draws

FORMAT = "lpafit"
VERSION = 2
_SIGNATURE = b'{"format": "lpafit"'
_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "emcee")


def versions() -> dict[str, str]:
    """The versions of lpafit and of what its numbers rest on."""
    found = {"lpafit": __version__, "python": platform.python_version()}
    return found | {name: metadata.version(name) for name in _LIBRARIES}


def is_saved(path: PathLike) -> bool:
    """Whether a file starts as a saved result does."""
    try:
        # Only an ordinary file, since looking into a pipe would use up its start.
        if not as_path(path).is_file():
            return False
        with as_path(path).open("rb") as file:
            start = b"".join(file.read(200).split())
    except (OSError, ValueError):
        return False
    return _SIGNATURE.replace(b" ", b"") in start


def check_destination(path: PathLike) -> Path:
    """Refuse a path that holds anything but an earlier saved result, such as the census."""
    target = check_target(path)
    if target.is_file() and target.stat().st_size and not is_saved(target):
        raise LpafitError(
            f"Will not write over {target}, which is not a saved result. Choose another name."
        )
    return target


def save(result: Fit | Draws, path: PathLike) -> None:
    """Write a Fit, or Draws with their Fit, as JSON that every later release can `load`.

    The file holds the model's text, the census, the options, the numbers and the seed. It is
    written atomically, and replaces nothing but an earlier saved result.
    """
    instance("result", result, Fit, Draws)
    content = {"fit": fit_record(result.fit if isinstance(result, Draws) else result)}
    if isinstance(result, Draws):
        content["draws"] = draws_record(result)
    content = jsonable(content)
    header = {"format": FORMAT, "version": VERSION, "made_with": versions()}
    document = {**header, "sha256": _digest(content), **content}
    write_file(check_destination(path), json.dumps(document, allow_nan=False) + "\n")


def load(path: PathLike) -> Any:
    """The Fit or Draws in a file that `save` wrote. Nothing is fitted again, or executed."""
    source = as_path(path)
    if source.is_char_device() or source.is_block_device():
        raise LpafitError(f"Cannot read {source}: it is a device. Give a file's name.")
    try:
        document = json.loads(source.read_bytes())
    except OSError as error:
        raise LpafitError(f"Cannot read {source}: {reason(error)}. Check the path.") from None
    except MemoryError:
        raise LpafitError(f"Cannot read {source}: it is too large for the memory.") from None
    except (ValueError, RecursionError) as error:
        raise _damaged(source, f"it is not JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise LpafitError(
            f"{source} is not a saved result. Give a file that `save` or --save wrote."
        )
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise LpafitError(
            f"{source} has format version {version}, and lpafit {__version__} reads up to "
            f"{VERSION}. Upgrade lpafit."
        )
    content = {key: document[key] for key in ("fit", "draws") if key in document}
    try:
        if version not in (1, VERSION) or document.get("sha256") != _digest(content):
            raise ValueError("its content does not match its checksum")
        if version == 1:
            content, likelihood = version_1.migrated(content)
        else:
            likelihood = likelihood_from(content["fit"])
        fit = fit_from(content["fit"], likelihood)
        return draws_from(content["draws"], fit) if "draws" in content else fit
    except RecursionError:
        raise _damaged(source, "it is nested too deeply") from None
    except Exception as error:  # a file can hold anything, and so fail in any way
        if isinstance(error, LpafitError) and "NUMBA_DISABLE_JIT" in str(error):
            raise
        kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
        raise _damaged(source, kind + reason(error).removesuffix(".")) from None


def _damaged(source: Path, why: str) -> LpafitError:
    return LpafitError(
        f"{source} is damaged, or is no saved result: {why}. Use a copy, or fit and save again."
    )


def _digest(content: dict[str, Any]) -> str:
    def plain(value: Any) -> Any:
        # Some JSON tools write 2.0 as 2, which is no damage.
        if isinstance(value, dict):
            return {key: plain(inner) for key, inner in value.items()}
        if isinstance(value, list):
            return [plain(inner) for inner in value]
        return int(value) if isinstance(value, float) and value.is_integer() else value

    text = json.dumps(plain(content), sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()
