"""Periodic points as arrays: the composite map, Newton's method, and least periods.

Every function takes n problems, with a number of steps for each, and starts at phase 0.
"""

import math

import numpy as np

from lpafit.dynamics.kernels.stepping import held_sets, held_step, load, units_of
from lpafit.engine.equations import KernelName
from lpafit.engine.jit import compiled
from lpafit.engine.lanes import (
    LANES,
    Flags,
    Floats,
    Ints,
    Kernel,
    evaluate,
    from_lanes,
    new_block,
    to_lanes,
)
from lpafit.models.absence import absent, absent_sets, new_flags
from lpafit.models.batch import Batch

FLOOR = 1e-6  # a stage below this share of the largest, in units, is compared on that larger scale
SAME = 1e-6  # periodic points that are this close are one
_CONVERGED = 1e-10
_EXACT, _CLOSED = 1e-14, 1e-2
AT_ONE = 1e-7  # a multiplier this near 1 leaves its root all but undetermined


def gap(a: Floats, b: Floats, units: Floats | None = None) -> Floats:
    """The largest relative difference of a stage between states (..., d)."""
    with np.errstate(all="ignore"):
        size = np.maximum(np.abs(a), np.abs(b))
        # An overflow here would make any difference look like none.
        size = np.minimum(size + FLOOR * greatest(size, units), 1e308)
        return np.where(a == b, 0.0, np.abs(a - b) / size).max(axis=-1)


def greatest(sizes: Floats, units: Floats | None) -> Floats:
    """The greatest of the stages (..., d), each counted in its units, in the counts of each."""
    if units is None:
        return sizes.max(axis=-1, keepdims=True)
    return (sizes / units).max(axis=-1, keepdims=True) * units


def greatest_of_kin(batch: Batch, sizes: Floats) -> Floats:
    """`greatest` (n, d) within each stage's own population: the smallest absent set with it."""
    units, sets = units_of(batch), absent_sets(batch.model)
    found = greatest(sizes, units)
    for members in sorted(sets[~sets.all(axis=1)], key=lambda members: -members.sum()):
        found[:, members] = greatest(sizes[:, members], units[members])
    return found


def only(slopes: Floats, kept: Flags) -> Floats:
    """Matrices (..., d, d) with zeros outside the rows and columns that are `kept` (..., d)."""
    return np.where(kept[..., :, None] & kept[..., None, :], slopes, 0.0)


@compiled
def _compose(
    kernel: Kernel, inputs: Floats, sets: Flags, steps: Ints, states: Floats, slopes: Floats
) -> None:
    """Take `steps` (blocks, LANES) from `states` (blocks, d, LANES), in place, under `inputs`
    (blocks, period, m, LANES). `slopes` (blocks, d, d, LANES) gets the product of Jacobians."""
    d, block, gone = kernel.stages, new_block(kernel), new_flags(kernel.stages)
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
            held_step(kernel, block, given, t, sets, gone)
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
    kernel, sets = batch.model._kernel("jacobian"), held_sets(batch.model)
    _compose(kernel, to_lanes(batch.inputs), sets, to_lanes(counts), states, slopes)
    return from_lanes(states, n), from_lanes(slopes, n)


def multipliers_of(slopes: Floats) -> np.ndarray:
    """The eigenvalues of matrices (n, d, d), largest modulus first; NaN where one is not finite."""
    finite = np.isfinite(slopes).all(axis=(1, 2))
    values = np.full(slopes.shape[:2], np.nan, complex)
    values[finite] = np.linalg.eigvals(slopes[finite])
    return np.take_along_axis(values, np.argsort(-np.abs(values), axis=1, kind="stable"), axis=1)


def radius(matrices: Floats) -> Floats:
    """The greatest modulus (n,) of an eigenvalue."""
    return np.abs(multipliers_of(matrices)[:, 0])


def solved(matrices: Floats, sides: Floats) -> Floats:
    """X (n, d, k) with matrices @ X = sides; NaN where a matrix is singular or not finite."""
    with np.errstate(all="ignore"):
        regular = np.isfinite(np.linalg.slogdet(matrices)[1])[:, None, None]
        found = np.linalg.solve(np.where(regular, matrices, np.eye(matrices.shape[1])), sides)
    return np.where(regular, found, np.nan)


def jacobians(batch: Batch, states: Floats, times: Ints, kernel: KernelName = "jacobian") -> Floats:
    """The derivatives (n, steps, d, d) at states (n, steps, d), for the steps leaving `times`."""
    inputs = batch.inputs[:, times % batch.period].reshape(-1, batch.inputs.shape[-1])
    slopes = evaluate(batch.model._kernel(kernel), states, inputs)[1]
    return slopes.reshape(*states.shape, states.shape[-1])


def in_units(slopes: Floats, units: Floats) -> Floats:
    """Jacobians (..., d, d) as they are when each stage is counted in its units."""
    return slopes * (units / units[:, None])


def newton(
    batch: Batch, starts: Floats, steps: Ints | int, *, tries: int, reach: float | None = None
) -> Floats:
    """Fixed points of the composite maps; NaN where none was found.

    With `reach` it gives up on straying that far from the start. Without, it searches freely among
    states that are not negative, and leaves out the roots that cannot be told from a simpler one.
    Absent stages stay exactly 0, and one that vanishes ends so.
    """
    counts, units = np.broadcast_to(steps, len(starts)), units_of(batch)
    states, found = starts.astype(float), np.full(starts.shape, np.nan)
    present, vanishing = ~absent(batch.model, states), np.zeros(starts.shape, bool)
    eye, flat = np.eye(len(units)), np.zeros(len(starts), bool)
    # In the order of their lengths, as a block runs for as long as its longest lane.
    active = np.argsort(counts, kind="stable")
    for _ in range(tries):
        if not len(active):
            break
        x = states[active]
        ends, slopes = compose(batch.take(active), x, counts[active])
        if not present.all():
            slopes = only(slopes, present[active])
        with np.errstate(all="ignore"):
            matrices = eye - in_units(slopes, units)
            moved = x + solved(matrices, ((ends - x) / units)[..., None])[..., 0] * units
            # A multiplier of 1 leaves Newton no step, but a point that returns needs none.
            miss = gap(x, ends, units)
            moved = np.where((miss <= _EXACT)[:, None], x, moved)
            # A short step alone proves nothing where the slopes are enormous.
            arrived = (gap(x, moved, units) <= _CONVERGED) & (miss <= _CLOSED)
            found[active[arrived]] = moved[arrived]
            vanishing[active[arrived]] = _vanishing(
                x[arrived], ends[arrived], moved[arrived], units
            )
            going = ~arrived & np.isfinite(moved).all(axis=1)
            if reach is None:
                flat[active[arrived]] = np.abs(np.linalg.det(matrices[arrived])) < 1e4 * AT_ONE
                # No relative test is ever met on the way to the origin.
                going &= ~((x < FLOOR * units) & (np.abs(moved) <= 1e-4 * x)).all(axis=1)
                moved = np.clip(moved, 0.1 * x, x + 4 * greatest(np.fmax(x, np.abs(ends)), units))
            else:
                going &= gap(starts[active], moved, units) <= reach
        states[active], active = moved, active[going]
    rows = np.flatnonzero(vanishing.any(axis=1))
    cleared = np.where(vanishing[rows], 0.0, found[rows])
    # Such a stage is 0 if the map keeps it there, and else as minute as the map makes it.
    images = compose(batch.take(rows), cleared, counts[rows])[0]
    found[rows] = np.where(vanishing[rows], images, cleared)
    if len(rows := np.flatnonzero(flat)):
        found[rows[_unborn(batch.take(rows), found[rows], counts[rows])]] = np.nan
    return found


def _unborn(batch: Batch, roots: Floats, steps: Ints) -> Flags:
    """The roots that cannot be told from a simpler one.

    At the very threshold of persistence all small counts seem to return, and at a flip all that
    are near the shorter cycle. Round values, such as b = 1, often lie just there.
    """
    halfway = gap(roots, compose(batch, roots, np.maximum(steps // 2, 1))[0], batch.units)
    found = (steps % (2 * batch.period) == 0) & (halfway > SAME) & (halfway < 1e-3)
    for members in absent_sets(batch.model):
        fewer = np.where(members, 1e-3 * roots, roots)
        level = np.abs(compose(batch, fewer, steps)[0] - fewer) <= AT_ONE * fewer
        found |= level[:, members].all(axis=1) & roots[:, members].any(axis=1)
    slopes = only(compose(batch, roots, steps)[1], ~absent(batch.model, roots))
    return np.asarray(found & (np.abs(multipliers_of(slopes) - 1) < AT_ONE).any(axis=1))


def _vanishing(x: Floats, ends: Floats, moved: Floats, units: Floats) -> Flags:
    """The stages that pass for converged only because they are minute beside the others."""
    restless = np.maximum(np.abs(moved - x), np.abs(ends - x)) > 1e-4 * np.abs(x)
    return restless & (np.abs(moved) <= FLOOR**2 * greatest(np.abs(moved), units))


@compiled
def _returns(
    kernel: Kernel,
    inputs: Floats,
    sets: Flags,
    every: int,
    steps: int,
    close: float,
    states: Floats,
    weighing: Floats,
    out: Floats,
) -> None:
    """`out` gets the lag, its gap, then each stage's least and each stage's greatest value.

    `weighing` is shaped like `states` (blocks, d, LANES), and makes differences relative.
    """
    d, block, gone = kernel.stages, new_block(kernel), new_flags(kernel.stages)
    gaps, wanted = np.zeros(LANES), np.zeros(LANES)
    for b in range(len(states)):
        given, start, weights, found = inputs[b], states[b], weighing[b], out[b]
        load(kernel, block, start, given)
        for lane in range(LANES):
            for k in range(d):
                found[2 + k, lane] = found[2 + d + k, lane] = start[k, lane]
            found[0, lane], found[1, lane], wanted[lane] = 0.0, np.inf, np.inf
        for t in range(steps):
            held_step(kernel, block, given, t, sets, gone)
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
    with np.errstate(all="ignore"):
        sizes = np.abs(starts, dtype=float)
        weights = to_lanes(1 / (sizes + FLOOR * greatest_of_kin(batch, sizes) + 1e-296))
    sets, every = held_sets(batch.model), every or batch.period
    _returns(kernel, inputs, sets, every, int(steps), close, states, weights, out)
    found = from_lanes(out, n)
    return found[:, 0].astype(np.int64), found[:, 1], found[:, 2:].reshape(n, 2, d)


def least_period(points: Floats, units: Floats | None) -> int:
    """The fewest steps after which a closed orbit (a row a step) repeats."""
    n = len(points)
    shifts = (p for p in range(1, n) if n % p == 0)
    repeats = (p for p in shifts if gap(points, np.roll(points, p, axis=0), units).max() <= SAME)
    return next(repeats, n)


def rounded(states: Floats) -> Floats:
    """To seven digits, so that rounding errors do not decide an order."""
    mantissas, exponents = np.frexp(states)
    return np.ldexp(mantissas.round(7), exponents)


def shifts_of(period: int, forcing: int) -> Ints:
    """The rows of a cycle at which it can be at phase 0."""
    return np.arange(0, period, math.gcd(period, forcing))


def from_lowest(points: Floats, forcing: int) -> Floats:
    """The cycle from that point at phase 0 which has the least of the first stage."""
    shifts = shifts_of(len(points), forcing)
    return np.roll(points, -shifts[np.lexsort(rounded(points[shifts]).T[::-1])[0]], axis=0)
