"""What widens the standard errors of a state-space fit: leverage, and a guessed first state."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpafit.engine.lanes import Floats
from lpafit.estimation.experiment.design import Design
from lpafit.estimation.filtering import wording
from lpafit.estimation.filtering.kernels.plan import TERM
from lpafit.estimation.filtering.objective import FilterLoss
from lpafit.estimation.filtering.setup.space import VAGUE
from lpafit.estimation.optimising.precision import Precision, invert


class Leverage(NamedTuple):
    """By each pair of a group and a line of counts."""

    sizes: Floats  # its terms
    left: Floats  # their degrees of freedom
    shares: Floats  # (pairs, P) its share in every estimate's variance


def leverage(design: Design, objective: FilterLoss, theta: Floats) -> Leverage:
    """As for exact counts, a term's leverage is that in the regression of the innovations on their
    derivatives in the model's parameters."""
    space = objective.space
    inside = objective.free & (objective.lower < theta) & (theta < objective.upper)
    on = np.flatnonzero((inside & (objective.errors < 0))[: len(design.slots)])
    fitted, lines = (space.counts.roles[0] == TERM).ravel(), len(space.plan.law)
    kind = (space.plan.group[:, None] * lines + np.arange(lines)).ravel()
    sizes = np.bincount(kind, fitted, len(design.groups) * lines)
    shares = np.zeros((len(sizes), len(theta)))
    slopes = np.nan_to_num(objective.slopes_at(theta[None], on)[1].T, posinf=0, neginf=0)
    moves = slopes @ invert(slopes.T @ slopes)[0]
    left = sizes - np.bincount(kind, (moves * slopes).sum(axis=1), len(sizes))
    np.add.at(shares, (kind[:, None], on), moves**2)
    # The estimates of the noise rest on all terms alike.
    shares[:, ~shares.any(axis=0)] = sizes[:, None]
    return Leverage(sizes.astype(float), np.maximum(left, 1.0), shares / shares.sum(axis=0))


def with_guesses(
    design: Design, objective: FilterLoss, theta: Floats, errors: Precision
) -> tuple[Precision, list[str]]:
    """Add the doubt that comes of guessing the size of a first state that was not counted.
    That guess may be all that sets the scale of a hidden stage."""
    space = objective.space
    stages = np.flatnonzero(space.roles.vague)
    if not len(stages):
        return errors, []
    # An entry at a bound takes part, since the guess may be what put it there.
    _, here, curvature, _ = objective.evaluate(theta)
    known = objective.free & (np.diag(curvature) > 1e-280) & ~errors.unidentified
    own, moves = invert(curvature[np.ix_(known, known)])[0], np.zeros((len(stages), len(theta)))
    for move, k in zip(moves, stages, strict=True):
        bulk = space.bulk * np.where(np.arange(len(space.bulk)) == k, 1.01, 1.0)
        there = replace(objective, space=replace(space, bulk=bulk)).evaluate(theta)
        move[known] = own @ (here - there.gradient)[known] * math.log(VAGUE) / math.log(1.01)
    added, names = moves.T @ moves, np.array(objective.names)
    leaning = known.copy()
    leaning[known] = np.diag(added)[known] > np.diag(own) / 2
    note = wording.guessed(np.array(design.model.stages)[stages], names[leaning[: len(names)]])
    return errors._replace(covariance=errors.covariance + added), [note]
