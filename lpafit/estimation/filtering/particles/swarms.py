"""Running the particle filter: an independent swarm for each run and replicate."""

import math
from typing import NamedTuple

import numpy as np

from lpafit.engine.lanes import LANES, Flags, Floats, Ints
from lpafit.engine.workers import Pool, spans, stream
from lpafit.estimation.filtering.kernels.particles import new_guide, run_particles
from lpafit.estimation.filtering.kernels.plan import (
    QUIET,
    SKIP,
    TAKE,
    TERM,
    Counts,
    Jobs,
    new_work,
)
from lpafit.estimation.filtering.kernels.resampling import new_swarm
from lpafit.estimation.filtering.setup.space import Space
from lpafit.models.laws import NORMAL

_CHUNK = 2_000_000  # steps of a particle in one call, which is deaf to Ctrl-C


class Estimate(NamedTuple):
    llf: float
    stderr: float  # inf if, at some census, no particle fits the counts
    ess: Floats  # the effective number of particles at each census that weighs them


class _Start(NamedTuple):
    """For each of J values of θ, and the belief from which its particles are drawn."""

    thetas: Floats
    sigmas: Floats
    means: Floats
    covs: Floats

    def take(self, rows: slice | np.ndarray) -> "_Start":
        return _Start(*(part[rows] for part in self))


class _Census(NamedTuple):
    counts: Counts
    living: Flags  # see `_living`


def _living(space: Space, counts: Counts) -> Flags:
    """(places, sets) those that are not seen, but cannot have died out since they are seen later.
    Particles that have died fit a run of zeros best, and would leave none to fit its end."""
    p, runs, roles = space.plan, space.runs, counts.roles[0]
    reads = space.roles.reads @ p.sets.T
    telling = (roles == TERM) & space.roles.direct & (p.law != NORMAL)
    seen = (telling & (counts.values[0] > 0)) @ reads
    # A state that is taken from its count starts afresh, and so may one after an exact 0.
    afresh = (roles >= TAKE) @ reads | (runs.depth == 0)[:, None]
    afresh |= ((counts.values[0] == 0) & p.pinned & p.closed).any(axis=1, keepdims=True)

    def following(flags: Flags) -> Ints:
        """The first flagged place after each."""
        places = np.where(flags, np.arange(len(flags))[:, None], len(flags))
        places[0] = len(flags)
        return np.minimum.accumulate(np.roll(places, -1, axis=0)[::-1])[::-1]

    return np.ascontiguousarray(~seen & (following(seen) < following(afresh)))


def _swarm(
    space: Space, census: _Census, start: _Start, places: range, n: int, seed: tuple[int, ...]
) -> tuple[Floats, Floats]:
    """The llf of these places of one run under each θ, and the effective sizes on the way."""
    thetas, d = start.means.shape
    if thetas > 1 and d == 1:
        # Particles on a line are kept in order, so swarms with one seed stay alike by themselves.
        each = [_swarm(space, census, start.take(j), places, n, seed) for j in spans(thetas, 1)]
        return np.concatenate([llf for llf, _ in each]), each[0][1]
    kernels, ess = space.kernels, np.empty(len(places))
    work = new_work(space.plan, *kernels)
    guide, swarm = new_guide(work), new_swarm(thetas, d, len(work.mean), n)
    uniforms = stream(*seed).random((len(places), 1 + len(work.mean)))
    shared = (space.plan, census.counts, *kernels, start.thetas, start.sigmas, space.zero)
    first = (places.start, start.means, start.covs)
    for part in spans(len(ess), max(1, _CHUNK // (thetas * n))):
        steps = (census.living, places[part.start], uniforms[part])
        run_particles(*shared, first, *steps, work, guide, swarm, ess[part])
    return swarm.llf, ess


def swarms(
    space: Space,
    thetas: Floats,
    sigmas: Floats,
    bears: Flags,
    *,
    particles: int,
    replicates: int,
    seed: int,
    pool: Pool,
) -> tuple[Floats, Estimate]:
    """(θ, runs, replicates) each llf less that of the first θ; and the first's own.

    `bears` (θ, runs) flags the runs whose likelihood a θ changes. `particles` is rounded up to
    whole blocks.
    """
    runs, n = space.runs, -(-particles // LANES) * LANES
    counts = space.roles.counts(space.counts.values, math.inf)
    run, theta = np.nonzero(bears.T)
    # Counts that only tell a hidden first state define it, by the deterministic filter's belief.
    quiet = (counts.roles[0] == QUIET).any(axis=1)
    settled = np.maximum.reduceat(np.where(quiet, runs.depth, -1), runs.first)
    jobs = Jobs(run, theta, 0 * run)
    earlier, *beliefs = space.filter(thetas, sigmas, jobs, counts=counts, length=settled[run] + 1)
    start = _Start(thetas[theta], sigmas[theta], *beliefs)
    counts.roles[0, runs.depth <= settled[runs.run]] = SKIP
    census = _Census(counts, _living(space, counts))
    chunks, ends = [], np.searchsorted(run, np.arange(len(runs.first) + 1))
    for r, first in enumerate(runs.first.tolist()):
        places = range(first + max(int(settled[r]), 0), first + int(runs.length[r]))
        shared = (space, census, start.take(slice(ends[r], ends[r + 1])), places, n)
        chunks += [(*shared, (seed, r, again)) for again in range(replicates)]
    gains, llf = np.zeros((*bears.shape, replicates)), np.empty((bears.shape[1], replicates))
    ess = np.zeros(len(runs.row))
    for c, (later, sizes) in enumerate(pool.map(_swarm, chunks, "Particle filter")):
        r, again = divmod(c, replicates)
        whole = earlier[ends[r] : ends[r + 1]] + later
        llf[r, again], gains[bears[:, r], r, again] = whole[0], whole - whole[0]
        ess[chunks[c][3]] += sizes / replicates
    # Likelihoods are unbiased, and their logarithms are not, so it is the former that are averaged.
    total = (np.logaddexp.reduce(llf, axis=1) - math.log(replicates)).sum()
    stderr = math.sqrt(llf.var(axis=1, ddof=1).sum() / replicates)
    culled = census.living.any(axis=1) & (runs.depth > settled[runs.run])
    weighed = ess[(counts.roles[0] == TERM).any(axis=1) | culled]
    stderr = stderr if weighed.all() else math.inf
    return gains, Estimate(float(total), stderr, weighed if len(weighed) else np.array([n]))
