"""The Fit: estimates, their precision, and the systems that they describe."""

import math
from dataclasses import asdict, dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import share
from lpafit.common.errors import warn
from lpafit.common.results import Block, Result
from lpafit.common.text import listing
from lpafit.engine.lanes import Floats
from lpafit.estimation.exact.objective import Objective
from lpafit.estimation.exact.predictive import explained, residuals
from lpafit.estimation.experiment.design import Design
from lpafit.estimation.experiment.treatments import At, Setting, resolve
from lpafit.estimation.optimising.corners import thresholds
from lpafit.estimation.optimising.tracing import trace
from lpafit.estimation.options import KAPPA
from lpafit.estimation.summary import describe_fit
from lpafit.models.batch import Batch, factor_of, forcing
from lpafit.models.model import Model
from lpafit.models.noise import Scale
from lpafit.models.system import System


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Result):
    """A fitted model, made by `fit`. Where statsmodels has a name for something, it is used.

    Attributes
    ----------
    llf : float
        The log-likelihood at the estimates: of the counts for the method "counts", and otherwise
        of their logarithms (environmental noise) or their square roots. Values on different
        scales cannot be compared; `compare` makes them comparable.
    converged : bool
    at_bound : tuple of str
        The estimates that lie on a bound.
    unidentified : tuple of str
        The estimates that the data cannot determine.
    notes : tuple of str
        Every reason to doubt the fit.
    """

    _design: Design
    _objective: Objective
    _theta: Floats
    _sigma: Floats
    _covariance: Floats
    llf: float
    converged: bool
    at_bound: tuple[str, ...]
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def model(self) -> Model:
        """The model."""
        return self._design.model

    @property
    def data(self) -> pd.DataFrame:
        """The census, as a tidy table."""
        census = self._design.census
        table = census.table.copy()
        table.attrs.update(census.attrs)
        return table

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments of `fit` that give this fit."""
        return asdict(self._design.options)

    @property
    def _names(self) -> pd.Index:
        return pd.Index(self._objective.names, name="parameter")

    @property
    def _stuck(self) -> list[str]:
        """The estimates that a refit leaves where they were: unidentified ones, and thresholds."""
        jumps = thresholds(self._objective, self._theta)[: len(self._names)]
        return [*self.unidentified, *self._names[jumps]]

    @property
    def params(self) -> pd.Series:
        """The estimates. Parameters that are fixed, or set throughout, are not among them."""
        return pd.Series(self._theta[: len(self._names)], self._names, name="estimate", copy=True)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN, with the reason in `notes`, where there is none."""
        return pd.Series(np.sqrt(np.diag(self.cov_params())), self._names, name="stderr")

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates: a sandwich for "cls", else the inverse information."""
        n = len(self._names)
        return pd.DataFrame(self._covariance[:n, :n], self._names, self._names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals (`lower`, `upper`), cut at the bounds. kappa's is its profile interval."""
        reach = NormalDist().inv_cdf(1 - share("alpha", alpha) / 2) * self.bse
        p, n = self._objective.packed, len(reach)
        ends = {"lower": self.params - reach, "upper": self.params + reach}
        table = pd.DataFrame({k: np.clip(v, p.lower[:n], p.upper[:n]) for k, v in ends.items()})
        if KAPPA in table.index and math.isfinite(self.llf):
            found = trace(self._objective.likelihood(), self._theta, p.kappa, alpha, points=0)
            table.loc[KAPPA] = found.lower, found.upper
        return table

    @property
    def sigma(self) -> dict[str, pd.DataFrame]:
        """For each noise group, Σ over its noisy stages, on the noise scale (divisor n)."""
        stages, found = np.array(self.model.stages), {}
        for group, sizes, sigma in zip(
            self._design.groups, self._design.sizes, self._sigma, strict=True
        ):
            if (on := sizes > 0).any():
                names = stages[on].tolist()
                found[group.name] = pd.DataFrame(sigma[np.ix_(on, on)], names, names)
        return found

    @property
    def _scale(self) -> Scale:
        return self._objective.scale(self._theta)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """One-step predictions f(x), as counts, by the culture and time that they predict."""
        return self._design.frame(self._design.predict(self._theta))

    @property
    def resid(self) -> pd.DataFrame:
        """g(count) - g(prediction), on the noise scale; NaN for a count that was not fitted."""
        return self._design.frame(residuals(self._design, self._scale, self._theta))

    @property
    def rsquared(self) -> pd.Series:
        """For each stage, the share of its variance on the noise scale that the model explains."""
        design = self._design
        found = explained(
            self._scale.forward(design.y), residuals(design, self._scale, self._theta)
        )
        return pd.Series(found, pd.Index(self.model.stages, name="stage"), name="rsquared")

    @property
    def nobs(self) -> int:
        """How many transitions were fitted."""
        return int(self._design.terms.any(axis=1).sum())

    @property
    def _size(self) -> int:
        """How many numbers were estimated, Σ's included."""
        noisy = np.count_nonzero(self._design.sizes, axis=1)
        entries = noisy * (noisy + 1) // 2 if self._design.options.correlated else noisy
        return len(self._names) + int(entries.sum())

    @property
    def aic(self) -> float:
        """2k - 2 llf, where k counts the estimates and the entries of each Σ."""
        return 2 * self._size - 2 * self.llf

    @property
    def bic(self) -> float:
        """k ln(nobs) - 2 llf."""
        return self._size * math.log(self.nobs) - 2 * self.llf

    @property
    def treatments(self) -> dict[str, list[str]]:
        """The cultures of each treatment. A treatment's name can be given as `at`."""
        return {t.name: list(t.cultures) for t in self._design.treatments}

    def system(self, at: At = None) -> System:
        """The fitted model as a System, with its noise.

        Parameters
        ----------
        at : mapping or str, optional
            Values for parameters, such as ``{"c_pa": 0.35, "mu_a": 0.96}``, and levels of the
            columns that `vary` and `noise_by` name; or the name of a treatment. Σ is that of the
            cultures that have those parameters set. By default, the controls.
        """
        setting = self._setting(at)
        for note in setting.notes:
            warn(note)
        return self._system(setting)

    def _system(self, setting: Setting) -> System:
        scale = self._scale
        estimates = {name: float(self._theta[s]) for name, s in setting.slots.items()}
        stages = np.array(self.model.stages)
        on = self._design.sizes[setting.group] > 0
        sigma = self._sigma[setting.group][np.ix_(on, on)]
        return System(
            self.model,
            {**setting.values, **estimates},
            noise=scale.name,
            sigma=pd.DataFrame(sigma, stages[on].tolist(), stages[on].tolist()),
            offset=self._design.options.offset,
            kappa=scale.shape if scale.name == "mixed" else None,
        )

    def _setting(self, at: At) -> Setting:
        """What `at` names, with every reason to doubt that system."""
        design = self._design
        setting = resolve(design, at)
        notes = list(setting.notes)
        used = [design.slots[s].name for s in setting.slots.values()]
        if lost := [name for name in used if name in self.unidentified]:
            notes.append(f"This rests on an arbitrary value of {listing(lost)}, not identified.")
        noisy = ~design.exact[design.group == setting.group].all(axis=0)
        if (unseen := noisy & (design.sizes[setting.group] == 0)).any():
            stages = listing(np.array(self.model.stages)[unseen])
            notes.append(f"The noise of {stages} was never observed, and is taken as 0.")
        return replace(setting, notes=tuple(notes))

    def _batch(self, setting: Setting, thetas: Floats, sigmas: Floats) -> Batch:
        """The systems at one setting, for many θ (n, P) and Σ (n, groups, d, d)."""
        p, n = self._objective.packed, len(thetas)
        values = {**setting.values, **{k: thetas[:, [s]] for k, s in setting.slots.items()}}
        shape = thetas[:, p.kappa].copy() if p.kappa >= 0 else np.full(n, p.offset)
        factor = factor_of(sigmas[:, setting.group])
        return Batch(self.model, forcing(self.model, values, n), self._scale.name, factor, shape)

    def _blocks(self) -> list[Block]:
        return describe_fit(self)
