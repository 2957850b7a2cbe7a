"""Saddle fly-bys: spells in which a culture is nearer an unstable cycle than any attractor."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lpafit.census.transitions import Transitions
from lpafit.dynamics.attractors.attractor import Attractor
from lpafit.dynamics.attractors.cycles import Cycle, cycle_through, search
from lpafit.dynamics.search.scales import measured
from lpafit.engine.lanes import Floats, Ints
from lpafit.models.system import System

LINGER = 3  # successive censuses near a saddle that make a fly-by
_LONGEST = 24  # steps of the longest saddle that is looked for


def saddles_of(system: System, attractors: Sequence[Attractor]) -> list[Cycle]:
    """The unstable cycles that are fixed points of the attractors' composite maps, but for 0."""
    batch, found = measured(system._batch()), list[Cycle]()
    lengths = {one.pieces * batch.period for one in attractors}
    for steps in sorted({n for n in lengths if n <= _LONGEST} | {batch.period}):
        seen = {cycle.period for cycle in found}
        closed = [p for p in search(batch, steps).cycles if p.any() and len(p) not in seen]
        found += [cycle_through(batch, points) for points in closed]
    return [cycle for cycle in found if not cycle.stable]


def nearest_saddles(
    attractors: Sequence[Attractor], saddles: Sequence[Cycle], states: Floats, times: Ints
) -> Ints:
    """For each state the saddle that is nearer than every attractor, or -1.

    Distances are between square roots of counts, each stage relative to its greatest on any of
    them, and to the points at the same phase of the forcing.
    """
    from scipy.spatial import KDTree

    if not saddles or not attractors:
        return np.full(len(states), -1)
    tables = [one.points for one in attractors] + [one.points for one in saddles]
    sets = [np.sqrt(np.abs(table.to_numpy())) for table in tables]
    scale, forcing = np.vstack(sets).max(axis=0), attractors[0].system.period
    scale[scale == 0] = np.inf
    distances = np.empty((len(sets), len(states)))
    for points, distance in zip(sets, distances, strict=True):
        every = math.gcd(len(points), forcing)
        for phase in range(every):
            rows = times % every == phase
            tree = KDTree(points[phase::every] / scale)
            distance[rows] = tree.query(np.sqrt(states[rows]) / scale)[0]
    return np.maximum(distances.argmin(axis=0) - len(attractors), -1)


def flybys(table: pd.DataFrame, pairs: Transitions) -> pd.DataFrame:
    """The unbroken runs of censuses near one saddle, each at the row of its last census."""
    saddle = table["saddle"].to_numpy(float, na_value=np.nan)
    continues = np.zeros(len(table), bool)
    continues[pairs.target] = saddle[pairs.target] == saddle[pairs.source]
    firsts = np.flatnonzero(~continues)
    lasts = np.append(firsts[1:], len(table)) - 1
    long = lasts - firsts + 1 >= LINGER
    since = table["time"].to_numpy()[firsts[long]]
    ends = table.iloc[lasts[long]][["culture", "time", "saddle"]]
    return ends.assign(event="saddle fly-by", since=since)
