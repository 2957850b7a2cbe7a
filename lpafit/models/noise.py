"""Noise as a scale: g(X') = g(f(X)) + E, with E normal.

Compiled code knows a scale by its code and one number, its `shape`: the offset of the log scale,
or kappa of the mixed one.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lpafit.engine.jit import compiled, inlined
from lpafit.engine.lanes import LANES, Floats
from lpafit.engine.primitives import exp

ROOT, LOG, MIXED = 0, 1, 2
SCALES = {"demographic": ROOT, "environmental": LOG, "mixed": MIXED}
EVENTS = "poisson-binomial"

_SERIES = 1e-4  # below this kappa * x, closed forms cancel and a series takes over


@inlined
def forward(code: int, x: float, shape: float) -> float:
    """g(x). Counts cannot be negative, so a negative prediction stands for 0."""
    x = 0.0 if x < 0.0 else x
    if code == LOG:
        return math.log(x + shape)
    if code == ROOT or shape == 0.0:
        return math.sqrt(x)
    return math.asinh(math.sqrt(shape * x)) / math.sqrt(shape)


@inlined
def slope(code: int, x: float, shape: float) -> float:
    """g'(x), for x >= 0."""
    if code == LOG:
        return 1.0 / (x + shape)
    return 0.5 / math.sqrt(x if code == ROOT else x * (1.0 + shape * x))


@inlined
def kappa_slope(x: float, g: float, kappa: float) -> float:
    """The derivative in kappa of the mixed scale, given g = g(x)."""
    x = 0.0 if x < 0.0 else x
    u = kappa * x
    if u < _SERIES:
        return -x * math.sqrt(x) * (1.0 / 6.0 - u * (0.15 - u * 15.0 / 112.0))
    return (math.sqrt(x / (1.0 + u)) - g) / (2.0 * kappa)


@inlined
def inverse(code: int, z: float, shape: float, square: bool) -> float:
    """The count at z. Below the scale's zero it is 0, unless `square` folds it back."""
    if code == LOG:
        x = exp(z) - shape
        return 0.0 if x < 0.0 else x
    z = 0.0 if z < 0.0 and not square else z
    if code == MIXED and shape > 0.0:
        z = math.sinh(z * math.sqrt(shape)) / math.sqrt(shape)
    return z * z


@inlined
def perturb(code: int, x: Floats, errors: Floats, shapes: Floats, square: bool) -> None:
    """Add `errors` to a row of lanes on the noise scale, in place. Skip it for an exact stage."""
    # A loop for each scale, so that the first two vectorise.
    if code == ROOT:
        for i in range(LANES):
            x[i] = inverse(ROOT, forward(ROOT, x[i], 0.0) + errors[i], 0.0, square)
    elif code == LOG:
        for i in range(LANES):
            moved = ((0.0 if x[i] < 0.0 else x[i]) + shapes[i]) * exp(errors[i]) - shapes[i]
            x[i] = 0.0 if moved < 0.0 else moved
    else:
        for i in range(LANES):
            x[i] = inverse(MIXED, forward(MIXED, x[i], shapes[i]) + errors[i], shapes[i], square)


_FORWARD, _INVERSE, _SLOPE = 0, 1, 2


@compiled
def _apply(which: int, code: int, values: Floats, shape: float) -> None:
    for i in range(len(values)):
        if which == _FORWARD:
            values[i] = forward(code, values[i], shape)
        elif which == _INVERSE:
            values[i] = inverse(code, values[i], shape, False)
        else:
            values[i] = slope(code, values[i], shape)


@dataclass(frozen=True)
class Scale:
    """One noise scale, for arrays of any shape. NaN stays NaN."""

    name: str
    shape: float = 0.0

    @property
    def code(self) -> int:
        return SCALES[self.name]

    def _mapped(self, which: int, values: ArrayLike) -> Floats:
        result = np.array(values, dtype=float, order="C")
        _apply(which, self.code, result.reshape(-1), float(self.shape))
        return result

    def forward(self, counts: ArrayLike) -> Floats:
        """g(x)."""
        return self._mapped(_FORWARD, counts)

    def inverse(self, values: ArrayLike) -> Floats:
        """The counts at these values of g, clipped at 0."""
        return self._mapped(_INVERSE, values)

    def slope(self, counts: ArrayLike) -> Floats:
        """g'(x)."""
        return self._mapped(_SLOPE, counts)

    def __str__(self) -> str:
        if self.code == LOG:
            return f"log(count + {self.shape:g})" if self.shape else "log"
        return "square-root" if self.code == ROOT else "asinh-root"
