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
from lpafit.estimation.exact.likelihood import ExactCounts
from lpafit.estimation.experiment.design import lay_out
from lpafit.estimation.likelihood import Likelihood, Point
from lpafit.estimation.optimising.precision import Precision
from lpafit.estimation.options import KAPPA, Options, checked_options
from lpafit.estimation.result import Fit
from lpafit.models.model import Model, ModelLike, as_model

MISFIT = -0.25  # an R² below this is no bad luck
_FEW = 10  # observations for each estimate, below which standard errors are optimistic


def fit(
    data: Any,
    model: ModelLike = "lpa",
    *,
    noise: str = "demographic",
    method: str = "cls",
    fixed: Mapping[str, Any] | None = None,
    vary: Mapping[str, str] | None = None,
    covariance: str = "full",
    noise_by: str | None = None,
    exact: Sequence[str] | None = None,
    offset: float = 0.0,
    drop_zeros: bool = False,
    start: Mapping[str, float] | None = None,
    step: float | None = None,
) -> Fit:
    """Fit a stochastic population map to a census.

    The table states the experiment. A column named after a parameter sets it for the step that
    leaves that row, and where it is blank the parameter is estimated. A stage whose parameters
    are all set is exact, and rows with the same parameters set share one Σ.

    Parameters
    ----------
    data : DataFrame, path or dataset name
    model : str, path or Model
    noise : {"demographic", "environmental", "mixed"}
        Normal errors on the square-root scale, the log scale, or one between them with an
        estimated `kappa`.
    method : {"cls", "ml", "counts"}
        Conditional least squares, maximum likelihood, or the likelihood of whole counts. The last
        is not biased by zeros; its Σ is always diagonal.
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

    Returns
    -------
    Fit
        Any reason to doubt it is in its `notes` and its summary. One that has not converged or is
        not identified also issues an LpafitWarning.
    """
    given = {k: v for k, v in locals().items() if k not in ("data", "model")}
    chosen = as_model(model)
    options = checked_options(chosen, **given)
    result = estimate(likelihood_of(as_census(data, chosen), chosen, options))
    if not result.converged:
        warn("The fit did not converge. Read its summary before using it.")
    elif result.unidentified:
        warn(f"The data do not identify {listing(result.unidentified)}. Read the fit's summary.")
    return result


def likelihood_of(census: Census, model: Model, options: Options, first_t: int = 0) -> Likelihood:
    """The kind of likelihood that the options ask for. `first_t` is t at the table's first time."""
    return ExactCounts(lay_out(census, model, options, first_t=first_t))


def estimate(likelihood: Likelihood, near: Fit | None = None) -> Fit:
    """Fit it. With `near`, a fit with much the same estimates, start from those."""
    found, design = likelihood.maximise(None if near is None else near.params), likelihood.design
    names, errors = np.array(likelihood.objective.names, dtype=object), found.precision
    notes = [
        *design.census.notes,
        *design.notes,
        *_doubts(likelihood, names, errors, found.converged),
        *_misfit(likelihood, found.point),
        *found.notes,
    ]
    return Fit(
        _likelihood=likelihood,
        _point=found.point,
        _covariance=errors.covariance,
        llf=found.llf,
        converged=found.converged,
        at_bound=tuple(names[errors.at_bound[: len(names)]]),
        unidentified=tuple(names[errors.unidentified[: len(names)]]),
        notes=tuple(notes),
    )


def refit(result: Fit, **changes: Any) -> Fit:
    """The same fit with other options, such as another method."""
    design = result._likelihood.design
    options = replace(design.options, **changes)
    if options == design.options:
        return result
    return estimate(likelihood_of(design.census, design.model, options), near=result)


def refit_with(result: Fit, table: pd.DataFrame) -> Fit:
    """The same fit of a table in which some counts are changed or blank."""
    design = result._likelihood.design
    census = replace(design.census, table=table)
    return estimate(likelihood_of(census, design.model, design.options), near=result)


def _misfit(likelihood: Likelihood, point: Point) -> list[str]:
    pairs = zip(likelihood.observed.columns, likelihood.predictive(point).rsquared(), strict=True)
    worse = [f"{stage} (R-squared {share:.3g})" for stage, share in pairs if share < MISFIT]
    if not worse:
        return []
    return [
        f"The model predicts {listing(worse)} clearly worse than a constant does, so doubt the "
        "estimates. Check that it suits these counts and their units: some models, such as the "
        "seasonal ones, are in densities scaled to about 1."
    ]


def _doubts(
    likelihood: Likelihood, names: np.ndarray, errors: Precision, converged: bool
) -> list[str]:
    notes, n, observations = [], len(names), likelihood.observed.fitted.sum()
    if not converged:
        notes.append(
            "The optimiser did not converge, so these may not be the best estimates. Give a "
            "`start`, fix a parameter, or check that the model suits these counts."
        )
    if len(lost := names[errors.unidentified[:n]]):
        notes.append(
            f"The data do not identify {listing(lost, 30)}: other values fit just as well. The "
            "estimate is arbitrary, and has no standard error. Fix it, or add data that bear on it."
        )
    for name in names[errors.at_bound[:n]]:
        meaning = " (at 0 the noise is demographic; at the top, environmental)"
        meaning = meaning if name == KAPPA else ""
        notes.append(
            f"{name} is at a bound{meaning}, so it has no standard error, and those of the others "
            f"take it as known. For an interval, use its profile (--profile {name})."
        )
    unexplained = np.isnan(np.diag(errors.covariance)) & ~errors.at_bound & ~errors.unidentified
    unexplained &= ~errors.jumps
    if errors.jumps.any():
        notes.append(
            f"{listing(names[errors.jumps[:n]])} is a threshold: the fit changes with it in jumps, "
            "so it was found by a scan and has no standard error. Those of the others take it as "
            "known. `mcmc` gives an interval."
        )
    if converged and unexplained[:n].any():
        notes.append(
            f"There is no standard error for {listing(names[unexplained[:n]])}: the counts that "
            "bear on it are fitted without error."
        )
    for name, groups in likelihood.design.borrowed_rates.items():
        notes.append(
            f"{name} was never counted in the cultures with {listing(groups)}, and the rate of the "
            f"others is used there. If it was imposed on them, add a column {name} that says so; "
            f"if it may differ, give vary={{{name!r}: 'treatment'}} (--vary {name}=treatment)."
        )
    if observations < _FEW * n:
        notes.append(
            f"There are only {observations} observations for {n} estimates, so the standard "
            "errors and intervals are likely too small."
        )
    elif errors.leaning.any():
        which = listing(names[errors.leaning[:n]])
        notes.append(
            f"A few transitions carry most of what is known of {which}, so the standard error may "
            "be far too small. Use the bootstrap, or the method 'ml'."
        )
    return notes
