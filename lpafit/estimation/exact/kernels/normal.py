"""Least squares and the normal likelihood, with Σ at its best for the given parameters.

Both come from one pass over the data, which gathers for each cell the inner products of the
residuals r = g(y) - g(f) and their derivatives.
"""

import math

import numpy as np

from lpafit.engine.jit import allocating, helper
from lpafit.engine.lanes import LANES, Flags, Floats, Kernel, new_block
from lpafit.estimation.exact.kernels.blocks import dot, merged, predict
from lpafit.estimation.exact.kernels.packing import NORMAL, Packed
from lpafit.estimation.optimising.stepping import copy, sweep
from lpafit.models.noise import MIXED, forward, kappa_slope

_EM_ROUNDS = 2_000
_EM_TOLERANCE = 1e-12
_LOG_2PI = math.log(2 * math.pi)


@helper
def _mixed_residuals(p: Packed, b: int, k: int, kappa: float, z: Floats, sloped: bool) -> tuple:
    """On the mixed scale g(y) moves with kappa, and so does the Jacobian from the square roots."""
    c, d, jacobian, slope = p.cell[b], p.y.shape[1], 0.0, 0.0
    row = -1
    for t in range(p.n_links[c] if sloped else 0):
        if p.links[c, t, 0] == k and p.links[c, t, 1] < 0:
            row = d + t
    for i in range(p.used[b]):
        y = p.y[b, k, i]
        gy = forward(MIXED, y, kappa)
        z[k, i] = gy - z[k, i]
        jacobian += 0.5 * math.log1p(kappa * y)
        if row >= 0:
            z[row, i] -= kappa_slope(y, gy, kappa)
            slope += 0.5 * y / (1.0 + kappa * y)
    return jacobian, slope


@allocating
def _products(p: Packed, kernel: Kernel, theta: Floats, sloped: bool, crossed: bool) -> tuple:
    """Each cell's inner products, and minus the log Jacobian with its derivative in kappa."""
    d, width = kernel.stages, kernel.stages + (p.links.shape[1] if sloped else 0)
    gram = np.zeros((len(p.size), width, width))
    block, z = new_block(kernel), np.zeros((width + 1, LANES))
    gy, links, observed = p.gy, p.links, p.observed
    jacobian = slope = 0.0
    for b in range(len(p.cell)):
        c = p.cell[b]
        predict(p, kernel, b, theta, block, z, sloped)
        for k in range(d):
            if observed[c, k] and p.kappa >= 0:
                more, steeper = _mixed_residuals(p, b, k, theta[p.kappa], z, sloped)
                jacobian, slope = jacobian + more, slope + steeper
            elif observed[c, k]:
                for i in range(LANES):
                    z[k, i] = gy[b, k, i] - z[k, i]
        for u in range(d + (p.n_links[c] if sloped else 0)):
            stage = u if u < d else links[c, u - d, 0]
            if not observed[c, stage]:
                continue
            for i in range(p.used[b], LANES):
                z[u, i] = 0.0
            for v in range(u + 1):
                other = v if v < d else links[c, v - d, 0]
                if observed[c, other] and (u < d or crossed or other == stage):
                    gram[c, u, v] = gram[c, v, u] = gram[c, u, v] + dot(z, u, v)
    return gram, jacobian, slope


@helper
def _expected_scatter(p: Packed, gram: Floats, c: int, swept: Floats, total: Floats) -> None:
    """Add the cell's r r' to `total`, with what is not observed replaced by its expectation."""
    d, seen = len(swept), p.observed[c]
    for k in range(d):
        for j in range(d):
            if not seen[k] and not seen[j]:
                total[k, j] += p.size[c] * swept[k, j]
            for u in range(d):
                left = (1.0 if u == k else 0.0) if seen[k] else swept[u, k]
                for v in range(d if seen[u] and left != 0.0 else 0):
                    if seen[v]:
                        right = (1.0 if v == j else 0.0) if seen[j] else swept[v, j]
                        total[k, j] += left * gram[c, u, v] * right


@allocating
def _best_sigma(p: Packed, gram: Floats, g: int, sigma: Floats) -> None:
    """The group's maximum-likelihood Σ: r r' / n, or by EM where some stages are missing."""
    d, n, complete = len(sigma), 0, True
    sigma.fill(0.0)
    for c in range(len(p.size)):
        n += p.size[c] if p.group[c] == g else 0
        for k in range(d if p.group[c] == g else 0):
            complete &= p.observed[c, k] == (p.sizes[g, k] > 0)
    for c in range(len(p.size)):
        for k in range(d if p.group[c] == g else 0):
            for j in range(d if p.observed[c, k] else 0):
                if j == k or (p.correlated and complete):
                    sigma[k, j] += gram[c, k, j] / p.sizes[g, k]
    for k in range(d):
        sigma[k, k] += p.floor if p.sizes[g, k] else 0.0
    if complete or not p.correlated:
        return
    swept, total = np.zeros((d, d)), np.zeros((d, d))
    for _ in range(_EM_ROUNDS):
        total.fill(0.0)
        for c in range(len(p.size)):
            if p.group[c] == g:
                copy(sigma, swept)
                if math.isnan(sweep(swept, p.observed[c])):
                    return
                _expected_scatter(p, gram, c, swept, total)
        moving = False
        for k in range(d):
            for j in range(k + 1):
                value = total[k, j] / n + (p.floor if j == k and p.sizes[g, k] else 0.0)
                limit = _EM_TOLERANCE * math.sqrt(sigma[k, k] * sigma[j, j])
                moving |= abs(value - sigma[k, j]) > limit
                sigma[k, j] = sigma[j, k] = value
        if not moving:
            return


@merged
def normal_loss(
    p: Packed,
    kernel: Kernel,
    theta: Floats,
    mode: int,
    given: Flags,
    sigma: Floats,
    gradient: Floats,
    curvature: Floats,
) -> float:
    """Minus the log-likelihood. Adds to `gradient` and Gauss-Newton `curvature` unless empty.

    `sigma` (groups, d, d) is read for the groups flagged in `given`, and set for the others. Least
    squares is the likelihood with one variance for everything, which keeps the same units.
    """
    d, sloped = kernel.stages, len(gradient) > 0
    gram, jacobian, slope = _products(p, kernel, theta, sloped, mode == NORMAL and p.correlated)
    squares = count = 0.0
    for g in range(len(sigma)):
        if not given[g]:
            _best_sigma(p, gram, g, sigma[g])
    for c in range(len(p.size)):
        for k in range(d):
            squares += gram[c, k, k]
            count += p.size[c] if p.observed[c, k] else 0
    loss, swept = jacobian if mode == NORMAL else 0.0, np.zeros((d, d))
    if sloped and mode == NORMAL and p.kappa >= 0:
        gradient[p.kappa] += slope
    for c in range(len(p.size)):
        seen = p.observed[c]
        for k in range(d):
            for j in range(d):
                pooled = squares / count + p.floor if j == k else 0.0
                swept[k, j] = sigma[p.group[c], k, j] if mode == NORMAL else pooled
        loss += 0.5 * p.size[c] * sweep(swept, seen)
        for k in range(d):
            if seen[k]:
                loss += 0.5 * p.size[c] * (_LOG_2PI - swept[k, k] * p.floor)
            for j in range(d if seen[k] else 0):
                loss -= 0.5 * swept[k, j] * gram[c, k, j] if seen[j] else 0.0
        for t in range(p.n_links[c] if sloped else 0):
            k, a = p.links[c, t, 0], p.links[c, t, 2]
            for j in range(d):
                gradient[a] += swept[k, j] * gram[c, d + t, j] if seen[j] else 0.0
            for u in range(p.n_links[c]):
                curvature[a, p.links[c, u, 2]] -= swept[k, p.links[c, u, 0]] * gram[c, d + t, d + u]
    return loss
