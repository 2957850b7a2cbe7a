"""The stochastic exponent: the growth of a disturbance of the skeleton along a noisy path."""

import numpy as np

from lpafit.dynamics.kernels.tangents import Growth, grow, record_length
from lpafit.dynamics.kernels.volumes import first_frame, volume_growth
from lpafit.dynamics.simulation import paths
from lpafit.engine.lanes import Floats, evaluate
from lpafit.models.batch import Batch
from lpafit.models.noise import EVENTS

RECORD = 512  # steps in a batch, whose means give the standard error


def noisy_growth(
    batch: Batch, starts: Floats, records: int, rng: np.random.Generator, *, independent: bool
) -> Growth:
    """`records` rates for each system, after one more record of transient."""
    length = record_length(batch.period, RECORD)
    if batch.noise == EVENTS:
        found = _with_events(batch, starts, records + 1, length, rng)
    else:
        found = grow(batch, starts, records + 1, length, rng, independent=independent)
    rates = found.rates[:, 1:]
    rates[~np.isfinite(found.states).all(axis=1)] = np.nan
    return found._replace(rates=rates)


def jacobians(batch: Batch, states: Floats, times: np.ndarray) -> Floats:
    """The derivatives (n, steps, d, d) at states (n, steps, d), for the steps leaving `times`."""
    inputs = batch.inputs[:, times % batch.period]
    kernel = batch.model._kernel("jacobian")
    _, slopes = evaluate(kernel, states, inputs.reshape(-1, kernel.inputs))
    return slopes.reshape(*states.shape, states.shape[-1])


def _with_events(
    batch: Batch, starts: Floats, records: int, length: int, rng: np.random.Generator
) -> Growth:
    """As `grow`, for events, which are drawn one at a time."""
    states, rates = np.rint(starts), np.zeros((len(batch), records))
    frames = np.tile(first_frame(states.shape[1]), (len(batch), 1, 1))
    for record in range(records):
        path = paths(batch, states, length, rng)
        slopes, states = jacobians(batch, path[:, :-1], np.arange(length)), path[:, -1]
        rates[:, record] = [volume_growth(*pair)[0] for pair in zip(slopes, frames, strict=True)]
    return Growth(states, rates, np.zeros(len(batch), np.int64))
