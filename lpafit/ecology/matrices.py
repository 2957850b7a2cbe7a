"""Linear algebra on stacks of small matrices, in which one bad matrix spoils only its own row."""

from typing import NamedTuple

import numpy as np

from lpafit.dynamics.kernels.composite import multipliers_of, radius, solved
from lpafit.engine.lanes import Flags, Floats

_TIED = 1e-7  # eigenvalues this close, relative to the greatest, are one
_SHIFT = 1e-10


class Dominant(NamedTuple):
    """The long-run behaviour of n sequences of matrices that repeat every T steps."""

    log_growth: Floats  # (n,): for one step
    # (n, T + 1, d), before each step and after the last, each row summing to 1. They are NaN unless
    # the greatest eigenvalue is positive and simple.
    right: Floats
    left: Floats
    cyclic: Flags  # (n,): whether another eigenvalue is as large in modulus


def applied(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def reachable(links: Flags) -> Flags:
    """[..., i, j]: whether a path, perhaps of no steps, leads from j to i."""
    found = links | np.eye(links.shape[-1], dtype=bool)
    for _ in range((links.shape[-1] - 1).bit_length()):
        found = found @ found
    return found


@np.errstate(all="ignore")
def _product(matrices: Floats) -> tuple[Floats, Floats]:
    """The product (n, d, d) over the period, scaled down, and the logarithm of that scale."""
    product, logs = matrices[:, 0], np.zeros(len(matrices))
    for t in range(1, matrices.shape[1]):
        product = matrices[:, t] @ product
        size = np.abs(product).max(axis=(1, 2))
        size[size == 0] = 1.0
        product, logs = product / size[:, None, None], logs + np.log(size)
    return product, logs


@np.errstate(all="ignore")
def log_growth(matrices: Floats) -> Floats:
    """The logarithm of the growth a step (n,) under matrices (n, T, d, d) that repeat."""
    product, logs = _product(matrices)
    return (np.log(radius(product)) + logs) / matrices.shape[1]


def _shares(vectors: Floats) -> Floats:
    return vectors / vectors.sum(axis=-1, keepdims=True)


@np.errstate(all="ignore")
def dominant(matrices: Floats) -> Dominant:
    """The growth under matrices (n, T, d, d) that repeat, and the vectors that go with it."""
    n, period, d, _ = matrices.shape
    product, logs = _product(matrices)
    values = multipliers_of(product)
    size = np.abs(values[:, 0])
    values = values / size[:, None]
    simple = (np.abs(values - 1) < _TIED).sum(axis=1) == 1
    # Inverse iteration gives both vectors at once, and picks the positive eigenvalue out of several
    # of one modulus.
    shifted = (1 + _SHIFT) * np.eye(d) - product / size[:, None, None]
    inverse = solved(shifted, np.broadcast_to(np.eye(d), shifted.shape))
    projector = np.where(simple[:, None, None], inverse @ inverse @ inverse, np.nan)
    right, left = np.empty((2, n, period + 1, d))
    right[:, 0], left[:, -1] = _shares(projector.sum(axis=2)), _shares(projector.sum(axis=1))
    for t in range(period):
        right[:, t + 1] = _shares(applied(matrices[:, t], right[:, t]))
        left[:, -2 - t] = _shares(applied(matrices[:, -1 - t].swapaxes(1, 2), left[:, -1 - t]))
    return Dominant(
        log_growth=(np.log(size) + logs) / period,
        right=np.where(np.abs(right) < 1e-25, 0.0, right),
        left=np.where(np.abs(left) < 1e-25, 0.0, left),
        cyclic=simple & ((np.abs(values) > 1 - _TIED).sum(axis=1) > 1),
    )


@np.errstate(all="ignore")
def response(found: Dominant, matrices: Floats, changes: Floats) -> Floats:
    """The derivative (n,) of the log growth as the matrices move along `changes` (n, T, d, d)."""

    def weighed(middle: Floats) -> Floats:
        return (found.left[:, 1:] * applied(middle, found.right[:, :-1])).sum(axis=2)

    return (weighed(changes) / weighed(matrices)).mean(axis=1)
