"""Draws: many plausible values of a fit's parameters, from the bootstrap or from MCMC."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import one_of, share, switch
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block, Result
from lpafit.common.text import counted, figure, listing
from lpafit.engine.lanes import Floats
from lpafit.engine.workers import stream
from lpafit.estimation.likelihood import Point
from lpafit.estimation.result import Fit
from lpafit.uncertainty import pointwise
from lpafit.uncertainty.exchange import to_arviz
from lpafit.uncertainty.intervals import CENTRED, KINDS, PERCENTILE, Sample
from lpafit.uncertainty.limits import MOST_NUMBERS, within

POSTERIOR, CULTURES = "posterior", "cultures"
# Transitions for each estimate. With fewer, the bias of a short series shows in percentiles.
_LARGE = 100


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Draws(Result):
    """Draws of the parameters and of Σ, made by `bootstrap` or `mcmc`.

    Attributes
    ----------
    fit : Fit
        The fit that they were drawn for.
    kind : {"residual", "parametric", "cultures", "posterior"}
    seed : int
    failed : int
        How many bootstrap replicates could not be fitted, and are not among the draws.
    converged : bool
        Whether MCMC met its targets. For a bootstrap, whether the fit itself converged.
    improper : tuple of str
        For MCMC, the estimates in which a flat prior leaves the posterior without end. If there
        are any, the draws have no meaning, and `converged` is false.
    convergence : DataFrame or None
        For MCMC, each parameter's `r_hat`, `ess_bulk` and `ess_tail`.
    priors : dict
        For MCMC, each parameter's prior, in words.
    notes : tuple of str
    """

    fit: Fit
    kind: str
    seed: int
    failed: int = 0
    converged: bool
    improper: tuple[str, ...] = ()
    convergence: pd.DataFrame | None = None
    priors: dict[str, str]
    notes: tuple[str, ...]
    _thetas: Floats  # (n, P), one chain after another
    _sigmas: Floats  # (n, groups, d, d)
    _chains: int = 1
    _between: Floats | None = None  # (P,) the degrees of freedom between resampled cultures

    def __len__(self) -> int:
        return len(self._thetas)

    @property
    def params(self) -> pd.DataFrame:
        """The parameters, a row a draw."""
        names = self.fit._names
        return pd.DataFrame(self._thetas[:, : len(names)], columns=names, copy=True)

    @property
    def sigma(self) -> pd.DataFrame:
        """The entries of Σ, a row a draw; the columns are (noise group, stage, stage)."""
        design, found = self.fit._likelihood.design, {}
        for g, group in enumerate(design.groups):
            noisy = np.flatnonzero(self.fit._likelihood.noisy[g])
            for k in noisy:
                for j in noisy[noisy >= k] if design.options.correlated else [k]:
                    key = (group.name, design.model.stages[k], design.model.stages[j])
                    found[key] = self._sigmas[:, g, k, j]
        return pd.DataFrame(found, copy=True)

    @property
    def _effective(self) -> float:
        """How many independent draws these are worth, at worst."""
        if self.convergence is None or self.convergence.empty:
            return float(len(self))
        least = self.convergence[["ess_bulk", "ess_tail"]].to_numpy().min()
        return float(np.clip(np.nan_to_num(least, nan=1.0), 1, len(self)))

    @property
    def _name(self) -> str:
        names = {POSTERIOR: POSTERIOR, CULTURES: "bootstrap of whole cultures"}
        if self.kind == CULTURES and self.fit._likelihood.design.census.pairs:
            return "bootstrap of whole rows"
        return names.get(self.kind, f"{self.kind} bootstrap")

    @property
    def _cautions(self) -> list[str]:
        """The doubts that pass to whatever is computed from these draws."""
        said = []
        if self.improper:
            said.append(
                f"The posterior is improper in {listing(self.improper)}, so these figures have no "
                "meaning. Give mcmc `priors` (--prior)."
            )
        elif not self.converged:
            said.append("These draws, or their fit, did not converge.")
        if self.failed:
            said.append(
                f"This leaves out {counted(self.failed, 'replicate')} that could not be fitted."
            )
        if self.kind != POSTERIOR and len(self.fit._rivals):
            said.append(
                "The fit has rival optima, which a bootstrap leaves out. Use `mcmc` (--mcmc)."
            )
        return said

    @property
    def _freedom(self) -> Floats:
        """The degrees of freedom of the spread of each entry of θ."""
        return self.fit._freedom if self._between is None else self._between

    @property
    def _kinds(self) -> tuple[str, ...]:
        return (PERCENTILE,) if self.kind == POSTERIOR else KINDS

    @property
    def _usual(self) -> str:
        """The kind of interval that is given unless another is asked for."""
        if self.kind == POSTERIOR:
            return PERCENTILE
        small = self.fit.nobs < _LARGE * len(self.fit._names)
        return CENTRED if small or self.kind == CULTURES else PERCENTILE

    def _chosen(self, kind: str | None) -> str:
        if kind is not None and one_of("kind of interval", kind, KINDS) not in self._kinds:
            raise LpafitError(f"A {kind} interval is for the bootstrap. Leave `kind` out.")
        return kind or self._usual

    def _sample(self, values: Floats, estimates: Floats, alpha: float, freedom: Floats) -> Sample:
        return Sample(
            values=values,
            estimates=np.asarray(estimates, dtype=float),
            freedom=np.asarray(freedom, dtype=float),
            effective=self._effective,
            alpha=share("alpha", alpha),
        )

    def _interval(self, values: Floats, estimates: Floats, alpha: float, freedom: Floats) -> Floats:
        """(k, 2) the usual intervals of any k quantities, from their `values` (n, k) at draws."""
        return self._sample(values, estimates, alpha, freedom).ends(self._usual)

    def _parameters(self, alpha: float) -> Sample:
        n, theta = len(self.fit._names), self.fit._point.theta
        return self._sample(self._thetas[:, :n], theta[:n], alpha, self._freedom[:n])

    def _ends(self, values: Floats) -> pd.DataFrame:
        table = pd.DataFrame(values, self.fit._names, ["lower", "upper"])
        if self.kind != POSTERIOR:
            # Refits leave such an estimate where it started, which would look like certainty.
            table.loc[self.fit._stuck] = np.nan
        return table

    def conf_int(self, alpha: float = 0.05, *, kind: str | None = None) -> pd.DataFrame:
        """Intervals, a row a parameter: `lower` and `upper`.

        Parameters
        ----------
        alpha : float
        kind : {"percentile", "centred", "basic", "bias-corrected"}, optional
            Posterior draws have the first only, which is the equal-tailed credible interval.
            "centred" moves it to the estimate, and widens it for few degrees of freedom. That is
            the default for a bootstrap of cultures, or of fewer than 100 transitions for each
            estimate; otherwise "percentile" is.
        """
        ends, p = self._parameters(alpha).ends(self._chosen(kind)), self.fit._likelihood.objective
        return self._ends(np.clip(ends, p.lower[: len(ends), None], p.upper[: len(ends), None]))

    def mc_error(self, alpha: float = 0.05, *, kind: str | None = None) -> pd.DataFrame:
        """The Monte Carlo standard errors of the ends that `conf_int` gives."""
        return self._ends(self._parameters(alpha).errors(self._chosen(kind)))

    def to_arviz(self, *, log_likelihood: bool = False, predictions: bool = False) -> Any:
        """The draws and the observed counts, as ArviZ's container.

        Parameters
        ----------
        log_likelihood : bool
            Add each transition's log-likelihood at each draw, which `az.loo` and `az.compare`
            need. It is that of the counts themselves, so any noises can be compared. The group's
            attribute `measure` is "mass" for whole counts, and otherwise "density".
        predictions : bool
            Add a one-step posterior prediction of each count.
        """
        likelihood, rng = self.fit._likelihood, stream(self.seed, 2)
        groups = switch("log_likelihood", log_likelihood) + switch("predictions", predictions)
        size = groups * len(self) * likelihood.observed.values.size
        within(size, MOST_NUMBERS, "numbers", "Export fewer draws, or the parameters alone.")
        terms, counts = [], []
        for theta, sigma in zip(self._thetas, self._sigmas, strict=True):
            if log_likelihood or predictions:
                predictive = likelihood.predictive(point := Point(theta, sigma))
            if log_likelihood:
                terms.append(pointwise.log_likelihoods(likelihood, point, predictive))
            if predictions:
                counts.append(predictive.draw(rng))
        data = "simulated" if likelihood.design.census.simulated else "as given"
        return to_arviz(
            likelihood.observed,
            self.params,
            self.sigma,
            chains=self._chains,
            log_likelihood=terms,
            predictions=counts,
            measure=pointwise.measure(predictive) if log_likelihood else "",
            about={"kind": self.kind, "seed": str(self.seed), "data": data},
        )

    def _table(self) -> pd.DataFrame:
        draws, ends, error = self.params, self.conf_int(), self.mc_error().max(axis=1)
        spread = draws.std().where(ends["lower"].notna())
        if self.kind == POSTERIOR:
            first = {"mean": draws.mean(), "median": draws.median(), "sd": spread}
        else:
            bias = (draws.mean() - self.fit.params).where(spread.notna())
            first = {"estimate": self.fit.params, "bias": bias, "stderr": spread}
        table = pd.DataFrame({**first, **ends, "mc_error": error})
        if self.convergence is None:
            return table
        return table.join(self.convergence.round({"ess_bulk": 0, "ess_tail": 0}))

    def _blocks(self) -> list[Block]:
        what = f"{counted(len(self), 'draw')}, seed {self.seed}"
        if self.kind == POSTERIOR:
            priors = "; ".join(f"{name} {prior}" for name, prior in self.priors.items())
            alarm = "" if self.converged else " NOT CONVERGED."
            if self.improper:
                alarm = " IMPROPER: it needs a prior."
            return [
                f"Posterior of the {self.fit._title}: {what}, from {self._chains} "
                f"independent ensembles.{alarm}",
                "With 95% credible intervals, and the Monte Carlo error of their ends:",
                self._table(),
                f"Priors: {priors}.",
            ]
        usual = self._usual
        others = {k: self.conf_int(kind=k) for k in KINDS if k not in (usual, CENTRED)}
        spans = {
            kind: [f"{figure(low)} to {figure(high)}" for low, high in ends.to_numpy()]
            for kind, ends in others.items()
        }
        return [
            f"{self._name.capitalize()} of the {self.fit._title}: {what}.",
            f"With 95% {usual} intervals, and the Monte Carlo error of their ends:",
            self._table(),
            "Other 95% intervals:",
            pd.DataFrame(spans, self.fit._names),
        ]
