"""The scale of each stage, read from the equations and their orbits, whatever its units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpafit.dynamics.kernels.composite import compose, returns
from lpafit.dynamics.kernels.stepping import advance, copies
from lpafit.dynamics.kernels.tangents import record_length
from lpafit.engine.lanes import Flags, Floats
from lpafit.models.batch import Batch
from lpafit.models.model import Model
from lpafit.models.system import with_history

_AXIS = 10.0 ** np.arange(-30, 30.1, 0.25)  # counts at which each stage is tried alone
_TRACE = 1e-200  # stands for 0 in the other stages, where a logarithm or a ratio may be undefined
_EARLY = 12  # places on the axis in which a change comes from the way that 0 is approached
_ABSURD = 1e10  # a natural scale this far from the counts reached says nothing
_SCOUTS = 10.0 ** np.linspace(-3, 4.5, 16)  # times each stage's natural scale
_SAMPLE = 4  # systems of a batch from which its units are taken


class Scales(NamedTuple):
    """Two sizes (n, d) for each stage of each system."""

    natural: Floats  # where crowding sets in
    reached: Floats  # the greatest count that the scouts settle to; NaN where none persists

    @property
    def best(self) -> Floats:
        return np.where(np.isnan(self.reached), self.natural, self.reached)


def spread(n: int, d: int, first: int = 0) -> Floats:
    """n points that fill the unit cube evenly, with no random numbers (a Kronecker sequence)."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (d + 1))
    return (0.5 + np.outer(np.arange(first, first + n) + 1, ratio ** -np.arange(1, d + 1))) % 1


def typical(model: Model) -> Floats:
    """The counts (d,) that the model's file gives as typical, or 1."""
    stages = model._definition.stages
    return with_history(model, np.array([stages[name].start or 1.0 for name in model.stages]))


def _bends(slopes: Floats) -> Floats:
    """The first count (n,) at which one of the slopes (n, axis, d, d) stops being a power of it."""
    logs = np.log(np.abs(slopes)).reshape(*slopes.shape[:2], -1)
    powers = np.diff(logs, axis=1) / np.log(_AXIS[1] / _AXIS[0])
    bent = np.abs(powers - powers[:, :1]) > 0.4
    # A slope on the diagonal has no units, so it may also be compared with 1.
    diagonal = np.diagonal(slopes, axis1=2, axis2=3)
    moved = np.abs(diagonal[:, 1:] - diagonal[:, :1]) > 0.5 * np.maximum(np.abs(diagonal[:, :1]), 1)
    places = np.concatenate([bent, moved], axis=2).argmax(axis=1)
    return np.fmin.reduce(np.where(places > _EARLY, _AXIS[places + 1], np.nan), axis=1)


def _balance(following: Floats) -> Floats:
    """The greatest count (n,) at which a stage alone (n, axis) turns from growth to decline, or
    from decline to growth."""
    growth = following / _AXIS - 1
    last = [
        np.where(side, np.arange(len(_AXIS)), -1).max(axis=1)
        for side in (growth > 1e-9, growth < -1e-9)
    ]
    place = np.minimum(*last)
    return np.where(place >= 0, _AXIS[place], np.nan)


def _passed_on(batch: Batch, scales: Floats, balanced: Flags, flows: Floats) -> Floats:
    """Give the stages that have no scale of their own (NaN) one from those that feed them.

    `flows` (n, d, d) are the slopes at low density. They also cap a scale that comes from all but
    no crowding, as when a coefficient is estimated at 1e-12.
    """
    d = scales.shape[1]
    flows = np.where(np.isfinite(flows) & (flows > _TRACE**0.5) & ~np.eye(d, dtype=bool), flows, 0)
    given = typical(batch.model)
    if batch.seen is not None:
        given = np.where(batch.seen.max(axis=0) > 0, batch.seen.max(axis=0), given)
    for _ in range(d + 1):
        known = np.nan_to_num(scales)
        inflow = np.einsum("nij,nj->ni", flows, known)
        scales = np.where(~balanced & (inflow > 0) & (scales > 100 * inflow), 100 * inflow, scales)
        if (unknown := np.isnan(scales)).any():
            fed = advance(batch, known, batch.period)
            fed = np.where(fed > 0, fed, inflow)
            found = unknown & (fed > 0) & np.isfinite(fed)
            # A linear map has no scale at all: one stage gets the usual one, and feeds the rest.
            first = unknown & (unknown.cumsum(axis=1) == 1) & ~found.any(axis=1, keepdims=True)
            scales = np.where(found, fed, np.where(first, given, scales))
    return scales


def _natural(batch: Batch) -> Floats:
    """The parameters' own scales (n, d): where each stage alone balances, or the map bends."""
    model, n, d = batch.model, len(batch), len(batch.model._states)
    many, (bends, balances) = copies(batch, len(_AXIS)), np.empty((2, n, len(model.stages)))
    with np.errstate(all="ignore"):
        for k, alone in enumerate(with_history(model, np.eye(len(model.stages)))):
            states = np.where(alone, np.tile(_AXIS, n)[:, None], _TRACE)
            ends, slopes = compose(many, states, batch.period)
            bends[:, k] = _bends(slopes.reshape(n, -1, d, d))
            balances[:, k] = _balance(ends[:, k].reshape(n, -1))
        bends, balances = with_history(model, bends), with_history(model, balances)
        balanced = np.isfinite(balances)
        flows = np.abs(compose(batch, np.full((n, d), _TRACE), batch.period)[1])
        return _passed_on(batch, np.where(balanced, balances, bends), balanced, flows)


def scouts(natural: Floats) -> Floats:
    """Starts (..., 16, d) over seven orders of magnitude about the scales (..., d)."""
    jitter = 0.5 + spread(len(_SCOUTS), natural.shape[-1])
    return natural[..., None, :] * jitter * _SCOUTS[:, None]


def _reached(batch: Batch, natural: Floats) -> Floats:
    starts = scouts(natural)
    many, window = copies(batch, starts.shape[1]), record_length(batch.period, 256)
    states, highs = starts.reshape(len(many), -1), []
    for _ in range(2):
        states = advance(many, states, 4 * window)
        ranges = returns(many, states, window, close=0.0, every=1)[2]
        highs.append(np.abs(ranges).max(axis=1).reshape(starts.shape))
    with np.errstate(all="ignore"):
        change = highs[1] / highs[0]
    steady = (change > 0.7) & (change < 1.4) & (highs[1] > _TRACE**0.5)
    steady &= np.isfinite(states).all(axis=1).reshape(*steady.shape[:2], 1)
    ordered = np.sort(np.where(steady, highs[1], np.nan), axis=1)
    return np.take_along_axis(ordered, steady.sum(axis=1, keepdims=True) // 2, axis=1)[:, 0]


def _traces(batch: Batch, reached: Floats, faint: Flags) -> Flags:
    """Those of the `faint` stages (n, d) that meet no crowding at the counts reached. They have
    not settled there, but invade or die out too slowly to be seen to move."""
    if not faint.any():
        return faint
    states = np.nan_to_num(reached)
    ends, slopes = compose(batch, states, batch.period)
    with np.errstate(all="ignore"):
        linear = np.einsum("nij,nj->ni", np.nan_to_num(slopes), np.where(faint, states, 0.0))
        return faint & (np.abs(linear - ends) <= 1e-6 * ends)


def scales_of(batch: Batch) -> Scales:
    """The scales of every system in the batch."""
    natural = _natural(batch)
    reached = _reached(batch, natural)
    reached[_traces(batch, reached, natural > _ABSURD * reached)] = np.nan
    # Where one stage grows with a power of another, as in Gompertz's map, no axis is typical.
    absurd = (reached > _ABSURD * natural) | (natural > _ABSURD * reached)
    return Scales(np.where(absurd, reached, natural), reached)


def measured(batch: Batch) -> Batch:
    """The batch with its `units`, in which stages are compared with one another."""
    if batch.units is not None or not len(batch):
        return batch
    rows = np.unique(np.linspace(0, len(batch) - 1, _SAMPLE).astype(int))
    return replace(batch, units=np.median(scales_of(batch.take(rows)).best, axis=0))
