"""The particle filter's check of an optimum, and the correction that it leads to.

What matters is not the gap between the two log-likelihoods but its slope. That is measured along
each direction in which θ is uncertain, and added to the loss as a Tilt.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lpafit.engine.lanes import LANES, Floats, Ints
from lpafit.engine.workers import Pool
from lpafit.estimation.filtering.objective import FilterLoss, Tilt, solutions
from lpafit.estimation.filtering.particles.swarms import Estimate, swarms
from lpafit.estimation.filtering.setup.space import Space
from lpafit.estimation.optimising.objective import Solution

MATTERS = 0.25  # a move of an estimate, in standard errors
_SEED = 15_485_863  # fixed, so that `fit` is deterministic
_BUDGET = 6e6  # steps of a particle in one check: about a second
_FEWEST, _MOST = 128, 512  # particles in one swarm of the check
_NUDGE = 0.25  # standard errors, over which a slope is measured
_ROUNDS = 3
_EQUAL = 0.02  # in log-likelihood
_USEFUL = 0.4  # standard errors; a check with more error than this shows nothing
_TRUSTED = 1.5  # standard errors; after a longer move the slopes are measured again
_PRECISE = 0.1  # a standard error below which the particle filter's llf becomes the fit's
_CLEAR = 2.5  # its own standard errors, which a slope must exceed in order to be used


@np.errstate(all="ignore")
def is_exact(space: Space, theta: Floats) -> bool:
    """Whether every belief is truly normal: all is known, or the model is linear in logarithms."""
    p, later = space.plan, np.flatnonzero(space.runs.depth > 0)
    if not (space.roles.direct & (p.closed | p.pinned)).all():
        return False
    known = space.roles.sure | space.counts.gone[0]
    if known[later - 1].all():
        return True
    return bool(p.closed.all() and space.is_linear(theta))


def _directions(objective: FilterLoss, theta: Floats) -> tuple[Ints, Floats]:
    """The identified entries; and in them, as rows, steps of one standard error that are
    uncorrelated. A step moves only later entries. So those that bear on few runs come last, which
    saves work, and those of Σ after the named ones, whose slopes are measured far better."""
    on = np.flatnonzero(objective.free & (objective.lower < objective.upper))
    information = objective.slopes_at(theta, on)[0].information[0]
    edge = ((theta <= objective.lower) | (theta >= objective.upper))[on]
    unit = np.maximum(np.diag(information), 1e-280) ** -0.5
    scaled, kept = information * unit * unit[:, None], list[int]()
    for a in np.lexsort((-on, objective.space.depends[on].sum(axis=1), edge)).tolist():
        own = [a, *kept]
        if np.linalg.eigvalsh(np.nan_to_num(scaled[np.ix_(own, own)]))[0] > 1e-7:
            kept = own
    root = np.linalg.cholesky(np.linalg.inv(scaled[np.ix_(kept, kept)])).T
    root[(np.abs(root) < 1e-6) | (edge[kept] & ~np.eye(len(kept), dtype=bool))] = 0.0
    return on[kept], root * unit[kept]


def _nudged(objective: FilterLoss, theta: Floats, on: Ints, steps: Floats) -> tuple[Floats, Floats]:
    """For each step a θ, and how far along it that is: short of the bounds and of any bend."""
    x, lower, upper = map(objective.coordinates, (theta, objective.lower, objective.upper))
    lengths = _NUDGE * np.outer(0.25 ** np.arange(5), [1, -1]).ravel()
    tries = np.tile(x, (len(steps), len(lengths), 1))
    tries[..., on] += lengths[:, None] * steps[:, None]
    inside = ((lower <= tries) & (tries <= upper)).all(axis=2)
    thetas, chosen = objective.thetas(np.clip(tries, lower, upper)), np.full(len(steps), -1)
    here = objective.losses(theta[None])[0]
    for j in range(len(lengths)):
        if len(left := np.flatnonzero((chosen < 0) & inside[:, j])):
            chosen[left[objective.losses(thetas[left, j]) < here + 0.5]] = j
    return thetas[np.arange(len(steps)), chosen], lengths[chosen]


class _Check(NamedTuple):
    estimate: Estimate
    tilt: Tilt  # with no slopes if they were not measured
    noise: float  # the most that the particles' own error moves a named estimate
    on: Ints  # the entries that were tried


def _check(objective: FilterLoss, theta: Floats, sloped: bool) -> _Check:
    space, size = objective.space, len(theta)
    on, steps = _directions(objective, theta) if sloped else (np.zeros(0, int), np.zeros((0, 0)))
    bears = np.vstack([np.ones(len(space.runs.first), bool), (steps != 0) @ space.depends[on]])
    replicates = 2 if len(space.runs.first) > 3 else 4
    particles = _BUDGET / replicates / (bears @ space.runs.length).sum()
    if sloped and particles < _FEWEST / 2:
        return _check(objective, theta, False)
    nudged, lengths = _nudged(objective, theta, on, steps)
    thetas = np.vstack([theta, nudged])
    most = _MOST // 2 if space.counts.gone.shape[2] == 1 else _MOST
    particles = int(np.clip(particles // LANES * LANES, _FEWEST, most))
    gains, estimate = swarms(
        space,
        thetas,
        space.sigmas(thetas),
        bears,
        particles=particles,
        replicates=replicates,
        seed=_SEED,
        pool=Pool(workers=1, progress=False),
    )
    losses, whitening = objective.losses(thetas), np.zeros((len(on), size))
    whitening[:, on] = np.linalg.inv(steps).T
    slopes = (gains.mean(axis=2).sum(axis=1) + losses - losses[0])[1:] / lengths
    variances = gains[1:].var(axis=2, ddof=1).sum(axis=1) / replicates / lengths**2
    # A large error is itself badly known, since it comes of a few particles.
    slopes = np.where(slopes**2 < _CLEAR**2 * variances * (1 + 4 * variances), 0.0, slopes)
    gap = estimate.llf + float(losses[0])
    clear = estimate.stderr < _PRECISE and abs(gap) > _CLEAR * estimate.stderr
    tilt = Tilt(gap if clear else 0.0, objective.coordinates(theta), whitening, slopes)
    noises = np.sqrt(variances @ steps**2 / (steps**2).sum(axis=0))
    return _Check(estimate, tilt, float(noises[on < len(objective.names)].max(initial=0.0)), on)


def tilt_of(record: dict[str, Any] | None, size: int) -> Tilt | None:
    if not record or not record.get("tilt"):
        return None
    own = record["tilt"]
    centre, slopes = np.array(own["centre"], float).reshape(size), np.array(own["slopes"], float)
    whitening = np.array(own["whitening"], float).reshape(len(slopes), size)
    return Tilt(float(own["constant"]), centre, whitening, slopes)


def _moved(check: _Check, objective: FilterLoss, theta: Floats) -> float:
    """The most that an entry is from where it was checked, in its own standard errors; or the
    same of any combination of them, at a discount for their number."""
    whitening, change = check.tilt.whitening[:, check.on], objective.coordinates(theta)
    change = (change - check.tilt.centre)[check.on]
    errors = np.linalg.norm(np.linalg.inv(whitening), axis=1)
    jointly = np.linalg.norm(whitening @ change) / max(1.0, len(change) / 3) ** 0.5
    return float(max(np.abs(change / errors).max(), jointly))


@np.errstate(all="ignore")
def corrected(
    objective: FilterLoss, found: list[Solution]
) -> tuple[list[Solution], dict[str, Any]]:
    """The optima, best first, after any correction; and the record of the check.

    Its `verdict` is "exact", "agrees", "corrected", "unsettled" (corrections did not converge),
    "imprecise" (the particles could not tell) or "unchecked" (too many estimates for them).
    """
    exact = is_exact(objective.space, found[0].theta)
    check = opening = _check(objective, found[0].theta, not exact)
    verdict, tilt, move = "exact" if exact else "unchecked", None, 0.0
    if 0 < len(check.on) < objective.free.sum():
        # Points on one flat ridge are one optimum, which a tilt must not turn into several.
        found = [found[0], *(one for one in found if one.loss > found[0].loss + _EQUAL)]
    for attempt in range(_ROUNDS if len(check.on) else 0):
        if not np.isfinite(check.tilt.slopes.sum() + check.noise):
            verdict = "unsettled" if attempt else "imprecise"
            break
        moved, tried = found, np.isin(np.arange(len(objective)), check.on)
        if attempt or check.tilt.slopes.any():
            tilted = replace(objective, tilt=check.tilt, free=tried)
            starts = np.array([one.theta for one in found])
            moved = solutions(tilted.solve_all(starts, tolerance=1e-8))
            if min(one.loss for one in moved) < moved[0].loss - _EQUAL:
                moved.sort(key=lambda one: one.loss)
        step = _moved(check, objective, moved[0].theta)
        if not attempt and step <= max(MATTERS, 2 * check.noise):
            verdict, move = "agrees" if check.noise <= _USEFUL else "imprecise", step
            break
        found, tilt, move = moved, check.tilt, _moved(opening, objective, moved[0].theta)
        verdict = "corrected" if step <= _TRUSTED else "unsettled"
        if verdict == "corrected" or attempt == _ROUNDS - 1:
            break
        check = _check(objective, found[0].theta, True)
    if tilt is None and check.tilt.constant and not exact:
        tilt = check.tilt._replace(whitening=np.zeros((0, len(objective))), slopes=np.zeros(0))
        found = [one._replace(loss=one.loss - check.tilt.constant) for one in found]
    # The last check may have been a little way from where the estimates ended.
    gain = float(objective.losses(objective.thetas(check.tilt.centre)[None])[0]) - found[0].loss
    llf = check.estimate.llf + gain - (tilt.constant if tilt else 0.0)
    sound = math.isfinite(llf + check.estimate.stderr)
    record = {
        "verdict": verdict,
        "move": move,
        "noise": check.noise if math.isfinite(check.noise) else 0.0,
        "llf": llf if sound else None,
        "stderr": check.estimate.stderr if sound else None,
        "filter_llf": -float(objective.losses(found[0].theta[None])[0]),
        "theta": found[0].theta.tolist(),
        "tilt": tilt and {k: np.asarray(v).tolist() for k, v in tilt._asdict().items()},
    }
    return found, record
