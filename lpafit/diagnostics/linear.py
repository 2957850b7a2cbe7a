"""A fit as a linear regression near its estimates, for tests that need more than residuals."""

from dataclasses import dataclass

import numpy as np

from lpafit.engine.lanes import Floats
from lpafit.estimation.likelihood import Point, Predictive
from lpafit.estimation.result import Fit

_MOST_ENTRIES = 8_000_000  # of the slopes; of a larger census, the first rows are enough


@dataclass(frozen=True, eq=False, kw_only=True)
class Linear:
    """Arrays are laid out as the first rows of the observations."""

    z: Floats  # the standardised residuals; NaN where there is none
    sd: Floats  # of each one on the noise scale; inf where there is none
    slopes: Floats  # (rows, columns, estimates) of the predictions there, each up to a factor


def change(one: Predictive, other: Predictive) -> Floats:
    """From the other's predictions to this one's, on the noise scale."""
    with np.errstate(invalid="ignore"):
        found = one.scale.forward(one.centre) - one.scale.forward(other.centre)
    return np.nan_to_num(found, posinf=0, neginf=0)


def linearised(fit: Fit, predictive: Predictive, z: Floats) -> Linear:
    """The regression whose residuals are `z`, in the model's free parameters."""
    likelihood, (theta, sigma) = fit._likelihood, fit._point
    free = np.flatnonzero(likelihood.objective.free[: len(likelihood.design.slots)])
    z = z[: _MOST_ENTRIES // z.shape[1] // max(len(free), 1)]
    slopes = np.zeros((*z.shape, len(free)))
    for j, a in enumerate(free):
        moved, step = theta.copy(), 1e-6 * (abs(theta[a]) or 1e-3)
        moved[a] += step if theta[a] + step <= likelihood.objective.upper[a] else -step
        slopes[..., j] = change(predictive, likelihood.predictive(Point(moved, sigma)))[: len(z)]
    errors, group = predictive.errors()[: len(z)], likelihood.observed.group[: len(z)]
    sd = np.full(z.shape, np.inf)
    for k, seen in enumerate(~np.isnan(errors + z).T):
        own = group[seen]
        sd[seen, k] = np.sqrt(np.bincount(own, errors[seen, k] ** 2)[own] / np.bincount(own)[own])
    sd[sd == 0] = np.inf
    slopes[np.isinf(sd)] = 0
    return Linear(z=np.where(np.isinf(sd), np.nan, z), sd=sd, slopes=slopes)
