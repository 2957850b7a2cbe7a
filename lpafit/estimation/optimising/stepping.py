"""Newton's step within bounds, for the compiled solvers of every likelihood."""

import math

import numpy as np

from lpafit.engine.jit import allocating, helper, inlined
from lpafit.engine.lanes import Flags, Floats

_RIDGE = 1e-11  # lets Newton's step exist when a parameter is not identified


@helper
def sweep(a: Floats, on: Flags) -> float:
    """Sweep a symmetric matrix in place on the flagged rows; give their log determinant.

    With o flagged and u not, a[o, o] becomes minus its inverse, a[o, u] the regression of u on o,
    and a[u, u] the residual covariance. The result is NaN unless a[o, o] is positive definite.
    """
    n, logdet = len(a), 0.0
    for k in range(n):
        if not on[k]:
            continue
        pivot = a[k, k]
        if not pivot > 0.0:
            return math.nan
        logdet += math.log(pivot)
        for i in range(n):
            ratio = a[i, k] / pivot
            for j in range(n if i != k else 0):
                if j != k:
                    a[i, j] -= ratio * a[k, j]
        for i in range(n):
            a[i, k] = a[k, i] = a[i, k] / pivot
        a[k, k] = -1.0 / pivot
    return logdet


@inlined
def copy(source: Floats, target: Floats) -> None:
    """target[...] = source, which numba takes seconds to compile when written that way."""
    for i in range(source.size):
        target.flat[i] = source.flat[i]


@allocating
def bounded_step(
    lower: Floats,
    upper: Floats,
    theta: Floats,
    free: Flags,
    gradient: Floats,
    curvature: Floats,
    damping: Floats,
    step: Floats,
) -> float:
    """Set the damped step, kept within bounds. Give the decrement, or NaN if there is none."""
    n, decrement = len(theta), math.nan
    moving, matrix, pull = free.copy(), np.zeros((n, n)), np.zeros(n)
    for a in range(n):
        held = theta[a] <= lower[a] if gradient[a] > 0.0 else theta[a] >= upper[a]
        moving[a] &= not held and curvature[a, a] > 1e-280
        step[a] = 0.0
    # A value that would cross its bound stops there, and the others are solved for again.
    for attempt in range(n + 1):
        copy(curvature, matrix)
        for a in range(n):
            matrix[a, a] += _RIDGE * curvature[a, a] + damping[a]
            pull[a] = gradient[a]
            for b in range(n):
                pull[a] += 0.0 if moving[b] else curvature[a, b] * step[b]
        if math.isnan(sweep(matrix, moving)):
            return math.nan
        gain, crossing, soonest = 0.0, -1, 1.0
        for a in range(n):
            if moving[a]:
                step[a] = 0.0
                for b in range(n):
                    step[a] += matrix[a, b] * pull[b] if moving[b] else 0.0
                gain -= step[a] * gradient[a]
                room = (upper[a] if step[a] > 0.0 else lower[a]) - theta[a]
                if abs(room) < soonest * abs(step[a]):
                    crossing, soonest = a, abs(room / step[a])
        decrement = gain if attempt == 0 else decrement
        if crossing < 0:
            break
        moving[crossing] = False
        step[crossing] = (upper if step[crossing] > 0.0 else lower)[crossing] - theta[crossing]
    return decrement


@helper
def take_step(lower: Floats, upper: Floats, theta: Floats, step: Floats, out: Floats) -> None:
    for a in range(len(theta)):
        # θ + (bound - θ) can miss the bound by rounding.
        on_upper, on_lower = step[a] >= upper[a] - theta[a], step[a] <= lower[a] - theta[a]
        out[a] = upper[a] if on_upper else (lower[a] if on_lower else theta[a] + step[a])
