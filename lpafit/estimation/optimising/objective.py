"""A loss over θ: all that the optimisers, profiles, the bootstrap and MCMC know of a likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from lpafit.engine.lanes import Flags, Floats, Ints


class Evaluation(NamedTuple):
    loss: float
    gradient: Floats
    curvature: Floats  # never negative, as Gauss-Newton's
    sigma: Floats  # (groups, d, d), with zeros for stages that have no noise


class Solution(NamedTuple):
    theta: Floats
    loss: float
    converged: bool


class Refits(NamedTuple):
    thetas: Floats
    sigmas: Floats
    losses: Floats
    converged: Flags


class Profiled(NamedTuple):
    """A block of a group's Σ that is no part of θ: the loss takes it at its best."""

    group: int
    stages: Ints
    sizes: Ints  # how many residuals each stage has
    holes: bool  # whether some residual vectors lack a stage


@dataclass(frozen=True, eq=False, kw_only=True)
class Objective(ABC):
    """θ is the design's slots, then the `extras`, then the `spreads`.

    An Objective holds arrays and the model only, so it is cheap to send to a worker.
    """

    names: tuple[str, ...]  # of the first entries, which users see
    extras: dict[str, int]  # the place of each named entry of the noise, such as kappa
    spreads: Ints  # (groups, any) the places of each group's entries of Σ, or -1
    free: Flags  # false for a counted rate, and for a fixed extra
    lower: Floats
    upper: Floats
    # For an entry like kappa, which adds κm² to a variance m: the typical m. Otherwise 0.
    dispersion: Floats
    switching: Flags  # the entries in which the loss may have corners or jumps
    tallies: Floats  # (P, 2) the events and trials of each counted rate
    sigma_shape: tuple[int, int, int]
    cost: float  # of one loss, in terms of least squares
    is_likelihood: bool = True  # false for least squares
    profiled: tuple[Profiled, ...] = ()

    @abstractmethod
    def losses(
        self, thetas: Floats, sigmas: Floats | None = None, given: Flags | None = None
    ) -> Floats:
        """The loss at many θ; inf where there is none. `sigmas` (n, groups, d, d) is read for the
        profiled groups flagged in `given`, and set for the rest."""

    @abstractmethod
    def evaluate(self, theta: Floats) -> Evaluation:
        """The loss with its gradient and curvature."""

    def evaluations(self, thetas: Sequence[Floats]) -> list[Evaluation]:
        """`evaluate` at each θ."""
        return [self.evaluate(theta) for theta in thetas]

    @abstractmethod
    def solve(self, start: Floats) -> Solution:
        """The optimum near `start`, in the free entries."""

    def solutions(self, starts: Sequence[Floats]) -> list[Solution]:
        """`solve` from each start."""
        return [self.solve(start) for start in starts]

    @abstractmethod
    def refit(self, counts: Floats, starts: Floats, flat: Flags | None = None) -> Refits:
        """The optimum for each replicate (replicates, rows, columns) of the observations.

        Entries of θ flagged in `flat` may drift without end, which is no failure of the rest.
        """

    @abstractmethod
    def joint(self) -> Self:
        """The likelihood with the counted rates free, and their binomial terms included."""

    def likelihood(self) -> Self:
        """The same, with least squares replaced by the normal likelihood."""
        return self

    def __len__(self) -> int:
        return len(self.free)

    def holding(self, held: Flags | int) -> Self:
        """The same, with these entries of θ not free."""
        free = self.free.copy()
        free[held] = False
        return replace(self, free=free)

    def sizes(self, theta: Floats, usual: Floats) -> Floats:
        """A natural size for each entry: `usual`, except that a dispersion's is never 0."""
        on = self.dispersion > 0
        return np.where(on, theta + 1 / np.where(on, self.dispersion, 1), usual)

    def with_tallies(self, tallies: Floats) -> Self:
        """The same, with other counts behind the counted rates."""
        changed = replace(self, tallies=tallies)
        return changed.joint() if self.free[tallies[:, 1] > 0].any() else changed

    def with_rates(self, theta: Floats) -> Floats:
        """θ with each counted rate at its observed share."""
        events, trials = self.tallies.T
        return np.where(trials > 0, events / np.where(trials > 0, trials, 1), theta)

    def draw_events(self, theta: Floats, rng: np.random.Generator, count: int) -> Floats:
        """(count, P) a fresh binomial number of events for each counted rate."""
        trials = self.tallies[:, 1]
        on, found = trials > 0, np.zeros((count, len(trials)))
        whole = np.maximum(np.rint(trials[on]), 1).astype(np.int64)
        found[:, on] = rng.binomial(whole, theta[on], (count, len(whole))) / whole * trials[on]
        return found

    def blank_sigmas(self, n: int) -> Floats:
        return np.zeros((n, *self.sigma_shape))
