import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lpafit
from lpafit.diagnostics.screening import screen

PLACE = ["culture", "time", "stage", "observed"]


@pytest.mark.parametrize("stated", [True, False])
def test_the_wrong_cell_of_the_published_file_comes_first(real_data, stated):
    table = lpafit.read_census(real_data / "hunt.csv")
    if stated:
        table["mu_a"] = np.where(table["c_pa"].notna(), 0.96, np.nan)
    fit = lpafit.fit(table)
    first = lpafit.diagnose(fit).suspects.iloc[0]
    assert first[[*PLACE, "expected"]].tolist() == ["21", 30, "A", 1, 97]
    assert fit.data.query("culture == '21' and time == 30")["A"].item() == 1
    assert ("mu_a was never counted in" in " ".join(fit.notes)) != stated


def test_check_screens_a_file(run, real_data):
    first = json.loads(run("check", real_data / "hunt.csv", "--json")[1])["suspects"][0]
    assert [first[key] for key in (*PLACE, "expected")] == ["21", 30, "A", 1, 97]


@pytest.mark.parametrize("stage", "LPA")
@pytest.mark.parametrize("slip", [lambda n: n // 10, lambda n: n * 10, lambda n: n % 100])
def test_a_slipped_digit_comes_first(example, stage, slip):
    table = example.data
    for row in (
        table.query(f"{stage} >= 150 and {stage} % 100 < 40").sample(3, random_state=0).index
    ):
        wrong = table.copy()
        wrong.loc[row, stage] = slip(table.loc[row, stage])
        first = screen(lpafit.fit(wrong))[0].iloc[0]
        assert first[PLACE].tolist() == [*table.loc[row, PLACE[:2]], stage, wrong.loc[row, stage]]
        assert first["expected"] == pytest.approx(table.loc[row, stage], rel=0.35)


def test_the_influence_is_that_of_putting_the_cell_right(beetles):
    table = beetles(0, whole=True)
    table.loc[40, "L"] *= 10
    fit = lpafit.fit(table)
    first = screen(fit)[0].iloc[0]
    table.loc[40, "L"] = first["expected"]
    mended = lpafit.fit(table)
    shifts = (mended.params - fit.params) / np.minimum(mended.bse, fit.bse)
    assert first["influence"] == pytest.approx(shifts[first["parameter"]], rel=1e-4)
    assert abs(first["influence"]) == pytest.approx(shifts.abs().max(), rel=1e-4)


def test_sound_censuses_seldom_have_a_suspect(beetles):
    assert sum(len(screen(lpafit.fit(beetles(seed, n=4)))[0]) > 0 for seed in range(30)) <= 5


@pytest.mark.parametrize("noise", ["demographic", "poisson", "negative-binomial"])
def test_a_true_extinction_is_no_suspect_but_a_slip_is(few, noise):
    def suspects(table):
        return screen(lpafit.fit(table, "ricker", noise=noise))[0]

    tables = [few(seed, noise) for seed in range(25)]
    assert sum((table["N"] == 0).any() for table in tables) > 15
    assert sum(len(suspects(table)) > 0 for table in tables) <= stats.binom.ppf(0.995, 25, 0.05)
    row = tables[0].query("time > 3 and N == 6").index[0]
    tables[0].loc[row, "N"] = 60
    assert suspects(tables[0]).iloc[0][["time", "observed"]].tolist() == [row % 25, 60]


@pytest.mark.parametrize(
    ("counts", "named"), [([5, 0, 0, 1, 0, 0], 3), ([5, 0, 0, 4, 6, 5], 3), ([5, 6, 0, 5, 6, 4], 2)]
)
def test_the_end_of_an_absence_is_named(few, counts, named):
    extra = pd.DataFrame({"culture": 99, "time": range(6), "N": counts})
    found = screen(lpafit.fit(pd.concat([few(0), extra]), "ricker"))[0].query("culture == '99'")
    assert found["time"].tolist() == [named]


def test_a_slip_is_found_once_under_a_lag(birds):
    table = birds(0, steps=60, sd=0.1)
    table.loc[30, "N"] *= 10
    found = screen(lpafit.fit(table, "delayed-gompertz", noise="environmental"))[0]
    assert found["time"].tolist() == [30]
    assert found["expected"].item() == pytest.approx(table["N"][30] / 10, rel=0.3)


def test_check_says_why_it_could_not_screen(run, tmp_path):
    path = tmp_path / "short.csv"
    path.write_text("time,L,P,A\n0,5,5,5\n1,6,4,9\n")
    status, out, _ = run("check", path)
    assert status == 0
    assert "were not screened" in out
    assert "screened" not in run("check", path, "--no-screen")[1]
