import numpy as np
import pandas as pd
import pytest

import lpafit
from lpafit import LpafitError, forecast

MODEL = lpafit.Model(
    parameters={name: {"start": 0.01} for name in ("r", "c", "d", "w", "v", "s")},
    covariates={"rain": {}, "snow": {}},
    next={"N": "N * exp(r - c * N - d * N[t-1] + w * rain + v * rain[t-1] + s * snow)"},
)
TRUTH = {"r": 1.0, "c": 0.003, "d": 0.002, "w": 0.1, "v": -0.05, "s": 0.02}


def onward(counts, rain, snow):
    """Two counts and those that follow; rain starts at the first, and snow at the second."""
    r, c, d, w, v, s = TRUTH.values()
    counts = list(counts)
    for t, own in enumerate(snow):
        weather = w * rain[t + 1] + v * rain[t] + s * own
        counts.append(counts[-1] * np.exp(r - c * counts[-1] - d * counts[-2] + weather))
    return np.array(counts)


@pytest.fixture(scope="module")
def fit():
    """Of a simulated series with next to no noise, so that each path shows its covariates."""
    rng = np.random.default_rng(0)
    rain = rng.permutation(np.arange(-10, 10)) / 4
    counts = onward([100, 150], rain, rain[1:-1] ** 2) * np.exp(rng.normal(0, 1e-7, 20))
    columns = {"culture": "hill", "time": range(20), "N": counts, "rain": rain, "snow": rain**2}
    return lpafit.fit(pd.DataFrame(columns), MODEL, noise="environmental")


def test_given_values_follow_the_recorded_past(fit):
    found, past = forecast(fit, 5, at={"rain": [1, -2, 3], "snow": 4}, n=20, seed=0), fit.data
    wanted = onward(past["N"].iloc[-2:], [past["rain"].iloc[-2], 1, -2, 3, 1, -2], [4] * 5)
    np.testing.assert_allclose(found.bands["50%"], wanted[1:], rtol=1e-4)
    assert set(found.bands["stage"]) == {"N"}
    assert (
        "The covariate rain is as given, from the first step on; its 3 values repeat."
        in found.notes
    )
    assert "resampled" not in found.summary()


def test_others_are_whole_rows_of_the_past_and_a_lag_reads_the_same_draw(fit, monkeypatch):
    monkeypatch.setattr("lpafit.uncertainty.forecasting.forecasts._SLAB", 200)  # of two steps
    found, past = forecast(fit, 5, n=100, paths=True, seed=0), fit.data
    rows, used = past["rain"].to_numpy(), set()
    for _, path in found.paths.groupby("path"):
        counts, rain = [past["N"].iloc[-2], *path["N"]], [rows[-2]]
        for t in range(5):
            each = np.array([onward(counts[t : t + 2], [rain[-1], x], [x**2])[-1] for x in rows])
            misses = np.abs(each / counts[t + 2] - 1)
            assert misses.min() < 1e-5
            rain.append(rows[misses.argmin()])
        assert rain[1] == rows[-1]  # the last census's own row is recorded
        used.update(rain)
    assert len(used) >= 16
    assert "resampled" in found.summary()


def test_a_value_that_is_no_number_is_refused(fit):
    with pytest.raises(LpafitError, match="rain"):
        forecast(fit, 5, at={"rain": [1, np.nan]})
