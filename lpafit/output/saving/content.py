"""A Fit or Draws as plain values, and back. docs/saved-results.md gives the keys."""

import math
from dataclasses import fields
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lpafit.census.table import Census
from lpafit.estimation.fitting import likelihood_of
from lpafit.estimation.likelihood import Likelihood, Point
from lpafit.estimation.options import checked_options
from lpafit.estimation.result import Fit
from lpafit.models.model import Model
from lpafit.uncertainty.draws import Draws

Record: TypeAlias = dict[str, Any]

_KINDS = ("residual", "parametric", "cultures", "posterior")


def floats(values: Any, shape: tuple[int, ...] = (-1,)) -> np.ndarray:
    """null is NaN, and "inf" and "-inf" are what they say."""
    return np.array(values, dtype=object).astype(float).reshape(shape)


def _typed(value: Any, kind: type) -> Any:
    if type(value) is not kind:
        raise TypeError(f"a {type(value).__name__} stands where a {kind.__name__} should")
    return value


def _texts(values: Any) -> tuple[str, ...]:
    return tuple(_typed(value, str) for value in _typed(values, list))


def _column_record(name: str, column: pd.Series) -> Record:
    kinds = {"f": "float", "i": "integer", "u": "integer", "b": "boolean", "M": "date"}
    kind = kinds.get(column.dtype.kind, "text")
    if kind in ("integer", "boolean") and column.isna().any():
        kind = "text"  # kept cell by cell, as JSON has them
    return {"name": name, "type": kind, "values": column.astype(object).tolist()}


def _column_from(record: Record) -> pd.Series:
    kind, values = record["type"], record["values"]
    if kind == "float":
        return pd.Series(floats(values))
    if kind == "date":
        return pd.Series(pd.to_datetime(values, format="ISO8601"))
    return pd.Series(values, dtype={"integer": "int64", "boolean": bool, "text": None}[kind])


def _census_record(census: Census) -> Record:
    about = {f.name: getattr(census, f.name) for f in fields(census) if f.name != "table"}
    return about | {"columns": [_column_record(str(k), own) for k, own in census.table.items()]}


def _census_from(record: Record) -> Census:
    return Census(
        table=pd.DataFrame({own["name"]: _column_from(own) for own in record["columns"]}),
        name=_typed(record["name"], str),
        simulated=_typed(record["simulated"], bool),
        reading=_texts(record["reading"]),
        notes=_texts(record["notes"]),
        origin=None if record["origin"] is None else float(record["origin"]),
        pairs=_typed(record["pairs"], bool),
        time_name=_typed(record["time_name"], str),
        culture_name=_typed(record["culture_name"], str),
    )


def fit_record(fit: Fit) -> Record:
    likelihood = fit._likelihood
    return {
        "model": fit.model.text,
        "census": _census_record(likelihood.design.census),
        "options": fit.options,
        "names": likelihood.objective.names,
        "groups": [group.name for group in likelihood.design.groups],
        "terms": int(likelihood.observed.fitted.sum()),
        "theta": fit._point.theta,
        "covariance": fit._covariance,
        "sigma": fit._point.sigma,
        "rivals": fit._rivals,
        "record": likelihood.record,
        "outdated": fit._outdated,
        "llf": fit.llf,
        "converged": fit.converged,
        "at_bound": fit.at_bound,
        "unidentified": fit.unidentified,
        "notes": fit.notes,
    }


def likelihood_from(record: Record) -> Likelihood:
    """The saved census, laid out as it is today."""
    model = Model.from_text(_typed(record["model"], str))
    options = checked_options(model, **record["options"])
    likelihood = likelihood_of(_census_from(record["census"]), model, options)
    names, groups = likelihood.objective.names, [group.name for group in likelihood.design.groups]
    if [list(names), groups] != [record["names"], record["groups"]]:
        raise ValueError("its estimates are not those of its census and options")
    return likelihood.restored(record["record"])


def fit_from(record: Record, likelihood: Likelihood) -> Fit:
    if record["terms"] != likelihood.observed.fitted.sum():
        raise ValueError("its census does not give the observations that were fitted")
    size, rivals = len(likelihood.objective), record["rivals"]
    return Fit(
        _likelihood=likelihood,
        _point=Point(
            floats(record["theta"], (size,)),
            floats(record["sigma"], likelihood.objective.sigma_shape),
        ),
        _covariance=floats(record["covariance"], (size, size)),
        _rivals=floats(rivals, (len(rivals), size)),
        _outdated=_typed(record["outdated"], bool),
        llf=math.nan if record["llf"] is None else float(record["llf"]),
        converged=_typed(record["converged"], bool),
        at_bound=_texts(record["at_bound"]),
        unidentified=_texts(record["unidentified"]),
        notes=_texts(record["notes"]),
    )


def draws_record(draws: Draws) -> Record:
    checks = draws.convergence
    public = ("kind", "seed", "failed", "converged", "improper", "priors", "notes")
    return {
        **{name: getattr(draws, name) for name in public},
        "chains": draws._chains,
        "convergence": None if checks is None else {k: v.to_numpy() for k, v in checks.items()},
        "between": draws._between,
        "theta": draws._thetas,
        "sigma": draws._sigmas,
    }


def draws_from(record: Record, fit: Fit) -> Draws:
    n, size, checks = len(record["theta"]), len(fit._point.theta), record["convergence"]
    if checks is not None:
        checks = pd.DataFrame({k: floats(v) for k, v in checks.items()}, fit._names)
    chains = _typed(record["chains"], int)
    if record["kind"] not in _KINDS or not 0 < chains <= n or n % chains:
        raise ValueError("its draws are not those of a bootstrap or of MCMC")
    return Draws(
        fit=fit,
        kind=record["kind"],
        seed=_typed(record["seed"], int),
        failed=_typed(record["failed"], int),
        converged=_typed(record["converged"], bool),
        improper=_texts(record["improper"]),
        convergence=checks,
        priors={name: _typed(prior, str) for name, prior in record["priors"].items()},
        notes=_texts(record["notes"]),
        _thetas=floats(record["theta"], (n, size)),
        _sigmas=floats(record["sigma"], (n, *fit._point.sigma.shape)),
        _chains=chains,
        _between=None if record["between"] is None else floats(record["between"], (size,)),
    )
