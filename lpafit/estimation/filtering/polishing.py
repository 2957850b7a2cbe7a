"""From the end of the search to the fit: the last steps, the check, and the standard errors."""

from dataclasses import replace
from typing import Any

import numpy as np

from lpafit.common.errors import LpafitError
from lpafit.engine.lanes import Floats
from lpafit.estimation.filtering import starts, wording
from lpafit.estimation.filtering.objective import FilterLoss, solutions
from lpafit.estimation.filtering.particles.correction import corrected, tilt_of
from lpafit.estimation.filtering.precision import with_guesses
from lpafit.estimation.filtering.predictive import Foreseen
from lpafit.estimation.likelihood import Likelihood, Optimum, Point
from lpafit.estimation.optimising.objective import Solution
from lpafit.estimation.optimising.optima import NEARLY
from lpafit.estimation.optimising.precision import Precision, precision

_NOISELESS = 1e-7  # a predictive sd below this share of the count's scale is no sd


def polished(
    likelihood: Likelihood, objective: FilterLoss, found: list[Solution], record: dict[str, Any]
) -> Optimum:
    """Polish the best of the solutions, have it checked, and find its precision."""
    objective = replace(objective, tilt=None)
    start = objective.snapped(found[0].theta)
    [best] = solutions(objective.solve_all(start[None], tolerance=1e-12, central=True))
    best = best if best.loss < found[0].loss + 1e-6 else found[0]
    best = best._replace(converged=best.converged or found[0].converged)
    _refuse_if_noiseless(likelihood, Point(best.theta, objective.space.sigmas(best.theta)))
    found = [best, *(one for one in found[1:] if one.loss < best.loss + 2 * NEARLY)]
    (best, *others), check = corrected(objective, found)
    record = record | check
    objective = replace(objective, tilt=tilt_of(record, len(objective)))
    edge, inside = starts.at_edge(objective, best.theta)
    if edge.any():
        objective = objective.holding(edge)
        best = objective.solve(inside)
    errors = _precision(likelihood, objective, best.theta)
    if not best.converged and errors.unidentified.any():
        # Drifting along a flat direction is no failure of the rest.
        best = objective.holding(errors.unidentified).solve(best.theta)
        errors = _precision(likelihood, objective, best.theta)
    point = Point(best.theta, objective.space.sigmas(best.theta))
    errors, guessed = with_guesses(likelihood.design, objective, best.theta, errors)
    notes = wording.doubts(likelihood.design, objective, point, errors, likelihood.noisy, record)
    return Optimum(
        point=point,
        llf=-best.loss,
        converged=bool(best.converged and errors.curved),
        precision=errors._replace(at_bound=errors.at_bound | edge),
        notes=notes + guessed + wording.edge(objective, edge),
        others=tuple(others),
        record=record,
    )


def _refuse_if_noiseless(likelihood: Likelihood, point: Point) -> None:
    observed, found = likelihood.observed, likelihood.predictive(point)
    assert isinstance(found, Foreseen)
    for e, (name, line) in enumerate(zip(observed.columns, found.lines, strict=True)):
        on = observed.fitted[:, e] & line.closed
        if on.any() and (line.spread[on] < _NOISELESS * np.abs(line.mean[on]).max()).all():
            raise LpafitError(
                f"The likelihood has no maximum: the model predicts {name} without error, so "
                "its variance is 0. Declare such a stage with `exact` (--exact), and fix the "
                "parameters that only it holds."
            )


def _precision(likelihood: Likelihood, objective: FilterLoss, theta: Floats) -> Precision:
    found = precision(objective, theta)
    wider = np.sqrt(likelihood.widening(Point(theta, objective.space.sigmas(theta))))
    return found._replace(covariance=found.covariance * wider * wider[:, None])
