"""Normal numbers in bulk: NumPy's uniform ones, through a Box-Muller transform that vectorises.

NumPy's own normals would take two thirds of the time of a noisy simulation.
"""

import math

import numpy as np

from lpafit.engine.floats import split
from lpafit.engine.jit import compiled, inlined
from lpafit.engine.lanes import Floats

# Taylor series, highest power first; each is exact to 1e-16 on the range where it is used.
_ATANH = tuple(2 / n for n in range(21, 0, -2))
_SINE = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(21, 0, -2))
_COSINE = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(20, -1, -2))
_LN2 = math.log(2)


@inlined
def _series(c: tuple[float, ...], x: float) -> float:
    high = c[5] + x * (c[4] + x * (c[3] + x * (c[2] + x * (c[1] + x * c[0]))))
    return c[10] + x * (c[9] + x * (c[8] + x * (c[7] + x * (c[6] + x * high))))


@compiled
def _box_muller(first: Floats, second: Floats) -> None:
    """Turn pairs of uniform numbers on [0, 1) into pairs of independent normal ones, in place."""
    for i in range(len(first)):
        m, k = split(1.0 - first[i])
        s = (m - 1.0) / (m + 1.0)
        first[i] = math.sqrt(-2.0 * (k * _LN2 + s * _series(_ATANH, s * s)))
    for i in range(len(first)):
        half = math.pi * (second[i] - 0.5)
        sine, cosine = half * _series(_SINE, half * half), _series(_COSINE, half * half)
        second[i] = first[i] * 2.0 * sine * cosine
        first[i] *= (cosine - sine) * (cosine + sine)


def standard_normals(rng: np.random.Generator, n: int) -> Floats:
    """n independent standard normal numbers."""
    values = rng.random((2, -(-n // 2)))
    if n:
        _box_muller(values[0], values[1])
    return values.reshape(-1)[:n]
