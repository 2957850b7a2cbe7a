"""Other people's series give the figures of statsmodels and SciPy, from the unedited files."""

import numpy as np
import pytest

import lpafit

pytestmark = pytest.mark.filterwarnings("ignore::lpafit.LpafitWarning")
LOG = {"noise": "environmental"}
SHEEP = lpafit.Model(
    parameters={"r": {"start": 0.5}, "c": {"start": 0.001}, "w": {"start": 0}},
    covariates={"NAO": {}},
    next={"N": "N * exp(r - c * N + w * NAO)"},
)
GAUSE = {"X": "Volume_Species1", "Y": "Volume_Species2"}


@pytest.mark.parametrize(
    ("file", "model", "columns", "options", "expected"),
    [
        ("redstart.rda", "gompertz", None, LOG, [0.99765, 0.43286]),
        ("soay_sheep.rda", SHEEP, None, LOG, [1.1244, 0.00076622, -0.15671]),
        (
            "lynx_elton.rda",
            "delayed-gompertz",
            {"N": "mackenzie_river"},
            LOG,
            [2.4352, 1.3843, -0.74781],
        ),
        (
            "hare_lynx.csv",
            "predator-prey",
            {"prey": "hares", "predator": "lynx"},
            LOG,
            [0.44524, 2.1931e-5, 0.6602, 2.0216e-5],
        ),
        ("gause_1934_science_f02_03.rda", "competition", GAUSE, {}, [0.82724, 0.69048]),
        ("ricker_data.csv", "ricker", None, {}, [2.39119, 0.00356292]),
        ("ricker_data.csv", "ricker", None, {"noise": "poisson"}, [2.52684, 0.00363709]),
        (
            "ricker_data.csv",
            "ricker",
            None,
            {"noise": "negative-binomial"},
            [2.70648, 0.00379941, 0.50235],
        ),
    ],
)
def test_the_estimates(real_data, file, model, columns, options, expected):
    fit = lpafit.fit(lpafit.read_census(real_data / file, model, columns=columns), model, **options)
    np.testing.assert_allclose(fit.params[: len(expected)], expected, rtol=5e-5)


def test_the_likelihoods_of_the_beetle_pairs(real_data):
    for noise, llf in (("poisson", -406.5895), ("negative-binomial", -265.3537)):
        fit = lpafit.fit(real_data / "ricker_data.csv", "ricker", noise=noise)
        assert fit.llf == pytest.approx(llf, abs=1e-4)
        assert any("19 counts are not whole" in note for note in fit.notes)


def test_the_t_interval_of_the_redstart(real_data):
    fit = lpafit.fit(real_data / "redstart.rda", "gompertz", method="ml", **LOG)
    np.testing.assert_allclose(fit.conf_int().loc["c"], [0.0949, 0.7709], atol=5e-5)
