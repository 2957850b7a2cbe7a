"""What every compiled driver does around a kernel: forcing before it, and noise after it."""

from typing import NamedTuple

import numpy as np

from lpafit.dynamics.kernels.normals import standard_normals
from lpafit.engine.jit import compiled, inlined
from lpafit.engine.lanes import (
    LANES,
    Floats,
    Ints,
    Kernel,
    call,
    from_lanes,
    new_block,
    put_rows,
    to_lanes,
)
from lpafit.models.batch import Batch
from lpafit.models.noise import SCALES, perturb


class Noise(NamedTuple):
    """The noise of blocks of lanes. A skeleton has no noisy stages."""

    code: int
    square: bool
    stages: Ints  # (r,): those with noise
    factor: Floats  # (blocks, r, r, LANES)
    shape: Floats  # (blocks, LANES)


def noise_of(batch: Batch, *, skeleton: bool = False) -> Noise:
    """The batch's normal noise, in lanes."""
    silent = skeleton or batch.noise not in SCALES
    stages = np.flatnonzero(batch.factor.any(axis=(0, 2)) & (not silent)).astype(np.int64)
    factor = to_lanes(batch.factor[:, stages[:, None], stages])
    code = SCALES.get(batch.noise or "", 0)
    return Noise(code, bool(batch.square), stages, factor, to_lanes(batch.shape.astype(float)))


def normals_for(noise: Noise, columns: int, rng: np.random.Generator) -> Floats:
    """Standard normals for `shake`, in a row for each noisy stage."""
    return standard_normals(rng, len(noise.stages) * columns).reshape(len(noise.stages), columns)


@inlined
def load(kernel: Kernel, block: Floats, states: Floats, inputs: Floats) -> None:
    """Put a block's states (d, LANES) and the first of its inputs (period, m, LANES) in place."""
    put_rows(block, 0, states)
    put_rows(block, kernel.stages, inputs[0])


@inlined
def unload(block: Floats, states: Floats) -> None:
    """Copy the first rows of the block out."""
    for k in range(states.shape[0]):
        for lane in range(LANES):
            states[k, lane] = block[k, lane]


@inlined
def step(kernel: Kernel, block: Floats, inputs: Floats, t: int) -> None:
    """Run the kernel for the step that leaves time t."""
    if len(inputs) > 1:
        put_rows(block, kernel.stages, inputs[t % len(inputs)])
    call(kernel, block)


@inlined
def shake(block: Floats, noise: Noise, b: int, normals: Floats, at: int, errors: Floats) -> None:
    """Add the noise of block `b` to the states, with normals from column `at` on."""
    factor, first = noise.factor, np.uint64(at)
    for k in range(len(noise.stages)):
        # Unsigned columns, or numba's test for a negative index would stop vectorisation.
        for lane in range(LANES):
            errors[lane] = factor[b, k, 0, lane] * normals[0, first + np.uint64(lane)]
        for j in range(1, len(noise.stages)):
            for lane in range(LANES):
                errors[lane] += factor[b, k, j, lane] * normals[j, first + np.uint64(lane)]
        perturb(noise.code, block[noise.stages[k]], errors, noise.shape[b], noise.square)


@compiled
def _advance(kernel: Kernel, inputs: Floats, first: int, last: int, states: Floats) -> None:
    """Advance `states` (blocks, d, LANES) in place, under `inputs` (blocks, period, m, LANES)."""
    block = new_block(kernel)
    for b in range(len(states)):
        given = inputs[b]
        load(kernel, block, states[b], given)
        for t in range(first, last):
            step(kernel, block, given, t)
        unload(block, states[b])


def advance(batch: Batch, starts: Floats, steps: int, *, phase: int = 0) -> Floats:
    """The skeletons' states (n, d) that many steps after `phase`."""
    if not len(starts):
        return starts
    states, kernel = to_lanes(np.asarray(starts, dtype=float)), batch.model._kernel("step")
    _advance(kernel, to_lanes(batch.inputs), int(phase), int(phase + steps), states)
    return from_lanes(states, len(starts))


def copies(batch: Batch, n: int) -> Batch:
    """Each system n times in a row."""
    return batch.take(np.repeat(np.arange(len(batch)), n))
