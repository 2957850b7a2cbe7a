"""From checked expression trees to the source of a model's kernels, by way of SymPy.

Only a cache miss imports this module. No text of the user's reaches the source: names become
row numbers, and numbers are printed from floats.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import sympy
from sympy.printing.str import StrPrinter

from lpafit.engine.expressions import Trees
from lpafit.engine.lanes import LANES
from lpafit.engine.symbolic import Program, exp, power, precise

_HEADER = """import math

from lpafit.engine.primitives import *
from lpafit.engine.scalar import apart, one_lane_at_a_time
"""
_MOST_STAGED = 32  # exponentials, and as many powers; each takes one or four rows of the stack
_MOST_FACTORS = 16  # of a whole power that is written as a product
# A loop with more long functions or more outputs than these takes minutes to vectorise.
_MOST_CALLS, _MOST_WRITES = 64, 300
_LONG_CALL = re.compile(r"\b(exp\w*|log\w*|power\w*|tanh)\(")


class _Printer(StrPrinter):
    def _print_Number(self, value: Any) -> str:
        return f"({float(value)!r})".replace("inf", "math.inf").replace("nan", "math.nan")

    _print_Float = _print_Rational = _print_Integer = _print_Zero = _print_Half = _print_Number
    _print_Infinity = _print_NegativeInfinity = _print_NaN = _print_Number

    def _print_ComplexInfinity(self, value: Any) -> str:
        return "math.nan"

    def _print_Pow(self, value: Any, rational: bool = False) -> str:
        # Products, because numba's integer power raises at zero and does not vectorise.
        base, exponent = f"({self._print(value.base)})", int(value.exp)
        if abs(exponent) > _MOST_FACTORS:
            return f"power({base}, {self._print(value.exp)})"
        product = "*".join([base] * abs(exponent))
        return f"({product})" if exponent > 0 else f"(1.0/({product}))"


def _loop(reads: Sequence[str], writes: Mapping[str, Any], parts: Mapping[Any, Any]) -> str:
    """A loop over lanes that works out the `parts`, in their order, and then the `writes`."""
    values = [*parts.values(), *writes.values()]
    shared, results = sympy.cse(values, symbols=sympy.numbered_symbols("s"))
    waiting, show, lines = dict(shared), _Printer().doprint, list(reads)

    def assign(place: Any, value: Any) -> None:
        # A shared value may read a part, so it is worked out only when it is first needed.
        for symbol in sorted(value.free_symbols, key=str):
            if symbol in waiting:
                assign(symbol, waiting.pop(symbol))
        lines.append(f"{place} = {show(value)}")

    for part, value in zip(parts, results, strict=False):
        assign(part, value)
    lines += [f"{symbol} = {show(value)}" for symbol, value in waiting.items()]
    lines += [f"{at} = {show(v)}" for at, v in zip(writes, results[len(parts) :], strict=True)]
    if len(writes) > _MOST_WRITES or len(_LONG_CALL.findall(" ".join(lines))) > _MOST_CALLS:
        lines = ["one_lane_at_a_time()", *(_LONG_CALL.sub(r"apart(\1, ", line) for line in lines)]
    return f"    for lane in range({LANES}):\n" + "".join(f"        {line}\n" for line in lines)


def _needed(rows: Mapping[int, Any], parts: Mapping[Any, Any]) -> dict[Any, Any]:
    """The parts that the rows read, at first hand or through other parts."""
    read = {symbol for value in rows.values() for symbol in value.free_symbols}
    for part, value in reversed(list(parts.items())):
        if part in read:
            read |= value.free_symbols
    return {part: precise(value) for part, value in parts.items() if part in read}


def _innermost(function: Any, rows: Mapping[int, Any], parts: Mapping[Any, Any]) -> list[Any]:
    """The rows' calls of the function that read no part, no exponential and no other such call."""
    calls = {call for value in rows.values() for call in value.atoms(function)}
    calls = {call for call in calls if call.free_symbols.isdisjoint(parts)}
    inner = [call for call in calls if not sympy.Tuple(*call.args).has(exp, function)]
    return sorted(inner, key=str)[:_MOST_STAGED]


def _in_rows(array: str, values: Sequence[Any]) -> dict[str, Any]:
    """Each value by its place in the array, a row to each."""
    return {f"{array}[{row * LANES} + lane]": value for row, value in enumerate(values)}


def _kernel(name: str, symbols: Sequence[Any], rows: Mapping[int, Any], program: Program) -> str:
    """The kernel's source. Innermost powers and exponentials get loops of their own, which is a
    fifth faster: the processor can overlap short chains of dependent operations, but not long."""
    parts = _needed(rows, program.parts)
    rows = {row: precise(value) for row, value in rows.items()}
    reads = [f"{symbol} = {at}" for at, symbol in _in_rows("block", symbols).items()]
    source = f"\n\ndef {name}(block):\n"

    def read_from(array: str, calls: list[Any]) -> dict[int, Any]:
        names = sympy.symbols(f"{array}:{len(calls)}")
        reads.extend(f"{symbol} = {at}" for at, symbol in _in_rows(array, names).items())
        done = dict(zip(calls, names, strict=True))
        return {row: value.xreplace(done) for row, value in rows.items()}

    if calls := _innermost(power, rows, parts):
        size, arguments = len(calls) * LANES, [call.args[i] for i in (0, 1) for call in calls]
        source += f"    raised = scratch({4 * size})\n"
        source += _loop(reads, _in_rows("raised", arguments), {})
        source += f"    powers(raised, {size})\n"
        rows = read_from("raised", calls)
    if calls := _innermost(exp, rows, parts):
        size, arguments = len(calls) * LANES, [call.args[0] for call in calls]
        source += f"    staged = scratch({size})\n"
        source += _loop(reads, _in_rows("staged", arguments), {})
        source += f"    for i in range({size}):\n        staged[i] = exp(staged[i])\n"
        rows = read_from("staged", calls)
    writes = {f"block[{row * LANES} + lane]": value for row, value in rows.items()}
    return source + _loop(reads, writes, parts)


def generate(equations: Trees) -> str:
    """The source of the module that holds the model's kernels; `lanes` gives their layout."""
    d, m = len(equations.stages), len(equations.inputs)
    x, p, v = sympy.symbols(f"x:{d}"), sympy.symbols(f"p:{m}"), sympy.symbols(f"v:{d}")
    names = dict(zip((*equations.stages, *equations.inputs), (*x, *p), strict=True))
    program = Program()
    for name, tree in equations.terms:
        names[name] = program.build(tree, names)
    f, events, observed, births = (
        [program.build(tree, names) for tree in trees]
        for trees in (equations.following, equations.events, equations.observed, equations.births)
    )

    def slopes(values: list[Any], symbols: Sequence[Any]) -> list[Any]:
        rows = map(program.slopes, values)
        return [row.get(symbol, sympy.S.Zero) for row in rows for symbol in symbols]

    def outputs(values: list[Any]) -> dict[int, Any]:
        return {2 * d + m + row: value for row, value in enumerate(values) if value != 0}

    step, jacobian = dict(enumerate(f)), slopes(f, x)
    pushed = {d + m + k: sum(map(sympy.Mul, jacobian[k * d : k * d + d], v)) for k in range(d)}
    kernels = {
        "step": step,
        "tangent": step | pushed,
        "jacobian": step | outputs(jacobian),
        "gradient": step | outputs(slopes(f, p)),
        "events": outputs(events),
        "observe": outputs(observed),
        "births": outputs(slopes(births, x)),
    }
    sources = (_kernel(name, (*x, *p, *v), rows, program) for name, rows in kernels.items())
    return _HEADER + "".join(sources)
