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

# The least and the most arguments of each function.
FUNCTIONS = {
    **dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "abs"), (1, 1)),
    **dict.fromkeys(("min", "max"), (2, 4)),
    "where": (3, 3),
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
    **{name: getattr(math, name) for name in ("exp", "log", "sqrt", "sin", "cos")},
}


@dataclass(frozen=True, eq=False)
class Trees:
    """Checked expression trees, with the names that they may use."""

    stages: tuple[str, ...]
    inputs: tuple[str, ...]  # the parameters, then "t"
    terms: tuple[tuple[str, ast.expr], ...]
    following: tuple[ast.expr, ...]
    events: tuple[ast.expr, ...]  # a size and a chance for each event


def parse(text: object, names: Collection[str], place: str) -> ast.expr:
    """The tree of an expression in `names`. An error message starts with `place`."""
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise LpafitError(f'{place}: write the expression in quotes, such as "b * N".')
    # ^ is replaced as text because Python gives it a lower precedence than + and *.
    source = " ".join(str(text).replace("^", "**").split())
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
    _check(tree, names, place, source, 0)
    return tree


def _check(node: ast.expr, names: Collection[str], place: str, source: str, depth: int) -> None:
    def mistake(problem: str) -> LpafitError:
        return LpafitError(f"{place}, at {ast.get_source_segment(source, node)!r}: {problem}")

    if depth > MAX_DEPTH:
        raise LpafitError(f"{place}: nested over {MAX_DEPTH} deep. Name parts of it under [let].")
    parts: list[ast.expr]
    match node:
        case ast.Constant(value=value) if type(value) in (int, float):
            parts = []
        case ast.Name(id=name):
            if name not in names and name != "pi":
                raise mistake(f"unknown name. {suggestion(name, names)}")
            parts = []
        case ast.BinOp() | ast.UnaryOp() | ast.BoolOp() | ast.Compare():
            inner = list(ast.iter_child_nodes(node))
            parts = [part for part in inner if isinstance(part, ast.expr)]
            if not all(isinstance(part, (ast.expr, *_OPERATORS)) for part in inner):
                raise mistake(f"this operator is not allowed. {_ALLOWED}")
        case ast.Call(func=ast.Name(id=name), args=parts, keywords=[]):
            if name not in FUNCTIONS:
                raise mistake(f"unknown function {name!r}. {suggestion(name, FUNCTIONS)}")
            least, most = FUNCTIONS[name]
            if not least <= len(parts) <= most:
                wanted = str(least) if least == most else f"{least} to {most}"
                raise mistake(f"{name} takes {wanted} argument(s), not {len(parts)}.")
        case _:
            raise mistake(f"this is not allowed. {_ALLOWED}")
    for part in parts:
        _check(part, names, place, source, depth + 1)
    if not names_in(node) and not math.isfinite(value_of(node, {})):
        raise mistake("this is not a finite number. Check the arithmetic.")


def names_in(tree: ast.expr) -> list[str]:
    """Every use of a stage, parameter, term or t."""
    names = (node.id for node in ast.walk(tree) if isinstance(node, ast.Name))
    return [name for name in names if name not in FUNCTIONS and name != "pi"]


def value_of(tree: ast.expr, values: Mapping[str, float]) -> float:
    """The expression at one point, for checking a model; NaN where any part is undefined."""
    try:
        return float(translate(tree, values, _ON_FLOATS))
    except (ArithmeticError, ValueError):
        return math.nan


def translate(
    tree: ast.expr, names: Mapping[str, Any], operations: Mapping[str, Callable[..., Any]]
) -> Any:
    """Rebuild a checked tree from `names` and a few primitive `operations`. True is 1, false 0."""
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
        function = derived.get(node.func.id) or operations[node.func.id]
        return function(*map(build, node.args))

    return build(tree)
