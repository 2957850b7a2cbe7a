"""Fits of real censuses, against the papers and against a separate NumPy and SciPy calculation."""

import numpy as np
import pytest

import lpafit

SHARED = ["b", "c_el", "c_ea", "mu_l"]


def digits(values, n=4):
    return [f"{v:#.{n}g}" for v in values]


def test_least_squares_to_every_published_digit(hunt):
    assert digits(hunt.params[SHARED]) == ["10.45", "0.01731", "0.01310", "0.2000"]
    set_, controls = hunt.sigma["c_pa, mu_a set"], hunt.sigma["nothing set"].to_numpy()
    assert list(set_) == ["L", "P"]
    assert digits(set_.to_numpy()[np.triu_indices(2)]) == ["2.332", "0.007097", "0.2374"]
    assert digits(controls[[0, 0, 1, 2], [0, 1, 1, 2]]) == ["1.621", "-0.1336", "0.7375", "0.01212"]
    assert digits([hunt.params["c_pa"], *hunt.rsquared[:2]]) == ["0.004619", "0.9026", "0.9855"]
    assert hunt.params["mu_a"] == 300 / 39325
    assert (hunt.nobs, hunt.converged, hunt.at_bound) == (960, True, ())


@pytest.mark.parametrize(
    ("options", "expected", "rtol"),
    [
        ({"method": "ml"}, [10.43494, 0.0172319, 0.0131232, 0.191819], 3e-6),
        ({"noise": "environmental", "offset": 1}, [10.6561, 0.016193, 0.013080, 0.255785], 4e-5),
        (
            {"noise": "environmental", "drop_zeros": True},
            [10.1022, 0.014210, 0.013138, 0.245303],
            4e-5,
        ),
        ({"method": "counts"}, [10.3523, 0.017274, 0.013007, 0.19169], 4e-5),
    ],
)
def test_other_methods_and_scales(real_data, options, expected, rtol):
    found = lpafit.fit("hunt", **options)
    np.testing.assert_allclose(found.params[SHARED], expected, rtol=rtol)
    if options.get("method") == "ml":
        assert found.llf == pytest.approx(-2387.995, abs=5e-4)
    if options.get("drop_zeros"):
        assert found.resid.count()[:2].tolist() == [813, 815]
        assert "dropped for a zero (L 147, P 145)" in found.summary().replace("\n", " ")


@pytest.mark.parametrize(
    ("options", "expected"), [({}, -3674.98), ({"noise": "environmental", "offset": 1}, -3802.77)]
)
def test_count_likelihood_of_the_larvae(real_data, options, expected):
    found = lpafit.fit("hunt", method="counts", **options)
    scores = found._likelihood.predictive(found._point).log_scores()
    masses = np.where(found._likelihood.observed.fitted, scores, 0)
    assert masses[:, 0].sum() == pytest.approx(expected, abs=0.005)
    assert masses.sum() == pytest.approx(found.llf)


def test_mixed_noise_of_the_larvae(real_data):
    others = {"exact": ["P", "A"], "fixed": {"mu_l": 0.2, "c_pa": 0.005}}
    found = lpafit.fit("hunt", method="counts", noise="mixed", **others)
    lower, upper = found.conf_int().loc["kappa"]
    assert found.llf == pytest.approx(-3655, abs=1)
    assert 0 < lower < 0.01 < upper


def test_demographic_noise_beats_environmental(hunt):
    table = lpafit.compare(
        {"log": lpafit.fit("hunt", noise="environmental", offset=1), "root": hunt}
    )
    assert list(table.index) == ["root", "log"]
    assert table["weight"].tolist() == pytest.approx([1, 0])


def test_zeros_under_log_noise_are_counted(real_data):
    with pytest.raises(lpafit.LpafitError, match=r"\(L 132, P 130\).*L 15.*offset.*drop_zeros"):
        lpafit.fit("hunt", noise="environmental")


def test_the_pilot_has_c_el_at_its_bound(real_data):
    found = lpafit.fit("pilot")
    np.testing.assert_allclose(found.params[SHARED[:3]], [6.0781, 0, 0.0079228], rtol=1e-5)
    assert "c_el" in found.at_bound
    assert np.isnan(found.bse["c_el"])
    assert "c_el is at a bound" in found.summary()
    curve = lpafit.profile(found, "c_el")
    assert curve.lower == 0 < curve.upper


def test_parus(real_data):
    found = lpafit.fit(real_data / "parus.csv", "ricker", noise="environmental")
    assert digits([*found.params, found.sigma["all"].iloc[0, 0]], 6) == [
        "2.34425",
        "0.00428642",
        "0.0695018",
    ]
