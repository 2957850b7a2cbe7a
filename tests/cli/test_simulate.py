import json
from pathlib import Path

import numpy as np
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
