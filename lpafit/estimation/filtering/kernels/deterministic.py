"""The deterministic filter: one driver for losses, gradients, predictions and final states."""

from typing import NamedTuple

from lpafit.engine.jit import compiled, helper
from lpafit.engine.lanes import LANES, Flags, Floats, Ints, Kernel
from lpafit.estimation.filtering.kernels import tilting
from lpafit.estimation.filtering.kernels.beliefs import absorb, gather, move_on, pin, prepare
from lpafit.estimation.filtering.kernels.plan import (
    LOG_CHANCE,
    MIDDLE,
    ROLE,
    SHAPE,
    SHARE,
    SPREAD,
    TERM,
    Counts,
    Plan,
    Work,
)
from lpafit.estimation.filtering.kernels.stationary import settle


class Lanes(NamedTuple):
    """The runs to filter, each under one θ and in one census. The longest come first."""

    first: Ints  # its first place
    length: Ints  # may be 0, which gives the first state
    theta: Ints
    census: Ints
    means: Floats  # (lanes, d) the belief before the first census; it becomes that after the last
    covs: Floats  # (lanes, d, d)
    settling: Flags  # the lanes whose means are only a guess at a linear model's stationary state
    period: int  # of that state; 0 if there is none


class History(NamedTuple):
    """By place, for one θ; or empty. D counts the belief's entries."""

    means: Floats  # (places, 2, D) before the census's counts, and after them
    covs: Floats  # (places, 2, D, D)
    cross: Floats  # (places, d, d) the covariance of the states a step earlier with these
    counting: Floats  # (places, lines, 2) the share and the shape


@helper
def _copy_in(work: Work, i: int, mean: Floats, cov: Floats) -> None:
    for k in range(len(mean)):
        work.mean[k, i] = mean[k]
        for j in range(k + 1):
            work.cov[k, j, i] = cov[k, j]


@helper
def _copy_out(work: Work, i: int, mean: Floats, cov: Floats) -> None:
    for k in range(len(mean)):
        mean[k] = work.mean[k, i]
        for j in range(k + 1):
            cov[k, j] = cov[j, k] = work.cov[k, j, i]


@helper
def _cross(p: Plan, work: Work, i: int, out: Floats) -> None:
    for point in range(len(p.weights)):
        for k in range(len(out)):
            before = 0.0
            for j in range(k + 1):
                before += work.root[k, j, i] * p.points[point, j]
            for j in range(len(out)):
                out[k, j] += p.weights[point] * before * work.images[point, j, i]


@compiled
def run_filter(
    p: Plan,
    counts: Counts,
    step: Kernel,
    observe: Kernel,
    thetas: Floats,
    sigmas: Floats,
    zero: float,
    lanes: Lanes,
    work: Work,
    totals: Floats,
    terms: Floats,
    history: History,
) -> None:
    """Add each lane's log-likelihood to `totals`. `zero` is a count of 0 on the noise scale.

    Unless it is empty, `terms` (3, θ, places, lines) takes each fitted count's LOG_CHANCE, MIDDLE
    and SPREAD.
    """
    index, recording = work.at, len(history.means) > 0
    for start in range(0, len(totals), LANES):
        going = min(LANES, len(totals) - start)
        for i in range(LANES):
            lane = start + min(i, going - 1)
            index[1, i], index[2, i] = lanes.theta[lane], lanes.census[lane]
            index[3, i] = lanes.first[lane]
            _copy_in(work, i, lanes.means[lane], lanes.covs[lane])
        if lanes.period:
            settle(p, counts, (step, observe), thetas, sigmas, zero, lanes.period, work)
            for i in range(going):
                if not lanes.settling[start + i]:
                    _copy_in(work, i, lanes.means[start + i], lanes.covs[start + i])
        for depth in range(lanes.length[start] + 1):
            while going and lanes.length[start + going - 1] == depth:
                going -= 1
                _copy_out(work, going, lanes.means[start + going], lanes.covs[start + going])
            if not going:
                break
            for i in range(going if depth else LANES):
                index[0, i] = index[3, i] + depth
            gather(p, counts, observe, thetas, sigmas, work)
            if depth:
                move_on(p, step, work)
                for i in range(going if recording else 0):
                    _cross(p, work, i, history.cross[index[0, i]])
            prepare(p, observe, work, zero)
            for i in range(going if recording else 0):
                _copy_out(work, i, history.means[index[0, i], 0], history.covs[index[0, i], 0])
            for e in range(len(p.law)):
                absorb(p, work, e, depth < 0)
                w = work.sheets[e]
                if terms.size and not p.closed[e]:
                    tilting.moments(p.law[e], p.scale[e], w)
                for i in range(going):
                    if w[ROLE + i] == TERM:
                        totals[start + i] += w[LOG_CHANCE + i]
                        if terms.size:
                            terms[0, index[1, i], index[0, i], e] = w[LOG_CHANCE + i]
                            terms[1, index[1, i], index[0, i], e] = w[MIDDLE + i]
                            terms[2, index[1, i], index[0, i], e] = w[SPREAD + i]
                    if recording:
                        history.counting[index[0, i], e, 0] = w[SHARE + i]
                        history.counting[index[0, i], e, 1] = w[SHAPE + i]
            pin(p, work)
            for i in range(going if recording else 0):
                _copy_out(work, i, history.means[index[0, i], 1], history.covs[index[0, i], 1])
