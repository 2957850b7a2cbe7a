"""A model's expressions as MathML, which browsers typeset with no script and no network."""

import ast
import re
import unicodedata
from collections.abc import Collection
from typing import Any, NamedTuple

from markupsafe import Markup

from lpafit.engine.expressions import unshifted

# How tightly a piece binds: it needs brackets inside one that binds tighter.
_LOGIC, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(6)
_GREEK = "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi"
_LETTERS = {
    name: unicodedata.lookup(f"GREEK SMALL LETTER {name.replace('lambda', 'lamda')}")
    for name in [*_GREEK.split(), "chi", "psi", "omega"]
}
_MINUS = "\N{MINUS SIGN}"
_SIGNS: dict[type, str] = {
    **{
        ast.Add: "+",
        ast.Sub: _MINUS,
        ast.UAdd: "+",
        ast.USub: _MINUS,
        ast.And: "and",
        ast.Or: "or",
    },
    **{ast.Lt: "<", ast.LtE: "≤", ast.Gt: ">", ast.GtE: "≥", ast.Eq: "=", ast.NotEq: "≠"},
}
_SPACE = Markup('<mspace width="0.17em"></mspace>')


class _Piece(NamedTuple):
    markup: Markup
    binding: int = _ATOM


def _tag(name: str, *inside: str) -> Markup:
    """An element. What is inside is escaped, unless it is Markup already."""
    return Markup("<{0}>{1}</{0}>").format(name, Markup("").join(inside))


def _bracketed(*inside: Markup) -> Markup:
    # Without a font for mathematics, a bracket that is left to stretch is drawn too wide.
    tall = any("<mfrac" in part or "<mtable" in part for part in inside)
    bracket = Markup("<mo>{}</mo>" if tall else '<mo stretchy="false">{}</mo>')
    return _tag("mrow", bracket.format("("), *inside, bracket.format(")"))


def _within(piece: _Piece, binding: int) -> Markup:
    return piece.markup if piece.binding >= binding else _bracketed(piece.markup)


def _number(value: float) -> _Piece:
    digits, _, power = f"{value:.12g}".partition("e")
    if not power:
        return _Piece(_tag("mn", digits))
    ten = _tag("msup", _tag("mn", "10"), _tag("mn", str(int(power)).replace("-", _MINUS)))
    if digits == "1":
        return _Piece(ten, _POWER)
    return _Piece(
        _tag("mrow", _tag("mn", digits), _tag("mo", "\N{MULTIPLICATION SIGN}"), ten), _SUM
    )


class Typesetter:
    """Sets expressions in which the `timed` names, the stages and covariates, carry a time."""

    def __init__(self, timed: Collection[str]) -> None:
        self._timed = timed

    def symbol(self, name: str) -> Markup:
        """mu_l as a mu with a subscript, and N[t-1] as N with one."""
        name, shift = unshifted(name)
        parts = re.fullmatch(r"([^\W\d_]+)_?(\w*)", name)
        base, index = parts.groups() if parts else (name, "")
        if len(base) > 1 and base not in _LETTERS:
            base, index = name, ""
        letter = _tag("mi", _LETTERS.get(base, base))
        below = [_tag("mn" if index.isdigit() else "mtext", index)] if index else []
        if name in self._timed:
            below += [_tag("mo", ","), _tag("mi", "t")] if index else [_tag("mi", "t")]
        if shift:
            below += [_tag("mo", "+" if shift > 0 else _MINUS), _tag("mn", str(abs(shift)))]
        return _tag("msub", letter, _tag("mrow", *below)) if below else letter

    def inline(self, name: str) -> Markup:
        """One name, to stand in a line of text."""
        return _tag("math", self.symbol(name))

    def equation(self, name: str, tree: ast.expr) -> Markup:
        """name = the expression."""
        sides = Markup("").join([self.symbol(name), _tag("mo", "="), self._set(tree).markup])
        return Markup('<math displaystyle="true">{}</math>').format(sides)

    def _set(self, node: Any) -> _Piece:
        match node:
            case ast.Constant():
                return _number(float(node.value))  # type: ignore[arg-type]
            case ast.Name():
                return _Piece(self.symbol(node.id))
            case ast.UnaryOp():
                sign = _tag("mo", _SIGNS[type(node.op)])
                return _Piece(_tag("mrow", sign, _within(self._set(node.operand), _PRODUCT)), _SUM)
            case ast.BinOp():
                return self._arithmetic(node)
            case ast.BoolOp():
                word = _tag("mo", _SIGNS[type(node.op)])
                each = [_within(self._set(part), _COMPARISON) for part in node.values]
                return _Piece(_tag("mrow", word.join(each)), _LOGIC)
            case ast.Compare():
                row = [_within(self._set(node.left), _SUM)]
                for op, side in zip(node.ops, node.comparators, strict=True):
                    row += [_tag("mo", _SIGNS[type(op)]), _within(self._set(side), _SUM)]
                return _Piece(_tag("mrow", *row), _COMPARISON)
        return self._call(node.func.id, [self._set(part) for part in node.args])

    def _arithmetic(self, node: ast.BinOp) -> _Piece:
        left, right = self._set(node.left), self._set(node.right)
        match node.op:
            case ast.Div():
                return _Piece(_tag("mfrac", left.markup, right.markup), _POWER)
            case ast.Pow():
                return _Piece(_tag("msup", _within(left, _ATOM), right.markup), _POWER)
            case ast.Mult():
                sides = [_within(side, _PRODUCT) for side in (left, right)]
                if isinstance(node.left, ast.UnaryOp):
                    sides[0] = left.markup  # -c * N needs no brackets, but then binds as a sum
                # Side by side, two numbers would read as one, and two words as a phrase.
                digit = re.match(r"(<\w+>)*<mn>", sides[1])
                word = re.search(r"<mi>[^<]{2,}</mi>(?!<mspace)", sides[0] + sides[1])
                between = _tag("mo", "·") if digit or word else _SPACE
                signed = isinstance(node.left, ast.UnaryOp)
                return _Piece(_tag("mrow", between.join(sides)), _SUM if signed else _PRODUCT)
        sign, after = _tag("mo", _SIGNS[type(node.op)]), _within(right, _PRODUCT)
        return _Piece(_tag("mrow", _within(left, _SUM), sign, after), _SUM)

    def _call(self, name: str, arguments: list[_Piece]) -> _Piece:
        inside = [one.markup for one in arguments]
        if name == "sqrt":
            return _Piece(_tag("msqrt", *inside))
        if name == "abs":
            return _Piece(_tag("mrow", _tag("mo", "|"), *inside, _tag("mo", "|")))
        if name == "where":
            condition, yes, no = inside
            words = (_tag("mtext", "\N{NO-BREAK SPACE}".join(["", k, ""])) for k in ("if", "else"))
            return _Piece(_tag("mrow", yes, next(words), condition, next(words), no), _LOGIC)
        word = _tag("mi", {"log": "ln"}.get(name, name))
        call = _tag("mrow", word, _SPACE, _bracketed(_tag("mo", ",").join(inside)))
        return _Piece(call, _POWER)
