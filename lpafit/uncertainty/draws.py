"""Draws: many plausible values of a fit's parameters, from the bootstrap or from MCMC."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import one_of, share
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block, Result
from lpafit.common.text import counted
from lpafit.engine.lanes import Floats
from lpafit.engine.workers import stream
from lpafit.estimation.likelihood import Point
from lpafit.estimation.result import Fit
from lpafit.uncertainty.exchange import to_arviz

POSTERIOR = "posterior"
_NORMAL = NormalDist()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Draws(Result):
    """Draws of the parameters and of Σ, made by `bootstrap` or `mcmc`.

    Attributes
    ----------
    fit : Fit
        The fit that they were drawn for.
    kind : {"residual", "parametric", "posterior"}
    seed : int
    failed : int
        How many bootstrap replicates could not be fitted, and are not among the draws.
    converged : bool
        Whether MCMC met its targets. For a bootstrap, whether the fit itself converged.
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
    convergence: pd.DataFrame | None = None
    priors: dict[str, str]
    notes: tuple[str, ...]
    _thetas: Floats  # (n, P), one chain after another
    _sigmas: Floats  # (n, groups, d, d)
    _chains: int = 1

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

    def _levels(self, alpha: float, kind: str) -> tuple[Floats, Floats]:
        """(2, P) the quantiles that an interval reads, and their own Monte Carlo variance."""
        kinds = ("percentile", "basic", "bias-corrected")
        if one_of("kind of interval", kind, kinds) != "percentile" and self.kind == POSTERIOR:
            raise LpafitError(f"A {kind} interval is for the bootstrap. Leave `kind` out.")
        n, z = self._effective, _NORMAL.inv_cdf(1 - share("alpha", alpha) / 2)
        sign = np.sign(self.params - self.fit.params).to_numpy()
        below = np.clip(0.5 - sign.mean(axis=0) / 2, 0.5 / (n + 1), 1 - 0.5 / (n + 1))
        levels, variances = np.empty((2, 2, len(below)))
        for j, p in enumerate(below):
            shift = _NORMAL.inv_cdf(p) if kind == "bias-corrected" else 0.0
            for side, at in enumerate((2 * shift - z, 2 * shift + z)):
                levels[side, j] = q = _NORMAL.cdf(at)
                passed_on = (2 * _NORMAL.pdf(at) / _NORMAL.pdf(shift)) ** 2 * p * (1 - p)
                variances[side, j] = (
                    q * (1 - q) + (passed_on if kind == "bias-corrected" else 0)
                ) / n
        return levels, variances

    def _quantiles(self, levels: Floats) -> Floats:
        pairs = zip(self._thetas.T, np.clip(levels, 0, 1).T, strict=False)
        return np.reshape([np.quantile(values, own) for values, own in pairs], (-1, 2))

    def _ends(self, values: Floats) -> pd.DataFrame:
        table = pd.DataFrame(values, self.fit._names, ["lower", "upper"])
        if self.kind != POSTERIOR:
            # Refits leave such an estimate where it started, which would look like certainty.
            table.loc[self.fit._stuck] = np.nan
        return table

    def conf_int(self, alpha: float = 0.05, *, kind: str = "percentile") -> pd.DataFrame:
        """Intervals, a row a parameter: `lower` and `upper`.

        Parameters
        ----------
        alpha : float
        kind : {"percentile", "basic", "bias-corrected"}
            Posterior draws have the first only, which is the equal-tailed credible interval.
        """
        ends = self._quantiles(self._levels(alpha, kind)[0])
        if kind == "basic":
            p, n = self.fit._likelihood.objective, len(ends)
            mirrored = 2 * self.fit._point.theta[:n, None] - ends[:, ::-1]
            ends = np.clip(mirrored, p.lower[:n, None], p.upper[:n, None])
        return self._ends(ends)

    def mc_error(self, alpha: float = 0.05, *, kind: str = "percentile") -> pd.DataFrame:
        """The Monte Carlo standard errors of the ends that `conf_int` gives."""
        levels, variances = self._levels(alpha, kind)
        reach = np.sqrt(variances)
        errors = (self._quantiles(levels + reach) - self._quantiles(levels - reach)) / 2
        return self._ends(errors[:, ::-1] if kind == "basic" else errors)

    def to_arviz(self, *, log_likelihood: bool = False, predictions: bool = False) -> Any:
        """The draws and the observed counts, as ArviZ's container.

        Parameters
        ----------
        log_likelihood : bool
            Add each transition's log-likelihood at each draw, which `az.loo` needs.
        predictions : bool
            Add a one-step posterior prediction of each count.
        """
        likelihood, rng = self.fit._likelihood, stream(self.seed, 2)
        terms, counts = [], []
        for theta, sigma in zip(self._thetas, self._sigmas, strict=True):
            if log_likelihood or predictions:
                predictive = likelihood.predictive(Point(theta, sigma))
            if log_likelihood:
                terms.append(predictive.log_likelihoods())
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
            return [
                f"Posterior of the {self.fit._title}: {what}, from {self._chains} "
                f"independent ensembles.{'' if self.converged else ' NOT CONVERGED.'}",
                "With 95% credible intervals, and the Monte Carlo error of their ends:",
                self._table(),
                f"Priors: {priors}.",
            ]
        others = [self.conf_int(kind=k).add_prefix(f"{k} ") for k in ("basic", "bias-corrected")]
        return [
            f"{self.kind.capitalize()} bootstrap of the {self.fit._title}: {what}.",
            "With 95% percentile intervals, and the Monte Carlo error of their ends:",
            self._table(),
            "Other 95% intervals:",
            pd.concat(others, axis=1),
        ]
