"""Optima where gradients mislead: parameters inside a comparison, `min`, `max` or `abs`.

Such a parameter is searched by its values alone, while the others are solved for at each.
"""

import numpy as np

from lpafit.engine.lanes import Flags, Floats
from lpafit.estimation.optimising.objective import Objective, Solution

_NUDGE = 1e-4  # of a value, to see whether the loss rises on both sides
_SLACK = 1e-3  # in log-likelihood
_WIDE = np.geomspace(1 / 8, 8, 121)
_ZOOMS = 4


def _held_at(objective: Objective, theta: Floats, a: int, value: float) -> Solution:
    start = theta.copy()
    start[a] = np.clip(value, objective.lower[a], objective.upper[a])
    return objective.holding(a).solve(start)


def at_corner(objective: Objective, found: Solution) -> Solution:
    """Where the solver stalled, accept a corner from which the loss rises both ways."""
    for a in np.flatnonzero(objective.switching & objective.free & (not found.converged)).tolist():
        here, *sides = (
            _held_at(objective, found.theta, a, found.theta[a] * factor)
            for factor in (1, 1 - _NUDGE, 1 + _NUDGE)
        )
        if here.converged and all(side.loss > here.loss - _SLACK for side in sides):
            return here
    return found


def scanned(objective: Objective, found: Solution) -> Solution:
    """The best that a scan of each such parameter finds; each corner can hold a local optimum."""
    switching = np.flatnonzero(objective.switching & objective.free).tolist()
    for a in switching * min(2, len(switching)):
        best, values = found, found.theta[a] * _WIDE
        for _ in range(_ZOOMS):
            tries = [_held_at(objective, best.theta, a, value) for value in values]
            i = int(np.argmin([one.loss for one in tries]))
            best = tries[i] if tries[i].loss < best.loss else best
            values = np.linspace(values[max(i - 2, 0)], values[min(i + 2, len(values) - 1)], 41)
        if best.loss < found.loss - _SLACK or not found.converged:
            found = at_corner(objective, objective.solve(best.theta))
    return found


def thresholds(objective: Objective, theta: Floats) -> Flags:
    """The entries that change the loss in jumps alone, so that it has no slope in them."""
    found = objective.switching & objective.free
    if found.any():
        here = objective.evaluate(theta)
        found &= ~(np.diag(here.curvature) > 1e-280)
        for a in np.flatnonzero(found):
            moved = np.where(np.arange(len(theta)) == a, theta * _WIDE[:, None], theta)
            found[a] = objective.losses(moved).max() > here.loss + 1
    return found
