"""Finding the global optimum: starts from the data, solved by SciPy too where they disagree."""

from dataclasses import replace

import numpy as np

from lpafit.common.errors import LpafitError
from lpafit.engine.lanes import Floats
from lpafit.engine.workers import stream
from lpafit.estimation.exact.kernels.packing import COUNTS, LEAST_SQUARES
from lpafit.estimation.exact.objective import StepLoss
from lpafit.estimation.exact.steps import Steps
from lpafit.estimation.experiment.design import typical_values
from lpafit.estimation.optimising.corners import scanned
from lpafit.estimation.optimising.guesses import CANDIDATES, guesses
from lpafit.estimation.optimising.objective import Solution
from lpafit.estimation.optimising.optima import NEARLY, SAME, distinct, mirrors, rivals
from lpafit.estimation.optimising.precision import runs_off
from lpafit.estimation.optimising.search import minimise
from lpafit.estimation.options import KAPPA

_STARTS = 5  # the best candidates, tried beside the model's start and the user's
# The next best are tried too, by the compiled solver alone, to find rival optima.
_MORE_STARTS = 24
_AGREED = 5
_ALIKE = 1.0  # in log-likelihood: the spread of starts that are all still creeping along one ridge
_MIRRORS = 4
_LARGE = 20  # estimates, with which each start is too slow for many more
_SAMPLE = 4_000  # the search runs on at most about this many transitions, the polish on all


def _starts(design: Steps, squares: StepLoss, base: Floats | None) -> tuple[list[Floats], Floats]:
    """The user's start and the model's; and many guesses scaled to the counts, best first."""
    p, n, given = squares.packed, len(design.slots), design.options.start
    plain = np.clip(0.0, p.lower, p.upper)
    plain[:n] = typical_values(design)
    plain = squares.with_rates(plain)
    if base is not None:
        plain = np.where(squares.free, plain, base)
    model_count = np.mean([stage.start for stage in design.model._definition.stages.values()])
    ratio, rng = p.typical / (float(model_count) or 1.0), stream(0)
    drawn = {k: guesses(v, ratio, p.typical, rng) for k, v in design.model.parameters.items()}
    candidates, own = np.tile(plain, (CANDIDATES, 1)), plain.copy()
    for s, slot in enumerate(design.slots):
        if squares.free[s]:
            candidates[:, s] = drawn[slot.parameter]
            own[s] = given.get(slot.name, given.get(slot.parameter, plain[s]))
    first = [own, plain] if given else [plain]
    return first, candidates[np.argsort(squares.losses(candidates), kind="stable")]


def _least_squares(design: Steps, squares: StepLoss, base: Floats | None) -> list[Solution]:
    """Its distinct solutions. Of those that fit equally well, the nearest to the start leads."""
    first, ranked = _starts(design, squares, base)
    starts = [*first, *ranked[:_STARTS], *([] if base is None else [base])]
    solved = squares.solutions(starts)
    # Where most starts agree, SciPy's slower and more careful steps would find nothing new.
    least = min(one.loss for one in solved)
    if sum(one.loss < least + (SAME if one.converged else _ALIKE) for one in solved) < _AGREED:
        solved = [minimise(squares, start) for start in starts] + solved
    found = distinct(squares, solved)
    if found and squares.free.sum() <= _LARGE:
        more = [*mirrors(squares, found[0].theta, _MIRRORS), *ranked[_STARTS:][:_MORE_STARTS]]
        solved = [one for one in squares.solutions(more) if one.converged]
        found = distinct(squares, found + solved)

    def remoteness(one: Solution) -> float:
        sizes = np.maximum(np.abs(one.theta) + np.abs(first[0]), 1e-300)
        return float(np.sum(np.abs(one.theta - first[0]) / sizes))

    tied = [one for one in found if one.converged and one.loss <= found[0].loss + SAME]
    if tied and rivals(squares, tied[0], tied):
        found = sorted(tied, key=remoteness) + [s for s in found if all(s is not t for t in tied)]
    return found


def with_spreads(objective: StepLoss, theta: Floats) -> Floats:
    """θ with each ln σ of the count likelihood started from the residuals."""
    theta, p = theta.copy(), objective.packed
    if (p.spread >= 0).any():
        sigma = objective.squares().evaluate(theta).sigma
        variances = np.diagonal(sigma, axis1=1, axis2=2)[p.spread >= 0]
        # A zero on the log scale has no residual; a tenth of a bin keeps σ off a flat floor.
        least = 0.1 * float(objective.scale(theta).slope(p.typical))
        usable = np.where(np.isfinite(variances), variances, 0.25)
        theta[p.spread[p.spread >= 0]] = np.log(np.maximum(np.sqrt(usable), least))
    return theta


def _squares(design: Steps, objective: StepLoss) -> StepLoss:
    """Least squares in the slots alone, on a scale that takes every count."""
    held = np.arange(len(objective)) >= len(design.slots)
    squares = objective.holding(held).squares()
    if objective.mode == COUNTS and design.options.noise == "environmental":
        offset = max(design.options.offset, 0.5)
        gy = np.log(squares.packed.y + offset)
        squares = replace(squares, packed=squares.packed._replace(offset=offset, gy=gy))
    return squares


def search(design: Steps, objective: StepLoss, base: Floats | None = None) -> list[Solution]:
    """The distinct solutions from all starts, best first. What is not free stays as in `base`."""
    sample = objective
    if len(design) > 2 * _SAMPLE:
        # Thinned within each noise group, so that a small group keeps its say.
        share = _SAMPLE / np.bincount(design.group)[design.group] / len(design.groups)
        sample = objective.on(np.flatnonzero(stream(1).random(len(design)) < share))
        sample = sample.holding(~objective.free)
    squares, p = _squares(design, sample), sample.packed
    found = _least_squares(design, squares, base)
    if not found:
        _explain_failure(design, objective)
    if objective.mode != LEAST_SQUARES or p.kappa >= 0:
        # Weights can change the ranking, so the runner-up is tried however poorly it fits.
        near = [one for one in found[2:] if one.converged and one.loss < found[0].loss + 5 * NEARLY]
        starts = [solution.theta for solution in found[:2] + near]
        if p.kappa >= 0 and objective.free[p.kappa]:
            kappas = [design.options.start.get(KAPPA, 0.1 / p.typical), 10 / p.typical]
            is_kappa = np.arange(len(objective)) == p.kappa
            starts = [
                np.where(is_kappa, min(k, p.upper[p.kappa]), s) for s in starts for k in kappas
            ]
        found = distinct(sample, [_nearby(sample, with_spreads(sample, s)) for s in starts])
    if not found:
        raise LpafitError(
            f"The likelihood of {design.census.name} is undefined at the least-squares estimates: "
            "Σ is singular, or a count is impossible. Use a diagonal covariance, demographic "
            "or mixed noise, or the method 'cls' (--covariance diagonal, --method cls)."
        )
    best = objective.solve(scanned(sample, found[0]).theta)
    if not best.converged:
        again = minimise(objective, best.theta)
        best = again if again.converged or again.loss < best.loss else best
    others = found[1:] if sample is objective else [objective.solve(s.theta) for s in found[1:]]
    return distinct(objective, [best, *others]) or [best]


def _nearby(objective: StepLoss, start: Floats) -> Solution:
    """By the compiled solver; by SciPy if that fails, or leaps to where the loss is flat."""
    found = objective.solve(start)
    if found.converged and not runs_off(objective, found.theta).any():
        return found
    return minimise(objective, start)


def search_from(design: Steps, objective: StepLoss, start: Floats) -> list[Solution]:
    """The optimum near a good start; the whole search only if that fails."""
    found = objective.solve(np.clip(start, objective.packed.lower, objective.packed.upper))
    return [found] if found.converged else search(design, objective)


def _explain_failure(design: Steps, objective: StepLoss) -> None:
    scale = objective.scale(np.zeros(len(objective)))
    bad = design.terms & ~np.isfinite(scale.forward(design.predict(typical_values(design))))
    where = f", first at {design.place(bad)}" if bad.any() else ""
    raise LpafitError(
        f"The model {design.model.name!r} gives no finite prediction on the {scale} scale from any "
        f"start{where}. Look for a division by zero, or a root or logarithm of a number below 0; "
        "check that the counts are in the model's units; or give a `start` (--start)."
    )
