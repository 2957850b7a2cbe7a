"""How fast a small disturbance grows along orbits: the largest exponent, with or without noise."""

import math
from typing import NamedTuple

import numpy as np

from lpafit.dynamics.kernels.stepping import (
    Noise,
    find_absent,
    hold_absent,
    load,
    noise_of,
    normals_for,
    shake,
    step,
    units_of,
    unload,
)
from lpafit.engine.jit import compiled, helper, inlined
from lpafit.engine.lanes import (
    LANES,
    Flags,
    Floats,
    Ints,
    Kernel,
    from_lanes,
    new_block,
    put_rows,
    to_lanes,
)
from lpafit.models.absence import absent_sets, mark_absent, new_flags
from lpafit.models.batch import Batch
from lpafit.models.noise import LOG

STRETCH = 64  # steps between two renormalisations of the tangent vector
_SAFE = 1e200  # a stretch that changes the vector's size by more is done again, step by step
_TINY = 1e-300
TRACE = 1e-100  # of its units: the count at which an absent stage's slopes are taken


class Growth(NamedTuple):
    """Where n orbits ended, and how a disturbance grew on the way."""

    states: Floats  # (n, d)
    rates: Floats  # (n, records): the mean log growth a step, in each record
    underflows: Ints  # (n,): how often a noisy population was held at 1e-300
    present: Ints  # (n, records + 1): how many states count at each record's ends; 0 once dead

    @property
    def living(self) -> Flags:
        """The records (n, records) throughout which the same stages lived."""
        return (self.present[:, 1:] == self.present[:, :-1]) & (self.present[:, 1:] > 0)


@inlined
def _direction(k: int) -> float:
    """Stage k's part of a fresh tangent vector; irrational, so that no symmetry can hide it."""
    return math.sqrt(k + 2.0) - 0.3


@helper
def _focus(
    block: Floats, sets: Flags, scales: Floats, gone: Flags, weights: Floats, present: Ints
) -> None:
    """Fill `weights` (d, LANES) from `scales` (d,), with 0 for absent states unless all are 0.

    A stage that is absent for good may be able to invade, but that is not chaos. `present` (LANES,)
    gets the number of the others, and `gone` is room to work in.
    """
    mark_absent(sets, block, gone)
    for lane in range(LANES):
        left, empty = 0, True
        for k in range(len(scales)):
            left += not gone[k, lane]
            empty &= block[k, lane] == 0.0
        dead = empty and left < len(scales)
        present[lane] = 0 if dead else left
        for k in range(len(scales)):
            weights[k, lane] = scales[k] if dead or not gone[k, lane] else 0.0


@inlined
def _sizes(block: Floats, first: int, weights: Floats, sizes: Floats) -> None:
    for lane in range(LANES):
        sizes[lane] = 0.0
    for k in range(len(weights)):
        for lane in range(LANES):
            weight = weights[k, lane]
            sizes[lane] += abs(block[first + k, lane]) * weight if weight > 0.0 else 0.0


@helper
def _normalise(
    kernel: Kernel, block: Floats, weights: Floats, sizes: Floats, growth: Floats
) -> None:
    """Add the log of the tangent vectors' sizes to `growth`, and make those sizes 1."""
    for lane in range(LANES):
        growth[lane] += math.log(sizes[lane])
    for k in range(kernel.stages):
        fresh = _direction(k)
        for lane in range(LANES):
            v, weight = block[kernel.tangent + k, lane] / sizes[lane], weights[k, lane]
            v = v if abs(v) * weight <= 2.0 else fresh / weight
            block[kernel.tangent + k, lane] = v if weight > 0.0 else 0.0


@helper
def _rescue(
    kernel: Kernel,
    block: Floats,
    before: Floats,
    shapes: Floats,
    scales: Floats,
    sizes: Floats,
    held: Ints,
) -> None:
    """Keep alive a population that one step took below the range of floating point.

    On the log scale it can never reach 0, but Ricker's map with strong noise does fall by e^-1000.
    The disturbance shrinks with it, so that the recovery makes up for exactly that.
    """
    for lane in range(LANES):
        was = now = 0.0
        for k in range(kernel.stages):
            was, now = was + before[k, lane], now + abs(block[k, lane])
        if shapes[lane] == 0.0 and sizes[lane] < _TINY and now < _TINY and was > 1.0 / _SAFE:
            for k in range(kernel.stages):
                block[k, lane] = before[k, lane] / was * _TINY
                block[kernel.tangent + k, lane] = block[k, lane] / was / scales[k]
            sizes[lane] = _TINY / was
            held[lane] += 1


@compiled
def _grow(
    kernel: Kernel,
    inputs: Floats,
    noise: Noise,
    normals: Floats,
    columns: Ints,
    length: int,
    sets: Flags,
    scales: Floats,
    traces: Floats,
    states: Floats,
    growth: Floats,
    held: Ints,
    present: Ints,
) -> None:
    """Advance every block by one record of `length` steps for each row of its `growth`.

    `states` is (blocks, d, LANES) and `inputs` (blocks, period, m, LANES). `growth` (blocks,
    records, LANES) gathers log growth, and `held` (blocks, LANES) counts rescues. Step t reads
    `normals` (noisy stages, any) from `columns[t]` on. A disturbance is measured with the weights
    `scales` (d,), without those of the `sets` (any, d) that are absent; `present` (blocks, records
    + 1, LANES) gets how many states that leaves. `traces` is empty, or holds for each state a count
    at which it is kept, or 0.
    """
    d, noisy = kernel.stages, len(noise.stages) > 0
    block, saved = new_block(kernel), new_block(kernel)
    sizes, errors, done = np.zeros(LANES), np.zeros(LANES), np.zeros(LANES)
    weights, gone = np.zeros((d, LANES)), new_flags(d)
    for b in range(len(states)):
        given = inputs[b]
        load(kernel, block, states[b], given)
        _focus(block, sets, scales, gone, weights, present[b, 0])
        for lane in range(LANES):
            done[lane] = 0.0
            for k in range(d):
                weight = weights[k, lane]
                block[kernel.tangent + k, lane] = _direction(k) / weight if weight > 0.0 else 0.0
        t, careful_until, end = 0, 0, growth.shape[1] * length
        while t < end:
            record, careful = t // length, t < careful_until
            stop = t + 1 if careful else min(t + STRETCH, (record + 1) * length)
            unload(block, saved)
            for now in range(t, stop):
                for k in range(len(traces)):
                    for lane in range(LANES if traces[k] > 0.0 else 0):
                        block[k, lane] = traces[k]
                missing = find_absent(noise.sets, block, gone)
                step(kernel, block, given, now)
                if careful:
                    _sizes(block, kernel.tangent, weights, sizes)
                    if noisy and noise.code == LOG:
                        _rescue(kernel, block, saved, noise.shape[b], scales, sizes, held[b])
                if noisy:
                    shake(block, noise, b, normals, columns[now] + b * LANES, errors)
                if missing:
                    hold_absent(block, gone)
            if not careful or stop == careful_until:
                _focus(block, sets, scales, gone, weights, present[b, record + 1])
            if not careful:
                _sizes(block, kernel.tangent, weights, sizes)
                doubts = 0
                for lane in range(LANES):
                    doubts += (done[lane] == 0.0) & ~(
                        (sizes[lane] > 1 / _SAFE) & (sizes[lane] < _SAFE)
                    )
                if doubts:
                    put_rows(block, 0, saved)
                    careful_until = stop
                    continue
            # A lane whose derivative truly vanishes or overflows need not slow the others again.
            for lane in range(LANES if careful and record > 0 else 0):
                done[lane] += not 0.0 < sizes[lane] < math.inf
            _normalise(kernel, block, weights, sizes, growth[b, record])
            t = stop
        unload(block, states[b])


def record_length(period: int, least: int = STRETCH) -> int:
    """The fewest whole forcing periods that make at least that many steps."""
    return period * -(-least // period)


def grow(
    batch: Batch,
    starts: Floats,
    records: int,
    length: int,
    rng: np.random.Generator | None = None,
    *,
    independent: bool = False,
    of: Flags | None = None,
) -> Growth:
    """Follow orbits from phase 0 for `records` times `length` steps; noisy ones if given `rng`.

    The first record also holds the turning of the vector to the direction of fastest growth, so
    leave it out of a mean. The disturbance is of the stages present, or `of` an absent set (d,).
    """
    noise, states = noise_of(batch, skeleton=rng is None), to_lanes(np.asarray(starts, dtype=float))
    normals, columns = np.empty((0, 0)), np.empty(0, np.int64)
    if rng is not None:
        steps, lanes = records * length, len(states) * LANES
        # Drawing normals costs more than all the rest. So by default every orbit reads the same
        # ones, in an order of its own: each is still a true sample, and they hardly correlate.
        columns = np.arange(steps) * lanes if independent else rng.permutation(steps)
        normals = normals_for(noise, int(columns.max()) + lanes, rng)
    growth = np.zeros((len(states), records, LANES))
    held = np.zeros((len(states), LANES), np.int64)
    present = np.zeros((len(states), records + 1, LANES), np.int64)
    kernel, inputs = batch.model._kernel("tangent"), to_lanes(batch.inputs)
    sets, scales = absent_sets(batch.model), 1 / units_of(batch)
    traces = np.empty(0)
    if of is not None:
        sets, scales, traces = sets[:0], scales * of, TRACE * units_of(batch) * of
    results = (states, growth, held, present)
    _grow(kernel, inputs, noise, normals, columns, length, sets, scales, traces, *results)
    growth /= length
    return Growth(*(from_lanes(part, len(batch)) for part in results))


def smooth_mean(rates: Floats) -> Floats:
    """A mean with weights that vanish smoothly at both ends: a weighted Birkhoff average.

    On a loop its error falls faster than any power of the length; the plain mean's as 1 / length.
    """
    at = (np.arange(rates.shape[1]) + 0.5) / rates.shape[1]
    weights = np.exp(-1 / (at * (1 - at)))
    return np.einsum("ij,j->i", rates, weights / weights.sum())


def mean_and_error(rates: Floats) -> tuple[Floats, Floats]:
    """The mean over the last axis, and its standard error; that of an infinite mean is NaN."""
    with np.errstate(invalid="ignore"):
        return rates.mean(axis=-1), rates.std(axis=-1, ddof=1) / math.sqrt(rates.shape[-1])
