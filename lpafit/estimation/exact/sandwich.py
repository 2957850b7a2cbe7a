"""The covariance of least-squares estimates, which trusts the residuals rather than Σ."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lpafit.engine.lanes import Flags, Floats, evaluate
from lpafit.engine.workers import spans
from lpafit.estimation.exact.objective import StepLoss
from lpafit.estimation.exact.steps import Steps
from lpafit.estimation.optimising.precision import invert

_ROWS = 50_000
_FEWEST_TERMS = 5


def _derivatives(design: Steps, objective: StepLoss, theta: Floats) -> Iterator[tuple[Any, Any]]:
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


def sandwich_parts(design: Steps, objective: StepLoss, theta: Floats) -> tuple[Floats, Floats]:
    """D'D, and the sum over transitions of the outer product of their scores."""
    bread, meat = np.zeros((2, len(theta), len(theta)))
    for jacobian, scores in _derivatives(design, objective, theta):
        bread += (jacobian.T @ jacobian).toarray()
        meat += (scores.T @ scores).toarray()
    return bread, meat


def leaning(design: Steps, objective: StepLoss, theta: Floats, on: Flags) -> Flags:
    """Which flagged estimates rest on so few terms that their residuals cannot show the error."""
    found = np.zeros(len(theta), bool)
    if len(design) <= _ROWS:
        [(jacobian, _)] = _derivatives(design, objective, theta)
        own = jacobian[:, np.flatnonzero(on)]
        weights = (own @ invert((own.T @ own).toarray())[0]) ** 2
        weights /= np.maximum(weights.sum(axis=0), 1e-300)
        found[on] = (weights**2).sum(axis=0) > 1 / _FEWEST_TERMS
    return found
