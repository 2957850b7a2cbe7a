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
from lpafit.dynamics.attractors.point_sets import distinct
from lpafit.dynamics.attractors.settling import DIVERGED, FEW, UNDETERMINED, Fates, settle
from lpafit.dynamics.starts import as_states, extent, scouts, spread
from lpafit.engine.lanes import Floats
from lpafit.engine.workers import Pool
from lpafit.models.system import System

STARTS = 496  # with the scouts, eight full blocks of lanes


def _strays(fates: Fates) -> list[str]:
    """What became of the starts that reached no attractor."""
    fates_of_strays = {
        "diverged": fates.kind == DIVERGED,
        "had not settled": fates.kind == UNDETERMINED,
        "ended at exactly 0, which repels": fates.repelled,
    }
    return [
        f"{which.sum():,} of the {len(which):,} starts {what}."
        for what, which in fates_of_strays.items()
        if which.any()
    ]


def survey(system: System, starts: Floats | int, pool: Pool) -> tuple[list[Attractor], list[str]]:
    """The attractors reached from these starts, or from that many, and what is to be said."""
    model, notes = system.model, []
    if isinstance(starts, int):
        corner, n = extent(system._batch())[0], starts
        states = np.vstack([corner * spread(n, len(corner)), scouts(model)])
        sides = ", ".join(
            f"{k} 0 to {figure(v)}" for k, v in zip(model.stages, corner, strict=True)
        )
        notes.append(f"Shares are of {n:,} starts spread evenly over {sides}.")
    else:
        states, n = starts, len(starts)
    with pool.bar("Finding attractors", len(FEW.rounds)) as advance:
        fates = settle(system._batch(len(states)), states, FEW, pool, advance)
    found = [
        described(system, fates.take(group[:1]), share=float((group < n).sum() / n))
        for group in distinct(system._batch(), fates)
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
        system reaches. No random numbers are used. An attractor with a tiny basin can be missed.
    workers, executor, progress : optional

    Returns
    -------
    list of Attractor
        Most reached first. The phases of one cycle are one attractor. If starts diverge or do
        not settle, the shares add up to less than 1, with a warning.
    """
    instance("system", system, System)
    if isinstance(starts, numbers.Real):
        starts = whole("starts", starts, most=1e6)
    else:
        starts = as_states(system.model, starts, "starts")
    found, strays = survey(system, starts, Pool(workers, executor, progress))
    if strays:
        warn(" ".join(strays))
    return found
