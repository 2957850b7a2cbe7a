"""Running the particle filter: an independent swarm for each run and replicate."""

import math
from typing import NamedTuple

import numpy as np

from lpafit.engine.lanes import LANES, Flags, Floats
from lpafit.engine.workers import Pool, spans, stream
from lpafit.estimation.filtering.kernels.particles import new_guide, run_particles
from lpafit.estimation.filtering.kernels.plan import QUIET, SKIP, TERM, Counts, Jobs, new_work
from lpafit.estimation.filtering.kernels.resampling import new_swarm
from lpafit.estimation.filtering.setup.space import Space

_CHUNK = 2_000_000  # steps of a particle in one call, which is deaf to Ctrl-C


class Estimate(NamedTuple):
    llf: float
    stderr: float
    ess: Floats  # the effective number of particles at each census with a term


class _Start(NamedTuple):
    """For each of J values of θ, and the belief from which its particles are drawn."""

    thetas: Floats
    sigmas: Floats
    means: Floats
    covs: Floats

    def take(self, rows: slice | np.ndarray) -> "_Start":
        return _Start(*(part[rows] for part in self))


def _swarm(
    space: Space, counts: Counts, start: _Start, places: range, n: int, seed: tuple[int, ...]
) -> tuple[Floats, Floats]:
    """The llf of these places of one run under each θ, and the effective sizes on the way."""
    thetas, d = start.means.shape
    if thetas > 1 and d == 1:
        # Particles on a line are kept in order, so swarms with one seed stay alike by themselves.
        each = [_swarm(space, counts, start.take(j), places, n, seed) for j in spans(thetas, 1)]
        return np.concatenate([llf for llf, _ in each]), each[0][1]
    kernels, ess = space.kernels, np.empty(len(places))
    work = new_work(space.plan, *kernels)
    guide, swarm = new_guide(work), new_swarm(thetas, d, len(work.mean), n)
    uniforms = stream(*seed).random((len(places), 1 + len(work.mean)))
    shared = (space.plan, counts, *kernels, start.thetas, start.sigmas, space.zero)
    first = (places.start, start.means, start.covs)
    for part in spans(len(ess), max(1, _CHUNK // (thetas * n))):
        begin = places[part.start]
        run_particles(*shared, first, begin, uniforms[part], work, guide, swarm, ess[part])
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
    chunks, ends = [], np.searchsorted(run, np.arange(len(runs.first) + 1))
    for r, first in enumerate(runs.first.tolist()):
        places = range(first + max(int(settled[r]), 0), first + int(runs.length[r]))
        shared = (space, counts, start.take(slice(ends[r], ends[r + 1])), places, n)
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
    weighed = ess[(counts.roles[0] == TERM).any(axis=1)]
    return gains, Estimate(float(total), stderr, weighed if len(weighed) else np.array([n]))
