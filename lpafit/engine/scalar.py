"""What a very large kernel calls in order to compile quickly, at the price of vectorisation.

LLVM's time grows faster than the length of a loop that it inlines into and vectorises.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from lpafit.engine.jit import helper


@intrinsic
def one_lane_at_a_time(context: Any) -> Any:
    """An empty instruction that keeps the loop around it from being vectorised."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
        return target.get_dummy_value()

    return types.void(), generate


@intrinsic
def _never_inline(context: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.add("noinline")
        return target.get_dummy_value()

    return types.void(), generate


@helper
def apart(function: Callable[..., float], *arguments: float) -> float:
    """Call a function that would otherwise be inlined."""
    _never_inline()
    return function(*arguments)
