"""`save` and `load`: results as versioned JSON. docs/saved-results.md gives the format."""

import hashlib
import json
import math
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lpafit._version import __version__
from lpafit.census.table import Census
from lpafit.common.checks import instance
from lpafit.common.errors import LpafitError
from lpafit.common.export import jsonable
from lpafit.common.files import PathLike, as_path, check_target, reason, write_file
from lpafit.estimation.fitting import likelihood_of
from lpafit.estimation.likelihood import Point
from lpafit.estimation.options import checked_options
from lpafit.estimation.result import Fit
from lpafit.models.model import Model
from lpafit.uncertainty.draws import Draws

FORMAT = "lpafit"
VERSION = 1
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
    content = {"fit": _fit_record(result.fit if isinstance(result, Draws) else result)}
    if isinstance(result, Draws):
        content["draws"] = _draws_record(result)
    content = jsonable(content)
    header = {"format": FORMAT, "version": VERSION, "made_with": versions()}
    document = {**header, "sha256": _digest(content), **content}
    write_file(check_destination(path), json.dumps(document, allow_nan=False) + "\n")


def load(path: PathLike) -> Any:
    """The Fit or Draws in a file that `save` wrote. Nothing is fitted again, or executed."""
    source = as_path(path)
    try:
        document = json.loads(source.read_bytes())
    except OSError as error:
        raise LpafitError(f"Cannot read {source}: {reason(error)}. Check the path.") from None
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
    if version != VERSION or document.get("sha256") != _digest(content):
        raise _damaged(source, "its content does not match its checksum")
    try:
        fit = _fit_from(content["fit"])
        return _draws_from(content["draws"], fit) if "draws" in content else fit
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise _damaged(source, f"{type(error).__name__}: {error}") from None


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


def _column_record(name: str, column: pd.Series) -> dict[str, Any]:
    kinds = {"f": "float", "i": "integer", "u": "integer", "b": "boolean", "M": "date"}
    kind = kinds.get(column.dtype.kind, "text")
    if kind in ("integer", "boolean") and column.isna().any():
        kind = "text"  # kept cell by cell, as JSON has them
    return {"name": name, "type": kind, "values": column.astype(object).tolist()}


def _column_from(record: dict[str, Any]) -> pd.Series:
    kind, values = record["type"], record["values"]
    if kind == "float":
        return pd.Series(_floats(values))
    if kind == "date":
        return pd.Series(pd.to_datetime(values, format="ISO8601"))
    return pd.Series(values, dtype={"integer": "int64", "boolean": bool, "text": None}[kind])


def _floats(values: Any, shape: tuple[int, ...] = (-1,)) -> np.ndarray:
    """null is NaN, and "inf" and "-inf" are what they say."""
    return np.array(values, dtype=object).astype(float).reshape(shape)


def _fit_record(fit: Fit) -> dict[str, Any]:
    design, census = fit._likelihood.design, fit._likelihood.design.census
    return {
        "model": fit.model.text,
        "census": {
            "name": census.name,
            "simulated": census.simulated,
            "reading": census.reading,
            "notes": census.notes,
            "origin": census.origin,
            "columns": [_column_record(str(k), column) for k, column in census.table.items()],
        },
        "options": fit.options,
        "names": fit._likelihood.objective.names,
        "groups": [group.name for group in design.groups],
        "theta": fit._point.theta,
        "covariance": fit._covariance,
        "sigma": fit._point.sigma,
        **{
            key: getattr(fit, key)
            for key in ("llf", "converged", "at_bound", "unidentified", "notes")
        },
    }


def _fit_from(record: dict[str, Any]) -> Fit:
    model, saved = Model.from_text(record["model"]), record["census"]
    table = pd.DataFrame({column["name"]: _column_from(column) for column in saved["columns"]})
    said = (tuple(saved["reading"]), tuple(saved["notes"]))
    census = Census(table, saved["name"], saved["simulated"], *said, saved.get("origin"))
    likelihood = likelihood_of(census, model, checked_options(model, **record["options"]))
    design, objective = likelihood.design, likelihood.objective
    if [list(objective.names), [g.name for g in design.groups]] != [
        record["names"],
        record["groups"],
    ]:
        raise ValueError("its estimates are not those of its census and options")
    size = len(objective)
    theta, sigma = (
        _floats(record["theta"], (size,)),
        _floats(record["sigma"], objective.sigma_shape),
    )
    return Fit(
        _likelihood=likelihood,
        _point=Point(theta, sigma),
        _covariance=_floats(record["covariance"], (size, size)),
        llf=math.nan if record["llf"] is None else float(record["llf"]),
        converged=bool(record["converged"]),
        **{key: tuple(record[key]) for key in ("at_bound", "unidentified", "notes")},
    )


def _draws_record(draws: Draws) -> dict[str, Any]:
    checks = draws.convergence
    return {
        **{
            k: getattr(draws, k) for k in ("kind", "seed", "failed", "converged", "priors", "notes")
        },
        "chains": draws._chains,
        "convergence": None if checks is None else {k: v.to_numpy() for k, v in checks.items()},
        "theta": draws._thetas,
        "sigma": draws._sigmas,
    }


def _draws_from(record: dict[str, Any], fit: Fit) -> Draws:
    n, checks = len(record["theta"]), record["convergence"]
    if checks is not None:
        checks = pd.DataFrame({k: _floats(v) for k, v in checks.items()}, fit._names)
    return Draws(
        fit=fit,
        **{key: record[key] for key in ("kind", "seed", "failed", "converged", "priors")},
        convergence=checks,
        notes=tuple(record["notes"]),
        _thetas=_floats(record["theta"], (n, len(fit._point.theta))),
        _sigmas=_floats(record["sigma"], (n, *fit._point.sigma.shape)),
        _chains=record["chains"],
    )
