"""The arrays that the compiled filters read, and those that they work in.

A *place* is one census of one run, and a run's places are consecutive. A *line* is one counted
column. The belief is normal, over the d states on the noise scale and then one more entry for
each line that is not simply a multiple of one stage.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpafit.engine.lanes import LANES, Flags, Floats, Ints, Kernel

EXACT = 5  # beside the laws' codes: the count is the state
PLAIN = 3  # beside the scales' codes: the quantity itself

# What is done with a count: nothing; an update with a term in the likelihood; one without; the
# state is set to it, with the law's error; or is set to it without error.
SKIP, TERM, QUIET, TAKE, TRUTH = range(5)

NODES = 9  # of the quadrature over one count

# Each line has a flat sheet of rows of lanes. At constant offsets, loops over them vectorise.
(
    COUNT,
    ROLE,
    SHARE,  # the expected count (or the size) is this multiple of what the line measures
    SHAPE,  # of the law
    BEND,  # the shape of the line's scale: its offset, or kappa
    VALUE,  # the count, on that scale
    GUESS,  # the same, kept off zero, and
    ERROR,  # its variance under the law
    MEAN,  # of the belief before the count, and
    SD,
    SHIFT,  # the mean after it, in those standard deviations, and
    SHRINK,  # the variance after it, as a share of that before
    LOG_CHANCE,  # of the count
    MIDDLE,  # the count's mean and
    SPREAD,  # variance, on a scale where it is nearly normal
    GATE,
    SOFT,
    AT,
    LOGS,  # NODES rows
) = range(0, 19 * LANES, LANES)
_SHEET = LOGS + NODES * LANES


class Plan(NamedTuple):
    """What is the same for every θ and every replicate. A slot is a place in θ, or -1."""

    # By place.
    inputs: Floats  # (places, m) of the step that arrives there
    slots: Ints
    own: Floats  # (places, m) of the `observe` kernel there
    own_slots: Ints
    counting: Floats  # (places, 2 lines) each line's share and shape, unless it is tabled
    counting_slots: Ints
    group: Ints
    # By line.
    law: Ints
    entry: Ints  # of the belief, which it measures
    scale: Ints  # of that entry
    closed: Flags  # the error is normal on that scale, so the update is Kalman's
    pinned: Flags  # after the count, the state is known
    tabled: Flags  # the `observe` kernel gives its expected count and shape
    # The rule of sigma points, with the centre first.
    points: Floats  # (points, d)
    weights: Floats
    sets: Flags  # (sets, d) see absence.absent_sets
    code: int  # of the noise scale
    offset: float
    kappa: int  # its place in θ, or -1
    animals: int  # the code of the law that is the process noise, or -1


class Counts(NamedTuple):
    """Censuses of one plan: the real one, or replicates."""

    values: Floats  # (censuses, places, lines)
    roles: Ints
    gone: Flags  # (censuses, places, d) absent on arriving there


class Jobs(NamedTuple):
    """For each lane: which run, under which θ, in which census."""

    run: Ints
    theta: Ints
    census: Ints


class Work(NamedTuple):
    """Room for one block. The last axis of each is the lanes; D counts the belief's entries."""

    block: Floats  # of the `step` kernel
    seen: Floats  # of the `observe` kernel
    mean: Floats  # (D,)
    cov: Floats  # (D, D), in its lower triangle
    root: Floats  # (D, D) its Cholesky factor
    images: Floats  # (points, D) of the sigma points
    noise: Floats  # (d, d) Σ
    gone: Flags  # (d,)
    spare: Floats  # (D,)
    bend: Floats  # the shape of the noise scale
    sheets: Floats  # (lines, rows × LANES)
    maps: Floats  # (4, d, d + 1) see `stationary`
    at: NDArray[np.uint32]  # (4,) each lane's place, θ, census and first place; unsigned for speed


def new_work(plan: Plan, step: Kernel, observe: Kernel) -> Work:
    d, size = step.stages, max(step.stages, int(plan.entry.max()) + 1)
    return Work(
        block=np.zeros((step.rows, LANES)),
        seen=np.zeros((observe.rows, LANES)),
        mean=np.zeros((size, LANES)),
        cov=np.zeros((size, size, LANES)),
        root=np.zeros((size, size, LANES)),
        images=np.zeros((len(plan.weights), size, LANES)),
        noise=np.zeros((d, d, LANES)),
        gone=np.zeros((d, LANES), bool),
        spare=np.zeros((size, LANES)),
        bend=np.zeros(LANES),
        sheets=np.zeros((len(plan.law), _SHEET)),
        maps=np.zeros((4, d, d + 1, LANES)),
        at=np.zeros((4, LANES), np.uint32),
    )


def hermite(n: int) -> tuple[Floats, Floats]:
    """Gauss's nodes and weights for a standard normal variable."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n)
    return np.where(np.abs(nodes) < 1e-12, 0.0, nodes), weights / weights.sum()


@functools.cache
def sigma_points(d: int, linear: bool = False) -> tuple[Floats, Floats]:
    """Points and weights, none negative, that stand for d standard normal variables.

    They are exact for polynomials of degree 5 or more up to d = 4, and of degree 3 beyond. If all
    that they pass through is `linear`, they are fewer, and leave out the centre.
    """
    axes = np.vstack([np.eye(d), -np.eye(d)])
    if linear:
        return np.sqrt(d) * axes, np.full(2 * d, 0.5 / d)
    if d <= 2:
        nodes, own = hermite(9 if d == 1 else 5)
        points = np.array(list(itertools.product(nodes, repeat=d)))
        weights = np.prod(list(itertools.product(own, repeat=d)), axis=1)
    elif d <= 4:
        pairs = [a + b for a, b in itertools.combinations(axes, 2) if (a + b).any()]
        points = np.sqrt(3) * np.vstack([np.zeros(d), axes, pairs])
        shares = [1 + d * (d - 7) / 18, (4 - d) / 18, 1 / 36]
        weights = np.repeat(shares, [1, len(axes), len(pairs)])
    else:
        points = np.sqrt(d) * np.vstack([np.zeros(d), axes])
        weights = np.append(0.0, np.full(2 * d, 0.5 / d))
    order = np.argsort(np.abs(points).sum(axis=1), kind="stable")
    order = order[(weights[order] > 0) | (order == order[0])]
    return np.ascontiguousarray(points[order]), weights[order]
