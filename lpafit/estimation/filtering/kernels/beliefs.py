"""The moves of a block of normal beliefs, which both filters are made of."""

import math
from typing import Any

from lpafit.engine.jit import helper
from lpafit.engine.lanes import LANES, Floats, Ints, Kernel, call
from lpafit.estimation.filtering.kernels import tilting
from lpafit.estimation.filtering.kernels.plan import (
    BEND,
    COUNT,
    ERROR,
    GUESS,
    LOG_CHANCE,
    MEAN,
    QUIET,
    ROLE,
    SD,
    SHAPE,
    SHARE,
    SHIFT,
    SHRINK,
    SKIP,
    TAKE,
    TERM,
    TRUTH,
    VALUE,
    Counts,
    Plan,
    Work,
)
from lpafit.estimation.filtering.kernels.scales import rise, soften, to_counts, to_scale
from lpafit.models.noise import LOG

ANIMAL_VARIANCE = 0.25  # of a Poisson or negative binomial number, on its own root scale
_FLOOR = 1e-20  # added to a variance that is divided by


@helper
def _fill(row: Floats, values: Floats, slots: Ints, j: int, thetas: Floats, index: Any) -> None:
    scattered, value, slot = False, values[index[0, 0], j], slots[index[0, 0], j]
    for i in range(LANES):
        scattered |= index[0, i] != index[0, 0]
    if scattered:
        for i in range(LANES):
            slot = slots[index[0, i], j]
            row[i] = values[index[0, i], j] if slot < 0 else thetas[index[1, i], slot]
    elif slot < 0:
        for i in range(LANES):
            row[i] = value
    else:
        for i in range(LANES):
            row[i] = thetas[index[1, i], slot]


@helper
def gather(
    p: Plan, counts: Counts, observe: Kernel, thetas: Floats, sigmas: Floats, work: Work
) -> None:
    """Fetch all that each lane needs at the place, θ and census in `work.at`."""
    index, d, tabled = work.at, len(work.gone), False
    for i in range(LANES):
        work.bend[i] = p.offset if p.kappa < 0 else thetas[index[1, i], p.kappa]
    for j in range(p.inputs.shape[1]):
        _fill(work.block[d + j], p.inputs, p.slots, j, thetas, index)
    unit = 1.0 if p.animals < 0 else ANIMAL_VARIANCE
    for k in range(d):
        for i in range(LANES):
            work.gone[k, i] = counts.gone[index[2, i], index[0, i], k]
        for j in range(k + 1):
            for i in range(LANES):
                work.noise[k, j, i] = unit * sigmas[index[1, i], p.group[index[0, i]], k, j]
    for e in range(len(p.law)):
        w, k = work.sheets[e], p.entry[e]
        tabled |= p.tabled[e]
        _fill(w[SHARE:], p.counting, p.counting_slots, 2 * e, thetas, index)
        _fill(w[SHAPE:], p.counting, p.counting_slots, 2 * e + 1, thetas, index)
        for i in range(LANES):
            role = counts.roles[index[2, i], index[0, i], e]
            w[COUNT + i] = 1.0 if role == SKIP else counts.values[index[2, i], index[0, i], e]
            w[ROLE + i] = role
        for i in range(LANES):
            w[BEND + i] = work.bend[i] if k < d else 0.0
        # Where whole animals are counted exactly, the noise is the law of that count.
        for i in range(LANES if p.animals >= 0 and p.pinned[e] else 0):
            if w[ROLE + i] == TERM:
                work.noise[k, k, i] = 0.0
    if tabled:
        for j in range(p.own.shape[1]):
            _fill(work.seen[d + j], p.own, p.own_slots, j, thetas, index)
        for k in range(d):
            for i in range(LANES):
                work.seen[k, i] = 1.0
        call(observe, work.seen)
        for e in range(len(p.law)):
            for i in range(LANES if p.tabled[e] and p.entry[e] < d else 0):
                work.sheets[e, SHARE + i] = work.seen[observe.outputs + 2 * e, i]
                work.sheets[e, SHAPE + i] = work.seen[observe.outputs + 2 * e + 1, i]


@helper
def factorise(cov: Floats, root: Floats, size: int) -> None:
    """Cholesky's factor of the first `size` entries. What is certain gets a column of zeros."""
    for j in range(size):
        for k in range(j, size):
            row = root[k, j]
            for i in range(LANES):
                row[i] = cov[k, j, i]
            for h in range(j):
                for i in range(LANES):
                    row[i] -= root[k, h, i] * root[j, h, i]
            if k == j:
                for i in range(LANES):
                    row[i] = 0.0 if row[i] < 1e-13 * cov[j, j, i] + 1e-18 else math.sqrt(row[i])
            else:
                for i in range(LANES):
                    row[i] = 0.0 if root[j, j, i] == 0.0 else row[i] / root[j, j, i]


@helper
def arrive(p: Plan, work: Work, out: Floats) -> None:
    """Set `out` (d, LANES) to the centre of the noise about f(x), which the block holds."""
    for k in range(len(work.gone)):
        row, f = out[k], work.block[k]
        for i in range(LANES):
            row[i] = f[i]
        to_scale(p.code, row, work.bend)
        # A law keeps the mean of the count, so that of its root is lower.
        for i in range(LANES if p.animals >= 0 else 0):
            first, second = rise(p.code, max(f[i], 0.0), work.bend[i])
            row[i] -= work.noise[k, k, i] * 0.5 * second / math.sqrt(first * first + 0.25)


@helper
def _measure(p: Plan, observe: Kernel, work: Work, point: int) -> None:
    """Put what the `observe` kernel gave for the lines beyond the states among the images."""
    for e in range(len(p.law)):
        if p.entry[e] >= len(work.gone):
            row, w = work.images[point, p.entry[e]], work.sheets[e]
            expected = work.seen[observe.outputs + 2 * e]
            for i in range(LANES if point == 0 else 0):
                w[SHAPE + i], w[GUESS + i] = work.seen[observe.outputs + 2 * e + 1, i], expected[i]
            # One point with nothing to count must not stretch the logarithms of all.
            for i in range(LANES):
                least = 1e-4 * w[GUESS + i] if p.scale[e] == LOG else -math.inf
                row[i] = least if expected[i] < least else expected[i]
            to_scale(p.scale[e], row, w[BEND:])


@helper
def _moments(weights: Floats, images: Floats, mean: Floats, cov: Floats, size: int) -> None:
    """Of the first `size` entries of the images, which are left centred."""
    for k in range(size):
        for i in range(LANES):
            mean[k, i] = 0.0
        for point in range(len(weights)):
            weight = weights[point]
            for i in range(LANES):
                mean[k, i] += weight * images[point, k, i]
        for point in range(len(weights)):
            for i in range(LANES):
                images[point, k, i] -= mean[k, i]
        for j in range(k + 1):
            for i in range(LANES):
                cov[k, j, i] = 0.0
            for point in range(len(weights)):
                weight = weights[point]
                for i in range(LANES):
                    cov[k, j, i] += weight * images[point, k, i] * images[point, j, i]


@helper
def transform(p: Plan, kernel: Kernel, work: Work, stepping: bool) -> None:
    """Pass sigma points of the states through a kernel, and believe the moments of their images:
    the next states before noise, or else the same states and what the further lines measure."""
    mean, cov, root, images, d = work.mean, work.cov, work.root, work.images, len(work.gone)
    block = work.block if stepping else work.seen
    factorise(cov, root, d)
    for k in range(d):
        for i in range(LANES):
            work.spare[k, i] = 0.5 * math.sqrt(abs(cov[k, k, i]))
    for point in range(len(p.weights)):
        for k in range(d):
            row = block[k]
            for i in range(LANES):
                row[i] = mean[k, i]
            for j in range(k + 1):
                reach = p.points[point, j]
                if reach != 0.0:
                    for i in range(LANES):
                        row[i] += reach * root[k, j, i]
            if not stepping:
                for i in range(LANES):
                    images[point, k, i] = row[i]
            soften(p.code, row, work.bend, work.spare[k])
            to_counts(p.code, row, work.bend)
        call(kernel, block)
        if stepping:
            arrive(p, work, images[point])
        else:
            _measure(p, kernel, work, point)
    _moments(p.weights, images, mean, cov, d if stepping else len(mean))


@helper
def _set(work: Work, k: int, i: int, mean: float, variance: float) -> None:
    for j in range(len(work.mean)):
        work.cov[max(j, k), min(j, k), i] = 0.0
    work.mean[k, i], work.cov[k, k, i] = mean, variance


@helper
def move_on(p: Plan, step: Kernel, work: Work) -> None:
    """Take the belief through one step of the model, with its noise."""
    d = len(work.gone)
    transform(p, step, work, d > 0)
    for k in range(d):
        for j in range(k + 1):
            for i in range(LANES):
                work.cov[k, j, i] += work.noise[k, j, i]


@helper
def remove_absent(work: Work, zero: float) -> None:
    """Set the states that are absent to `zero`, which is a count of 0 on the scale."""
    for k in range(len(work.gone)):
        for i in range(LANES):
            if work.gone[k, i]:
                _set(work, k, i, zero, 0.0)


@helper
def prepare(p: Plan, observe: Kernel, work: Work, zero: float) -> None:
    """Set the states that are absent or are taken from their counts, and extend the belief to what
    the further lines measure."""
    d = len(work.gone)
    remove_absent(work, zero)
    for e in range(len(p.law)):
        if p.entry[e] < d:
            w = work.sheets[e]
            tilting.guess(p.law[e], p.scale[e], w)
            for i in range(LANES):
                if w[ROLE + i] == TAKE:
                    _set(work, p.entry[e], i, w[GUESS + i], w[ERROR + i])
                elif w[ROLE + i] == TRUTH:
                    _set(work, p.entry[e], i, w[VALUE + i], 0.0)
    if len(work.mean) > d:
        transform(p, observe, work, len(work.mean) == d)
        for e in range(len(p.law)):
            if p.entry[e] >= d:
                tilting.guess(p.law[e], p.scale[e], work.sheets[e])


@helper
def absorb(p: Plan, work: Work, e: int, guiding: bool) -> None:
    """Take in line e's count. The other entries follow by regression. A guide for particles needs
    only the peak, and is a little wider than that, so that no weight is huge."""
    w, mean, cov, gains, own = work.sheets[e], work.mean, work.cov, work.spare, p.entry[e]
    used = False
    for i in range(LANES):
        used |= (w[ROLE + i] == TERM) | (w[ROLE + i] == QUIET)
    if not used:
        return
    for i in range(LANES):
        w[MEAN + i], w[SD + i] = mean[own, i], math.sqrt(abs(cov[own, own, i]) + _FLOOR)
    if p.closed[e]:
        tilting.kalman(p.law[e], p.scale[e], w)
    else:
        tilting.peak(p.law[e], p.scale[e], w)
        if not guiding:
            tilting.integrate(p.law[e], p.scale[e], w)
    wider = 0.25 if guiding and (own >= len(work.gone) or not p.closed[e]) else 0.0
    for i in range(LANES):
        on, shrink = (w[ROLE + i] == TERM) | (w[ROLE + i] == QUIET), w[SHRINK + i]
        w[SHIFT + i] = w[SHIFT + i] if on else 0.0
        # Below a count of 0 the law is flat, and so the belief's own tail remains.
        more = wider * (2.0 if w[COUNT + i] == 0.0 else shrink)
        w[SHRINK + i] = shrink + more * (1.0 - shrink) if on else 1.0
        w[LOG_CHANCE + i] = w[LOG_CHANCE + i] if w[ROLE + i] == TERM else 0.0
    for k in range(len(mean)):
        row = cov[max(k, own), min(k, own)]
        for i in range(LANES):
            gains[k, i] = row[i] / w[SD + i]
    for k in range(len(mean)):
        for i in range(LANES):
            mean[k, i] += gains[k, i] * w[SHIFT + i]
        for j in range(k + 1):
            for i in range(LANES):
                cov[k, j, i] += gains[k, i] * gains[j, i] * (w[SHRINK + i] - 1.0)


@helper
def pin(p: Plan, work: Work) -> None:
    """Make the states that were counted exactly certain."""
    for e in range(len(p.law)):
        for i in range(LANES if p.pinned[e] else 0):
            if work.sheets[e, ROLE + i] == TERM:
                _set(work, p.entry[e], i, work.sheets[e, VALUE + i], 0.0)
