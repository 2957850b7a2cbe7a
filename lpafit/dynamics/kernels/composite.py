"""Periodic points as arrays: the composite map, Newton's method, and least periods.

Every function takes n problems, with a number of steps for each, and starts at phase 0.
"""

import math

import numpy as np

from lpafit.dynamics.kernels.stepping import load, step
from lpafit.engine.jit import compiled
from lpafit.engine.lanes import LANES, Floats, Ints, Kernel, from_lanes, new_block, to_lanes
from lpafit.models.batch import Batch

FLOOR = 1e-6  # a stage below this share of the largest is compared on that larger scale
SAME = 1e-6  # periodic points that are this close are one
_CONVERGED = 1e-10
_EXACT = 1e-14


def gap(a: Floats, b: Floats) -> Floats:
    """The largest relative difference of a stage between states (..., d). It has no units."""
    with np.errstate(all="ignore"):
        size = np.maximum(np.abs(a), np.abs(b))
        size = size + FLOOR * size.max(axis=-1, keepdims=True)
        return np.where(a == b, 0.0, np.abs(a - b) / size).max(axis=-1)


@compiled
def _compose(kernel: Kernel, inputs: Floats, steps: Ints, states: Floats, slopes: Floats) -> None:
    """Take `steps` (blocks, LANES) from `states` (blocks, d, LANES), in place, under `inputs`
    (blocks, period, m, LANES). `slopes` (blocks, d, d, LANES) gets the product of Jacobians."""
    d, block = kernel.stages, new_block(kernel)
    product, following = np.zeros((d, d, LANES)), np.zeros((d, d, LANES))
    for b in range(len(states)):
        given, longest = inputs[b], 0
        load(kernel, block, states[b], given)
        for lane in range(LANES):
            longest = max(longest, steps[b, lane])
            for k in range(d):
                for j in range(d):
                    product[k, j, lane] = k == j
        for t in range(longest):
            step(kernel, block, given, t)
            for k in range(d):
                row = np.uint64(kernel.outputs + k * d)
                for j in range(d):
                    for lane in range(LANES):
                        following[k, j, lane] = block[row, lane] * product[0, j, lane]
                    for i in range(1, d):
                        for lane in range(LANES):
                            term = block[row + np.uint64(i), lane] * product[i, j, lane]
                            following[k, j, lane] += term
            product, following = following, product
            for lane in range(LANES):
                if steps[b, lane] == t + 1:
                    for k in range(d):
                        states[b, k, lane] = block[k, lane]
                        for j in range(d):
                            slopes[b, k, j, lane] = product[k, j, lane]


def compose(batch: Batch, starts: Floats, steps: Ints | int) -> tuple[Floats, Floats]:
    """The states (n, d) after that many steps (1 or more), and their derivatives (n, d, d)."""
    n, d = starts.shape
    if not n:
        return np.empty((0, d)), np.empty((0, d, d))
    counts = np.broadcast_to(steps, n).astype(np.int64)
    states = to_lanes(np.asarray(starts, dtype=float))
    slopes = np.empty((len(states), d, d, LANES))
    kernel = batch.model._kernel("jacobian")
    _compose(kernel, to_lanes(batch.inputs), to_lanes(counts), states, slopes)
    return from_lanes(states, n), from_lanes(slopes, n)


def multipliers_of(slopes: Floats) -> np.ndarray:
    """The eigenvalues of matrices (n, d, d), largest modulus first; NaN where one is not finite."""
    finite = np.isfinite(slopes).all(axis=(1, 2))
    values = np.full(slopes.shape[:2], np.nan, complex)
    values[finite] = np.linalg.eigvals(slopes[finite])
    return np.take_along_axis(values, np.argsort(-np.abs(values), axis=1, kind="stable"), axis=1)


def _correction(slopes: Floats, residuals: Floats) -> Floats:
    """Newton's step towards a fixed point; NaN where there is none."""
    eye = np.eye(slopes.shape[1])
    with np.errstate(all="ignore"):
        matrices = eye - slopes
        regular = np.isfinite(np.linalg.slogdet(matrices)[1])
        matrices[~regular] = eye
        change = np.linalg.solve(matrices, residuals[..., None])[..., 0]
    return np.where(regular[:, None], change, np.nan)


def newton(
    batch: Batch, starts: Floats, steps: Ints | int, *, tries: int, reach: float | None = None
) -> Floats:
    """Fixed points of the composite maps; NaN where none was found.

    With `reach` it gives up on straying that far from the start. Without, it searches freely among
    states that are not negative.
    """
    counts = np.broadcast_to(steps, len(starts))
    states, found = starts.astype(float), np.full(starts.shape, np.nan)
    # In the order of their lengths, as a block runs for as long as its longest lane.
    active = np.argsort(counts, kind="stable")
    for _ in range(tries):
        if not len(active):
            break
        x = states[active]
        ends, slopes = compose(batch.take(active), x, counts[active])
        with np.errstate(all="ignore"):
            moved = x + _correction(slopes, ends - x)
            # A multiplier of 1 leaves Newton no step, but a point that returns needs none.
            moved = np.where((gap(x, ends) <= _EXACT)[:, None], x, moved)
            arrived = gap(x, moved) <= _CONVERGED
            found[active[arrived]] = moved[arrived]
            going = ~arrived & np.isfinite(moved).all(axis=1)
            if reach is None:
                moved = np.clip(moved, 0.1 * x, x + 4 * np.maximum(x, np.abs(ends)).max(1)[:, None])
            else:
                going &= gap(starts[active], moved) <= reach
        states[active], active = moved, active[going]
    return found


@compiled
def _returns(
    kernel: Kernel,
    inputs: Floats,
    every: int,
    steps: int,
    close: float,
    states: Floats,
    out: Floats,
) -> None:
    """`out` gets the lag, its gap, then each stage's least and each stage's greatest value."""
    d, block = kernel.stages, new_block(kernel)
    weights, gaps, wanted = np.zeros((d, LANES)), np.zeros(LANES), np.zeros(LANES)
    for b in range(len(states)):
        given, start, found = inputs[b], states[b], out[b]
        load(kernel, block, start, given)
        for lane in range(LANES):
            largest = 1e-290
            for k in range(d):
                largest = max(largest, abs(start[k, lane]))
            for k in range(d):
                weights[k, lane] = 1.0 / (abs(start[k, lane]) + FLOOR * largest)
                found[2 + k, lane] = found[2 + d + k, lane] = start[k, lane]
            found[0, lane], found[1, lane], wanted[lane] = 0.0, np.inf, np.inf
        for t in range(steps):
            step(kernel, block, given, t)
            if every > 1 and (t + 1) % every:
                continue
            for k in range(d):
                low, high = np.uint64(2 + k), np.uint64(2 + d + k)
                for lane in range(LANES):
                    apart = abs(block[k, lane] - start[k, lane]) * weights[k, lane]
                    gaps[lane] = apart + (gaps[lane] if k else 0.0)
                for lane in range(LANES):
                    found[low, lane] = min(block[k, lane], found[low, lane])
                for lane in range(LANES):
                    found[high, lane] = max(block[k, lane], found[high, lane])
            closer = 0
            for lane in range(LANES):
                closer += gaps[lane] < wanted[lane]
            for lane in range(LANES if closer else 0):
                if gaps[lane] < wanted[lane]:
                    found[0, lane], found[1, lane] = t + 1.0, gaps[lane]
                    wanted[lane] = 0.5 * gaps[lane] if gaps[lane] > close else 0.0


def returns(
    batch: Batch, starts: Floats, steps: int, *, close: float, every: int | None = None
) -> tuple[Ints, Floats, Floats]:
    """When each orbit comes back closest to its start, how close, and its range (n, 2, d).

    It looks after every forcing period (or `every` steps), and keeps the first return within
    `close`. A later return counts as closer if it halves the gap, here summed over the stages.
    """
    n, d = starts.shape
    states = to_lanes(np.asarray(starts, dtype=float))
    out = np.empty((len(states), 2 + 2 * d, LANES))
    kernel, inputs = batch.model._kernel("step"), to_lanes(batch.inputs)
    _returns(kernel, inputs, every or batch.period, int(steps), close, states, out)
    found = from_lanes(out, n)
    return found[:, 0].astype(np.int64), found[:, 1], found[:, 2:].reshape(n, 2, d)


def least_period(points: Floats) -> int:
    """The fewest steps after which a closed orbit (a row a step) repeats."""
    n = len(points)
    shifts = (p for p in range(1, n) if n % p == 0)
    return next((p for p in shifts if gap(points, np.roll(points, p, axis=0)).max() <= SAME), n)


def shifts_of(period: int, forcing: int) -> Ints:
    """The rows of a cycle at which it can be at phase 0."""
    return np.arange(0, period, math.gcd(period, forcing))


def from_lowest(points: Floats, forcing: int) -> Floats:
    """The cycle from that point at phase 0 which has the least of the first stage."""
    shifts = shifts_of(len(points), forcing)
    return np.roll(points, -shifts[np.lexsort(points[shifts].T[::-1])[0]], axis=0)
