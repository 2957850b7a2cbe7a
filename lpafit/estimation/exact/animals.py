"""Exact counts whose noise is a law for whole animals: Poisson or negative binomial."""

from dataclasses import dataclass

import numpy as np

from lpafit.common.text import counted
from lpafit.engine.lanes import Flags, Floats
from lpafit.estimation.exact import admissible
from lpafit.estimation.exact.likelihood import ExactCounts
from lpafit.estimation.exact.replicates import StepGrower, grower
from lpafit.estimation.exact.suspects import find_suspects
from lpafit.estimation.experiment.design import Design
from lpafit.estimation.likelihood import Point, Predictive, Suspect
from lpafit.estimation.optimising.precision import Precision, precision
from lpafit.models.laws import Law
from lpafit.models.noise import Scale

_EDGE = 1e-16  # of a distribution function, beyond which a residual would be infinite


@dataclass(frozen=True, eq=False, kw_only=True)
class LawErrors(Predictive):
    law: Law
    shaken: Flags  # the counts that have noise: those neither exact nor absent

    def standardised(self, rng: np.random.Generator) -> Floats:
        """Dunn and Smyth's randomised quantile residuals."""
        from scipy.special import ndtri

        y = np.rint(self.observed.values)
        low, high = (self.law.cdf(count, self.centre) for count in (y - 1, y))
        found = ndtri(np.clip(low + rng.random(y.shape) * (high - low), _EDGE, 1 - _EDGE))
        return np.where(self.observed.fitted, found, np.nan)

    def log_scores(self) -> Floats:
        return self.law.log_density(self.observed.values, self.centre)

    def log_likelihoods(self) -> Floats:
        return np.asarray(np.where(self.observed.fitted, self.log_scores(), 0.0).sum(axis=1))

    def log_jacobians(self) -> Floats:
        return np.zeros(len(self.centre))

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        means = np.where(self.observed.fitted, self.centre, np.nan)
        return self.law.quantile(alpha / 2, means), self.law.quantile(1 - alpha / 2, means)

    def draw(self, rng: np.random.Generator) -> Floats:
        return np.where(self.shaken, self.law.draw(self.centre, rng), np.rint(self.centre))


class WholeAnimals(ExactCounts):
    """There is no Σ to estimate. A Point's holds a 1 for each stage that has noise."""

    has_residuals = has_methods = False

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.noisy = np.zeros_like(self.noisy)
        self.method = "the exact likelihood of the counts"

    def _law(self, theta: Floats) -> Law:
        noise, kappa = self.design.options.noise, len(self.design.slots)
        return Law(noise, 0.0 if noise == "poisson" else float(theta[kappa]))

    def scale(self, theta: Floats) -> Scale:
        """Residuals are shown as square roots."""
        return Scale("demographic")

    def predictive(self, point: Point) -> LawErrors:
        admissible.check_whole(self.design)
        return LawErrors(
            **self._predicted(point.theta), randomised=True, law=self._law(point.theta)
        )

    def grower(
        self, point: Point, *, rounded: bool = False, resample: np.random.Generator | None = None
    ) -> StepGrower:
        point = self.unshrunk(point)
        return grower(self.design, point, self._law(point.theta), rounded=True, pool=None)

    def suspects(self, point: Point, most: int) -> list[Suspect]:
        theta = point.theta
        return find_suspects(self.design, theta, self.scale(theta), self._law(theta), most)

    def _cautions(self) -> list[str]:
        notes, fractions = super()._cautions(), self.design.fractions
        if fractions.any():
            notes.append(
                f"{counted(fractions.sum(), 'count is', 'counts are')} not whole; the first is at "
                f"{self.design.place(fractions)}. The law's formula is taken at those values. If "
                "they were scaled up from samples, they vary more than the law says."
            )
        return notes

    def _degenerate(self, point: Point) -> str:
        return ""

    def _precision(self, theta: Floats) -> Precision:
        return super()._precision(theta) if self._has_kappa else precision(self.objective, theta)

    @property
    def _has_kappa(self) -> bool:
        """Whether kappa is estimated. If not, the mean gives the variance at no further cost."""
        return bool(self.objective.dispersion[self.objective.free].any())

    def freedom(self, point: Point) -> Floats:
        return super().freedom(point) if self._has_kappa else np.full(len(point.theta), np.inf)

    def widening(self, point: Point) -> Floats:
        return super().widening(point) if self._has_kappa else np.ones(len(point.theta))

    def inflation(self, point: Point) -> Floats:
        return np.ones(point.sigma.shape[:2])

    def unshrunk(self, point: Point) -> Point:
        """Kappa is raised, so that the variance at the mean count gains what fitting absorbed."""
        theta, objective, n = point.theta.copy(), self.objective, self.observed.fitted.sum()
        factor = n / max(n - objective.free[: len(self.design.slots)].sum(), 1)
        for a in np.flatnonzero(objective.dispersion * objective.free * theta):
            raised = theta[a] * factor + (factor - 1) / objective.dispersion[a]
            theta[a] = min(raised, objective.upper[a])
        return Point(theta, point.sigma)
