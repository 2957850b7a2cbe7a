"""The expression language of model files: checked with `ast`, and never run as Python."""

import ast
import functools
import math
import operator
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from lpafit.common.checks import suggestion
from lpafit.common.errors import LpafitError

MAX_LENGTH = 2_000
MAX_DEPTH = 60
MAX_LAG = 24

_LONGEST_CHAIN = 8  # a longer sum or product is halved, so that its length is no depth

# The least and the most arguments of each function.
FUNCTIONS = {
    **dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "abs"), (1, 1)),
    **dict.fromkeys(("min", "max"), (2, 4)),
    "where": (3, 3),
    **dict.fromkeys(("expm1", "log1p", "tanh", "logistic"), (1, 1)),
}
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_OPERATORS = (
    *_ARITHMETIC,
    *(ast.Pow, ast.USub, ast.UAdd, ast.And, ast.Or),
    *(ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq),
)
# ^ is replaced as text because Python gives it a lower precedence than + and *. The others come
# with an equation that was copied from a page.
_TYPED = str.maketrans({"^": "**", "−": "-", "–": "-", "×": "*", "\u200b": "", "\u2060": ""})
_ALLOWED = (
    "An expression may hold numbers, declared names, t, pi, + - * / ** ^, comparisons, "
    f"'and', 'or', and the functions {', '.join(FUNCTIONS)}."
)

_ON_FLOATS: dict[str, Callable[..., Any]] = {
    "number": float,
    "**": math.pow,
    "<": lambda a, b: float(a < b),
    "<=": lambda a, b: float(a <= b),
    "==": lambda a, b: float(a == b),
    "where": lambda condition, yes, no: yes if condition else no,
    "logistic": lambda x: math.exp(min(x, 0.0)) / (1.0 + math.exp(-abs(x))),
    **{name: getattr(math, name) for name in ("exp", "log", "sqrt", "sin", "cos")},
    **{name: getattr(math, name) for name in ("expm1", "log1p", "tanh")},
}


@dataclass(frozen=True, eq=False)
class Trees:
    """Checked expression trees, with the names that they may use."""

    stages: tuple[str, ...]  # the whole state, lags included
    inputs: tuple[str, ...]  # the parameters, the readings of covariates, then "t"
    terms: tuple[tuple[str, ast.expr], ...]
    following: tuple[ast.expr, ...]
    events: tuple[ast.expr, ...]  # a size and a chance for each event
    observed: tuple[ast.expr, ...] = ()  # an expected count and a shape for each counted column
    births: tuple[ast.expr, ...] = ()  # one for each stage, or none


def shifted(name: str, shift: int) -> str:
    """The name of a stage or covariate that many steps later: 'N[t-1]', or 'N' for 0."""
    return f"{name}[t{shift:+d}]" if shift else name


def unshifted(name: str) -> tuple[str, int]:
    """The reverse of `shifted`."""
    base, _, index = name.partition("[t")
    return base, int(index[:-1] or 0)


def parse(
    text: object, names: Collection[str], place: str, latest: Mapping[str, int] | None = None
) -> ast.expr:
    """The tree of an expression in `names`. An error message starts with `place`.

    `latest` holds the names that may be shifted in time, each with its greatest shift. In the
    tree, N[t-1] is one name.
    """
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise LpafitError(f'{place}: write the expression in quotes, such as "b * N".')
    source = " ".join(str(text).translate(_TYPED).split())
    if len(source) > MAX_LENGTH:
        raise LpafitError(f"{place}: over {MAX_LENGTH:,} characters. Name parts of it under [let].")
    try:
        if "#" in source:
            raise SyntaxError("a comment must stand outside the quotes")
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = getattr(error, "msg", "it is malformed or too deeply nested")
        raise LpafitError(
            f"{place}: cannot read {source!r}: {reason}. Check the brackets, and write * for "
            "every product."
        ) from None
    return _Checker(names, latest or {}, place, source).checked(tree, 0)


@dataclass(frozen=True)
class _Checker:
    names: Collection[str]
    latest: Mapping[str, int]
    place: str
    source: str

    def _mistake(self, node: ast.expr, problem: str) -> LpafitError:
        at = ast.get_source_segment(self.source, node) or self.source
        return LpafitError(f"{self.place}, at {at!r}: {problem}")

    def checked(self, node: ast.expr, depth: int) -> ast.expr:
        """The node with its lags as names and its long chains halved, if all of it is allowed."""
        if depth > MAX_DEPTH:
            raise LpafitError(
                f"{self.place}: nested over {MAX_DEPTH} deep. Name parts of it under [let]."
            )

        def inner(part: ast.expr) -> ast.expr:
            return self.checked(part, depth + 1)

        node = _halved(node)
        if not all(isinstance(part, _OPERATORS) for part in _operators(node)):
            raise self._mistake(node, f"this operator is not allowed. {_ALLOWED}")
        match node:
            case ast.Constant(value=value) if type(value) in (int, float):
                pass
            case ast.Name(id=name):
                if name not in self.names and name != "pi":
                    raise self._mistake(node, f"unknown name. {suggestion(name, self.names)}")
            case ast.Subscript(value=ast.Name() as base) if self.latest:
                inner(base)
                return ast.Name(self._lag(node, base.id))
            case ast.BinOp():
                node.left, node.right = inner(node.left), inner(node.right)
            case ast.UnaryOp():
                node.operand = inner(node.operand)
            case ast.BoolOp():
                node.values = [inner(part) for part in node.values]
            case ast.Compare():
                node.left = inner(node.left)
                node.comparators = [inner(part) for part in node.comparators]
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                self._check_call(node, name)
                node.args = [inner(part) for part in node.args]
            case _:
                raise self._mistake(node, f"this is not allowed. {_ALLOWED}")
        if not names_in(node) and not math.isfinite(value_of(node, {})):
            raise self._mistake(node, "this is not a finite number. Check the arithmetic.")
        return node

    def _check_call(self, node: ast.Call, name: str) -> None:
        if name in self.latest and name not in FUNCTIONS:
            raise self._mistake(
                node, f"write {name}[t-1] for a lag, or {name} * (...) to multiply."
            )
        if name not in FUNCTIONS:
            raise self._mistake(node, f"unknown function {name!r}. {suggestion(name, FUNCTIONS)}")
        least, most = FUNCTIONS[name]
        if not least <= len(node.args) <= most:
            wanted = str(least) if least == most else f"{least} to {most}"
            raise self._mistake(node, f"{name} takes {wanted} argument(s), not {len(node.args)}.")

    def _lag(self, node: ast.Subscript, name: str) -> str:
        if name not in self.latest:
            raise self._mistake(
                node,
                f"only a stage or a covariate has earlier values, and {name} is neither. Put the "
                "lag on the stages or covariates themselves.",
            )
        match node.slice:
            case ast.Name(id="t"):
                shift = 0
            case ast.BinOp(
                ast.Name(id="t"), ast.Add() | ast.Sub() as sign, ast.Constant(value=steps)
            ) if type(steps) is int:
                shift = steps if isinstance(sign, ast.Add) else -steps
            case _:
                raise self._mistake(node, f"write a lag in whole steps from t, as in {name}[t-1].")
        if shift > self.latest[name]:
            raise self._mistake(
                node,
                "this is not yet known when the step is taken. The latest value that an equation "
                f"may read is {shifted(name, self.latest[name])}.",
            )
        if shift < -MAX_LAG:
            raise self._mistake(node, f"a lag may be {MAX_LAG} steps at most. Use longer steps.")
        return shifted(name, shift)


def _operators(node: ast.expr) -> list[ast.AST]:
    if isinstance(node, ast.BinOp | ast.UnaryOp | ast.BoolOp):
        return [node.op]
    return list(node.ops) if isinstance(node, ast.Compare) else []


def _halved(node: ast.expr) -> ast.expr:
    """A long sum or product as a balanced tree, and any other node as it is."""
    for direct, inverse in ((ast.Add, ast.Sub), (ast.Mult, ast.Div)):
        links, first = [], node
        while isinstance(first, ast.BinOp) and isinstance(first.op, direct | inverse):
            links.append((first.right, isinstance(first.op, inverse)))
            first = first.left
        if len(links) < _LONGEST_CHAIN:
            continue
        links = [(first, False), *reversed(links)]
        while len(links) > 1:
            paired: list[tuple[ast.expr, bool]] = [
                (ast.BinOp(left, direct() if inverted == other else inverse(), right), inverted)
                for (left, inverted), (right, other) in zip(links[::2], links[1::2], strict=False)
            ]
            links = paired + links[2 * len(paired) :]
        return links[0][0]
    return node


def names_in(tree: ast.expr) -> list[str]:
    """Every use of a stage, parameter, covariate, term or t. One may share a function's name."""
    nodes = list(ast.walk(tree))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    names = (node.id for node in nodes if isinstance(node, ast.Name) and node not in called)
    return [name for name in names if name != "pi"]


def parts_of(tree: ast.expr) -> int:
    """How many names, numbers and operations the tree holds."""
    return sum(isinstance(node, ast.expr) for node in ast.walk(tree))


def value_of(tree: ast.expr, values: Mapping[str, float]) -> float:
    """The expression at one point, for checking a model; NaN where any part is undefined."""
    try:
        return float(translate(tree, values, _ON_FLOATS))
    except (ArithmeticError, ValueError):
        return math.nan


def translate(
    tree: ast.expr,
    names: Mapping[str, Any],
    operations: Mapping[str, Callable[..., Any]],
    finish: Callable[[Any], Any] = lambda value: value,
) -> Any:
    """Rebuild a checked tree from `names` and a few primitive `operations`. True is 1, false 0.

    The value of every node passes through `finish`.
    """
    number, less, equal, where = (operations[key] for key in ("number", "<", "==", "where"))
    zero, one = number(0.0), number(1.0)
    comparisons = {
        ast.Lt: less,
        ast.LtE: operations["<="],
        ast.Gt: lambda a, b: less(b, a),
        ast.GtE: lambda a, b: operations["<="](b, a),
        ast.Eq: equal,
        ast.NotEq: lambda a, b: one - equal(a, b),
    }
    derived = {
        "abs": lambda a: where(less(a, zero), -a, a),
        "min": lambda *args: functools.reduce(lambda a, b: where(less(b, a), b, a), args),
        "max": lambda *args: functools.reduce(lambda a, b: where(less(a, b), b, a), args),
    }

    def build(node: Any) -> Any:
        return finish(rebuilt(node))

    def rebuilt(node: Any) -> Any:
        match node:
            case ast.Constant():
                return number(float(node.value))  # type: ignore[arg-type]
            case ast.Name():
                return number(math.pi) if node.id == "pi" else names[node.id]
            case ast.UnaryOp():
                return -build(node.operand) if type(node.op) is ast.USub else build(node.operand)
            case ast.BinOp():
                combine = _ARITHMETIC.get(type(node.op), operations["**"])
                return combine(build(node.left), build(node.right))
            case ast.BoolOp(op=ast.And()):
                return math.prod(one - equal(build(part), zero) for part in node.values)
            case ast.BoolOp():
                return one - math.prod(equal(build(part), zero) for part in node.values)
            case ast.Compare():
                sides = [build(side) for side in (node.left, *node.comparators)]
                tests = zip(node.ops, sides, sides[1:], strict=False)
                return math.prod(comparisons[type(op)](a, b) for op, a, b in tests)
        function = operations.get(node.func.id) or derived[node.func.id]
        return function(*map(build, node.args))

    return build(tree)
