"""The particle filter. Each particle is drawn from the deterministic filter's update of its own
next state, so that it lands near the count however small the error; the weights make that exact.

Several θ can be filtered at once, with the same random numbers and the same ancestors. Their
likelihoods then differ smoothly, which independent runs' would not.
"""

import math
from typing import NamedTuple

import numpy as np

from lpafit.engine.jit import compiled
from lpafit.engine.lanes import LANES, Flags, Floats, Ints, Kernel, call
from lpafit.engine.primitives import exp, log
from lpafit.estimation.filtering.kernels import tilting
from lpafit.estimation.filtering.kernels.beliefs import (
    ANIMAL_VARIANCE,
    absorb,
    arrive,
    factorise,
    gather,
    prepare,
)
from lpafit.estimation.filtering.kernels.plan import (
    AT,
    COUNT,
    ERROR,
    LOG_CHANCE,
    MEAN,
    ROLE,
    SD,
    SHAPE,
    SHARE,
    SHIFT,
    SHRINK,
    TAKE,
    TERM,
    Counts,
    Plan,
    Work,
    lean,
)
from lpafit.estimation.filtering.kernels.scales import to_counts
from lpafit.models.absence import mark_absent
from lpafit.models.laws import BINOMIAL, NEGATIVE_BINOMIAL, log_density
from lpafit.models.noise import LOG, forward

# The ratio of a θ's weights to the first θ's would collapse with the particles' ancestry. So it
# forgets what is older than this many steps, and this much variance of the weights.
_MEMORY_STEPS, _MEMORY_VARIANCE = 3.0, 2.0
_IMPOSSIBLE = -1e3  # a log weight; finite, so that ratios of weights exist


class Swarm(NamedTuple):
    """n particles (a multiple of LANES) under each of J values of θ."""

    states: Floats  # (J, d, n) as counts
    weights: Floats  # (J, n)
    recent: Floats  # (J, n) the log weight gained since the last forgetting
    fresh: Floats  # (n,) that gained in this step
    keys: Floats  # (n,) by which particles are put in order before they are resampled
    order: Ints  # (3, n + 1) room for that, and for the ancestors
    age: Floats  # (2,) the steps and the variance since the last forgetting
    llf: Floats  # (J,)
    centres: Floats  # (d, LANES) of the noise
    true: Floats  # (d, LANES) a block's new states
    dead: Flags  # (d + 1, LANES)


def new_swarm(thetas: int, d: int, n: int) -> Swarm:
    return Swarm(
        states=np.zeros((thetas, d, n)),
        weights=np.ones((thetas, n)),
        recent=np.zeros((thetas, n)),
        fresh=np.zeros(n),
        keys=np.zeros(n),
        order=np.zeros((3, n + 1), np.int64),
        age=np.zeros(2),
        llf=np.zeros(thetas),
        centres=np.zeros((d, LANES)),
        true=np.zeros((d, LANES)),
        dead=np.zeros((d + 1, LANES), bool),
    )


@lean
def _reweigh(weights: Floats, logs: Floats, base: Floats) -> float:
    """Set `weights` to base × exp(logs), scaled to a mean of 1. Give ln of the mean it had."""
    n, top, total = len(logs), -math.inf, 0.0
    for i in range(n):
        top = logs[i] if (logs[i] > top) & (base[i] > 0.0) else top
    for i in range(n):
        logs[i] = exp(min(logs[i] - top, 0.0)) * base[i]
    for i in range(n):
        total += logs[i]
    for i in range(n):
        weights[i] = logs[i] * (n / total)
    return top + math.log(total / n)


@lean
def _take(row: Floats, ancestors: Ints, room: Floats) -> None:
    for i in range(len(row)):
        room[i] = row[ancestors[i]]
    for i in range(len(row)):
        row[i] = room[i]


@lean
def _resample(s: Swarm, uniform: float) -> None:
    """Systematically, by the mean weight over θ, and in the order of the keys. With evenly spread
    normal numbers, that order makes the error fall faster than 1/√n."""
    keys, mixed, n = s.keys, s.fresh, len(s.keys)
    tallies, order, ancestors = s.order[0], s.order[1], s.order[2]
    low, high = math.inf, -math.inf
    for i in range(n):
        low, high, tallies[i + 1], mixed[i] = min(low, keys[i]), max(high, keys[i]), 0, 0.0
    tallies[0], stretch = 0, (n - 1) / (high - low)
    for i in range(n):
        bucket = (keys[i] - low) * stretch
        ancestors[i] = int(bucket) if 0.0 < bucket < n else 0
        tallies[ancestors[i] + 1] += 1
    for i in range(n):
        tallies[i + 1] += tallies[i]
    for i in range(n):
        order[tallies[ancestors[i]]] = i
        tallies[ancestors[i]] += 1
    for j in range(len(s.llf)):
        for i in range(n):
            mixed[i] += s.weights[j, i] / len(s.llf)
    at, reached = 0, mixed[order[0]]
    for i in range(n):
        while reached < i + uniform and at < n - 1:
            at += 1
            reached += mixed[order[at]]
        ancestors[i] = order[at]
    for j in range(len(s.llf)):
        for i in range(n):
            s.weights[j, i] /= mixed[i] + 1e-300
        _take(s.weights[j], ancestors, keys)
        _take(s.recent[j], ancestors, keys)
        for k in range(s.states.shape[1]):
            _take(s.states[j, k], ancestors, keys)


@lean
def _forget(s: Swarm) -> None:
    for j in range(len(s.llf) - 1, -1, -1):
        for i in range(len(s.fresh)):
            s.fresh[i], s.recent[j, i] = s.recent[j, i] - s.recent[0, i], 0.0
        if j:
            _reweigh(s.weights[j], s.fresh, s.weights[0])
    s.age[0], s.age[1] = 0.0, 0.0


@lean
def _whole_animals(p: Plan, work: Work, s: Swarm, k: int, logs: Floats) -> None:
    """Round a stage that was drawn with normal noise, and weigh it as the law would."""
    for e in range(len(p.law)):
        if p.entry[e] == k and work.sheets[e, ROLE] >= TAKE:
            return
    unit = math.sqrt(2.0 * ANIMAL_VARIANCE)
    for i in range(LANES):
        if not work.gone[k, i]:
            x, kappa = np.rint(s.true[k, i]), work.bend[i]
            low = (forward(p.code, x - 0.5, kappa) - s.centres[k, i]) / unit if x else -math.inf
            high = (forward(p.code, x + 0.5, kappa) - s.centres[k, i]) / unit
            low, high = (low, high) if low > 0.0 else (-high, -low)
            logs[i] += log_density(NEGATIVE_BINOMIAL, x, work.block[k, i], kappa)
            logs[i] -= math.log(0.5 * (math.erfc(low) - math.erfc(high)) + 1e-300)
            s.true[k, i] = x


@lean
def _weigh(p: Plan, observe: Kernel, work: Work, s: Swarm, logs: Floats) -> None:
    """Add each count's chance, and undo the guide. `work.spare` holds the drawn beliefs."""
    d = len(s.true)
    if len(work.mean) > d:
        for k in range(d):
            for i in range(LANES):
                work.seen[k, i] = s.true[k, i]
        call(observe, work.seen)
    for e in range(len(p.law)):
        w, k = work.sheets[e], p.entry[e]
        if w[ROLE] != TERM:
            continue
        if k >= d or not p.closed[e]:
            for i in range(LANES):
                z, shrink = (work.spare[k, i] - w[MEAN + i]) / w[SD + i], w[SHRINK + i]
                w[LOG_CHANCE + i] = 0.5 * ((z - w[SHIFT + i]) ** 2 / shrink + log(shrink) - z * z)
            true = s.true[k] if k < d else work.seen[observe.outputs + 2 * e]
            for i in range(LANES):
                w[AT + i] = true[i]
            for i in range(LANES if k >= d else 0):
                w[SHAPE + i] = work.seen[observe.outputs + 2 * e + 1, i]
            if p.law[e] == BINOMIAL:
                for i in range(LANES):
                    size = w[SHARE + i] * w[AT + i]
                    w[AT + i] = log_density(BINOMIAL, w[COUNT + i], size, w[SHAPE + i])
            else:
                tilting.log_kernels(p.law[e], w)
                tilting.add_constants(p.law[e], w)
            for i in range(LANES):
                w[LOG_CHANCE + i] += w[AT + i]
        for i in range(LANES):
            logs[i] += w[LOG_CHANCE + i]
        for i in range(LANES if p.pinned[e] else 0):
            s.true[k, i] = w[COUNT + i]


@lean
def _predict(p: Plan, step: Kernel, work: Work, s: Swarm, states: Floats, at: int) -> None:
    """Believe, for the block of particles from `at`, what the noise makes of f(x)."""
    for k in range(len(states)):
        for i in range(LANES):
            work.block[k, i] = states[k, at + i]
    mark_absent(p.sets, work.block, s.dead)
    call(step, work.block)
    arrive(p, work, s.centres)
    # An exact 0 is given a density, which a particle that has died out could not share.
    mortal = True
    for e in range(len(p.law)):
        mortal &= not (p.pinned[e] and p.closed[e] and work.sheets[e, COUNT] == 0.0)
    for k in range(len(states)):
        for i in range(LANES):
            work.gone[k, i] |= s.dead[k, i] & mortal
            work.mean[k, i] = s.centres[k, i]
        for j in range(k + 1):
            for i in range(LANES):
                work.cov[k, j, i] = work.noise[k, j, i]


@lean
def _straighten(p: Plan, work: Work) -> None:
    """Make what each further line measures a linear function of the states, and count the rest of
    its variance as error. The guide then has the density that `_weigh` takes it to have."""
    d, root = len(work.gone), work.root
    factorise(work.cov, root, len(work.mean))
    for e in range(len(p.law)):
        k, w = p.entry[e], work.sheets[e]
        for j in range(d, k + 1):
            for h in range(d, j + 1):
                for i in range(LANES):
                    work.cov[k, j, i] -= root[k, h, i] * root[j, h, i]
            for i in range(LANES):
                w[ERROR + i] += root[k, j, i] ** 2


@lean
def _draw(p: Plan, work: Work, s: Swarm, normals: Floats, at: int) -> None:
    """Draw from the beliefs into `work.spare`, and put the states' counts in `s.true`."""
    factorise(work.cov, work.root, len(work.mean))
    for k in range(len(work.mean)):
        row = work.spare[k]
        for i in range(LANES):
            row[i] = work.mean[k, i]
        for j in range(k + 1):
            own = normals[j, at:]
            for i in range(LANES):
                row[i] += work.root[k, j, i] * own[i]
    none = 1e-90 + (1e-12 * p.offset if p.code == LOG else 0.0)
    for k in range(len(s.true)):
        true = s.true[k]
        for i in range(LANES):
            true[i] = work.spare[k, i]
        to_counts(p.code, true, work.bend)
        for i in range(LANES):
            true[i] = 0.0 if true[i] < none else true[i]


@compiled
def run_particles(
    p: Plan,
    counts: Counts,
    step: Kernel,
    observe: Kernel,
    thetas: Floats,
    sigmas: Floats,
    zero: float,
    first: tuple[int, Floats, Floats],
    begin: int,
    normals: Floats,
    uniforms: Floats,
    work: Work,
    s: Swarm,
    ess: Floats,
) -> None:
    """Take the swarm through the places from `begin`, one for each of `normals` (steps, D, n).

    `first` is the run's first place, with the means (J, d) and covariances of its state. `ess`
    takes each step's effective number of particles, under the first θ.
    """
    d, n = step.stages, len(s.keys)
    for t in range(len(uniforms)):
        place, moving = begin + t, begin + t > first[0]
        if moving:
            _resample(s, uniforms[t])
        for j in range(len(thetas)):
            for i in range(LANES):
                work.at[0, i], work.at[1, i] = place, j
            gather(p, counts, observe, thetas, sigmas, work)
            for at in range(0, n, LANES):
                logs = s.fresh[at:]
                for k in range(d):
                    for i in range(LANES):
                        work.gone[k, i], logs[i] = counts.gone[0, place, k], 0.0
                    for i in range(0 if moving else LANES):
                        work.mean[k, i] = first[1][j, k]
                        for h in range(k + 1):
                            work.cov[k, h, i] = first[2][j, k, h]
                if moving:
                    _predict(p, step, work, s, s.states[j], at)
                prepare(p, observe, work, zero)
                if len(work.mean) > d:
                    _straighten(p, work)
                for e in range(len(p.law)):
                    absorb(p, work, e, work.sheets[e, ROLE] == TERM)
                _draw(p, work, s, normals[t], at)
                for k in range(d if p.animals >= 0 and moving else 0):
                    if work.noise[k, k, 0] > 0.0:
                        _whole_animals(p, work, s, k, logs)
                _weigh(p, observe, work, s, logs)
                for k in range(d):
                    for i in range(LANES):
                        s.states[j, k, at + i] = s.true[k, i]
                for i in range(LANES if j == 0 else 0):
                    s.keys[at + i] = work.spare[0, i]
            for i in range(n):
                s.fresh[i] = s.fresh[i] if s.fresh[i] > -math.inf else _IMPOSSIBLE
                s.recent[j, i] += s.fresh[i]
            s.llf[j] += _reweigh(s.weights[j], s.fresh, s.weights[j])
        squares = 0.0
        for i in range(n):
            squares += s.weights[0, i] ** 2
        ess[t] = n * n / squares
        s.age[0], s.age[1] = s.age[0] + 1.0, s.age[1] + squares / n - 1.0
        if s.age[0] >= _MEMORY_STEPS and s.age[1] >= _MEMORY_VARIANCE:
            _forget(s)
