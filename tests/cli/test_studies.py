import json

import pandas as pd
import pytest

import lpafit
from lpafit.common.errors import WorkersLost
from lpafit.studies import surveying
from lpafit.studies.series import rows

LOG = ("--noise", "environmental", "--workers", 1)


@pytest.fixture
def counts(birds, tmp_path):
    path = tmp_path / "birds.csv"
    parts = [birds(seed, steps=15).assign(culture=name) for seed, name in enumerate(["a", "=b"])]
    pd.concat(parts).rename(columns={"culture": "site"}).to_csv(path, index=False)
    return path


def test_choose_ranks_averages_and_saves(run, counts, tmp_path):
    files = ("-o", tmp_path / "ranking.csv", "--save", tmp_path / "best.json")
    asked = ("-m", "ricker", "--observation", "none", "--held-out", 0, "--select", "site=a")
    status, out, _ = run("choose", counts, *asked, "--bootstrap", 20, *files, *LOG, "--json")
    record = json.loads(out)
    assert status == 0 and [row["model"] for row in record["ranking"]] == ["ricker", "exponential"]
    assert record["nobs"] == 15 and record["dynamics"]["shares"][0]["attractor"] == "equilibrium"
    assert lpafit.load(files[3]).params["b"] == record["best"]["params"]["b"]
    assert pd.read_csv(files[1])["weight"].sum() == pytest.approx(1)
    status, _, errors = run("choose", counts, "-o", counts)
    assert status == 2 and "over the input" in errors


def test_survey_writes_rows_that_a_spreadsheet_will_not_run(run, counts, tmp_path):
    path = tmp_path / "rows.csv"
    arguments = ("survey", counts, "-m", "ricker", "--by", "site", "--density", "-o", path, *LOG)
    status, out, _ = run(*arguments)
    assert status == 0 and "2 of 2 series fitted" in out
    written = path.read_bytes()
    assert list(pd.read_csv(path)["site"]) == ["'=b", "a"]
    assert "2 rows were already in" in " ".join(run(*arguments)[1].split())
    assert path.read_bytes() == written


def test_a_survey_that_is_cut_short_prints_what_was_finished(run, counts, monkeypatch):
    def failing(job, series):
        if series[0].name == "a":
            raise WorkersLost("The workers went away.")
        return rows.rows_of(job, series)

    monkeypatch.setattr(surveying, "_CHUNK", 1)
    monkeypatch.setattr(surveying, "rows_of", failing)
    status, out, errors = run("survey", counts, "-m", "ricker", "--by", "site", *LOG)
    assert status == 2 and "went away" in errors and "(--output)" in errors
    assert "=b" in out and "Only 1 of the 2 series" in out


def test_plan_takes_a_system_or_a_pilot(run, counts, tmp_path):
    sizes = ("--cultures", "1,2", "--censuses", 12, "--trials", 3, "--seed", 1, *LOG)
    system = ("-m", "ricker", "--set", "b=3", "--set", "c=0.01", "--sigma", 0.01)
    files = ("-o", tmp_path / "plan.csv", "--plot", tmp_path / "plan.svg")
    status, out, _ = run("plan", *system, "--first", 10, "--against", "b=9", *sizes, *files)
    assert status == 0 and "true attractor (equilibrium)" in out
    assert list(pd.read_csv(files[1])["power"]) == [1] * 4 and "<svg" in files[3].read_text()
    rows = json.loads(run("plan", counts, "-m", "ricker", "--at", "b=3", *sizes, "--json")[1])
    assert [row["parameter"] for row in rows["table"]] == ["c", "c"]
    assert "give --first" in run("plan", *system, *sizes, "--start", "b=3")[2]
    twice = ("--count-as", "poisson", "--observation", "exact")
    assert "are one option" in run("plan", *system, *sizes, *twice)[2]
    status, _, errors = run("plan", counts, *system, *sizes)
    assert status == 2 and "leave out --published" in errors
