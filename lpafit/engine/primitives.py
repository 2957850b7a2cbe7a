"""The functions that generated kernels call, written so that a loop over lanes vectorises.

The C library's would stop that. These are for compiled code only, and are within 2 or 3 ulp of it.
"""

import math
from math import cos, sin, sqrt
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lpafit.engine.floats import exact_product, exact_sum, fused, split, times_power_of_two
from lpafit.engine.jit import inlined

__all__ = [
    "alternate",
    "at_most",
    "chain",
    "cos",
    "equal",
    "exp",
    "expm1",
    "less",
    "log",
    "log1p",
    "log_near_one",
    "logistic",
    "power",
    "power_log",
    "power_m1",
    "powers",
    "scratch",
    "sin",
    "sqrt",
    "tanh",
    "where",
]

_LOG2_E = 1.4426950408889634
# ln 2 in two parts, the first with enough trailing zeros that its product with k is exact.
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
# Adding this rounds to a whole number k, and leaves k + 2 * 1023 in the low bits of the sum.
_SHIFTER = 1.5 * 2**52 + 2046
# Chebyshev fit of (exp(r) - 1 - r) / r^2 for |r| <= ln(2) / 2, lowest power first.
_C = (
    0.5000000000000001,
    0.16666666666666669,
    0.04166666666662416,
    0.008333333333330063,
    0.0013888888917199863,
    0.00019841269863042963,
    2.4801521317484083e-05,
    2.7557268476553695e-06,
    2.7620078203806394e-07,
    2.5100377619606372e-08,
)
# Taylor series of (2 atanh(s) - 2 s - 2 s^3 / 3) / s^5 in s^2, lowest power first.
_A = tuple(2 / n for n in range(5, 25, 2))
_TWO_THIRDS_LOW = 3.700743415417188e-17  # 2/3, less the float nearest to it
_SMALLEST_NORMAL = 2.0**-1022


@intrinsic(prefer_literal=True)
def scratch(context: Any, size: Any) -> Any:
    """Room for a constant number of floats, on the kernel's stack."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        room = cgutils.alloca_once(
            builder, target.get_value_type(types.float64), size.literal_value
        )
        room.align = 64
        return room

    return types.CPointer(types.float64)(size), generate


@inlined
def polynomial(c: tuple[float, ...], r: float) -> float:
    """Ten terms. Even and odd powers are apart, so that two short chains run side by side."""
    q = r * r
    even = c[0] + q * (c[2] + q * (c[4] + q * (c[6] + q * c[8])))
    odd = c[1] + q * (c[3] + q * (c[5] + q * (c[7] + q * c[9])))
    return even + r * odd


@inlined
def _reduce(x: float) -> tuple[float, float]:
    """r with x = r + k ln 2 and |r| <= ln(2) / 2, and k as `times_power_of_two` takes it."""
    x = -746.0 if x < -746.0 else x
    x = 710.0 if x > 710.0 else x
    shifted = x * _LOG2_E + _SHIFTER
    k = shifted - _SHIFTER
    return x - k * _LN2_HIGH - k * _LN2_LOW, shifted


@inlined
def _small_expm1(r: float) -> float:
    return r + r * r * polynomial(_C, r)


@inlined
def exp(x: float) -> float:
    r, shifted = _reduce(x)
    return times_power_of_two(1.0 + _small_expm1(r), shifted)


@inlined
def expm1(x: float) -> float:
    """e^x - 1."""
    r, shifted = _reduce(x)
    # Half of 2^k, which is finite wherever the result is.
    half = times_power_of_two(0.5, shifted)
    small = _small_expm1(r)
    whole = math.inf if x > 709.9 else 2.0 * (half * small + (half - 0.5))
    return small if shifted == _SHIFTER else whole


@inlined
def tanh(x: float) -> float:
    e = expm1(-2.0 * abs(x))
    return math.copysign(e / (e + 2.0), x)


@inlined
def logistic(x: float) -> float:
    """1 / (1 + e^-x)."""
    e = exp(-abs(x))
    return (e if x < 0.0 else 1.0) / (1.0 + e)


@inlined
def _split_any(x: float) -> tuple[float, float]:
    """`split`, for subnormal numbers too."""
    tiny = x < _SMALLEST_NORMAL
    m, k = split(x * 2.0**54 if tiny else x)
    return m, k - 54.0 if tiny else k


@inlined
def _or_limit(x: float, logarithm: float) -> float:
    """`logarithm` where x is positive and finite, and elsewhere what ln x is."""
    limit = -math.inf if x == 0.0 else (math.nan if x < 0.0 else x)
    return logarithm if (x > 0.0) & (x < math.inf) else limit


@inlined
def _log_plus(x: float, small: float) -> float:
    """ln x + small, with one rounding fewer."""
    m, k = _split_any(x)
    f = m - 1.0
    s = f / (m + 1.0)
    z = s * s
    # ln m = 2 atanh(s), and 2 s = f - s f, in which f is exact.
    rest = s * (z * (2.0 / 3.0 + z * polynomial(_A, z)) - f) + (k * _LN2_LOW + small)
    return _or_limit(x, k * _LN2_HIGH + (f + rest))


@inlined
def log(x: float) -> float:
    return _log_plus(x, 0.0)


@inlined
def log1p(x: float) -> float:
    """ln(1 + x)."""
    total = 1.0 + x
    return _log_plus(total, (x - (total - 1.0)) / total)


@inlined
def _long_log(x: float) -> tuple[float, float]:
    """ln x as the sum of two floats, good to 64 bits: a power multiplies its error by up to 709."""
    m, k = _split_any(x)
    f = m - 1.0
    inverse = 1.0 / (m + 1.0)
    s = f * inverse
    s_low = fused(-s, f, fused(-2.0, s, f)) * inverse
    z, z_low = exact_product(s, s)
    cube, cube_low = exact_product(s, z)
    third, third_low = exact_product(cube, 2.0 / 3.0)
    third_low += (cube_low + s * z_low) * (2.0 / 3.0) + cube * _TWO_THIRDS_LOW
    high, first_low = exact_sum(k * _LN2_HIGH, s + s)
    high, second_low = exact_sum(high, third)
    low = (first_low + second_low) + (third_low + 2.0 * s_low * (1.0 + z + z * z))
    high, low = exact_sum(high, low + (k * _LN2_LOW + cube * z * polynomial(_A, z)))
    return _or_limit(x, high), low


@inlined
def _power_from_log(x: float, a: float, high: float, low: float) -> float:
    """x^a, given `_long_log` of |x|."""
    y, y_low = exact_product(a, high)
    r, shifted = _reduce(y)
    r += y_low + a * low if abs(y) < 746.0 else 0.0
    result = times_power_of_two(1.0 + _small_expm1(r), shifted)
    result = 1.0 if (a == 0.0) | (abs(x) == 1.0) else result
    whole = np.floor(a) == a
    odd = whole & (np.floor(0.5 * a) != 0.5 * a)
    result = math.copysign(result, x) if odd else result
    return math.nan if (x < 0.0) & (x > -math.inf) & (not whole) else result


@inlined
def power(x: float, a: float) -> float:
    """x^a, with the C library's values at 0, at infinity and for a negative x."""
    high, low = _long_log(abs(x))
    return _power_from_log(x, a, high, low)


@inlined
def powers(room: Any, n: int) -> None:
    """Raise n bases in place. After them, `room` holds their n exponents, and 2 n spare places."""
    for i in range(n):
        room[2 * n + i], room[3 * n + i] = _long_log(abs(room[i]))
    for i in range(n):
        room[i] = _power_from_log(room[i], room[n + i], room[2 * n + i], room[3 * n + i])


@inlined
def power_log(x: float, a: float) -> float:
    """The derivative of x^a in a, with its limit at x = 0."""
    slope = power(x, a) * log(x)
    return 0.0 if (x == 0.0) & (a > 0.0) else slope


@inlined
def log_near_one(x: float, excess: float) -> float:
    """ln x, given also x - 1. The first has the more digits near 0, and the second near 1."""
    near, total = abs(excess) < 0.5, 1.0 + excess
    return _log_plus(total if near else x, (excess - (total - 1.0)) / total if near else 0.0)


@inlined
def power_m1(x: float, excess: float, a: float) -> float:
    """x^a - 1, given also x - 1. It keeps its digits when that or a is small."""
    y = a * log_near_one(abs(x), excess)
    result = expm1(0.0 if (a == 0.0) | (excess == 0.0) else y)
    return alternate(a) * (result + 1.0) - 1.0 if x < 0.0 else result


@inlined
def chain(outer: float, inner: float) -> float:
    """A product of slopes, in which the unused side of a choice cannot spoil a 0."""
    return 0.0 if (outer == 0.0) | (inner == 0.0) else outer * inner


@inlined
def where(condition: float, yes: float, no: float) -> float:
    return yes if condition != 0.0 else no


@inlined
def less(a: float, b: float) -> float:
    return 1.0 if a < b else 0.0


@inlined
def at_most(a: float, b: float) -> float:
    return 1.0 if a <= b else 0.0


@inlined
def equal(a: float, b: float) -> float:
    return 1.0 if a == b else 0.0


@inlined
def alternate(n: float) -> float:
    """(-1)^n for a whole n, and NaN for any other."""
    rest = abs(n - 2.0 * ((0.5 * n + _SHIFTER) - _SHIFTER))
    return 1.0 if rest == 0.0 else (-1.0 if rest == 1.0 else math.nan)
