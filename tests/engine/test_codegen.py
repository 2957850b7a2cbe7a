import mpmath
import numpy as np
import pytest

from lpafit import Model
from lpafit.engine.expressions import value_of
from lpafit.engine.lanes import evaluate

PLAIN = {
    "1 - exp(-x)": lambda x: 1 - mpmath.exp(-x),
    "exp(x) - 1": lambda x: mpmath.exp(x) - 1,
    "log(1 + x)": lambda x: mpmath.log(1 + x),
    "log((k + x) / k)": lambda x: mpmath.log(1 + x / 0.75),
    "1 - (1 + x / k)^(-k)": lambda x: 1 - (1 + x / 0.75) ** -0.75,
    "1 - (k / (k + x))^k": lambda x: 1 - (1 + x / 0.75) ** -0.75,
    "1 - 1 / (1 + x)^2": lambda x: 1 - (1 + x) ** -2,
    "1 - 1 / (1 + x)": lambda x: x / (1 + x),
    "1 - (x / k)^0.01": lambda x: 1 - (x / 0.75) ** 0.01,
    "log(x / (k + x))": lambda x: mpmath.log(x / (0.75 + x)),
    "k + x - (k + x) * escaping": lambda x: (0.75 + x) * (1 - mpmath.exp(-0.75 * x)),
    "1 - k^x": lambda x: 1 - 0.75**x,
    "1 + x - escaping + x": lambda x: 1 + 2 * x - mpmath.exp(-0.75 * x),
    "3 * k - 3 * k * escaping": lambda x: 2.25 * (1 - mpmath.exp(-0.75 * x)),
    "2 * (1 - escaping * exp(-x))": lambda x: 2 * (1 - mpmath.exp(-1.75 * x)),
    "sqrt(attacked)": lambda x: mpmath.sqrt(1 - mpmath.exp(-0.75 * x)),
    "1 - attacked": lambda x: mpmath.exp(-0.75 * x),
    "1 - logistic(x)": lambda x: 1 / (1 + mpmath.exp(x)),
}


@pytest.mark.parametrize("x", [1e-200, 1e-20, 1e-9, 0.3, 80, 1e25])
def test_plain_forms_keep_their_digits(x):
    model = Model(
        parameters={"x": {"start": 1}, "k": {"start": 1}},
        let={"escaping": "exp(-k * x)", "attacked": "1 - escaping"},
        next={f"y{i}": text for i, text in enumerate(PLAIN)},
    )
    found = evaluate(model._kernel("step"), np.zeros(len(PLAIN)), [x, 0.75, 0])[0][0]
    with mpmath.workdps(250):
        wanted = [float(exact(mpmath.mpf(x))) for exact in PLAIN.values()]
    np.testing.assert_allclose(found, wanted, rtol=1e-14)


def nested(form, times, inside):
    for _ in range(times):
        inside = form.format(inside)
    return inside


NAMES = [f"p{i}" for i in range(62)]
LARGE = {
    "abs": {"next": {"N": nested("abs(1 - {})", 25, "40 * p0 * N")}},
    "terms": {
        "let": {f"u{i}": nested("sin({})", 50, f"u{i - 1}" if i else "p0 * N") for i in range(5)},
        "next": {"N": "u4"},
    },
    "powers": {
        "next": {
            "N": nested("({})^8", 10, "2 * N")
            + " * 0 + "
            + nested("(0.1 + {} / 2)^8", 10, "p0 * N")
        }
    },
    "sum": {"next": {"N": "N + " + " - ".join(NAMES)}},
    "product": {"next": {"N": "N / " + " * ".join(NAMES[:30]) + " / N^2"}},
    "calls": {
        "let": {"u": nested("tanh({})", 40, "p0 * N")},
        "next": {"N": nested("log1p({})", 30, "u")},
    },
    "choice": {
        "let": {"undefined": nested("sqrt(p0 + {})", 12, "-9 * N")},
        "next": {"N": "where(N > 0, p0 * N, undefined)"},
    },
}


@pytest.mark.parametrize("name", LARGE)
def test_large_expressions_have_the_right_values_and_slopes(name):
    used = NAMES[: {"sum": 62, "product": 30}.get(name, 1)]
    model = Model(parameters={p: {"start": 1} for p in used}, **LARGE[name])
    equations = model._definition.equations

    def value(point):
        values = dict(zip(["N", *used], point.tolist(), strict=True))
        for term, tree in equations.terms:
            values[term] = value_of(tree, values)
        return value_of(equations.following[0], values)

    point = np.append(0.43, np.linspace(0.9, 1.1, len(used)))
    found, slopes = evaluate(model._kernel("gradient"), point[:1], [*point[1:], 0])
    steps = 1e-6 * np.eye(len(point))[1:]
    numeric = [(value(point + h) - value(point - h)) / 2e-6 for h in steps]
    assert found[0, 0] == pytest.approx(value(point), rel=1e-12)
    np.testing.assert_allclose(slopes[0, :-1], numeric, rtol=1e-5, atol=1e-15)


def test_a_very_large_model_compiles_with_a_warning(caplog, tmp_path, monkeypatch):
    monkeypatch.setenv("LPAFIT_CACHE", str(tmp_path))
    terms = {f"u{i}": " + ".join(["N"] * 400) for i in range(13)}
    model = Model(parameters={}, let=terms, next={"N": "u0"})
    assert evaluate(model._kernel("step"), [2.0], [0])[0].item() == 800
    assert "minutes to compile" in caplog.text
