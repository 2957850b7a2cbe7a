import json

import pytest

from lpafit.census import catalog
from lpafit.dynamics.published import entry
from lpafit.engine.workers import Pool
from lpafit.output.reproduction import chaos
from lpafit.output.reproduction.rows import Setting, differs, number


def test_without_the_real_census_its_rows_are_skipped_and_the_rest_hold(run, monkeypatch):
    monkeypatch.setattr(catalog, "at_hand", lambda dataset: None)
    monkeypatch.setattr(catalog, "locate", lambda dataset: pytest.fail("it looked for the census"))
    status, out, _ = run("reproduce", "--json")
    rows = json.loads(out)["rows"]
    assert [row for row in rows if row["verdict"] == "FAILS"] == []
    assert status == 0
    assert len({row["paper"] for row in rows}) == 5
    verdicts = [row["verdict"] for row in rows]
    assert (verdicts.count("skipped"), verdicts.count("known difference")) == (11, 5)
    assert all(row["reason"] for row in rows if row["verdict"] != "agrees")


def test_the_rows_of_the_real_census(real_data):
    rows = list(chaos._fit(Setting(1, Pool())))
    assert [row.verdict for row in rows] == ["agrees"] * 11


@pytest.mark.parametrize("b", [4.8, 0.1])
def test_a_wrong_or_missing_figure_fails(run, monkeypatch, b):
    monkeypatch.setitem(entry("henson-2002")["params"], "b", b)
    status, out, _ = run("reproduce", "henson-2002")
    assert status == 1 and "FAILS" in out


def test_verdicts():
    assert number("", "2.952e-4, 10", [2.9524e-4, 10.4]).verdict == "agrees"
    assert number("", "2.952e-4, 10", [2.9526e-4, 10.4]).verdict == "FAILS"
    assert number("", "1.0", [1.0, 1.0]).verdict == "FAILS"
    assert number("", "1.0", float("nan"), 5).verdict == "FAILS"
    assert differs("", "-6", -7.94, "-7.94", 0.02, "why").verdict == "known difference"
    assert differs("", "-6", -6.0, "-7.94", 0.02, "why").verdict == "FAILS"


def test_an_unknown_paper(run):
    status, _, err = run("reproduce", "henson")
    assert status == 2 and "henson-1998" in err
