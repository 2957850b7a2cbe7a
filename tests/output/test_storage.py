import contextlib
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import lpafit
from lpafit import LpafitError
from lpafit.output import storage

SAVED = Path(__file__).with_name("saved")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "counts", "noise": "mixed", "fixed": {"V": [1, 1.01]}},
        {
            "method": "ml",
            "noise": "environmental",
            "offset": 1,
            "vary": {"b": "flour"},
            "noise_by": "flour",
        },
    ],
)
def test_a_loaded_result_does_all_that_a_fresh_one_does(beetles, tmp_path, options):
    table = beetles(0, n=4, steps=20, whole=True).drop(index=7)
    table = table.assign(
        flour=np.where(table["culture"] < "c2", "rye", "1"), day=pd.Timestamp("2024-05-01")
    )
    table.loc[30, "P"] = np.nan
    fresh = lpafit.bootstrap(lpafit.fit(table, **options), 20, seed=1)
    lpafit.save(fresh, tmp_path / "draws.json")
    loaded = lpafit.load(tmp_path / "draws.json")
    assert (loaded.summary(), loaded.fit.summary()) == (fresh.summary(), fresh.fit.summary())
    assert loaded.fit.options == fresh.fit.options
    pd.testing.assert_frame_equal(loaded.fit.data, fresh.fit.data, check_dtype=False)
    for work in (
        lambda draws: draws.sigma,
        lambda draws: draws.fit.cov_params(),
        lambda draws: lpafit.bootstrap(draws.fit, 10, seed=2).params,
        lambda draws: lpafit.classify(draws).table,
        lambda draws: lpafit.forecast(draws, 2, n=50, seed=0).bands,
        lambda draws: lpafit.profile(draws.fit, "c_el", points=3).table,
    ):
        pd.testing.assert_frame_equal(work(loaded), work(fresh), check_exact=True)


def test_files_of_version_1_open_whole():
    """These files, of simulated data, were written by the first release. Never write them again."""
    fit, draws = (lpafit.load(SAVED / f"{name}-v1.json") for name in ("fit", "posterior"))
    stored = json.loads((SAVED / "fit-v1.json").read_text())["fit"]
    assert list(fit.params.index) == [
        "b[rye]",
        "b[white]",
        "c_el",
        "c_ea",
        "c_pa",
        "mu_l",
        "mu_a",
        "kappa",
    ]
    assert fit.params.tolist() == stored["theta"][:8]
    assert "(simulated data)" in fit.summary()
    again = lpafit.fit(fit.data, fit.model, **fit.options)
    np.testing.assert_allclose(again.params, fit.params, rtol=1e-4, atol=1e-7)
    assert again.llf == pytest.approx(fit.llf)
    for group, sigma in fit.sigma.items():
        np.testing.assert_allclose(again.sigma[group], sigma, rtol=1e-3)
    assert (draws.kind, draws.seed, len(draws), draws.converged) == ("posterior", 1, 800, False)
    assert draws.priors["b"] == "norm(6, 2)"
    assert draws.to_arviz()["posterior"]["b"].shape == (4, 200)
    assert lpafit.classify(draws).treatments["attractor"].item() == "equilibrium"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "is not JSON"),
        (lambda text: "", "is not JSON"),
        (lambda text: "[1, 2]", "not a saved result"),
        (lambda text: text.replace('"theta": [', '"theta": [1'), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "Upgrade lpafit"),
    ],
)
def test_a_damaged_or_newer_file(tmp_path, change, message):
    (tmp_path / "x.json").write_text(change((SAVED / "fit-v1.json").read_text()))
    with pytest.raises(LpafitError, match=message):
        lpafit.load(tmp_path / "x.json")


def test_only_a_saved_result_is_replaced_and_only_whole(birds, tmp_path, monkeypatch):
    census, saved = tmp_path / "census.csv", tmp_path / "fit.json"
    birds(0).to_csv(census)
    fit = lpafit.fit(census, "ricker")
    with pytest.raises(LpafitError, match="Will not write over"):
        lpafit.save(fit, census)
    lpafit.save(fit, saved)
    before = saved.read_bytes()

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(LpafitError, match="No space left"):
        lpafit.save(fit, saved)
    assert saved.read_bytes() == before
    assert sorted(tmp_path.iterdir()) == [census, saved]


def stored(name):
    return json.loads((SAVED / f"{name}.json").read_text())


@pytest.mark.parametrize(
    ("name", "outdated"),
    [
        ("absent-v1", True),
        ("absent-counts-v1", True),
        ("copy-cls-v1", True),
        ("extinct-v1", False),
        ("treatments-v1", False),
        ("uneven-v1", False),
        ("fit-v1", False),
        ("posterior-v1", False),
        ("lags-v2", False),
        ("pairs-v2", False),
        ("rivals-v2", False),
        ("counting-error-v2", False),
    ],
)
def test_a_file_gives_the_numbers_that_it_stored(name, outdated, tmp_path):
    """Each file, of simulated data, was written by the release of its version."""
    first, record = lpafit.load(SAVED / f"{name}.json"), stored(name)
    lpafit.save(first, tmp_path / "again.json")
    for loaded in (first, lpafit.load(tmp_path / "again.json")):
        fit, n = getattr(loaded, "fit", loaded), len(record["fit"]["names"])
        assert fit.params.tolist() == record["fit"]["theta"][:n]
        covariance = np.array(record["fit"]["covariance"], dtype=float)
        np.testing.assert_array_equal(fit.cov_params(), covariance[:n, :n])
        np.testing.assert_array_equal(fit._point.sigma, record["fit"]["sigma"])
        np.testing.assert_array_equal(fit.llf, np.array(record["fit"]["llf"], dtype=float))
        assert ("an earlier release" in " ".join(loaded.summary().split())) == outdated
        if "draws" in record:
            assert loaded.params.values.tolist() == [row[:n] for row in record["draws"]["theta"]]


def test_an_outdated_fit_gives_no_wrong_number_downstream():
    draws = lpafit.load(SAVED / "absent-v1.json")
    old = draws.fit
    new = lpafit.fit(old.data, old.model, **old.options)
    # Each species was absent from a third of the counts, and those were fitted without error.
    assert np.diag(old.sigma["all"]) / np.diag(new.sigma["all"]) == pytest.approx(2 / 3, rel=0.05)
    for work in (
        lambda fit: lpafit.bootstrap(fit, 20, seed=0, workers=1).params,
        lambda fit: lpafit.profile(fit, "r1", points=3).table,
        lambda fit: lpafit.forecast(fit, 2, n=50, seed=0, workers=1).bands,
        lambda fit: lpafit.diagnose(fit).tests,
        lambda fit: lpafit.compare({"one": fit}),
    ):
        with pytest.warns(lpafit.LpafitWarning, match="fitted again"):
            found = work(old)
        pd.testing.assert_frame_equal(found, work(new))
    ahead = lpafit.forecast(draws, 2, n=50, seed=0, workers=1)
    assert any("earlier release" in note for note in ahead.notes)
    assert not ahead.bands.query("culture == 'X alone' and stage == 'Y'")["mean"].any()


def test_saved_times_are_not_moved():
    """Three censuses were a day off, which cost the saved fit six of its 24 transitions."""
    fit = lpafit.load(SAVED / "uneven-v1.json")
    assert (fit.nobs, fit.data["time"][5]) == (18, 36)


def test_what_version_2_added_comes_back():
    pairs, rivals = (lpafit.load(SAVED / f"{name}-v2.json") for name in ("pairs", "rivals"))
    assert pairs.fit._likelihood.design.census.pairs
    assert pairs.conf_int().notna().all(axis=None)
    assert pairs._between.tolist() == stored("pairs-v2")["draws"]["between"]
    assert rivals.optima["a"][0] == pytest.approx(-rivals.optima["a"][1], rel=1e-4)
    assert lpafit.load(SAVED / "lags-v2.json").fit.data.attrs["time_name"] == "year"


def test_deep_nesting_is_refused_wherever_it_is_met(tmp_path):
    for depth in (400, 900, 100_000):
        inside = "[" * depth + "]" * depth
        (tmp_path / "x.json").write_text(f'{{"format": "lpafit", "version": 2, "fit": {inside}}}')
        with pytest.raises(LpafitError, match="is damaged"):
            lpafit.load(tmp_path / "x.json")


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)


@given(st.data())
def test_any_edit_under_a_good_checksum_opens_or_is_refused(tmp_path, data):
    record = stored(data.draw(st.sampled_from(["extinct-v1", "pairs-v2"])))
    content = {key: record[key] for key in ("fit", "draws") if key in record}
    part = content[data.draw(st.sampled_from(list(content)))]
    while True:
        key = data.draw(st.sampled_from(list(part if isinstance(part, dict) else range(len(part)))))
        if not isinstance(part[key], dict | list) or not part[key] or data.draw(st.booleans()):
            break
        part = part[key]
    part[key] = data.draw(JSON)
    (tmp_path / "x.json").write_text(json.dumps(record | {"sha256": storage._digest(content)}))
    with contextlib.suppress(LpafitError):
        assert isinstance(lpafit.load(tmp_path / "x.json"), lpafit.Fit | lpafit.Draws)
