"""How fast a small disturbance grows along orbits: the largest exponent, with or without noise."""

import math
from typing import NamedTuple

import numpy as np

from lpafit.dynamics.kernels.stepping import Noise, load, noise_of, normals_for, shake, step, unload
from lpafit.engine.jit import compiled, helper, inlined
from lpafit.engine.lanes import (
    LANES,
    Floats,
    Ints,
    Kernel,
    from_lanes,
    new_block,
    put_rows,
    to_lanes,
)
from lpafit.models.batch import Batch
from lpafit.models.noise import LOG

STRETCH = 64  # steps between two renormalisations of the tangent vector
_SAFE = 1e200  # a stretch that changes the vector's size by more is done again, step by step
_TINY = 1e-300


class Growth(NamedTuple):
    """Where n orbits ended, and how a disturbance grew on the way."""

    states: Floats  # (n, d)
    rates: Floats  # (n, records): the mean log growth a step, in each record
    underflows: Ints  # (n,): how often a noisy population was held at 1e-300


@inlined
def _direction(k: int) -> float:
    """Stage k's part of a fresh tangent vector; irrational, so that no symmetry can hide it."""
    return math.sqrt(k + 2.0) - 0.3


@inlined
def _sizes(block: Floats, first: int, d: int, sizes: Floats) -> None:
    for lane in range(LANES):
        sizes[lane] = 0.0
    for k in range(d):
        for lane in range(LANES):
            sizes[lane] += abs(block[first + k, lane])


@helper
def _normalise(kernel: Kernel, block: Floats, sizes: Floats, growth: Floats) -> None:
    """Add the log of the tangent vectors' sizes to `growth`, and make those sizes 1."""
    for lane in range(LANES):
        growth[lane] += math.log(sizes[lane])
    for k in range(kernel.stages):
        fresh = _direction(k)
        for lane in range(LANES):
            v = block[kernel.tangent + k, lane] / sizes[lane]
            block[kernel.tangent + k, lane] = v if abs(v) <= 1.0 else fresh


@helper
def _rescue(
    kernel: Kernel, block: Floats, before: Floats, shapes: Floats, sizes: Floats, held: Ints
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
                block[kernel.tangent + k, lane] = block[k, lane] / was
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
    states: Floats,
    growth: Floats,
    held: Ints,
) -> None:
    """Advance every block by one record of `length` steps for each row of its `growth`.

    `states` is (blocks, d, LANES) and `inputs` (blocks, period, m, LANES). `growth` (blocks,
    records, LANES) gathers log growth, and `held` (blocks, LANES) counts rescues. Step t reads
    `normals` (noisy stages, any) from `columns[t]` on.
    """
    d, noisy = kernel.stages, len(noise.stages) > 0
    block, saved = new_block(kernel), new_block(kernel)
    sizes, errors, done = np.zeros(LANES), np.zeros(LANES), np.zeros(LANES)
    for b in range(len(states)):
        given = inputs[b]
        load(kernel, block, states[b], given)
        for lane in range(LANES):
            done[lane] = 0.0
            for k in range(d):
                # A stage that is absent for good may be able to invade, but that is not chaos.
                present = noisy or block[k, lane] != 0.0
                block[kernel.tangent + k, lane] = _direction(k) if present else 0.0
        t, careful_until, end = 0, 0, growth.shape[1] * length
        while t < end:
            record, careful = t // length, t < careful_until
            stop = t + 1 if careful else min(t + STRETCH, (record + 1) * length)
            unload(block, saved)
            for now in range(t, stop):
                step(kernel, block, given, now)
                if careful:
                    _sizes(block, kernel.tangent, d, sizes)
                    if noisy and noise.code == LOG:
                        _rescue(kernel, block, saved, noise.shape[b], sizes, held[b])
                if noisy:
                    shake(block, noise, b, normals, columns[now] + b * LANES, errors)
            if not careful:
                _sizes(block, kernel.tangent, d, sizes)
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
            _normalise(kernel, block, sizes, growth[b, record])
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
) -> Growth:
    """Follow orbits from phase 0 for `records` times `length` steps; noisy ones if given `rng`.

    The first record also holds the turning of the vector to the direction of fastest growth, so
    leave it out of a mean.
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
    kernel, inputs = batch.model._kernel("tangent"), to_lanes(batch.inputs)
    _grow(kernel, inputs, noise, normals, columns, length, states, growth, held)
    growth /= length
    return Growth(*(from_lanes(part, len(batch)) for part in (states, growth, held)))


def mean_and_error(rates: Floats) -> tuple[Floats, Floats]:
    """The mean over the last axis, and its standard error; that of an infinite mean is NaN."""
    with np.errstate(invalid="ignore"):
        return rates.mean(axis=-1), rates.std(axis=-1, ddof=1) / math.sqrt(rates.shape[-1])
