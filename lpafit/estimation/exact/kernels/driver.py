"""The one way into the compiled losses and their solver."""

from typing import NamedTuple

import numpy as np

from lpafit.engine.jit import compiled, helper
from lpafit.engine.lanes import LANES, Flags, Floats, Ints, Kernel
from lpafit.estimation.exact.kernels.packing import Packed
from lpafit.estimation.exact.kernels.solver import loss_at, solve
from lpafit.models.noise import LOG, ROOT, forward


class Replicates(NamedTuple):
    """Other counts for the same design."""

    counts: Floats  # (replicates, n, stages) what each transition reaches
    # Where each state that a transition leaves was reached: in which transition (n, d), or -1
    # for one that stays as recorded, and as which stage (d,).
    sources: Ints
    stages: Ints


@helper
def _refill(p: Packed, counts: Floats, sources: Ints, stages: Ints) -> None:
    """Put one replicate's `counts` (n, stages) in place of the packed ones."""
    rows, y, gy, transition = p.rows, p.y, p.gy, p.transition
    for b in range(len(p.cell)):
        for k in range(len(stages)):
            for i in range(LANES):
                if sources[transition[b, i], k] >= 0:
                    rows[b, k, i] = counts[sources[transition[b, i], k], stages[k]]
        for k in range(counts.shape[1]):
            for i in range(LANES):
                y[b, k, i] = counts[transition[b, i], k]
            if p.observed[p.cell[b], k] and p.code == ROOT:
                for i in range(LANES):
                    gy[b, k, i] = forward(ROOT, y[b, k, i], 0.0)
            elif p.observed[p.cell[b], k] and p.code == LOG:
                for i in range(LANES):
                    gy[b, k, i] = forward(LOG, y[b, k, i], p.offset)


# One entry point for every job, since each would spend seconds compiling the same loss.
@compiled
def drive(
    p: Packed,
    kernel: Kernel,
    thetas: Floats,
    mode: int,
    tolerance: float,
    free: Flags,
    given: Flags,
    sigmas: Floats,
    gradient: Floats,
    curvature: Floats,
    others: Replicates,
) -> tuple:
    """For each row of `thetas` (n, P): its loss, or with a `tolerance` its optimum, in place.

    `sigmas` (n, groups, d, d) is set, but read for the groups in `given`. `gradient` and
    `curvature` are those of the last θ, unless empty. `others` may give each θ its own counts.
    """
    losses, found = np.zeros(len(thetas)), np.zeros(len(thetas), np.bool_)
    for i in range(len(thetas)):
        if len(others.counts):
            _refill(p, others.counts[i], others.sources, others.stages)
        if tolerance > 0.0:
            losses[i], found[i] = solve(p, kernel, thetas[i], free, mode, tolerance, sigmas[i])
        else:
            losses[i] = loss_at(p, kernel, thetas[i], mode, given, sigmas[i], gradient, curvature)
    return losses, found
