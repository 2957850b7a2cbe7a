"""The Fit: estimates, their precision, and the systems that they describe."""

import itertools
import math
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import share
from lpafit.common.errors import warn
from lpafit.common.results import Block, Result
from lpafit.common.text import figure, listing
from lpafit.engine.lanes import Floats
from lpafit.estimation.experiment.settings import At, Setting, resolve
from lpafit.estimation.likelihood import Likelihood, Point
from lpafit.estimation.optimising.corners import thresholds
from lpafit.estimation.optimising.tracing import trace
from lpafit.estimation.options import KAPPA
from lpafit.estimation.summary import describe_data, describe_estimates, describe_noise, title
from lpafit.models.absence import absent
from lpafit.models.batch import Batch, factor_of, forcing
from lpafit.models.laws import COUNT_NOISES
from lpafit.models.model import Model
from lpafit.models.noise import Scale
from lpafit.models.system import System


@lru_cache(maxsize=64)
def _index(names: tuple[str, ...]) -> pd.Index:
    """Slow to make, and so shared: `rename` gives each table a copy of its own."""
    return pd.Index(names)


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

    # The seam, and where on it the fit stands. What else is private here is derived from these.
    _likelihood: Likelihood
    _point: Point
    _covariance: Floats
    _rivals: Floats = field(default_factory=lambda: np.empty((0, 0)))  # the other optima's θ
    _outdated: bool = False  # saved by a release that laid its census out otherwise
    llf: float
    converged: bool
    at_bound: tuple[str, ...]
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def model(self) -> Model:
        """The model."""
        return self._likelihood.design.model

    @property
    def data(self) -> pd.DataFrame:
        """The census, as a tidy table."""
        census = self._likelihood.design.census
        table = census.table.copy()
        table.attrs.update(census.attrs)
        return table

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments of `fit` that give this fit."""
        return asdict(self._likelihood.design.options)

    @property
    def _names(self) -> pd.Index:
        return _index(self._likelihood.objective.names).rename("parameter")

    @property
    def _title(self) -> str:
        return title(self._likelihood.design)

    @property
    def _scale(self) -> Scale:
        return self._likelihood.scale(self._point.theta)

    @cached_property
    def _stuck(self) -> list[str]:
        """The estimates that a refit leaves where they were: unidentified ones, and thresholds."""
        jumps = thresholds(self._likelihood.objective, self._point.theta)[: len(self._names)]
        return [*self.unidentified, *self._names[jumps]]

    @cached_property
    def _freedom(self) -> Floats:
        """The degrees of freedom of each entry of θ."""
        return self._likelihood.freedom(self._point)

    @property
    def _optima(self) -> Floats:
        """θ at each optimum, the fit's own first."""
        return np.array([self._point.theta, *self._rivals])

    @property
    def optima(self) -> pd.DataFrame:
        """A row for each distinct optimum within 2 of the best llf: its estimates and `llf`.

        The fit's own is first. Standard errors and the bootstrap describe that one alone.
        """
        table = pd.DataFrame(self._optima[:, : len(self._names)], columns=list(self._names))
        llf = np.array([self.llf])
        if len(self._rivals):
            losses = self._likelihood.objective.likelihood().losses(self._optima)
            llf = self.llf + (losses[0] - losses)
        table.insert(table.shape[1], "llf", llf, allow_duplicates=True)
        return table

    @property
    def states(self) -> pd.DataFrame:
        """The true counts, given all the data: `culture`, `time`, `stage`, `estimate`, and a 95%
        band from `lower` to `upper`. Without counting error they are the counts themselves."""
        return self._likelihood.states(self._point)

    @property
    def params(self) -> pd.Series:
        """The estimates. Parameters that are fixed, or set throughout, are not among them."""
        return pd.Series(
            self._point.theta[: len(self._names)], self._names, name="estimate", copy=True
        )

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN, with the reason in `notes`, where there is none."""
        return pd.Series(
            np.sqrt(np.diag(self._covariance)[: len(self._names)]), self._names, name="stderr"
        )

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates, corrected for leverage: a sandwich for "cls", and
        otherwise the inverse information."""
        n = len(self._names)
        return pd.DataFrame(self._covariance[:n, :n], self._names, self._names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Student t intervals (`lower`, `upper`), cut at the bounds. kappa's is its profile's."""
        return pd.DataFrame(self._intervals(alpha), self._names, ["lower", "upper"])

    def _intervals(self, alpha: float = 0.05) -> Floats:
        """(estimates, 2) the ends that `conf_int` gives."""
        from scipy.special import stdtrit

        p, theta = self._likelihood.objective, self._point.theta
        n = len(p.names)
        reach = stdtrit(np.minimum(self._freedom[:n], 1e9), 1 - share("alpha", alpha) / 2)
        reach *= np.sqrt(np.diag(self._covariance)[:n])
        ends = np.clip(theta[:n] + np.outer((-1, 1), reach), p.lower[:n], p.upper[:n]).T
        for a in np.flatnonzero(p.dispersion[:n]).tolist() if math.isfinite(self.llf) else ():
            found = trace(p.likelihood(), theta, a, alpha, points=0)
            ends[a] = found.lower, found.upper
        return ends

    @property
    def sigma(self) -> dict[str, pd.DataFrame]:
        """For each noise group, Σ over its noisy stages, on the noise scale (divisor n)."""
        stages, found = np.array(self.model._states), {}
        groups = zip(
            self._likelihood.design.groups, self._likelihood.noisy, self._point.sigma, strict=True
        )
        for group, on, sigma in groups:
            if on.any():
                names = stages[on].tolist()
                found[group.name] = pd.DataFrame(sigma[np.ix_(on, on)], names, names)
        return found

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """One-step predictions f(x), as counts, by the culture and time that they predict."""
        return self._likelihood.observed.frame(self._likelihood.predictive(self._point).centre)

    @property
    def resid(self) -> pd.DataFrame:
        """g(count) - g(prediction), on the noise scale; NaN for a count that was not fitted."""
        return self._likelihood.observed.frame(self._likelihood.predictive(self._point).errors())

    @property
    def rsquared(self) -> pd.Series:
        """For each stage, the share of its variance on the noise scale that the model explains."""
        columns = _index(self._likelihood.observed.columns).rename("stage")
        found = self._likelihood.predictive(self._point).rsquared()
        return pd.Series(found, columns, name="rsquared")

    @property
    def nobs(self) -> int:
        """How many transitions were fitted."""
        return int(self._likelihood.observed.fitted.any(axis=1).sum())

    @property
    def _size(self) -> int:
        """How many numbers were estimated, Σ's included."""
        noisy = self._likelihood.noisy.sum(axis=1)
        entries = noisy * (noisy + 1) // 2 if self._likelihood.design.options.correlated else noisy
        return len(self._likelihood.objective.names) + int(entries.sum())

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
        return {t.name: list(t.cultures) for t in self._likelihood.treatments}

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
        options, theta = self._likelihood.design.options, self._point.theta
        kappa = self._likelihood.objective.extras.get(KAPPA)
        states, sigma = np.array(self.model._states), self._point.sigma[setting.group]
        on = self._likelihood.noisy[setting.group]
        noise: dict[str, Any] = {
            "sigma": pd.DataFrame(sigma[np.ix_(on, on)], states[on], states[on])
        }
        if options.by_law:
            noise = {"exact": list(itertools.compress(self.model.stages, np.diag(sigma) == 0))}
        return System(
            self.model,
            {**setting.values, **{name: float(theta[s]) for name, s in setting.slots.items()}},
            noise=options.noise,
            offset=options.offset,
            kappa=None if kappa is None else float(theta[kappa]),
            **noise,
        )._near(self._seen)

    @cached_property
    def _seen(self) -> Floats:
        """A few states that show where the counts lie, from which to search for attractors."""
        levels = [0.1, 0.5, 0.9, 1]
        counts = self._likelihood.design.states
        starts = np.max([own.start for own in self._likelihood.treatments], axis=0)
        found = [
            np.quantile(own[own > 0], levels) if (own > 0).any() else np.full(len(levels), start)
            for own, start in zip(counts.T, starts, strict=True)
        ]
        return np.transpose(found)

    def _setting(self, at: At) -> Setting:
        """What `at` names, with every reason to doubt that system."""
        design = self._likelihood.design
        setting = resolve(design, self._likelihood.treatments, at)
        notes = list(setting.notes)
        used = [design.slots[s].name for s in setting.slots.values()]
        if lost := [name for name in used if name in self.unidentified]:
            notes.append(f"This rests on an arbitrary value of {listing(lost)}, not identified.")
        if self._outdated:
            notes.append(
                "This rests on the estimates of an earlier release, which laid the census out "
                "otherwise. Fit it again."
            )
        noisy = ~design.exact[design.group == setting.group].all(axis=0)
        noisy &= ~absent(self.model, setting.start) & ~self._likelihood.noisy[setting.group]
        if (unseen := noisy & (np.diag(self._point.sigma[setting.group]) == 0)).any():
            stages = listing(np.array(self.model._states)[unseen])
            notes.append(f"The noise of {stages} was never observed, and is taken as 0.")
        return replace(setting, notes=tuple(notes))

    def _batch(self, setting: Setting, thetas: Floats, sigmas: Floats) -> Batch:
        """The systems at one setting, for many θ (n, P) and Σ (n, groups, d, d)."""
        options, kappa, n = (
            self._likelihood.design.options,
            self._likelihood.objective.extras.get(KAPPA),
            len(thetas),
        )
        values = {**setting.values, **{k: thetas[:, [s]] for k, s in setting.slots.items()}}
        shape = np.full(n, options.offset) if kappa is None else thetas[:, kappa].copy()
        factor = factor_of(sigmas[:, setting.group])
        return Batch(
            self.model,
            forcing(self.model, values, n),
            options.noise,
            factor,
            shape,
            seen=self._seen,
        )

    def _estimates(self) -> pd.DataFrame:
        """The estimates with their standard errors, 95% intervals and any remark."""
        table = pd.concat([self.params, self.bse, self.conf_int()], axis=1)
        remarks = []
        for name, (events, trials) in zip(
            table.index, self._likelihood.objective.tallies, strict=False
        ):
            said = {
                "at a bound": name in self.at_bound,
                "not identified": name in self.unidentified,
                f"counted: {events:.10g} of {trials:.10g}": trials > 0,
            }
            remarks.append("; ".join(remark for remark, true in said.items() if true))
        return table.assign(remark=remarks) if any(remarks) else table

    def _blocks(self) -> list[Block]:
        likelihood, noise = self._likelihood, self._likelihood.design.options.noise
        scale = "" if noise in COUNT_NOISES else f" ({self._scale} scale)"
        explained = ", ".join(f"{k} {figure(v)}" for k, v in self.rsquared.dropna().items())
        criteria = f"{self.llf:.3f}, AIC {self.aic:.1f}, BIC {self.bic:.1f}"
        return [
            f"M{self._title[1:]} by {likelihood.method}, with {noise} noise{scale}."
            + ("" if self.converged else " NOT CONVERGED."),
            *describe_data(likelihood, self.nobs),
            *describe_estimates(self._estimates()),
            *(["Optima that fit nearly as well:", self.optima] if len(self._rivals) else []),
            *describe_noise(likelihood, self.sigma),
            f"R-squared: {explained or 'undefined'}. Log-likelihood of the {likelihood.measure} "
            f"{'undefined' if np.isnan(self.llf) else criteria}.",
            *likelihood.remarks(self._point),
        ]
