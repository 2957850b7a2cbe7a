"""An attractor as a set of points at phase 0: is a state on it, and on which of its pieces?"""

import numpy as np

from lpafit.dynamics.attractors.settling import CHAOS, CYCLE, EQUILIBRIUM, EXTINCTION, LOOP, Fates
from lpafit.dynamics.kernels.composite import FLOOR, gap, greatest_of_kin
from lpafit.dynamics.kernels.stepping import copies, units_of
from lpafit.dynamics.simulation import orbits
from lpafit.engine.lanes import Floats, Ints
from lpafit.engine.workers import spans
from lpafit.models.absence import absent
from lpafit.models.batch import Batch

DENSE = 2**15  # points that stand for a loop or a chaotic attractor
_ON_CYCLE = 1e-5
# As shares of the attractor's width. An orbit can take very long to fill a loop.
_LEAST_REACH = {CHAOS: 1e-3, LOOP: 1e-2}
_NEIGHBOURS = 8
_TAIL = 64  # points of an orbit that are looked for on a cloud
_AT_ONCE = 2**20  # pairs of points that are compared


class Cloud:
    """The states of an attractor at the starts of successive forcing periods."""

    def __init__(
        self, batch: Batch, state: Floats, kind: int, period: int, size: int = DENSE
    ) -> None:
        """From a state on the attractor at phase 0; `period` is 0 unless it is a cycle."""
        from scipy.spatial import KDTree

        self.periodic, self._batch = period > 0, batch
        self._absent = absent(batch.model, state[None])[0]
        n = max(size // -(-batch.period // 8), 256)  # fewer under long forcing, to bound the work
        n = period // np.gcd(period, batch.period) if self.periodic else n
        path = orbits(batch, state[None], int(n - 1) * batch.period)[0, :: batch.period]
        self.points = path[np.isfinite(path).all(axis=1)]
        sizes = greatest_of_kin(batch, np.abs(self.points).max(axis=0, keepdims=True))[0]
        sizes = np.where(sizes > 0, sizes, units_of(batch))
        self._width = np.ptp(self.points, axis=0) + FLOOR * sizes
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
        size = np.abs(states) / units_of(self._batch)
        return np.log(size + FLOOR * size.max(axis=1, keepdims=True) + 1e-300)

    def nearest(self, states: Floats) -> Ints:
        """The nearest point to each state (n, d) at phase 0, or -1 if it is off the attractor."""
        found = np.full(len(states), -1)
        with np.errstate(all="ignore"):
            placed = self._placed(states)
        # However rare a stage gets on the attractor, an orbit without it is somewhere else.
        lacking = (absent(self._batch.model, states) & ~self._absent).any(axis=1)
        rows = np.flatnonzero((np.abs(placed) < 1e100).all(axis=1) & ~lacking)
        distances, nearest = self._tree.query(placed[rows], distance_upper_bound=self._reach)
        on = np.isfinite(distances)
        if self.periodic:
            on = gap(states[rows], self.points[nearest], self._batch.units) <= _ON_CYCLE
        found[rows[on]] = nearest[on]
        return found


def distinct(batch: Batch, fates: Fates, size: int = DENSE) -> list[Ints]:
    """The orbits of one system in groups, one for each attractor that they reached.

    Orbits that diverged, are undetermined, or lack a stage that could invade are in no group.
    """
    kinds = np.where(fates.repelled, -1, fates.kind)
    groups = [np.flatnonzero(kinds == EXTINCTION)]
    left = np.flatnonzero((kinds == EQUILIBRIUM) | (kinds == CYCLE))
    while len(left):
        steps = np.lcm(fates.period[left[0]], batch.period)
        points = orbits(batch, fates.states[left[:1]], steps - 1)[0, :: batch.period]
        gaps = [
            gap(fates.states[left[rows], None], points, batch.units).min(axis=1)
            for rows in spans(len(left), -(-_AT_ONCE // len(points)))
        ]
        near = (np.concatenate(gaps) <= _ON_CYCLE) | (left == left[0])
        groups.append(left[near])
        left = left[~near]
    left = np.flatnonzero((kinds == LOOP) | (kinds == CHAOS))
    while len(left) > 1:
        cloud = Cloud(batch, fates.states[left[0]], fates.kind[left[0]], 0, size)
        parts = spans(len(left), -(-_AT_ONCE // (_TAIL * batch.period)))
        shares = np.concatenate([_share_on(cloud, batch, fates.states[left[r]]) for r in parts])
        alike = (fates.absent[left] == fates.absent[left[0]]).all(axis=1)
        near = (shares > 0.25) & alike | (left == left[0])
        groups.append(left[near])
        left = left[~near]
    return [group for group in (*groups, left) if len(group)]


def _share_on(cloud: Cloud, batch: Batch, states: Floats) -> Floats:
    """The share of each orbit's next points that lie on the cloud."""
    tails = orbits(copies(batch, len(states)), states, (_TAIL - 1) * batch.period)
    points = tails[:, :: batch.period].reshape(-1, states.shape[1])
    return (cloud.nearest(points) >= 0).reshape(len(states), -1).mean(axis=1)
