"""Equilibria and cycles of a given period, stable or not."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lpafit.common.checks import instance, whole
from lpafit.common.errors import warn
from lpafit.common.results import Block, Result
from lpafit.common.text import figure
from lpafit.dynamics.attractors.rotation import cycle_rotation
from lpafit.dynamics.kernels.composite import (
    SAME,
    compose,
    from_lowest,
    gap,
    least_period,
    multipliers_of,
    newton,
)
from lpafit.dynamics.kernels.stepping import advance, copies
from lpafit.dynamics.kernels.tangents import record_length
from lpafit.dynamics.lyapunov.noisy_paths import jacobians
from lpafit.dynamics.simulation import orbits
from lpafit.dynamics.starts import extent, scouts, spread
from lpafit.engine.lanes import Floats
from lpafit.models.batch import Batch
from lpafit.models.system import System

MAX_STEPS = 1_000
_SEEDS = 1024  # in each round of a search
_ROUNDS = 12


@dataclass(frozen=True, eq=False, repr=False)
class Cycle(Result):
    """An equilibrium or a cycle of a system's skeleton.

    Attributes
    ----------
    period : int
        The least period, in single steps; 1 for an equilibrium.
    points : DataFrame
        A row a step from phase 0, and a column a stage.
    multipliers : ndarray
        The eigenvalues of the derivative over one period (or over the least common multiple of
        that and the forcing period), largest modulus first. Complex only if some are.
    stable : bool
        Whether every multiplier lies inside the unit circle.
    rotation : float
        Turns a step, from 0 to 1/2; NaN for an equilibrium.
    """

    period: int
    points: pd.DataFrame
    multipliers: np.ndarray
    stable: bool
    rotation: float

    def _blocks(self) -> list[Block]:
        what = "equilibrium" if self.period == 1 else f"{self.period}-cycle"
        shown = ", ".join(
            f"{figure(m.real)}{m.imag:+.4g}i" if m.imag else figure(m.real)
            for m in self.multipliers
        )
        title = f"{'Stable' if self.stable else 'Unstable'} {what}, with multipliers {shown}:"
        return [title, self.points.rename_axis("step")]


def cycle_through(batch: Batch, points: Floats) -> Cycle:
    """The Cycle of one system with these points."""
    steps = math.lcm(len(points), batch.period)
    values = multipliers_of(compose(batch, points[:1], steps)[1])[0]
    if len(values) > 1 and abs(values[-2]) > 0 and abs(values[-1]) < 1e-6 * abs(values[-2]):
        # Rounding swamps a multiplier this small in the product, but not in the determinants.
        times = np.arange(steps)
        signs, logs = np.linalg.slogdet(jacobians(batch, points[None, times % len(points)], times))
        turn = np.prod(values[:-1] / np.abs(values[:-1])).real
        values[-1] = signs.prod() * turn * np.exp(logs.sum() - np.log(np.abs(values[:-1])).sum())
    return Cycle(
        period=len(points),
        points=pd.DataFrame(points, columns=list(batch.model.stages)),
        multipliers=values if values.imag.any() else values.real,
        stable=bool(abs(values[0]) < 1),
        rotation=cycle_rotation(points),
    )


def _seeds(batch: Batch, corner: Floats, steps: int, n: int, round_: int) -> Floats:
    """Points all over the box and near its sides, their images, and close returns of orbits."""
    d, quarter = len(corner), n // 4
    unit = spread(quarter, d, round_ * quarter)
    box, many = corner * unit, copies(batch, quarter)
    images = advance(many, box, batch.period * (1 + round_))
    late = advance(many, box, record_length(batch.period, 64))
    # Cycles inside an attractor show as the places where an orbit nearly repeats.
    path = orbits(many, late, steps + 32 * batch.period)[:, :: batch.period]
    misses = gap(path[:, :33], path[:, -33:])
    nearest = path[np.arange(quarter), np.argmin(np.nan_to_num(misses, nan=np.inf), axis=1)]
    near_sides = corner * 10 ** (1 - 7 * unit)
    seeds = np.vstack([np.zeros(d), scouts(batch.model), box, near_sides, images, nearest])
    return seeds[(np.isfinite(seeds) & (seeds >= 0)).all(axis=1)]


def _add_new(batch: Batch, roots: Floats, steps: int, known: list[Floats]) -> None:
    """Add the closed orbits through `roots` that are not yet known, each with `steps` rows."""
    roots = roots[np.isfinite(roots).all(axis=1)]
    checked = 0
    while len(roots):
        if checked == len(known):
            known.append(orbits(batch, roots[:1], steps - 1)[0])
        points = known[checked][:: batch.period]
        roots, checked = roots[gap(roots[:, None], points).min(axis=1) > SAME], checked + 1


def search(
    batch: Batch, steps: int, *, seeds: int = _SEEDS, calm: int = 2
) -> tuple[list[Floats], bool]:
    """One system's orbits that close after `steps`, a multiple of its forcing period.

    Each is cut to its least period. The search goes on until `calm` rounds in a row bring nothing
    new; the flag says whether that happened.
    """
    corner, known = extent(batch)[0], list[Floats]()
    quiet = 0
    for round_ in range(_ROUNDS):
        starts, before = _seeds(batch, corner, steps, seeds, round_), len(known)
        _add_new(batch, newton(copies(batch, len(starts)), starts, steps, tries=40), steps, known)
        quiet = quiet + 1 if len(known) == before else 0
        if quiet >= calm:
            break
    found = [points[: least_period(points)] for points in known if _possible(points)]
    found = [from_lowest(points, batch.period) for points in found]
    return sorted(found, key=lambda points: (len(points), *points[0])), quiet >= calm


def _possible(points: Floats) -> bool:
    return bool((points >= -1e-12 * np.abs(points).max()).all())


def find_cycles(system: System, period: int) -> list[Cycle]:
    """The equilibria or cycles of a system's skeleton, stable or not, by Newton's method.

    Parameters
    ----------
    system : System
    period : int
        The least period in single steps. 1 gives the equilibria, extinction among them. Under
        forcing, cycles have a multiple of the forcing period.

    Returns
    -------
    list of Cycle
        Each once, and none with a negative count. No search can prove that it found them all;
        this one warns if it was still finding new ones when it stopped.
    """
    instance("system", system, System)
    period, batch = whole("period", period, most=MAX_STEPS), system._batch()
    found, finished = search(batch, math.lcm(period, batch.period))
    cycles = [cycle_through(batch, points) for points in found if len(points) == period]
    if not finished:
        warn(
            f"The search for period {period} was still finding new cycles when it stopped, so "
            f"there are probably more than these {len(cycles):,}."
        )
    if period % batch.period and not any(cycle.points.to_numpy().any() for cycle in cycles):
        warn(
            f"The forcing repeats every {batch.period} steps, so no living population has period "
            f"{period}. Ask for a multiple of {batch.period}."
        )
    return cycles
