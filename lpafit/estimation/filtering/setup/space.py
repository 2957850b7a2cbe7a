"""A state-space model as arrays, and the ways to run the deterministic filter on it."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from lpafit.engine.lanes import Flags, Floats, Ints, Kernel, evaluate
from lpafit.engine.workers import stream
from lpafit.estimation.filtering.kernels.deterministic import History, Lanes, run_filter
from lpafit.estimation.filtering.kernels.plan import Counts, Plan, new_work
from lpafit.estimation.filtering.kernels.scales import rescale
from lpafit.estimation.filtering.setup.roles import Roles
from lpafit.estimation.filtering.setup.runs import Runs
from lpafit.models.laws import BINOMIAL
from lpafit.models.model import Model
from lpafit.models.noise import LOG

VAGUE = 3.0  # a first state that nothing tells has this factor on its typical count as its sd
_MARGIN = 1e-7  # of stability, within which rounding spoils a stationary variance
_NO_TERMS = np.zeros((0, 0, 0, 0))
_NO_HISTORY = History(np.zeros((0, 0, 0)), np.zeros((0, 0, 0, 0)), *np.zeros((2, 0, 0, 0)))


class Jobs(NamedTuple):
    """For each lane: which run, under which θ, in which census."""

    run: Ints
    theta: Ints
    census: Ints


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


@cache
def _triangle(d: int) -> tuple[Ints, Ints, Ints]:
    """The rows and columns of a covariance's lower triangle; and (d, d) the place of each entry in
    a vector of the d means and then that triangle."""
    rows, columns = np.tril_indices(d)
    where = np.zeros((d, d), np.int64)
    where[rows, columns] = where[columns, rows] = d + np.arange(len(rows))
    return rows, columns, where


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
    linear: bool = (
        False  # `is_linear` whatever θ is, so that the stationary state has a closed form
    )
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
        root = filled(np.zeros(1), self.spreads, thetas)
        root /= self.stretch(thetas)[..., None, None, None]
        return np.ascontiguousarray(root @ root.swapaxes(-1, -2) + self.steady)

    def stretch(self, thetas: Floats) -> Floats:
        """How much longer a step at the typical count is on the root scale than on the mixed one.
        θ holds Σ's factor times this, or it would have to follow kappa along a narrow curve."""
        if self.plan.kappa < 0:
            return np.ones(thetas.shape[:-1])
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
    def is_linear(self, theta: Floats) -> bool:
        """Whether every step is linear on the noise scale, which only the log scale allows."""
        p, later, d = self.plan, np.flatnonzero(self.runs.depth > 0), len(self.bulk)
        if p.code != LOG or p.offset:
            return False
        ends = self.levels(theta[None]) * np.exp(stream(0).normal(0, 1, (2, len(later), d)))
        inputs = filled(p.inputs[later], p.slots[later], theta)
        one, other, between = (
            np.log(evaluate(self.kernels[0], states, inputs)[0])
            for states in (*ends, np.sqrt(ends[0] * ends[1]))
        )
        return bool((np.abs(one + other - 2 * between) < 1e-9).all())

    def _vague(self, thetas: Floats) -> tuple[Floats, Floats]:
        """(n, d) the centre and the sd, on the noise scale, of a first state that nothing tells."""
        levels = self.levels(thetas)
        centres = self.scaled(levels, thetas)
        return centres, self.scaled(VAGUE * levels, thetas) - centres

    @cached_property
    def _steady_vague(self) -> tuple[Floats, Floats] | None:
        """The same as one row, if θ does not bear on it."""
        p = self.plan
        shares = np.column_stack([p.law >= 0, p.law == BINOMIAL]).ravel()
        if p.kappa >= 0 or p.tabled.any() or (p.counting_slots[:, shares] >= 0).any():
            return None
        return self._vague(np.ones((1, len(self.depends))))

    def first_states(
        self, thetas: Floats, sigmas: Floats, counts: Counts, jobs: Jobs
    ) -> tuple[Floats, Floats]:
        """The means (jobs, d) and covariances of the belief before a run's first census."""
        usual = self._vague(thetas) if self._steady_vague is None else self._steady_vague
        means, widths = (own.take(jobs.theta, axis=0, mode="clip") for own in usual)
        given, d = self.roles.given[jobs.run], sigmas.shape[-1]
        if (known := ~np.isnan(given)).any():
            means[known], widths[known] = self.scaled(given, thetas[jobs.theta])[known], 0.0
        covs = widths[:, :, None] ** 2 * np.eye(d)
        if self.period and (on := self.runs.opening[jobs.run]).any():
            own = Jobs(*(part[on] for part in jobs))
            if self.linear:
                guess = means[on], widths[on]
                means[on], covs[on] = self._stationary(thetas, sigmas, counts, own, *guess)
            elif self.long_run:
                ends = self.long_run.ends[own.run] * self.levels(thetas)[own.theta, None]
                centres, above = self.scaled(ends, thetas[own.theta]).swapaxes(0, 1)
                sds, correlations = above - centres, self.long_run.correlations[own.run]
                means[on], covs[on] = centres, correlations * sds[:, :, None] * sds[:, None]
        return means, covs

    @np.errstate(all="ignore")
    def _stationary(
        self,
        thetas: Floats,
        sigmas: Floats,
        counts: Counts,
        jobs: Jobs,
        means: Floats,
        widths: Floats,
    ) -> tuple[Floats, Floats]:
        """The belief that a period of steps with no counts leaves as it is; NaN if there is none.

        In a linear model those steps map the means and covariances linearly too. So the map is
        found from a guess and one more belief for each of its entries, and then solved.
        """
        n, d = means.shape
        rows, columns, where = _triangle(d)
        units = np.hstack([widths, 0.01 * widths[:, rows] * widths[:, columns]])
        guess, size = np.hstack([means, 2 * units[:, d:] * (rows == columns)]), units.shape[1]
        tries = (guess[:, None] + np.eye(size + 1, size, -1) * units[:, None]).reshape(-1, size)
        run, theta, census = (np.repeat(part, size + 1) for part in jobs)
        beliefs = (np.ascontiguousarray(tries[:, :d]), np.ascontiguousarray(tries[:, where]))
        length = np.full(len(run), self.period + 1)
        lanes = Lanes(self.runs.first[run], length, theta, census, *beliefs)
        blind = counts._replace(roles=np.zeros_like(counts.roles))
        self._drive(thetas, sigmas, blind, lanes, _NO_TERMS, _NO_HISTORY)
        # A step to next to nothing meets the floor of the log scale, and is linear no longer.
        lanes.means[(lanes.means < self.zero / 2) & ~counts.gone[census, lanes.first]] = np.nan
        moved = np.hstack([lanes.means, lanes.covs[:, rows, columns]]).reshape(n, size + 1, size)
        moved /= units[:, None]
        slopes = np.eye(size) - (moved[:, 1:] - moved[:, :1])
        sound = np.abs(np.linalg.det(slopes)) > 1e-18
        slopes[~sound] = np.eye(size)
        step = np.linalg.solve(slopes.swapaxes(1, 2), (moved[:, 0] - guess / units)[..., None])
        found = guess + step[..., 0] * units
        # An unstable model has none, even where it has no noise to show that by.
        growth = np.eye(d) - slopes[:, :d, :d]
        multipliers = growth[:, 0] if d == 1 else np.linalg.eigvals(growth)
        sound &= (np.abs(multipliers) < 1 - _MARGIN).all(axis=1)
        found[~sound] = np.nan
        return found[:, :d], found[:, where]

    def _drive(
        self,
        thetas: Floats,
        sigmas: Floats,
        counts: Counts,
        lanes: Lanes,
        terms: Floats,
        history: History,
    ) -> Floats:
        kernels, totals = self.kernels, np.zeros(len(lanes.first))
        work = new_work(self.plan, *kernels)
        given = (thetas, sigmas, self.zero, lanes, work, totals, terms, history)
        run_filter(self.plan, counts, *kernels, *given)
        return totals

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
        thetas, sigmas = (np.array(own, dtype=float, order="C") for own in (thetas, sigmas))
        counts = self.counts if counts is None else counts
        length = self.runs.length[jobs.run] if length is None else length
        order = np.argsort(-length, kind="stable")
        jobs, back = Jobs(*(part[order] for part in jobs)), np.argsort(order, kind="stable")
        beliefs = self.first_states(thetas, sigmas, counts, jobs)
        lanes = Lanes(self.runs.first[jobs.run], length[order], jobs.theta, jobs.census, *beliefs)
        totals = self._drive(thetas, sigmas, counts, lanes, terms, history)
        return Filtered(totals[back], lanes.means[back], lanes.covs[back])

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
