"""Laws: the distribution of a count, given its mean. They serve as noise and as counting error.

Compiled code knows a law by its code and two numbers:

    law                  mean                shape
    poisson              the mean            unused
    negative-binomial    the mean m          kappa, for a variance of m + kappa m²
    binomial             the size            the chance p
    lognormal            the median          the sd of the logarithm
    normal               the mean            the sd

The lognormal density is that of the logarithm. A fractional size is rounded up or down at random,
so that the chances add up to 1 and the mean is size × p. Except under the normal law, a negative
mean stands for 0, where the count is 0 for certain. A shape outside its range gives NaN.

The discrete densities are Stirling's errors plus a deviance, so large counts lose no digits.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lpafit.engine.gamma import HALF_LOG_TWO_PI, stirling_error, stirling_error_slope
from lpafit.engine.jit import allocating, compiled, helper, inlined
from lpafit.engine.lanes import Floats
from lpafit.engine.primitives import exp, log, log1p

POISSON, NEGATIVE_BINOMIAL, BINOMIAL, LOGNORMAL, NORMAL = range(5)
COUNT_NOISES = {"poisson": POISSON, "negative-binomial": NEGATIVE_BINOMIAL}
LAWS = {**COUNT_NOISES, "binomial": BINOMIAL, "lognormal": LOGNORMAL, "normal": NORMAL}

_LARGEST = 1e15  # beyond this, floats skip whole numbers, and the normal limit is drawn


@inlined
def _floored(code: int, mean: float) -> float:
    return 0.0 if (mean <= 0.0) & (code != NORMAL) else mean


@inlined
def _valid(code: int, shape: float) -> bool:
    return (code == POISSON) | ((shape >= 0.0) & ((code != BINOMIAL) | (shape <= 1.0)))


@inlined
def _over(y: float, below: float) -> float:
    """y / below, where 0 / 0 is 0."""
    return 0.0 if y == 0.0 else y / below


@inlined
def _times_log_ratio(y: float, mean: float, excess: float) -> float:
    """y ln(y / mean), given excess = y - mean. It is 0 at y = 0."""
    ratio = log1p(abs(excess) / (y if y < mean else mean))
    return 0.0 if y == 0.0 else y * math.copysign(ratio, excess)


@inlined
def _factorial_rest(y: float) -> float:
    """ln y! less (y ln y - y)."""
    rest = stirling_error(y) + 0.5 * log(y) + HALF_LOG_TWO_PI
    return 0.0 if y == 0.0 else rest


@inlined
def _spread_log_ratio(y: float, mean: float, kappa: float) -> float:
    """ln((1 + kappa y) / (1 + kappa mean)) / kappa, which is y - mean at kappa = 0."""
    scaled = (y - mean) / (1.0 + kappa * (y if y < mean else mean))
    u = kappa * abs(scaled)
    return scaled * (1.0 if u == 0.0 else log1p(u) / u)


@inlined
def _rounded(y: float, size: float, p: float) -> tuple[float, float, float]:
    """The smaller whole size that can give y, and the chance of y under `size` as a multiple of
    its chance under that one, with the multiple's derivative in `size`."""
    below = np.floor(size)
    part = size - below
    if y > below:
        return below + 1.0, part, 1.0
    gain = (y - (below + 1.0) * p) / (below + 1.0 - y)
    return below, 1.0 + part * gain, gain


@inlined
def _log_binomial(y: float, size: float, p: float) -> float:
    n, multiple, _ = _rounded(y, size, p)
    missed, excess = n - y, y - n * p
    deviance = _times_log_ratio(y, n * p, excess) + _times_log_ratio(missed, n * (1.0 - p), -excess)
    rests = _factorial_rest(n) - _factorial_rest(y) - _factorial_rest(missed)
    return -math.inf if missed < 0.0 else rests - deviance + log(multiple)


@inlined
def _error(code: int, y: float, mean: float) -> float:
    """The count less the mean, on the scale on which the law is normal."""
    if code == NORMAL:
        return y - mean
    return 0.0 if y == mean else log(y / mean)


@inlined
def log_constant(code: int, y: float, shape: float) -> float:
    """The part of the log density that is free of the mean."""
    if code == POISSON:
        return 0.0 if y < 0.0 else -_factorial_rest(y)
    if code == NEGATIVE_BINOMIAL:
        gammas = stirling_error(y + 1.0 / abs(shape)) - stirling_error(1.0 / abs(shape))
        return 0.0 if y < 0.0 else gammas - 0.5 * log1p(shape * y) - _factorial_rest(y)
    # A count that is certain or impossible has a chance, not a density.
    if (code == BINOMIAL) | (shape == 0.0) | ((code == LOGNORMAL) & (y <= 0.0)):
        return 0.0
    return -log(shape) - HALF_LOG_TWO_PI


@inlined
def log_kernel(code: int, y: float, mean: float, shape: float) -> float:
    """The log density less `log_constant`."""
    mean = _floored(code, mean)
    if code == POISSON:
        value = (y - mean) - _times_log_ratio(y, mean, y - mean)
    elif code == NEGATIVE_BINOMIAL:
        shrink = 1.0 / (1.0 + shape * mean)
        between = mean * shrink * (1.0 + shape * y)
        value = _spread_log_ratio(y, mean, shape)
        value -= _times_log_ratio(y, between, (y - mean) * shrink)
    elif code == BINOMIAL:
        value = _log_binomial(y, mean, shape)
    else:
        z = _over(_error(code, y, mean), shape)
        value = -0.5 * z * z
    impossible = (mean == math.inf) | ((y < 0.0) & (code != NORMAL))
    value = -math.inf if impossible else value
    return value if _valid(code, shape) else math.nan


@inlined
def log_density(code: int, y: float, mean: float, shape: float) -> float:
    """ln of the chance of the count y, or of its density."""
    return log_constant(code, y, shape) + log_kernel(code, y, mean, shape)


@inlined
def mean_slope(code: int, y: float, mean: float, shape: float) -> float:
    """The derivative of the log density in the mean; at a corner, from above."""
    mean = _floored(code, mean)
    if code == BINOMIAL:
        _, multiple, gain = _rounded(y, mean, shape)
        return math.inf if y > np.floor(mean) + 1.0 else gain / multiple
    if code == NORMAL:
        return (y - mean) / (shape * shape)
    if code == LOGNORMAL:
        return _over(_error(code, y, mean), mean * shape * shape)
    kappa = 0.0 if code == POISSON else shape
    return (-1.0 if y == 0.0 else (y - mean) / mean) / (1.0 + kappa * mean)


@inlined
def mean_curvature(code: int, y: float, mean: float, shape: float) -> float:
    """The second derivative of the log density in the mean.

    The binomial has a corner at each whole size, so this is its trend across them.
    """
    mean = _floored(code, mean)
    if code == BINOMIAL:
        return -math.inf if y >= mean + 1.0 else -y / ((mean + 0.5) * (mean + 1.0 - y))
    if code == NORMAL:
        return -1.0 / (shape * shape)
    if code == LOGNORMAL:
        return 0.0 if (y == 0.0) & (mean == 0.0) else -(1.0 + log(y / mean)) / (mean * shape) ** 2
    kappa = 0.0 if code == POISSON else shape
    shrink = 1.0 / (1.0 + kappa * mean)
    return (kappa - _over(y, mean * mean) * (1.0 + 2.0 * kappa * mean)) * shrink * shrink


@inlined
def _kappa_slope(y: float, mean: float, kappa: float) -> float:
    spread, size = 1.0 + kappa * y, 1.0 / abs(kappa)
    gammas = stirling_error_slope(y + size) / (spread * spread) - stirling_error_slope(size)
    excess = (y - mean) / (1.0 + kappa * mean)
    v = kappa * excess
    if abs(v) < 1e-3:  # the closed form cancels
        deviance = excess * excess * (1 / 2 - v * (1 / 3 - v * (1 / 4 - v * (1 / 5 - v / 6))))
    else:
        deviance = (excess - _spread_log_ratio(y, mean, kappa)) / kappa
    return gammas - 0.5 * y / spread + deviance


@inlined
def shape_slope(code: int, y: float, mean: float, shape: float) -> float:
    """The derivative of the log density in the shape."""
    mean = _floored(code, mean)
    if code == POISSON:
        return 0.0
    if code == NEGATIVE_BINOMIAL:
        return _kappa_slope(y, mean, shape)
    if code == BINOMIAL:
        n, multiple, _ = _rounded(y, mean, shape)
        rounding = 0.0 if n > mean else (mean - n) * (n + 1.0) / ((n + 1.0 - y) * multiple)
        return _over(y, shape) - _over(n - y, 1.0 - shape) - rounding
    z = _error(code, y, mean) / shape
    return 0.0 if (code == LOGNORMAL) & (y == 0.0) else (z * z - 1.0) / shape


@inlined
def variance(code: int, mean: float, shape: float) -> float:
    """The variance of the count."""
    mean = _floored(code, mean)
    if code == POISSON:
        return mean
    if code == NEGATIVE_BINOMIAL:
        return mean * (1.0 + shape * mean)
    if code == BINOMIAL:
        part = mean - np.floor(mean)
        return shape * (mean * (1.0 - shape) + shape * part * (1.0 - part))
    if code == LOGNORMAL:
        return mean * mean * math.exp(shape * shape) * math.expm1(shape * shape)
    return shape * shape


@allocating
def draw(code: int, mean: float, shape: float, rng: np.random.Generator) -> float:
    """One count. A mean that is not finite is given back."""
    mean = _floored(code, mean)
    if not _valid(code, shape):
        return math.nan
    if not math.isfinite(mean):
        return mean
    if code == NORMAL:
        return mean + shape * rng.standard_normal()
    if code == LOGNORMAL:
        return mean * exp(shape * rng.standard_normal())
    if code == BINOMIAL:
        if mean > _LARGEST:
            return _draw_large(mean * shape, variance(code, mean, shape), rng)
        size = np.int64(mean)
        if mean > size and rng.random() < mean - size:
            size += 1
        return float(rng.binomial(size, shape))
    if code == NEGATIVE_BINOMIAL and shape * mean > 1e-16:
        mean *= shape * rng.standard_gamma(1.0 / shape)
    return _draw_large(mean, mean, rng) if mean > _LARGEST else float(rng.poisson(mean))


@helper
def _draw_large(mean: float, spread: float, rng: np.random.Generator) -> float:
    return max(0.0, np.rint(mean + math.sqrt(spread) * rng.standard_normal()))


@compiled
def _log_densities(code: int, counts: Floats, means: Floats, shapes: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = log_density(code, counts[i], means[i], shapes[i])


@compiled
def _slopes(code: int, counts: Floats, means: Floats, shapes: Floats, out: Floats) -> None:
    """Fill the rows of `out` (3, n) with the derivatives that `Law.slopes` names."""
    for i in range(len(counts)):
        out[0, i] = mean_slope(code, counts[i], means[i], shapes[i])
        out[1, i] = mean_curvature(code, counts[i], means[i], shapes[i])
        out[2, i] = shape_slope(code, counts[i], means[i], shapes[i])


@compiled
def _variances(code: int, means: Floats, shapes: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = variance(code, means[i], shapes[i])


@compiled
def _draws(code: int, means: Floats, shapes: Floats, rng: np.random.Generator, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = draw(code, means[i], shapes[i], rng)


@dataclass(frozen=True, eq=False)
class Law:
    """One law, for arrays that broadcast with each other and with `shape`. NaN stays NaN."""

    name: str
    shape: Any = 0.0

    @property
    def code(self) -> int:
        return LAWS[self.name]

    @property
    def discrete(self) -> bool:
        return self.code <= BINOMIAL

    def _flat(self, *values: ArrayLike) -> tuple[list[Floats], Floats]:
        """The values and the shape as flat arrays of one length, and room for a result."""
        spread = np.broadcast_arrays(*values, self.shape)
        flat = [np.array(one, dtype=float, order="C").reshape(-1) for one in spread]
        return flat, np.empty(spread[0].shape)

    def log_density(self, counts: ArrayLike, means: ArrayLike) -> Floats:
        """ln of each count's chance or density."""
        flat, out = self._flat(counts, means)
        _log_densities(self.code, *flat, out.reshape(-1))
        return out

    def slopes(self, counts: ArrayLike, means: ArrayLike) -> Floats:
        """(3, ...): the log density's first and second derivatives in the mean, and its first in
        the shape."""
        flat, like = self._flat(counts, means)
        out = np.empty((3, like.size))
        _slopes(self.code, *flat, out)
        return out.reshape(3, *like.shape)

    def variance(self, means: ArrayLike) -> Floats:
        """The variance of each count."""
        flat, out = self._flat(means)
        _variances(self.code, *flat, out.reshape(-1))
        return out

    def draw(self, means: ArrayLike, rng: np.random.Generator) -> Floats:
        """A count for each mean."""
        flat, out = self._flat(means)
        _draws(self.code, *flat, rng, out.reshape(-1))
        return out

    def cdf(self, counts: ArrayLike, means: ArrayLike) -> Floats:
        """The chance of at most each count."""
        flat, like = self._flat(counts, means)
        return _cdf(self.code, *flat).reshape(like.shape)

    def quantile(self, shares: ArrayLike, means: ArrayLike) -> Floats:
        """The least count at which `cdf` reaches each share."""
        flat, like = self._flat(shares, means)
        return _quantile(self.code, *flat).reshape(like.shape)


@np.errstate(all="ignore")
def _cdf(code: int, y: Floats, mean: Floats, shape: Floats) -> Floats:
    from scipy import special

    if code == NORMAL:
        return np.where((shape == 0) & (y == mean), 1.0, special.ndtr((y - mean) / shape))
    mean, whole = np.maximum(mean, 0.0), np.floor(y)
    if code == LOGNORMAL:
        certain = (y == mean) & (shape * mean == 0)
        below = np.where(certain, 1.0, special.ndtr(np.log(y / mean) / shape))
    elif code == BINOMIAL:
        size = np.floor(mean)
        down, up = (
            np.where(whole >= n, 1.0, special.betaincc(whole + 1, n - whole, shape))
            for n in (size, size + 1)
        )
        below = down + (mean - size) * (up - down)
    else:
        below = special.pdtr(whole, mean)
        if code == NEGATIVE_BINOMIAL:
            odds = shape * mean
            spread = special.betaincc(whole + 1, 1 / shape, odds / (1 + odds))
            below = np.where(odds < 1e-16, below, np.where(y == np.inf, 1.0, spread))
    return np.where((y < 0) & ~np.isnan(mean), 0.0, below)


@np.errstate(all="ignore")
def _quantile(code: int, share: Floats, mean: Floats, shape: Floats) -> Floats:
    from scipy import special

    if code in (NORMAL, LOGNORMAL):
        error = np.where(shape == 0, 0.0, shape * special.ndtri(share))
        if code == NORMAL:
            return mean + error
        return np.where(mean <= 0, 0.0, mean * np.exp(error))
    mean = np.maximum(mean, 0.0)
    # Bisection, with cdf(low) < share <= cdf(high). Markov's inequality gives the first high.
    low = np.full(len(mean), -1.0)
    high = np.ceil(mean) if code == BINOMIAL else np.ceil(_quotient(mean, 1 - share))
    high[np.isnan(share + shape) | (share < 0) | (share > 1)] = np.nan
    while True:
        middle = np.floor(0.5 * (low + high))
        rows = np.flatnonzero((low < middle) & (middle < high))
        if not len(rows):
            return high
        reached = _cdf(code, middle[rows], mean[rows], shape[rows]) >= share[rows]
        high[rows[reached]], low[rows[~reached]] = middle[rows[reached]], middle[rows[~reached]]


def _quotient(above: Floats, below: Floats) -> Floats:
    return np.where(above == 0, 0.0, above / below)
