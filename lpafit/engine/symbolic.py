"""A model's expressions in SymPy: built, differentiated, and rewritten to keep their digits.

SymPy's work grows exponentially with nesting, and it recurses. So an expression that outgrows a
small size is set aside as a *part*, which stands in the rest as a symbol, and the chain rule joins
the parts' derivatives. Most models have no parts.
"""

import ast
import functools
from collections.abc import Callable, Mapping
from typing import Any

import sympy

from lpafit.engine.expressions import translate

_LARGEST_ARGUMENT = 40  # nodes
_LARGEST_EXPRESSION = 100
_DEEPEST = 10
_MOST_FACTORS = 10  # the product rule's work grows as their cube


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


exp: Any = _opaque("exp", lambda x: exp(x))
_expm1 = _opaque("expm1", exp)
_log = _opaque("log", lambda x: 1 / x)
_log1p = _opaque("log1p", lambda x: 1 / (1 + x))
_sqrt: Any = _opaque("sqrt", lambda x: 1 / (2 * _sqrt(x)))
_sin: Any = _opaque("sin", lambda x: _cos(x))
_cos: Any = _opaque("cos", lambda x: -_sin(x))
# Products, since 1 - logistic(x) and 1 - tanh(x)^2 round to 0 in the tails.
_logistic: Any = _opaque("logistic", lambda x: _logistic(x) * _logistic(-x))
_tanh = _opaque("tanh", lambda x: 4 * _logistic(2 * x) * _logistic(-2 * x))
_alternate = _opaque("alternate")
_power_log = _opaque("power_log")
# SymPy's own rule, a * x**a / x, is NaN at x = 0, where populations often are.
power: Any = _opaque("power", lambda x, a: a * power(x, a - 1), lambda x, a: _power_log(x, a))
_power_m1 = _opaque("power_m1")
_log_near_one = _opaque("log_near_one")
_chain = _opaque("chain")

_FUNCTIONS = {
    "<": _opaque("less"),
    "<=": _opaque("at_most"),
    "==": _opaque("equal"),
    **{f.__name__: f for f in (exp, _expm1, _log, _log1p, _sqrt, _sin, _cos, _tanh, _logistic)},
    "where": where,
}


def _number(x: float) -> Any:
    return sympy.Integer(x) if x.is_integer() and abs(x) < 1e6 else sympy.Float(x)


@functools.lru_cache(maxsize=4096)
def _extent(value: Any) -> tuple[int, int]:
    """The number of nodes, and the depth."""
    inner = [_extent(argument) for argument in value.args]
    return 1 + sum(size for size, _ in inner), 1 + max((depth for _, depth in inner), default=0)


class Program:
    """Expressions that may share parts. `parts` defines each after those that it reads."""

    def __init__(self) -> None:
        self.parts: dict[Any, Any] = {}
        self._symbols: dict[Any, Any] = {}
        self._operations: dict[str, Any] = {
            "number": _number,
            "**": self._raised,
            **{name: functools.partial(self._called, f) for name, f in _FUNCTIONS.items()},
        }

    def build(self, tree: ast.expr, names: Mapping[str, Any]) -> Any:
        """The expression of a checked tree."""
        return translate(tree, names, self._operations, self._bounded)

    def slopes(self, value: Any) -> dict[Any, Any]:
        """The derivatives of an expression, by the symbols that it reads, through its parts."""
        found = dict(_partials(value))
        for part in reversed(list(self.parts)):
            if part in found:
                outer = self._named(found.pop(part))
                for symbol, inner in _partials(self.parts[part]).items():
                    link = outer * inner if outer.is_Number else _chain(outer, inner)
                    found[symbol] = found.get(symbol, 0) + link
        return found

    def _named(self, value: Any) -> Any:
        if value.is_Atom:
            return value
        if value not in self._symbols:
            self._symbols[value] = sympy.Symbol(f"u{len(self.parts)}")
            self.parts[self._symbols[value]] = value
        return self._symbols[value]

    def _bounded(self, value: Any, largest: int = _LARGEST_EXPRESSION, spare: int = 4) -> Any:
        while value.is_Mul and len(value.args) > _MOST_FACTORS:
            first, last = value.args[:-_MOST_FACTORS], value.args[-_MOST_FACTORS:]
            value = sympy.Mul(*first, self._named(sympy.Mul(*last)))
        size, depth = _extent(value)
        if size <= largest and depth <= _DEEPEST + spare:
            return value
        # A sum keeps in sight what `precise` may yet pair up: a number, and a few bare powers.
        terms = sympy.Add.make_args(value)
        bare = [term for term in terms if _exponent(term.as_coeff_Mul()[1]) is not None][:2]
        kept = [term for term in terms if term.is_Number]
        if spare:
            kept += [term for term in bare if _extent(term)[0] <= largest // 2 and len(terms) > 1]
        return sympy.Add(*kept, self._named(sympy.Add(*(t for t in terms if t not in kept))))

    def _argument(self, value: Any) -> Any:
        return self._bounded(value, _LARGEST_ARGUMENT, spare=0)

    def _called(self, function: Any, *arguments: Any) -> Any:
        return function(*map(self._argument, arguments))

    def _raised(self, base: Any, exponent: Any) -> Any:
        base, exponent = self._argument(base), self._argument(exponent)
        if base == -1:
            return _alternate(exponent)
        if exponent.is_Integer and abs(exponent) <= 8 and not base.is_Number:
            # Powers of powers would multiply out, to any size.
            nested = any(abs(inner.exp) > 1 for inner in base.atoms(sympy.Pow))
            return (self._named(base) if nested else base) ** exponent
        return power(base, exponent)


@functools.lru_cache(maxsize=4096)
def _partials(value: Any) -> Mapping[Any, Any]:
    symbols = sorted(value.free_symbols, key=str)
    slopes = {symbol: _with_limits(value.diff(symbol), value) for symbol in symbols}
    return {symbol: slope for symbol, slope in slopes.items() if slope != 0}


def _with_limits(slope: Any, original: Any) -> Any:
    """The slope with x * x^(a - 1) as 0 at x = 0. The product rule gives it for x * g(x^a), and
    it would make the growth rate of an empty population NaN whenever a < 1."""
    roots = {node for node in slope.atoms(sympy.Pow) if node.base.func is _sqrt and node.exp == -1}
    steep = (slope.atoms(power) | roots) - original.atoms(power, sympy.Pow)

    def guarded(product: Any) -> Any:
        powers = [factor.as_base_exp() for factor in product.args]
        bare = [base for base, times in powers if base.is_Symbol and times > 0]
        guards = {}
        for node in steep:
            base = node.base.args[0] if node in roots else node.args[0]
            if any(factor in bare for factor in sympy.Mul.make_args(base)):
                guards[node] = where(base, node, 0)
        return product.xreplace(guards)

    return slope.replace(lambda node: node.is_Mul, guarded) if steep else slope


def precise(value: Any) -> Any:
    """The expression with expm1 and log1p where the plain forms would cancel.

    1 - exp(-x) is 0 below 1e-16, which would kill a rare stage for good. This is done last, when
    SymPy has already made exp(-x) of 1 - (1 - exp(-x)), where the plain form is the precise one.
    """
    return value.replace(lambda node: node.is_Add or node.func is _log, _rewritten)


def _rewritten(node: Any) -> Any:
    if node.func is _log:
        excess = _less_one(node.args[0])
        return node if excess is None else _log_near_one(node.args[0], excess)
    terms = list(node.args)
    for term in node.args:
        for factor, less_one in _near_one(term):
            rest = term / factor
            pair = [term, *sympy.Add.make_args(-rest)]
            if all(one in terms for one in pair):
                terms = [*(one for one in terms if one not in pair), rest * less_one]
    return node if len(terms) == len(node.args) else sympy.Add(*terms)


def _less_one(value: Any) -> Any:
    """value - 1 if the 1 cancels on paper, as in 1 + x or k / (k + x), and otherwise None."""
    above, below = sympy.fraction(value)
    terms = [len(sympy.Add.make_args(side)) for side in (above - below, above, below)]
    return (above - below) / below if terms[0] <= terms[1] + terms[2] - 2 else None


def _exponent(factor: Any) -> Any:
    """u if the factor is exp(u) or a whole power of one, and otherwise None."""
    base, times = factor.as_base_exp()
    return base.args[0] * times if base.func is exp else None


def _near_one(term: Any) -> list[tuple[Any, Any]]:
    """The factors of a term that may be near 1, each with a precise form of itself less 1."""
    factors = sympy.Mul.make_args(term)
    exponentials = [factor for factor in factors if _exponent(factor) is not None]
    found = [(factor, _expm1(_exponent(factor))) for factor in exponentials]
    if len(exponentials) > 1:
        found.append((sympy.Mul(*exponentials), _expm1(sum(map(_exponent, exponentials)))))
    for factor in factors:
        base, times = factor.as_base_exp()
        if base.func is _logistic and times == 1:
            found.append((factor, -_logistic(-base.args[0])))
        elif base.func is power:
            base, times = base.args[0], times * base.args[1]
            excess = _less_one(base)
            found.append((factor, _power_m1(base, base - 1 if excess is None else excess, times)))
        elif base.is_Add and times != 1 and (excess := _less_one(base)) is not None:
            less_one = -excess / base if times == -1 else _power_m1(base, excess, times)
            found.append((factor, less_one))
    return found
