"""The growth of volumes along a sequence of Jacobians, however nearly singular they are.

The usual way forms J Q and orthogonalises it, and so loses to rounding whatever J shrinks by more
than 1e-16. Here J = P L U by elimination with complete pivoting, which puts each such factor into a
row of U by itself. Givens rotations then keep the small rows of U Q apart from the large.
"""

import math

import numpy as np

from lpafit.engine.jit import compiled, helper
from lpafit.engine.lanes import Floats, Ints


@helper
def _eliminate(upper: Floats, lower: Floats, free: Ints, factor: Floats) -> None:
    """Split `factor` (destroyed) as lower @ upper; `lower` is a unit triangle with mixed rows."""
    d = len(factor)
    for i in range(d):
        free[i] = 1
    for k in range(d):
        row, column, largest = 0, 0, -1.0
        for i in range(d):
            for j in range(d if free[i] else 0):
                if abs(factor[i, j]) > largest:
                    row, column, largest = i, j, abs(factor[i, j])
        free[row] = 0
        for j in range(d):
            upper[k, j] = factor[row, j]
        for i in range(d):
            ratio = factor[i, column] / upper[k, column] if free[i] and largest > 0 else 0.0
            lower[i, k] = 1.0 if i == row else ratio
            for j in range(d if free[i] else 0):
                factor[i, j] = 0.0 if j == column else factor[i, j] - ratio * upper[k, j]


@helper
def _carry(matrix: Floats, frame: Floats, image: Floats, growth: Floats) -> None:
    """Replace `frame` by Q of matrix @ frame = Q R, and add the log of R's diagonal to `growth`."""
    d = len(matrix)
    for i in range(d):
        for j in range(d):
            total = 0.0
            for k in range(d):
                total += matrix[i, k] * frame[k, j]
            image[i, j] = total
    for i in range(d):
        for j in range(d):
            frame[i, j] = i == j
    for k in range(d):
        for i in range(k + 1, d):
            if image[i, k] != 0.0:
                length = math.hypot(image[k, k], image[i, k])
                c, s = image[k, k] / length, image[i, k] / length
                for j in range(d):
                    x, y = image[k, j], image[i, j]
                    image[k, j], image[i, j] = c * x + s * y, c * y - s * x
                    x, y = frame[j, k], frame[j, i]
                    frame[j, k], frame[j, i] = c * x + s * y, c * y - s * x
        growth[k] += math.log(abs(image[k, k]))


@compiled
def _volumes(slopes: Floats, frame: Floats, growth: Floats) -> None:
    """Carry `frame` (d, d) through the Jacobians `slopes` (steps, d, d), and note in `growth`
    the log growth of each size of volume."""
    d = len(frame)
    upper, lower, image = np.zeros((d, d)), np.zeros((d, d)), np.zeros((d, d))
    free = np.zeros(d, np.int64)
    for t in range(len(slopes)):
        _eliminate(upper, lower, free, slopes[t])
        _carry(upper, frame, image, growth)
        _carry(lower, frame, image, growth)


def first_frame(d: int) -> Floats:
    """Orthonormal vectors that lie along no axis."""
    return np.ascontiguousarray(
        np.linalg.qr(np.sin(np.arange(1, d * d + 1.0) ** 2).reshape(d, d)).Q
    )


def volume_growth(slopes: Floats, frame: Floats) -> Floats:
    """The mean log growth (d,) of the vectors of `frame`, which is carried along in place."""
    growth = np.zeros(len(frame))
    _volumes(np.array(slopes, dtype=float, order="C"), frame, growth)
    return growth / len(slopes)
