"""Compiled steps that the likelihoods share: the predictions for one block."""

from collections.abc import Callable
from typing import Any

import numba

from lpafit.engine.jit import helper, inlined, summing
from lpafit.engine.lanes import LANES, Floats, Kernel, call
from lpafit.estimation.exact.kernels.packing import Packed
from lpafit.models.noise import LOG, MIXED, ROOT, forward, kappa_slope, slope


def merged(function: Callable[..., Any]) -> Any:
    """A helper that numba merges into its caller.

    LLVM optimises a helper again, with all that it calls, for each level of helpers above it.
    Merging the levels around the likelihoods takes a third off the time of the first run.
    """
    return numba.njit(inline="always")(function)


@inlined
def _on_scale(code: int, shape: float, block: Floats, k: int, out: Floats, sloped: bool) -> None:
    for i in range(LANES):
        out[k, i] = forward(code, block[k, i], shape)
    if sloped:
        last = len(out) - 1
        for i in range(LANES):
            steep = 0.5 / out[k, i] if code == ROOT else slope(code, block[k, i], shape)
            # Where the prediction is 0, no parameter can move it: infinity times 0 is 0 here.
            out[last, i] = steep if block[k, i] > 1e-300 else 0.0


@helper
def run_block(p: Packed, kernel: Kernel, b: int, theta: Floats, block: Floats) -> None:
    """Run the kernel in `block` on the transitions of block b, at θ."""
    d, c, rows, slots = kernel.stages, p.cell[b], p.rows, p.slots
    for row in range(d + kernel.inputs):
        if row >= d and slots[c, row - d] >= 0:
            value = theta[slots[c, row - d]]
            for i in range(LANES):
                block[row, i] = value
        else:
            for i in range(LANES):
                block[row, i] = rows[b, row, i]
    call(kernel, block)


@helper
def predict(
    p: Packed, kernel: Kernel, b: int, theta: Floats, block: Floats, out: Floats, sloped: bool
) -> None:
    """Fill `out` for block b: rows 0..d with g(f(x)), then a row for each link's derivative.

    The last row of `out` is scratch. Derivatives need the `gradient` kernel.
    """
    d, m, c, links = kernel.stages, kernel.inputs, p.cell[b], p.links
    run_block(p, kernel, b, theta, block)
    shape, last = theta[p.kappa] if p.kappa >= 0 else p.offset, len(out) - 1
    for k in range(d):
        if not p.observed[c, k]:
            continue
        # Constant codes, so that each scale gets a loop of its own.
        if p.code == ROOT:
            _on_scale(ROOT, shape, block, k, out, sloped)
        elif p.code == LOG:
            _on_scale(LOG, shape, block, k, out, sloped)
        else:
            _on_scale(MIXED, shape, block, k, out, sloped)
        for t in range(p.n_links[c] if sloped else 0):
            if links[c, t, 0] == k and links[c, t, 1] >= 0:
                row = kernel.outputs + k * m + links[c, t, 1]
                for i in range(LANES):
                    out[d + t, i] = out[last, i] * block[row, i] if out[last, i] != 0.0 else 0.0
            elif links[c, t, 0] == k:
                for i in range(LANES):
                    out[d + t, i] = kappa_slope(block[k, i], out[k, i], shape)


@summing
def dot(rows: Floats, a: int, b: int) -> float:
    """The inner product of two rows of lanes."""
    total = 0.0
    for i in range(LANES):
        total += rows[a, i] * rows[b, i]
    return total
