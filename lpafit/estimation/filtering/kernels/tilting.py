"""What one count does to a normal belief about the quantity that it measures.

Newton's method finds the peak of belief × law, and Gauss's quadrature about that peak gives the
count's probability and the new mean and variance. Every function works on one line's sheet, in
standard deviations of the belief from its mean, so that a belief may be as narrow as it likes.
"""

import math

import numpy as np

from lpafit.engine.gamma import HALF_LOG_TWO_PI, lgamma
from lpafit.engine.jit import helper, inlined
from lpafit.engine.lanes import LANES, Floats
from lpafit.engine.primitives import exp, log, log1p
from lpafit.estimation.filtering.kernels.plan import (
    AT,
    BEND,
    COUNT,
    ERROR,
    EXACT,
    GATE,
    GUESS,
    LOG_CHANCE,
    LOGS,
    MEAN,
    MIDDLE,
    NODES,
    PLAIN,
    SD,
    SHAPE,
    SHARE,
    SHIFT,
    SHRINK,
    SOFT,
    SPREAD,
    VALUE,
    hermite,
)
from lpafit.estimation.filtering.kernels.scales import (
    NO_EDGE,
    edge_of,
    rise,
    soften,
    to_counts,
    to_scale,
)
from lpafit.models.laws import (
    BINOMIAL,
    LOGNORMAL,
    NEGATIVE_BINOMIAL,
    NORMAL,
    POISSON,
    log_constant,
    log_kernel,
    mean_curvature,
    mean_slope,
)
from lpafit.models.noise import LOG, MIXED

_XI, _WEIGHTS = hermite(NODES)
_LOG_WEIGHTS = np.log(_WEIGHTS) + 0.5 * _XI**2
_NEWTON = 4  # steps; a fixed number keeps the likelihood smooth
_TINY = 1e-120  # the least expected count, so that an impossible one has a finite loss
_SHARPEST = 1e-5  # the least relative error that quadrature resolves
_SUREST = 0.999  # the highest binomial chance, likewise


@inlined
def _usable(law: int, y: float, shape: float) -> float:
    """The law's shape, kept from the limit at which the law is a spike."""
    if law == BINOMIAL:
        return _SUREST if (shape > _SUREST) & (shape <= 1.0) else shape
    least = _SHARPEST if law == LOGNORMAL else _SHARPEST * abs(y) + 1e-9
    return (
        math.copysign(math.sqrt(shape * shape + least * least), shape) if law > BINOMIAL else shape
    )


@inlined
def _variance(law: int, count: float, shape: float) -> float:
    """Of a count with that mean, to first order, by selection rather than by branching."""
    fixed = shape * shape if (law == NORMAL) | (law == EXACT) else 0.0
    linear = 1.0 - shape if law == BINOMIAL else (1.0 if law < BINOMIAL else 0.0)
    square = shape * shape if law == LOGNORMAL else (shape if law == NEGATIVE_BINOMIAL else 0.0)
    return fixed + count * (linear + count * square)


@inlined
def _missed(y: float, size: float) -> tuple[float, float]:
    """The animals that a binomial count missed, kept smoothly above 0, and its slope in size."""
    radius = math.sqrt((size - y) ** 2 + 0.04)
    missed = 0.5 * (size - y + radius)
    return (missed, missed / radius) if y > 0.0 else (size, 1.0)


@inlined
def _smooth_binomial(y: float, size: float, p: float) -> float:
    """The law has a corner at every whole size. This is its trend, with a short normal tail below
    the least size that can give y."""
    missed, _ = _missed(y, size)
    ways = lgamma(y + missed + 1.0) - lgamma(missed + 1.0)
    return ways + missed * log1p(-p) - 3.0 * (missed + y - size) ** 2


@inlined
def _slopes(law: int, y: float, mean: float, shape: float) -> tuple[float, float]:
    """The first and second derivatives of the log density in the mean."""
    if law != BINOMIAL:
        return mean_slope(law, y, mean, shape), mean_curvature(law, y, mean, shape)
    missed, gain = _missed(y, mean)
    first = gain * log((1.0 - shape) * (y + missed + 0.5) / (missed + 0.5))
    second = -gain * y / ((y + missed + 0.5) * (missed + 0.5))
    return first + 6.0 * (missed + y - mean) * (1.0 - gain), second - 6.0 * (1.0 - gain)


@helper
def guess(law: int, scale: int, w: Floats) -> None:
    """What the count alone says: VALUE, GUESS and ERROR."""
    for i in range(LANES):
        y, shape = w[COUNT + i], w[SHAPE + i]
        gain = w[SHARE + i] * (shape if law == BINOMIAL else 1.0)
        least = 0.5 if law <= BINOMIAL else (_TINY if law == LOGNORMAL else shape + _TINY)
        count = least if y < least else y
        slope = gain * (1.0 if scale == PLAIN else rise(scale, count / gain, w[BEND + i])[0])
        w[VALUE + i], w[GUESS + i] = y / gain, count / gain
        w[ERROR + i] = _variance(law, count, shape) / (slope * slope)
    to_scale(scale, w[VALUE:], w[BEND:])
    to_scale(scale, w[GUESS:], w[BEND:])


@helper
def kalman(law: int, scale: int, w: Floats) -> None:
    """The update for an error that is normal on the scale."""
    for i in range(LANES):
        miss, total = w[VALUE + i] - w[MEAN + i], w[SD + i] ** 2 + w[ERROR + i]
        w[SHIFT + i], w[SHRINK + i] = w[SD + i] * miss / total, w[ERROR + i] / total
        w[LOG_CHANCE + i] = -0.5 * (miss * miss / total + log(total)) - HALF_LOG_TWO_PI
        w[MIDDLE + i], w[SPREAD + i] = -miss, total
    if law == EXACT and scale == MIXED:
        # As for exact counts, the density is that of the square root, so that it can choose kappa.
        for i in range(LANES):
            w[LOG_CHANCE + i] -= 0.5 * log1p(w[BEND + i] * w[COUNT + i])


@inlined
def _newton_step(law: int, scale: int, edge: float, w: Floats) -> None:
    """Move SHIFT towards the peak, and set SHRINK from the curvature. AT holds the count there."""
    for i in range(LANES):
        y, sd, here = w[COUNT + i], w[SD + i], w[SHIFT + i]
        shape, mean = _usable(law, y, w[SHAPE + i]), w[SHARE + i] * w[AT + i] + _TINY
        first, second = rise(scale, w[AT + i] + _TINY, w[BEND + i])
        first, second = first * w[SHARE + i], second * w[SHARE + i]
        pull, bend = _slopes(law, y, mean, shape)
        curvature = -bend * first * first - pull * second
        if law > BINOMIAL:  # these can curve the wrong way
            least = 0.3 * first * first / _variance(law, mean, shape)
            curvature = least if curvature < least else curvature
        curvature = 0.0 if curvature < 0.0 else curvature
        shrink = 1.0 / (1.0 + w[GATE + i] * curvature * sd * sd)
        step = shrink * (w[GATE + i] * pull * first * sd - here)
        longest = 2.0 / sd if scale == LOG else math.inf
        room = 0.75 * (here + (w[MEAN + i] - edge) / sd) if w[SOFT + i] == 0.0 else math.inf
        room = longest if room > longest else room
        step = longest if step > longest else (-room if step < -room else step)
        w[SHIFT + i], w[SHRINK + i] = here + step, shrink


@helper
def peak(law: int, scale: int, w: Floats) -> None:
    """Laplace's approximation to the update: SHIFT and SHRINK."""
    edge = edge_of(scale, w[BEND])
    for i in range(LANES):
        sd, error = w[SD + i], w[ERROR + i] + 1e-20
        here = sd * (w[GUESS + i] - w[MEAN + i]) / (sd * sd + error)
        width = sd * math.sqrt(error / (sd * sd + error))
        # A count above 0 rules out the edge. Otherwise the peak may lie on either side of it.
        barred = ((w[COUNT + i] > 0.0) & (law != NORMAL)) | (edge == NO_EDGE)
        least = (edge - w[MEAN + i] + min(width, w[GUESS + i] - edge)) / sd
        w[SHIFT + i] = least if barred & (here < least) else here
        w[SOFT + i] = 0.0 if barred else width
    for _ in range(_NEWTON):
        for i in range(LANES):
            value = w[MEAN + i] + w[SD + i] * w[SHIFT + i]
            above = value - edge
            gate = 0.5 + 0.5 * above / math.sqrt(above * above + w[SOFT + i] ** 2)
            w[GATE + i] = 1.0 if w[SOFT + i] == 0.0 else gate
            w[AT + i] = value if w[SOFT + i] == 0.0 else edge + above * gate * gate
        to_counts(scale, w[AT:], w[BEND:])
        if law == POISSON:
            _newton_step(POISSON, scale, edge, w)
        elif law == NEGATIVE_BINOMIAL:
            _newton_step(NEGATIVE_BINOMIAL, scale, edge, w)
        elif law == BINOMIAL:
            _newton_step(BINOMIAL, scale, edge, w)
        elif law == LOGNORMAL:
            _newton_step(LOGNORMAL, scale, edge, w)
        else:
            _newton_step(NORMAL, scale, edge, w)


@inlined
def _kernels(law: int, w: Floats) -> None:
    for i in range(LANES):
        y, mean = w[COUNT + i], w[SHARE + i] * w[AT + i] + _TINY
        shape = _usable(law, y, w[SHAPE + i])
        if law == BINOMIAL:
            w[AT + i] = _smooth_binomial(y, mean, shape)
        else:
            w[AT + i] = log_kernel(law, y, mean, shape)


@helper
def log_kernels(law: int, w: Floats) -> None:
    """Replace the true counts in AT by the part of the count's log density that they move."""
    if law == POISSON:
        _kernels(POISSON, w)
    elif law == NEGATIVE_BINOMIAL:
        _kernels(NEGATIVE_BINOMIAL, w)
    elif law == BINOMIAL:
        _kernels(BINOMIAL, w)
    elif law == LOGNORMAL:
        _kernels(LOGNORMAL, w)
    else:
        _kernels(NORMAL, w)


@helper
def add_constants(law: int, w: Floats) -> None:
    """Add the rest of the log density to LOG_CHANCE. Neighbouring lanes mostly share it."""
    y, shape, constant = math.nan, math.nan, 0.0
    for i in range(LANES):
        if w[COUNT + i] != y or w[SHAPE + i] != shape:
            y, shape = w[COUNT + i], w[SHAPE + i]
            usable = _usable(law, y, shape)
            if law == BINOMIAL:
                constant = y * math.log(usable) - math.lgamma(y + 1.0)
            else:
                constant = log_constant(law, y, usable)
        w[LOG_CHANCE + i] += constant


@helper
def integrate(law: int, scale: int, w: Floats) -> None:
    """From the peak to the update itself: LOG_CHANCE, SHIFT and SHRINK."""
    for i in range(LANES):
        w[SHRINK + i] = math.sqrt(w[SHRINK + i])
        w[SOFT + i], w[GATE + i] = 0.3 * w[SD + i] * w[SHRINK + i], -1e300
    for j in range(NODES):
        node, logs = _XI[j], w[LOGS + j * LANES :]
        for i in range(LANES):
            w[AT + i] = w[MEAN + i] + w[SD + i] * (w[SHIFT + i] + w[SHRINK + i] * node)
        soften(scale, w[AT:], w[BEND:], w[SOFT:])
        to_counts(scale, w[AT:], w[BEND:])
        log_kernels(law, w)
        for i in range(LANES):
            w[AT + i] += _LOG_WEIGHTS[j] - 0.5 * (w[SHIFT + i] + w[SHRINK + i] * node) ** 2
            w[GATE + i] = w[AT + i] if w[AT + i] > w[GATE + i] else w[GATE + i]
        for i in range(LANES):
            logs[i] = w[AT + i]
    # GATE is now the greatest logarithm. These three rows take the sums of powers 0, 1 and 2.
    for i in range(LANES):
        w[LOG_CHANCE + i], w[AT + i], w[SOFT + i] = 0.0, 0.0, 0.0
    for j in range(NODES):
        node, logs = _XI[j], w[LOGS + j * LANES :]
        for i in range(LANES):
            mass = exp(logs[i] - w[GATE + i])
            w[LOG_CHANCE + i] += mass
            w[AT + i] += mass * node
            w[SOFT + i] += mass * node * node
    for i in range(LANES):
        mass, width = w[LOG_CHANCE + i], w[SHRINK + i]
        first = w[AT + i] / mass
        w[SHIFT + i] += width * first
        w[SHRINK + i] = width * width * (w[SOFT + i] / mass - first * first)
        w[LOG_CHANCE + i] = w[GATE + i] + log(mass * width)
    add_constants(law, w)


@helper
def moments(law: int, scale: int, w: Floats) -> None:
    """MIDDLE and SPREAD, whose changes with θ give the information: of the count's root if it is
    whole, its logarithm if it is lognormal, and otherwise of itself."""
    for i in range(LANES):
        w[AT + i] = w[MEAN + i]
    to_counts(scale, w[AT:], w[BEND:])
    for i in range(LANES):
        shape, variance = _usable(law, w[COUNT + i], w[SHAPE + i]), w[SD + i] ** 2
        gain = w[SHARE + i] * (shape if law == BINOMIAL else 1.0)
        first, second = rise(scale, w[AT + i], w[BEND + i])
        mean = gain * (w[AT + i] + 0.5 * second * variance) + _TINY
        spread = (gain * first) ** 2 * variance + _variance(law, mean, shape)
        if scale != LOG:
            spread += 0.5 * (gain * second * variance) ** 2
        w[MIDDLE + i] = math.sqrt(mean) if law <= BINOMIAL else mean
        w[SPREAD + i] = spread / (
            4.0 * mean if law <= BINOMIAL else (mean * mean if law == LOGNORMAL else 1.0)
        )
    if law == LOGNORMAL:
        for i in range(LANES):
            w[MIDDLE + i] = log(w[MIDDLE + i])
