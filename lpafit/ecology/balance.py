"""Where a population is in balance: its positive equilibrium, or else the cycle that it settles on.

Each is found in the first system of a batch, the estimates, and then followed into the others.
Under forcing an equilibrium is a fixed point of the map over one period.
"""

import math
from typing import NamedTuple

import numpy as np

from lpafit.dynamics.attractors.settling import MANY, Fates, settle
from lpafit.dynamics.kernels.composite import compose, newton, only, radius, solved
from lpafit.dynamics.kernels.stepping import advance, copies, units_of
from lpafit.dynamics.kernels.tangents import record_length
from lpafit.dynamics.search.equilibria import equilibria
from lpafit.engine.lanes import Flags, Floats, Ints, evaluate
from lpafit.engine.workers import spans
from lpafit.models.absence import absent
from lpafit.models.batch import Batch
from lpafit.models.model import Model

LONGEST_CYCLE = 256  # forcing periods
_TRIES = 16
_SEEDS = 16  # for a draw in which the estimates' equilibrium could not be followed
_SEARCHED = 256  # such draws at once
_SINGULAR = 1e-12


class Orbit(NamedTuple):
    """A closed orbit of each of n systems; NaN where there is none."""

    slopes: Floats  # (n, d, d): the derivative over its whole length, from phase 0
    means: Floats  # (n, d)
    elasticities: Floats  # (n, d, parameters), of the means


class Rest(NamedTuple):
    """The positive equilibria of one system, the one that is meant first."""

    states: Floats  # (k, d)
    stable: Flags


class Community(NamedTuple):
    """Who lives together."""

    species: list[Ints]  # the states of each that is there
    lacking: Flags  # (d,): the states that are absent, as in a monoculture

    def is_whole(self, model: Model, states: Floats) -> Flags:
        """Whether each state (n, d) has just these species, and no stage negative or absent."""
        present = [(states[:, own] > 0).any(axis=1) for own in self.species]
        sound = ((states >= 0) & (absent(model, states) == self.lacking)).all(axis=1)
        return np.asarray(sound & np.all(present, axis=0))

    def slopes(self, batch: Batch, states: Floats, steps: int) -> Floats:
        """The derivatives (n, d, d) over that many steps, among those who are there."""
        return only(compose(batch, states, steps)[1], ~self.lacking)


def _turn(slopes: Floats) -> Floats:
    """det(I - J) (n,). Its sign differs between a threshold and the equilibria on either side."""
    with np.errstate(all="ignore"):
        return np.linalg.det(np.eye(slopes.shape[1]) - slopes)


def positive_equilibria(batch: Batch, community: Community, seeds: int = 128) -> list[Rest]:
    """For each system: stable ones first, then those with the most stages, then the greatest.

    Points on a whole line of equilibria, as when a total is conserved, are left out.
    """
    found = equilibria(batch, seeds=seeds)
    owners, states = np.repeat(np.arange(len(batch)), [len(own) for own in found]), np.vstack(found)
    slopes = community.slopes(batch.take(owners), states, batch.period)
    kept = community.is_whole(batch.model, states) & (np.abs(_turn(slopes)) > _SINGULAR)
    owners, states, stable = owners[kept], states[kept], radius(slopes[kept]) < 1
    sizes = (states / units_of(batch)).sum(axis=1)
    order = np.lexsort([-sizes, (states == 0).sum(axis=1), ~stable, owners])
    ends = np.searchsorted(owners[order], np.arange(1, len(batch)))
    return [Rest(states[rows], stable[rows]) for rows in np.split(order, ends)]


def follow_equilibrium(batch: Batch, first: Floats, community: Community) -> Floats:
    """The equilibrium (n, d) of each system that corresponds to `first`, that of the first."""
    states = newton(batch, np.tile(first, (len(batch), 1)), batch.period, tries=_TRIES)
    states[0] = first
    turns = np.sign(_turn(community.slopes(batch, states, batch.period)))
    lost = np.flatnonzero(~community.is_whole(batch.model, states) | (turns != turns[0]))
    for span in spans(len(lost), _SEARCHED):
        found = positive_equilibria(batch.take(lost[span]), community, _SEEDS)
        for row, rest in zip(lost[span], found, strict=True):
            states[row] = rest.states[0] if len(rest.states) else np.nan
    return states


def attractor_of(batch: Batch, starts: Floats, community: Community) -> tuple[Fates, bool]:
    """The fate of one system from the first of the starts that keeps every species, and whether
    any does. If none does, it is the fate of the first."""
    fates = settle(copies(batch, len(starts)), starts, MANY)
    whole = fates.settled & community.is_whole(batch.model, fates.states)
    return fates.take(np.array([whole.argmax()])), bool(whole.any())


def follow_cycle(batch: Batch, first: Floats, period: int, community: Community) -> Floats:
    """A point (n, d) of each system's stable cycle of that period, or of one that divides it."""
    steps, n = math.lcm(period, batch.period), len(batch)
    found, starts, rows = np.full((n, len(first)), np.nan), np.tile(first, (n, 1)), np.arange(n)
    # A long cycle moves too far for Newton's method, but an orbit finds its way there.
    for wait in (0, 512):
        part = batch.take(rows)
        if wait:
            starts = advance(part, starts[rows], record_length(batch.period, wait))
        points = newton(part, starts, steps, tries=6, reach=0.5)
        good = np.flatnonzero(community.is_whole(batch.model, points))
        good = good[radius(community.slopes(part.take(good), points[good], steps)) < 1]
        found[rows[good]] = points[good]
        rows = np.delete(rows, good)
    found[0] = first
    return found


@np.errstate(all="ignore")
def orbit_through(
    batch: Batch, states: Floats, steps: int, parameters: Ints, lacking: Flags
) -> Orbit:
    """The orbits from `states` (n, d) that close after `steps`.

    The elasticities, to the inputs `parameters`, are exact: a change in a parameter moves each
    point directly, and through the start, which must shift for the orbit to close again.
    """
    n, d = states.shape
    jacobian, gradient = batch.model._kernel("jacobian"), batch.model._kernel("gradient")
    # The derivatives of the state by the start, and then by the logarithm of each parameter.
    carried = np.tile(np.eye(d, d + len(parameters)), (n, 1, 1))
    total, carried_total = np.zeros((n, d)), np.zeros_like(carried)
    for t in range(steps):
        total += states
        carried_total += carried
        inputs = batch.inputs[:, t % batch.period]
        direct = evaluate(gradient, states, inputs)[1].reshape(n, d, -1)[..., parameters]
        states, slopes = evaluate(jacobian, states, inputs)
        carried = only(slopes.reshape(n, d, d), ~lacking) @ carried
        values = inputs[:, None, parameters]
        carried[..., d:] += np.where((values == 0) | lacking[:, None], 0.0, direct * values)
    slopes = np.where(np.isnan(total[..., None]), np.nan, carried[..., :d])
    shifts = solved(np.eye(d) - slopes, carried[..., d:])
    changes = carried_total[..., :d] @ shifts + carried_total[..., d:]
    return Orbit(slopes, total / steps, changes / total[..., None])


def reactivity(slopes: Floats, stages: int) -> Floats:
    """The logarithm (n,) of the most by which a small disturbance of the stages can be stretched.

    A disturbance changes the present counts and not the past, so the helpers of lags take no part.
    """
    slopes = slopes[:, :stages, :stages]
    finite, found = np.isfinite(slopes).all(axis=(1, 2)), np.full(len(slopes), np.nan)
    with np.errstate(divide="ignore"):
        found[finite] = np.log(np.linalg.norm(slopes[finite], 2, axis=(1, 2)))
    return found


def return_time(multipliers: Floats, period: int) -> Floats:
    """The steps in which a small disturbance shrinks by a factor e; inf if it does not shrink."""
    with np.errstate(divide="ignore"):
        return np.where(multipliers >= 1, np.inf, -period / np.log(multipliers))
