"""`profile`: likelihood-ratio curves and intervals."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lpafit.common.checks import instance, one_of, share, whole
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block, Result
from lpafit.common.text import figure
from lpafit.estimation.fitting import current, refit
from lpafit.estimation.optimising.tracing import critical_deviance, trace
from lpafit.estimation.result import Fit

MOST_POINTS = 2_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile(Result):
    """The profile likelihood of one parameter, made by `profile`.

    Attributes
    ----------
    name : str
    estimate : float
        Where the likelihood is highest.
    lower, upper : float
        The outermost ends of the interval. One is the parameter's bound, which may be infinite,
        where the data rule out nothing on that side.
    pieces : DataFrame
        The `lower` and `upper` end of each stretch of the interval. There is usually one.
    alpha : float
    critical : float
        The deviance at the ends. It is above chi-square's quantile in a short series.
    table : DataFrame
        `value`, the highest log-likelihood `llf` there, and `deviance`: twice its drop.
    notes : tuple of str
    """

    name: str
    estimate: float
    lower: float
    upper: float
    pieces: pd.DataFrame
    alpha: float
    critical: float
    table: pd.DataFrame
    notes: tuple[str, ...]
    _title: str

    def _blocks(self) -> list[Block]:
        stretches = (f"{figure(low)} to {figure(high)}" for low, high in self.pieces.to_numpy())
        return [
            f"Profile likelihood of {self.name} in the {self._title}.",
            f"Estimate {figure(self.estimate)}; {100 * (1 - self.alpha):g}% interval "
            f"{', and '.join(stretches)}.",
        ]


def profile(fit: Fit, name: str, *, alpha: float = 0.05, points: int = 41) -> Profile:
    """The profile likelihood of one estimate, and the interval that it gives.

    All other estimates, and Σ, are fitted again at each value. Unlike a Wald interval, this one
    follows a lopsided likelihood, holds for an estimate at a bound, and has a piece for each
    optimum that fits well enough. In a linear model it is the t interval.

    Parameters
    ----------
    fit : Fit
        Least squares has no likelihood of its own, so for "cls" that of "ml" is profiled.
    name : str
        One of ``fit.params.index``.
    alpha : float
    points : int
        How many values the curve has, up to 2,000; more are added if there are several pieces.
    """
    instance("fit", fit, Fit)
    fit, alpha, notes = current(fit), share("alpha", alpha), []
    points, names = whole("points", points, most=MOST_POINTS), fit._likelihood.objective.names
    index = names.index(one_of("estimate", name, names))
    require_likelihood(fit)
    starts = list(fit._optima)
    if not fit._likelihood.objective.is_likelihood:
        notes.append("This is the profile of the normal likelihood: its peak is the 'ml' estimate.")
        fit = refit(fit, method="ml")
    likelihood, objective = fit._likelihood, fit._likelihood.objective
    # An estimate at a bound has no degrees of freedom of its own, and takes the least of the rest.
    like = int(np.argmin(fit._freedom)) if name in fit.at_bound else index
    critical = critical_deviance(alpha, fit._freedom[like], likelihood.widening(fit._point)[like])
    if not objective.free[index]:
        objective = objective.joint()
        notes.append(f"{name} was counted. Its profile joins that count with the census.")
    found = trace(
        objective,
        fit._point.theta,
        index,
        alpha,
        points,
        critical=critical,
        rivals=starts[1:],
        search=likelihood.search,
    )
    bounds = (objective.lower[index], objective.upper[index])
    for side, end, bound in zip(
        ("lower", "upper"), (found.lower, found.upper), bounds, strict=True
    ):
        if end == bound:
            notes.append(f"The data set no {side} limit: the interval runs to the bound, {end:g}.")
    if len(found.pieces) > 1:
        notes.append(
            f"The interval is in {len(found.pieces)} pieces, since quite different estimates fit "
            "nearly as well. If only one makes sense, bound the parameter in the model file."
        )
    if not found.converged:
        notes.append("Some points did not converge, so the interval may be too narrow.")
    if found.improved:
        notes.append(
            f"The profile found a better fit than the estimate, near {name} = "
            f"{figure(found.estimate)}. Fit again, with that as a `start` (--start)."
        )
    curve = {"value": found.values, "llf": -found.loss - found.deviances / 2}
    return Profile(
        name=name,
        estimate=found.estimate,
        lower=found.lower,
        upper=found.upper,
        pieces=pd.DataFrame(found.pieces, columns=["lower", "upper"]),
        alpha=alpha,
        critical=critical,
        table=pd.DataFrame({**curve, "deviance": found.deviances}),
        notes=tuple(notes),
        _title=fit._title,
    )


def require_likelihood(fit: Fit) -> None:
    """Refuse a fit whose Σ is singular."""
    if not math.isfinite(fit.llf):
        reason = next((note for note in fit.notes if "log-likelihood" in note), "")
        raise LpafitError(f"This needs a likelihood, and the fit has none. {reason}".strip())
