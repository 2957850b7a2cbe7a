"""Absence: sets of states that are all 0, and that the equations keep at 0 whatever the rest do.

A species that was never added is absent, and so is a culture that died out. An absent state has
no noise and no term in a likelihood.
"""

import functools
import logging

import numpy as np

from lpafit.engine.jit import allocating, inlined
from lpafit.engine.lanes import LANES, Flags, Floats
from lpafit.models.model import Model
from lpafit.models.zeros import Zeros

_MOST_SETS = 32  # for each state; products of sums of stages can have exponentially many


@functools.lru_cache(maxsize=64)
def _sets(model: Model) -> tuple[frozenset[str], ...]:
    zeros, states = Zeros(model._definition), model._states

    @functools.cache
    def largest(within: frozenset[str]) -> frozenset[str]:
        kept = frozenset(state for state in within if zeros.keeps(state, within))
        return within if kept == within else largest(kept)

    def smallest(state: str, within: frozenset[str]) -> frozenset[str]:
        for other in states:
            if other in within and state in (fewer := largest(within - {other})):
                within = fewer
        return within

    found: set[frozenset[str]] = set()
    for state in states:
        # Any other smallest set lacks a member of each one that is known.
        own: list[frozenset[str]] = []
        pending = [largest(frozenset(states))]
        for within in pending:
            if state not in within:
                continue
            if len(own) == _MOST_SETS or len(pending) > _MOST_SETS**2:
                logging.getLogger("lpafit").warning(
                    "%s can be absent in too many ways to list. Only some are recognised.", state
                )
                break
            one = next((known for known in own if known <= within), None)
            if one is None:
                own.append(one := smallest(state, within))
            for other in sorted(one):
                if (fewer := largest(within - {other})) not in pending:
                    pending.append(fewer)
        found.update(own)
    return tuple(sorted(found, key=lambda one: (len(one), sorted(map(states.index, one)))))


@functools.lru_cache(maxsize=64)
def absent_sets(model: Model) -> Flags:
    """(sets, d): for each state, the smallest sets with it that the equations keep at 0.

    The smallest come first. One may hold another: a sink is absent only together with its source.
    """
    rows = [[state in one for state in model._states] for one in _sets(model)]
    return np.array(rows, dtype=bool).reshape(-1, len(model._states))


def absent(model: Model, states: Floats) -> Flags:
    """Which of the `states` (..., d) are absent. NaN is not 0."""
    sets = absent_sets(model)
    present = (np.asarray(states) != 0) @ sets.T
    return np.asarray(~present @ sets)


@allocating
def new_flags(d: int) -> Flags:
    """Room for `mark_absent`: a row of lanes for each state, and one to work in."""
    return np.zeros((d + 1, LANES), np.bool_)


@inlined
def mark_absent(sets: Flags, block: Floats, gone: Flags) -> None:
    """`absent` for compiled code: set `gone` (from `new_flags`) by the block's first d rows."""
    d = sets.shape[1]
    for k in range(d):
        for lane in range(LANES):
            gone[k, lane] = False
    for s in range(sets.shape[0]):
        for lane in range(LANES):
            gone[d, lane] = True
        for k in range(d):
            if sets[s, k]:
                for lane in range(LANES):
                    gone[d, lane] &= block[k, lane] == 0.0
        for k in range(d):
            if sets[s, k]:
                for lane in range(LANES):
                    gone[k, lane] |= gone[d, lane]
