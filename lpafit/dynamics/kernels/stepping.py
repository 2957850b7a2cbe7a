"""What every compiled driver does around a kernel: forcing before it, and noise after it."""

import functools
from typing import NamedTuple

import numpy as np

from lpafit.dynamics.kernels.normals import standard_normals
from lpafit.engine.equations import KernelName
from lpafit.engine.jit import compiled, inlined
from lpafit.engine.lanes import (
    LANES,
    Flags,
    Floats,
    Ints,
    Kernel,
    call,
    evaluate,
    from_lanes,
    new_block,
    put_rows,
    to_lanes,
)
from lpafit.models.absence import absent_sets, mark_absent, new_flags
from lpafit.models.batch import Batch
from lpafit.models.model import Model
from lpafit.models.noise import LOG, SCALES, perturb


class Noise(NamedTuple):
    """The noise of blocks of lanes. A skeleton has no noisy stages."""

    code: int
    square: bool
    stages: Ints  # (r,): those with noise
    factor: Floats  # (blocks, r, r, LANES)
    shape: Floats  # (blocks, LANES)
    sets: Flags  # (any, d): those that must be held at 0 once they are absent


@functools.lru_cache(maxsize=64)
def _undefined_at_zero(model: Model) -> bool:
    sets, parameters = absent_sets(model), model.parameters
    inputs = [parameters[name].start if name in parameters else 1.0 for name in model._inputs]
    following = evaluate(model._kernel("step"), np.where(sets, 0.0, 1.0), np.array(inputs))[0]
    return bool((following[sets] != 0).any())


def held_sets(model: Model) -> Flags:
    """The absent sets that even the skeleton must hold at 0, as N * exp(b * log(N)) is NaN there.

    Most models have none, and so take no time over it.
    """
    return absent_sets(model)[: None if _undefined_at_zero(model) else 0]


def noisy_states(batch: Batch) -> Flags:
    """The states (d,) that have noise in any of the systems. A copy of another never has."""
    copies = [name in batch.model._definition.copies for name in batch.model._states]
    return batch.factor.any(axis=(0, 2)) & ~np.array(copies)


def noise_of(batch: Batch, *, skeleton: bool = False) -> Noise:
    """The batch's normal noise, in lanes."""
    if skeleton or batch.noise not in SCALES:
        blocks, none = -(-len(batch) // LANES), np.empty(0, np.int64)
        factor, shape = np.empty((blocks, 0, 0, LANES)), np.zeros((blocks, LANES))
        return Noise(0, False, none, factor, shape, held_sets(batch.model))
    stages = np.flatnonzero(noisy_states(batch)).astype(np.int64)
    factor, code = to_lanes(batch.factor[:, stages[:, None], stages]), SCALES[batch.noise]
    # Noise that multiplies the count leaves a 0 alone.
    revives = len(stages) > 0 and (code != LOG or batch.shape.any())
    return Noise(
        code=code,
        square=bool(batch.square),
        stages=stages,
        factor=factor,
        shape=to_lanes(batch.shape.astype(float)),
        sets=absent_sets(batch.model) if revives else held_sets(batch.model),
    )


def normals_for(noise: Noise, columns: int, rng: np.random.Generator) -> Floats:
    """Standard normals for `shake`, in a row for each noisy stage."""
    rows = len(noise.stages)
    return standard_normals(rng, rows * columns).reshape(rows, -1) if rows else np.empty((0, 0))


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
def find_absent(sets: Flags, block: Floats, gone: Flags) -> bool:
    """Before a step: whether one of the sets is absent in any lane. If so, `gone` says where."""
    found = 0
    for s in range(len(sets)):
        # Seldom is even one member 0, and the last is the longest lived.
        k = sets.shape[1] - 1
        while not sets[s, k]:
            k -= 1
        for lane in range(LANES):
            found += block[np.uint64(k), lane] == 0.0
    if found:
        mark_absent(sets, block, gone)
    return found > 0


@inlined
def hold_absent(block: Floats, gone: Flags) -> None:
    """After the step and its noise: put the states that `find_absent` marked back to 0."""
    for k in range(len(gone) - 1):
        for lane in range(LANES):
            block[k, lane] = 0.0 if gone[k, lane] else block[k, lane]


@inlined
def held_step(
    kernel: Kernel, block: Floats, inputs: Floats, t: int, sets: Flags, gone: Flags
) -> None:
    """`step`, holding those of the `sets` at 0 that are absent. `gone` is from `new_flags`."""
    held = find_absent(sets, block, gone)
    step(kernel, block, inputs, t)
    if held:
        hold_absent(block, gone)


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
def _advance(
    kernel: Kernel, inputs: Floats, sets: Flags, first: int, last: int, states: Floats
) -> None:
    """Advance `states` (blocks, d, LANES) in place, under `inputs` (blocks, period, m, LANES)."""
    block, gone = new_block(kernel), new_flags(kernel.stages)
    for b in range(len(states)):
        given = inputs[b]
        load(kernel, block, states[b], given)
        for t in range(first, last):
            held_step(kernel, block, given, t, sets, gone)
        unload(block, states[b])


def advance(
    batch: Batch, starts: Floats, steps: int, *, phase: int = 0, kernel: KernelName = "step"
) -> Floats:
    """The skeletons' states (n, d) that many steps after `phase`."""
    if not len(starts):
        return starts
    states, inputs = to_lanes(np.asarray(starts, dtype=float)), to_lanes(batch.inputs)
    sets = held_sets(batch.model)
    _advance(batch.model._kernel(kernel), inputs, sets, int(phase), int(phase + steps), states)
    return from_lanes(states, len(starts))


def units_of(batch: Batch) -> Floats:
    """Each state's own scale (d,): 1, unless the batch was measured."""
    return np.ones(len(batch.model._states)) if batch.units is None else batch.units


def copies(batch: Batch, n: int) -> Batch:
    """Each system n times in a row."""
    return batch.take(np.repeat(np.arange(len(batch)), n))
