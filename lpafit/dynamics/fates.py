"""The long run of many systems at once: the attractor and both exponents of each."""

import numpy as np
import pandas as pd

from lpafit.dynamics.growth import mean_and_error
from lpafit.dynamics.noisy import RECORD, noisy_growth
from lpafit.dynamics.settling import KINDS, MANY, lanes_for, settle
from lpafit.engine.lanes import Floats
from lpafit.engine.workers import Pool, spans, stream
from lpafit.models.batch import Batch
from lpafit.models.noise import EVENTS

NOISY_STEPS = 2**14


def long_run(
    batch: Batch,
    starts: Floats,
    *,
    seed: int,
    pool: Pool,
    label: str,
    noisy_steps: int = NOISY_STEPS,
) -> pd.DataFrame:
    """A row for each system, from its start (n, d) at phase 0.

    `kind` is text, one of `settling.KINDS`. `period` is an int64 in single steps: 1 for an
    equilibrium, and 0 for whatever is neither that nor a cycle. `lyapunov` is NaN for an orbit that
    diverged, and may be -inf. `stochastic_lyapunov` and its Monte Carlo error `stochastic_stderr`
    come from `noisy_steps` steps; they are NaN without noise, or if the noisy path diverged. For
    the LPA model that error is about 0.45 over the root of the steps.
    """
    starts = np.asarray(starts, dtype=float)
    records = max(-(-noisy_steps // RECORD), 8)
    size = lanes_for(batch, (16 if batch.noise == EVENTS else 4) * records * RECORD)
    groups = spans(len(batch) if batch.noise else 0, size)
    noisy = np.full((2, len(batch)), np.nan)
    with pool.bar(label, len(MANY.rounds) + len(groups)) as advance:
        fates = settle(batch, starts, MANY, pool, advance)
        chunks = [
            (batch.take(rows), starts[rows], records, seed, i) for i, rows in enumerate(groups)
        ]
        for part, rows in zip(pool.each(_stochastic, chunks, advance), groups, strict=True):
            noisy[:, rows] = part
    return pd.DataFrame(
        {
            "kind": np.array(KINDS)[fates.kind],
            "period": fates.period,
            "lyapunov": fates.lyapunov,
            "stochastic_lyapunov": noisy[0],
            "stochastic_stderr": noisy[1],
        }
    )


def _stochastic(
    batch: Batch, starts: Floats, records: int, seed: int, chunk: int
) -> tuple[Floats, Floats]:
    found = noisy_growth(batch, starts, records, stream(seed, chunk), independent=False)
    return mean_and_error(found.rates)
