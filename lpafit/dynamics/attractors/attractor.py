"""The attractor that one start reaches."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance
from lpafit.common.results import Block, Result
from lpafit.common.text import figure
from lpafit.dynamics.attractors.point_sets import Cloud
from lpafit.dynamics.attractors.rotation import cycle_rotation, loop_rotation
from lpafit.dynamics.attractors.settling import KINDS, NEUTRAL, ONE, Fates, settle
from lpafit.dynamics.kernels.composite import from_lowest
from lpafit.dynamics.kernels.stepping import advance
from lpafit.dynamics.kernels.tangents import record_length
from lpafit.dynamics.simulation import orbits
from lpafit.engine.lanes import Floats
from lpafit.models.system import System, as_state

_POINTS = 10_000
_SHOWN = 12  # the longest cycle that a summary lists in full


@dataclass(frozen=True, eq=False, repr=False)
class Attractor(Result):
    """Where an orbit of a system's skeleton goes in the long run.

    Attributes
    ----------
    kind : str
        "extinction", "equilibrium", "cycle", "loop", "chaos", "diverged" or "undetermined".
    period : int or None
        The least period in single steps: 1 for an equilibrium, None for all but that and cycles.
    points : DataFrame
        A row a step from phase 0: one period of a cycle, or about 10,000 steps of anything else.
    lyapunov : float
        The largest exponent, per step. It is -inf for a superstable cycle.
    rotation : float
        Turns a step of a cycle or a loop, from 0 to 1/2, or NaN. For a loop under forcing, or in
        several pieces, it is the turns between two visits to one piece.
    pieces : int
        How many separate parts an orbit visits in turn, looked at once a forcing period. Each
        has a basin of its own.
    share : float
        From `find_attractors`, the share of starts that reach it; otherwise NaN.
    system : System
    notes : tuple of str
    """

    kind: str
    period: int | None
    points: pd.DataFrame
    lyapunov: float
    rotation: float
    pieces: int
    share: float
    system: System
    notes: tuple[str, ...] = ()

    def _blocks(self) -> list[Block]:
        title = name_of(self.kind, self.period).capitalize()
        title += f" in {self.pieces} pieces" if self.pieces > 1 and not self.period else ""
        facts = [
            f"{label} {figure(value)}"
            for label, value in (("largest exponent", self.lyapunov), ("rotation", self.rotation))
            if not math.isnan(value)
        ]
        facts += [] if math.isnan(self.share) else [f"reached from {self.share:.1%} of the starts"]
        title = "; ".join([title, *facts])
        if len(self.points) > _SHOWN:
            return [f"{title}:", self.points.agg(["min", "mean", "max"])]
        return [f"{title}:", self.points.rename_axis("step")] if len(self.points) else [f"{title}."]


def name_of(kind: str, period: int | None) -> str:
    """'19-cycle', 'chaos'."""
    return f"{period}-cycle" if kind == "cycle" else kind


def doubts(fates: Fates) -> list[str]:
    """What a user should know of the fate of one orbit."""
    kind, exponent = KINDS[fates.kind[0]], fates.lyapunov[0]
    if kind == "diverged":
        return ["The orbit grew without bound or became undefined. Check the parameters and start."]
    if kind == "undetermined":
        return [
            f"After {fates.time[0]:,} steps the orbit met the test of no kind. It may be near a "
            "bifurcation, drifting, on a very long cycle, or held on an unstable one by a stage "
            "that stays 0. Try a nearby start or parameter value."
        ]
    if fates.repelled[0]:
        return [
            "The population is exactly 0, although a few individuals would multiply. It started "
            "there, the equations cut it off, or it fell below 1e-308. Try another start."
        ]
    if fates.period[0] and exponent > -NEUTRAL:
        return ["A multiplier has modulus 1, so nearby orbits need not approach this one."]
    return []


def _points(system: System, fates: Fates, aligned: bool) -> Floats:
    batch, state, period = system._batch(), fates.states, int(fates.period[0])
    if KINDS[fates.kind[0]] in ("diverged", "extinction"):
        return state[: int(KINDS[fates.kind[0]] == "extinction")]
    if not period:
        return orbits(batch, state, record_length(batch.period, _POINTS) - 1)[0]
    if aligned:
        state = advance(batch, state, -fates.time[0] % math.lcm(period, batch.period))
    points = orbits(batch, state, period - 1)[0]
    return points if aligned else from_lowest(points, batch.period)


def described(system: System, fates: Fates, *, share: float | None = None) -> Attractor:
    """The Attractor of one orbit. Without a `share`, its cycle keeps step with that orbit."""
    kind, period = KINDS[fates.kind[0]], int(fates.period[0])
    points, notes = _points(system, fates, share is None), doubts(fates)
    pieces = period // math.gcd(period, system.period) or 1
    rotation = cycle_rotation(points) if period else np.nan
    if kind in ("loop", "chaos"):
        cloud = Cloud(system._batch(), points[0], fates.kind[0], 0)
        pieces = cloud.clumps()
        if kind == "loop":
            pieces, rotation = loop_rotation(cloud.points, pieces)
    if kind == "loop" and np.isnan(rotation):
        notes.append("The loop is too folded or too unevenly visited to give a rotation number.")
    if (points < -1e-9 * np.abs(points).max(initial=0)).any():
        notes.append("The orbit has negative counts, so the model does not describe a population.")
    return Attractor(
        kind=kind,
        period=period or None,
        points=pd.DataFrame(points, columns=list(system.model.stages)),
        lyapunov=float(fates.lyapunov[0]),
        rotation=rotation,
        pieces=pieces,
        share=np.nan if share is None else share,
        system=system,
        notes=tuple(notes),
    )


def fate_of(system: System, start: Any) -> Fates:
    """The fate of one start, from a user's arguments."""
    instance("system", system, System)
    return settle(system._batch(), as_state(system.model, start)[None], ONE)


def attractor(system: System, start: Any) -> Attractor:
    """The attractor that a system's skeleton reaches from a start.

    A cycle is confirmed by Newton's method and its multipliers. What meets the test of no kind
    within two million steps is "undetermined". docs/dynamics.md gives the tests.

    Parameters
    ----------
    system : System
        Its noise is ignored.
    start : number, sequence or mapping
        The state at time 0.

    Returns
    -------
    Attractor
        At time t the orbit approaches row ``t % period`` of a cycle's points.
    """
    return described(system, fate_of(system, start))
