"""The long run of many systems at once: the attractor and both exponents of each."""

import numpy as np
import pandas as pd

from lpafit.dynamics.attractors.attractor import label_of
from lpafit.dynamics.attractors.settling import KINDS, MANY, Fates, lanes_for, settle_each
from lpafit.dynamics.kernels.events import is_discrete
from lpafit.dynamics.lyapunov.noisy_paths import RECORD, living_mean, noisy_growth
from lpafit.dynamics.search.scales import measured
from lpafit.dynamics.stages import absent_column
from lpafit.engine.lanes import Floats
from lpafit.engine.workers import Pool, spans, stream
from lpafit.models.batch import Batch
from lpafit.models.model import Model

_RECORDS = 32  # of each noisy path: 16,384 steps


def long_run(problems: list[tuple[Batch, Floats]], *, seed: int, pool: Pool) -> list[pd.DataFrame]:
    """For each batch, a row for each system, from its start (n, d) at phase 0.

    `kind` is text, one of `settling.KINDS`. `period` is an int64 in single steps: 1 for an
    equilibrium, and 0 for whatever is neither that nor a cycle. `lyapunov` is NaN for an orbit that
    diverged, and may be -inf. `stochastic_lyapunov` and its Monte Carlo error `stochastic_stderr`
    are NaN without noise, or if the noisy path diverged or died out at once. `attractor` is a name
    that says which stages persist if not all do, `absent` lists the others ("J, A", or ""), and
    `invasion` is the greatest of their invasion exponents, or NaN.
    """
    problems = [(measured(batch), starts) for batch, starts in problems]
    places, chunks = [], []
    for p, (batch, starts) in enumerate(problems):
        size = lanes_for(batch, (16 if is_discrete(batch.noise) else 4) * _RECORDS * RECORD)
        for i, rows in enumerate(spans(len(batch) if batch.noise else 0, size)):
            places.append((p, rows))
            chunks.append((batch.take(rows), starts[rows], seed, i))
    noisy = [np.full((2, len(batch)), np.nan) for batch, _ in problems]
    with pool.bar("Finding attractors", len(MANY.rounds)) as advance:
        found = settle_each(problems, MANY, pool, advance)
    for part, (p, rows) in zip(pool.map(_stochastic, chunks, "Noisy orbits"), places, strict=True):
        noisy[p][:, rows] = part
    return [
        _table(batch.model, fates, exponents)
        for (batch, _), fates, exponents in zip(problems, found, noisy, strict=True)
    ]


def _table(model: Model, fates: Fates, noisy: Floats) -> pd.DataFrame:
    kinds, absent = np.array(KINDS)[fates.kind], np.asarray(absent_column(model, fates.absent))
    keys = list(zip(kinds.tolist(), fates.period.tolist(), absent, strict=True))
    labels = {key: label_of(model, *key) for key in set(keys)}
    return pd.DataFrame(
        {
            "kind": kinds,
            "period": fates.period,
            "lyapunov": fates.lyapunov,
            "stochastic_lyapunov": noisy[0],
            "stochastic_stderr": noisy[1],
            "attractor": [labels[key] for key in keys],
            "absent": absent,
            "invasion": np.fmax.reduce(fates.invasion, axis=1, initial=np.nan),
        }
    )


def _stochastic(batch: Batch, starts: Floats, seed: int, chunk: int) -> tuple[Floats, Floats]:
    found = noisy_growth(batch, starts, _RECORDS, stream(seed, chunk), independent=False)
    return living_mean(batch, found)
