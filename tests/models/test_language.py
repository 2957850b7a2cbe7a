"""Lags, covariates, [observe], [births], and files as they come from an editor."""

import pickle
import re

import numpy as np
import pytest

from lpafit import LpafitError, LpafitWarning, Model, System, simulate
from lpafit.dynamics.starts import as_states
from lpafit.engine.lanes import evaluate
from lpafit.models.model import as_model
from lpafit.models.system import as_state

TEXT = """
[parameters]
r = { start = 1, label = "growth" }
phi = { start = 0.5 }
[covariates]
rain = { headings = ["rainfall"] }
se = {}
[let]
young = "r * N[t-2] * rain[t+1]"
[next]
N = "young + 0.5 * N[t] + rain - rain[t - 1]"
M = "N"
[births]
N = "young"
[observe]
N = { law = "poisson", expected = "phi * N" }
total = { law = "lognormal", expected = "N + M", sd = "se" }
"""
MODEL = Model.from_text(TEXT)


def test_states_inputs_and_copies():
    assert (MODEL.stages, MODEL.covariates) == (("N", "M"), ("rain", "se"))
    assert MODEL._states == ("N", "M", "N[t-1]", "N[t-2]")
    assert MODEL._inputs == ("r", "phi", "rain", "rain[t-1]", "rain[t+1]", "se", "t")
    assert MODEL._definition.copies == {"M", "N[t-1]", "N[t-2]"}
    assert MODEL._definition.observe["total"].uses == {"N", "M", "se"}
    assert MODEL.parameters["r"].label == "growth"
    assert not Model(parameters={}, next={"N": "N", "X": "Y", "Y": "X"})._definition.copies


def test_the_kernels_step_observe_and_give_births():
    state, inputs = [[10.0, 20, 30, 40]], [2, 0.25, 7, 5, 3, 0.1, 0]
    following, _ = evaluate(MODEL._kernel("step"), state, inputs)
    assert following.tolist() == [[2 * 40 * 3 + 5 + 7 - 5, 10, 10, 30]]
    kept, seen = evaluate(MODEL._kernel("observe"), state, inputs)
    assert (kept.tolist(), seen.tolist()) == (state, [[2.5, 0, 30, 0.1]])
    assert evaluate(MODEL._kernel("births"), state, inputs)[1].tolist() == [[0, 0, 0, 6] + [0] * 12]


def test_poisson_events_are_births_unless_the_file_says_otherwise():
    inputs = [7, 0.01, 0.01, 0.01, 0.2, 0.1, 1, 0]
    births = evaluate(as_model("lpa")._kernel("births"), [[0, 0, 0]], inputs)[1]
    assert births.tolist() == [[0, 0, 7] + [0] * 6]
    assert not as_model("gompertz")._definition.has_births


def test_a_covariate_s_list_is_shifted_for_its_lags():
    system = System(MODEL, {"r": 2, "rain": [1, -2, 3]})
    assert system._batch().inputs[0, :, 2:5].T.tolist() == [[1, -2, 3], [3, 1, -2], [-2, 3, 1]]
    with pytest.raises(LpafitError, match="needs a value for phi, se"):
        system._check_observable()
    with pytest.raises(LpafitError, match="needs a value for rain"):
        System(MODEL, {"r": 2})


def test_a_history_is_constant_unless_given():
    assert as_state(MODEL, [4, 9]).tolist() == [4, 9, 4, 4]
    assert as_state(MODEL, {"N": 4, "M": 9, "N[t-1]": 2}).tolist() == [4, 9, 2, 2]
    with pytest.raises(LpafitError, match=re.escape("Unknown lag in start 'N[t-3]'")):
        as_state(MODEL, {"N": 4, "M": 9, "N[t-3]": 2})
    assert as_states(MODEL, {"N": [4], "M": [9], "N[t-1]": [2]}, "").tolist() == [[4, 9, 2, 2]]
    with pytest.raises(LpafitError, match=re.escape("Unknown lag in points 'M[t-1]'")):
        as_states(MODEL, {"N": [4], "M": [9], "M[t-1]": [2]}, "points")


def test_a_variance_for_a_copy_is_named_and_takes_none_from_the_others():
    with pytest.warns(LpafitWarning, match="variance of M is not used"):
        system = System(MODEL, {"r": 0, "rain": 0}, noise="environmental", sigma=[[1, 1], [1, 1]])
    census = simulate(system, (2, 2), 1, n=5000, observation="exact", seed=1)[1::2]
    assert (np.log(census["N"]).var(), set(census["M"])) == (pytest.approx(1, abs=0.08), {2})


def test_copies_and_exact_stages_have_no_noise():
    def noisy(system):
        return np.diagonal(pickle.loads(pickle.dumps(system))._batch().factor[0]).tolist()

    values = {"r": 2, "rain": 0}
    assert noisy(System(MODEL, values, noise="demographic", sigma=4)) == [2, 0, 0, 0]
    assert noisy(System(MODEL, values, noise="poisson")) == [1, 0, 0, 0]
    values = {"b": 2, "c": 0.1, "s_j": 0.5, "s_a": 0.5, "kappa": 0.3}
    system = System("juvenile-adult", values, noise="negative-binomial", exact="A").at({"b": 3})
    assert (noisy(system), system._batch().shape.tolist()) == ([1, 0], [0.3])
    assert system.at({"kappa": 0.4}).kappa == 0.4
    assert System("juvenile-adult", values, noise="negative-binomial", kappa=0.5).kappa == 0.5
    with pytest.raises(LpafitError, match="exact belongs to"):
        System("juvenile-adult", values, noise="mixed", sigma=1, exact="A")


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("N[t]", "N[t+1]", "at 'N[t+1]': this is not yet known"),
        ("rain[t+1]", "rain[t+2]", "may read is rain[t+1]"),
        ("r * N[t-2]", "r[t-1] * N", "r is neither"),
        ("young + 0.5", "young[t-1] + 0.5", "young is neither"),
        ("N[t-2]", "N[t-25]", "24 steps at most"),
        ("N[t-2]", "N[t-1.5]", "whole steps"),
        ("N[t-2]", "N[t-r]", "whole steps"),
        ("N[t-2]", "N[-1]", "whole steps"),
        ("N[t-2]", "N(t-2)", "write N[t-1] for a lag"),
        ("N[t-2]", "(N + M)[t-2]", "this is not allowed"),
        ('M = "N"', 'M = "M[t-24] + N[t-24]"', "the limit is 48"),
        ("se = {}", "se = {}\nsun = {}", "[covariates] sun: no equation uses it"),
        ("se = {}", "r = {}", "[covariates] r: this name is declared twice"),
        pytest.param('"growth"', "0x" + "f" * 5000, "over 300 digits", id="digits"),
        pytest.param("label", "label" + ".a" * 2000, "nested over 10 deep", id="depth"),
        ('"poisson"', '"poison"', "Did you mean 'poisson'"),
        ('law = "poisson", ', "", "[observe] N: it needs a law"),
        ('"poisson"', '"binomial"', "the binomial law needs p"),
        ('"poisson"', '"binomial", p = 1.5', "p must be at most 1"),
        ('"poisson"', '"poisson", sd = 1', "unknown entry 'sd'"),
        ('"poisson"', '"exact"', "only a stage's own count can be exact"),
        ('expected = "N + M", ', "", "total is no stage"),
        ('"N + M"', '"N + young"', "its own row only"),
        ('"N + M"', '"N + M + t"', "period = 2"),
        ('N = "young"', 'N = "phi * young"', "[births] N: it reads phi"),
        ('N = "young"', 'K = "young"', "[births]: unknown entry 'K'"),
    ],
)
def test_misuse_is_named(old, new, said):
    with pytest.raises(LpafitError, match=re.escape(said)):
        Model.from_text(TEXT.replace(old, new))


def test_new_words_may_be_names():
    model = Model(
        parameters={name: {"start": 1} for name in ("logistic", "observe", "covariates")},
        let={"expm1": "logistic * logistic(tanh)", "log1p": "observe + covariates"},
        next={"tanh": "expm1 + log1p"},
    )
    assert model._definition.uses["tanh"] == {"logistic", "tanh", "observe", "covariates"}
    assert evaluate(model._kernel("step"), [0.0], [3, 1, 2, 0])[0] == 4.5


FILE = '[parameters]\nb = {{ start = 2, label = "{}" }}\n[next]\nN = "b * N"\n'


@pytest.mark.parametrize(
    ("encoding", "label"),
    [
        ("cp1252", "fécondité à 25 °C"),
        ("cp1251", "плодовитость при низкой плотности популяции"),
        ("shift_jis", "低密度における個体群の増加率"),
    ],
)
def test_a_legacy_code_page(tmp_path, encoding, label):
    (tmp_path / "m.toml").write_text(FILE.format(label), encoding=encoding)
    with pytest.warns(LpafitWarning, match="not UTF-8"):
        assert as_model(tmp_path / "m.toml").parameters["b"].label == label


@pytest.mark.filterwarnings("ignore::lpafit.LpafitWarning")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_no_break_spaces(tmp_path, encoding):
    text = FILE.format("é").replace("\nb", "\n    b").replace(" ", "\xa0")
    (tmp_path / "m.toml").write_text(text, encoding=encoding)
    model = as_model(tmp_path / "m.toml")
    assert pickle.loads(pickle.dumps(model)).parameters["b"].label == "é"
