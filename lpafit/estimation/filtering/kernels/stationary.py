"""The stationary state of a model that is linear on the noise scale.

A period of steps with no counts takes a belief's mean m to A m + b, and its covariance V to
A V A' + Q. The filter itself gives A, b and Q, and the period is then doubled until A is nothing.
"""

import math

from lpafit.engine.jit import helper
from lpafit.engine.lanes import LANES, Floats, Kernel
from lpafit.estimation.filtering.kernels.beliefs import gather, move_on, remove_absent
from lpafit.estimation.filtering.kernels.plan import Counts, Plan, Work

# A multiplier within 1e-7 of 1, where rounding spoils a stationary variance, outlasts these.
_DOUBLINGS, _NOTHING = 28, 2e-12


@helper
def _double(maps: Floats) -> None:
    """`maps` holds A with b as a further column; Q; and room for two more."""
    step, noise, twice, carried, d = maps[0], maps[1], maps[2], maps[3], maps.shape[1]
    for k in range(d):
        for j in range(d + 1):
            for i in range(LANES):
                twice[k, j, i], carried[k, j, i] = step[k, j, i] if j == d else 0.0, 0.0
            for h in range(d):
                for i in range(LANES):
                    twice[k, j, i] += step[k, h, i] * step[h, j, i]
                    carried[k, j, i] += step[k, h, i] * noise[h, j, i]
    for k in range(d):
        for j in range(d):
            for h in range(d):
                for i in range(LANES):
                    noise[k, j, i] += carried[k, h, i] * step[j, h, i]
    for k in range(d):
        for j in range(d + 1):
            for i in range(LANES):
                step[k, j, i] = twice[k, j, i]


@helper
def settle(
    p: Plan,
    counts: Counts,
    kernels: tuple[Kernel, Kernel],
    thetas: Floats,
    sigmas: Floats,
    zero: float,
    period: int,
    work: Work,
) -> None:
    """Replace the means in `work`, which are guesses, and the covariances by the stationary ones
    at the places in `work.at`; by NaN where there are none."""
    d, places = len(work.gone), work.at[0]
    step, noise, guess = work.maps[0], work.maps[1], work.maps[2, :, 0]
    for k in range(d):
        for i in range(LANES):
            guess[k, i] = work.mean[k, i]
    # The guess itself comes first, as column d; then the guess with each state one higher.
    for j in range(d, -1, -1):
        for k in range(d):
            for i in range(LANES):
                work.mean[k, i] = guess[k, i] + (1.0 if k == j else 0.0)
                for h in range(k + 1):
                    work.cov[k, h, i] = 0.0
        for depth in range(period + 1):
            for i in range(LANES):
                places[i] = min(work.at[3, i] + depth, len(p.group) - 1)
            gather(p, counts, kernels[1], thetas, sigmas, work)
            if depth:
                move_on(p, kernels[0], work)
            remove_absent(work, zero)
        for k in range(d):
            for i in range(LANES):
                # A step to next to nothing meets the floor of the log scale, and is not linear.
                floored = work.mean[k, i] < zero / 2 and not work.gone[k, i]
                moved = math.nan if floored else work.mean[k, i] - guess[k, i]
                step[k, j, i] = moved if j == d else moved - step[k, d, i]
                for h in range(k + 1):
                    noise[k, h, i] = noise[h, k, i] = work.cov[k, h, i]
    for k in range(d):
        for i in range(LANES):
            work.mean[k, i] = guess[k, i]
    for _ in range(_DOUBLINGS):
        _double(work.maps)
    for i in range(LANES):
        left = 0.0
        for k in range(d):
            for h in range(d):
                left += abs(step[k, h, i])
        for k in range(d):
            work.mean[k, i] += step[k, d, i] if left < _NOTHING else math.nan
            for h in range(k + 1):
                work.cov[k, h, i] = noise[k, h, i] if left < _NOTHING else math.nan
