import contextlib
import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import lpafit
from lpafit.common.files import write_file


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
        ("example --bootstrap 1000000000", "--bootstrap must be at most 1,000,000,"),
        ("example --forecast 1000000000000", "--forecast must be at most 100,000,"),
        ("example --against x --null-bootstrap 1000001", "--null-bootstrap must be at most"),
        ("example --below L=3", "--below needs --forecast"),
        ("example --prior b=norm(6,2)", "--prior needs --mcmc"),
        ("example-ricker --at b=2", "--at needs"),
        ("example-ricker --bootstrap 999999 --forecast 2 --below M=3", "'M'"),
        ("example-ricker --bootstrap 999999 --forecast 99999 --paths 999999", "steps of paths"),
        ("example-ricker --bootstrap 999999 --derive b/d", "unknown name"),
        ("example-ricker --bootstrap 999999 --mcmc --prior b=open(1)", "open"),
        ("~x.json", "Cannot read ~x.json"),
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


def test_ctrl_c_does_not_wait_for_a_busy_thread():
    script = (
        "import threading, time, lpafit, lpafit.cli.app\n"
        "def fit(*_):\n"
        "    print('begun')\n"
        "    threading.Thread(target=time.sleep, args=[600]).start()\n"
        "    raise KeyboardInterrupt\n"
        "lpafit.fit = fit\n"
        "lpafit.cli.app.main()"
    )
    command = [sys.executable, "-c", script, "fit", "example-ricker"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert (done.returncode, done.stdout) == (130, "begun\n")


def test_the_answer_comes_before_the_detail(run):
    _, out, _ = run("fit", "example-ricker", "--bootstrap", 50, "--seed", 1, "--workers", 1)
    answer, detail = " ".join(out.split()).split("In detail")
    assert "b is 6.58 (" in answer
    assert "settles to an equilibrium (100% of bootstrap replicates)" in answer
    assert "Noise covariance" in detail


def test_the_options_of_the_forecast_and_the_demography_reach_them(run):
    flags = "--forecast 3 --at b=3 --above N=120 --below N=90 --forecast-noise poisson --paths 60"
    flags += " --forecast-start 40 --demography --derive log(b)/c --seed 1 --workers 1 --json"
    record = json.loads(run("fit", "example-ricker", *flags.split())[1])
    fit = lpafit.fit("example-ricker", "ricker")
    options = {"at": {"b": 3}, "above": {"N": 120}, "below": {"N": 90}, "noise": "poisson"}
    wanted = lpafit.forecast(fit, 3, **options, n=60, start=[40], seed=1, workers=1)
    assert record["forecast"]["chances"] == wanted.chances.to_dict("records")
    level = np.log(3) / fit.params["c"]
    assert record["derived"]["table"][0]["estimate"] == pytest.approx(level)
    quantities = {row["quantity"]: row["estimate"] for row in record["demography"]["table"]}
    assert quantities["equilibrium[N]"] == pytest.approx(level)


def test_the_options_of_the_draws_reach_them(run):
    flags = "--bootstrap 30 --bootstrap-kind cultures --mcmc --prior b=norm(5,0.01) --seed 1"
    record = json.loads(run("fit", "example-ricker", *flags.split(), "--workers", 1, "--json")[1])
    assert record["bootstrap"]["kind"] == "cultures"
    assert record["posterior"]["estimates"][0]["mean"] == pytest.approx(5, abs=0.03)


def test_a_destination_is_tried_before_the_work(run, tmp_path, monkeypatch):
    monkeypatch.setattr("lpafit.cli.options.data.source", lambda *_: pytest.fail("It began."))
    (tmp_path / "file").touch(0o444)
    for command, option, path in [
        ("fit", "--export", "file/tables"),
        ("report", "--export", "file/tables"),
        ("fit", "--save", "file"),
        ("report", "--output", "x" * 300),
    ]:
        assert run(command, "example", option, tmp_path / path)[0] == 2


def test_a_write_that_fails_costs_nothing_else(run, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    saved, tables = tmp_path / "fit.json", tmp_path / "tables"
    with monkeypatch.context() as patch:
        patch.setattr("lpafit.output.storage.write_file", lambda path, _: write_file(tmp_path, ""))
        status, out, err = run("fit", "example-ricker", "--save", saved, "--export", tables)
    assert (status, "Estimates" in out, "Cannot write" in err) == (2, True, True)
    assert list(tables.iterdir())
    for stream in (None, SimpleNamespace(write=full, flush=full, fileno=full)):
        saved.unlink(missing_ok=True)
        with contextlib.redirect_stdout(stream):
            status, _, err = run("fit", "example-ricker", "--save", saved)
        assert (status, "Cannot write to standard output" in err) == (2, True)
        assert saved.exists()
