"""The long run of many systems at once: the attractor and both exponents of each."""

import numpy as np
import pandas as pd

from lpafit.dynamics.attractors.settling import KINDS, MANY, lanes_for, settle_each
from lpafit.dynamics.kernels.tangents import mean_and_error
from lpafit.dynamics.lyapunov.noisy_paths import RECORD, noisy_growth
from lpafit.engine.lanes import Floats
from lpafit.engine.workers import Pool, spans, stream
from lpafit.models.batch import Batch
from lpafit.models.noise import EVENTS

_RECORDS = 32  # of each noisy path: 16,384 steps


def long_run(problems: list[tuple[Batch, Floats]], *, seed: int, pool: Pool) -> list[pd.DataFrame]:
    """For each batch, a row for each system, from its start (n, d) at phase 0.

    `kind` is text, one of `settling.KINDS`. `period` is an int64 in single steps: 1 for an
    equilibrium, and 0 for whatever is neither that nor a cycle. `lyapunov` is NaN for an orbit that
    diverged, and may be -inf. `stochastic_lyapunov` and its Monte Carlo error `stochastic_stderr`
    are NaN without noise, or if the noisy path diverged.
    """
    places, chunks = [], []
    for p, (batch, starts) in enumerate(problems):
        size = lanes_for(batch, (16 if batch.noise == EVENTS else 4) * _RECORDS * RECORD)
        for i, rows in enumerate(spans(len(batch) if batch.noise else 0, size)):
            places.append((p, rows))
            chunks.append((batch.take(rows), starts[rows], seed, i))
    noisy = [np.full((2, len(batch)), np.nan) for batch, _ in problems]
    with pool.bar("Finding attractors", len(MANY.rounds)) as advance:
        found = settle_each(problems, MANY, pool, advance)
    for part, (p, rows) in zip(pool.map(_stochastic, chunks, "Noisy orbits"), places, strict=True):
        noisy[p][:, rows] = part
    return [
        pd.DataFrame(
            {
                "kind": np.array(KINDS)[fates.kind],
                "period": fates.period,
                "lyapunov": fates.lyapunov,
                "stochastic_lyapunov": values,
                "stochastic_stderr": errors,
            }
        )
        for fates, (values, errors) in zip(found, noisy, strict=True)
    ]


def _stochastic(batch: Batch, starts: Floats, seed: int, chunk: int) -> tuple[Floats, Floats]:
    found = noisy_growth(batch, starts, _RECORDS, stream(seed, chunk), independent=False)
    return mean_and_error(found.rates)
