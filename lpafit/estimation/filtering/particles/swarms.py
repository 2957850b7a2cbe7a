"""Running the particle filter: an independent swarm for each run and replicate."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from lpafit.engine.lanes import LANES, Flags, Floats
from lpafit.engine.workers import Pool, spans, stream
from lpafit.estimation.filtering.kernels.particles import new_swarm, run_particles
from lpafit.estimation.filtering.kernels.plan import QUIET, SKIP, TERM, Counts, new_work
from lpafit.estimation.filtering.setup.space import Jobs, Space

_CHUNK = 500_000  # normal numbers made at once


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


def _evenly(rng: np.random.Generator, steps: int, size: int, n: int) -> Floats:
    """(steps, size, n) normal numbers, each a randomly shifted lattice across the particles."""
    # The powers of this root are as far from rational as any `size` numbers can jointly be.
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (size + 1))
    lattice = np.asarray(np.outer(root ** -np.arange(1.0, size + 1), np.arange(n)), dtype=float)
    shares: Floats = lattice + rng.random((steps, size, 1))
    return np.asarray(ndtri(np.maximum(shares - np.floor(shares), 1e-16)))


def _swarm(
    space: Space, counts: Counts, start: _Start, places: range, n: int, seed: tuple[int, ...]
) -> tuple[Floats, Floats]:
    """The llf of these places of one run under each θ, and the effective sizes on the way."""
    thetas, d = start.means.shape
    if thetas > 1 and d == 1:
        # Particles on a line are kept in order, so swarms with one seed stay alike by themselves.
        each = [_swarm(space, counts, start.take(j), places, n, seed) for j in spans(thetas, 1)]
        return np.concatenate([llf for llf, _ in each]), each[0][1]
    kernels, rng = space.kernels, stream(*seed)
    work, swarm = new_work(space.plan, *kernels), new_swarm(thetas, d, n)
    size, ess = len(work.mean), np.empty(len(places))
    shared = (space.plan, counts, *kernels, start.thetas, start.sigmas, space.zero)
    for part in spans(len(ess), max(1, _CHUNK // (size * n))):
        steps, first = part.stop - part.start, (places.start, start.means, start.covs)
        random = (_evenly(rng, steps, size, n), rng.random(steps))
        run_particles(*shared, first, places[part.start], *random, work, swarm, ess[part])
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
    jobs, earlier = Jobs(run, theta, 0 * run), np.zeros(len(run))
    start = _Start(thetas[theta], sigmas[theta], *space.first_states(thetas, sigmas, counts, jobs))
    # Counts that only tell a hidden first state define it, by the deterministic filter's belief.
    quiet = (counts.roles[0] == QUIET).any(axis=1)
    settled = np.maximum.reduceat(np.where(quiet, runs.depth, -1), runs.first)
    if (late := settled[run] >= 0).any():
        own = Jobs(*(part[late] for part in jobs))
        found = space.filter(thetas, sigmas, own, counts=counts, length=settled[own.run] + 1)
        earlier[late], start.means[late], start.covs[late] = found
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
    total = (logsumexp(llf, axis=1) - math.log(replicates)).sum()
    stderr = math.sqrt(llf.var(axis=1, ddof=1).sum() / replicates)
    weighed = ess[(counts.roles[0] == TERM).any(axis=1)]
    return gains, Estimate(float(total), stderr, weighed if len(weighed) else np.array([n]))
