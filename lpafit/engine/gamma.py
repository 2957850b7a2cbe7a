"""The gamma function's logarithm and its parts, for x >= 0, in forms that vectorise.

For compiled code only. Errors are a few ulp, or 1e-14 where that is more.
"""

import math

from lpafit.engine.jit import inlined
from lpafit.engine.primitives import log

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)

_LARGE = 10.0  # from here on, seven terms of Stirling's series are exact
_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_SLOPES = tuple((2 * n + 1) * term for n, term in enumerate(_SERIES))


@inlined
def _series(c: tuple[float, ...], x: float) -> float:
    w = 1.0 / (x * x)
    return c[0] + w * (c[1] + w * (c[2] + w * (c[3] + w * (c[4] + w * (c[5] + w * c[6])))))


@inlined
def _stirling(x: float) -> float:
    return (x - 0.5) * (log(x) - 1.0) + (HALF_LOG_TWO_PI - 0.5)


@inlined
def _rising(x: float) -> tuple[float, float]:
    """x (x + 1) ... (x + 9), and its derivative. Factors pair up as x (x + 9) + i (9 - i)."""
    u = x * (x + 9.0)
    first, second = u * (u + 8.0), (u + 14.0) * (u + 18.0)
    slope = ((2.0 * u + 8.0) * second + first * (2.0 * u + 32.0)) * (u + 20.0) + first * second
    return first * second * (u + 20.0), slope * (2.0 * x + 9.0)


@inlined
def lgamma(x: float) -> float:
    """ln Γ(x); NaN for a negative x."""
    small = x < _LARGE
    z = x + _LARGE if small else x
    value = _stirling(z) + _series(_SERIES, z) / z - log(_rising(x)[0] if small else 1.0)
    return math.nan if x < 0.0 else value


@inlined
def stirling_error(x: float) -> float:
    """ln Γ(x) less Stirling's formula. Ratios of large gammas keep their digits in these terms."""
    return lgamma(x) - _stirling(x) if x < _LARGE else _series(_SERIES, x) / x


@inlined
def stirling_error_slope(x: float) -> float:
    """The derivative of `stirling_error` in 1/x, which is 1/12 at infinity."""
    if x >= _LARGE:
        return _series(_SLOPES, x)
    z = x + _LARGE
    product, slope = _rising(x)
    digamma_less_log = log(z / x) - (0.5 + _series(_SLOPES, z) / z) / z - slope / product
    return -x * (x * digamma_less_log + 0.5)
