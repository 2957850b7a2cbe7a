"""Standard errors, and which estimates have none."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lpafit.engine.lanes import Flags, Floats, evaluate
from lpafit.engine.workers import spans
from lpafit.estimation.exact.kernels.packing import LEAST_SQUARES
from lpafit.estimation.exact.objective import Objective
from lpafit.estimation.experiment.design import Design
from lpafit.estimation.optimising.corners import thresholds

# An eigenvalue of the information, scaled to a unit diagonal, below which a direction is flat.
_SINGULAR = 1e-9
_INVOLVED = 1e-3  # an estimate's least weight in a flat direction for it to be named
_FLAT = 0.01  # a change in log-likelihood that counts as none
_ROWS = 50_000
_FEWEST_TERMS = 5


class Precision(NamedTuple):
    covariance: Floats  # (P, P), NaN for an entry that is at a bound or unidentified
    at_bound: Flags
    unidentified: Flags
    curved: bool  # whether the optimum is a true minimum of the loss
    leaning: Flags  # whose sandwich rests on too few terms
    jumps: Flags  # the thresholds, in which the loss has no slope


def _inverse(matrix: Floats) -> tuple[Floats, Flags, bool]:
    """The inverse on the directions that are not flat, who is in a flat one, and definiteness."""
    root = np.sqrt(np.abs(np.diag(matrix)))
    root = np.where(root > 1e-140, root, 1.0)
    values, vectors = np.linalg.eigh(matrix / root / root[:, None])
    flat = values < _SINGULAR
    inverse = (vectors[:, ~flat] / values[~flat]) @ vectors[:, ~flat].T / root / root[:, None]
    return inverse, np.linalg.norm(vectors[:, flat], axis=1) > _INVOLVED, not (values < -1e-4).any()


def runs_off(objective: Objective, theta: Floats, within: float = _FLAT) -> Flags:
    """Which free entries could be a thousand and a million times as large, and fit as well."""
    p, found = objective.packed, objective.free & (theta != 0)
    found[len(objective.names) :] = False
    for factor in (1e3, 1e6):
        found &= (p.lower <= factor * theta) & (factor * theta <= p.upper)
        moved = np.tile(theta, (len(theta) + 1, 1))
        moved[np.flatnonzero(found), np.flatnonzero(found)] *= factor
        losses = objective.losses(moved[np.append(found, True)])
        found[found] = losses[:-1] - losses[-1] < within
    return found


def information(objective: Objective, theta: Floats, on: Flags) -> Floats:
    """The observed information, by differences of the exact gradient, in the flagged columns."""
    p, matrix = objective.packed, objective.evaluate(theta).curvature
    sizes = np.maximum(np.diag(matrix), 1e-280) ** -0.5
    if p.kappa >= 0:
        sizes[p.kappa] = 0.1 * (theta[p.kappa] + 1 / p.typical)
    for a in np.flatnonzero(on):
        low, high = theta.copy(), theta.copy()
        h = max(min(1e-3 * sizes[a], 1e-3 * abs(theta[a]) or 1e-6), 1e-12 * abs(theta[a]))
        low[a], high[a] = max(theta[a] - h, p.lower[a]), min(theta[a] + h, p.upper[a])
        change = objective.evaluate(high).gradient - objective.evaluate(low).gradient
        matrix[:, a] = change / (high[a] - low[a])
    matrix[on] = np.where(on, (matrix[on] + matrix.T[on]) / 2, matrix.T[on])
    return matrix


def _derivatives(design: Design, objective: Objective, theta: Floats) -> Iterator[tuple[Any, Any]]:
    """In pieces, as sparse rows: each term's D, and each transition's score D'r."""
    from scipy import sparse

    scale, inputs = objective.scale(theta), design.inputs_at(theta)
    size, d, m = len(theta), design.x.shape[1], design.slot.shape[1]
    for rows in spans(len(design), _ROWS):
        f, slopes = evaluate(design.model._kernel("gradient"), design.x[rows], inputs[rows])
        i, k = np.nonzero(design.terms[rows] & (f > 1e-300))
        residuals = scale.forward(design.y[rows][i, k]) - scale.forward(f[i, k])
        term, j = np.nonzero(design.slot[rows][i] >= 0)
        values = (slopes.reshape(-1, d, m)[i, k] * scale.slope(f[i, k])[:, None])[term, j]
        slots = design.slot[rows][i[term], j]
        yield (
            sparse.csr_array((values, (term, slots)), shape=(len(i), size)),
            sparse.csr_array((values * residuals[term], (i[term], slots)), shape=(len(f), size)),
        )


def _sandwich_parts(design: Design, objective: Objective, theta: Floats) -> tuple[Floats, Floats]:
    """D'D, and the sum over transitions of the outer product of their scores."""
    bread, meat = np.zeros((2, len(theta), len(theta)))
    for jacobian, scores in _derivatives(design, objective, theta):
        bread += (jacobian.T @ jacobian).toarray()
        meat += (scores.T @ scores).toarray()
    return bread, meat


def _leaning(
    design: Design, objective: Objective, theta: Floats, on: Flags, inverse: Floats
) -> Flags:
    """Which flagged estimates rest on so few terms that their residuals cannot show the error."""
    found = np.zeros(len(theta), bool)
    if len(design) <= _ROWS:
        [(jacobian, _)] = _derivatives(design, objective, theta)
        weights = (jacobian[:, np.flatnonzero(on)] @ inverse) ** 2
        weights /= np.maximum(weights.sum(axis=0), 1e-300)
        found[on] = (weights**2).sum(axis=0) > 1 / _FEWEST_TERMS
    return found


def precision(design: Design, objective: Objective, theta: Floats) -> Precision:
    """The covariance of θ: a sandwich for least squares, the inverse information otherwise."""
    p, rates = objective.packed, objective.tallies[:, 1] > 0
    is_kappa = np.arange(len(theta)) == p.kappa
    at_bound = (objective.free | rates) & ((theta <= p.lower) | (theta >= p.upper))
    curvature = objective.evaluate(theta).curvature
    silent = objective.free & ~is_kappa & ~at_bound & ~(np.diag(curvature) > 1e-280)
    silent |= runs_off(objective, theta) & ~at_bound & ~is_kappa
    # A ridge may well end on a bound, so the estimates at one are part of this test.
    tested = objective.free & ~is_kappa & ~silent & (np.diag(curvature) > 1e-280)
    jumps = thresholds(objective, theta)
    unidentified = silent & ~jumps
    unidentified[tested] = _inverse(curvature[np.ix_(tested, tested)])[1]

    inner = objective.free & ~at_bound & ~silent
    covariance, curved, leaning = np.zeros_like(curvature), True, np.zeros_like(inner)
    if objective.mode == LEAST_SQUARES:
        matrix, meat = _sandwich_parts(design, objective, theta)
        if (inner & is_kappa).any():
            bend = information(objective.likelihood(), theta, is_kappa)[p.kappa, p.kappa]
            covariance[p.kappa, p.kappa] = 1 / bend if bend > 0 else np.nan
        inner &= ~is_kappa
        inverse = _inverse(matrix[np.ix_(inner, inner)])[0]
        covariance[np.ix_(inner, inner)] = inverse @ meat[np.ix_(inner, inner)] @ inverse
        leaning = _leaning(design, objective, theta, inner, inverse)
    else:
        # Along a ridge or across a corner differences mislead; Gauss-Newton's curvature does not.
        matrix = information(objective, theta, inner & ~unidentified & ~objective.switching)
        if (unidentified & ~silent).any():
            matrix = np.where(is_kappa | is_kappa[:, None], matrix, curvature)
        inverse, flat, curved = _inverse(matrix[np.ix_(inner, inner)])
        unidentified[inner] |= flat & curved
        covariance[np.ix_(inner, inner)] = inverse if curved else np.nan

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
        leaning=leaning & ~unknown,
        jumps=jumps,
    )
