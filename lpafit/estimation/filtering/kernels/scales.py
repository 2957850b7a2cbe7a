"""Rows of lanes between counts and a scale."""

import math

from lpafit.engine.jit import compiled, helper, inlined
from lpafit.engine.lanes import LANES, Floats
from lpafit.engine.primitives import log
from lpafit.estimation.filtering.kernels.plan import PLAIN
from lpafit.models.noise import LOG, MIXED, ROOT, forward, inverse

LEAST = 1e-100  # stands for a count of 0 on the log scale
NO_EDGE = -1e100


@inlined
def edge_of(code: int, bend: float) -> float:
    """Where the scale has a count of 0, below which it is clipped. `bend` is the same in every
    lane of a log scale."""
    if code != LOG:
        return 0.0
    return math.log(bend) if bend > 0.0 else NO_EDGE


@inlined
def rise(code: int, x: float, bend: float) -> tuple[float, float]:
    """The first and second derivatives of the count x in its value on the scale."""
    first = x + bend if code == LOG else 2.0 * math.sqrt(x * (1.0 + bend * x))
    return first, x + bend if code == LOG else 2.0 + 4.0 * bend * x


@helper
def to_scale(code: int, row: Floats, bend: Floats) -> None:
    if code == ROOT:
        for i in range(LANES):
            row[i] = forward(ROOT, row[i], 0.0)
    elif code == LOG:
        for i in range(LANES):
            row[i] = log((LEAST if row[i] < LEAST else row[i]) + bend[i])
    elif code == MIXED:
        for i in range(LANES):
            row[i] = forward(MIXED, row[i], bend[i])


@helper
def to_counts(code: int, row: Floats, bend: Floats) -> None:
    if code == ROOT:
        for i in range(LANES):
            row[i] = inverse(ROOT, row[i], 0.0, False)
    elif code == LOG:
        for i in range(LANES):
            row[i] = inverse(LOG, row[i], bend[i], False)
    elif code == MIXED:
        for i in range(LANES):
            row[i] = inverse(MIXED, row[i], bend[i], False)


@helper
def soften(code: int, row: Floats, bend: Floats, widths: Floats) -> None:
    """Round off the clip at a count of 0. A point of a quadrature stands for its neighbourhood,
    and one that crossed a corner would put a corner in the likelihood."""
    edge = edge_of(code, bend[0])
    if edge == NO_EDGE or code == PLAIN:
        return
    for i in range(LANES):
        inside = row[i] - edge + widths[i]
        near = (inside > 0.0) & (inside < 2.0 * widths[i])
        row[i] = edge + inside * inside / (4.0 * widths[i]) if near else row[i]


@compiled
def rescale(code: int, values: Floats, bends: Floats, back: bool) -> None:
    """Take `values` (n, any) to the scale or back, in place, with a shape for each row."""
    for i in range(len(values)):
        for k in range(values.shape[1]):
            if back:
                values[i, k] = inverse(code, values[i, k], bends[i], False)
            else:
                values[i, k] = forward(code, max(values[i, k], LEAST), bends[i])
