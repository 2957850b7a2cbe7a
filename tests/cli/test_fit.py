import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import lpafit


def test_the_main_job_on_the_real_census(run, real_data):
    status, out, _ = run("fit", "hunt", "--bootstrap", 2000, "--seed", 0, "--json")
    record = json.loads(out)
    assert status == 0
    assert [f"{record['params'][k]:#.4g}" for k in ("b", "c_el", "c_ea", "mu_l")] == [
        "10.45",
        "0.01731",
        "0.01310",
        "0.2000",
    ]
    shares = pd.DataFrame(record["bootstrap_dynamics"]["shares"]).set_index(
        ["treatment", "attractor"]
    )["share"]
    wanted = {
        (0, "2-cycle"): 0.63,
        (0.05, "chaos"): 0.37,
        (0.05, "5-cycle"): 0.31,
        (0.1, "26-cycle"): 0.72,
        (0.1, "13-cycle"): 0.25,
        (0.25, "8-cycle"): 0.997,
        (0.35, "chaos"): 0.81,
        (0.35, "19-cycle"): 0.08,
        (0.5, "3-cycle"): 1,
        (1, "6-cycle"): 0.59,
        (1, "3-cycle"): 0.39,
    }
    for (c_pa, attractor), share in wanted.items():
        # Both figures are shares of 2,000 refits; the reference is rounded to a hundredth.
        error = 3 * np.sqrt(2 * share * (1 - share) / 2000) + 0.005
        assert shares[f"c_pa={c_pa}, mu_a=0.96", attractor] == pytest.approx(share, abs=error)


def test_every_option_reaches_the_fit(run, beetles, tmp_path):
    table = beetles(0, whole=True).assign(half=lambda t: np.where(t["culture"] < "c4", "a", "b"))
    table.to_csv(tmp_path / "c.csv", index=False)
    flags = "--noise environmental --method ml --offset 1 --fix c_pa=0.005 --vary b=half --exact A"
    flags += " --covariance diagonal --noise-by half --drop-zeros --start c_el=0.02 --step 1 --json"
    flags += " --fix mu_a=0.3"
    record = json.loads(run("fit", tmp_path / "c.csv", *flags.split())[1])
    options = {
        "noise": "environmental",
        "method": "ml",
        "fixed": {"c_pa": 0.005, "mu_a": 0.3},
        "vary": {"b": "half"},
        "covariance": "diagonal",
        "noise_by": "half",
        "exact": ["A"],
        "offset": 1,
        "drop_zeros": True,
        "start": {"c_el": 0.02},
        "step": 1,
    }
    assert {name: record["options"][name] for name in options} == options
    assert record["params"] == pytest.approx(lpafit.fit(table, **options).params.to_dict())


def test_every_analysis_as_text_and_as_json(run, tmp_path):
    run("fit", "example-ricker", "--fix", "b=6", "--save", tmp_path / "null.json")
    flags = "--bootstrap 50 --parametric --mcmc --profile all --diagnose --probe --cross-validate"
    flags += " --validate example-ricker --compare --forecast 3 --seed 1"
    command = ("fit", "example-ricker", *flags.split(), "--against", tmp_path / "null.json")
    status, out, _ = run(*command)
    assert status == 0
    for words in (
        "Parametric bootstrap",
        "Posterior of",
        "Profile likelihood of c",
        "Diagnostics of",
        "beside 1,000 simulations",
        "left out in turn",
        "Comparison:",
        "Likelihood-ratio test",
        "Forecast of",
    ):
        assert words in " ".join(out.split())
    record = json.loads(run(*command, "--json")[1])
    assert record["simulated"]
    assert record["comparison"]["ranking"][0]["name"] == "environmental"
    assert record["posterior"]["converged"]
    assert record["profile b"]["lower"] < 6 < record["profile b"]["upper"]


def test_it_starts_from_what_it_saved(run, tmp_path):
    saved = tmp_path / "draws.json"
    first = run("fit", "example-ricker", "--bootstrap", 100, "--seed", 1, "--save", saved)
    assert run("fit", saved)[1] == first[1]
    assert "Will not write over the input" in run("fit", saved, "--save", saved)[2]
    assert "already fitted" in run("fit", saved, "--noise", "mixed")[2]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("nosuch.csv", "There is no file nosuch.csv"),
        ("example --noise demografic", "Did you mean 'demographic'"),
        ("example --noise environmental", "--offset 1"),
        ("example --fix b", "NAME=VALUE"),
        ("example --fix mu_l=2", "at most 1"),
        ("example --parametric", "--bootstrap"),
        ("example --bootstrap 0", "at least 2"),
        ("example --model nosuch", "is not built in"),
    ],
)
def test_a_mistake_is_one_message(run, flags, message):
    status, out, err = run("fit", *flags.split())
    assert (status, out) == (2, "")
    assert message in err


def test_help_imports_no_numerical_library_and_a_legacy_console_copes(tmp_path, birds):
    def program(*arguments, flags=()):
        command = [sys.executable, *flags, "-m", "lpafit", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, check=True)

    for arguments in (["--help"], ["report", "--help"]):
        lines = program(*arguments, flags=["-X", "importtime"]).stderr.decode().splitlines()
        imported = {line.split("|")[-1].strip().split(".")[0] for line in lines}
        assert "typer" in imported
        assert not imported & {"numpy", "pandas", "scipy", "numba", "matplotlib", "sympy"}
    birds(0).assign(culture="甲").to_csv(tmp_path / "c.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONIOENCODING", "cp437")
        assert (
            rb"\u7532" in program("check", tmp_path / "c.csv", "-m", "ricker", "--no-screen").stdout
        )
