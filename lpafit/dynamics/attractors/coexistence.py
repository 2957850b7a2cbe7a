"""All the attractors of one system."""

import numbers
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from lpafit.common.checks import instance, whole
from lpafit.common.errors import warn
from lpafit.common.text import figure
from lpafit.dynamics.attractors.attractor import Attractor, described
from lpafit.dynamics.attractors.cycles import on_stable_cycles
from lpafit.dynamics.attractors.point_sets import distinct
from lpafit.dynamics.attractors.settling import (
    DIVERGED,
    EXTINCTION,
    FEW,
    UNDETERMINED,
    Fates,
    settle,
)
from lpafit.dynamics.kernels.stepping import copies
from lpafit.dynamics.search.equilibria import on_faces
from lpafit.dynamics.search.scales import measured, spread
from lpafit.dynamics.stages import named
from lpafit.dynamics.starts import as_states, ground, with_invaders
from lpafit.engine.lanes import Floats
from lpafit.engine.workers import Pool
from lpafit.models.batch import Batch
from lpafit.models.system import System

STARTS = 496
MOST_STARTS = 1_000_000
_ON_FACES = 32


def _strays(fates: Fates) -> list[str]:
    """What became of the starts that reached no attractor."""
    fates_of_strays = {
        "diverged": fates.kind == DIVERGED,
        "had not settled": fates.kind == UNDETERMINED,
        "ended at exactly 0, which repels": fates.repelled & (fates.kind == EXTINCTION),
        "ended without a stage that can invade": fates.repelled & (fates.kind != EXTINCTION),
    }
    return [
        f"{which.sum():,} of the {len(which):,} starts {what}."
        for what, which in fates_of_strays.items()
        if which.any()
    ]


def _starts(batch: Batch, n: int) -> tuple[Floats, Floats]:
    """The far corner of a box; and n starts spread over it, then some that it may not hold."""
    place = ground(batch)
    corner, d = place.corners[0], place.corners.shape[1]
    faces = on_faces(batch, corner * spread(_ON_FACES, d))
    sides = with_invaders(faces[(faces == 0).any(axis=1)], corner)
    further = [on_stable_cycles(batch, place), place.marks[0], place.scouts[0], sides]
    return corner, np.vstack([corner * spread(n, d), *further])


def survey(system: System, starts: Floats | int, pool: Pool) -> tuple[list[Attractor], list[str]]:
    """The attractors reached from these starts, or from that many, and what is to be said."""
    batch, notes = measured(system._batch()), []
    if isinstance(starts, int):
        (corner, states), n = _starts(batch, starts), starts
        sides = ", ".join(f"{k} 0 to {figure(v)}" for k, v in named(system.model, corner).items())
        notes.append(f"Shares are of {n:,} starts spread evenly over {sides}.")
    else:
        states, n = starts, len(starts)
    with pool.bar("Finding attractors", len(FEW.rounds)) as advance:
        fates = settle(copies(batch, len(states)), states, FEW, pool, advance)
    # That one orbit was put back on its way says nothing of the attractor.
    fates.revivals[fates.settled] = 0
    found = [
        described(system, batch, fates.take(group[:1]), float((group < n).sum() / n))
        for group in distinct(batch, fates)
    ]
    found.sort(key=lambda one: (-one.share, one.period or np.inf))
    strays = _strays(fates.take(np.arange(n)))
    return [replace(one, notes=(*one.notes, *notes, *strays)) for one in found], strays


def find_attractors(
    system: System,
    *,
    starts: Any = STARTS,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> list[Attractor]:
    """The coexisting attractors of a system's skeleton, and the share of starts that reach each.

    Parameters
    ----------
    system : System
    starts : int, DataFrame or rows of numbers
        States at time 0, or how many to spread evenly from 0 to about twice the counts that the
        system reaches: a million at most. To a number are added starts beside every equilibrium
        and on every stable cycle of up to 12 forcing periods, which count for no share. No random
        numbers are used. Any other attractor with a tiny basin can be missed.
    workers, executor, progress : optional

    Returns
    -------
    list of Attractor
        Most reached first. The phases of one cycle are one attractor, and a state that an absent
        stage can invade is none. If starts end in such a state, diverge or do not settle, the
        shares add up to less than 1, with a warning.
    """
    instance("system", system, System)
    if isinstance(starts, numbers.Real):
        starts = whole("starts", starts, most=MOST_STARTS)
    else:
        starts = as_states(system.model, starts, "starts")
        whole("The number of starts", len(starts), most=MOST_STARTS)
    found, strays = survey(system, starts, Pool(workers, executor, progress))
    if strays:
        warn(" ".join(strays))
    return found
