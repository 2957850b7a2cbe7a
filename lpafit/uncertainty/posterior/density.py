"""The posterior density, on the coordinates that the sampler moves in.

These are θ's free entries, with kappa as the environmental share of the variance at the mean
count, and then a Cholesky factor for each Σ that cannot be integrated out. Under Jeffreys' prior,
integrating Σ out leaves |S|^(-n/2): the profile likelihood, up to a constant. That is exact unless
Σ is full and some residual vectors have holes.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lpafit.engine.lanes import Flags, Floats
from lpafit.estimation.optimising.objective import Objective
from lpafit.estimation.optimising.precision import information
from lpafit.estimation.result import Fit
from lpafit.uncertainty.posterior.priors import priors_by_place

_HUGE = 1e100  # where even an improper posterior ends, so that walkers stay finite
_IQR = 1.349  # of a standard normal


@dataclass(frozen=True, eq=False)
class Posterior:
    """Callable on a whole ensemble of points at once."""

    objective: Objective
    base: Floats  # θ at the likelihood's peak
    priors: dict[int, Any]  # by place in θ

    @cached_property
    def sampled(self) -> Flags:
        """The groups whose Σ is among the coordinates."""
        groups = [block.group for block in self.objective.profiled if block.holes]
        return np.isin(np.arange(self.objective.sigma_shape[0]), groups)

    def _factors(self) -> list[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """For each sampled Σ: its group, its entries' rows and columns, and the rows' ranks."""
        found = []
        for g, noisy, _, holes in self.objective.profiled:
            if holes:
                rows, columns = np.tril_indices(len(noisy))
                found.append((g, noisy[rows], noisy[columns], rows))
        return found

    @cached_property
    def _kappas(self) -> list[tuple[int, float]]:
        """The place of each free dispersion, and its typical count."""
        typical = self.objective.dispersion
        return [(k, typical[k]) for k in np.flatnonzero(typical * self.objective.free).tolist()]

    def log_prior(self, thetas: Floats) -> Floats:
        """Of the priors that were given."""
        found = np.zeros(len(thetas))
        for a, prior in self.priors.items():
            found += prior.logpdf(thetas[:, a])
        return found

    def allowed(self, theta: Floats) -> Floats:
        """θ, moved into the bulk of each prior."""
        theta = theta.copy()
        for a, prior in self.priors.items():
            theta[a] = np.clip(theta[a], *prior.ppf([1e-4, 1 - 1e-4]))
        return np.clip(theta, self.objective.lower, self.objective.upper)

    def unpack(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """θ, the sampled Σ's, and the log prior density of the points."""
        objective, n = self.objective, len(points)
        first = int(objective.free.sum())
        thetas, sigmas, log = np.tile(self.base, (n, 1)), objective.blank_sigmas(n), np.zeros(n)
        thetas[:, objective.free] = points[:, :first]
        for k, typical in self._kappas:
            rest = 1 - thetas[:, k]
            thetas[:, k] /= rest * typical
            log -= 2 * np.log(rest) if k in self.priors else 0
        log += self.log_prior(thetas)
        for g, rows, columns, ranks in self._factors():
            own, diagonal = points[:, first : first + len(rows)], rows == columns
            sigmas[:, g, rows, columns] = np.where(diagonal, np.exp(own), own)
            sigmas[:, g] = sigmas[:, g] @ sigmas[:, g].transpose(0, 2, 1)
            log -= own[:, diagonal] @ ranks[diagonal]  # Jeffreys' prior times the Jacobian
            first += len(rows)
        inside = (thetas >= objective.lower) & (thetas <= objective.upper) & (abs(thetas) < _HUGE)
        return thetas, sigmas, np.where(inside.all(axis=1) & np.isfinite(log), log, -np.inf)

    def __call__(self, points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            thetas, sigmas, log = self.unpack(points)
        on = log > -np.inf
        log[on] -= self.objective.losses(thetas[on], sigmas[on], self.sampled)
        return log

    def folded(self, points: Floats) -> Floats:
        """The points, reflected into the bounds and into the range of each prior."""
        p, free = self.objective, self.objective.free
        ends = np.stack([p.lower, p.upper])
        for a, prior in self.priors.items():
            ends[:, a] = np.clip(prior.support(), p.lower[a], p.upper[a])
        for k, typical in self._kappas:
            ends[:, k] *= typical / (1 + ends[:, k] * typical)
        (low, high), points = np.clip(ends[:, free], -_HUGE, _HUGE), points.copy()
        own = points[:, : free.sum()]
        own[:] = np.where(own < low, low + (low - own) % (high - low), own)
        own[:] = np.where(own > high, high - (own - high) % (high - low), own)
        return points

    def complete(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """θ and every Σ at the points; one that was integrated out is drawn given θ."""
        from scipy import stats

        with np.errstate(all="ignore"):
            thetas, sigmas, _ = self.unpack(points)
        self.objective.losses(thetas, sigmas, self.sampled)
        n = len(points)
        for g, block, (size, *_), holes in self.objective.profiled:
            if not holes:
                where = (slice(None), g, block[:, None], block)
                root = np.linalg.cholesky(size * sigmas[where])
                unit = stats.invwishart.rvs(size, np.eye(len(block)), size=n, random_state=rng)
                sigmas[where] = root @ unit.reshape(root.shape) @ root.transpose(0, 2, 1)
        return thetas, sigmas

    def approximation(self, sizes: Floats) -> tuple[Floats, Floats]:
        """A rough mean and covariance of the points. No entry of θ is vaguer than its `sizes`."""
        objective, theta, free = self.objective, self.base.copy(), self.objective.free
        matrix = np.nan_to_num(information(objective, theta, free), posinf=0, neginf=0)
        matrix = _definite(matrix + np.diag(sizes**-2.0))
        pull = np.zeros(len(theta))
        for a, prior in self.priors.items():
            low, middle, high = prior.ppf([0.25, 0.5, 0.75])
            matrix[a, a] += (_IQR / (high - low)) ** 2
            pull[a] = (middle - theta[a]) * (_IQR / (high - low)) ** 2
        covariance = np.linalg.inv(matrix[np.ix_(free, free)])
        theta[free] += covariance @ pull[free]
        theta, stretch = np.clip(theta, objective.lower, objective.upper), np.ones(len(theta))
        for k, typical in self._kappas:
            stretch[k] = typical / (1 + theta[k] * typical) ** 2
            theta[k] *= typical / (1 + theta[k] * typical)
        means, variances = [theta[free]], [np.zeros(free.sum())]
        sigma = objective.evaluate(self.base).sigma
        sizes_of = {block.group: block.sizes for block in objective.profiled}
        for g, rows, columns, ranks in self._factors():
            factor = np.linalg.cholesky(sigma[g] + np.diag(np.diag(sigma[g]) == 0))
            diagonal, scale = rows == columns, factor[rows, rows]
            means.append(np.where(diagonal, np.log(scale), factor[rows, columns]))
            variances.append(np.where(diagonal, 0.5, scale**2) / sizes_of[g][ranks])
        whole = np.diag(np.concatenate(variances))
        whole[: free.sum(), : free.sum()] = covariance * np.outer(stretch[free], stretch[free])
        return np.concatenate(means), whole


def _definite(matrix: Floats) -> Floats:
    root = np.sqrt(np.abs(np.diag(matrix)))
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / root / root[:, None])
    return np.asarray(
        (vectors * np.maximum(np.abs(values), 1e-8)) @ vectors.T * root * root[:, None]
    )


def posterior_of(fit: Fit, priors: Mapping[str, Any] | None) -> Posterior:
    """The posterior under the fit's likelihood (the normal one for least squares)."""
    objective = fit._likelihood.objective.joint()
    chosen, start = priors_by_place(objective, priors), fit._point.theta.copy()
    rates = objective.tallies[:, 1] > 0
    start[rates] = np.clip(start[rates], 1e-9, 1 - 1e-9)
    return Posterior(objective, objective.solve(start).theta, chosen)
