"""An attractor as a set of points at phase 0: is a state on it, and on which of its pieces?"""

import numpy as np

from lpafit.dynamics.attractors.settling import CHAOS, CYCLE, EQUILIBRIUM, EXTINCTION, LOOP, Fates
from lpafit.dynamics.kernels.composite import FLOOR, gap
from lpafit.dynamics.kernels.stepping import copies
from lpafit.dynamics.simulation import orbits
from lpafit.engine.lanes import Floats, Ints
from lpafit.models.batch import Batch

DENSE = 2**15  # points that stand for a loop or a chaotic attractor
_ON_CYCLE = 1e-5
# As shares of the attractor's width. An orbit can take very long to fill a loop.
_LEAST_REACH = {CHAOS: 1e-3, LOOP: 1e-2}
_NEIGHBOURS = 8


class Cloud:
    """The states of an attractor at the starts of successive forcing periods."""

    def __init__(
        self, batch: Batch, state: Floats, kind: int, period: int, size: int = DENSE
    ) -> None:
        """From a state on the attractor at phase 0; `period` is 0 unless it is a cycle."""
        from scipy.spatial import KDTree

        self.periodic = period > 0
        n = max(size // -(-batch.period // 8), 256)  # fewer under long forcing, to bound the work
        n = period // np.gcd(period, batch.period) if self.periodic else n
        path = orbits(batch, state[None], int(n - 1) * batch.period)[0, :: batch.period]
        self.points = path[np.isfinite(path).all(axis=1)]
        self._width = np.ptp(self.points, axis=0) + FLOOR**2 * np.abs(self.points).max() + 1e-300
        self._tree, self._reach = KDTree(self._placed(self.points)), np.inf
        if not self.periodic:
            spacing = self._tree.query(self._tree.data[:128], 2)[0][:, 1]
            self._reach = max(2 * float(np.sort(spacing)[-12]), _LEAST_REACH[kind])

    def clumps(self) -> int:
        """In how many separate parts the points lie, which the orbit visits in turn."""
        neighbours = self._tree.query(self._tree.data, _NEIGHBOURS + 1)[1]
        # Neighbours lie in one part, so the times between them are multiples of the number.
        return int(np.gcd.reduce((neighbours - np.arange(len(neighbours))[:, None]).ravel()))

    def _placed(self, states: Floats) -> Floats:
        if not self.periodic:
            return states / self._width
        size = np.abs(states)
        return np.log(size + FLOOR * size.max(axis=1, keepdims=True) + 1e-300)

    def nearest(self, states: Floats) -> Ints:
        """The nearest point to each state (n, d) at phase 0, or -1 if it is off the attractor."""
        found = np.full(len(states), -1)
        with np.errstate(all="ignore"):
            placed = self._placed(states)
        rows = np.flatnonzero((np.abs(placed) < 1e100).all(axis=1))
        distances, nearest = self._tree.query(placed[rows], distance_upper_bound=self._reach)
        on = np.isfinite(distances)
        if self.periodic:
            on = gap(states[rows], self.points[nearest]) <= _ON_CYCLE
        found[rows[on]] = nearest[on]
        return found


def distinct(batch: Batch, fates: Fates, size: int = DENSE) -> list[Ints]:
    """The orbits of one system in groups, one for each attractor that they reached.

    Orbits that diverged, are undetermined, or hit a repelling 0 are in no group.
    """
    groups = [np.flatnonzero((fates.kind == EXTINCTION) & ~fates.repelled)]
    left = np.flatnonzero(np.isin(fates.kind, (EQUILIBRIUM, CYCLE)))
    while len(left):
        period = fates.period[left[0]]
        points = orbits(batch, fates.states[left[:1]], np.lcm(period, batch.period) - 1)[0]
        near = gap(fates.states[left, None], points[:: batch.period]).min(axis=1) <= _ON_CYCLE
        groups.append(left[near])
        left = left[~near]
    left = np.flatnonzero(np.isin(fates.kind, (LOOP, CHAOS)))
    tails = orbits(copies(batch, len(left)), fates.states[left], 63 * batch.period)
    tails = tails[:, :: batch.period]
    while len(left) > 1:
        cloud = Cloud(batch, fates.states[left[0]], fates.kind[left[0]], 0, size)
        on = cloud.nearest(tails.reshape(-1, tails.shape[2])).reshape(len(left), -1) >= 0
        near = (on.mean(axis=1) > 0.25) | (left == left[0])
        groups.append(left[near])
        left, tails = left[~near], tails[~near]
    return [group for group in (*groups, left) if len(group)]
