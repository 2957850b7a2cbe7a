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
    inputs: Floats  # (n, period, m): at each phase the parameters, then t
    noise: str | None  # a name in noise.SCALES, noise.EVENTS, or None for the skeleton
    factor: Floats  # (n, d, d): E = factor @ standard normals; an exact stage's row is 0
    shape: Floats  # (n,): the offset, or kappa
    square: bool = False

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
    """`Batch.inputs` from each parameter's values: a number, a repeating list, or (n, 1)."""
    columns = [np.atleast_2d(np.asarray(values[name], dtype=float)) for name in model.parameters]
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
