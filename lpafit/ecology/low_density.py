"""A population when it is rare and alone: its growth rate, R0, stage distribution and values.

The projection matrix is the limit of the Jacobian as the counts fall to 0. The Jacobian at 0 itself
will not do: it is undefined for a power or a ratio of counts, and one-sided at a corner.
"""

import ast
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpafit.dynamics.kernels.composite import jacobians, radius, solved
from lpafit.ecology.matrices import Dominant, dominant, log_growth, reachable, response
from lpafit.engine.equations import KernelName
from lpafit.engine.lanes import Flags, Floats, Ints, evaluate
from lpafit.engine.workers import spans
from lpafit.models.absence import absent
from lpafit.models.batch import Batch
from lpafit.models.model import Model

# Counts, evenly spaced in the logarithm. The first stay clear of a guard like log(N + 1e-30), which
# would pass a vast growth rate off as the limit; the others serve where the limit is slow to come.
_TRACES = (1e-14, 1e-19, 1e-24)
_FAINTER = (1e-96, 1e-192, 1e-288)
_STEP = 1e-5  # relative, in a parameter
_ROUNDS = 60
_ENTRIES = 2**21  # of the matrices held at once
_SAMPLE = 64  # systems in which to look for the links between stages


class LowDensity(NamedTuple):
    """Of one species, in n systems. Vectors are at phase 0, over the species' own stages."""

    growth: Floats  # (n,): the factor of one step
    r0: Floats  # (n,)
    stable: Floats  # (n, stages), summing to 1
    worth: Floats  # (n, stages): reproductive values, summing to 1
    elasticities: Floats  # (n, parameters), of the growth rate
    cyclic: Flags  # (n,): whether cohorts cycle for ever around the stable distribution


def _slopes(batch: Batch, states: Floats, kernel: KernelName = "jacobian") -> Floats:
    """The kernel's matrices (n, T, d, d) at states (n, T, d), one for each phase."""
    states = np.broadcast_to(states, (len(batch), batch.period, states.shape[-1]))
    return jacobians(batch, states, np.arange(batch.period), kernel)


@np.errstate(all="ignore")
def _extrapolated(at: Callable[[float], Floats], traces: tuple[float, ...]) -> tuple[Floats, Flags]:
    """The limits at 0 of the numbers that `at` gives, and which finite ones had yet to arrive.

    A power of the counts moves the logarithm by equal steps, for ever. Steps that shrink, as for
    (N/K)^theta in an exponent, form a geometric series. A tiny one out of nowhere is a guard's.
    """
    middle, last = at(traces[1]), at(traces[2])
    moving = (np.abs(last - middle) > 1e-11 * np.abs(last)) & (last != 0)
    if moving.any():
        first = at(traces[0])
        step = np.log(np.abs(last / middle))
        ratio = step / np.log(np.abs(middle / first))
        rest = np.where(np.abs(ratio) < 1 - 1e-4, step * ratio / (1 - ratio), step * np.inf)
        guarded = moving & (np.abs(step) < 1e-2) & (np.abs(ratio) > 1e3)
        last = np.select([guarded, moving], [first, last * np.exp(rest)], last)
        moving &= ~guarded
    return last, moving & (last != 0) & np.isfinite(last)


def _limit(
    batch: Batch,
    mix: Floats,
    own: Ints,
    kernel: KernelName = "jacobian",
    others: Floats | float = 0.0,
) -> Floats:
    """The slopes (n, T, k, k) among the states `own`, as those fall to 0 in the ratios `mix`."""
    states = np.zeros((*mix.shape[:-1], len(batch.model._states)))
    states[..., own] = mix

    def at(trace: float) -> Floats:
        found = _slopes(batch, trace * states + others, kernel)
        return found if len(own) == found.shape[-1] else found[..., own[:, None], own]

    limits, slow = _extrapolated(at, _TRACES)
    if slow.any():
        better = _extrapolated(at, _FAINTER)[0]
        limits = np.where(slow & np.isfinite(better), better, limits)
    return limits


def species_of(batch: Batch) -> list[Ints]:
    """The states of each species: those that give rise to one another when rare, in any system."""
    d = len(batch.model._states)
    batch = batch.take(np.unique(np.linspace(0, len(batch) - 1, _SAMPLE).astype(int)))
    links = np.zeros((d, d), bool)
    for j, alone in enumerate(np.eye(d)):
        fed = (_slopes(batch, _TRACES[0] * alone)[..., j] > 0).any(axis=(0, 1))
        links[:, j] = fed & ~absent(batch.model, alone)
    # Two sexes give rise to each other only together.
    together = _limit(batch, np.ones(d), np.arange(d))
    helped = ((together > 0) & np.isfinite(together)).any(axis=(0, 1))
    kin = reachable(links | links.T | (helped & helped.T))
    return [np.flatnonzero(kin[first]) for first in np.unique(kin.argmax(axis=1))]


def has_inflow(batch: Batch, own: Ints) -> bool:
    """Whether, in the first system, some of these states arrive when nobody is there."""
    empty = np.zeros((batch.period, len(batch.model._states)))
    following = evaluate(batch.model._kernel("step"), empty, batch.inputs[0])[0]
    arrivals = following[:, own[~absent(batch.model, empty[0])[own]]]
    return bool((np.isfinite(arrivals) & (arrivals != 0)).any())


def knows_births(model: Model, own: Ints) -> bool:
    """Whether the model's file names any births among these states."""
    trees = model._definition.equations.births
    return bool(trees) and any(not isinstance(trees[k], ast.Constant) for k in own)


def _projection(batch: Batch, own: Ints) -> tuple[Floats, Floats, Dominant]:
    """The stable mix of the states (n, T, k), the matrices at that mix, and their growth.

    The matrices depend on the mix only if a ratio of counts matters, as with two sexes.
    """
    mix = np.ones((len(batch), batch.period, len(own)))
    matrices = _limit(batch, mix, own)
    for round_ in range(_ROUNDS):
        found = dominant(matrices)
        stable = found.right[:, :-1]
        stable = np.where(np.isnan(stable), mix, np.maximum(stable, 1e-9))
        # Whole steps could swing to and fro.
        mix = np.sqrt(stable * mix) if round_ else stable
        before, matrices = matrices, _limit(batch, mix, own)
        with np.errstate(invalid="ignore"):
            moved = (np.abs(matrices - before) > 1e-11 * np.abs(before)).any(axis=(1, 2, 3))
        if not moved.any():
            return mix, matrices, found
    matrices[moved] = np.nan
    return mix, matrices, dominant(matrices)


def _unbounded(matrices: Floats) -> Flags:
    """Whether an infinite rate lies on a loop of the life cycle."""
    back = reachable((matrices != 0).any(axis=1)).swapaxes(1, 2)
    return np.asarray((np.isinf(matrices).any(axis=1) & back).any(axis=(1, 2)))


def has_no_limit(batch: Batch, own: Ints, residents: Floats) -> Flags:
    """Whether, among the `residents` (n, d), these states grow ever faster as they get rarer."""
    mix = np.ones((len(batch), 1, len(own)))
    return _unbounded(_limit(batch, mix, own, others=residents[:, None]))


@np.errstate(all="ignore")
def _net_reproduction(matrices: Floats, births: Floats) -> Floats:
    """R0 (n,): the number by which all births must be divided for the population to stay level.

    Without forcing that is the greatest eigenvalue of F (I - U)^-1, for births F and survival U.
    It is NaN where the births are more than the whole.
    """
    survival = matrices - births
    survival[np.abs(survival) <= 1e-13 * np.abs(matrices)] = 0.0
    survival[(survival < -1e-4 * np.abs(matrices)) & (births > 0)] = np.nan
    # Those who will never breed do not count, even if they never die.
    breeds = (births != 0).any(axis=(1, 2))
    will_breed = (breeds[:, :, None] & reachable((survival != 0).any(axis=1))).any(axis=1)
    survival = survival * will_breed[:, None, :, None]
    lifetime = np.eye(matrices.shape[-1]) - survival.mean(axis=1)
    found = radius(solved(lifetime, births.mean(axis=1)))
    immortal = log_growth(survival) > -1e-14
    if matrices.shape[1] > 1:
        rows = np.flatnonzero(~immortal & np.isfinite(survival).all(axis=(1, 2, 3)))
        guesses = np.where(found[rows] > 0, found[rows], 1.0)
        found[rows] = _levelling(survival[rows], births[rows], guesses)
    return np.where(immortal, np.inf, found)


def _levelling(survival: Floats, births: Floats, guesses: Floats) -> Floats:
    """R0 under forcing. The log growth is convex in ln R0, so Newton's method cannot fail."""
    logs, found = np.log(guesses), np.full(len(guesses), np.nan)
    rows = np.arange(len(guesses))
    for _ in range(_ROUNDS):
        if not len(rows):
            break
        fewer = births[rows] * np.exp(-logs[rows])[:, None, None, None]
        matrices = survival[rows] + fewer
        growth = dominant(matrices)
        slope = response(growth, matrices, fewer)
        # Where two cohorts grow alike there are no vectors to give the slope.
        tied = np.flatnonzero(np.isnan(slope))
        more = log_growth(matrices[tied] + _STEP * fewer[tied])
        slope[tied] = (more - growth.log_growth[tied]) / _STEP
        step = np.clip(growth.log_growth / slope, -3, 3)
        logs[rows] += step
        barren = (growth.log_growth == -np.inf) | (logs[rows] < -100)
        done = barren | (np.abs(step) < 1e-11)
        found[rows[done]] = np.where(barren, 0.0, np.exp(logs[rows]))[done]
        rows = rows[~done & ~np.isnan(step)]
    return found


def _scaled(batch: Batch, column: int, factor: float) -> Batch:
    inputs = batch.inputs.copy()
    inputs[..., column] *= factor
    return replace(batch, inputs=inputs)


@np.errstate(all="ignore")
def _low_density(batch: Batch, own: Ints, parameters: Ints) -> LowDensity:
    mix, matrices, found = _projection(batch, own)
    unbounded, r0 = _unbounded(matrices), np.full(len(batch), np.nan)
    if knows_births(batch.model, own):
        births = _limit(batch, mix, own, "births")
        r0 = np.where(unbounded, np.inf, _net_reproduction(matrices, births))
    elasticities = np.empty((len(batch), len(parameters)))
    for j, column in enumerate(parameters):
        down, up = (_limit(_scaled(batch, column, 1 + h), mix, own) for h in (-_STEP, _STEP))
        elasticities[:, j] = response(found, matrices, (up - down) / (2 * _STEP))
    shown = own < len(batch.model.stages)
    stable, worth = (_distribution(side[:, 0, shown]) for side in (found.right, found.left))
    return LowDensity(
        growth=np.where(unbounded, np.inf, np.exp(found.log_growth)),
        r0=r0,
        stable=stable,
        worth=worth,
        elasticities=elasticities,
        cyclic=found.cyclic,
    )


def _distribution(vectors: Floats) -> Floats:
    """The vectors (n, stages) as shares; NaN where their signs differ."""
    if vectors.shape[1] == 1:
        return np.ones_like(vectors)
    shares = vectors / vectors.sum(axis=1, keepdims=True)
    return np.where((shares >= 0).all(axis=1, keepdims=True), shares, np.nan)


def low_density(batch: Batch, own: Ints, parameters: Ints) -> LowDensity:
    """The species with the states `own`, and the elasticities to the inputs `parameters`."""
    size = max(1, _ENTRIES // (batch.period * len(batch.model._states) ** 2))
    parts = [_low_density(batch.take(rows), own, parameters) for rows in spans(len(batch), size)]
    return LowDensity(*map(np.concatenate, zip(*parts, strict=True)))
