"""What orbits settle on. docs/dynamics.md states these rules; keep the two in step.

Orbits run in rounds that double in length. After each, those whose fate is certain leave, and the
rest are packed into fewer blocks.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lpafit.dynamics.attractors.invasion import (
    UNDERFLOW,
    growth_from_nothing,
    invasion_exponents,
    leading,
    lost_to_rounding,
    sets_in,
)
from lpafit.dynamics.kernels.composite import (
    SAME,
    compose,
    gap,
    greatest_of_kin,
    least_period,
    multipliers_of,
    newton,
    only,
    returns,
)
from lpafit.dynamics.kernels.stepping import units_of
from lpafit.dynamics.kernels.tangents import grow, record_length, smooth_mean
from lpafit.dynamics.search.scales import measured
from lpafit.dynamics.simulation import orbits
from lpafit.engine.lanes import LANES, Flags, Floats, Ints
from lpafit.engine.workers import Pool, spans
from lpafit.models.absence import absent, absent_sets
from lpafit.models.batch import Batch

KINDS = ("extinction", "equilibrium", "cycle", "loop", "chaos", "diverged", "undetermined")
EXTINCTION, EQUILIBRIUM, CYCLE, LOOP, CHAOS, DIVERGED, UNDETERMINED = range(len(KINDS))

HUGE = 1e100  # an orbit beyond this has diverged
VANISHED = 1e-12  # share of its greatest size below which a population may be called extinct
NEUTRAL = 1e-9  # a multiplier's modulus may pass 1 by this much, for rounding
REVIVALS = 2  # how often a stage that underflows is put back, before its swings count as divergence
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
    lyapunov: Floats  # of the stages that are present; at extinction, of them all
    states: Floats  # (n, d): where each ended, at phase 0; exactly on its cycle, if it has one
    time: Ints  # after how many steps
    peak: Floats  # (n, d): the greatest size seen of each stage
    ranges: Floats  # (n, 2, d): each stage's least and greatest value at the end of the last round
    flat: Flags  # whether the last round's exponent was 0
    absent: Flags  # (n, d): the states that are 0 for good
    invasion: Floats  # (n, sets): the exponent of each of the model's absent sets; NaN if present
    underflowed: Flags  # (n, d): the states that rounding made absent
    revivals: Ints  # how often such states were found able to invade

    @property
    def repelled(self) -> Flags:
        """Whether an orbit lacks stages that could invade: no attractor, but no way back."""
        from_nothing = (self.kind == EXTINCTION) & ~(self.lyapunov <= NEUTRAL)
        return from_nothing | (self.invasion > NEUTRAL).any(axis=1)

    @property
    def settled(self) -> Flags:
        return self.kind < DIVERGED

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


def _unknown(batch: Batch, starts: Floats) -> Fates:
    n, d = starts.shape
    return Fates(
        kind=np.full(n, UNDETERMINED),
        period=np.zeros(n, np.int64),
        lyapunov=np.full(n, np.nan),
        states=starts.astype(float),
        time=np.zeros(n, np.int64),
        peak=np.abs(starts).astype(float),
        ranges=np.full((n, 2, d), np.nan),
        flat=np.zeros(n, bool),
        absent=np.zeros((n, d), bool),
        invasion=np.full((n, len(absent_sets(batch.model))), np.nan),
        underflowed=np.zeros((n, d), bool),
        revivals=np.zeros(n, np.int64),
    )


def settle_each(
    problems: list[tuple[Batch, Floats]],
    patience: Patience,
    pool: Pool,
    advance: Callable[[], None],
) -> list[Fates]:
    """`settle` for several batches. They share their rounds, so that few orbits keep all busy."""
    problems = [(measured(batch), starts) for batch, starts in problems]
    found = [_unknown(batch, starts) for batch, starts in problems]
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
    weight = -(-len(batch.model._states) // 3)
    return LANES * max(1, _WORK // (LANES * steps * weight))


def _round(batch: Batch, before: Fates, steps: int, least: int) -> Fates:
    """Run the orbits on for about that many steps, and judge them."""
    n, length = len(batch), record_length(batch.period)
    records = 4 * -(-steps // (4 * length))
    growth, taken = grow(batch, before.states, _WARM_UP + records, length), _WARM_UP + records
    states, rates = growth.states, growth.rates[:, _WARM_UP:]
    longest = record_length(batch.period, min(steps // 2, max(1024, steps // 16)))
    lags, gaps, ranges = returns(batch, states, longest, close=_ON_CYCLE)
    with np.errstate(all="ignore"):
        sizes, smooth = np.abs(ranges).max(axis=1), smooth_mean(rates)
        now = replace(
            _unknown(batch, states),
            lyapunov=rates.mean(axis=1),
            time=before.time + taken * length,
            peak=np.fmax(before.peak, sizes),
            ranges=ranges,
            flat=np.abs(smooth) < _LOOP_EXPONENT,
            underflowed=before.underflowed
            | lost_to_rounding(batch, before.states, states, taken * length),
            revivals=before.revivals.copy(),
        )
        lost = ~(sizes.max(axis=1) < HUGE) | ~np.isfinite(states).all(axis=1)
        # An orbit is judged without the sets that have all but vanished from it.
        faded = _faded(batch, sizes, now.peak) & ~lost[:, None]
        rows = np.flatnonzero((faded & (states != 0)).any(axis=1))
        if len(rows):
            now.states[faded] = 0.0
            found = returns(batch.take(rows), now.states[rows], longest, close=_ON_CYCLE)
            lags[rows], gaps[rows], ranges[rows] = found
        if steps >= least:
            wandering = (gaps > _ON_CYCLE) & _steady(batch, before.ranges, ranges)
            quarters = rates.reshape(n, 4, -1).sum(axis=2) * length
            now.kind[wandering & (quarters > _CHAOTIC_GROWTH).all(axis=1)] = CHAOS
            # A map of the line has no loops.
            loops = wandering & now.flat & before.flat & ((~faded).sum(axis=1) > 1)
            now.kind[loops], now.lyapunov[loops] = LOOP, smooth[loops]
    now.kind[lost], now.lyapunov[lost] = DIVERGED, np.nan
    _confirm_extinction(
        batch, now, np.flatnonzero(~lost & _dwindling(batch, sizes, now.peak)), sizes
    )
    rows = np.flatnonzero(~lost & (now.kind != EXTINCTION) & (gaps <= _RETURN))
    _confirm_cycles(batch, now, rows, lags[rows])
    # Rounding can trap an orbit on an unstable cycle. A stage that is 0 stays 0.
    trapped = (now.kind == UNDETERMINED) & (gaps <= _ON_CYCLE)
    _try_invaders(batch, now, states, sizes, steps)
    open_ = now.kind == UNDETERMINED
    now.states[open_] = states[open_]
    now.states[trapped] *= 1 - _NUDGE * np.sqrt(np.arange(states.shape[1]) + 2)
    now.absent[:] = absent(batch.model, now.states) & (now.kind != DIVERGED)[:, None]
    now.absent[now.kind == EXTINCTION] = True
    return now


def _faded(batch: Batch, sizes: Floats, peaks: Floats) -> Flags:
    """The sets of states (n, d) that are absent or all but so, while some other stage is not."""
    faint = sizes <= VANISHED * np.minimum(peaks, units_of(batch))
    return absent(batch.model, np.where(faint, 0.0, 1.0)) & ~faint.all(axis=1, keepdims=True)


def _dwindling(batch: Batch, sizes: Floats, peaks: Floats) -> Flags:
    """Whether the whole population has fallen far below its greatest size."""
    units = units_of(batch)
    return (sizes / units).max(axis=1) <= VANISHED * (peaks / units).max(axis=1)


def _steady(batch: Batch, before: Floats, now: Floats) -> Flags:
    """Whether the ranges of two rounds overlap and are alike in size, so nothing is drifting."""
    old, new = (greatest_of_kin(batch, np.abs(ranges).max(axis=1)) for ranges in (before, now))
    apart = np.maximum(before[:, 0], now[:, 0]) - np.minimum(before[:, 1], now[:, 1])
    alike = np.maximum(old, new) <= 10 * np.minimum(old, new)
    return np.asarray(((apart <= 1e-9 * new) & alike).all(axis=1))


def _try_invaders(batch: Batch, fates: Fates, states: Floats, sizes: Floats, steps: int) -> None:
    """Find the invasion exponents of the settled orbits, and reopen those that rest on rounding.

    `states` are where the orbits truly are, and `sizes` each stage's greatest of late. A stage that
    underflowed and can invade is put back into `states`.
    """
    rows = np.flatnonzero(fates.settled & (fates.states == 0).any(axis=1))
    if not len(rows):
        return
    extinct = fates.kind[rows] == EXTINCTION
    periods = np.where(extinct, 1, fates.period[rows])
    exponents = invasion_exponents(batch.take(rows), fates.states[rows], periods, steps=steps)
    fates.invasion[rows] = exponents
    sets = absent_sets(batch.model)
    growing = (exponents > NEUTRAL) & leading(batch.model, exponents)
    invaders = growing @ sets
    invaders[fates.repelled[rows] & ~invaders.any(axis=1)] = True
    # Growth cannot lift a count that is down to its last few bits.
    spent = sets_in(batch.model, sizes[rows] < UNDERFLOW) @ sets | extinct[:, None]
    revived = invaders & (fates.underflowed[rows] | spent & (states[rows] != 0))
    lingering = growing & ~sets_in(batch.model, states[rows] == 0)
    fates.revivals[rows] += revived.any(axis=1)
    # All that underflowed comes back, since one invader may make room for the next.
    revived |= revived.any(axis=1, keepdims=True) & fates.underflowed[rows]
    states[rows] = np.where(revived, VANISHED * units_of(batch), states[rows])
    fates.underflowed[rows] &= ~revived
    rows = rows[revived.any(axis=1) | lingering.any(axis=1)]
    hopeless = fates.revivals[rows] > REVIVALS
    fates.kind[rows] = np.where(hopeless, DIVERGED, UNDETERMINED)
    fates.period[rows], fates.invasion[rows], fates.lyapunov[rows[hopeless]] = 0, np.nan, np.nan


def _confirm_extinction(batch: Batch, fates: Fates, rows: Ints, sizes: Floats) -> None:
    """Call extinct the orbits that are at 0, or that have all but reached it and it attracts."""
    if not len(rows):
        return
    part, x, units = batch.take(rows), fates.states[rows], units_of(batch)
    size, zeros = (sizes[rows] / units).max(axis=1), np.zeros_like(x)
    ends, slopes = compose(part, zeros, batch.period)
    exponents = growth_from_nothing(part)
    spent = sizes[rows].max(axis=1) < UNDERFLOW
    extinct = ~ends.any(axis=1) & (spent | (exponents < 0))
    # From a huge start, an ordinary population looks tiny too; but it is not shrinking.
    then, _ = compose(part, x, batch.period)
    with np.errstate(all="ignore"):
        bent = (np.abs(then - np.einsum("nij,nj->ni", slopes, x)) / units).max(axis=1)
        contraction = -np.expm1(exponents * batch.period)
        extinct &= (size < 1 / HUGE) | (bent <= _LINEAR * contraction * size)
    rows, exponents = rows[extinct], exponents[extinct]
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
    # A stage that Newton's method removed is still on the orbit, and its multiplier counts.
    slopes, units = only(slopes, ~absent(batch.model, x)), batch.units
    radius = np.abs(multipliers_of(slopes)[:, 0])
    with np.errstate(all="ignore"):
        away, linear = gap(x, points, units), ends + np.einsum("nij,nj->ni", slopes, x - points)
        bent = gap(compose(part, x, steps)[0], linear, units)
        caught = (away <= _NEAR_CYCLE) & (bent <= _LINEAR * (1 - radius) * away)
        good = (gap(points, ends, units) <= SAME) & (radius <= 1 + NEUTRAL)
        good &= caught | (away <= _ON_CYCLE)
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
        cycle = orbits(batch.take([i]), points[[i]], steps[i] - 1)[0]
        periods[i] = least_period(cycle, batch.units)
    return periods
