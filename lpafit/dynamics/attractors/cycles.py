"""Equilibria and cycles of a given period, stable or not."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from lpafit.common.checks import instance, whole
from lpafit.common.errors import LpafitError, warn
from lpafit.common.results import Block, Result
from lpafit.common.text import figure
from lpafit.dynamics.attractors.rotation import cycle_rotation
from lpafit.dynamics.kernels.composite import (
    AT_ONE,
    SAME,
    compose,
    from_lowest,
    gap,
    greatest,
    in_units,
    jacobians,
    least_period,
    multipliers_of,
    newton,
    radius,
    rounded,
)
from lpafit.dynamics.kernels.stepping import advance, copies, units_of
from lpafit.dynamics.kernels.tangents import record_length
from lpafit.dynamics.search.equilibria import on_faces
from lpafit.dynamics.search.scales import measured, spread
from lpafit.dynamics.simulation import orbits
from lpafit.dynamics.stages import stage_table
from lpafit.dynamics.starts import Ground, ground
from lpafit.engine.lanes import Flags, Floats
from lpafit.models.batch import Batch
from lpafit.models.system import System

MAX_STEPS = 1_000
_SEEDS = 1024  # in each round of a search
_ROUNDS = 12
_MOST_FORCED = 10_000  # steps in a cycle, once its period is made a multiple of the forcing's
_STABLE_PERIODS = 12  # forcing periods, up to which stable cycles are sought for `find_attractors`
_STABLE_STEPS = 128
NEGATIVE = (
    "The equations lead from some counts to negative ones. Equilibria and cycles with a negative "
    "value were left out. If this is no model of counts, shift its variables to positive values."
)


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
    values = multipliers_of(in_units(compose(batch, points[:1], steps)[1], units_of(batch)))[0]
    if len(values) > 1 and abs(values[-2]) > 0 and abs(values[-1]) < 1e-6 * abs(values[-2]):
        # Rounding swamps a multiplier this small in the product, but not in the determinants.
        times = np.arange(steps)
        signs, logs = np.linalg.slogdet(jacobians(batch, points[None, times % len(points)], times))
        turn = np.prod(values[:-1] / np.abs(values[:-1])).real
        values[-1] = signs.prod() * turn * np.exp(logs.sum() - np.log(np.abs(values[:-1])).sum())
    return Cycle(
        period=len(points),
        points=stage_table(batch.model, points),
        multipliers=values if values.imag.any() else values.real,
        stable=bool(abs(values[0]) < 1),
        rotation=cycle_rotation(points / units_of(batch)),
    )


class Search(NamedTuple):
    """What a search for closed orbits found."""

    cycles: list[Floats]  # each cut to its least period
    finished: bool  # whether it stopped because it found nothing new
    negative: bool  # whether it met bounded orbits with negative values, which are left out


def _bounded(batch: Batch, states: Floats) -> Flags:
    return np.asarray((np.abs(states) < 1e12 * units_of(batch)).all(axis=-1))


def _settled(batch: Batch, starts: Floats, n: int, round_: int) -> Floats:
    """n states on the orbits that stay bounded from these starts, however few; none if none do."""
    steps = record_length(batch.period, 64 + round_)
    late = advance(copies(batch, len(starts)), starts, steps)
    late = late[_bounded(batch, late)]
    while 0 < len(late) < n:
        steps = 2 * steps + batch.period
        later = advance(copies(batch, len(late)), late, steps)
        late, later = late[_bounded(batch, later)], later[_bounded(batch, later)]
        late = np.vstack([late, later])
    return late[:n]


def _seeds(batch: Batch, place: Ground, steps: int, n: int, round_: int) -> tuple[Floats, bool]:
    """Points all over the box and on or near its sides, their images, and close returns of orbits.

    The flag says whether those orbits have negative values.
    """
    corner, d, quarter = place.corners[0], place.corners.shape[1], n // 4
    unit = spread(quarter, d, round_ * quarter)
    box, near_sides = corner * unit, corner * 10 ** (1 - 7 * unit)
    faces = on_faces(batch, box, round_ * quarter)
    faces = faces[(faces == 0).any(axis=1)]
    images = advance(copies(batch, quarter), box, batch.period * (1 + round_))
    late = _settled(batch, np.vstack([place.marks[0], faces[: quarter // 4], box]), quarter, round_)
    # Cycles inside an attractor show as the places where an orbit nearly repeats.
    whole_path = orbits(copies(batch, len(late)), late, steps + 32 * batch.period)
    path = whole_path[:, :: batch.period]
    misses = gap(path[:, :33], path[:, -33:], batch.units)
    nearest = path[np.arange(len(late)), np.argmin(np.nan_to_num(misses, nan=np.inf), axis=1)]
    onward = advance(copies(batch, len(late)), path[:, -1], record_length(batch.period, 256))
    lasting = whole_path[_bounded(batch, onward)].reshape(-1, d)
    seeds = np.vstack([np.zeros(d), place.marks[0], place.scouts[0], box, near_sides, faces])
    seeds = np.vstack([seeds, images, nearest])
    if len(lasting) and not _bounded(batch, advance(copies(batch, quarter), box, steps + 16)).all():
        # Much of the box diverges, so more seeds go on and around what does not.
        low, high = lasting.min(axis=0), lasting.max(axis=0)
        around = low + (high - low) * (1.2 * spread(n, d, round_ * n) - 0.1)
        seeds = np.vstack([seeds, late, around])
    negative = not _possible(batch, lasting)
    return seeds[(np.isfinite(seeds) & (seeds >= 0)).all(axis=1)], negative


def _add_new(batch: Batch, roots: Floats, steps: int, known: list[Floats]) -> None:
    """Add the closed orbits through `roots` that are not yet known, each with `steps` rows."""
    roots = roots[np.isfinite(roots).all(axis=1)]
    checked = 0
    while len(roots):
        if checked == len(known):
            known.append(orbits(batch, roots[:1], steps - 1)[0])
        points = known[checked][:: batch.period]
        roots = roots[gap(roots[:, None], points, batch.units).min(axis=1) > SAME]
        checked += 1


def search(batch: Batch, steps: int, *, seeds: int = _SEEDS, calm: int = 2) -> Search:
    """One measured system's orbits that close after `steps`, a multiple of its forcing period.

    The search goes on until `calm` rounds in a row bring nothing new.
    """
    place, known = ground(batch), list[Floats]()
    quiet, negative = 0, False
    for round_ in range(_ROUNDS):
        (starts, below), before = _seeds(batch, place, steps, seeds, round_), len(known)
        _add_new(batch, newton(copies(batch, len(starts)), starts, steps, tries=40), steps, known)
        quiet, negative = quiet + 1 if len(known) == before else 0, negative or below
        if quiet >= calm:
            break
    found = [p[: least_period(p, batch.units)] for p in known if _possible(batch, p)]
    found = [from_lowest(points, batch.period) for points in found]
    found.sort(key=lambda points: (len(points), *rounded(points[0])))
    return Search(found, quiet >= calm, negative or len(found) < len(known))


def _possible(batch: Batch, points: Floats) -> bool:
    size = greatest(np.abs(points).max(axis=0, initial=0), batch.units)
    return bool((points >= -1e-12 * size).all())


def on_stable_cycles(batch: Batch, place: Ground) -> Floats:
    """Points (k, d) at phase 0 of one system's short stable cycles, however small their basins."""
    most = min(_STABLE_PERIODS, max(2, _STABLE_STEPS // batch.period))
    lengths = [batch.period * multiple for multiple in range(1, most + 1)]
    seeds = [_seeds(batch, place, steps, _SEEDS // 4, i)[0] for i, steps in enumerate(lengths)]
    starts, steps = np.vstack(seeds), np.repeat(lengths, [len(own) for own in seeds])
    roots = newton(copies(batch, len(starts)), starts, steps, tries=25)
    rows = np.flatnonzero(np.isfinite(roots).all(axis=1))
    slopes = compose(copies(batch, len(rows)), roots[rows], steps[rows])[1]
    stable = roots[rows[radius(slopes) < 1]]
    return stable[np.unique(rounded(stable), axis=0, return_index=True)[1]]


def closing_steps(batch: Batch, period: int) -> int:
    """The steps after which a cycle of a user's `period` is back at the same phase."""
    steps = math.lcm(whole("period", period, most=MAX_STEPS), batch.period)
    if steps > _MOST_FORCED:
        raise LpafitError(
            f"With a forcing of {batch.period} steps, a period of {period} closes only after "
            f"{steps:,}; the limit is {_MOST_FORCED:,}. Ask for a multiple of {batch.period}."
        )
    return steps


def find_cycles(system: System, period: int) -> list[Cycle]:
    """The equilibria or cycles of a system's skeleton, stable or not, by Newton's method.

    Parameters
    ----------
    system : System
    period : int
        The least period in single steps, up to 1,000. 1 gives the equilibria, extinction among
        them. Under forcing, cycles have a multiple of the forcing period.

    Returns
    -------
    list of Cycle
        Each once, those with absent stages too. No search can prove that it found them all; this
        one warns if it was still finding new ones when it stopped, or left out any with a negative
        count.
    """
    instance("system", system, System)
    period, batch = whole("period", period, most=MAX_STEPS), measured(system._batch())
    found = search(batch, closing_steps(batch, period))
    cycles = [cycle_through(batch, points) for points in found.cycles if len(points) == period]
    if found.negative:
        warn(NEGATIVE)
    if any((np.abs(cycle.multipliers - 1) < AT_ONE).any() for cycle in cycles):
        warn(
            "A multiplier is 1, so the system is at a bifurcation or has a whole line of such "
            "states, of which only some are listed. Try a nearby value of a parameter."
        )
    if not found.finished:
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
