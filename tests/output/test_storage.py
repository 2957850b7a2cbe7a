import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lpafit
from lpafit import LpafitError

VERSION_1 = Path(__file__).with_name("saved")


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
    fit, draws = (lpafit.load(VERSION_1 / f"{name}-v1.json") for name in ("fit", "posterior"))
    stored = json.loads((VERSION_1 / "fit-v1.json").read_text())["fit"]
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
    (tmp_path / "x.json").write_text(change((VERSION_1 / "fit-v1.json").read_text()))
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
