"""Telling which basin a state lies in, among known attractors."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lpafit.common.text import listing
from lpafit.dynamics.attractors.attractor import Attractor, name_of
from lpafit.dynamics.attractors.coexistence import STARTS, survey
from lpafit.dynamics.attractors.point_sets import Cloud
from lpafit.dynamics.attractors.settling import (
    DIVERGED,
    EXTINCTION,
    GRID,
    HUGE,
    KINDS,
    VANISHED,
    settle,
)
from lpafit.dynamics.kernels.stepping import advance, copies, units_of
from lpafit.dynamics.search.scales import measured
from lpafit.dynamics.stages import persisting
from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.engine.workers import Pool, spans
from lpafit.models.absence import absent
from lpafit.models.batch import Batch
from lpafit.models.system import System

# What is no attractor's basin, in the order in which the legend lists them after the others.
STRAYS = ("extinction", "diverged", "undetermined", "invadable")
_AT_ZERO, _DIVERGED, _UNDETERMINED, _INVADABLE = range(-len(STRAYS), 0)
_SOON, _AT_LAST = 2**12, 2**17  # steps before a look for further attractors, and before giving up
LEGEND = ("label", "kind", "attractor", "shift")
_CHUNK = 1024
_SURVEYS = 3


class Atlas:
    """Attractors, with a numbered basin for each of their pieces."""

    def __init__(self, system: System, attractors: Sequence[Attractor]) -> None:
        self.batch, self.attractors = measured(system._batch()), tuple(attractors)
        self.first = np.cumsum([0, *(one.pieces for one in attractors)])
        self.clouds = [
            Cloud(self.batch, one._orbit[0], KINDS.index(one.kind), one.period or 0)
            if one.kind != "extinction"
            else None
            for one in attractors
        ]

    def locate(self, states: Floats, periods: int, sizes: Floats) -> Ints:
        """The basins of the orbits that are on an attractor after that many forcing periods.

        `sizes` are those of their starts, as `size_of` gives them.
        """
        found, size = np.full(len(states), _UNDETERMINED), self.size_of(states)
        # Cycles last, so that they win: theirs is the stricter test.
        for i in np.argsort([one.period is not None for one in self.attractors], kind="stable"):
            if (cloud := self.clouds[i]) is None:
                found[size <= VANISHED * np.minimum(sizes, 1)] = self.first[i]
            else:
                nearest = cloud.nearest(states)
                piece = (nearest - periods) % self.attractors[i].pieces
                found = np.where(nearest >= 0, self.first[i] + piece, found)
        return np.where(np.abs(states).max(axis=1) < HUGE, found, _DIVERGED)

    def size_of(self, states: Floats) -> Floats:
        """The largest stage of each state, in its units."""
        with np.errstate(over="ignore"):
            return np.abs(states / units_of(self.batch)).max(axis=1)

    def legend(self) -> pd.DataFrame:
        """A row for each basin, and then one for each of STRAYS."""
        rows: list[tuple[str, str, int | None, int | None]] = []
        for i, one in enumerate(self.attractors):
            for piece in range(one.pieces):
                shift = piece * self.batch.period % (one.period or one.pieces * self.batch.period)
                label = f"{name_of(one.kind, one.period)} {i}"
                if left := persisting(self.batch.model, one.absent):
                    label += f" ({listing(left)} alone)"
                label += f", shift {shift}" if one.pieces > 1 else ""
                rows.append((label, one.kind, i, shift))
        labels = {"invadable": "without a stage that can invade"}
        rows += [(labels.get(kind, kind), kind, None, None) for kind in STRAYS]
        table = pd.DataFrame(rows, columns=list(LEGEND))
        return table.astype({"attractor": "Int64", "shift": "Int64"}).rename_axis("basin")


def _follow(atlas: Atlas, states: Floats, most: int) -> Ints:
    """Run states on from phase 0 until two looks put them in the same basin."""
    batch, n = atlas.batch, len(states)
    found, hint = np.full((2, n), _UNDETERMINED)
    rows, sizes, periods = np.arange(n), atlas.size_of(states), 0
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


def _on_the_boundary(batch: Batch, states: Floats, periods: Ints, found: Ints, pool: Pool) -> Flags:
    """Settle the unplaced orbits that lack a stage, or soon do; all arrays change in place.

    Those that stay without a stage that can invade are placed as strays. The others move on to
    where they settled. The flags mark those that underflowed, so that their phase is unknown.
    """
    rows = np.flatnonzero(found == _UNDETERMINED)
    later = advance(copies(batch, len(rows)), states[rows], _SOON)
    rows = rows[absent(batch.model, later).any(axis=1) | ~later.any(axis=1)]
    fates = settle(copies(batch, len(rows)), states[rows], GRID, pool)
    states[rows], periods[rows] = fates.states, periods[rows] + fates.time // batch.period
    strays = [fates.kind == DIVERGED, fates.repelled & (fates.kind == EXTINCTION), fates.repelled]
    found[rows] = np.select(strays, [_DIVERGED, _AT_ZERO, _INVADABLE], _UNDETERMINED)
    revived = np.zeros(len(states), bool)
    revived[rows] = fates.revivals > 0
    return revived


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
    revived = _on_the_boundary(atlas.batch, states, periods, found, pool)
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
        if one.pieces > 1:
            found[rows[revived[rows]]] = _UNDETERMINED
    return atlas, np.where(found < 0, atlas.first[-1] + len(STRAYS) + found, found)


def _extended(system: System, atlas: Atlas, states: Floats, pool: Pool) -> Atlas:
    """The atlas with the further attractors that these states reach."""
    further = []
    for one in survey(system, states, pool)[0]:
        points = one._orbit[:: system.period][:64]
        if (atlas.locate(points, 0, np.zeros(len(points))) >= 0).mean() <= 0.25:
            further.append(replace(one, share=np.nan))
    return Atlas(system, [*atlas.attractors, *further]) if further else atlas
