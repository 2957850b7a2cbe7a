"""The attractor that one start reaches."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance
from lpafit.common.results import Block, Result
from lpafit.common.text import figure, listing
from lpafit.dynamics.attractors.invasion import by_set
from lpafit.dynamics.attractors.point_sets import Cloud
from lpafit.dynamics.attractors.rotation import cycle_rotation, loop_rotation
from lpafit.dynamics.attractors.settling import KINDS, NEUTRAL, ONE, REVIVALS, Fates, settle
from lpafit.dynamics.kernels.composite import from_lowest, greatest
from lpafit.dynamics.kernels.stepping import advance, units_of
from lpafit.dynamics.kernels.tangents import record_length
from lpafit.dynamics.search.scales import measured
from lpafit.dynamics.simulation import orbits
from lpafit.dynamics.stages import flagged, persisting, stage_table
from lpafit.engine.lanes import Floats
from lpafit.models.batch import Batch
from lpafit.models.model import Model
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
        The largest exponent of the stages that are present, per step; at extinction, the growth
        of a tiny population. It is -inf for a superstable cycle.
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
    absent : tuple of str
        The stages that are 0 for good.
    invasion : dict
        For each absent set of stages, under a name such as "y" or "J, A", the log growth a step of
        a few individuals. If one is positive this is no attractor of the whole system.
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
    absent: tuple[str, ...] = ()
    invasion: dict[str, float] = field(default_factory=dict)
    # The points with the history that a delayed model needs.
    _orbit: Floats = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def _label(self) -> str:
        return label_of(self.system.model, self.kind, self.period, self.absent)

    def _blocks(self) -> list[Block]:
        title = self._label[0].upper() + self._label[1:]
        title += f" in {self.pieces} pieces" if self.pieces > 1 and not self.period else ""
        facts = [
            f"{label} {figure(value)}"
            for label, value in (("largest exponent", self.lyapunov), ("rotation", self.rotation))
            if not math.isnan(value)
        ]
        if persisting(self.system.model, self.absent):
            facts += invaders(self.invasion)
        facts += [] if math.isnan(self.share) else [f"reached from {self.share:.1%} of the starts"]
        title = "; ".join([title, *facts])
        if len(self.points) > _SHOWN:
            return [f"{title}:", self.points.agg(["min", "mean", "max"])]
        return [f"{title}:", self.points.rename_axis("step")] if len(self.points) else [f"{title}."]


def name_of(kind: str, period: int | None) -> str:
    """'19-cycle', 'chaos'."""
    return f"{period}-cycle" if kind == "cycle" else kind


def label_of(model: Model, kind: str, period: int | None, absent: str | tuple[str, ...]) -> str:
    """`name_of`, with the stages that persist if not all do: 'equilibrium of H alone'."""
    left = persisting(model, absent)
    return f"{name_of(kind, period)} of {listing(left)} alone" if left else name_of(kind, period)


def invaders(invasion: dict[str, float]) -> list[str]:
    """'y invades at 0.4', for each absent set."""
    return [
        f"{name} invades at {figure(rate)}"
        if rate > NEUTRAL
        else f"{name} cannot invade (exponent {figure(rate)})"
        for name, rate in invasion.items()
    ]


def doubts(fates: Fates) -> list[str]:
    """What a user should know of the fate of one orbit."""
    if fates.revivals[0] > REVIVALS:
        return [
            "The swings are too wide to compute: again and again a stage fell below 1e-308, "
            "although it would have recovered. The map itself does not die out, but no real "
            "population could follow it. Check the parameters, or add self-limitation."
        ]
    notes = _doubts_of_kind(fates)
    if fates.revivals[0] and fates.settled[0]:
        notes.append(
            "On the way a stage fell below 1e-308. It could recover, so it was put back, and the "
            "orbit's phase is not that of the start."
        )
    return notes


def _doubts_of_kind(fates: Fates) -> list[str]:
    kind, exponent = KINDS[fates.kind[0]], fates.lyapunov[0]
    if kind == "diverged":
        return ["The orbit grew without bound or became undefined. Check the parameters and start."]
    if kind == "undetermined":
        return [
            f"After {fates.time[0]:,} steps the orbit met the test of no kind. It may be near a "
            "bifurcation, drifting, on a very long cycle, or held on an unstable one by a stage "
            "that stays 0. Try a nearby start or parameter value."
        ]
    if fates.repelled[0] and kind == "extinction":
        return [
            "The population is exactly 0, although a few individuals would multiply. It started "
            "there, or the equations cut it off. Try another start."
        ]
    if fates.repelled[0]:
        return [
            "An absent stage can invade, so this is no attractor of the whole system. Start with a "
            "few of every stage to see where that leads."
        ]
    if fates.period[0] and exponent > -NEUTRAL:
        return ["A multiplier has modulus 1, so nearby orbits need not approach this one."]
    return []


def _points(batch: Batch, fates: Fates, aligned: bool) -> Floats:
    state, period = fates.states, int(fates.period[0])
    if KINDS[fates.kind[0]] in ("diverged", "extinction"):
        return state[: int(KINDS[fates.kind[0]] == "extinction")]
    if not period:
        return orbits(batch, state, record_length(batch.period, _POINTS) - 1)[0]
    if aligned:
        state = advance(batch, state, -fates.time[0] % math.lcm(period, batch.period))
    points = orbits(batch, state, period - 1)[0]
    return points if aligned else from_lowest(points, batch.period)


def described(system: System, batch: Batch, fates: Fates, share: float | None = None) -> Attractor:
    """The Attractor of one orbit. Without a `share`, its cycle keeps step with that orbit."""
    kind, period = KINDS[fates.kind[0]], int(fates.period[0])
    points, notes = _points(batch, fates, share is None), doubts(fates)
    pieces = period // math.gcd(period, system.period) or 1
    rotation = cycle_rotation(points / units_of(batch)) if period else np.nan
    if kind in ("loop", "chaos"):
        cloud = Cloud(batch, points[0], fates.kind[0], 0)
        pieces = cloud.clumps()
        if kind == "loop":
            pieces, rotation = loop_rotation(cloud.points / units_of(batch), pieces)
    if kind == "loop" and np.isnan(rotation):
        notes.append("The loop is too folded or too unevenly visited to give a rotation number.")
    if (points < -1e-9 * greatest(np.abs(points).max(axis=0, initial=0), batch.units)).any():
        notes.append("The orbit has negative counts, so the model does not describe a population.")
    return Attractor(
        kind=kind,
        period=period or None,
        points=stage_table(system.model, points),
        lyapunov=float(fates.lyapunov[0]),
        rotation=rotation,
        pieces=pieces,
        share=np.nan if share is None else share,
        system=system,
        notes=tuple(notes),
        absent=flagged(system.model, fates.absent[0]),
        invasion=by_set(system.model, fates.invasion[0]),
        _orbit=points,
    )


def fate_of(system: System, start: Any) -> tuple[Batch, Fates]:
    """The measured system and the fate of one start, from a user's arguments."""
    instance("system", system, System)
    state, batch = as_state(system.model, start), measured(system._batch())
    return batch, settle(batch, state[None], ONE)


def attractor(system: System, start: Any) -> Attractor:
    """The attractor that a system's skeleton reaches from a start.

    A cycle is confirmed by Newton's method and its multipliers. What meets the test of no kind
    within two million steps is "undetermined". docs/dynamics.md gives the tests.

    Parameters
    ----------
    system : System
        Its noise is ignored.
    start : number, sequence or mapping
        The state at time 0. Stages that are absent from it stay absent.

    Returns
    -------
    Attractor
        At time t the orbit approaches row ``t % period`` of a cycle's points.
    """
    return described(system, *fate_of(system, start))
