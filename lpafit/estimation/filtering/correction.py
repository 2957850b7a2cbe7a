"""The particle filter's check of an optimum, and the correction that it leads to.

What matters is not the gap between the two log-likelihoods but its slope. That is measured along
each direction in which θ is uncertain, and added to the loss as a Tilt.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from lpafit.engine.lanes import LANES, Flags, Floats, Ints, evaluate
from lpafit.engine.workers import Pool, spans, stream
from lpafit.estimation.filtering.kernels.particles import new_swarm, run_particles
from lpafit.estimation.filtering.kernels.plan import TERM, Counts, new_work
from lpafit.estimation.filtering.objective import FilterLoss, Tilt, solutions
from lpafit.estimation.filtering.space import Jobs, Space, filled
from lpafit.estimation.optimising.objective import Solution
from lpafit.models.noise import LOG

MATTERS = 0.25  # a move of an estimate, in standard errors
_SEED = 15_485_863  # fixed, so that `fit` is deterministic
_BUDGET = 6e6  # steps of a particle in one check: about a second
_FEWEST, _MOST = 128, 512  # particles in one swarm of the check
_NUDGE = 0.25  # standard errors, over which a slope is measured
_ROUNDS = 3
_PRECISE = 0.1  # a standard error below which the particle filter's llf becomes the fit's
_CHUNK = 500_000  # normal numbers made at once


class Estimate(NamedTuple):
    llf: float
    stderr: float
    ess: Floats  # at each place


def _evenly(rng: np.random.Generator, steps: int, size: int, n: int) -> Floats:
    """(steps, size, n) normal numbers, each a randomly shifted lattice across the particles."""
    # The powers of this root are as far from rational as any `size` numbers can jointly be.
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (size + 1))
    shares = root ** -np.arange(1.0, size + 1)[:, None] * np.arange(n) + rng.random(
        (steps, size, 1)
    )
    return np.asarray(ndtri(np.maximum(shares - np.floor(shares), 1e-16)))


def _one(pair: tuple[Floats, Floats], j: int) -> tuple[Floats, Floats]:
    return pair[0][j : j + 1], pair[1][j : j + 1]


def _swarm(
    space: Space,
    counts: Counts,
    points: tuple[Floats, Floats],
    first: tuple[Floats, Floats],
    run: int,
    n: int,
    seed: tuple[int, ...],
) -> tuple[Floats, Floats]:
    """One run's llf under each of the `points` (θ and Σ), and the effective sizes on the way."""
    if len(points[0]) > 1 and first[0].shape[1] == 1:
        # Particles on a line are kept in order, so swarms with one seed stay alike by themselves.
        each = [
            _swarm(space, counts, _one(points, j), _one(first, j), run, n, seed)
            for j in range(len(points[0]))
        ]
        return np.concatenate([llf for llf, _ in each]), each[0][1]
    kernels, rng, start = space.kernels, stream(*seed), int(space.runs.first[run])
    work, ess = new_work(space.plan, *kernels), np.empty(space.runs.length[run])
    swarm, size = new_swarm(len(points[0]), first[0].shape[1], n), len(work.mean)
    for part in spans(len(ess), max(1, _CHUNK // (size * n))):
        steps = part.stop - part.start
        random = (_evenly(rng, steps, size, n), rng.random(steps))
        given = (space.zero, (start, *first), start + part.start, *random, work, swarm, ess[part])
        run_particles(space.plan, counts, *kernels, *points, *given)
    return swarm.llf, ess


def swarms(
    space: Space,
    points: tuple[Floats, Floats],
    bears: Flags,
    particles: int,
    replicates: int,
    seed: int,
    pool: Pool,
) -> tuple[Floats, Estimate]:
    """(θ, runs, replicates) each llf less that of the first θ; and the first's own.

    `bears` (θ, runs) flags the runs whose likelihood a θ changes. `particles` is rounded up to
    whole blocks.
    """
    counts, n = space.roles.counts(space.counts.values, math.inf), -(-particles // LANES) * LANES
    run, theta = np.nonzero(bears.T)
    means, covs = space.first_states(*points, counts, Jobs(run, theta, 0 * run))
    chunks: list[tuple[Any, ...]] = []
    for r, own in enumerate(np.split(np.arange(len(run)), np.flatnonzero(np.diff(run)) + 1)):
        shared = (
            space,
            counts,
            tuple(part[theta[own]] for part in points),
            (means[own], covs[own]),
        )
        chunks += [(*shared, r, n, (seed, r, again)) for again in range(replicates)]
    gains, llf = np.zeros((*bears.shape, replicates)), np.empty((bears.shape[1], replicates))
    ess = np.zeros(len(space.runs.row))
    for c, (found, sizes) in enumerate(pool.map(_swarm, chunks, "Particle filter")):
        r, again = divmod(c, replicates)
        llf[r, again], gains[bears[:, r], r, again] = found[0], found - found[0]
        ess[space.runs.first[r] :][: len(sizes)] += sizes / replicates
    # Likelihoods are unbiased, and their logarithms are not, so it is the former that are averaged.
    total = (logsumexp(llf, axis=1) - math.log(replicates)).sum()
    stderr = math.sqrt(llf.var(axis=1, ddof=1).sum() / replicates)
    return gains, Estimate(float(total), stderr, ess[(counts.roles[0] == TERM).any(axis=1)])


@np.errstate(all="ignore")
def is_exact(space: Space, theta: Floats) -> bool:
    """Whether every belief is truly normal: all is known, or the model is linear in logarithms."""
    p, later = space.plan, np.flatnonzero(space.runs.depth > 0)
    if not (space.roles.direct & (p.closed | p.pinned)).all():
        return False
    known = space.roles.sure | space.counts.gone[0]
    if known[later - 1].all():
        return True
    if p.code != LOG or p.offset or not p.closed.all():
        return False
    ends = space.levels(theta[None]) * np.exp(stream(0).normal(0, 1, (2, *known[later].shape)))
    inputs = filled(p.inputs[later], p.slots[later], theta)
    one, other, between = (
        np.log(evaluate(space.kernels[0], states, inputs)[0])
        for states in (*ends, np.sqrt(ends[0] * ends[1]))
    )
    return bool((np.abs(one + other - 2 * between) < 1e-9).all())


def _directions(objective: FilterLoss, theta: Floats) -> tuple[Ints, Floats]:
    """The identified entries; and in them, as rows, steps of one standard error that are
    uncorrelated. Those that bear on few runs come last, so that their steps move no others."""
    on = np.flatnonzero(objective.free & (objective.lower < objective.upper))
    information = objective.slopes_at(theta, on)[0].information[0]
    edge = ((theta <= objective.lower) | (theta >= objective.upper))[on]
    unit = np.maximum(np.diag(information), 1e-280) ** -0.5
    scaled, kept = information * unit * unit[:, None], list[int]()
    for a in np.lexsort((objective.space.depends[on].sum(axis=1), edge)).tolist():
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
    noise: float  # the standard error of a typical slope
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
    points = (thetas, space.sigmas(thetas))
    gains, estimate = swarms(
        space, points, bears, particles, replicates, _SEED, Pool(1, None, False)
    )
    losses, whitening = objective.losses(thetas), np.zeros((len(on), size))
    whitening[:, on] = np.linalg.inv(steps).T
    slopes = (gains.mean(axis=2).sum(axis=1) + losses - losses[0])[1:] / lengths
    variances = gains[1:].var(axis=2, ddof=1).sum(axis=1) / replicates / lengths**2
    gap = estimate.llf + float(losses[0])
    clear = estimate.stderr < _PRECISE and abs(gap) > 2 * estimate.stderr
    tilt = Tilt(gap if clear else 0.0, objective.coordinates(theta), whitening, slopes)
    return _Check(estimate, tilt, math.sqrt(variances.mean()) if len(on) else 0.0, on)


def tilt_of(record: dict[str, Any] | None, size: int) -> Tilt | None:
    if not record or not record["tilt"]:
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
    first = found[0]
    exact = is_exact(objective.space, first.theta)
    check = opening = _check(objective, first.theta, not exact)
    verdict, tilt, move = "exact" if exact else "unchecked", None, 0.0
    for round_ in range(_ROUNDS if len(check.on) else 0):
        if not np.isfinite(check.tilt.slopes.sum() + check.noise):
            verdict = "unsettled" if round_ else "imprecise"
            break
        tilted = replace(
            objective, tilt=check.tilt, free=np.isin(np.arange(len(objective)), check.on)
        )
        starts = np.array([one.theta for one in found])
        moved = solutions(tilted.solve_all(starts, tolerance=1e-9))
        step = _moved(check, objective, moved[0].theta)
        if not round_:
            move = step
            if step <= max(MATTERS, 2 * check.noise):
                verdict = "agrees" if check.noise <= MATTERS else "imprecise"
                break
        found, tilt = moved, check.tilt
        verdict, move = "corrected", _moved(opening, objective, moved[0].theta)
        if step <= max(1.0, 3 * check.noise):
            break
        verdict = "unsettled"
        if round_ < _ROUNDS - 1:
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
