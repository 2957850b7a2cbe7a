"""The stochastic exponent: the growth of a disturbance of the skeleton along a noisy path."""

import numpy as np

from lpafit.dynamics.attractors.invasion import growth_from_nothing
from lpafit.dynamics.kernels.composite import in_units, jacobians, only
from lpafit.dynamics.kernels.events import is_discrete
from lpafit.dynamics.kernels.stepping import units_of
from lpafit.dynamics.kernels.tangents import Growth, grow, record_length
from lpafit.dynamics.kernels.volumes import first_frame, volume_growth
from lpafit.dynamics.simulation import paths
from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.models.absence import absent
from lpafit.models.batch import Batch

RECORD = 512  # steps in a batch, whose means give the standard error


def noisy_growth(
    batch: Batch, starts: Floats, records: int, rng: np.random.Generator, *, independent: bool
) -> Growth:
    """`records` rates for each system, after one more record of transient; NaN if it diverged."""
    length = record_length(batch.period, RECORD)
    if is_discrete(batch.noise):
        found = _with_whole_counts(batch, starts, records + 1, length, rng)
    else:
        found = grow(batch, starts, records + 1, length, rng, independent=independent)
    rates = found.rates[:, 1:]
    rates[~np.isfinite(found.states).all(axis=1)] = np.nan
    dead = np.flatnonzero((found.present[:, -1] == 0) & (batch.shape == 0))
    if batch.noise == "environmental" and len(dead):
        # Noise that multiplies cannot kill. Where 0 repels, the swings grew until they underflowed.
        rates[dead[growth_from_nothing(batch.take(dead)) > 0]] = np.nan
    return found._replace(rates=rates, present=found.present[:, 1:])


def living_mean(batch: Batch, found: Growth, *, pooled: bool = False) -> tuple[Floats, Floats]:
    """The mean rate of each path, or of all together, over their time alive; and its error.

    With no such time it is the rate at 0 where 0 attracts, and else NaN: that a few individuals
    would multiply is no sensitivity of a population that is gone.
    """
    counted = found.living | np.isnan(found.rates).all(axis=1, keepdims=True)
    totals, lengths = np.where(counted, found.rates, 0.0), counted.astype(float)
    if pooled:
        # Whole paths are the independent samples.
        totals, lengths = totals.sum(axis=1), lengths.sum(axis=1)
    with np.errstate(all="ignore"):
        time, n = lengths.sum(axis=-1), (lengths > 0).sum(axis=-1)
        mean = totals.sum(axis=-1) / time
        squares = ((totals - mean[..., None] * lengths) ** 2).sum(axis=-1)
        error = np.sqrt(squares * n / (n - 1)) / time
    if np.all(n):
        return mean, error
    at_zero = growth_from_nothing(batch)[0 if pooled else slice(None)]
    doomed = (n == 0) & (at_zero < 0)
    return np.where(doomed, at_zero, mean), np.where(doomed, 0.0, error)


def _with_whole_counts(
    batch: Batch, starts: Floats, records: int, length: int, rng: np.random.Generator
) -> Growth:
    """As `grow`, for noise whose counts are drawn one at a time."""
    (n, d), states = starts.shape, np.where(starts > 0, np.maximum(np.rint(starts), 1), 0.0)
    rates, present = np.zeros((n, records)), np.zeros((n, records + 1), np.int64)
    frames, gone = np.tile(first_frame(d), (n, 1, 1)), absent(batch.model, states)
    present[:, 0] = _present(states, gone)
    for record in range(records):
        path = paths(batch, states, length, rng)
        slopes, states = jacobians(batch, path[:, :-1], np.arange(length)), path[:, -1]
        gone = absent(batch.model, states)
        present[:, record + 1] = _present(states, gone)
        with np.errstate(all="ignore"):
            slopes = in_units(slopes, units_of(batch))
        if gone.any():
            slopes = only(slopes, ~gone[:, None])
        rates[:, record] = [volume_growth(*pair)[0] for pair in zip(slopes, frames, strict=True)]
        # After a loss, the vector may lie wholly outside the stages that count from then on.
        frames[present[:, record + 1] != present[:, record]] = first_frame(d)
    return Growth(states, rates, np.zeros(n, np.int64), present)


def _present(states: Floats, gone: Flags) -> Ints:
    return np.where(gone.any(axis=1) & ~states.any(axis=1), 0, (~gone).sum(axis=1))
