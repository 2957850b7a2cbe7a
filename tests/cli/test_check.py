import json

import pandas as pd
import pytest

from lpafit.census.reader import as_census

TEXT = (
    "Jar,Week,Larvae,Pupae,Adults,cpa,Remark\n"
    "=cmd,0,250,5,100,0.35,@sum\n=cmd,2,0,,90,0.35,\n=cmd,6,30,0,80,0.35,\n"
    "b\x1b[31m,0,250,5,100,,\nb\x1b[31m,2,20,200,95,,\n"
)


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "counts.csv"
    path.write_text(TEXT)
    return path


def test_it_shows_what_was_understood(run, file):
    status, out, _ = run("check", file)
    said = " ".join(out.split())
    assert status == 0 and "\x1b" not in out
    assert "culture is 'Jar'" in said and "L is 'Larvae'" in said
    assert "2 cultures, 5 censuses and 2 transitions at a step of 2. 1 gap" in said


def test_json(run, file):
    found = json.loads(run("check", file, "--json")[1])
    assert found["gaps"] == [{"culture": "=cmd", "from": 2, "to": 6}]
    assert [(s["missing"], s["zeros"]) for s in found["stages"]] == [(0, 1), (1, 1), (0, 0)]
    assert [treatment["c_pa"] for treatment in found["treatments"]] == [0.35, None]
    assert found["other_columns"] == ["Remark"] and found["step"] == 2


def test_the_tidy_table_holds_no_formula_and_reads_back(run, file, tmp_path):
    assert run("check", file, "-o", tmp_path / "tidy.csv")[0] == 0
    assert "\n'=cmd,0,250,5,100,0.35,'@sum\n" in (tmp_path / "tidy.csv").read_text()
    tables = [as_census(path, "lpa").table for path in (file, tmp_path / "tidy.csv")]
    tables[0]["culture"] = tables[0]["culture"].str.replace("\x1b", r"\x1b")  # it is spelled out
    pd.testing.assert_frame_equal(*tables)


def test_it_never_writes_over_its_input(run, file):
    status, _, err = run("check", file, "-o", file)
    assert status == 2 and "Will not write over" in err and file.read_text() == TEXT
    assert "written as CSV" in run("check", file, "-o", file.with_suffix(".xlsx"))[2]


def test_a_simulated_census_stays_labelled(run, tmp_path):
    assert "(simulated)" in run("check", "example-ricker", "-o", tmp_path / "copy.csv")[1]
    assert "(simulated)" in run("check", tmp_path / "copy.csv", "-m", "ricker")[1]


def test_every_option_reaches_the_reader(run, tmp_path):
    rows = ["x;y;когда;итог;b", "p;1;01/02/2024;1.250;?!", "p;1;01/03/2024;9;", "p;1;01/03/2024;8;"]
    (tmp_path / "a.csv").write_bytes("\n".join(rows).encode("koi8-r"))
    options = "-m ricker --column culture=x,y --column time=когда --column N=итог --column b= "
    options += "--encoding koi8-r --decimal , --dayfirst --duplicates before-after --json"
    found = json.loads(run("check", tmp_path / "a.csv", *options.split())[1])
    assert found["stages"][0]["most"] == 1250 and found["step"] == 1
    assert found["cultures"][0]["culture"] == "p/1" and found["censuses"] == 3


def test_a_mistake_is_one_message(run, file):
    file.write_text(TEXT.replace("30", "-30"))
    status, out, err = run("check", file)
    assert (status, out) == (2, "") and "row 4, column 'Larvae'" in err and err.count("\n") == 1
