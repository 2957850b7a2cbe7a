"""Several optima: where to look for them, and telling them from points on one ridge."""

import itertools
import math

import numpy as np

from lpafit.engine.lanes import Floats
from lpafit.estimation.optimising.objective import Objective, Solution

NEARLY = 2.0  # in log-likelihood: an optimum within this of the best is a rival
SAME = 1e-3  # losses this close are equal
_APART = 0.2  # standard errors, within which two solutions are one
_BARRIER = 1e-3  # the least rise of the loss between two optima; in state-space fits it is shallow
_MOST = 8
_MOST_MIRRORED = 12  # entries; the pairs of more are too many


def mirrors(objective: Objective, theta: Floats, most: int) -> list[Floats]:
    """The best-fitting images of θ with two entries exchanged, or one or two signs changed.

    Equations are often symmetric in that way, and a search from one side never sees the other.
    """
    places = np.flatnonzero(objective.free[: len(objective.names)])[:_MOST_MIRRORED]
    images = []
    for a, b in itertools.combinations_with_replacement(places.tolist(), 2):
        exchanged, negated = theta.copy(), theta.copy()
        exchanged[[a, b]], negated[[a, b]] = theta[[b, a]], -theta[[a, b]]
        images += [exchanged, negated]
    images = [
        image
        for image in images
        if (image != theta).any() and (objective.lower <= image).all()
        if (image <= objective.upper).all()
    ]
    if not images:
        return []
    losses = objective.losses(np.array(images))
    return [images[i] for i in np.argsort(losses, kind="stable")[:most] if np.isfinite(losses[i])]


def _distances(objective: Objective, one: Solution, others: list[Floats]) -> Floats:
    """(others, P) from one solution, in its conditional standard errors."""
    precision = np.sqrt(np.clip(np.diag(objective.evaluate(one.theta).curvature), 0, 1e300))
    return np.asarray(np.abs(np.array(others) - one.theta) * precision * objective.free)


def distinct(objective: Objective, solutions: list[Solution]) -> list[Solution]:
    """The finite solutions, best first, each once. Of equals, a converged and early one leads."""
    waiting = [one for one in solutions if math.isfinite(one.loss)]
    found: list[Solution] = []
    while waiting and len(found) < 2 * _MOST:
        least = min(one.loss for one in waiting)
        equals = [one for one in waiting if one.loss <= least + SAME]
        found.append(min(equals, key=lambda one: not one.converged))
        far = _distances(objective, found[-1], [one.theta for one in waiting]).max(
            axis=1, initial=0
        )
        waiting = [one for one, distance in zip(waiting, far, strict=True) if distance > _APART]
    return found


def _parted(objective: Objective, one: Solution, other: Solution) -> bool:
    """Whether the loss rises between two solutions, in the profile of the entry that differs most.

    A straight line would not do: it leaves a ridge that is curved.
    """
    a = int(np.argmax(_distances(objective, one, [other.theta])[0]))
    held, top = objective.holding(a), max(one.loss, other.loss) + _BARRIER
    for share in (0.75, 0.5, 0.9, 0.25):  # a barrier lies near the lesser optimum
        between = one.theta + share * (other.theta - one.theta)
        starts = [np.where(np.arange(len(between)) == a, between, s.theta) for s in (one, other)]
        if all(found.loss > top for found in held.solutions([between, *starts])):
            return True
    return False


def rivals(objective: Objective, best: Solution, solutions: list[Solution]) -> list[Solution]:
    """The other optima among `solutions` that fit nearly as well as the best, best first."""
    near = [one for one in solutions if one.converged and one.loss < best.loss + NEARLY]
    found = [best]
    for one in distinct(objective, near)[: _MOST + 1]:
        far = _distances(objective, one, [kept.theta for kept in found]).max(axis=1, initial=0)
        if (far > _APART).all() and all(_parted(objective, kept, one) for kept in found):
            found.append(one)
    return found[1:]
