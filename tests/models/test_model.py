import pickle
import re

import numpy as np
import pytest
from scipy.differentiate import derivative

from lpafit import LpafitError, Model, System
from lpafit.models.batch import factor_of
from lpafit.models.model import as_model
from lpafit.models.noise import Scale

RICKER = """
name = "mine"
[parameters]
b = { start = 2.0, min = 0 }
c = { start = 0.01, min = 0 }
[let]
survival = "exp(-c * N)"
[next]
N = "b * N * survival"
"""


def test_python_file_and_text_agree(tmp_path):
    made = Model(
        "mine",
        parameters={"b": {"start": np.float64(2), "min": 0}, "c": {"start": 0.01, "min": 0}},
        let={"survival": "exp(-c * N)"},
        next={"N": "b * N * survival"},
    )
    (tmp_path / "m.toml").write_text(RICKER, encoding="utf-8-sig")
    for model in (
        as_model(tmp_path / "m.toml"),
        Model.from_text(made.text),
        pickle.loads(pickle.dumps(made)),
    ):
        assert (model.stages, dict(model.parameters)) == (made.stages, dict(made.parameters))
        assert model._definition.equations.key == made._definition.equations.key


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        (
            "* survival",
            "* survivl",
            "[next] N, at 'survivl': unknown name. Did you mean 'survival'",
        ),
        ("exp(-c * N)", "N.exp(c)", "[let] survival, at 'N.exp(c)': this is not allowed"),
        ("start = 2.0", "start = -2.0", "[parameters] b: start -2 is outside its bounds"),
        ("b * N * survival", "b * N", "[parameters] c: no equation uses it"),
        ("b * N * survival", "b * N * survival * t", "period = 2"),
        ("b * N * survival", "b N survival", "[next] N: cannot read"),
        ("survival =", "b =", "[let] b: this name is declared twice"),
        ("survival =", "lambda =", "[let] lambda: this name is reserved"),
        ("min = 0 }\nc", "mim = 0 }\nc", "[parameters] b: unknown entry 'mim'"),
        ("{ start = 2.0, min = 0 }", "2.0", "[parameters] b: write {"),
        ("[next]", "[next", "line 8"),
        ("[next]", "[nxt]", "unknown entry 'nxt'"),
        ("[next]", '[events]\nN = [{poisson = "b * N"}]\n[next]', "[events] N: the events' means"),
        ("[next]", "[counted]\nb = {column = 'D', out_of = 'N'}\n[next]", "[counted] b: a counted"),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, old, new, said):
    (tmp_path / "m.toml").write_text(RICKER.replace(old, new))
    with pytest.raises(LpafitError, match=r"m\.toml.*" + re.escape(said)):
        as_model(tmp_path / "m.toml")


def test_a_wrong_period_is_refused():
    forced = {"parameters": {"a": {"start": 0}}, "next": {"N": "N * (1 + a * cos(pi * t / 2))"}}
    assert Model(period=4, **forced).period == 4
    with pytest.raises(LpafitError, match="period = 2 is wrong"):
        Model(period=2, **forced)


def test_limits_on_size_and_nesting():
    doubling = {f"u{i + 1}": f"u{i} * u{i}" for i in range(40)}
    with pytest.raises(LpafitError, match="too large"):
        Model(parameters={}, let={"u0": "N", **doubling}, next={"N": "u40"})
    with pytest.raises(LpafitError, match="limit is 24"):
        Model(parameters={}, next={f"x{i}": "1" for i in range(25)})
    with pytest.raises(LpafitError, match="limit for a model"):
        Model.from_text("#" * 300_000)


def test_an_unknown_model_lists_the_built_in_ones():
    with pytest.raises(LpafitError, match="Did you mean 'ricker'"):
        as_model("riker")


@pytest.mark.parametrize(
    ("scale", "g"),
    [
        (Scale("demographic"), np.sqrt),
        (Scale("environmental", 1.0), np.log1p),
        (Scale("mixed", 0.04), lambda x: np.arcsinh(0.2 * np.sqrt(x)) / 0.2),
        (Scale("mixed", 0.0), np.sqrt),
    ],
)
def test_scales(scale, g):
    x = np.array([1.0, 7, 300, 1e4])
    np.testing.assert_allclose(scale.forward(x), g(x))
    np.testing.assert_allclose(scale.inverse(g(x)), x)
    np.testing.assert_allclose(scale.slope(x), derivative(g, x).df, rtol=1e-6)
    assert scale.inverse(-3.0) == 0


def test_forms_of_sigma_and_forcing(truth):
    def covariance(sigma):
        factor = System("lpa", truth, noise="demographic", sigma=sigma)._batch().factor[0]
        return factor @ factor.T

    full = np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 0]])
    np.testing.assert_allclose(covariance(full), full, atol=1e-14)
    np.testing.assert_allclose(covariance({"P": 3}), np.diag([0, 3, 0]))
    np.testing.assert_allclose(covariance([1, 2, 3]), np.diag([1, 2, 3]))
    assert not factor_of(full)[2].any()
    system = System("lpa", {**truth, "V": [1, 2], "b": [5, 6, 7]})
    assert pickle.loads(pickle.dumps(system)).period == 6


@pytest.mark.parametrize(
    ("params", "options", "said"),
    [
        ({"b": 2}, {}, "needs a value for c"),
        ({"b": 2, "c": -1}, {}, "c must be at least 0"),
        ({"b": 2, "c": 1, "d": 1}, {}, "no parameter 'd'"),
        ({"b": 2, "c": []}, {}, "is empty"),
        ({"b": 2, "c": 1}, {"sigma": 1}, "needs a noise scale"),
        ({"b": 2, "c": 1}, {"noise": "demographic"}, "needs sigma"),
        ({"b": 2, "c": 1}, {"noise": "demographic", "sigma": -1}, "no covariance matrix"),
        ({"b": 2, "c": 1}, {"noise": "demographic", "sigma": [1, 2]}, "one variance"),
        ({"b": 2, "c": 1}, {"noise": "mixed", "sigma": 1}, "kappa"),
    ],
)
def test_a_bad_system(params, options, said):
    with pytest.raises(LpafitError, match=said):
        System("ricker", params, **options)
