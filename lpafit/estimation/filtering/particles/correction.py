"""The particle filter's check of an optimum, and the correction that it leads to.

What matters is not the gap between the two log-likelihoods but its slope. That is measured along
each direction in which θ is uncertain, and added to the loss as a Tilt.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lpafit.engine.lanes import LANES, Floats, Ints
from lpafit.engine.workers import Pool, stream
from lpafit.estimation.filtering.objective import FilterLoss, Tilt, solutions
from lpafit.estimation.filtering.particles.swarms import Estimate, swarms
from lpafit.estimation.filtering.setup.space import Space
from lpafit.estimation.likelihood import Grower
from lpafit.estimation.optimising.objective import Solution

MATTERS = 0.25  # a move of an estimate, in standard errors
_SEED = 15_485_863  # fixed, so that `fit` is deterministic
_BUDGET = 6e6  # steps of a particle in one check: about a second
_FEWEST, _MOST = 128, 512  # particles in one swarm of the check
_AGAIN = (3, 16)  # the least and most times the work with which a rough check is made again
_NUDGE = 0.25  # standard errors, over which a slope is measured
_ROUNDS = 3
_AVERAGED = 400  # replicates, which give a mean slope to 0.05 standard errors
_EQUAL = 0.02  # in log-likelihood
_USEFUL = 0.4  # standard errors; a check with more error than this shows nothing
_TRUSTED = 1.5  # standard errors; after a longer move, noisy slopes are measured again
_PRECISE = 0.1  # an error, of the llf or of a move, that more particles need not lessen
_ROUGH = 0.5  # a standard error above which the particle filter's llf is too low to be the fit's
CLEAR = 2.5  # its own standard errors, which a slope or a gap must exceed in order to be used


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
    information = objective.slopes_at(theta[None], on)[0].information[0]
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
    inside = np.asarray(((lower <= tries) & (tries <= upper)).all(axis=2))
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


def _check(objective: FilterLoss, theta: Floats, sloped: bool, known: Tilt | None = None) -> _Check:
    """With few particles; and again with more, if what they show is in doubt. A slope is that of
    the `known` tilt, or else 0, unless it clearly differs from that."""
    space, size = objective.space, len(theta)
    on, steps = _directions(objective, theta) if sloped else (np.zeros(0, int), np.zeros((0, 0)))
    bears = np.vstack([np.ones(len(space.runs.first), bool), (steps != 0) @ space.depends[on]])
    replicates = 2 if len(space.runs.first) > 3 else 4
    particles = _BUDGET / replicates / (bears @ space.runs.length).sum()
    if sloped and particles < _FEWEST / 2:
        return _check(objective, theta, False)
    nudged, lengths = _nudged(objective, theta, on, steps)
    thetas = np.vstack([theta, nudged])
    most = _MOST // 2 if sloped and len(space.bulk) == 1 else _MOST
    few = int(np.clip(particles // LANES * LANES, _FEWEST, most))
    losses, whitening = objective.losses(thetas), np.zeros((len(on), size))
    whitening[:, on] = np.linalg.inv(steps).T
    heights = known(objective.coordinates(thetas)) if known else np.zeros(len(thetas))
    expected = (heights[1:] - heights[0]) / lengths

    def measured(particles: int, replicates: int) -> _Check:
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
        slopes = (gains.mean(axis=2).sum(axis=1) + losses - losses[0])[1:] / lengths
        variances = gains[1:].var(axis=2, ddof=1).sum(axis=1) / replicates / lengths**2
        # A large error is itself badly known, since it comes of a few particles.
        unclear = (slopes - expected) ** 2 < CLEAR**2 * variances * (1 + 4 * variances)
        slopes = np.where(unclear, expected, slopes)
        tilt = Tilt(0.0, objective.coordinates(theta), whitening, slopes)
        noises = np.sqrt(variances @ steps**2 / (steps**2).sum(axis=0))
        noise = float(noises[on < len(objective.names)].max(initial=0.0))
        return _Check(estimate, tilt, noise if estimate.stderr < math.inf else math.inf, on)

    found, affordable = measured(few, replicates), min(particles / few, _AGAIN[1])
    doubtful = found.noise > _PRECISE if sloped else _is_rough(found.estimate, -losses[0])
    if doubtful and affordable >= _AGAIN[0]:
        # Twice the work that would just do, since the error is itself roughly known.
        needed = 2 * ((found.noise if sloped else found.estimate.stderr) / _PRECISE) ** 2
        return measured(int(few * min(needed, affordable) / 2), 2 * replicates)
    return found


def _is_rough(estimate: Estimate, llf: float) -> bool:
    """Whether it shows `llf` to be wrong, and more particles could tell by how much."""
    clear = abs(estimate.llf - llf) > CLEAR * estimate.stderr
    return clear and _PRECISE <= estimate.stderr < 2 * _ROUGH


def tilt_of(record: dict[str, Any] | None, size: int) -> Tilt | None:
    if not record or not record.get("tilt"):
        return None
    own = record["tilt"]
    centre, slopes = np.array(own["centre"], float).reshape(size), np.array(own["slopes"], float)
    whitening = np.array(own["whitening"], float).reshape(len(slopes), size)
    return Tilt(float(own["constant"]), centre, whitening, slopes)


def averaged(objective: FilterLoss, theta: Floats, source: Grower) -> FilterLoss:
    """The loss with a tilt that suits the replicates that `source` grows from θ.

    The fit's own tilt is partly an accident of its counts. The true likelihood's mean slope at the
    truth is 0, so the mean correction is what cancels the filter's mean slope, with no particles.
    """
    tilt, plain = objective.tilt, replace(objective, tilt=None)
    if tilt is None or not len(tilt.slopes):
        return objective
    on, gradients = np.flatnonzero(tilt.whitening.any(axis=0)), []
    for chunk, size in source.chunks(_AVERAGED):
        replicates = source.grow(stream(_SEED, chunk), size)
        loss, gradient, _ = plain.slopes_at(np.tile(theta, (size, 1)), on, replicates)[0]
        gradients.append(gradient[np.isfinite(loss + gradient.sum(axis=1))])
    each = np.linalg.solve(tilt.whitening[:, on].T, np.vstack(gradients).T)
    centre = objective.coordinates(theta)
    return replace(objective, tilt=tilt._replace(centre=centre, slopes=each.mean(axis=1)))


def _moved(check: _Check, objective: FilterLoss, theta: Floats) -> float:
    """The most that an entry is from where it was checked, in its own standard errors; or the
    same of any combination of them, at a discount for their number."""
    whitening, change = check.tilt.whitening[:, check.on], objective.coordinates(theta)
    change = (change - check.tilt.centre)[check.on]
    errors = np.linalg.norm(np.linalg.inv(whitening), axis=1)
    jointly = np.linalg.norm(whitening @ change) / max(1.0, len(change) / 3) ** 0.5
    return float(max(np.abs(change / errors).max(), jointly))


def _follow(objective: FilterLoss, check: _Check, found: list[Solution]) -> list[Solution]:
    """The optima under a check's tilt. Another leads only if it is now clearly better."""
    tilted = replace(objective, tilt=check.tilt, free=np.isin(np.arange(len(objective)), check.on))
    moved = solutions(tilted.solve_all(np.array([one.theta for one in found]), tolerance=1e-8))
    if min(one.loss for one in moved) < moved[0].loss - _EQUAL:
        moved.sort(key=lambda one: one.loss)
    return moved


def _halved(check: _Check) -> _Check:
    """For a move that went too far: the gap is linear only near where it was measured."""
    return check._replace(tilt=check.tilt._replace(slopes=check.tilt.slopes / 2))


def _settle(
    objective: FilterLoss, opening: _Check, found: list[Solution]
) -> tuple[str, _Check, list[Solution]]:
    """The verdict, the check whose tilt is to be kept, and the optima under it."""
    if not np.isfinite(opening.tilt.slopes.sum() + opening.noise):
        return "imprecise", opening, found
    moved = _follow(objective, opening, found) if opening.tilt.slopes.any() else found
    if _moved(opening, objective, moved[0].theta) <= max(MATTERS, 2 * opening.noise):
        return "agrees" if opening.noise <= _USEFUL else "imprecise", opening, found
    check, trusted = opening, _TRUSTED if opening.noise > _PRECISE else 2 * MATTERS
    for attempt in range(_ROUNDS + 1):
        for _ in range(6):
            if (step := _moved(check, objective, moved[0].theta)) <= 2.5 * trusted:
                break
            check = _halved(check)
            moved = _follow(objective, check, found[:1]) + moved[1:]
        if step <= trusted or attempt == _ROUNDS:
            break
        again = _check(objective, moved[0].theta, True, check.tilt)
        worse = check.estimate.llf - again.estimate.llf
        error = math.hypot(check.estimate.stderr, again.estimate.stderr)
        if worse < 2 * error + _EQUAL and again.noise < 1 and np.isfinite(again.tilt.slopes.sum()):
            check, found = again, moved
        else:
            check = _halved(check)
        moved = _follow(objective, check, found[:1]) + moved[1:]
    near = step <= max(trusted, 1.0)
    return "corrected" if near else "unsettled", check, moved


@np.errstate(all="ignore")
def corrected(
    objective: FilterLoss, found: list[Solution]
) -> tuple[list[Solution], dict[str, Any]]:
    """The optima, the fit's own first, after any correction; and the record of the check.

    Its `verdict` is "exact", "agrees", "corrected", "unsettled" (corrections did not converge),
    "imprecise" (the particles could not tell) or "unchecked" (too many estimates for them).
    """
    exact = is_exact(objective.space, found[0].theta)
    check = opening = _check(objective, found[0].theta, not exact)
    verdict, move, size = "exact" if exact else "unchecked", 0.0, len(objective)
    if len(opening.on):
        if len(opening.on) < objective.free.sum():
            # Points on one flat ridge are one optimum, which a tilt must not turn into several.
            found = [found[0], *(one for one in found if one.loss > found[0].loss + _EQUAL)]
        verdict, check, found = _settle(objective, opening, found)
    theta, estimate = found[0].theta, opening.estimate
    tilt = Tilt(0.0, objective.coordinates(theta), np.zeros((0, size)), np.zeros(0))
    if verdict in ("corrected", "unsettled"):
        tilt, move = check.tilt, _moved(opening, objective, theta)
        found = [found[0], *(_follow(objective, check, [one])[0] for one in found[1:])]
    plain = -float(objective.losses(theta[None])[0])
    if len(tilt.slopes) or (len(opening.on) and _is_rough(estimate, plain)):
        estimate = _check(objective, theta, False).estimate
    # Where the particles are precise enough, it is their llf that the fit gives.
    gap = estimate.llf - plain - float(tilt(objective.coordinates(theta)))
    if not exact and estimate.stderr < _ROUGH and abs(gap) > CLEAR * estimate.stderr:
        tilt = tilt._replace(constant=gap)
        found = [one._replace(loss=one.loss - gap) for one in found]
    sound, used = math.isfinite(estimate.llf + estimate.stderr), tilt.constant or len(tilt.slopes)
    record = {
        "verdict": verdict,
        "move": move,
        "noise": check.noise if math.isfinite(check.noise) else 0.0,
        "llf": estimate.llf if sound else None,
        "stderr": estimate.stderr if sound else None,
        "filter_llf": plain,
        "theta": theta.tolist(),
        "tilt": {k: np.asarray(v).tolist() for k, v in tilt._asdict().items()} if used else None,
    }
    # A lesser optimum cannot be shown to be the better by a tilt that was measured elsewhere.
    return [one for one in found if one.loss >= found[0].loss - _EQUAL], record
