import math

import pytest
from hypothesis import given, settings, strategies as st

from lpafit import LpafitError
from lpafit.engine.expressions import parse, value_of

POINT = {"x": 1.7, "y": -0.4}
LEAVES = st.sampled_from([("x", 1.7), ("y", -0.4), ("2", 2.0), ("0.5", 0.5), ("pi", math.pi)])
BINARY = {
    "({} + {})": lambda a, b: a + b,
    "({} - {})": lambda a, b: a - b,
    "({} * {})": lambda a, b: a * b,
    "({} / (1 + {}^2))": lambda a, b: a / (1 + b**2),
    "min({}, {})": min,
    "max({}, -{})": lambda a, b: max(a, -b),
    "({} >= {})": lambda a, b: float(a >= b),
    "({} != {})": lambda a, b: float(a != b),
    "({} and {})": lambda a, b: float(bool(a and b)),
    "where({} < 1, abs({}), 3)": lambda a, b: abs(b) if a < 1 else 3.0,
}


def joined(children):
    return st.tuples(st.sampled_from(list(BINARY)), children, children).map(
        lambda p: (p[0].format(p[1][0], p[2][0]), BINARY[p[0]](p[1][1], p[2][1]))
    )


@settings(max_examples=200)
@given(st.recursive(LEAVES, joined, max_leaves=12))
def test_an_expression_has_the_value_that_it_was_built_with(case):
    text, value = case
    assert value_of(parse(text, POINT, "here"), POINT) == pytest.approx(value)


@settings(max_examples=500)
@given(st.text("xy12e.+-*/^(),<=[]'_:# \n\0λ", max_size=14))
def test_any_text_is_read_or_refused_with_its_place(text):
    try:
        assert isinstance(value_of(parse(text, POINT, "here"), POINT), float)
    except LpafitError as error:
        assert str(error).startswith("here")


@pytest.mark.parametrize(
    ("text", "value"), [("2*x^2 + 1", 6.78), ("-x^2", -2.89), ("1 < x < 2", 1)]
)
def test_precedence_is_that_of_mathematics(text, value):
    assert value_of(parse(text, POINT, "here"), POINT) == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')", "x.real", "x[0]", "lambda: 1", "x if y else 1", "'a'", "x % 2", "not x",
        "x in y", "exp(x, y)", "exp(x=1)", "max(*x)", "True", "1j", "9**9**9**9", "1/0", "1e999",
        "x # + y", "exp", "-" * 100 + "x", "x+" * 2000 + "x", "(" * 500 + "x" + ")" * 500,
    ],
)  # fmt: skip
def test_forbidden_syntax(text):
    with pytest.raises(LpafitError, match=r"^here"):
        parse(text, POINT, "here")
