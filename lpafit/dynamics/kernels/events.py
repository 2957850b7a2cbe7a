"""Paths on which births are Poisson and survival is binomial, as a model's [events] declare."""

import numpy as np

from lpafit.dynamics.kernels.stepping import load, step
from lpafit.engine.jit import compiled
from lpafit.engine.lanes import LANES, Flags, Floats, Ints, Kernel, new_block, to_lanes
from lpafit.models.batch import Batch

_LARGEST = 1e18  # counts are drawn as 64-bit integers


@compiled
def _run_events(
    kernel: Kernel,
    inputs: Floats,
    stages: Ints,
    poisson: Flags,
    phase: int,
    rng: np.random.Generator,
    states: Floats,
    out: Floats,
) -> None:
    """Fill `out` (d, n, steps + 1) from `states` (blocks, d, LANES), under `inputs` (blocks,
    period, m, LANES). For each event, `stages` holds whom it adds to and `poisson` its kind."""
    block = new_block(kernel)
    for b in range(len(states)):
        given = inputs[b]
        load(kernel, block, states[b], given)
        for t in range(out.shape[2] - 1):
            step(kernel, block, given, phase + t)
            for lane in range(min(LANES, out.shape[1] - b * LANES)):
                valid = True
                for k in range(kernel.stages):
                    valid &= np.isfinite(block[k, lane])
                    block[k, lane] = 0.0
                for e in range(len(stages)):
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
    stages = np.array([model.stages.index(stage) for stage, _ in events], np.int64)
    poisson = np.array([kind == "poisson" for _, kind in events])
    inputs, states = to_lanes(batch.inputs), to_lanes(out[:, :, 0].T)
    _run_events(model._kernel("events"), inputs, stages, poisson, phase, rng, states, out)
