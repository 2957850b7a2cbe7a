"""From checked expression trees to the source of a model's kernels, by way of SymPy.

Only a cache miss imports this module. No text of the user's reaches the source: names become
row numbers, and numbers are printed from floats.
"""

import ast
from collections.abc import Callable, Sequence
from typing import Any

import sympy
from sympy.printing.str import StrPrinter

from lpafit.engine.expressions import Trees, translate
from lpafit.engine.lanes import LANES

_MOST_STAGED = 32  # exponentials; each takes a row of the stack


def _opaque(name: str, *slopes: Callable[..., Any]) -> Any:
    """A function of `primitives` that SymPy may differentiate, but not rewrite."""

    def fdiff(self: Any, argindex: int = 1) -> Any:
        return slopes[argindex - 1](*self.args) if slopes else sympy.S.Zero

    return type(name, (sympy.Function,), {"fdiff": fdiff})


class where(sympy.Function):
    """A choice. Its derivative is a choice too, so the unused side cannot spoil it."""

    @classmethod
    def eval(cls, condition: Any, yes: Any, no: Any) -> Any:
        return yes if yes == no else None

    def _eval_derivative(self, symbol: Any) -> Any:
        condition, yes, no = self.args
        return where(condition, yes.diff(symbol), no.diff(symbol))


_exp: Any = _opaque("exp", lambda x: _exp(x))
_log = _opaque("log", lambda x: 1 / x)
_sqrt: Any = _opaque("sqrt", lambda x: 1 / (2 * _sqrt(x)))
_sin: Any = _opaque("sin", lambda x: _cos(x))
_cos: Any = _opaque("cos", lambda x: -_sin(x))
_alternate = _opaque("alternate")
_power_log = _opaque("power_log")
# SymPy's own rule, a * x**a / x, is NaN at x = 0, where populations often are.
_power: Any = _opaque("power", lambda x, a: a * _power(x, a - 1), lambda x, a: _power_log(x, a))
_less, _at_most, _equal = _opaque("less"), _opaque("at_most"), _opaque("equal")


def _raise(base: Any, exponent: Any) -> Any:
    if base == -1:
        return _alternate(exponent)
    if exponent.is_Integer and abs(exponent) <= 8 and not base.is_Number:
        return base**exponent
    return _power(base, exponent)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "number": lambda x: sympy.Integer(x) if x.is_integer() and abs(x) < 1e6 else sympy.Float(x),
    "**": _raise,
    "<": _less,
    "<=": _at_most,
    "==": _equal,
    "exp": _exp,
    "log": _log,
    "sqrt": _sqrt,
    "sin": _sin,
    "cos": _cos,
    "where": where,
}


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
        product = "*".join([base] * abs(exponent))
        return f"({product})" if exponent > 0 else f"(1.0/({product}))"


def _loop(reads: Sequence[str], writes: dict[str, Any]) -> str:
    shared, results = sympy.cse(list(writes.values()), symbols=sympy.numbered_symbols("s"))
    show = _Printer().doprint
    lines = [*reads, *(f"{symbol} = {show(value)}" for symbol, value in shared)]
    lines += [f"{place} = {show(value)}" for place, value in zip(writes, results, strict=True)]
    return f"    for lane in range({LANES}):\n" + "".join(f"        {line}\n" for line in lines)


def _kernel(name: str, symbols: Sequence[Any], rows: dict[int, Any]) -> str:
    """The kernel's source. Innermost exponentials get a loop of their own, which is a fifth faster:
    the processor can overlap short chains of dependent operations, but not one long chain."""
    reads = [f"{symbol} = block[{row * LANES} + lane]" for row, symbol in enumerate(symbols)]
    calls = {call for value in rows.values() for call in value.atoms(_exp)}
    inner = sorted((call for call in calls if not call.args[0].has(_exp)), key=str)[:_MOST_STAGED]
    places = [f"staged[{i * LANES} + lane]" for i in range(len(inner))]
    source = f"\n\ndef {name}(block):\n"
    if inner:
        source += f"    staged = scratch({len(inner) * LANES})\n"
        source += _loop(reads, {at: call.args[0] for at, call in zip(places, inner, strict=True)})
        source += f"    for i in range({len(inner) * LANES}):\n        staged[i] = exp(staged[i])\n"
    names = dict(zip(inner, sympy.symbols(f"e:{len(inner)}"), strict=True))
    reads += [f"{symbol} = {at}" for symbol, at in zip(names.values(), places, strict=True)]
    writes = {f"block[{row * LANES} + lane]": value.xreplace(names) for row, value in rows.items()}
    return source + _loop(reads, writes)


def generate(equations: Trees) -> str:
    """The source of the module that holds the model's kernels; `lanes` gives their layout."""
    d, m = len(equations.stages), len(equations.inputs)
    x, p, v = sympy.symbols(f"x:{d}"), sympy.symbols(f"p:{m}"), sympy.symbols(f"v:{d}")
    names = dict(zip((*equations.stages, *equations.inputs), (*x, *p), strict=True))

    def build(tree: ast.expr) -> Any:
        return translate(tree, names, _OPERATIONS)

    for name, tree in equations.terms:
        names[name] = build(tree)
    f = [build(tree) for tree in equations.following]
    slopes = [[fk.diff(xj) for xj in x] for fk in f]
    step, outputs = dict(enumerate(f)), 2 * d + m

    def nonzero(values: list[Any]) -> dict[int, Any]:
        return {outputs + row: value for row, value in enumerate(values) if value != 0}

    pushed = {d + m + k: sum(map(sympy.Mul, row, v)) for k, row in enumerate(slopes)}
    kernels = {
        "step": step,
        "tangent": step | pushed,
        "jacobian": step | nonzero([slope for row in slopes for slope in row]),
        "gradient": step | nonzero([fk.diff(pj) for fk in f for pj in p]),
        "events": nonzero([build(tree) for tree in equations.events]),
    }
    header = "import math\n\nfrom lpafit.engine.primitives import *\n"
    return header + "".join(_kernel(name, (*x, *p, *v), rows) for name, rows in kernels.items())
