import json

import pandas as pd
import pytest

import lpafit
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


@pytest.fixture
def checked(run, tmp_path):
    def checked(text, *options):
        (tmp_path / "a.csv").write_text(text)
        status, out, err = run("check", tmp_path / "a.csv", "--json", "--no-screen", *options)
        assert status == 0, err
        return json.loads(out)

    return checked


def test_it_agrees_with_fit_on_blank_years_and_names_the_remedy(run, checked, tmp_path):
    counts = [20, "NA", 26, "NA", 33, "NA", 45, "NA", 56, "NA", 71]
    text = "year,N\n" + "".join(f"{2000 + n},{count}\n" for n, count in enumerate(counts))
    found = checked(text, "-m", "ricker")
    assert found["transitions"] == 0 and len(found["gaps"]) == 5
    status, _, err = run("fit", tmp_path / "a.csv", "-m", "ricker")
    assert status == 2 and "(--step 2)" in found["notes"][0] and "(--step 2)" in err
    found = checked(text, "-m", "ricker", "--step", "2")
    assert (found["transitions"], found["gaps"], found["notes"]) == (5, [], [])


def test_it_counts_the_transitions_that_a_fit_uses(checked, tmp_path):
    counts = [20, 26, 31, "", 35, 40, 33, 38, 30, 12, 0, 0, 0]
    text = "year,N\n" + "".join(f"{n},{count}\n" for n, count in enumerate(counts))
    found = checked(text, "-m", "ricker")
    assert found["transitions"] == 8 == lpafit.fit(tmp_path / "a.csv", "ricker").nobs


@pytest.mark.parametrize(
    ("values", "treatments"),
    [([7.1, 8.4, 6.9, 7.7, 9.0], 0), ([7, 8, 8, 7, 9, 7, 6], 0), ([20, 30] * 4, 2), ([20] * 4, 1)],
)
def test_a_column_that_changes_without_repeating_makes_no_treatments(checked, values, treatments):
    text = "year,N,Temp\n" + "".join(f"{n},{20 + n},{value}\n" for n, value in enumerate(values))
    assert len(checked(text, "-m", "ricker")["treatments"]) == treatments


def test_a_covariate_makes_no_treatments(checked, tmp_path):
    model = '[parameters]\nr = {start = 1}\n[covariates]\ntemp = {}\n[next]\nN = "r * N * temp"'
    (tmp_path / "m.toml").write_text(model)
    text = "jar,day,N,temp\na,0,5,20\na,1,6,20\nb,0,5,30\nb,1,9,30\n"
    found = checked(text, "-m", tmp_path / "m.toml")
    assert found["treatments"] == [] and found["other_columns"] == []


def test_hidden_and_select(checked):
    text = "week,A\n0,5\n2,6\n4,7\n6,8\n"
    found = checked(text, "--hidden", "L,P", "--select", "week=2:")
    assert found["transitions"] == 2 and [s["counts"] for s in found["stages"]] == [0, 0, 3]
