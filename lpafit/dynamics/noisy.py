"""The stochastic exponent: the growth of a disturbance of the skeleton along a noisy path."""

import numpy as np

from lpafit.dynamics.growth import Growth, grow, record_length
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
    """As `grow`, for events, which NumPy draws."""
    states, rates = np.rint(starts), np.zeros((len(batch), records))
    vectors = rng.random(states.shape)
    with np.errstate(all="ignore"):
        for record in range(records):
            path = paths(batch, states, length, rng)
            for slopes in np.moveaxis(jacobians(batch, path[:, :-1], np.arange(length)), 1, 0):
                vectors = np.einsum("nij,nj->ni", slopes, vectors)
                sizes = np.abs(vectors).sum(axis=1, keepdims=True)
                vectors = np.where(sizes > 0, vectors / sizes, 1.0)
                rates[:, record] += np.log(sizes[:, 0]) / length
            states = path[:, -1]
    return Growth(states, rates, np.zeros(len(batch), np.int64))
