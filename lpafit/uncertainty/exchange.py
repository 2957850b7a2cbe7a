"""The one place that touches ArviZ, whose 0.23 and 1.x differ. Never import it in a worker."""

import functools
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from lpafit._version import __version__
from lpafit.engine.lanes import Floats
from lpafit.engine.workers import stream
from lpafit.estimation.exact.predictive import (
    count_log_masses,
    log_jacobians,
    normal_log_densities,
    residuals,
    spreads,
)
from lpafit.estimation.options import parameter_of
from lpafit.models.batch import factor_of

if TYPE_CHECKING:
    from lpafit.uncertainty.draws import Draws


@functools.cache
def _arviz() -> Any:
    # 0.23 announces its successor at import, which is nothing that our users can act on.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz

    return arviz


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


def _log_likelihood(draws: "Draws") -> Floats:
    """(draws, transitions), on the same footing as Fit.llf."""
    design, objective = draws.fit._design, draws.fit._objective
    found = np.empty((len(draws), len(design)))
    for i, (theta, sigma) in enumerate(zip(draws._thetas, draws._sigmas, strict=True)):
        scale = objective.scale(theta)
        if design.options.method == "counts":
            sd = spreads(sigma, design.group)
            found[i] = count_log_masses(design, scale, theta, sd).sum(axis=1)
            continue
        found[i] = normal_log_densities(residuals(design, scale, theta), sigma, design.group)
        if scale.name == "mixed":
            found[i] += log_jacobians(design, scale, to_roots=True)
    return found


def _predictions(draws: "Draws") -> Floats:
    """(draws, transitions, d): a new count for each, given the census before it."""
    design, rng = draws.fit._design, stream(draws.seed, 2)
    found = np.empty((len(draws), *design.y.shape))
    for i, (theta, factor) in enumerate(zip(draws._thetas, factor_of(draws._sigmas), strict=True)):
        scale, normal = draws.fit._objective.scale(theta), rng.standard_normal(design.y.shape)
        errors = np.einsum("tkj,tj->tk", factor[design.group], normal)
        found[i] = scale.inverse(scale.forward(design.predict(theta)) + errors)
    return np.rint(found) if design.options.method == "counts" else found


def to_arviz(draws: "Draws", *, log_likelihood: bool, predictions: bool) -> Any:
    """See `Draws.to_arviz`."""
    design, params, sigma = draws.fit._design, draws.params, draws.sigma
    fitted = design.terms.any(axis=1)

    def chained(values: Any) -> Floats:
        return np.asarray(values).reshape(draws._chains, -1, *np.shape(values)[1:])

    coords: dict[str, list[str]] = {
        "transition": [f"{culture} @ {time:.12g}" for culture, time in design.index[fitted]],
        "stage": list(design.model.stages),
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
    posterior["noise_covariance"], dims["noise_covariance"] = chained(sigma), ["noise_entry"]
    groups = {"posterior": posterior, "observed_data": {"counts": design.y[fitted]}}
    if log_likelihood:
        groups["log_likelihood"] = {"transitions": chained(_log_likelihood(draws)[:, fitted])}
    if predictions:
        groups["posterior_predictive"] = {"counts": chained(_predictions(draws)[:, fitted])}
    az = _arviz()
    if az.__version__.startswith("0."):
        container = az.from_dict(**groups, coords=coords, dims=dims)
    else:
        container = az.from_dict(groups, coords=coords, dims=dims)
    container["posterior"].attrs.update(
        inference_library="lpafit",
        inference_library_version=__version__,
        kind=draws.kind,
        seed=str(draws.seed),
        data="simulated" if design.census.simulated else "as given",
    )
    return container
