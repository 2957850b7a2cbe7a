"""The one place that touches ArviZ, whose 0.23 and 1.x differ. Never import it in a worker."""

import functools
import importlib
import os
import tempfile
import warnings
from typing import Any

import numpy as np
import pandas as pd

from lpafit._version import __version__
from lpafit.engine.lanes import Floats
from lpafit.estimation.likelihood import Observed
from lpafit.estimation.options import parameter_of


def _import_with_a_spare_cache() -> Any:
    before = os.environ.get("XDG_CACHE_HOME")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        try:
            return importlib.import_module("arviz")
        finally:
            del os.environ["XDG_CACHE_HOME"]
            if before is not None:
                os.environ["XDG_CACHE_HOME"] = before


@functools.cache
def _arviz() -> Any:
    # 0.23 announces its successor at import, which is nothing that our users can act on.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        try:
            return importlib.import_module("arviz")
        except (OSError, RuntimeError):
            # It notes the day of that in the user's cache. This fails if there is none that it can
            # write, or if another process is doing the same.
            return _import_with_a_spare_cache()


def convergence(chains: Floats, reordered: Floats) -> Floats:
    """(coordinates, 3) from (chain, draw, coordinates): R-hat, bulk ESS and tail ESS.

    R-hat is the larger of those of the two orderings. What cannot be computed counts as failing.
    """
    az = _arviz()
    with np.errstate(all="ignore"):
        rows = [
            (
                np.maximum(az.rhat(own), az.rhat(other)),
                az.ess(own, method="bulk"),
                az.ess(own, method="tail", prob=(0.05, 0.95)),
            )
            for own, other in zip(
                chains.transpose(2, 0, 1), reordered.transpose(2, 0, 1), strict=True
            )
        ]
    found = np.array(rows, dtype=float)
    return np.where(np.isnan(found), [np.inf, 0, 0], found)


def to_arviz(
    observed: Observed,
    params: pd.DataFrame,
    sigma: pd.DataFrame,
    *,
    chains: int,
    log_likelihood: list[Floats],
    predictions: list[Floats],
    measure: str,
    about: dict[str, str],
) -> Any:
    """See `Draws.to_arviz`. The two lists have an entry for each draw, or none."""
    fitted = observed.fitted.any(axis=1)

    def chained(values: Any) -> Floats:
        return np.asarray(values).reshape(chains, -1, *np.shape(values)[1:])

    coords: dict[str, list[str]] = {
        "transition": [f"{culture} @ {time:.12g}" for culture, time in observed.index[fitted]],
        "stage": list(observed.columns),
        "noise_entry": [f"{one} {other}; {group}" for group, one, other in sigma.columns],
    }
    dims = {"counts": ["transition", "stage"], "transitions": ["transition"]}
    posterior = {}
    for parameter in dict.fromkeys(map(parameter_of, params.columns)):
        own = [name for name in params.columns if parameter_of(name) == parameter]
        posterior[parameter] = chained(params[parameter if own == [parameter] else own])
        if own != [parameter]:
            dims[parameter] = [f"{parameter}_level"]
            coords[f"{parameter}_level"] = [name[len(parameter) + 1 : -1] for name in own]
    if len(sigma.columns):
        posterior["noise_covariance"], dims["noise_covariance"] = chained(sigma), ["noise_entry"]
    groups = {"posterior": posterior, "observed_data": {"counts": observed.values[fitted]}}
    if log_likelihood:
        groups["log_likelihood"] = {"transitions": chained(np.array(log_likelihood)[:, fitted])}
    if predictions:
        groups["posterior_predictive"] = {"counts": chained(np.array(predictions)[:, fitted])}
    az = _arviz()
    if az.__version__.startswith("0."):
        container = az.from_dict(**groups, coords=coords, dims=dims)
    else:
        container = az.from_dict(groups, coords=coords, dims=dims)
    container["posterior"].attrs.update(
        inference_library="lpafit", inference_library_version=__version__, **about
    )
    if log_likelihood:
        container["log_likelihood"].attrs.update(of="counts", measure=measure)
    return container
