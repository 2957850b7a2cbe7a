"""The figures of the four papers on cycles, their basins, and seasons."""

import math
from collections.abc import Iterator

import numpy as np

from lpafit.dynamics.attractors.attractor import attractor, name_of
from lpafit.dynamics.attractors.coexistence import find_attractors
from lpafit.dynamics.attractors.cycles import find_cycles
from lpafit.dynamics.basins.basins import basins
from lpafit.dynamics.basins.switches import phase_switches
from lpafit.dynamics.bifurcations.curves import bifurcation_curve
from lpafit.dynamics.bifurcations.points import bifurcations
from lpafit.dynamics.published import entry, published
from lpafit.dynamics.simulation import simulate
from lpafit.engine.lanes import Floats
from lpafit.models.system import System
from lpafit.output.reproduction.rows import Row, Setting, bound, differs, number, words

# Table 1 of Henson et al. (2002): L, P and A at the four steps.
_TABLE_1 = {
    "A": (
        "1.430e-2, 232.4, 0.2678, 71.43",
        "42.23, 8.457e-3, 137.4, 0.1583",
        "71.01, 87.14, 73.96, 83.65",
    ),
    "B": (
        "75.64, 24.41, 99.95, 4.993e-4",
        "2.952e-4, 44.73, 14.43, 59.10",
        "69.61, 59.08, 80.84, 70.45",
    ),
}
_SADDLE = ("30.92, 73.69, 19.47, 8.189", "4.837, 18.28, 43.58, 11.51", "50.46, 46.35, 52.95, 56.25")


def _attractors(system: System, setting: Setting) -> str:
    found = sorted(find_attractors(system, **vars(setting.pool)), key=lambda one: one.period or 0)
    return ", ".join(name_of(one.kind, one.period) for one in found)


def phase_switching(setting: Setting) -> Iterator[Row]:
    """Henson et al. (1998)."""
    ricker = find_cycles(published("henson-1998-ricker"), 2)
    yield number("Ricker's 2-cycle", "1.099, 3.296", [one.points for one in ricker])
    system, start = published("henson-1998"), entry("henson-1998")["start"]
    saddles = [one.points for one in find_cycles(system, 1) if one.points.to_numpy().any()]
    yield number("saddle", "124, 60, 97", saddles)
    cycle = attractor(system, start).points.to_numpy()
    yield number("2-cycle from (70, 35, 64): even steps", "18, 158, 106", cycle[::2])
    yield number("2-cycle from (70, 35, 64): odd steps", "325, 9, 118", cycle[1::2])
    census = simulate(system, start, 20_000, seed=setting.seed, progress=False)
    basin, peak = (
        phase_switches(system, census, rhythm=rhythm, **vars(setting.pool)).table["shift"]
        for rhythm in (None, 2)
    )
    # At shift 0, L is low on even steps. The last census has no peak after it.
    share = 100 * (basin != peak).mean()
    yield bound("noisy censuses whose phase is their basin's, %", "they coincide", share, 90, 100)


def two_cycles(setting: Setting) -> Iterator[Row]:
    """Henson et al. (2002)."""
    system = published("henson-2002")
    yield words("attractors", "4-cycle, 4-cycle", _attractors(system, setting))
    found = basins(system, [(19, 14, 173), (133, 5, 145)], **vars(setting.pool))
    for (name, printed), i in zip(_TABLE_1.items(), found.table["attractor"], strict=True):
        for stage, values in zip("LPA", printed, strict=True):
            points = found.attractors[i].points[stage]
            yield number(f"from culture {name}: cycle {name}, {stage}", values, points)
    saddles = [one.points.to_numpy().T for one in find_cycles(system, 4) if not one.stable]
    yield words("saddle 4-cycles", "1", str(len(saddles)))
    for stage, values, points in zip("LPA", _SADDLE, saddles[0], strict=True):
        largest = np.array(values.split(","), float).max()
        yield number(f"saddle to 0.1%, {stage}", values, points, largest / 1000)
    reason = (
        "The paper's saddle is off by up to 0.1%, although its stable cycles are right to every "
        "digit. Perhaps it was read from an orbit that passed close by."
    )
    start, checked = saddles[0][:, 0], "30.928, 4.8376, 50.486"
    yield differs(
        "saddle at t = 0, to every digit", "30.92, 4.837, 50.46", start, checked, 0.001, reason
    )
    for r in (2, 3, 4):
        forced = system.at({"V": 1 + 0.02 * np.cos(2 * np.pi * np.arange(r) / r + 0.5)})
        theorem = ", ".join([f"{math.lcm(2, r)}-cycle"] * math.gcd(2, r))
        yield words(f"2-cycle weakly forced with period {r}", theorem, _attractors(forced, setting))


def cusp(setting: Setting) -> Iterator[Row]:
    """Franke and Yakubu (2005)."""
    system = published("franke-yakubu-2005")
    unforced = System("ricker", {"b": 5, "c": 1})
    flips = np.log(bifurcations(unforced, "b", (2, 10))["value"])
    yield number("flip of Ricker's equilibrium, r", "2", flips, 1e-6)
    yield number("fold at alpha 0.01, r", "2.077", bifurcations(system, "r", (1.8, 2.3))["value"])
    cycles = sorted("stable" if one.stable else "unstable" for one in find_cycles(system, 2))
    yield words("2-cycles at r 2.2", "stable, stable, unstable", ", ".join(cycles))
    folds = bifurcation_curve(system, "fold", {"r": (1.8, 2.3), "alpha": (-0.05, 0.05)})
    yield number("cusp: r, alpha", "2, 0", folds.cusps[["r", "alpha"]], 1e-6)


def _fold(s: Floats) -> Floats:
    """Kot and Schaffer's eq. 17: the square of epsilon at a fold."""
    return (s + 1) * (s - 3) ** 3 / ((s - 1) * (s + 3) ** 3)


def _flip(s: Floats) -> Floats:
    """Their eqs. 19 and 20: the square of epsilon at a flip."""
    above, below = (
        (x**2 - 2 * x - 5) ** 2 * np.polyval([-3, 12, -10, -20, 25], x) for x in (s, -s)
    )
    return above / below


def seasons(setting: Setting) -> Iterator[Row]:
    """Kot and Schaffer (1984)."""
    system = published("kot-schaffer-1984")
    yield words(
        "attractors at s 3.5, epsilon 0.008", "2-cycle, 8-cycle", _attractors(system, setting)
    )
    for kind, formula, name in (("fold", _fold, "17"), ("flip", _flip, "19")):
        curve = bifurcation_curve(system, kind, {"s": (2.8, 4), "epsilon": (0, 0.1)}).table
        miss = np.abs(curve["epsilon"] - np.sqrt(np.abs(formula(curve["s"].to_numpy())))).max()
        yield bound(f"{kind} curve: distance from eq. {name}", "0", miss, 0, 1e-6)
    plain = system.at({"epsilon": 0})
    births = bifurcations(plain, "s", (3.9, 4), period=4).query("kind == 'fold'")["value"][:1]
    reason = (
        "The logistic map's 4-cycle is born where (s - 1)^2 = 4 + 108^(1/3). It flips at 3.9608, "
        "which may be what the paper gives."
    )
    yield differs("tangent birth of a 4-cycle, s", "3.961", births, "3.960102", 1e-6, reason)
    below, above = (
        phase_switches(plain.at({"s": s}), rhythm=2, **vars(setting.pool)).rate
        for s in (3.67, 3.68)
    )
    yield bound("switches a step at s 3.67", "none", below, 0, 0)
    yield bound("switches a step at s 3.68", "some", above, 1e-4, 1)
