"""The compiled optimiser: Levenberg-Marquardt within bounds.

It refits bootstrap replicates and profiles, which start near their answer, and gives SciPy's
optimum its last digits. Its tolerance is on the Newton decrement g' H⁻¹ g: the squared distance
to the optimum, in standard errors.
"""

import math

import numpy as np

from lpafit.engine.jit import allocating
from lpafit.engine.lanes import Flags, Floats, Kernel
from lpafit.estimation.exact.kernels.blocks import merged
from lpafit.estimation.exact.kernels.counts import count_loss
from lpafit.estimation.exact.kernels.laws import law_loss
from lpafit.estimation.exact.kernels.normal import normal_loss
from lpafit.estimation.exact.kernels.packing import COUNTS, LAW, LEAST_SQUARES, NORMAL, Packed
from lpafit.estimation.optimising.stepping import bounded_step, copy, take_step

_ITERATIONS = 300
_ROUNDS = 60  # of least squares and kappa in turn
# Where rounding stops all progress, this near (0.03 standard errors) still counts as arrived.
_STALLED = 1e-3


@allocating
def loss_at(
    p: Packed,
    kernel: Kernel,
    theta: Floats,
    mode: int,
    given: Flags,
    sigma: Floats,
    gradient: Floats,
    curvature: Floats,
) -> float:
    """The loss, or inf where it is undefined. See `normal_loss` for the arguments."""
    gradient.fill(0.0)
    curvature.fill(0.0)
    if mode == COUNTS:
        loss = count_loss(p, kernel, theta, sigma, gradient, curvature)
    elif mode == LAW:
        loss = law_loss(p, kernel, theta, sigma, gradient, curvature)
    else:
        loss = normal_loss(p, kernel, theta, mode, given, sigma, gradient, curvature)
    for a in range(len(theta)):
        for side in range(2 if p.tally[a, 1] > 0.0 else 0):
            n = p.tally[a, 1] - p.tally[a, 0] if side else p.tally[a, 0]
            chance = 1.0 - theta[a] if side else theta[a]
            if n > 0.0:
                loss -= n * math.log(chance)
            if n > 0.0 and len(gradient):
                gradient[a] += n / chance if side else -n / chance
                curvature[a, a] += n / (chance * chance)
    for a in range(len(gradient)):
        loss += 0.0 * gradient[a]  # NaN unless the gradient is finite
    return loss if math.isfinite(loss) else math.inf


@merged
def _kappa_curvature(
    p: Packed, kernel: Kernel, theta: Floats, mode: int, gradient: Floats, curvature: Floats
) -> None:
    """Kappa's row by a difference of gradients: Gauss-Newton is far off for a change of scale."""
    k, n, d = p.kappa, len(theta), kernel.stages
    moved, other = theta.copy(), np.zeros(n)
    moved[k] += 1e-5 * (theta[k] + 1.0 / p.typical)
    given, sigma = np.zeros(len(p.sizes), np.bool_), np.zeros((len(p.sizes), d, d))
    loss_at(p, kernel, moved, mode, given, sigma, other, np.zeros((n, n)))
    for a in range(n):
        curvature[a, k] = curvature[k, a] = (other[a] - gradient[a]) / (moved[k] - theta[k])
    curvature[k, k] = abs(curvature[k, k])


@merged
def _minimise(
    p: Packed,
    kernel: Kernel,
    theta: Floats,
    free: Flags,
    mode: int,
    tolerance: float,
    sigma: Floats,
) -> tuple:
    """Move θ to the minimum. Give the loss and the steps taken, which are -1 if it is not found."""
    n, given = len(theta), np.zeros(len(sigma), np.bool_)
    gradient, curvature = np.zeros(n), np.zeros((n, n))
    trial, trial_sigma = theta.copy(), sigma.copy()
    trial_gradient, trial_curvature = np.zeros(n), np.zeros((n, n))
    step, weights, damping = np.zeros(n), np.zeros(n), np.zeros(n)
    loss, strength, steps, decrement = math.inf, 0.0, -1, math.inf
    for _ in range(_ITERATIONS):
        found = loss_at(p, kernel, trial, mode, given, trial_sigma, trial_gradient, trial_curvature)
        if found < loss:
            loss, steps, strength = found, steps + 1, strength / 8.0 if strength > 1e-9 else 0.0
            copy(trial, theta)
            copy(trial_sigma, sigma)
            gradient, trial_gradient = trial_gradient, gradient
            curvature, trial_curvature = trial_curvature, curvature
            if p.kappa >= 0 and free[p.kappa]:
                _kappa_curvature(p, kernel, theta, mode, gradient, curvature)
            damping.fill(0.0)
            decrement = bounded_step(
                p.lower, p.upper, theta, free, gradient, curvature, damping, step
            )
            if decrement < tolerance:
                # The last step is taken untried, unless it is long: then the loss is flat there.
                short = True
                for a in range(n):
                    short &= abs(step[a]) <= 0.01 * abs(theta[a])
                if short:
                    take_step(p.lower, p.upper, theta, step, theta)
                return loss, steps
        elif steps < 0 or strength > 1e12:
            break
        else:
            strength = max(4.0 * strength, 1e-4)
        for _ in range(40 if strength > 0.0 or math.isnan(decrement) else 0):
            for a in range(n):
                weights[a] = max(0.5 * weights[a], curvature[a, a])
                damping[a] = strength * weights[a]
            if not math.isnan(
                bounded_step(p.lower, p.upper, theta, free, gradient, curvature, damping, step)
            ):
                break
            strength = max(4.0 * strength, 1e-4)
        take_step(p.lower, p.upper, theta, step, trial)
    return loss, steps if decrement < _STALLED else -1


@merged
def solve(
    p: Packed,
    kernel: Kernel,
    theta: Floats,
    free: Flags,
    mode: int,
    tolerance: float,
    sigma: Floats,
) -> tuple:
    """Estimate the free entries of θ in place, and set `sigma`. Give the loss, and convergence.

    Least squares cannot choose a scale, so there kappa comes from the normal likelihood, in turn
    with the other parameters, until neither moves.
    """
    in_turn = mode == LEAST_SQUARES and p.kappa >= 0 and free[p.kappa]
    moving, loss = free.copy(), math.inf
    for turn in range(2 * _ROUNDS):
        for a in range(len(theta) if in_turn else 0):
            moving[a] = free[a] and (a == p.kappa) == (turn % 2 == 1)
        now = NORMAL if turn % 2 else mode
        loss, steps = _minimise(p, kernel, theta, moving, now, tolerance, sigma)
        if steps < 0 or not in_turn or (turn % 2 == 1 and steps == 0):
            return loss, steps >= 0
    return loss, False
