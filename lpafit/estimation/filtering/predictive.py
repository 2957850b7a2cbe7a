"""Each count's distribution given all earlier censuses: a law, mixed over a normal belief."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from lpafit.engine.lanes import Floats
from lpafit.estimation.filtering.kernels.plan import EXACT, PLAIN, Plan
from lpafit.estimation.likelihood import Predictive
from lpafit.models.batch import factor_of
from lpafit.models.laws import BINOMIAL, LAWS, LOGNORMAL, NORMAL, Law
from lpafit.models.noise import SCALES, Scale

LAW_NAMES = {code: name for name, code in LAWS.items()}
_SCALE_NAMES = {code: name for name, code in SCALES.items()}
_GRID = np.linspace(-7, 7, 57)  # standard deviations, of the belief and of the law
_HALVINGS = 16


@dataclass(frozen=True, eq=False, kw_only=True)
class Mixture:
    """One line's counts. What it measures is normal on a scale; the arrays have a row for each."""

    law: int
    closed: bool
    scale: Scale | None  # None for the quantity itself
    mean: Floats
    sd: Floats
    share: Floats
    shape: Floats

    def expected(self, z: Floats, rows: slice | np.ndarray = slice(None)) -> Floats:
        """The law's mean (or size) at values (rows, any) on the scale."""
        return np.asarray(self.share[rows, None] * (self.scale.inverse(z) if self.scale else z))

    def scaled(self, expected: Floats, rows: slice | np.ndarray = slice(None)) -> Floats:
        true = expected / self.share[rows, None]
        return self.scale.forward(true) if self.scale else true

    @property
    def chance(self) -> Floats:
        return self.shape if self.law == BINOMIAL else np.ones(len(self.shape))

    @property
    def centre(self) -> Floats:
        return np.asarray(self.expected(self.mean[:, None])[:, 0] * self.chance)

    @cached_property
    def spread(self) -> Floats:
        """For an error that is normal on the scale, the count's standard deviation there."""
        error = self.shape
        if self.law == EXACT and self.scale and error.any():
            error = error * self.scale.slope(np.maximum(self.centre, np.maximum(error, 1e-100)))
        return np.hypot(self.sd, error)

    def _law(self, rows: slice | np.ndarray = slice(None)) -> Law:
        return Law(LAW_NAMES[self.law], self.shape[rows, None])

    def cdf(self, counts: Floats, rows: np.ndarray) -> Floats:
        """Of an error that is not normal, by the midpoint rule on a grid that is fine wherever the
        belief or the law changes fast."""
        mean, sd, y = self.mean[rows, None], self.sd[rows, None] + 1e-12, counts[:, None]
        law, shape = self._law(rows), self.shape[rows, None]
        if self.law == NORMAL:
            near = y + shape * _GRID
        elif self.law == LOGNORMAL:
            near = y * np.exp(shape * _GRID)
        else:
            size = np.maximum(y + 0.5, 0.5) / self.chance[rows, None]
            near = size * np.exp(np.sqrt(law.variance(size)) / np.maximum(y + 0.5, 0.5) * _GRID)
        edges = np.clip(np.nan_to_num((self.scaled(near, rows) - mean) / sd), -7, 7)
        edges = np.sort(np.hstack([edges, np.broadcast_to(_GRID, edges.shape)]), axis=1)
        masses = np.diff(ndtr(edges), axis=1)
        # Within a cell the mass leans towards the belief's centre.
        points = 0.5 * (edges[:, 1:] + edges[:, :-1]) * (1 - np.diff(edges, axis=1) ** 2 / 24)
        below = law.cdf(y, self.expected(mean + sd * points, rows))
        return np.asarray((masses * below).sum(axis=1) / masses.sum(axis=1))

    def _corner(self, share: float, rows: np.ndarray) -> Floats:
        """The count at that quantile of both the belief and the law."""
        z = (self.mean + self.sd * ndtri(share))[rows, None]
        return self._law(rows).quantile(share, self.expected(z, rows))[:, 0]

    def quantile(self, share: float, rows: np.ndarray) -> Floats:
        if self.closed:
            return self.expected((self.mean + self.spread * ndtri(share))[rows, None], rows)[:, 0]
        discrete = self.law <= BINOMIAL
        low = self._corner(1 - (1 - share) ** 0.5, rows) - discrete
        high = self._corner(share**0.5, rows)
        for _ in range(_HALVINGS):
            middle = np.floor((low + high) / 2) if discrete else (low + high) / 2
            on = np.flatnonzero((low < middle) & (middle < high))
            reached = self.cdf(middle[on], rows[on]) >= share
            high[on[reached]], low[on[~reached]] = middle[on[reached]], middle[on[~reached]]
        return high

    def standardised(self, counts: Floats, rows: np.ndarray, rng: np.random.Generator) -> Floats:
        if self.closed:
            miss = self.scaled(counts[:, None], rows)[:, 0] - self.mean[rows]
            return np.asarray(miss / self.spread[rows])
        share = self.cdf(counts, rows)
        if self.law <= BINOMIAL:
            share -= rng.random(len(rows)) * (share - self.cdf(counts - 1, rows))
        return np.asarray(ndtri(np.clip(share, 1e-15, 1 - 1e-15)))

    def draw(self, z: Floats, rng: np.random.Generator) -> Floats:
        expected = self.expected(z[:, None])
        return (expected if self.law == EXACT else self._law().draw(expected, rng))[:, 0]


def mixtures(
    plan: Plan, bend: float, d: int, means: Floats, covs: Floats, counting: Floats
) -> list[Mixture]:
    """For each line, from the beliefs (rows, D) before the counts, and the History's `counting`."""
    found = []
    for e, (k, code) in enumerate(zip(plan.entry, plan.scale, strict=True)):
        found.append(
            Mixture(
                law=int(plan.law[e]),
                closed=bool(plan.closed[e]),
                scale=None if code == PLAIN else Scale(_SCALE_NAMES[code], bend if k < d else 0.0),
                mean=means[:, k],
                sd=np.sqrt(np.abs(covs[:, k, k])),
                share=counting[:, e, 0],
                shape=counting[:, e, 1],
            )
        )
    return found


@dataclass(frozen=True, eq=False, kw_only=True)
class Foreseen(Predictive):
    lines: list[Mixture]
    covs: Floats  # (rows, lines, lines) of what the lines measure
    terms: Floats  # each count's log density, given also the counts to the left of it

    def _rows(self, e: int) -> np.ndarray:
        line = self.lines[e]
        return np.flatnonzero(self.observed.fitted[:, e] & np.isfinite(line.mean + line.sd))

    @np.errstate(all="ignore")
    def standardised(self, rng: np.random.Generator) -> Floats:
        found = np.full(self.centre.shape, np.nan)
        for e, line in enumerate(self.lines):
            rows = self._rows(e)
            found[rows, e] = line.standardised(self.observed.values[rows, e], rows, rng)
        return found

    def log_likelihoods(self) -> Floats:
        return np.asarray(self.terms.sum(axis=1))

    @np.errstate(all="ignore")
    def _jacobians(self) -> Floats:
        found = np.zeros(self.centre.shape)
        for e, line in enumerate(self.lines):
            y = self.observed.values[:, e]
            if line.law == LOGNORMAL:
                found[:, e] = -np.log(y)
            elif line.law == EXACT and line.scale:
                scale = Scale("demographic") if line.scale.name == "mixed" else line.scale
                found[:, e] = np.log(scale.slope(y))
        return np.where(self.observed.fitted, found, 0.0)

    def log_jacobians(self) -> Floats:
        """Infinite for an exact zero on a root scale."""
        return np.asarray(self._jacobians().sum(axis=1))

    @np.errstate(all="ignore")
    def log_scores(self) -> Floats:
        found = self.terms + self._jacobians()
        for e, line in enumerate(self.lines):
            y = self.observed.values[:, e, None]
            if line.law in (LOGNORMAL, NORMAL) and not line.closed and self.observed.whole:
                # The density stands for the mass of a bin, unless that is a large share of all.
                rows = self._rows(e)
                mass = line.cdf(y[rows, 0] + 0.5, rows) - line.cdf(y[rows, 0] - 0.5, rows)
                found[rows, e] = np.where(mass > 0.05, np.log(mass), found[rows, e])
            elif line.closed:
                # A whole count has the mass of its bin, and a zero all that is clipped to it.
                reach = 0.5 if self.observed.whole else 0.0
                ends = line.scaled(y + np.array([-reach, reach]))
                low, high = ((ends - line.mean[:, None]) / line.spread[:, None]).T
                clipped = (y[:, 0] == 0) & (line.law == EXACT)
                low = np.where(clipped, -np.inf, low)
                low, high = log_ndtr(np.where(low > 0, [-high, -low], [low, high]))
                mass = high + np.log1p(-np.exp(low - high))
                found[:, e] = np.where(clipped | bool(reach), mass, found[:, e])
        return np.where(self.observed.fitted, found, np.nan)

    @np.errstate(all="ignore")
    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        lower, upper = np.full((2, *self.centre.shape), np.nan)
        for e, line in enumerate(self.lines):
            rows = self._rows(e)
            lower[rows, e] = line.quantile(alpha / 2, rows)
            upper[rows, e] = line.quantile(1 - alpha / 2, rows)
        return (np.rint(lower), np.rint(upper)) if self.observed.whole else (lower, upper)

    def draw(self, rng: np.random.Generator) -> Floats:
        normal = rng.standard_normal(self.centre.shape)
        errors = np.einsum("tkj,tj->tk", factor_of(np.nan_to_num(self.covs)), normal)
        drawn = [line.draw(line.mean + errors[:, e], rng) for e, line in enumerate(self.lines)]
        return np.column_stack(drawn)
