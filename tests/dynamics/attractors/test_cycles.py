import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import lpafit
from lpafit import LpafitError, LpafitWarning, System, find_cycles


@pytest.mark.parametrize("scale", [1e-4, 1, 1e7])
def test_saddle_11_cycles(chaos, scale):
    found = find_cycles(chaos.at({"V": scale}), 11)
    facts = sorted((one.points["L"].max() / scale, one.multipliers[0]) for one in found)
    assert np.ravel(facts)[::2] == pytest.approx([240.79, 265.19], abs=0.005)
    assert np.ravel(facts)[1::2] == pytest.approx([-3.953, 7.766], abs=0.0005)
    assert [(one.stable, one.rotation) for one in found] == [(False, 4 / 11)] * 2


def test_the_smallest_multiplier_survives_rounding(chaos, plain_lpa):
    cycle = find_cycles(chaos, 11)[0]
    slopes = np.array([plain_lpa(chaos, x)[1] for x in cycle.points.to_numpy()])
    determinant = np.prod(slopes[:, 0, 2] * slopes[:, 1, 0] * slopes[:, 2, 1])
    assert np.prod(cycle.multipliers) / determinant == pytest.approx(1)


def test_two_stable_4_cycles_and_their_saddle():
    a, saddle, b = find_cycles(lpafit.published("henson-2002"), 4)
    assert [one.stable for one in (a, saddle, b)] == [True, False, True]
    moduli = [abs(one.multipliers[0]) for one in (a, saddle, b)]
    assert moduli == pytest.approx([0.274, 4.366, 0.216], abs=5e-4)
    assert saddle.points.iloc[0].tolist() == pytest.approx([30.928, 4.8376, 50.486], rel=2e-5)
    assert a.points["L"].tolist() == pytest.approx([1.430e-2, 232.4, 0.2678, 71.43], rel=4e-4)
    assert b.points["L"].tolist() == pytest.approx([75.64, 24.41, 99.95, 4.993e-4], rel=4e-4)
    assert "Unstable 4-cycle" in saddle.summary()


def test_the_saddle_and_2_cycle_of_1998():
    system = lpafit.published("henson-1998")
    (origin, saddle), [cycle] = find_cycles(system, 1), find_cycles(system, 2)
    assert not origin.points.to_numpy().any()
    assert saddle.points.iloc[0].tolist() == pytest.approx([123.54, 60.18, 96.86], abs=0.005)
    assert saddle.multipliers[0] == pytest.approx(-1.1523, abs=5e-5)
    wanted = [[18.24, 158.45, 106.42], [325.30, 8.89, 118.46]]
    np.testing.assert_allclose(cycle.points, wanted, atol=0.005)


def test_ricker_maps():
    [cycle] = find_cycles(System("ricker", {"b": 9, "c": 1}), 2)
    assert cycle.points["N"].tolist() == pytest.approx([math.log(3), math.log(27)])
    found = find_cycles(lpafit.published("franke-yakubu-2005"), 2)
    starts = [one.points["N"][0] for one in found]
    assert starts == pytest.approx([1.05068, 2.31094, 3.25617], abs=5e-6)
    assert [one.stable for one in found] == [True, False, True]


@pytest.mark.parametrize(("period", "count"), [(1, 2), (2, 1), (4, 3), (6, 9), (7, 18), (10, 99)])
def test_every_cycle_of_the_full_logistic_map_once(logistic, period, count):
    """They are as many as the binary necklaces, and each has a multiplier of ±2^period."""
    found = find_cycles(logistic(4), period)
    assert len(found) == count
    assert abs(found[-1].multipliers[0]) == pytest.approx(2**period)


@settings(max_examples=12)
@given(r=st.floats(2.1, 5.5), period=st.integers(2, 5))
def test_cycles_with_minute_counts_are_true_cycles(r, period):
    for cycle in find_cycles(System("ricker", {"b": math.exp(r), "c": 1}), period):
        x = cycle.points["N"].to_numpy()
        np.testing.assert_allclose(np.roll(x, -1), x * np.exp(r - x), rtol=1e-6)
        assert x.mean() == pytest.approx(r)


def test_doubts_and_mistakes(logistic):
    with pytest.warns(LpafitWarning, match="still finding new cycles"):
        find_cycles(logistic(4), 14)
    with pytest.warns(LpafitWarning, match="multiple of 4"):
        assert find_cycles(lpafit.published("henson-2002"), 2) == []
    with pytest.raises(LpafitError, match="period must be at least 1"):
        find_cycles(logistic(4), 0)
