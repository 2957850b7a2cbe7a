"""The likelihood of whole counts: P(k) is the normal mass from g(k - ½) to g(k + ½).

A zero takes all the mass below g(½). Stages are independent, with variances σ² that are part of θ.
"""

import math

import numpy as np

from lpafit.engine.jit import allocating, compiled, helper, inlined
from lpafit.engine.lanes import LANES, Floats, Kernel, new_block
from lpafit.estimation.exact.kernels.blocks import predict
from lpafit.estimation.exact.kernels.packing import Packed
from lpafit.models.noise import Scale, forward, kappa_slope, slope

_ROOT_HALF, _LOG_ROOT_2PI = math.sqrt(0.5), 0.5 * math.log(2 * math.pi)
_NARROW = 5e-3  # below this width (times 1 + |z|) a difference of tails cancels; a series does not
_FAR = 25.0  # beyond this many σ, erfc nears underflow
_LARGE = 1e4  # above this count, g(k + ½) - g(k - ½) is better had from g'(k)


@inlined
def _mills(a: float) -> float:
    """Q(a) / φ(a) for a large a, by its continued fraction."""
    return 1.0 / (a + 1.0 / (a + 2.0 / (a + 3.0 / (a + 4.0 / (a + 5.0 / (a + 6.0 / a))))))


@helper
def _mass(z: float, width: float, sloped: bool) -> tuple:
    """ln P for the standard normal mass P of a bin at z, or of all below z if `width` is 0.

    If `sloped`, also b^j φ(b)/P - a^j φ(a)/P for j = 0..3, where a and b are the bin's ends: the
    derivatives are made of these.
    """
    if 0.0 < width * (1.0 + abs(z)) < _NARROW:
        bend = width * width / 12.0
        log = math.log(width) - 0.5 * z * z - _LOG_ROOT_2PI + 0.5 * bend * (z * z - 1.0)
        first = z * (bend - 1.0)
        second = z * first + 1.0 + bend * (z * z - 1.0)
        return log, first, second, z * (2.0 - z * z), z * z * (3.0 - z * z)
    # Mirror the bin into the upper tail, where erfc keeps its digits. 1e10 σ stands for infinity.
    sign = 1.0 if z > 0.0 and width > 0.0 else -1.0
    a = sign * z - 0.5 * width
    b = a + width if width > 0.0 else max(a, 0.0) + 1e10
    if a < _FAR:
        mass = 0.5 * (math.erfc(a * _ROOT_HALF) - math.erfc(b * _ROOT_HALF))
        log = math.log(mass)
        if not sloped:
            return log, 0.0, 0.0, 0.0, 0.0
        low = math.exp(-0.5 * a * a - _LOG_ROOT_2PI) / mass
        high = math.exp(-0.5 * b * b - _LOG_ROOT_2PI) / mass
    else:
        ratio = math.exp(-0.5 * (b - a) * (a + b))
        low = 1.0 / (_mills(a) - ratio * _mills(b))
        log, high = -0.5 * a * a - _LOG_ROOT_2PI - math.log(low), low * ratio
    return (
        log,
        sign * (high - low),
        b * high - a * low,
        sign * (b * b * high - a * a * low),
        b * b * b * high - a * a * a * low,
    )


@helper
def _bin(code: int, y: float, shape: float) -> tuple:
    """The middle and the width of the count's bin on the scale; for a zero, its top and 0."""
    top = forward(code, y + 0.5, shape)
    if y < 0.5:
        return top, 0.0
    width = slope(code, y, shape) if y > _LARGE else top - forward(code, y - 0.5, shape)
    return top - 0.5 * width, width


@helper
def _bin_in_kappa(y: float, middle: float, width: float, kappa: float) -> tuple:
    """The derivatives in kappa of the bin's middle and of the log of its width."""
    top = kappa_slope(y + 0.5, middle + 0.5 * width, kappa)
    if y < 0.5:
        return top, 0.0
    bottom = kappa_slope(y - 0.5, middle - 0.5 * width, kappa)
    stretch = -0.5 * y / (1 + kappa * y) if y > _LARGE else (top - bottom) / width
    return 0.5 * (top + bottom), stretch


@allocating
def count_loss(
    p: Packed, kernel: Kernel, theta: Floats, sigma: Floats, gradient: Floats, curvature: Floats
) -> float:
    """Minus the log-likelihood. Adds to `gradient` and `curvature` unless empty; sets `sigma`.

    The curvature leaves out second derivatives of the bins' ends, and so is never negative. It
    leaves out kappa too.
    """
    d, sloped, links = kernel.stages, len(gradient) > 0, p.links
    block, means = new_block(kernel), np.zeros((d + links.shape[1] + 1, LANES))
    shape, loss = theta[p.kappa] if p.kappa >= 0 else p.offset, 0.0
    sigma.fill(0.0)
    for b in range(len(p.cell)):
        c = p.cell[b]
        predict(p, kernel, b, theta, block, means, sloped)
        for k in range(d):
            s = p.spread[p.group[c], k]
            if not p.observed[c, k]:
                continue
            inverse = math.exp(-theta[s])
            sigma[p.group[c], k, k] = 1.0 / (inverse * inverse)
            for i in range(p.used[b]):
                y = p.y[b, k, i]
                if y < 0.5 and means[k, i] == -math.inf:
                    continue  # on the log scale, nothing comes of nothing for certain
                middle, width = _bin(p.code, y, shape)
                z = (middle - means[k, i]) * inverse
                log, m0, m1, m2, m3 = _mass(z, width * inverse, sloped)
                loss -= log
                if not sloped:
                    continue
                gradient[s] += m1
                curvature[s, s] += m1 * m1 + m3
                for t in range(p.n_links[c]):
                    if links[c, t, 0] != k:
                        continue
                    a, moved = links[c, t, 2], means[d + t, i] * inverse
                    gradient[a] += m0 * moved
                    if links[c, t, 1] < 0:
                        shift, stretch = _bin_in_kappa(y, middle, width, shape)
                        gradient[a] -= m0 * shift * inverse + (m1 - z * m0) * stretch
                        continue
                    curvature[a, s] += (m0 * m1 + m2) * moved
                    curvature[s, a] = curvature[a, s]
                    weight = min(max(m0 * m0 + m1, 0.0), 1.0) * moved * inverse
                    for u in range(p.n_links[c]):
                        if links[c, u, 0] == k and links[c, u, 1] >= 0:
                            curvature[a, links[c, u, 2]] += weight * means[d + u, i]
    return loss


@compiled
def _bins(code: int, shape: float, y: Floats, means: Floats, sd: Floats, out: Floats) -> None:
    for i in range(len(y)):
        middle, width = _bin(code, y[i], shape)
        z, width = (middle - means[i]) / sd[i], width / sd[i]
        out[0, i] = z - 0.5 * width if width > 0.0 else -math.inf
        out[1, i] = z + 0.5 * width
        out[2, i] = 0.0 if z == math.inf and width == 0.0 else _mass(z, width, False)[0]
        if z == math.inf and width > 0.0:
            out[2, i] = -math.inf


def bins(scale: Scale, y: Floats, predicted: Floats, sd: Floats) -> tuple[Floats, Floats, Floats]:
    """For each count: the ends of its bin in standard units, and its log probability."""
    flat = [np.array(a, dtype=float).ravel() for a in np.broadcast_arrays(y, predicted, sd)]
    out = np.empty((3, len(flat[0])))
    _bins(scale.code, float(scale.shape), flat[0], scale.forward(flat[1]), flat[2], out)
    out[:, np.isnan(flat[0] + flat[1] + flat[2])] = np.nan
    low, high, log = out.reshape(3, *np.broadcast(y, predicted, sd).shape)
    return low, high, log
