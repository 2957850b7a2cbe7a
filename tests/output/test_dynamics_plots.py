import numpy as np
import pytest

import lpafit
from lpafit import LpafitError, Model, System, plots


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="module")
def rivals():
    """Y, which is delayed, invades X alone at 0.5 (1 - c)."""
    model = Model(
        parameters={"r": {"start": 1}, "c": {"start": 1}},
        next={"X": "X * exp(r * (1 - X))", "Y": "Y * exp(0.5 * (1 - Y[t-1] - c * X))"},
    )
    return System(model, {"r": 1, "c": 1.5})


def test_a_diagram_shows_unstable_branches_and_bifurcations():
    system = System("ricker", {"b": 9, "c": 1})
    ax = plots.orbit_diagram(lpafit.orbit_diagram(system, "b", (2, 12), size=9, unstable=1))[0]
    assert legend(ax) == ["most reached", "unstable", "flip"]
    b, N = next(line for line in ax.lines if line.get_linestyle() == "--").get_data()
    drawn = np.isfinite(N)
    np.testing.assert_allclose(N[drawn], np.log(b[drawn]))
    assert N[drawn].min() == pytest.approx(2)


def test_legends_say_which_stages_persist(rivals):
    diagram = lpafit.orbit_diagram(rivals, "c", (0.5, 1.5), size=4)
    assert legend(plots.orbit_diagram(diagram)[0]) == ["all stages", "X alone"]
    regimes = lpafit.regime_map(rivals, {"r": (1, 1.5), "c": (0.5, 1.5)}, size=4)
    assert legend(plots.regime_map(regimes)) == ["equilibrium", "X alone"]
    assert legend(plots.phase_portrait(rivals, local=True)) == ["skeleton: equilibrium of X alone"]
    plane = lpafit.basins(rivals, plane={"X": (0, 2), "Y": 1, "Y[t-1]": (0, 2)}, size=4)
    ax = plots.basins(plane, data=lpafit.simulate(rivals, (1, 1), 5))
    assert legend(ax)[:2] == ["equilibrium 0 (X alone)", "without a stage that can invade"]
    assert ax.get_ylabel() == "Y[t-1]"


def test_a_diagram_with_no_attractor_of_the_whole_system():
    """Z multiplies when rare, but always overshoots and is cut off."""
    model = Model(
        parameters={"r": {"start": 1}},
        next={"X": "X * exp(r * (1 - X))", "Z": "max(0, Z * (4.5 - 3.5 * Z))"},
    )
    found = lpafit.orbit_diagram(System(model, {"r": 1}), "r", (1, 1.5), size=2)
    assert found.table.empty
    assert "could multiply" in found.summary()
    assert plots.orbit_diagram(found)[-1].get_xlabel() == "r"


def test_a_map_with_more_than_one_state_has_no_cobweb(rivals):
    with pytest.raises(LpafitError, match="one stage and no lags"):
        plots.cobweb(rivals)
