"""Each count against its one-step prediction, with normal errors on the noise scale."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from lpafit.engine.lanes import Flags, Floats
from lpafit.estimation.exact.kernels.counts import bins
from lpafit.estimation.experiment.levels import classes
from lpafit.estimation.likelihood import Predictive
from lpafit.models.batch import factor_of


@dataclass(frozen=True, eq=False, kw_only=True)
class NormalErrors(Predictive):
    """It is `randomised` for the likelihood of whole counts, whose errors are known to a bin."""

    sigma: Floats  # (groups, d, d)
    shaken: Flags  # the counts that have noise: those neither exact nor absent
    noiseless: float  # a variance below this is only rounding

    @property
    def sd(self) -> Floats:
        """Each observation's standard deviation on the noise scale; NaN where it has none."""
        variances = np.diagonal(self.sigma, axis1=1, axis2=2)
        return np.asarray(np.sqrt(np.where(variances > 0, variances, np.nan))[self.observed.group])

    def _bins(self) -> tuple[Floats, Floats, Floats]:
        return bins(self.scale, self.observed.values, self.centre, self.sd)

    def latent(self, rng: np.random.Generator) -> Floats:
        """The errors E; for whole counts, a draw of each given the bin that its count lies in.

        Under the model these are exactly normal, zeros included (Dunn and Smyth's randomised
        quantile residuals, times σ).
        """
        if not self.randomised:
            return self.errors()
        from scipy import stats

        low, high, _ = self._bins()
        found, chance = np.full(low.shape, np.nan), rng.random(low.shape)
        on = self.observed.fitted & (low < high) & np.isfinite(high)
        with np.errstate(all="ignore"):
            drawn = stats.truncnorm.ppf(chance[on], low[on], high[on])
        found[on] = np.clip(drawn, low[on], high[on])
        return found * self.sd

    def standardised(self, rng: np.random.Generator) -> Floats:
        return np.where(self.sd**2 > self.noiseless, self.latent(rng) / self.sd, np.nan)

    def log_likelihoods(self) -> Floats:
        if self.randomised:
            return np.asarray(np.where(self.observed.fitted, self._bins()[2], 0.0).sum(axis=1))
        errors = self.errors()
        seen, found = ~np.isnan(errors), np.zeros(len(errors))
        cell, firsts = classes([self.observed.group, *seen.T], len(errors))
        for c, first in enumerate(firsts):
            own = self.sigma[self.observed.group[first]][np.ix_(seen[first], seen[first])]
            r = errors[cell == c][:, seen[first]]
            distances = (r * np.linalg.solve(own, r.T).T).sum(axis=1)
            found[cell == c] = -0.5 * (distances + np.linalg.slogdet(2 * math.pi * own)[1])
        return found + self._to_roots()

    def _to_roots(self) -> Floats:
        """The llf of mixed noise is that of the square roots, so that it can choose kappa."""
        kappa = self.scale.shape if self.scale.name == "mixed" else 0.0
        counts = np.where(self.observed.fitted, self.observed.values, 0.0)
        return np.asarray(-0.5 * np.log1p(kappa * counts).sum(axis=1))

    def log_jacobians(self) -> Floats:
        """Infinite for a zero on a root scale."""
        fitted = self.observed.fitted
        if self.randomised:
            return np.zeros(len(fitted))
        slopes = self.scale.slope(np.where(fitted, self.observed.values, 1.0))
        return np.asarray(np.where(fitted, np.log(slopes), 0.0).sum(axis=1) - self._to_roots())

    def log_scores(self) -> Floats:
        from scipy.special import log_ndtr

        if self.observed.whole:
            return self._bins()[2]
        y, sd, scale = self.observed.values, self.sd, self.scale
        with np.errstate(invalid="ignore", divide="ignore"):
            z = (scale.forward(y) - scale.forward(self.centre)) / sd
            density = np.log(scale.slope(y) / (sd * np.sqrt(2 * np.pi))) - 0.5 * z**2
        return np.where(y == 0, log_ndtr(z), density)  # a zero has the mass that is clipped to it

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        middle, reach = self.scale.forward(self.centre), NormalDist().inv_cdf(1 - alpha / 2)
        lower, upper = (self.scale.inverse(middle + side * reach * self.sd) for side in (-1, 1))
        return (np.rint(lower), np.rint(upper)) if self.observed.whole else (lower, upper)

    def draw(self, rng: np.random.Generator) -> Floats:
        normal = rng.standard_normal(self.centre.shape)
        errors = np.einsum("tkj,tj->tk", factor_of(self.sigma)[self.observed.group], normal)
        found = self.scale.inverse(self.scale.forward(self.centre) + errors)
        found = np.where(self.shaken, found, self.centre)
        return np.rint(found) if self.randomised else found
