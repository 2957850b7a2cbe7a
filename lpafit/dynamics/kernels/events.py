"""Paths of whole counts: drawn about each equation's value, or by a model's [events]."""

import numpy as np

from lpafit.dynamics.kernels.stepping import held_step, load, noisy_states, step
from lpafit.engine.jit import compiled
from lpafit.engine.lanes import LANES, Flags, Floats, Ints, Kernel, new_block, to_lanes
from lpafit.models.absence import absent_sets, mark_absent, new_flags
from lpafit.models.batch import Batch
from lpafit.models.laws import COUNT_NOISES, draw
from lpafit.models.noise import EVENTS

_LARGEST = 1e18  # counts are drawn as 64-bit integers


def is_discrete(noise: str | None) -> bool:
    """Whether that noise draws whole counts, one at a time."""
    return noise == EVENTS or noise in COUNT_NOISES


@compiled
def _run_counts(
    kernel: Kernel,
    inputs: Floats,
    sets: Flags,
    law: int,
    kappas: Floats,
    noisy: Flags,
    rounded: Flags,
    phase: int,
    rng: np.random.Generator,
    states: Floats,
    out: Floats,
) -> None:
    """Fill `out` (d, n, steps + 1) from `states` (blocks, d, LANES), under `inputs` (blocks,
    period, m, LANES). `kappas` (n,) and `noisy` (n, d) are each system's; `rounded` (d,) marks the
    states that are rounded if they have no noise."""
    block, gone = new_block(kernel), new_flags(kernel.stages)
    for b in range(len(states)):
        given = inputs[b]
        load(kernel, block, states[b], given)
        for t in range(out.shape[2] - 1):
            held_step(kernel, block, given, phase + t, sets, gone)
            for lane in range(min(LANES, out.shape[1] - b * LANES)):
                row = b * LANES + lane
                for k in range(kernel.stages):
                    if noisy[row, k]:
                        block[k, lane] = draw(law, block[k, lane], kappas[row], rng)
                    elif rounded[k]:
                        block[k, lane] = np.rint(block[k, lane])
                    out[k, row, t + 1] = block[k, lane]


def run_counts(
    batch: Batch, rounded: Flags, phase: int, rng: np.random.Generator, out: Floats
) -> None:
    """Fill `out` (d, n, steps + 1) from its first time on, under a law of counts."""
    _run_counts(
        kernel=batch.model._kernel("step"),
        inputs=to_lanes(batch.inputs),
        sets=absent_sets(batch.model),
        law=COUNT_NOISES[batch.noise or ""],
        kappas=np.array(batch.shape, dtype=float),
        noisy=batch.factor.any(axis=2) & noisy_states(batch),
        rounded=rounded,
        phase=phase,
        rng=rng,
        states=to_lanes(out[:, :, 0].T),
        out=out,
    )


@compiled
def _run_events(
    kernel: Kernel,
    inputs: Floats,
    sets: Flags,
    stages: Ints,
    poisson: Flags,
    phase: int,
    rng: np.random.Generator,
    states: Floats,
    out: Floats,
) -> None:
    """Fill `out` (d, n, steps + 1) from `states` (blocks, d, LANES), under `inputs` (blocks,
    period, m, LANES). For each event, `stages` holds whom it adds to and `poisson` its kind."""
    block, gone = new_block(kernel), new_flags(kernel.stages)
    for b in range(len(states)):
        given = inputs[b]
        load(kernel, block, states[b], given)
        for t in range(out.shape[2] - 1):
            mark_absent(sets, block, gone)
            step(kernel, block, given, phase + t)
            for lane in range(min(LANES, out.shape[1] - b * LANES)):
                valid = True
                for k in range(kernel.stages):
                    valid &= np.isfinite(block[k, lane])
                    block[k, lane] = 0.0
                for e in range(len(stages)):
                    if gone[stages[e], lane]:
                        continue
                    row = kernel.outputs + 2 * e
                    size, chance = block[row, lane], block[row + 1, lane]
                    valid &= 0.0 <= size < _LARGEST and 0.0 <= chance <= 1.0
                    if valid and poisson[e]:
                        block[stages[e], lane] += rng.poisson(size)
                    elif valid:
                        block[stages[e], lane] += rng.binomial(np.int64(np.rint(size)), chance)
                for k in range(kernel.stages):
                    block[k, lane] = block[k, lane] if valid else np.nan
                    out[k, b * LANES + lane, t + 1] = block[k, lane]


def run_events(batch: Batch, phase: int, rng: np.random.Generator, out: Floats) -> None:
    """Fill `out` (d, n, steps + 1) from its first time on. An impossible event gives NaN."""
    model, events = batch.model, batch.model._definition.events
    stages = np.array([model._states.index(stage) for stage, _ in events], np.int64)
    poisson = np.array([kind == "poisson" for _, kind in events])
    inputs, states = to_lanes(batch.inputs), to_lanes(out[:, :, 0].T)
    kernel, sets = model._kernel("events"), absent_sets(model)
    _run_events(kernel, inputs, sets, stages, poisson, phase, rng, states, out)
