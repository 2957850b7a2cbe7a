"""What orbits settle on. docs/dynamics.md states these rules; keep the two in step.

Orbits run in rounds that double in length. After each, those whose fate is certain leave, and the
rest are packed into fewer blocks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lpafit.dynamics.kernels.composite import (
    SAME,
    compose,
    gap,
    least_period,
    multipliers_of,
    newton,
    returns,
)
from lpafit.dynamics.kernels.tangents import grow, record_length
from lpafit.dynamics.simulation import orbits
from lpafit.engine.lanes import LANES, Flags, Floats, Ints
from lpafit.engine.workers import Pool, spans
from lpafit.models.batch import Batch

KINDS = ("extinction", "equilibrium", "cycle", "loop", "chaos", "diverged", "undetermined")
EXTINCTION, EQUILIBRIUM, CYCLE, LOOP, CHAOS, DIVERGED, UNDETERMINED = range(len(KINDS))

HUGE = 1e100  # an orbit beyond this has diverged
VANISHED = 1e-12  # share of its greatest size below which a population may be called extinct
NEUTRAL = 1e-9  # a multiplier's modulus may pass 1 by this much, for rounding
_FIRST_ROUND = 256
_WARM_UP = 2  # records left out of a round's exponent
_RETURN = 1e-6  # a return this close is handed to Newton's method
_ON_CYCLE = 1e-10
_NEAR_CYCLE = 1e-3
_LINEAR = 0.1  # the most that curvature may take from a cycle's contraction
_CHAOTIC_GROWTH = 10.0  # of the log of a disturbance, in each quarter of a round
_LOOP_EXPONENT = 1e-6
_NUDGE = 1e-8
_WORK = 2**24  # lane-steps in a chunk, for up to 3 stages


class Patience(NamedTuple):
    """The shortest round that may end in "chaos" or "loop", and the longest round of all."""

    least: int
    most: int

    @property
    def rounds(self) -> list[int]:
        return [_FIRST_ROUND << i for i in range((self.most // _FIRST_ROUND).bit_length())]


ONE = Patience(2**17, 2**20)  # for a single orbit
FEW = Patience(2**16, 2**19)  # for the starts of one system
MANY = Patience(2**14, 2**18)  # for draws
GRID = Patience(2**14, 2**17)  # for orbit diagrams and regime maps


@dataclass(frozen=True, eq=False)
class Fates:
    """What is known of n orbits."""

    kind: Ints  # an index into KINDS
    period: Ints  # in single steps: 1 for an equilibrium, 0 for all but that and cycles
    lyapunov: Floats
    states: Floats  # (n, d): where each ended, at phase 0; exactly on its cycle, if it has one
    time: Ints  # after how many steps
    peak: Floats  # the greatest size seen
    ranges: Floats  # (n, 2, d): each stage's least and greatest value at the end of the last round
    flat: Flags  # whether the last round's exponent was 0

    @property
    def repelled(self) -> Flags:
        """Whether an orbit is at exactly 0, although 0 repels: no attractor, but no way back."""
        return (self.kind == EXTINCTION) & (self.lyapunov > NEUTRAL)

    def take(self, rows: Ints) -> "Fates":
        return Fates(**{name: values[rows] for name, values in vars(self).items()})

    def joined(self, *others: "Fates") -> "Fates":
        parts = [vars(one) for one in (self, *others)]
        return Fates(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]})

    def put(self, rows: Ints, part: "Fates") -> None:
        for name, values in vars(self).items():
            values[rows] = getattr(part, name)


def settle(
    batch: Batch,
    starts: Floats,
    patience: Patience,
    pool: Pool | None = None,
    advance: Callable[[], None] = lambda: None,
) -> Fates:
    """The fate of each skeleton from its start at phase 0. `advance` is called after each round."""
    return settle_each([(batch, starts)], patience, pool or Pool(1), advance)[0]


def _unknown(starts: Floats) -> Fates:
    n, d = starts.shape
    return Fates(
        kind=np.full(n, UNDETERMINED),
        period=np.zeros(n, np.int64),
        lyapunov=np.full(n, np.nan),
        states=starts.astype(float),
        time=np.zeros(n, np.int64),
        peak=np.abs(starts).max(axis=1).astype(float),
        ranges=np.full((n, 2, d), np.nan),
        flat=np.zeros(n, bool),
    )


def settle_each(
    problems: list[tuple[Batch, Floats]],
    patience: Patience,
    pool: Pool,
    advance: Callable[[], None],
) -> list[Fates]:
    """`settle` for several batches. They share their rounds, so that few orbits keep all busy."""
    found = [_unknown(starts) for _, starts in problems]
    for steps in patience.rounds:
        groups = []
        for (batch, _), fates in zip(problems, found, strict=True):
            open_, size = (
                np.flatnonzero(fates.kind == UNDETERMINED),
                lanes_for(batch, max(steps, 4096)),
            )
            groups += [(batch, fates, open_[span]) for span in spans(len(open_), size)]
        chunks = [
            (b.take(rows), fates.take(rows), steps, patience.least) for b, fates, rows in groups
        ]
        for part, (_, fates, rows) in zip(pool.each(_round, chunks), groups, strict=True):
            fates.put(rows, part)
        advance()
    return found


def lanes_for(batch: Batch, steps: int) -> int:
    """How many orbits of that length make a chunk of work of about a twentieth of a second."""
    weight = -(-len(batch.model.stages) // 3)
    return LANES * max(1, _WORK // (LANES * steps * weight))


def _round(batch: Batch, before: Fates, steps: int, least: int) -> Fates:
    """Run the orbits on for about that many steps, and judge them."""
    n, length = len(batch), record_length(batch.period)
    records = 4 * -(-steps // (4 * length))
    states, rates, _ = grow(batch, before.states, _WARM_UP + records, length)
    rates = rates[:, _WARM_UP:]
    longest = record_length(batch.period, min(steps // 2, max(1024, steps // 16)))
    lags, gaps, ranges = returns(batch, states, longest, close=_ON_CYCLE)
    with np.errstate(all="ignore"):
        size = np.abs(ranges).max(axis=(1, 2))
        smooth = _smooth_mean(rates)
        now = Fates(
            kind=np.full(n, UNDETERMINED),
            period=np.zeros(n, np.int64),
            lyapunov=rates.mean(axis=1),
            states=states,
            time=before.time + (_WARM_UP + records) * length,
            peak=np.fmax(before.peak, size),
            ranges=ranges,
            flat=np.abs(smooth) < _LOOP_EXPONENT,
        )
        if steps >= least:
            wandering = (gaps > _ON_CYCLE) & _steady(before.ranges, ranges)
            quarters = rates.reshape(n, 4, -1).sum(axis=2) * length
            now.kind[wandering & (quarters > _CHAOTIC_GROWTH).all(axis=1)] = CHAOS
            # A map of the line has no loops.
            loops = wandering & now.flat & before.flat & (states.shape[1] > 1)
            now.kind[loops], now.lyapunov[loops] = LOOP, smooth[loops]
    lost = ~(size < HUGE) | ~np.isfinite(states).all(axis=1)
    now.kind[lost], now.lyapunov[lost] = DIVERGED, np.nan
    _confirm_extinction(batch, now, np.flatnonzero(~lost & (size <= VANISHED * now.peak)), size)
    rows = np.flatnonzero(~lost & (now.kind != EXTINCTION) & (gaps <= _RETURN))
    _confirm_cycles(batch, now, rows, lags[rows])
    # Rounding can trap an orbit on an unstable cycle. A stage that is 0 stays 0.
    trapped = (now.kind == UNDETERMINED) & (gaps <= _ON_CYCLE)
    states[trapped] *= 1 - _NUDGE * np.sqrt(np.arange(states.shape[1]) + 2)
    return now


def _smooth_mean(rates: Floats) -> Floats:
    """A mean with weights that vanish smoothly at both ends: a weighted Birkhoff average.

    On a loop its error falls faster than any power of the length; the plain mean's as 1 / length.
    """
    at = (np.arange(rates.shape[1]) + 0.5) / rates.shape[1]
    weights = np.exp(-1 / (at * (1 - at)))
    return np.einsum("ij,j->i", rates, weights / weights.sum())


def _steady(before: Floats, now: Floats) -> Flags:
    """Whether the ranges of two rounds overlap and are alike in size, so nothing is drifting."""
    sizes = np.abs([before, now]).max(axis=(2, 3))
    apart = np.maximum(before[:, 0], now[:, 0]) - np.minimum(before[:, 1], now[:, 1])
    return (apart.max(axis=1) <= 1e-9 * sizes[1]) & (sizes.max(axis=0) < 10 * sizes.min(axis=0))


def _confirm_extinction(batch: Batch, fates: Fates, rows: Ints, size: Floats) -> None:
    """Call extinct the orbits that are at 0, or that have all but reached it and it attracts."""
    if not len(rows):
        return
    ends, slopes = compose(batch.take(rows), np.zeros_like(fates.states[rows]), batch.period)
    radius = np.abs(multipliers_of(slopes)[:, 0])
    extinct = ~ends.any(axis=1) & ((size[rows] == 0) | (radius < 1))
    # From a huge start, an ordinary population looks tiny too; but it is not shrinking.
    then, _ = compose(batch.take(rows), fates.states[rows], batch.period)
    with np.errstate(all="ignore"):
        bent = np.abs(then - np.einsum("nij,nj->ni", slopes, fates.states[rows])).max(axis=1)
        extinct &= (size[rows] < 1 / HUGE) | (bent <= _LINEAR * (1 - radius) * size[rows])
        rows, exponents = rows[extinct], np.log(radius[extinct]) / batch.period
    fates.kind[rows], fates.lyapunov[rows], fates.states[rows] = EXTINCTION, exponents, 0.0


def _confirm_cycles(batch: Batch, fates: Fates, rows: Ints, lags: Ints) -> None:
    """Accept a cycle if Newton finds it, it is stable, and the orbit is caught by it."""
    points = newton(batch.take(rows), fates.states[rows], lags, tries=12, reach=10 * _NEAR_CYCLE)
    found = np.isfinite(points).all(axis=1)
    if not found.any():
        return
    order = np.flatnonzero(found)[np.argsort(lags[found], kind="stable")]
    rows, points, lags = rows[order], points[order], lags[order]
    part, x = batch.take(rows), fates.states[rows]
    first, apart, _ = returns(part, points, lags.max(), close=_ON_CYCLE * 10)
    steps = np.where((apart <= SAME) & (first > 0), np.gcd(first, lags), lags)
    ends, slopes = compose(part, points, steps)
    radius = np.abs(multipliers_of(slopes)[:, 0])
    with np.errstate(all="ignore"):
        away = gap(x, points)
        bent = gap(compose(part, x, steps)[0], ends + np.einsum("nij,nj->ni", slopes, x - points))
        caught = (away <= _NEAR_CYCLE) & (bent <= _LINEAR * (1 - radius) * away)
        good = (
            (gap(points, ends) <= SAME) & (radius <= 1 + NEUTRAL) & (caught | (away <= _ON_CYCLE))
        )
        exponents = np.log(radius) / steps
    rows, points = rows[good], points[good]
    periods = _in_single_steps(batch.take(rows), points, steps[good])
    fates.kind[rows] = np.where(periods == 1, EQUILIBRIUM, CYCLE)
    fates.period[rows], fates.lyapunov[rows], fates.states[rows] = periods, exponents[good], points


def _in_single_steps(batch: Batch, points: Floats, steps: Ints) -> Ints:
    """Least periods. They are `steps`, unless the forcing has no effect on the cycle."""
    if batch.period == 1 or not len(points):
        return steps
    first, apart, _ = returns(batch, points, steps.max(), close=_ON_CYCLE * 10, every=1)
    periods = steps.copy()
    for i in np.flatnonzero((apart <= SAME) & (first < steps)):
        periods[i] = least_period(orbits(batch.take([i]), points[[i]], steps[i] - 1)[0])
    return periods
