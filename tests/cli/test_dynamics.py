import json

import pandas as pd
import pytest


@pytest.fixture
def ask(run, tmp_path):
    """The JSON and the table of one analysis."""

    def ask(line):
        status, out, err = run("dynamics", *line.split(), "--json", "-o", tmp_path / "table.csv")
        assert status == 0, err
        return json.loads(out), pd.read_csv(tmp_path / "table.csv")

    return ask


def test_attractors_and_exponents(run, ask):
    status, out, _ = run("dynamics", "-p", "cushing-2001", "--seed", 1)
    assert status == 0
    assert all(words in out for words in ("1 attractor", "Chaos", "dimension 1.2", "exponent 0.04"))
    found, table = ask("-p kot-schaffer-1984-trapezoid")
    assert [(one["period"], one["lyapunov"]) for one in found["attractors"]] == [
        (4, "-inf"),
        (2, "-inf"),
    ]
    assert (list(table), len(table)) == (["attractor", "step", "N"], 6)


def test_cycles(ask, run):
    found, _ = ask("cycles -p henson-2002")
    assert [one["stable"] for one in found["cycles"]] == [True, False, True]
    assert found["cycles"][2]["multipliers"][0].keys() == {"real", "imaginary"}
    assert ask("cycles -p henson-1998-ricker --period 3")[0]["cycles"] == []


def test_basins_and_switches(ask, run, tmp_path):
    found, table = ask("basins -p henson-1998 --between L=0,400 --between A=1,200 --size 5")
    assert (len(table), len(found["legend"]), set(table["P"])) == (25, 2, {35})
    census = tmp_path / "census.csv"
    run("simulate", "-p", "henson-1998", "--steps", 200, "--seed", 1, "-o", census)
    status, out, _ = run("dynamics", "switches", "-p", "henson-1998", "--data", census)
    assert status == 0 and "1 simulated culture" in out and "phase switch  " in out


def test_sweeps(ask, run):
    _, table = ask("diagram -p henson-1998-ricker --between b=5,9 --size 2")
    assert table[["value", "period"]].to_numpy().tolist() == [[5, 1], [9, 2], [9, 2]]
    _, table = ask("map -p henson-1998-ricker --between b=5,9 --between c=1,2 --size 2")
    assert table["period"].tolist() == [1, 2, 1, 2]
    assert (
        "flip  7.389056"
        in run("dynamics", "bifurcations", "-p", "henson-1998-ricker", "--between", "b=5,9")[1]
    )
    _, table = ask("curve -p henson-1998-ricker --kind flip --between b=7,8 --between c=1,1.1")
    assert table["b"].to_numpy() == pytest.approx(7.3890561) and len(table) > 10


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cycle", "Did you mean 'cycles'"),
        ("--period 3", "takes no --period"),
        ("--between b=1,2", "takes no --between"),
        ("map --between b=1,2", "takes two --between"),
        ("diagram --between b=1", "must be a pair"),
        ("curve --between b=1,2 --between c_pa=0,1", "needs --kind"),
    ],
)
def test_mistakes(run, line, message):
    status, out, err = run("dynamics", "-p", "cushing-2001", *line.split())
    assert (status, out) == (2, "") and message in err


def test_a_swept_parameter_needs_only_its_range(run):
    out = run("dynamics", "bifurcations", "-m", "ricker", "--set", "c=0.01", "--between", "b=2,10")[
        1
    ]
    assert "7.389056" in out
