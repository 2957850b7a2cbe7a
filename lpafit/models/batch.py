"""Many systems of one model as arrays: what the compiled drivers work on."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lpafit.common.errors import LpafitError
from lpafit.engine.lanes import Floats
from lpafit.models.definition import MAX_PERIOD
from lpafit.models.model import Model


@dataclass(frozen=True, eq=False)
class Batch:
    """n systems that share a model, a forcing period and a kind of noise."""

    model: Model
    inputs: Floats  # (n, period, m): at each phase, the model's `_inputs`
    noise: str | None  # in noise.SCALES or laws.COUNT_NOISES, noise.EVENTS, or None: the skeleton
    # (n, d, d): E = factor @ standard normals; an exact state's row is 0. Under a law, the diagonal
    # is 1 for a noisy state.
    factor: Floats
    shape: Floats  # (n,): the offset, or kappa
    square: bool = False
    # These two are shared by all the systems.
    seen: Floats | None = None  # (k, d): counts that were fitted, from which searches start
    units: Floats | None = None  # (d,): each state's own scale, once it has been measured

    def __len__(self) -> int:
        return len(self.inputs)

    @property
    def period(self) -> int:
        return int(self.inputs.shape[1])

    def take(self, rows: Any) -> "Batch":
        """The systems at these rows: a slice, or an array that may repeat them."""
        parts = {name: getattr(self, name)[rows] for name in ("inputs", "factor", "shape")}
        return replace(self, **parts)


def forcing(model: Model, values: Mapping[str, ArrayLike], n: int = 1) -> Floats:
    """`Batch.inputs` from the values of each parameter and covariate.

    Each is a number, a repeating list, or (n, 1). A covariate's list is shifted for its lags,
    unless they have values of their own. What only [observe] reads is NaN if it is left out.
    """
    definition, columns = model._definition, []
    for name in model._inputs[:-1]:
        source, shift = (name, 0) if name in values else definition.readings.get(name, (name, 0))
        unread = source not in values and source in definition.observe_only
        column = np.atleast_2d(np.asarray(np.nan if unread else values[source], dtype=float))
        columns.append(np.roll(column, -shift, axis=1) if shift else column)
    columns.append(np.arange(model.period, dtype=float)[None])
    period = math.lcm(*(column.shape[1] for column in columns))
    if period > MAX_PERIOD:
        raise LpafitError(
            f"Together the repeating lists have a period of {period:,} steps; the limit is "
            f"{MAX_PERIOD:,}. Give them lengths with a smaller common multiple."
        )
    inputs = np.empty((n, period, len(columns)))
    for j, column in enumerate(columns):
        inputs[:, :, j] = np.tile(column, period // column.shape[1])
    return inputs


def factor_of(sigma: Floats) -> Floats:
    """The symmetric square root of each Σ (..., d, d), which may be singular."""
    values, vectors = np.linalg.eigh(sigma)
    root = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ np.swapaxes(vectors, -1, -2)
    noisy = np.diagonal(sigma, axis1=-2, axis2=-1) > 0
    return np.ascontiguousarray(root * noisy[..., :, None] * noisy[..., None, :])
