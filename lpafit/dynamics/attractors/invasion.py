"""Absent stages: whether they can invade, and whether it was rounding that removed them."""

import numpy as np

from lpafit.dynamics.kernels.composite import compose, only, radius
from lpafit.dynamics.kernels.stepping import advance, units_of
from lpafit.dynamics.kernels.tangents import TRACE, grow, record_length, smooth_mean
from lpafit.dynamics.stages import flagged
from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.models.absence import absent_sets
from lpafit.models.batch import Batch
from lpafit.models.model import Model

UNDERFLOW = 1e-290  # counts below this are at the mercy of rounding
_RARE = 1e-12
_ALIKE = 1e-6
_STEPS = 2**14
_LONG = 256  # steps of a cycle, over which a product of slopes may leave the range of floats


def sets_in(model: Model, flags: Flags) -> Flags:
    """For each row of flags (n, d), which of the model's absent sets (n, sets) it holds whole."""
    return ~(~flags @ absent_sets(model).T)


def rare_growth(batch: Batch, states: Floats, steps: Ints | int, members: Flags) -> Floats:
    """The log growth a step (n,) of the absent `members` (d,) over cycles of that many steps."""
    counts = np.broadcast_to(steps, len(states))
    slopes = only(compose(batch, states, counts)[1], members)
    # At 0 itself the slope may be undefined, or that of the wrong side of max(0, ...).
    corners = bool(batch.model._definition.switching & set(batch.model._states))
    rows = np.flatnonzero(corners | ~np.isfinite(slopes).all(axis=(1, 2)))
    if len(rows):
        traces = np.where(members, TRACE * units_of(batch), states[rows])
        slopes[rows] = only(compose(batch.take(rows), traces, counts[rows])[1], members)
    with np.errstate(divide="ignore"):
        return np.log(radius(slopes)) / counts


def growth_from_nothing(batch: Batch) -> Floats:
    """The log growth a step (n,) of a tiny population; NaN where the map does not keep 0 at 0."""
    zeros = np.zeros((len(batch), len(batch.model._states)))
    exponents = rare_growth(batch, zeros, batch.period, np.ones(zeros.shape[1], bool))
    return np.where(advance(batch, zeros, batch.period).any(axis=1), np.nan, exponents)


def invasion_exponents(
    batch: Batch, states: Floats, periods: Ints, *, steps: int = _STEPS
) -> Floats:
    """The growth a step (n, sets) of a few individuals of each absent set; NaN where it is present.

    `periods` (n,) are those of the cycles through the states, and 0 for a loop or chaos, which is
    followed for `steps`. A slope that is undefined gives inf.
    """
    sets, missing = absent_sets(batch.model), sets_in(batch.model, states == 0)
    found, length = np.full(missing.shape, np.nan), record_length(batch.period)
    for s in np.flatnonzero(missing.any(axis=0)):
        rows = np.flatnonzero(missing[:, s] & (periods > 0) & (periods <= _LONG))
        lengths = np.lcm(periods[rows], batch.period)
        found[rows, s] = rare_growth(batch.take(rows), states[rows], lengths, sets[s])
        rows = np.flatnonzero(missing[:, s] & ~np.isfinite(found[:, s]))
        if len(rows):
            growth = grow(batch.take(rows), states[rows], 2 + steps // length, length, of=sets[s])
            rates = growth.rates[:, 2:]
            with np.errstate(invalid="ignore"):
                means = np.where(np.isfinite(rates).all(axis=1), smooth_mean(rates), rates.mean(1))
            found[rows, s] = np.where(np.isnan(means), np.inf, means)
    return found


def leading(model: Model, exponents: Floats) -> Flags:
    """The absent sets (n, sets) whose exponents (n, sets) are their own.

    The others only add to a smaller set the states which that one feeds, and grow no faster.
    """
    sets, found = absent_sets(model), ~np.isnan(exponents)
    for s, members in enumerate(sets):
        inner = exponents[:, _inside(sets, members)]
        found[:, s] &= (exponents[:, [s]] > inner + _ALIKE).all(axis=1)
    return found


def _inside(sets: Flags, members: Flags) -> Flags:
    """Which of the sets are a part of that one, and not all of it."""
    return ~(sets & ~members).any(axis=1) & (sets != members).any(axis=1)


def by_set(model: Model, exponents: Floats) -> dict[str, float]:
    """One orbit's invasion exponents (sets,), under names such as 'J, A'."""
    sets, shown = absent_sets(model), np.flatnonzero(leading(model, exponents[None])[0])
    return {", ".join(flagged(model, sets[s])): float(exponents[s]) for s in shown}


def _last_alive(batch: Batch, states: Floats, members: Flags, steps: int) -> tuple[Floats, Ints]:
    """The last state of each orbit that holds any of `members`, within `steps`, and its phase.

    The tangent kernel took these orbits. Another might round otherwise, and so take another path.
    """
    states, phases = states.copy(), np.zeros(len(states), np.int64)
    for power in reversed(range((steps // batch.period).bit_length())):
        moved = advance(batch, states, batch.period << power, kernel="tangent")
        alive = moved[:, members].any(axis=1)
        states[alive] = moved[alive]
    for phase in range(batch.period - 1):
        moved = advance(batch, states, 1, phase=phase, kernel="tangent")
        alive = moved[:, members].any(axis=1) & (phases == phase)
        states[alive], phases[alive] = moved[alive], phase + 1
    return states, phases


def _fades_out(batch: Batch, states: Floats, members: Flags, phase: int) -> Flags:
    """Whether, on the way out from 0 to these states, what follows of `members` underflows.

    At a corner of the equations it would instead drop to 0 from an ordinary size.
    """
    low, high = np.full(len(states), -300.0), np.zeros(len(states))
    least = np.full(len(states), np.inf)
    for _ in range(50):
        middle = (low + high) / 2
        following = advance(batch, states * np.exp(middle)[:, None], 1, phase=phase)
        size = np.abs(following / units_of(batch))[:, members].max(axis=1)
        low, high = np.where(size > 0, middle, low), np.where(size > 0, high, middle)
        least = np.where(size > 0, size, least)
    return least < TRACE


def lost_to_rounding(batch: Batch, before: Floats, after: Floats, steps: int) -> Flags:
    """The states (n, d) that rounding, and not the equations, made absent within those steps."""
    sets, lost = absent_sets(batch.model), np.zeros(before.shape, bool)
    if not len(sets):
        sets = np.ones((1, before.shape[1]), bool)
    for members in sets:
        rows = np.flatnonzero(before[:, members].any(axis=1) & ~after[:, members].any(axis=1))
        if not len(rows):
            continue
        part = batch.take(rows)
        last, phases = _last_alive(part, before[rows], members, steps)
        rounded = np.abs(last / units_of(batch))[:, members].max(axis=1) < _RARE
        for phase in np.unique(phases[~rounded]):
            own = np.flatnonzero(~rounded & (phases == phase))
            rounded[own] = _fades_out(part.take(own), last[own], members, phase)
        # A smaller set within this one may have gone earlier, and for another reason.
        lost[rows[rounded]] |= members & ~sets[_inside(sets, members)].any(axis=0)
    return lost
