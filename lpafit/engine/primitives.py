"""The functions that generated kernels call, written so that a loop over lanes vectorises."""

import math
from math import cos, log, sin, sqrt
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lpafit.engine.jit import inlined

__all__ = [
    "alternate",
    "at_most",
    "cos",
    "equal",
    "exp",
    "less",
    "log",
    "power",
    "power_log",
    "scratch",
    "sin",
    "sqrt",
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


@intrinsic
def _times_power_of_two(context: Any, value: Any, shifted: Any) -> Any:
    """value * 2^k, in two factors, so that overflow and gradual underflow come out right."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result, integer = arguments[0], target.get_value_type(types.uint64)
        bits = builder.bitcast(arguments[1], integer)
        half = builder.lshr(bits, integer(1))
        for exponent in (half, builder.sub(bits, half)):
            factor = builder.bitcast(builder.shl(exponent, integer(52)), result.type)
            result = builder.fmul(result, factor)
        return result

    return types.float64(types.float64, types.float64), generate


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
def exp(x: float) -> float:
    """e^x to 2 ulp, for compiled code only. The C library's would stop vectorisation."""
    x = -746.0 if x < -746.0 else x
    x = 710.0 if x > 710.0 else x
    shifted = x * _LOG2_E + _SHIFTER
    k = shifted - _SHIFTER
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    # Even and odd powers apart: two short chains of dependent operations run side by side.
    q = r * r
    even = _C[0] + q * (_C[2] + q * (_C[4] + q * (_C[6] + q * _C[8])))
    odd = _C[1] + q * (_C[3] + q * (_C[5] + q * (_C[7] + q * _C[9])))
    return _times_power_of_two(1.0 + (r + q * (even + r * odd)), shifted)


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
def power(x: float, a: float) -> float:
    return math.pow(x, a)


@inlined
def power_log(x: float, a: float) -> float:
    """The derivative of x^a in a, with its limit at x = 0."""
    return 0.0 if x == 0.0 and a > 0.0 else math.pow(x, a) * log(x)


@inlined
def alternate(n: float) -> float:
    """(-1)^n for a whole n, and NaN for any other."""
    rest = abs(n - 2.0 * ((0.5 * n + _SHIFTER) - _SHIFTER))
    return 1.0 if rest == 0.0 else (-1.0 if rest == 1.0 else math.nan)
