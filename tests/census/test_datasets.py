import dataclasses
import functools
import hashlib
import http.server
import runpy
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest

import lpafit
from lpafit import LpafitError, LpafitWarning, datasets
from lpafit.census import catalog
from lpafit.census.reader import as_census
from lpafit.common.files import bundled
from lpafit.models.model import as_model, built_in

EXAMPLES = {"example": "lpa"} | {f"example-{m}": m for m in built_in() if m != "lpa"}


@pytest.mark.parametrize(("name", "model"), EXAMPLES.items())
def test_each_built_in_model_has_a_simulated_census(name, model):
    assert catalog.dataset_model(name) == model and datasets.catalog()["simulated"][name]
    table = datasets.load(name)
    again = as_census(table, model)
    assert again.simulated and again.name == name and not again.notes
    pd.testing.assert_frame_equal(again.table, table)
    assert as_census(bundled(f"{name}.csv"), model).simulated


def test_the_maker_gives_the_bundled_designs_and_labels(tmp_path):
    runpy.run_path(str(bundled("make_examples.py")))["main"](tmp_path)
    assert {path.stem for path in tmp_path.iterdir()} == set(EXAMPLES)
    for name, model in EXAMPLES.items():
        paths = tmp_path / f"{name}.csv", bundled(f"{name}.csv")
        assert len({path.read_text(encoding="utf-8").splitlines()[0] for path in paths}) == 1
        made, kept = (as_census(path, model).table for path in paths)
        # The counts of a chaotic map differ between processors; the design does not.
        design = [column for column in kept if column not in (*as_model(model).stages, "DA")]
        pd.testing.assert_frame_equal(made[design], kept[design])
        pd.testing.assert_frame_equal(made.isna(), kept.isna())


def test_a_dataset_of_another_model_says_which():
    with pytest.raises(LpafitError, match="--model ricker"):
        as_census("example-ricker", "lpa")
    assert len(as_census("example", "ricker", columns={"N": "A"}).table) == 984
    with pytest.raises(LpafitError, match="Did you mean 'hunt'"):
        datasets.load("hnut")


def test_a_file_with_a_datasets_name_is_noted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "example").write_text("t,L,P,A\n0,1,2,3\n1,1,2,3\n")
    assert "./example" in as_census("example", "lpa").notes[0]
    assert len(as_census("./example", "lpa").table) == 2


def test_plain_reading_imports_nothing_heavy():
    heavy = "{'pooch', 'python_calamine', 'charset_normalizer', 'numba', 'scipy', 'sympy'}"
    code = f"import lpafit, sys; lpafit.datasets.load('example'); print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A dataset 'remote' on a server of our own; gives its file and the requests made."""
    file, requests = tmp_path / "server" / "remote.csv", []
    file.parent.mkdir()
    file.write_bytes(b"year,pop\n1,5\n2,6\n")

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

    handler = functools.partial(Handler, directory=file.parent)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        entry = dataclasses.replace(
            catalog.entries()["parus"],
            name="remote",
            file=file.name,
            url=f"http://127.0.0.1:{server.server_port}/{file.name}",
            sha256=hashlib.sha256(file.read_bytes()).hexdigest(),
        )
        monkeypatch.setattr(catalog, "entries", lambda: {"remote": entry})
        monkeypatch.setattr(catalog, "cache_folder", lambda: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("LPAFIT_DATA", raising=False)
        yield file, requests
        server.shutdown()


def test_a_download_happens_once_and_again_if_damaged(served, tmp_path):
    _, requests = served
    assert not datasets.catalog()["offline"]["remote"]
    assert [datasets.load("remote")["N"].tolist() for _ in range(2)] == [[5, 6]] * 2
    assert len(requests) == 1 and datasets.catalog()["offline"]["remote"]
    (tmp_path / "cache" / "data" / "remote.csv").write_text("year,pop\n1,5\n2,7\n")
    assert datasets.load("remote")["N"].tolist() == [5, 6] and len(requests) == 2


def test_a_failed_download_says_which_file_to_put_where(served):
    file, _ = served
    file.write_text("year,pop\n1,5\n2,7\n")
    with pytest.raises(LpafitError, match="sha256 is wrong"):
        datasets.load("remote")
    file.unlink()
    with pytest.raises(LpafitError, match=r"Get http.* as remote\.csv in the folder .*LPAFIT_DATA"):
        datasets.load("remote")


def test_the_users_folder_comes_first_and_is_checked(served, monkeypatch):
    file, requests = served
    monkeypatch.setenv("LPAFIT_DATA", str(file.parent))
    assert len(datasets.load("remote")) == 2
    file.write_text("year,pop\n1,5\n2,7\n")
    with pytest.raises(LpafitError, match="not the published file"):
        datasets.load("remote")
    assert not requests


@pytest.fixture
def real(real_data):
    """The folder of real files, all present, so that no test can start a download."""
    for entry in catalog.entries().values():
        if entry.url and not (real_data / entry.file).exists():
            pytest.skip(f"{entry.file} is not in LPAFIT_DATA")
    return real_data


def test_hunt(real):
    with pytest.warns(LpafitWarning, match="A = 97"):
        hunt, longer = datasets.load("hunt"), datasets.load("hunt-long")
    assert list(hunt) == ["culture", "time", "L", "P", "A", "DA", "c_pa", "mu_a"]
    design = ["culture", "time", "c_pa", "mu_a"]
    pd.testing.assert_frame_equal(hunt[design], datasets.load("example")[design])
    unedited = as_census(real / "hunt.csv", "lpa").table
    assert len(longer) == 1902 and not hunt.attrs["simulated"]
    changed = (longer[list("LPA")] != unedited[list("LPA")]).any(axis=1)
    assert longer.loc[changed, ["culture", "time", "A"]].to_numpy().tolist() == [["21", 30, 97]]


def test_the_pilot_fit(real):
    unedited = as_census(real / "tribolium_data_pilot.xlsx", "lpa", sheet="all_data")
    table = unedited.table
    pairs = pd.DataFrame({"L": table["L"], "P": table.groupby("culture")["P"].shift(-1)}).dropna()
    mu_l = 1 - (np.sqrt(pairs["L"] * pairs["P"]).sum() / pairs["L"].sum()) ** 2
    # One count of pupae is missing. Taken as 0, it would move mu_l from 0.57369 to 0.57922.
    for data, expected in ((unedited, mu_l), ("pilot", mu_l), (table.fillna({"P": 0}), 0.57922)):
        found = lpafit.fit(data)
        estimates = found.params[["b", "c_ea", "mu_l"]]
        np.testing.assert_allclose(estimates, [6.0781, 0.0079228, expected], rtol=1e-5)
        assert "c_el" in found.at_bound and found.params["c_el"] == 0


def test_the_parus_fit(real):
    for data in (real / "parus.csv", "parus"):
        found = lpafit.fit(data, "ricker", noise="environmental")
        np.testing.assert_allclose(found.params[["b", "c"]], [2.34425, 0.00428642], rtol=3e-6)
        (sigma,) = found.sigma.values()
        assert sigma.iloc[0, 0] == pytest.approx(0.0695018, abs=5e-8)


@pytest.mark.parametrize(
    ("name", "noise", "expected"),
    [
        ("redstart", "environmental", {"a": 0.99765, "c": 0.43286}),
        ("lynx", "environmental", {"a": 2.4352, "b1": 1.3843, "b2": -0.74781}),
        ("hare-lynx", "environmental", {"a": 0.44524, "b": 2.1931e-5, "g": 0.6602, "d": 2.0216e-5}),
        ("beetle-pairs", "demographic", {"b": 2.39119, "c": 0.00356292}),
    ],
)
def test_a_real_series_is_ready_to_fit(real, name, noise, expected):
    found = lpafit.fit(datasets.load(name), catalog.dataset_model(name), noise=noise)
    np.testing.assert_allclose(found.params[list(expected)], list(expected.values()), rtol=5e-5)


def test_a_dataset_keeps_its_covariates_for_another_model(real):
    model = lpafit.Model(
        parameters={"r": {"start": 1}, "c": {"start": 0.001}, "w": {"start": 0}},
        covariates={"NAO": {}},
        next={"N": "N * exp(r - c * N + w * NAO)"},
    )
    for data in ("soay-sheep", datasets.load("soay-sheep"), real / "soay_sheep.rda"):
        found = lpafit.fit(data, model, noise="environmental")
        np.testing.assert_allclose(found.params, [1.1244, 0.00076622, -0.15671], rtol=5e-5)


def test_a_datasets_columns_go_by_name_then_by_order_and_give_way(real):
    def first(stages, **options):
        model = lpafit.Model(parameters={"r": {"start": 1}}, next={s: f"r * {s}" for s in stages})
        return as_census("hare-lynx", model, **options).table.loc[0, stages].tolist()

    hares, lynx = first(["u", "v"])
    assert hares > lynx and first(["lynx", "hare"]) == [lynx, hares]
    assert first(["u", "v"], columns={"u": "lynx"}) == [lynx, hares]
    assert datasets.load("gray-whales")["N"].count() == 24


def test_a_series_of_a_collection_must_be_selected(real):
    with pytest.raises(LpafitError, match="--select MainID=3"):
        datasets.load("gpdd")
    fits = pd.read_csv(real / "gpdd_gompertz_fits.csv", index_col="MainID")
    table = datasets.load("gpdd", select={"MainID": fits.index})
    assert table.groupby("culture")["N"].count().rename(int).to_dict() == fits["n"].to_dict()
