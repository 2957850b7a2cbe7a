"""Standard errors, and which estimates have none."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpafit.engine.lanes import Flags, Floats
from lpafit.estimation.optimising.corners import thresholds
from lpafit.estimation.optimising.objective import Objective

# An eigenvalue of the information, scaled to a unit diagonal, below which a direction is flat.
_SINGULAR = 1e-9
_INVOLVED = 1e-3  # an estimate's least weight in a flat direction for it to be named
_FLAT = 0.01  # a change in log-likelihood that counts as none


class Precision(NamedTuple):
    covariance: Floats  # (P, P), NaN for an entry that is at a bound or unidentified
    at_bound: Flags
    unidentified: Flags
    curved: bool  # whether the optimum is a true minimum of the loss
    jumps: Flags  # the thresholds, in which the loss has no slope


class Corrections(NamedTuple):
    """What replaces or adjusts the inverse information."""

    widening: Floats  # (P,) a factor on each variance
    sandwich: tuple[Floats, Floats] | None = None  # its bread and its meat, for least squares


def invert(matrix: Floats) -> tuple[Floats, Flags, bool]:
    """The inverse on the directions that are not flat, who is in a flat one, and definiteness."""
    # The curvature overflows in an estimate that has run off to 1e-160 or so: that one is flat.
    finite = ~np.isinf(np.diag(matrix))
    matrix = np.where(finite & finite[:, None], matrix, 0.0)
    root = np.sqrt(np.abs(np.diag(matrix)))
    root = np.where(root > 1e-140, root, 1.0)
    values, vectors = np.linalg.eigh(matrix / root / root[:, None])
    flat = values < _SINGULAR
    inverse = (vectors[:, ~flat] / values[~flat]) @ vectors[:, ~flat].T / root / root[:, None]
    return inverse, np.linalg.norm(vectors[:, flat], axis=1) > _INVOLVED, not (values < -1e-4).any()


def runs_off(objective: Objective, theta: Floats, within: float = _FLAT) -> Flags:
    """Which free entries could be a thousand and a million times as large, and fit as well."""
    found = objective.free & (theta != 0)
    found[len(objective.names) :] = False
    for factor in (1e3, 1e6):
        found &= (objective.lower <= factor * theta) & (factor * theta <= objective.upper)
        moved = np.tile(theta, (len(theta) + 1, 1))
        moved[np.flatnonzero(found), np.flatnonzero(found)] *= factor
        losses = objective.losses(moved[np.append(found, True)])
        found[found] = losses[:-1] - losses[-1] < within
    return found


def information(objective: Objective, theta: Floats, on: Flags) -> Floats:
    """The observed information, by differences of the exact gradient, in the flagged columns."""
    matrix = objective.evaluate(theta).curvature
    sizes = np.maximum(np.diag(matrix), 1e-280) ** -0.5
    sizes = np.where(objective.dispersion > 0, 0.1 * objective.sizes(theta, theta), sizes)
    steps, columns = (
        np.minimum(1e-3 * sizes, np.where(theta != 0, 1e-3 * np.abs(theta), 1e-6)),
        np.flatnonzero(on),
    )
    steps, moved = np.maximum(steps, 1e-12 * np.abs(theta)), np.eye(len(theta), dtype=bool)[on]
    low, high = (
        np.maximum(theta - steps, objective.lower),
        np.minimum(theta + steps, objective.upper),
    )
    ends = objective.evaluations([*np.where(moved, low, theta), *np.where(moved, high, theta)])
    for a, below, above in zip(columns, ends, ends[len(columns) :], strict=False):
        matrix[:, a] = (above.gradient - below.gradient) / (high[a] - low[a])
    matrix[on] = np.where(on, (matrix[on] + matrix.T[on]) / 2, matrix.T[on])
    return matrix


def precision(
    objective: Objective,
    theta: Floats,
    corrections: Callable[[Flags], Corrections] | None = None,
) -> Precision:
    """The covariance of θ: the inverse information, with any `corrections` for the entries that
    turn out to be estimated."""
    rates, is_kappa = objective.tallies[:, 1] > 0, objective.dispersion > 0
    at_bound = (objective.free | rates) & ((theta <= objective.lower) | (theta >= objective.upper))
    curvature = objective.evaluate(theta).curvature
    silent = objective.free & ~is_kappa & ~at_bound & ~(np.diag(curvature) > 1e-280)
    silent |= runs_off(objective, theta) & ~at_bound & ~is_kappa
    # A ridge may well end on a bound, so the estimates at one are part of this test.
    tested = objective.free & ~is_kappa & ~silent & (np.diag(curvature) > 1e-280)
    jumps = thresholds(objective, theta)
    unidentified = silent & ~jumps
    unidentified[tested] = invert(curvature[np.ix_(tested, tested)])[1]

    inner = objective.free & ~at_bound & ~silent
    covariance, curved = np.zeros_like(curvature), True
    widening, sandwich = np.ones(len(theta)), None
    if corrections is not None:
        widening, sandwich = corrections(inner & ~is_kappa)
    if sandwich is not None:
        matrix, meat = sandwich
        for a in np.flatnonzero(inner & is_kappa):
            bend = information(objective.likelihood(), theta, is_kappa)[a, a]
            covariance[a, a] = 1 / bend if bend > 0 else np.nan
        inner = inner & ~is_kappa
        inverse = invert(matrix[np.ix_(inner, inner)])[0]
        covariance[np.ix_(inner, inner)] = inverse @ meat[np.ix_(inner, inner)] @ inverse
    else:
        # Along a ridge or across a corner differences mislead; Gauss-Newton's curvature does not.
        matrix = information(objective, theta, inner & ~unidentified & ~objective.switching)
        if (unidentified & ~silent).any():
            matrix = np.where(is_kappa | is_kappa[:, None], matrix, curvature)
        inverse, flat, curved = invert(matrix[np.ix_(inner, inner)])
        unidentified[inner] |= flat & curved
        covariance[np.ix_(inner, inner)] = inverse if curved else np.nan
    covariance *= np.sqrt(widening) * np.sqrt(widening)[:, None]

    # A counted rate is binomial, and its error passes to the estimates that were made given it.
    carried = np.eye(len(theta))[:, rates]
    carried[inner] = -inverse @ matrix[np.ix_(inner, rates)]
    binomial = theta[rates] * (1 - theta[rates]) / objective.tallies[rates, 1]
    covariance += (carried * binomial) @ carried.T
    unknown = at_bound | unidentified | ~(np.diag(covariance) > 0)
    covariance[unknown] = covariance[:, unknown] = np.nan
    return Precision(
        covariance=covariance,
        at_bound=at_bound,
        unidentified=unidentified,
        curved=curved,
        jumps=jumps,
    )
