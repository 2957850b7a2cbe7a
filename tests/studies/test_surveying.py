import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from lpafit import LpafitError, read_census
from lpafit.studies import processes, surveying
from lpafit.studies.series import rows
from lpafit.studies.surveying import survey

LOG = {"noise": "environmental", "by": "plot", "workers": 1}


@pytest.fixture(scope="module")
def table(birds):
    parts = {k: birds(k, steps=20, b=b, sd=0.1) for k, b in ((10, 2.5), (2, 20.0), (3, 9.0))}
    parts[4] = birds(4, steps=8).assign(N=lambda own: own["N"].mask(own["time"] == 3, -1.0))
    parts[5] = birds(5, steps=8).assign(time=[0, 1, 2, 3, 3, 4, 5, 6, 7])
    parts[6] = birds(6, steps=1)
    whole = pd.concat([own.assign(plot=k) for k, own in parts.items()], ignore_index=True)
    return whole.drop(columns="culture")


@pytest.fixture(scope="module")
def found(table):
    return survey(table, "ricker", density=True, **LOG)


def test_each_row_is_the_regression_of_its_own_series(table, found):
    assert list(found.table.index) == [2, 3, 4, 5, 6, 10] and found.table.index.name == "plot"
    for plot in (2, 3, 10):
        n, row = table["N"][table["plot"] == plot].to_numpy(), found.table.loc[plot]
        line = sm.OLS(np.diff(np.log(n)), sm.add_constant(-n[:-1])).fit()
        assert [np.log(row["b"]), row["c"]] == pytest.approx(line.params, rel=1e-6)
        assert row["llf"] == pytest.approx(line.llf) and row["converged"] and row["error"] == ""
        assert row["N.variance"] == pytest.approx(line.ssr / 20)
        assert row["c_lower"] < row["c"] < row["c_upper"]
    assert list(found.table["attractor"][[10, 3]]) == ["equilibrium", "2-cycle"]
    b = found.table["b"][10]
    assert found.table["lyapunov"][10] == pytest.approx(np.log(abs(1 - np.log(b))), abs=1e-4)
    assert found.table["density_pvalue"][3] < 0.01


def test_a_faulty_series_is_a_row_that_says_why(found):
    errors = found.table["error"]
    assert "negative" in errors[4] and "listed twice" in errors[5] and "too few" in errors[6]
    assert not found.table["converged"][[4, 5, 6]].any() and np.isnan(found.table["b"][4])
    assert "3 of 6 series fitted" in found.summary()


def test_even_an_error_of_our_own_stops_no_other_series(table, monkeypatch):
    real = rows._estimates
    monkeypatch.setattr(rows, "_estimates", lambda f, p: real(f, p) if f.params["b"] < 5 else 1 / 0)
    errors = survey(table, "ricker", **LOG).table["error"]
    assert "ZeroDivisionError" in errors[2] and errors[10] == ""


def test_an_interrupted_run_resumes_from_its_file(table, tmp_path, monkeypatch):
    path, real, seen = tmp_path / "rows.csv", rows._row, []
    options = {"bootstrap": 20, "output": path, **LOG}

    def watched(job, series):
        seen.append(series.name)
        if seen == ["2", "3", "4"]:
            raise KeyboardInterrupt
        return real(job, series)

    monkeypatch.setattr(surveying, "_CHUNK", 1)
    monkeypatch.setattr(rows, "_row", watched)
    with pytest.raises(KeyboardInterrupt):
        survey(table, "ricker", **options)
    path.write_bytes(path.read_bytes()[:-9])  # the last line is cut short
    resumed = survey(table, "ricker", **options)
    assert seen[3:] == ["3", "4", "5", "6", "10"]
    with ThreadPoolExecutor(2) as executor:
        whole = survey(table, "ricker", bootstrap=20, seed=resumed.seed, executor=executor, **LOG)
    pd.testing.assert_frame_equal(resumed.table, whole.table, check_exact=True)
    assert whole.table["chaos"][10] == 0 and whole.table["chaos"][2] > 0.5
    assert list(pd.read_csv(path)["plot"]) == list(whole.table.index)


def test_a_file_of_anything_else_is_left_alone(table, tmp_path):
    path, one = tmp_path / "rows.csv", table[table["plot"] == 10]
    survey(one, "ricker", output=path, **LOG)
    changed = one.assign(N=one["N"] + 1)
    for content, data, more in (
        (path.read_bytes(), one, {"method": "ml"}),
        (path.read_bytes(), changed, {}),
        (b"my,notes\n1,2\n", one, {}),
        (b"no end of line", one, {}),
    ):
        path.write_bytes(content)
        with pytest.raises(LpafitError, match="neither resumed nor replaced"):
            survey(data, "ricker", output=path, **LOG, **more)
        assert path.read_bytes() == content


def test_each_series_may_choose_its_model(table):
    some = table[table["plot"].isin([3, 4])]
    row = survey(some, ["gompertz", "ricker"], observation="none", **LOG).table.loc[3]
    assert row["model"] == "ricker" and row["weight"] > 0.99
    assert row["ricker: b"] == pytest.approx(9, rel=0.2)


def test_the_arbitrary_estimates_of_an_absent_species_are_pointed_out(birds):
    alone = birds(1, 20).rename(columns={"N": "X"}).assign(Y=0)
    found = survey(alone, "competition", by="culture")
    assert np.isnan(found.table["r2_lower"]["wood"])
    assert any("In 1 of the fits some estimate has no interval" in note for note in found.notes)


def test_a_faulty_database_read_as_one_census_points_to_select_and_survey():
    many = pd.DataFrame({"id": np.repeat(range(201), 2), "year": [1, 2] * 201, "N": -1})
    with pytest.raises(LpafitError, match=r"201 series.*--select id=0.*--by id.*negative"):
        read_census(many, "ricker")


def test_series_may_be_columns_or_go_by_two_names(birds):
    wide = pd.DataFrame({"year": range(21), "north": birds(1, 20)["N"], "=1+1": birds(2, 20)["N"]})
    one = survey(wide, "ricker", by="culture", columns={"N": ["north", "=1+1"]}).table
    long = wide.melt("year", var_name="site", value_name="N").assign(species="007")
    two = survey(long, "ricker", by=["species", "site"]).table
    assert two["b"]["007", "north"] == one["b"]["north"] != one["b"]["=1+1"]
    doses = long.assign(site=long["site"].map({"north": 0.1, "=1+1": 0.05}))
    assert list(survey(doses, "ricker", by="site").table.index) == [0.05, 0.1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "plto"}, "Did you mean 'plot'"),
        ({"by": 3}, "must name a column"),
        ({"noise": "loud"}, "Unknown noise"),
        ({"model": "lpa"}, "no column for L"),
        ({"bootstrap": 1}, "at least 2"),
    ],
)
def test_a_fault_of_the_whole_is_raised_at_once(table, options, message):
    with pytest.raises(LpafitError, match=message):
        survey(table, **{"model": "ricker", **LOG, **options})


def test_processes_give_the_same_rows_to_a_script_without_a_main_guard(table, found, tmp_path):
    table.to_pickle(tmp_path / "table.pickle")
    (tmp_path / "script.py").write_text(
        "import pandas as pd\n"
        "from lpafit.studies import processes, surveying\n"
        "print('ran')\n"
        "processes._WORTH = surveying._CHUNK = 3\n"
        "surveying.survey(pd.read_pickle('table.pickle'), 'ricker', by='plot', density=True,\n"
        "    noise='environmental', workers=2).table.to_pickle('rows.pickle')\n"
    )
    root = {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, env=os.environ | root, capture_output=True
    )
    assert (done.stdout.split(), done.stderr) == ([b"ran"], b"")
    pd.testing.assert_frame_equal(pd.read_pickle(tmp_path / "rows.pickle"), found.table)


@pytest.mark.skipif(not hasattr(signal, "pthread_sigmask"), reason="Unix only")
def test_a_process_is_deaf_to_ctrl_c_from_its_start():
    with processes._spawned(1) as executor:
        answer = executor.submit(os.getpid)
        [pid] = executor._processes
        while not answer.done():
            os.kill(pid, signal.SIGINT)
            time.sleep(0.01)
        assert answer.result() == pid
    assert signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, ())


def test_the_faults_of_the_real_database_are_rows(real_data):
    options = {"by": "MainID", "select": {"MainID": [3, 8518]}, "workers": 1}
    errors = survey("gpdd", "ricker", **options).table["error"]
    assert errors[3] == "" and "listed twice" in errors[8518]
