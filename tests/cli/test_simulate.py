import io
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lpafit

HOT_SPOT = Path(__file__).parents[2] / "docs/examples/hot-spot.toml"


def test_a_published_set_gives_a_labelled_census_that_reads_back(run, tmp_path):
    target = tmp_path / "census.csv"
    status, out, _ = run("simulate", "-p", "henson-2002", "-n", 3, "--seed", 4, "-o", target)
    assert (status, out) == (0, "")
    first = target.read_text("utf-8").splitlines()[0]
    assert first.startswith("# Simulated") and "seed 4" in first
    wanted = lpafit.simulate(lpafit.published("henson-2002"), (19, 14, 173), 40, n=3, seed=4)
    columns = ["time", "L", "P", "A", "V"]
    np.testing.assert_allclose(lpafit.read_census(target)[columns], wanted[columns])


def test_a_model_with_values(run):
    _, out, _ = run(
        "simulate", "-m", "ricker", "--set", "b=2,3", "--set", "c=0", "--start", 1, "--steps", 2
    )
    assert out.splitlines()[1:] == ["culture,time,N,b", "1,0,1,2", "1,1,2,3", "1,2,6,2"]


def test_options_change_a_published_set(run):
    def system(*options):
        return json.loads(run("simulate", "-p", "cushing-2001", "--json", *options)[1])["system"]

    assert system("--set", "c_pa=0.5")["params"]["c_pa"] == 0.5
    assert system("--noise", "none")["sigma"] is None
    assert system("--noise", "poisson-binomial")["noise"] == "poisson-binomial"
    assert system("--sigma", "2,1,0,1,2,0,0,0,0")["sigma"]["L"] == {"L": 2, "P": 1, "A": 0}
    assert system("-m", HOT_SPOT)["params"]["added"] == 3


def test_whole_counts_from_the_usual_start(run):
    line = "simulate -m ricker --set b=3 --set c=0.0013 --noise negative-binomial --set kappa=0.1"
    status, out, _ = run(*line.split())
    assert status == 0 and all(row.split(",")[2].isdigit() for row in out.splitlines()[2:])
    line = "simulate -p henson-1998 --noise poisson --exact A --json"
    assert json.loads(run(*line.split())[1])["system"]["exact"] == ["A"]


def test_what_a_counter_sees(run):
    line = (
        "simulate -p henson-1998 --seed 1 --hidden P --observation L=lognormal,A=binomial "
        "--set L.error=0.2 --detection A=effort --set effort=0.5,0.25"
    )
    out = run(*line.split())[1]
    wanted = lpafit.simulate(
        lpafit.published("henson-1998"),
        (70, 35, 64),
        40,
        observation={"L": "lognormal", "A": "binomial"},
        detection={"A": "effort"},
        hidden="P",
        errors={"L.error": 0.2, "effort": [0.5, 0.25]},
        seed=1,
    )
    assert out.splitlines()[1] == "culture,time,L,A,effort"
    np.testing.assert_allclose(
        np.loadtxt(out.splitlines()[2:], delimiter=","), wanted.astype(float)
    )


def test_a_pipe_gets_utf8_under_a_legacy_code_page(run, tmp_path, monkeypatch):
    model = tmp_path / "model.toml"
    model.write_text('[parameters]\n"μ" = { start = 1 }\n[next]\nN = "μ * N"', "utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(pipe := io.BytesIO(), "cp1252"))
    assert run("simulate", "-m", model, "--set", "μ=1,2", "--start", 1)[0] == 0
    assert pipe.getvalue().decode("utf-8").splitlines()[1] == "culture,time,N,μ"


def test_divergence_is_noted(run):
    status, _, err = run("simulate", "-p", "kot-schaffer-1984", "--set", "s=5")
    assert status == 0 and "diverged" in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "Say which system"),
        (["-p", "cushing"], "Did you mean"),
        (["-m", "ricker", "--set", "b=2"], "needs a value for c"),
        (["-p", "cushing-2001", "--start", "1,2"], "--start must give one number for each"),
        (["-p", "cushing-2001", "--noise", "environmental"], "needs sigma"),
        (["-p", "cushing-2001", "-n", "0"], "--cultures must be at least 1"),
        (["-p", "cushing-2001", "--steps", "1000000000000"], "the limit is 20,000,000"),
        (["-p", "cushing-2001", "--observation", "lognormal"], "--set L.error="),
        (["-p", "cushing-2001", "--set", "L.error=1"], "does not take"),
    ],
)
def test_mistakes(run, options, message):
    status, out, err = run("simulate", *options)
    assert (status, out) == (2, "") and message in err


def test_the_model_file_is_never_written_over(run, tmp_path):
    model = tmp_path / "model.toml"
    model.write_bytes(HOT_SPOT.read_bytes())
    assert run("simulate", "-p", "cushing-2001", "-m", model, "-o", model)[0] == 2
    assert model.read_bytes() == HOT_SPOT.read_bytes()


def test_a_published_start_goes_to_the_stages_of_its_names(run, tmp_path):
    values = lpafit.published("henson-1998").params
    backwards = lpafit.Model(
        parameters={name: {"start": value} for name, value in values.items() if name != "V"},
        next={
            "A": "P * exp(-c_pa * A) + (1 - mu_a) * A",
            "P": "(1 - mu_l) * L",
            "L": "b * A * exp(-c_el * L - c_ea * A)",
        },
    )
    (tmp_path / "m.toml").write_text(backwards.text)
    out = run("simulate", "-p", "henson-1998", "-m", tmp_path / "m.toml", "--noise", "none")[1]
    first = pd.read_csv(io.StringIO(out), comment="#").iloc[0]
    assert first[["L", "P", "A"]].tolist() == [70, 35, 64]
