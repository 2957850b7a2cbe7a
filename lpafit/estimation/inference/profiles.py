"""`profile`: likelihood-ratio curves and intervals."""

import math
from dataclasses import dataclass

import pandas as pd

from lpafit.common.checks import instance, one_of, share, whole
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block, Result
from lpafit.common.text import figure
from lpafit.estimation.optimising.tracing import trace
from lpafit.estimation.result import Fit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile(Result):
    """The profile likelihood of one parameter, made by `profile`.

    Attributes
    ----------
    name : str
    estimate : float
        Where the likelihood is highest.
    lower, upper : float
        The ends of the interval. One is the parameter's bound, which may be infinite, where the
        data rule out nothing on that side.
    alpha : float
    table : DataFrame
        `value`, the highest log-likelihood `llf` there, and `deviance`: twice its drop.
    notes : tuple of str
    """

    name: str
    estimate: float
    lower: float
    upper: float
    alpha: float
    table: pd.DataFrame
    notes: tuple[str, ...]
    _title: str

    def _blocks(self) -> list[Block]:
        return [
            f"Profile likelihood of {self.name} in the {self._title}.",
            f"Estimate {figure(self.estimate)}; {100 * (1 - self.alpha):g}% interval "
            f"{figure(self.lower)} to {figure(self.upper)}.",
        ]


def profile(fit: Fit, name: str, *, alpha: float = 0.05, points: int = 41) -> Profile:
    """The profile likelihood of one estimate, and the interval that it gives.

    All other estimates, and Σ, are fitted again at each value. Unlike a Wald interval, this one
    follows a lopsided likelihood, and holds for an estimate at a bound.

    Parameters
    ----------
    fit : Fit
        Least squares has no likelihood of its own, so for "cls" that of "ml" is profiled.
    name : str
        One of ``fit.params.index``.
    alpha : float
    points : int
        How many values the curve has.
    """
    instance("fit", fit, Fit)
    index = fit._likelihood.objective.names.index(
        one_of("estimate", name, fit._likelihood.objective.names)
    )
    require_likelihood(fit)
    notes, objective = [], fit._likelihood.objective.likelihood()
    if not objective.free[index]:
        objective = objective.joint()
        notes.append(f"{name} was counted. Its profile joins that count with the census.")
    if fit.options["method"] == "cls":
        notes.append("This is the profile of the normal likelihood: its peak is the 'ml' estimate.")
    found = trace(
        objective, fit._point.theta, index, share("alpha", alpha), whole("points", points)
    )
    bounds = (objective.lower[index], objective.upper[index])
    for side, end, bound in zip(
        ("lower", "upper"), (found.lower, found.upper), bounds, strict=True
    ):
        if end == bound:
            notes.append(f"The data set no {side} limit: the interval runs to the bound, {end:g}.")
    if not found.converged:
        notes.append("Some points did not converge, so the interval may be too narrow.")
    if found.improved:
        notes.append("The profile found a better fit than the estimate. Fit again, with a `start`.")
    curve = {"value": found.values, "llf": -found.loss - found.deviances / 2}
    return Profile(
        name=name,
        estimate=found.estimate,
        lower=found.lower,
        upper=found.upper,
        alpha=alpha,
        table=pd.DataFrame({**curve, "deviance": found.deviances}),
        notes=tuple(notes),
        _title=fit._title,
    )


def require_likelihood(fit: Fit) -> None:
    """Refuse a fit whose Σ is singular."""
    if not math.isfinite(fit.llf):
        reason = next((note for note in fit.notes if "log-likelihood" in note), "")
        raise LpafitError(f"This needs a likelihood, and the fit has none. {reason}".strip())
