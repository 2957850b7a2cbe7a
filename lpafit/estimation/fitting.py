"""`fit`: from a census to a Fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lpafit.census.reader import as_census
from lpafit.common.errors import LpafitError, warn
from lpafit.common.text import listing
from lpafit.engine.lanes import Flags, Floats
from lpafit.estimation.exact import admissible
from lpafit.estimation.exact.objective import Objective, Solution, objective_of
from lpafit.estimation.exact.predictive import explained, residuals
from lpafit.estimation.experiment.design import Design, lay_out
from lpafit.estimation.optimising.precision import Precision, precision
from lpafit.estimation.optimising.search import search, search_from, with_spreads
from lpafit.estimation.options import checked_options
from lpafit.estimation.result import Fit
from lpafit.models.model import ModelLike, as_model

MISFIT = -0.25  # an R² below this is no bad luck
_FEW = 10  # observations for each estimate, below which standard errors are optimistic
_NOISELESS = 1e4  # a variance within this factor of the floor is no variance
_COLLINEAR = 1e-8  # the least eigenvalue of a correlation matrix that is not singular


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
    result = estimate(lay_out(as_census(data, chosen), chosen, options))
    if not result.converged:
        warn("The fit did not converge. Read its summary before using it.")
    elif result.unidentified:
        warn(f"The data do not identify {listing(result.unidentified)}. Read the fit's summary.")
    return result


def estimate(design: Design, near: Fit | None = None) -> Fit:
    """Fit a design. With `near`, a fit with much the same estimates, start from those."""
    admissible.check(design)
    objective = objective_of(design)
    start = None if near is None else _carried_over(objective, near)
    found = search(design, objective) if start is None else search_from(design, objective, start)
    errors = precision(design, objective, found.theta)
    if not found.converged and errors.unidentified.any():
        # Drifting along a flat direction is no failure of the rest.
        found = objective.holding(errors.unidentified).solve(found.theta)
        errors = precision(design, objective, found.theta)
    return _assemble(design, objective, found, errors)


def refit(result: Fit, **changes: Any) -> Fit:
    """The same fit with other options, such as another method."""
    design = result._design
    options = replace(design.options, **changes)
    if options == design.options:
        return result
    return estimate(lay_out(design.census, design.model, options), near=result)


def refit_with(result: Fit, table: pd.DataFrame) -> Fit:
    """The same fit of a table in which some counts are changed or blank."""
    design = result._design
    census = replace(design.census, table=table)
    return estimate(lay_out(census, design.model, design.options), near=result)


def _carried_over(objective: Objective, near: Fit) -> Floats | None:
    if not set(objective.names) <= set(near.params.index):
        return None
    theta = np.clip(0.0, objective.packed.lower, objective.packed.upper)
    theta[: len(objective.names)] = near.params[list(objective.names)]
    return with_spreads(objective, objective.with_rates(theta))


def _assemble(design: Design, objective: Objective, found: Solution, errors: Precision) -> Fit:
    names, n = np.array(objective.names, dtype=object), len(objective.names)
    final = objective.likelihood().evaluate(found.theta)
    degenerate = _degenerate(design, objective, found.theta, final.sigma)
    if degenerate and design.options.method != "cls":
        raise LpafitError(f"The likelihood has no maximum. {degenerate} Or use the method 'cls'.")
    converged = bool(found.converged and errors.curved)
    notes = [
        *design.census.notes,
        *design.notes,
        *_doubts(design, names, errors, converged),
        *_misfit(design, objective, found.theta),
        *([f"There is no log-likelihood. {degenerate}"] if degenerate else []),
    ]
    return Fit(
        _design=design,
        _objective=objective,
        _theta=found.theta,
        _sigma=final.sigma,
        _covariance=errors.covariance,
        llf=math.nan if degenerate or not math.isfinite(final.loss) else -final.loss,
        converged=converged,
        at_bound=tuple(names[errors.at_bound[:n]]),
        unidentified=tuple(names[errors.unidentified[:n]]),
        notes=tuple(notes),
    )


def _misfit(design: Design, objective: Objective, theta: Floats) -> list[str]:
    scale = objective.scale(theta)
    shares = explained(scale.forward(design.y), residuals(design, scale, theta))
    pairs = zip(design.model.stages, shares, strict=True)
    worse = [f"{stage} (R-squared {share:.3g})" for stage, share in pairs if share < MISFIT]
    return [
        f"The model predicts {listing(worse)} clearly worse than a constant does, so doubt the "
        "estimates. Check that it suits these counts and their units: some models, such as the "
        "seasonal ones, are in densities scaled to about 1."
    ] * bool(worse)


def _degenerate(design: Design, objective: Objective, theta: Floats, sigma: Floats) -> str:
    """Why a Σ is singular, if one is."""
    p = objective.packed
    variances = np.diagonal(sigma, axis1=1, axis2=2)
    noiseless: Flags = (design.sizes > 0) & (variances < _NOISELESS * p.floor)
    if design.options.method == "counts":
        # σ can shrink without limit when every count is its prediction, rounded.
        missed = design.terms & ~(np.abs(design.y - design.predict(theta)) < 0.5)
        for k in range(missed.shape[1]):
            noiseless[:, k] = np.bincount(design.group, missed[:, k], len(sigma)) == 0
        noiseless &= design.sizes > 0
    for group, matrix, silent, sizes in zip(
        design.groups, sigma, noiseless, design.sizes, strict=True
    ):
        where = f" in the group {group.name!r}" if len(sigma) > 1 else ""
        if silent.any():
            stages = listing(np.array(design.model.stages)[silent])
            return (
                f"The model predicts {stages}{where} without error, so the variance is 0. Declare "
                "such a stage with `exact`, and fix the parameters that only it holds."
            )
        own = matrix[np.ix_(sizes > 0, sizes > 0)]
        root = np.sqrt(np.diag(own))
        if np.linalg.eigvalsh(own / root / root[:, None]).min(initial=1) < _COLLINEAR:
            return (
                f"The residuals{where} are too few, or too closely correlated, for a full Σ. Use a "
                "diagonal covariance."
            )
    return ""


def _doubts(design: Design, names: np.ndarray, errors: Precision, converged: bool) -> list[str]:
    notes, n = [], len(names)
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
        meaning = " (at 0 the noise is demographic; at the top, environmental)" * (name == "kappa")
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
    for name, groups in design.borrowed_rates.items():
        notes.append(
            f"{name} was never counted in the cultures with {listing(groups)}, and the rate of the "
            f"others is used there. If it was imposed on them, add a column {name} that says so; "
            f"if it may differ, give vary={{{name!r}: 'treatment'}} (--vary {name}=treatment)."
        )
    if design.terms.sum() < _FEW * n:
        notes.append(
            f"There are only {design.terms.sum()} observations for {n} estimates, so the standard "
            "errors and intervals are likely too small."
        )
    elif errors.leaning.any():
        which = listing(names[errors.leaning[:n]])
        notes.append(
            f"A few transitions carry most of what is known of {which}, so the standard error may "
            "be far too small. Use the bootstrap, or the method 'ml'."
        )
    return notes
