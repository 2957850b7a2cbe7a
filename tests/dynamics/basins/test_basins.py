import numpy as np
import pandas as pd
import pytest

import lpafit
from lpafit import LpafitError, Model, System, basins, phase_switches, simulate

STAGES = ["L", "P", "A"]


@pytest.fixture(scope="module")
def switching():
    return lpafit.published("henson-1998")


@pytest.fixture(scope="module")
def forced():
    return lpafit.published("henson-2002")


@pytest.mark.parametrize(
    ("name", "phase"), [("henson-1998", 0), ("henson-1998", 1), ("henson-2002", 3)]
)
def test_each_state_goes_to_the_fixed_point_of_its_basin(plain_lpa, name, phase):
    system = lpafit.published(name)
    found = basins(system, plane={"A": (1, 200), "L": (0, 400), "P": 60}, size=6, phase=phase)
    assert found.table["A"][:6].tolist() == found.axes["A"].tolist()
    assert len(found.legend) == found.table["basin"].nunique() == 2
    for x, basin in zip(found.table[STAGES].to_numpy(), found.table["basin"], strict=True):
        for t in range(phase, phase + 240):
            x = plain_lpa(system, x, t)[0]
        np.testing.assert_allclose(x, found.legend.loc[basin, STAGES].astype(float), rtol=1e-4)


def test_the_cultures_of_2002(forced):
    found = basins(forced, pd.DataFrame({"A": [173, 145], "L": [19, 133], "P": [14, 5]}))
    assert found.legend.loc[found.table["basin"], "A"].tolist() == pytest.approx(
        [71.01, 69.61], abs=0.005
    )


def test_chaotic_bands_and_states_that_reach_no_attractor(logistic):
    found = basins(logistic(3.65), [0.5, 0.85, 0, 1.5]).table
    assert found["kind"].tolist() == ["chaos", "chaos", "extinction", "diverged"]
    assert sorted(found["shift"][:2]) == [0, 1]
    assert found["attractor"].isna().tolist() == [False, False, True, True]
    neutral = basins(System("ricker", {"b": np.exp(2), "c": 1}), [1, 0])
    assert neutral.table["kind"].tolist() == ["undetermined", "extinction"]
    assert "50% of the states" in neutral.summary()


def test_an_attractor_that_the_first_search_misses_is_added():
    model = Model(
        parameters={"a": {"start": 0.5}},
        next={"N": "where(abs(N - 777) < 1, 777, 1) * (1 - a) + a * N"},
    )
    found = basins(System(model, {"a": 0.5}), [3, 777.5])
    assert found.legend.loc[found.table["basin"], "N"].tolist() == pytest.approx([1, 777])


@pytest.mark.parametrize("c_pa", [0, 0.25])
def test_an_orbit_of_the_skeleton_never_switches(chaos, forced, c_pa):
    for system in (chaos.at({"c_pa": c_pa}).skeleton(), forced.skeleton()):
        found = phase_switches(system, simulate(system, (250, 5, 100), 30))
        assert (found.table["basin"].nunique(), found.rate) == (1, 0)


def test_a_noisy_run_changes_basin_where_it_changes_phase(switching):
    census = simulate(switching, (70, 35, 64), 5000, seed=1)
    found = phase_switches(switching, census)
    larvae = np.log(census["L"].to_numpy())
    swing = (larvae[1:] - larvae[:-1]) * (-1) ** np.arange(5000)
    # Where the series swings tenfold its phase is plain to the eye.
    plain = np.flatnonzero(np.abs(swing) > np.log(10))
    shifts = found.table["shift"].to_numpy(int)
    assert ((swing[plain] < 0) == shifts[plain]).mean() > 0.995
    times = found.events.query("event == 'phase switch'")["time"].to_numpy()
    changes = np.flatnonzero(np.diff(swing[plain] < 0))
    crossed = [((times > plain[i]) & (times <= plain[i + 1])).any() for i in changes]
    assert len(changes) > 100
    assert np.mean(crossed) > 0.97
    assert found.rate == len(times) / 5000
    assert "simulated culture" in found.summary()


def test_events_of_a_made_up_census(forced):
    a, saddle, b = (one.points for one in lpafit.find_cycles(forced, 4))
    near = saddle + 0.01 * (a - saddle)
    census = pd.concat([a, near, b, b], ignore_index=True)
    census = census.assign(culture="x", time=18 + 2 * census.index).drop(index=13)
    census.loc[10, "P"] = np.nan
    found = phase_switches(forced, census)
    assert found.events[["event", "since", "time"]].to_numpy().tolist() == [
        ["saddle fly-by", 26, 32],
        ["basin switch", 32, 34],
    ]
    assert found.saddles[0].multipliers[0] == pytest.approx(4.366, abs=5e-4)
    assert found.rate == pytest.approx(1 / 11)
    assert "missing count: 1 census" in found.summary()
    assert "1 gap" in found.summary()


def test_a_habitat_column_out_of_step_is_noticed(forced):
    census = simulate(forced.skeleton(), (19, 14, 173), 12)[1:]
    assert "column V differs" in " ".join(phase_switches(forced, census).notes)
    assert "differs" not in " ".join(phase_switches(forced, census, phase=1).notes)


def test_counts_with_error_are_not_taken_as_true_silently():
    ricker = lpafit.published("henson-1998-ricker")
    model = Model.from_text(ricker.model.text + '[observe]\nN = { law = "poisson" }')
    census = pd.DataFrame({"time": range(4), "N": [1, 3, 1, 3]})
    found = phase_switches(System(model, ricker.params), census)
    assert "taken as the true stages" in " ".join(found.notes)


def test_switching_rate_of_a_noisy_system(switching):
    weak = System("lpa", switching.params, noise="environmental", sigma=switching.sigma / 4)
    calm, rough = (phase_switches(one, seed=1) for one in (weak, switching))
    assert calm.rate + 5 * calm.stderr < rough.rate - 5 * rough.stderr
    assert (rough.simulated, rough.seed, rough.rhythm) == (True, 1, None)


def test_switching_rate_of_a_chaotic_system():
    """At s = 4 a third of the counts exceed 3/4, and each is followed by one that does not."""
    system = System("seasonal-logistic", {"s": 3.67, "epsilon": 0})
    assert phase_switches(system).rate == 0
    found = phase_switches(system.at({"s": 4}))
    assert found.rhythm == 2
    assert found.rate == pytest.approx(1 / 3, abs=4 * found.stderr)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either points or a plane"),
        ({"plane": {"L": (0, 1), "P": 3}}, "every stage"),
        ({"plane": {"L": (5, 1), "P": 3, "A": 1}}, "from low to high"),
        ({"plane": {"l": (0, 1)}}, "Unknown stage"),
        ({"points": [(1, 2)]}, "a number for L, P, A"),
    ],
)
def test_mistakes(switching, options, message):
    with pytest.raises(LpafitError, match=message):
        basins(switching, **options)


def test_a_stage_cannot_share_a_column_with_the_result():
    model = Model(parameters={"a": {"start": 0.5}}, next={"basin": "a * basin"})
    with pytest.raises(LpafitError, match="Rename it"):
        basins(System(model, {"a": 0.5}), [1])
