"""A state-space model as arrays, and the ways to run the deterministic filter on it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lpafit.engine.lanes import Flags, Floats, Ints, Kernel, evaluate
from lpafit.engine.workers import stream
from lpafit.estimation.filtering.kernels.deterministic import History, Lanes, run_filter
from lpafit.estimation.filtering.kernels.plan import Counts, Jobs, Plan, new_work
from lpafit.estimation.filtering.kernels.scales import rescale
from lpafit.estimation.filtering.setup.roles import Roles
from lpafit.estimation.filtering.setup.runs import Runs
from lpafit.models.laws import BINOMIAL
from lpafit.models.model import Model
from lpafit.models.noise import LOG

VAGUE = 3.0  # a first state that nothing tells has this factor on its typical count as its sd
_NO_TERMS = np.zeros((0, 0, 0, 0))
_NO_HISTORY = History(np.zeros((0, 0, 0)), np.zeros((0, 0, 0, 0)), *np.zeros((2, 0, 0, 0)))


class LongRun(NamedTuple):
    """Each run's stationary distribution, by simulation. Counts are multiples of `Space.levels`,
    so that it holds under any detection and on any noise scale."""

    ends: Floats  # (runs, 2, d) the counts at the mean on the scale, and one sd above it
    correlations: Floats  # (runs, d, d)


class Filtered(NamedTuple):
    llf: Floats  # of each job; NaN where there is none
    means: Floats  # (jobs, d) the belief after its last census
    covs: Floats


def filled(values: Floats, slots: Ints, thetas: Floats) -> Floats:
    """The values, with θ's entries in their slots; for several θ, with one more axis in front."""
    padded = np.concatenate([thetas, np.zeros((*thetas.shape[:-1], 1))], axis=-1)
    return np.where(slots >= 0, padded[..., slots], values)


@dataclass(frozen=True, eq=False, kw_only=True)
class Space:
    """It holds arrays and the model only, so it is cheap to send to a worker."""

    model: Model
    plan: Plan
    roles: Roles
    counts: Counts  # of the real census
    spreads: Ints  # (groups, d, d) the place in θ of each entry of Σ's Cholesky factor, or -1
    steady: Floats  # (groups, d, d) the part of Σ that is not estimated: 1 for noise by a law
    depends: Flags  # (P, runs) whether an entry of θ bears on a run
    typical: Floats  # (lines,) the mean count
    usual: Ints  # (lines,) a place at which each was counted in the usual way
    bulk: Floats  # (d,) how many times the counted stages each hidden one is taken to be
    period: int  # of the stationary first state; 0 if there is none
    linear: bool = False  # `is_linear` whatever θ is, so the stationary state has a closed form
    long_run: LongRun | None = None  # otherwise, once it has been simulated

    @property
    def runs(self) -> Runs:
        return self.roles.runs

    @property
    def kernels(self) -> tuple[Kernel, Kernel]:
        step = self.model._kernel("step")
        return step, self.model._kernel("observe") if self.plan.tabled.any() else step

    @cached_property
    def zero(self) -> float:
        """A count of 0 on the noise scale."""
        found = np.zeros((1, 1))
        rescale(self.plan.code, found, np.array([self.plan.offset]), False)
        return float(found[0, 0])

    def sigmas(self, thetas: Floats) -> Floats:
        """(n, groups, d, d)"""
        root = np.where(self.spreads >= 0, thetas[..., self.spreads], 0.0)
        if self.plan.kappa >= 0:
            root /= self.stretch(thetas)[..., None, None, None]
        return np.ascontiguousarray(root @ root.swapaxes(-1, -2) + self.steady)

    def stretch(self, thetas: Floats) -> Floats:
        """How much longer a step at the typical count is on the root scale than on the mixed one.
        θ holds Σ's factor times this, or it would have to follow kappa along a narrow curve."""
        return np.asarray(np.sqrt(1 + thetas[..., self.plan.kappa] * self.typical.mean()))

    def scaled(self, values: Floats, thetas: Floats, *, back: bool = False) -> Floats:
        """Counts (n, ...) on the noise scale of each θ (n, P) or of one (P,); or the reverse."""
        p, found = self.plan, np.array(values, dtype=float, order="C")
        bends = np.full(len(found), p.offset if p.kappa < 0 else thetas[..., p.kappa])
        if found.size:
            rescale(p.code, found.reshape(len(found), -1), bends, back)
        return found

    def counting(self, states: Floats, own: Floats, counting: Floats) -> tuple[Floats, Floats]:
        """Each line's expected count (or size) and its shape, (n, lines), for true states (n, d).

        `own` and `counting` are rows of the plan's arrays of those names, filled in.
        """
        p, d = self.plan, states.shape[1]
        expected = counting[..., 0::2] * states[:, np.minimum(p.entry, d - 1)]
        shapes = counting[..., 1::2] + np.zeros_like(expected)
        if p.tabled.any():
            outputs = evaluate(self.kernels[1], states, own)[1]
            lines = np.flatnonzero(p.tabled)
            expected[:, lines], shapes[:, lines] = outputs[:, 2 * lines], outputs[:, 2 * lines + 1]
        return expected, shapes

    def levels(self, thetas: Floats) -> Floats:
        """(n, d) a typical true count of each state, going by the counts and the detection."""
        p, reads, n, lines = self.plan, self.roles.reads, len(thetas), len(self.usual)
        own, counting = (
            filled(values[self.usual], slots[self.usual], thetas).reshape(n * lines, -1)
            for values, slots in ((p.own, p.own_slots), (p.counting, p.counting_slots))
        )
        found = self.counting(np.ones((n * lines, reads.shape[1])), own, counting)
        expected, shapes = (part.reshape(n, lines, lines).diagonal(0, 1, 2) for part in found)
        gains = np.where(p.law == BINOMIAL, expected * shapes, expected)
        levels = self.typical / np.where((gains > 1e-100) & (gains < 1e100), gains, 1.0)
        # A stage goes by its own count if it has one, then by any total, then by the other stages.
        weights = reads * np.where(self.roles.direct, 1.0, 1e-9)[:, None] + 1e-18
        found = levels @ weights / weights.sum(axis=0) * self.bulk
        for helper, stage, _ in self.roles.lags:
            found[:, helper] = found[:, stage]
        return np.asarray(found)

    @np.errstate(all="ignore")
    def is_linear(self, theta: Floats, reach: float = 1.0) -> bool:
        """Whether every step is linear on the noise scale, which only the log scale allows. It is
        tried at states whose logarithms have the sd `reach` about the typical ones."""
        p, later, d = self.plan, np.flatnonzero(self.runs.depth > 0), len(self.bulk)
        if p.code != LOG or p.offset:
            return False
        ends = self.levels(theta[None]) * np.exp(stream(0).normal(0, reach, (2, len(later), d)))
        inputs = filled(p.inputs[later], p.slots[later], theta)
        one, other, between = (
            np.log(evaluate(self.kernels[0], states, inputs)[0])
            for states in (*ends, np.sqrt(ends[0] * ends[1]))
        )
        return bool((np.abs(one + other - 2 * between) < 1e-9).all())

    def _guesses(self, thetas: Floats, run: Ints, theta: Ints) -> tuple[Floats, Floats]:
        """The means (jobs, d) and covariances of the belief before a run's first census."""
        levels, own = self.levels(thetas)[theta], thetas[theta]
        known, means = ~np.isnan(self.roles.given[run]), self.scaled(levels, own)
        widths = np.where(known, 0.0, self.scaled(VAGUE * levels, own) - means)
        means = np.where(known, self.scaled(self.roles.given[run], own), means)
        covs = widths[:, :, None] ** 2 * np.eye(len(self.bulk))
        if self.long_run and (on := self.runs.opening[run]).any():
            ends = self.long_run.ends[run[on]] * levels[on, None]
            centres, above = self.scaled(ends, own[on]).swapaxes(0, 1)
            sds, correlations = above - centres, self.long_run.correlations[run[on]]
            means[on], covs[on] = centres, correlations * sds[:, :, None] * sds[:, None]
        return means, covs

    @cached_property
    def _steady_guesses(self) -> tuple[Floats, Floats] | None:
        """The same for each run, if θ does not bear on them."""
        p, runs = self.plan, np.arange(len(self.runs.first))
        shares = np.column_stack([p.law >= 0, p.law == BINOMIAL]).ravel()
        scaled = p.tabled.any() or (p.counting_slots[:, shares] >= 0).any()
        if p.kappa >= 0 or (scaled and np.isnan(self.roles.given).any()):
            return None
        return self._guesses(np.ones((1, len(self.depends))), runs, 0 * runs)

    def filter(
        self,
        thetas: Floats,
        sigmas: Floats,
        jobs: Jobs,
        *,
        counts: Counts | None = None,
        terms: Floats = _NO_TERMS,
        history: History = _NO_HISTORY,
        length: Ints | None = None,
    ) -> Filtered:
        """Run the jobs, by default on the real census and to their ends. See `run_filter` for
        `terms`."""
        length = self.runs.length[jobs.run] if length is None else length
        order = (-length).argsort(kind="stable")
        run, theta, steady = jobs.run[order], jobs.theta[order], self._steady_guesses
        means, covs = (
            self._guesses(thetas, run, theta)
            if steady is None
            else (steady[0][run], steady[1][run])
        )
        lanes = Lanes(
            first=self.runs.first[run],
            length=length[order],
            theta=theta,
            census=jobs.census[order],
            means=means,
            covs=covs,
            settling=self.runs.opening[run],
            period=self.period if self.linear else 0,
        )
        kernels, totals, back = self.kernels, np.zeros(len(run)), order.argsort(kind="stable")
        points = (np.array(own, dtype=float, order="C") for own in (thetas, sigmas))
        given = (self.zero, lanes, new_work(self.plan, *kernels), totals, terms, history)
        run_filter(self.plan, self.counts if counts is None else counts, *kernels, *points, *given)
        return Filtered(totals[back], means[back], covs[back])

    def trace(self, theta: Floats, sigma: Floats) -> tuple[History, Floats]:
        """All that the filter believed on its way, and its `terms` (3, places, lines)."""
        (n, lines), d = self.counts.values.shape[1:], sigma.shape[-1]
        size, runs = max(d, int(self.plan.entry.max()) + 1), np.arange(len(self.runs.first))
        history = History(
            means=np.zeros((n, 2, size)),
            covs=np.zeros((n, 2, size, size)),
            cross=np.zeros((n, d, d)),
            counting=np.zeros((n, lines, 2)),
        )
        terms, jobs = np.zeros((3, 1, n, lines)), Jobs(runs, 0 * runs, 0 * runs)
        self.filter(theta[None], sigma[None], jobs, terms=terms, history=history)
        return history, terms[:, 0]
