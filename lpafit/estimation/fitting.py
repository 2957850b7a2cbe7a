"""`fit`: from a census to a Fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lpafit.census.reader import as_census
from lpafit.census.table import Census
from lpafit.common.errors import warn
from lpafit.common.text import listing
from lpafit.engine.lanes import Floats
from lpafit.estimation.doubts import doubts
from lpafit.estimation.exact.animals import WholeAnimals
from lpafit.estimation.exact.likelihood import ExactCounts
from lpafit.estimation.experiment.design import lay_out
from lpafit.estimation.likelihood import Likelihood, Optimum
from lpafit.estimation.optimising.objective import Solution
from lpafit.estimation.optimising.optima import SAME, rivals
from lpafit.estimation.options import Options, checked_options
from lpafit.estimation.result import Fit
from lpafit.models.model import Model, ModelLike, as_model


def fit(
    data: Any,
    model: ModelLike = "lpa",
    *,
    noise: str = "demographic",
    method: str | None = None,
    fixed: Mapping[str, Any] | None = None,
    vary: Mapping[str, str] | None = None,
    covariance: str = "full",
    noise_by: str | None = None,
    exact: Sequence[str] | None = None,
    offset: float = 0.0,
    drop_zeros: bool = False,
    start: Mapping[str, float] | None = None,
    step: float | None = None,
    observation: str | Mapping[str, str] | None = None,
    detection: float | str | Mapping[str, float | str] | None = None,
    hidden: Sequence[str] | str | None = None,
    initial: str | Mapping[str, float] = "census",
) -> Fit:
    """Fit a stochastic population map to a census.

    The table states the experiment. A column named after a parameter sets it for the step that
    leaves that row, and where it is blank the parameter is estimated. A stage whose parameters
    are all set is exact, and rows with the same parameters set share one Σ.

    Parameters
    ----------
    data : DataFrame, path or dataset name
    model : str, path or Model
    noise : {"demographic", "environmental", "mixed", "poisson", "negative-binomial"}
        Normal errors on the square-root scale, the log scale, or one between them with an
        estimated `kappa`. The last two are laws for whole animals, with exact likelihoods; the
        negative binomial's variance is m + kappa m².
    method : {"cls", "ml", "counts"}, optional
        Conditional least squares, maximum likelihood, or the likelihood of whole counts. The last
        is not biased by zeros; its Σ is always diagonal. The default is "cls", except that a law
        for the noise, or counting error, has its own likelihood.
    fixed : mapping, optional
        Values that are not estimated, such as ``{"mu_l": 0.2}``. A list repeats from the table's
        first time. A column's value goes before a fixed one.
    vary : mapping, optional
        ``{"b": "flour"}`` estimates ``b[wheat]``, ``b[corn]`` and so on, one for each level of the
        column. ``"culture"`` and ``"treatment"`` are always available.
    covariance : {"full", "diagonal"}
    noise_by : str, optional
        A column whose levels each get a Σ of their own.
    exact : sequence of str, optional
        The stages that have no noise, in place of those inferred; ``[]`` for none.
    offset : float
        Environmental noise acts on ln(count + offset).
    drop_zeros : bool
        Leave out, stage by stage, counts that are 0 or that a 0 makes the model predict as 0.
    start : mapping, optional
        One more place to start the search from. It is rarely needed.
    step : float, optional
        The time that one step of the model takes; by default the commonest interval.
    observation : str or mapping, optional
        The law of the counting error, for all stages or for each: "poisson", "negative-binomial",
        "binomial", "lognormal" or "normal". It adds estimates such as ``N.error`` (the sd) and
        ``N.kappa``. "exact" has no error, but bridges gaps. This, `hidden` or a model's
        [observe] table makes it a state-space fit (docs/counting-error.md).
    detection : float, str or mapping, optional
        The share that is counted: a number, a column's name, or "estimate". By default 1.
    hidden : sequence of str, optional
        The stages that were never counted. A missing column alone never hides one.
    initial : {"census", "exact", "stationary"} or mapping
        The first state of a state-space fit: as its count says, the count itself, drawn from the
        stationary distribution, or given, as in ``{"N": 7}``.

    Returns
    -------
    Fit
        Any reason to doubt it is in its `notes` and its summary. One that has not converged or is
        not identified also issues an LpafitWarning.
    """
    given = {k: v for k, v in locals().items() if k not in ("data", "model")}
    chosen = as_model(model)
    options = checked_options(chosen, **given)
    census = as_census(data, chosen, hidden=options.hidden)
    result = estimate(likelihood_of(census, chosen, options))
    if not result.converged:
        warn("The fit did not converge. Read its summary before using it.")
    elif result.unidentified:
        warn(f"The data do not identify {listing(result.unidentified)}. Read the fit's summary.")
    return result


def likelihood_of(census: Census, model: Model, options: Options, first_t: int = 0) -> Likelihood:
    """The kind of likelihood that the options ask for. `first_t` is t at the table's first time."""
    if options.filtered(model):
        from lpafit.estimation.filtering.likelihood import filtered

        return filtered(census, model, options, first_t)
    if options.by_law:
        options = replace(options, method="counts")
    design = lay_out(census, model, options, first_t=first_t)
    return WholeAnimals(design) if options.by_law else ExactCounts(design)


def _optima(likelihood: Likelihood, near: Fit | None) -> tuple[Optimum, Floats]:
    """The best optimum and its rivals' θ. The rivals of `near` are followed too."""
    found = likelihood.maximise(None if near is None else near.params)
    objective, others = likelihood.restored(found.record).objective, list(found.others)
    names = list(objective.names)
    if near is not None and len(near._rivals) and set(names) <= set(near.params.index):
        for rival in near.optima[names].to_numpy()[1:]:
            start = np.append(rival, found.point.theta[len(names) :])
            others.append(objective.solve(np.clip(start, objective.lower, objective.upper)))
    if not others:
        return found, np.empty((0, len(objective)))

    def solution() -> Solution:
        return Solution(found.point.theta, objective.evaluate(found.point.theta).loss, True)

    best = min(others, key=lambda one: (not one.converged, one.loss))
    if not found.others and best.converged and best.loss < solution().loss - SAME:
        others.append(solution())
        found = likelihood.maximise(pd.Series(best.theta[: len(names)], names))
    thetas = [one.theta for one in rivals(objective, solution(), others)]
    return found, np.reshape(thetas, (len(thetas), len(objective)))


def estimate(likelihood: Likelihood, near: Fit | None = None) -> Fit:
    """Fit it. With `near`, a fit with much the same estimates, start from those."""
    (found, others), design = _optima(likelihood, near), likelihood.design
    likelihood = likelihood.restored(found.record)
    names, errors = np.array(likelihood.objective.names, dtype=object), found.precision
    result = Fit(
        _rivals=others,
        _likelihood=likelihood,
        _point=found.point,
        _covariance=errors.covariance,
        llf=found.llf,
        converged=found.converged,
        at_bound=tuple(names[errors.at_bound[: len(names)]]),
        unidentified=tuple(names[errors.unidentified[: len(names)]]),
        notes=(),
    )
    notes = (*design.census.notes, *design.notes, *doubts(result), *found.notes)
    object.__setattr__(result, "notes", notes)  # a copy would lose what `doubts` has computed
    return result


def current(result: Fit) -> Fit:
    """The fit; or, if an earlier release made it on another layout, the same fit made again."""
    if not result._outdated:
        return result
    warn(
        "This fit was saved by an earlier release, which laid its census out otherwise, so it was "
        "fitted again first."
    )
    return estimate(result._likelihood)


def refit(result: Fit, **changes: Any) -> Fit:
    """The same fit with other options, such as another method."""
    design = result._likelihood.design
    options = replace(design.options, **changes)
    if options == design.options:
        return current(result)
    return estimate(likelihood_of(design.census, design.model, options), near=result)


def refit_with(result: Fit, table: pd.DataFrame) -> Fit:
    """The same fit of a table in which some counts are changed or blank."""
    design = result._likelihood.design
    census = replace(design.census, table=table)
    return estimate(likelihood_of(census, design.model, design.options), near=result)
