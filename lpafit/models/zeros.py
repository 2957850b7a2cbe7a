"""Whether an equation gives 0 when some states are 0, for all other states and inputs.

The equation is worked through on what is known of each value: the signs that it may have, and a
fingerprint. The signs show that max(N - h, 0) is 0 for h >= 0. The fingerprint is the value in
arithmetic modulo a large prime, with each name an arbitrary number, and shows that H - H * 1 is 0.
SymPy could do the second, but is slow to import. What cannot be shown counts as not 0.
"""

import ast
import functools
import itertools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

import numpy as np

from lpafit.engine.expressions import names_in, translate
from lpafit.models.definition import Definition

_PRIME = 2**127 - 1
# A sign is -inf, -1, 0, 1 or inf. An undefined value has none.
_FINITE = frozenset([-1.0, 0.0, 1.0])
_COUNT = frozenset([0.0, 1.0])

_NUMERIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "<": np.less,
    "<=": np.less_equal,
    "==": np.equal,
    "min": np.minimum,
    "max": np.maximum,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tanh", "abs")},
}
_MODULAR: dict[str, Callable[[int, int], int]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda a, b: a * pow(b, -1, _PRIME) if b else _arbitrary("/", a),
}


@dataclass(frozen=True)
class _Value:
    signs: frozenset[float]
    fingerprint: int
    exactly: float | None = None
    varies: bool = False  # with the state or the time, and not with parameters alone

    def __add__(self, other: "_Value") -> "_Value":
        return _apply("+", self, other)

    def __sub__(self, other: "_Value") -> "_Value":
        return _apply("-", self, other)

    def __mul__(self, other: "_Value") -> "_Value":
        return _apply("*", self, other)

    def __rmul__(self, other: int) -> "_Value":
        return _number(other) * self

    def __truediv__(self, other: "_Value") -> "_Value":
        return _apply("/", self, other)

    def __neg__(self) -> "_Value":
        return _number(0) - self


def _arbitrary(*parts: object) -> int:
    return int.from_bytes(blake2b(repr(parts).encode(), digest_size=16).digest()) % _PRIME


def _signs(*values: float) -> frozenset[float]:
    return frozenset(x if math.isinf(x) else float(np.sign(x)) for x in values if not math.isnan(x))


def _number(x: float) -> _Value:
    if not math.isfinite(x):
        return _Value(_signs(x), _arbitrary(x), x)
    above, below = x.as_integer_ratio()
    return _Value(_signs(x), _MODULAR["/"](above, below) % _PRIME, x + 0.0)


@np.errstate(all="ignore")
def _evaluated(name: str, *arguments: float) -> float:
    return float(_NUMERIC[name](*arguments))


@functools.cache
def _possible(name: str, *signs: frozenset[float]) -> frozenset[float]:
    """The signs of a result. Sizes below, at and above 1 bring out all that an operation has."""
    if name in ("sin", "cos"):
        return _FINITE
    samples = [[sign * size for sign in one for size in (0.5, 1.0, 2.0)] for one in signs]
    return _signs(*(_evaluated(name, *point) for point in itertools.product(*samples)))


def _apply(name: str, *arguments: _Value) -> _Value:
    known = [one.exactly for one in arguments if one.exactly is not None]
    # Even 0 / 0, so that F * M / (F + M), which is 0 without F, is 0 without both.
    if (name == "*" and 0 in known) or (name == "/" and arguments[0].exactly == 0):
        return _number(0)
    if len(known) == len(arguments):
        return _number(_evaluated(name, *known))
    signs, prints = [one.signs for one in arguments], [one.fingerprint for one in arguments]
    if name == "**":
        base, exponent = arguments
        if base.exactly == 1 or exponent.exactly == 0:
            return _number(1)
        if base.exactly == 0 and not exponent.varies:
            signs[1] -= {0.0}  # N^theta is 0, though theta's bounds may include 0 itself
    possible = _possible(name, *signs)
    fingerprint = _MODULAR[name](*prints) % _PRIME if name in _MODULAR else _arbitrary(name, prints)
    if possible == {0} or (fingerprint == 0 and 0 in possible):
        return _number(0)
    if (fingerprint == 1 and 1 in possible) or (name in ("<", "<=", "==") and possible == {1}):
        return _number(1)
    return _Value(possible, fingerprint, varies=any(one.varies for one in arguments))


def _where(condition: _Value, yes: _Value, no: _Value) -> _Value:
    if 0 not in condition.signs or yes == no:
        return yes
    if condition.signs == {0}:
        return no
    fingerprint = _arbitrary("where", condition.fingerprint, yes.fingerprint, no.fingerprint)
    return _Value(yes.signs | no.signs, fingerprint, varies=True)


def _folded(name: str, first: _Value, *rest: _Value) -> _Value:
    if not rest:
        return _apply(name, first)
    return functools.reduce(functools.partial(_apply, name), rest, first)


_OPERATIONS: dict[str, Callable[..., _Value]] = {
    **{name: functools.partial(_folded, name) for name in _NUMERIC},
    "number": _number,
    "where": _where,
}


class Zeros:
    """The equations of one model, for parameters anywhere within their bounds."""

    def __init__(self, model: Definition) -> None:
        equations = model.equations
        self._uses, self._terms = model.uses, dict(equations.terms)
        self._trees = dict(zip(equations.stages, equations.following, strict=True))
        signs = dict.fromkeys([*equations.stages, "t"], _COUNT)
        signs |= dict.fromkeys(model.readings, _FINITE)
        self._values = {k: _Value(signs[k], _arbitrary(k), varies=True) for k in signs}
        for name, parameter in model.parameters.items():
            low, high = np.sign([parameter.min, parameter.max])
            possible = frozenset(sign for sign in _FINITE if low <= sign <= high)
            self._values[name] = _Value(possible, _arbitrary(name))
        self._known: dict[tuple[str, frozenset[str]], bool] = {}

    def keeps(self, state: str, zeros: frozenset[str]) -> bool:
        """Whether the state's next value is 0, wherever it is finite, while `zeros` are all 0."""
        key = state, zeros & self._uses[state]
        if key not in self._known:
            values = self._values | dict.fromkeys(key[1], _number(0))
            self._known[key] = self._value(self._trees[state], values).signs & _FINITE == {0}
        return self._known[key]

    def _value(self, tree: ast.expr, values: dict[str, _Value]) -> Any:
        for name in names_in(tree):
            if name not in values:
                values[name] = self._value(self._terms[name], values)
        return translate(tree, values, _OPERATIONS)
