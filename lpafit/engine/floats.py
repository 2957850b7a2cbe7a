"""Work on the bits and the rounding errors of floats, for compiled code only."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from lpafit.engine.jit import helper

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@intrinsic
def times_power_of_two(context: Any, value: Any, shifted: Any) -> Any:
    """value * 2^k, where the low bits of `shifted` hold k + 2 * 1023.

    It takes two factors, so that overflow and gradual underflow come out right.
    """

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result, integer = arguments[0], target.get_value_type(types.uint64)
        bits = builder.bitcast(arguments[1], integer)
        half = builder.lshr(bits, integer(1))
        for exponent in (half, builder.sub(bits, half)):
            factor = builder.bitcast(builder.shl(exponent, integer(52)), result.type)
            result = builder.fmul(result, factor)
        return result

    return types.float64(types.float64, types.float64), generate


@intrinsic
def split(context: Any, x: Any) -> Any:
    """(m, k) with x = m 2^k and m between 1/√2 and √2, for a positive x that is not subnormal."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        long, short = (target.get_value_type(kind) for kind in (types.int64, types.int32))
        real, bits = arguments[0].type, builder.bitcast(arguments[0], long)
        k = builder.ashr(builder.sub(bits, long(_ROOT_HALF_BITS)), long(52))
        m = builder.bitcast(builder.sub(bits, builder.shl(k, long(52))), real)
        parts = [m, builder.sitofp(builder.trunc(k, short), real)]
        return target.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float64, 2)(types.float64), generate


@intrinsic
def fused(context: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, rounded once."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


def _unfused(function: Callable[..., Any]) -> Any:
    """An inlined helper in which every operation rounds as it is written."""
    return helper(function, forceinline=True, fastmath=False)


@_unfused
def exact_product(a: float, b: float) -> tuple[float, float]:
    """a * b, and what rounding took from it."""
    product = a * b
    return product, fused(a, b, -product)


@_unfused
def exact_sum(a: float, b: float) -> tuple[float, float]:
    """a + b, and what rounding took from it, where a is 0 or its exponent is at least b's."""
    total = a + b
    return total, b - (total - a)
