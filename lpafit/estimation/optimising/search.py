"""The optimum from one start, by SciPy and a last polish."""

import math
import threading
from typing import Any

import numpy as np

from lpafit.engine.lanes import Floats
from lpafit.estimation.optimising.corners import at_corner
from lpafit.estimation.optimising.objective import Objective, Solution

_WALL = 1e30  # L-BFGS-B backs off from a large loss, but gives up at an infinite one


class _OneBlasThread:
    """Holds BLAS to one thread while any thread of ours is inside.

    OpenBLAS shares even L-BFGS-B's tiny triangular systems among all cores. If those are busy, as
    they are in a survey, the waiting makes a search some twenty times slower.
    """

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._libraries: Any = None

    def __enter__(self) -> None:
        from threadpoolctl import ThreadpoolController

        with self._lock:
            self._libraries = self._libraries or ThreadpoolController()
            if not self._inside:
                self._limit = self._libraries.limit(limits=1, user_api="blas")
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()


_ONE_BLAS_THREAD = _OneBlasThread()


def minimise(objective: Objective, start: Floats) -> Solution:
    """The optimum that SciPy's L-BFGS-B reaches from `start`, with exact gradients, polished."""
    found = scipy_optimum(objective, start)
    return at_corner(objective, objective.solve(found))


def scipy_optimum(objective: Objective, start: Floats) -> Floats:
    """Where L-BFGS-B stops. It moves kappa only under a likelihood."""
    from scipy import optimize

    if not objective.is_likelihood:
        objective = objective.holding(objective.dispersion > 0)
    free, theta, first = objective.free, start.copy(), objective.evaluate(start)
    if not free.any() or not math.isfinite(first.loss):
        return theta
    # Steps are measured in standard errors, so counts in tens and in millions look alike.
    size = objective.sizes(start, np.where(start != 0, np.abs(start), 1.0))
    lower, upper = objective.lower, objective.upper
    with np.errstate(all="ignore"):
        unit = np.fmin(1 / np.sqrt(np.diag(first.curvature)), size)[free]
    unit = np.maximum(unit, 1e-9 * size[free])

    def place(u: Floats) -> Floats:
        theta[free] = np.clip(start[free] + unit * u, lower[free], upper[free])
        return theta

    def loss(u: Floats) -> tuple[float, Floats]:
        found = objective.evaluate(place(u))
        if not math.isfinite(found.loss):
            return _WALL, np.zeros_like(u)
        return found.loss, found.gradient[free] * unit

    bounds = optimize.Bounds(*((side - start)[free] / unit for side in (lower, upper)))
    options = {"maxiter": 200, "ftol": 1e-13, "gtol": 1e-5, "maxcor": 20}
    with np.errstate(all="ignore"), _ONE_BLAS_THREAD:
        found = optimize.minimize(
            loss, np.zeros(len(unit)), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
    return place(found.x) if found.fun <= first.loss else start
