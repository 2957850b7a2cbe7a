"""A swarm of particles: its weights, its resampling, and its normal numbers.

Particles are put in order before they are resampled, and then get evenly spread normal numbers.
That makes the error fall faster than 1/√n. The order runs down the lanes: the first lane of every
block holds the lowest particles, so that neighbours can share a guide.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from lpafit.engine.jit import helper, inlined, summing
from lpafit.engine.lanes import LANES, Floats, Ints
from lpafit.engine.primitives import exp, log, polynomial

# The ratio of a θ's weights to the first θ's would collapse with the particles' ancestry. So it
# forgets what is older than this many steps, and this much variance of the weights.
_MEMORY_STEPS, _MEMORY_VARIANCE = 3.0, 2.0
_IMPOSSIBLE = -1e3  # a log weight; finite, so that ratios of weights exist
_RAREST = 1e-12  # the least share whose normal quantile is taken
_MIDDLE, _HALF = 3.125, 2.125  # of the range of √(1 - ln 4u(1 - u)), for such shares u


def _quantile_series() -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The normal quantile over 2u - 1, as a polynomial in that root; good to 1e-8."""
    nodes = np.polynomial.chebyshev.chebpts1(20)
    product = np.exp(1 - (_MIDDLE + _HALF * nodes) ** 2)
    excess = np.sqrt(1 - product)
    ratios = -ndtri(0.5 * product / (1 + excess)) / excess
    terms = np.polynomial.polynomial.polyfit(nodes, ratios, 19).round(12).tolist()
    return tuple(terms[:10]), tuple(terms[10:])


_LOW, _HIGH = _quantile_series()


class Swarm(NamedTuple):
    """n particles (a multiple of LANES) under each of J values of θ."""

    states: Floats  # (J, d, n) as counts
    weights: Floats  # (J, n)
    recent: Floats  # (J, n) the log weight gained since the last forgetting
    fresh: Floats  # (n,) that gained in this step
    keys: Floats  # (n,) by which particles are put in order
    masses: Floats  # (n,) room for the weight in each stretch of the keys
    order: Ints  # (2, n + 1) room for that order, and for the ancestors
    lattice: Floats  # (D, n) evenly spread shares, and
    normals: Floats  # their quantiles in this step
    age: Floats  # (2,) the steps and the variance since the last forgetting
    llf: Floats  # (J,)
    row: Floats  # (LANES,) room


@functools.lru_cache(maxsize=2)
def _lattice(size: int, n: int) -> Floats:
    # The powers of this root are as far from rational as any `size` numbers can jointly be.
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (size + 1))
    ranks = np.arange(n).reshape(LANES, -1).T.ravel()
    return np.asarray(np.outer(root ** -np.arange(1.0, size + 1), ranks) % 1)


def new_swarm(thetas: int, d: int, size: int, n: int) -> Swarm:
    """`size` counts the entries of the belief."""
    return Swarm(
        states=np.zeros((thetas, d, n)),
        weights=np.ones((thetas, n)),
        recent=np.zeros((thetas, n)),
        fresh=np.zeros(n),
        keys=np.zeros(n),
        masses=np.zeros(n),
        order=np.zeros((2, n + 1), np.int64),
        lattice=_lattice(size, n),
        normals=np.zeros((size, n)),
        age=np.zeros(2),
        llf=np.zeros(thetas),
        row=np.zeros(LANES),
    )


@helper
def fill_normals(shares: Floats, shift: float, out: Floats) -> None:
    """The normal quantiles of the shares, all moved round by a uniform `shift`."""
    for i in range(len(out)):
        u = shares[i] + shift - (1.0 if shares[i] + shift >= 1.0 else 0.0)
        product = u * (1.0 - u)
        out[i] = 1.0 - log(4.0 * (_RAREST if product < _RAREST else product))
    for i in range(len(out)):
        u = shares[i] + shift - (1.0 if shares[i] + shift >= 1.0 else 0.0)
        t = (math.sqrt(out[i]) - _MIDDLE) * (1.0 / _HALF)
        fifth = t * (t * t) * (t * t)
        out[i] = (2.0 * u - 1.0) * (polynomial(_LOW, t) + fifth * fifth * polynomial(_HIGH, t))


@inlined
def _greatest(values: Floats, sign: float, row: Floats) -> float:
    """Of sign × values, passing over NaN. It goes by lanes, since a running maximum is slow."""
    for i in range(LANES):
        row[i] = -math.inf
    for at in range(0, len(values), LANES):
        block = values[at:]
        for i in range(LANES):
            row[i] = sign * block[i] if sign * block[i] > row[i] else row[i]
    top = -math.inf
    for i in range(LANES):
        top = max(top, row[i])
    return top


@summing
def _sums(values: Floats) -> tuple[float, float]:
    total, squares = 0.0, 0.0
    for i in range(len(values)):
        total += values[i]
        squares += values[i] * values[i]
    return total, squares


@helper
def _reweigh(weights: Floats, logs: Floats, base: Floats, row: Floats) -> float:
    """Set `weights` to base × exp(logs), scaled to a mean of 1. Give ln of the mean it had."""
    n = len(logs)
    for i in range(n):
        logs[i] = logs[i] if base[i] > 0.0 else -math.inf
    top = _greatest(logs, 1.0, row)
    for i in range(n):
        # A weight that would be subnormal is slow, and as good as 0.
        logs[i] = exp(-500.0 if logs[i] - top < -500.0 else logs[i] - top) * base[i]
    mean = _sums(logs)[0] / n
    for i in range(n):
        weights[i] = logs[i] * (1.0 / mean)
    return top + math.log(mean)


@helper
def weigh(s: Swarm, j: int) -> None:
    """Give the particles of θ j the log weights in `fresh`."""
    fresh, recent = s.fresh, s.recent[j]
    for i in range(len(fresh)):
        fresh[i] = fresh[i] if fresh[i] > -math.inf else _IMPOSSIBLE
    for i in range(len(fresh) if len(s.llf) > 1 else 0):
        recent[i] += fresh[i]
    s.llf[j] += _reweigh(s.weights[j], fresh, s.weights[j], s.row)


@helper
def grow_older(s: Swarm) -> float:
    """End a step, and give its effective number of particles under the first θ."""
    n, squares = len(s.fresh), _sums(s.weights[0])[1]
    s.age[0], s.age[1] = s.age[0] + 1.0, s.age[1] + squares / n - 1.0
    if len(s.llf) > 1 and s.age[0] >= _MEMORY_STEPS and s.age[1] >= _MEMORY_VARIANCE:
        for j in range(len(s.llf) - 1, -1, -1):
            for i in range(n):
                s.fresh[i], s.recent[j, i] = s.recent[j, i] - s.recent[0, i], 0.0
            if j:
                _reweigh(s.weights[j], s.fresh, s.weights[0], s.row)
        s.age[0], s.age[1] = 0.0, 0.0
    return n * n / squares


@helper
def _choose(s: Swarm, weights: Floats, uniform: float) -> None:
    """Systematic resampling in the order of the keys, which it spoils; the ancestors go to
    `order[0]`. Each particle learns the weight that comes before it, with no sorting and no branch.
    Indices are unsigned, which spares numba's test for a negative one."""
    keys, masses, n = s.keys, s.masses, len(s.keys)
    stretches, firsts, count = s.order[0], s.order[1], n // 2
    low = -_greatest(keys, -1.0, s.row)
    scale = (count - 1) / (_greatest(keys, 1.0, s.row) - low)
    for i in range(n):
        stretch = (keys[i] - low) * scale
        stretches[i] = np.int32(stretch if (stretch > 0.0) & (stretch < count) else 0.0)
        masses[i], firsts[i] = 0.0, -1
    for i in range(n):
        at = np.uint64(stretches[i])
        keys[i] = masses[at]
        masses[at] = keys[i] + weights[i]
    before = -uniform
    for k in range(count):
        masses[k], before = before, before + masses[k]
    for i in range(n):
        keys[i] += masses[np.uint64(stretches[i])]
    # A particle marks the rank of its first child, or else the spare place at the end.
    for i in range(n):
        first = np.ceil(keys[i])
        parent = (first < keys[i] + weights[i]) & (first >= 0.0) & (first < n)
        stretches[i] = np.int32(first if parent else float(n))
    for i in range(n):
        firsts[np.uint64(stretches[i])] = i
    ancestor, blocks = 0, n // LANES
    for lane in range(LANES):
        for block in range(blocks):
            marked = firsts[np.uint64(lane * blocks + block)]
            ancestor = marked if marked >= 0 else ancestor
            stretches[np.uint64(block * LANES + lane)] = ancestor


@helper
def _take(row: Floats, ancestors: Ints, room: Floats) -> None:
    for i in range(len(row)):
        room[i] = row[np.uint64(ancestors[i])]
    for i in range(len(row)):
        row[i] = room[i]


@helper
def resample(s: Swarm, uniform: float) -> None:
    """By the mean weight over θ."""
    mixed, n, thetas = s.fresh, len(s.keys), len(s.llf)
    for j in range(thetas):
        weights = s.weights[j]
        for i in range(n):
            mixed[i] = weights[i] * (1.0 / thetas) + (mixed[i] if j else 0.0)
    _choose(s, mixed, uniform)
    for j in range(thetas):
        weights = s.weights[j]
        if thetas == 1:
            for i in range(n):
                weights[i] = 1.0
        else:
            for i in range(n):
                weights[i] /= mixed[i] + 1e-300
            _take(weights, s.order[0], s.keys)
            _take(s.recent[j], s.order[0], s.keys)
        for k in range(s.states.shape[1]):
            _take(s.states[j, k], s.order[0], s.keys)
