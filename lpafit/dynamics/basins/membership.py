"""Telling which basin a state lies in, among known attractors."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lpafit.dynamics.attractors.attractor import Attractor, name_of
from lpafit.dynamics.attractors.coexistence import STARTS, survey
from lpafit.dynamics.attractors.point_sets import Cloud
from lpafit.dynamics.attractors.settling import HUGE, KINDS, VANISHED
from lpafit.dynamics.kernels.stepping import advance, copies
from lpafit.engine.lanes import Floats, Ints
from lpafit.engine.workers import Pool, spans
from lpafit.models.batch import Batch
from lpafit.models.system import System

# What is no attractor's basin, in the order in which the legend lists them after the others.
STRAYS = ("extinction", "diverged", "undetermined")
_AT_ZERO, _DIVERGED, _UNDETERMINED = -3, -2, -1
_SOON, _AT_LAST = 2**12, 2**17  # steps before a look for further attractors, and before giving up
LEGEND = ("label", "kind", "attractor", "shift")
_CHUNK = 1024
_SURVEYS = 3


class Atlas:
    """Attractors, with a numbered basin for each of their pieces."""

    def __init__(self, system: System, attractors: Sequence[Attractor]) -> None:
        self.batch, self.attractors = system._batch(), tuple(attractors)
        self.first = np.cumsum([0, *(one.pieces for one in attractors)])
        self.clouds = [
            Cloud(self.batch, one.points.to_numpy()[0], KINDS.index(one.kind), one.period or 0)
            if one.kind != "extinction"
            else None
            for one in attractors
        ]

    def locate(self, states: Floats, periods: int, sizes: Floats) -> Ints:
        """The basins of the orbits that are on an attractor after that many forcing periods."""
        found = np.where(states.any(axis=1), _UNDETERMINED, _AT_ZERO)
        size = np.abs(states).max(axis=1)
        # Cycles last, so that they win: theirs is the stricter test.
        for i in np.argsort([one.period is not None for one in self.attractors], kind="stable"):
            if (cloud := self.clouds[i]) is None:
                found[size <= VANISHED * sizes] = self.first[i]
            else:
                nearest = cloud.nearest(states)
                piece = (nearest - periods) % self.attractors[i].pieces
                found = np.where(nearest >= 0, self.first[i] + piece, found)
        return np.where(size < HUGE, found, _DIVERGED)

    def legend(self) -> pd.DataFrame:
        """A row for each basin, and then one for each of STRAYS."""
        rows: list[tuple[str, str, int | None, int | None]] = []
        for i, one in enumerate(self.attractors):
            for piece in range(one.pieces):
                shift = piece * self.batch.period % (one.period or one.pieces * self.batch.period)
                label = f"{name_of(one.kind, one.period)} {i}"
                label += f", shift {shift}" if one.pieces > 1 else ""
                rows.append((label, one.kind, i, shift))
        rows += [(kind, kind, None, None) for kind in STRAYS]
        table = pd.DataFrame(rows, columns=list(LEGEND))
        return table.astype({"attractor": "Int64", "shift": "Int64"}).rename_axis("basin")


def _follow(atlas: Atlas, states: Floats, most: int) -> Ints:
    """Run states on from phase 0 until two looks put them in the same basin."""
    batch, n = atlas.batch, len(states)
    found, hint = np.full((2, n), _UNDETERMINED)
    rows, sizes, periods = np.arange(n), np.abs(states).max(axis=1), 0
    while len(rows) and periods * batch.period < max(most, 8 * batch.period):
        more = max(periods // 2, 64 // batch.period) + 1
        states = advance(copies(batch, len(rows)), states, more * batch.period)
        periods += more
        seen = atlas.locate(states, periods, sizes[rows])
        sure = (seen != _UNDETERMINED) & (seen == hint[rows])
        found[rows[sure]] = seen[sure]
        hint[rows] = np.where(seen == _UNDETERMINED, hint[rows], seen)
        rows, states = rows[~sure], states[~sure]
    return found


def _at_phase_zero(batch: Batch, states: Floats, times: Ints) -> tuple[Floats, Ints]:
    """States at these times, run on to the end of their forcing period; and the periods since 0."""
    moved = states.copy()
    for phase in np.unique(times % batch.period):
        rows = np.flatnonzero(times % batch.period == phase)
        steps = -phase % batch.period
        moved[rows] = advance(copies(batch, len(rows)), states[rows], steps, phase=phase)
    return moved, -(-times // batch.period)


def _each(
    atlas: Atlas, states: Floats, most: int, pool: Pool, advance_bar: Callable[[], None]
) -> Ints:
    size = _CHUNK if most == _SOON else _CHUNK // 8
    chunks = [(atlas, states[rows], most) for rows in spans(len(states), size)]
    return np.concatenate([np.empty(0, int), *pool.each(_follow, chunks, advance_bar)])


def chart(
    system: System,
    states: Floats,
    times: Ints,
    pool: Pool,
    known: Sequence[Attractor] | None = None,
) -> tuple[Atlas, Ints]:
    """The system's attractors, and the row of their legend for each state at its time.

    Basins are numbered as at time 0, so that an orbit of the skeleton keeps its number. States that
    reach none of the attractors known so far are searched for further ones.
    """
    atlas = Atlas(system, survey(system, STARTS, pool)[0] if known is None else known)
    states, periods = _at_phase_zero(atlas.batch, states, times)
    with pool.bar("Following orbits", len(spans(len(states), _CHUNK))) as advance_bar:
        found = _each(atlas, states, _SOON, pool, advance_bar)
    for _ in range(_SURVEYS):
        rows = np.flatnonzero(found == _UNDETERMINED)
        if not len(rows):
            break
        count = len(atlas.attractors)
        atlas = _extended(system, atlas, states[rows[:: -(-len(rows) // 64)]], pool)
        with pool.bar("Following slow orbits", None) as advance_bar:
            found[rows] = _each(atlas, states[rows], _AT_LAST, pool, advance_bar)
        if len(atlas.attractors) == count:
            break
    for first, one in zip(atlas.first, atlas.attractors, strict=False):
        rows = np.flatnonzero((found >= first) & (found < first + one.pieces))
        found[rows] = first + (found[rows] - first - periods[rows]) % one.pieces
    return atlas, np.where(found < 0, atlas.first[-1] + len(STRAYS) + found, found)


def _extended(system: System, atlas: Atlas, states: Floats, pool: Pool) -> Atlas:
    """The atlas with the further attractors that these states reach."""
    further = []
    for one in survey(system, states, pool)[0]:
        points = one.points.to_numpy()[:: system.period][:64]
        if (atlas.locate(points, 0, np.zeros(len(points))) >= 0).mean() <= 0.25:
            further.append(replace(one, share=np.nan))
    return Atlas(system, [*atlas.attractors, *further]) if further else atlas
