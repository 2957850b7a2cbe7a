"""Named results as text, as one JSON record, and as CSV tables."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from lpafit._version import __version__
from lpafit.common.errors import LpafitError
from lpafit.common.export import csv_text
from lpafit.common.files import check_folder, check_target, reason, write_file
from lpafit.common.results import Result, as_text
from lpafit.estimation.result import Fit
from lpafit.uncertainty.draws import Draws

# Tables with a row for each draw or count: they are exported, but would swamp the JSON.
_LONG = ("draws", "residuals", "fitted", "table", "spectra", "distribution")


def as_summary(results: Mapping[str, Any]) -> str:
    """Every result's summary."""
    parts = [
        result.summary() if isinstance(result, Result) else as_text([f"{name.title()}:", result])
        for name, result in results.items()
    ]
    return "\n\n\n".join(parts)


def _fit_fields(fit: Fit) -> dict[str, Any]:
    design = fit._likelihood.design
    return {
        "model": fit.model.name,
        "simulated": design.census.simulated,
        "options": fit.options,
        **{
            name: getattr(fit, name)
            for name in ("nobs", "params", "bse", "rsquared", "llf", "aic", "bic")
        },
        "conf_int": fit.conf_int().to_dict("index"),
        "sigma": {group: sigma.to_dict("index") for group, sigma in fit.sigma.items()},
        "step": design.transitions.step,
        "optima": fit.optima,
        "treatments": fit.treatments,
        "left_out": fit._likelihood.left_out(),
        "reading": design.census.reading,
        **({"filter": fit._likelihood.record} if fit._likelihood.record else {}),
    }


def _draws_fields(draws: Draws) -> dict[str, Any]:
    return {
        "n": len(draws),
        "estimates": draws._table(),
        "conf_int": {kind: draws.conf_int(kind=kind).to_dict("index") for kind in draws._kinds},
    }


def _fields(result: Any) -> dict[str, Any]:
    """A result's public data."""
    if isinstance(result, pd.DataFrame):
        return {"ranking": result}
    names = [f.name for f in dataclasses.fields(result) if f.name[0] != "_" and f.name != "fit"]
    own = {name: getattr(result, name) for name in names}
    if isinstance(result, Fit):
        return _fit_fields(result) | own
    return own | _draws_fields(result) if isinstance(result, Draws) else own


def as_record(results: Mapping[str, Any]) -> dict[str, Any]:
    """The fit's fields at the top, and each other result's under its name."""
    record: dict[str, Any] = {"version": __version__}
    for name, result in results.items():
        short = name in ("probe", "demography", "derived") or name.startswith("profile")
        fields = {
            k: v for k, v in _fields(result).items() if k not in _LONG or (short and k == "table")
        }
        record |= fields if name == "fit" else {name: fields}
    return record


def _tables(result: Any) -> dict[str, pd.DataFrame]:
    if isinstance(result, Fit):
        tables = {
            "estimates": result._estimates(),
            "residuals": result.resid,
            "fitted": result.fittedvalues,
        }
        if result.sigma:
            tables["sigma"] = pd.concat(result.sigma, names=["group", "stage"])
        if len(result._rivals):
            tables["optima"] = result.optima
        if result._likelihood.design.options.filtered(result.model):
            tables["states"] = result.states
        return tables
    fields = _fields(result)
    found = {k: v for k, v in fields.items() if isinstance(v, pd.DataFrame)}
    if scores := [v for v in fields.values() if isinstance(v, pd.Series)]:
        found["scores"] = pd.concat(scores, axis=1)
    return (
        found | {"draws": result.params.rename_axis("draw")} if isinstance(result, Draws) else found
    )


def export(results: Mapping[str, Any], folder: Path, inputs: Iterable[object]) -> int:
    """Write each table as <result>-<table>.csv, and give their number."""
    label = "simulated-" if results["fit"]._likelihood.design.census.simulated else ""
    folder = check_folder(folder)
    files: dict[Path, pd.DataFrame] = {}
    for name, result in results.items():
        for part, table in _tables(result).items():
            # A file's name is limited in bytes, and a letter may take four.
            stem = re.sub(r"[^\w.-]+", "-", f"{label}{name}-{part}")
            stem = stem.encode()[:120].decode(errors="ignore")
            # Two levels' names may differ only in what a file name cannot hold.
            while any(path.stem.lower() == stem.lower() for path in files):
                stem += "_"
            files[folder / f"{stem}.csv"] = table
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise LpafitError(f"Cannot make {folder}: {reason(error)}. Choose another.") from None
    inputs = list(inputs)
    for path in files:
        check_target(path, inputs=inputs)
    for path, table in files.items():
        write_file(path, csv_text(table))
    return len(files)
