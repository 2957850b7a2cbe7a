"""`validate` and `cross_validate`: one-step predictions of counts that a fit has not seen."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lpafit.census.reader import as_census
from lpafit.census.transitions import pair, whole_steps
from lpafit.common.checks import instance, share
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block, Result
from lpafit.common.text import SIMULATED, counted, listing
from lpafit.engine.lanes import Flags, Ints
from lpafit.engine.workers import Pool
from lpafit.estimation.experiment.design import Design
from lpafit.estimation.fitting import likelihood_of, refit_with
from lpafit.estimation.likelihood import Likelihood, Observed, Point, explained
from lpafit.estimation.result import Fit

_PUBLIC = ["culture", "time", "stage", "observed", "predicted", "lower", "upper", "log_score"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(Result):
    """Scores of one-step predictions, made by `validate` or `cross_validate`.

    Attributes
    ----------
    rsquared : Series
        By stage, on the noise scale.
    skill : Series
        1 - (squared error) / (that of predicting no change); above 0, the model does better.
    coverage : Series
        The share of counts inside their 1 - alpha prediction intervals.
    log_score : Series
        The mean log probability of a count (the log density, for fractional data).
    nobs : int
        How many transitions were scored.
    table : DataFrame
        A row a count: `culture`, `time`, `stage`, `observed`, `predicted`, `lower`, `upper` and
        `log_score`.
    alpha : float
    notes : tuple of str
    """

    rsquared: pd.Series
    skill: pd.Series
    coverage: pd.Series
    log_score: pd.Series
    nobs: int
    table: pd.DataFrame
    alpha: float
    notes: tuple[str, ...]
    _title: str

    def _blocks(self) -> list[Block]:
        return [
            f"{self._title}: {counted(self.nobs, 'transition')}.",
            "One-step predictions. Skill is against a forecast of no change, and coverage should "
            f"be near {1 - self.alpha:g}:",
            pd.concat([self.rsquared, self.skill, self.coverage, self.log_score], axis=1),
        ]


def validate(fit: Fit, data: Any, *, alpha: float = 0.05) -> Validation:
    """Score a fit, without refitting, on another census.

    Transitions that the fit has seen are left out, and a note counts them.

    Parameters
    ----------
    fit : Fit
    data : DataFrame, path or dataset name
    alpha : float
        The prediction intervals are meant to cover 1 - alpha.
    """
    instance("fit", fit, Fit)
    known, census = fit._likelihood.design, as_census(data, fit.model)
    notes, first_t = list(census.notes), 0
    if census.origin is not None and known.census.origin is not None:
        # Dates are counted from each table's own first; these must be from the fit's.
        times = census.table["time"] + (census.origin - known.census.origin)
        census = replace(census, table=census.table.assign(time=times))
    step = pair(census.table, known.options.step, name=census.name).step
    if np.isclose(step, known.transitions.step, rtol=0.05):
        first_t = int(
            whole_steps((census.table["time"].min() - known.census.table["time"].min()) / step)
        )
    else:
        notes.append(
            f"These censuses are {step:g} apart, and those of the fit {known.transitions.step:g}. "
            "Both are taken as one step of the model, which is right only if the units differ."
        )
    fixed = {k: v for k, v in known.options.fixed.items() if "[" not in k}
    options = replace(known.options, fixed=fixed, start={})
    other = likelihood_of(census, fit.model, options, first_t)
    seen = _keys(other.observed).isin(_keys(fit._likelihood.observed))
    if seen.all():
        notes.append("The fit has seen all of these transitions, so the scores flatter it.")
    elif seen.any():
        notes.append(f"{counted(seen.sum(), 'transition')} that the fit has seen are left out.")
    table = _predictions(fit, other, seen.all() | ~seen, share("alpha", alpha), notes)
    label = SIMULATED if census.simulated else ""
    return _scored(table, fit, alpha, notes, f"The {fit._title}, scored on {census.name}{label}")


def cross_validate(
    fit: Fit,
    *,
    alpha: float = 0.05,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Validation:
    """Predict each culture from a fit to all the others.

    Parameters
    ----------
    fit : Fit
    alpha : float
        The prediction intervals are meant to cover 1 - alpha.
    workers, executor, progress
        As for `bootstrap`.
    """
    instance("fit", fit, Fit)
    cultures = fit._likelihood.observed.culture.names
    if len(cultures) < 2:
        raise LpafitError(
            "cross_validate leaves out a culture at a time, and there is only one. Fit the early "
            "censuses and give the later ones to `validate`."
        )
    chunks = [(fit, c, share("alpha", alpha)) for c in range(len(cultures))]
    parts = Pool(workers, executor, progress).map(_fold, chunks, "Cross-validation")
    notes = list(dict.fromkeys(note for _, said in parts for note in said))
    tables = [table for table, _ in parts if table is not None]
    if not tables:
        raise LpafitError(f"No culture could be predicted from the others. {notes[0]}")
    heading = f"The {fit._title}, with each culture left out in turn"
    return _scored(pd.concat(tables, ignore_index=True), fit, alpha, notes, heading)


def _keys(observed: Observed) -> pd.MultiIndex:
    counts = np.nan_to_num(np.hstack([observed.before, observed.values]), nan=-1.0).T
    culture, time = observed.index.get_level_values(0), observed.index.get_level_values(1)
    return pd.MultiIndex.from_arrays(
        [culture.astype(str), np.round(time.astype(float), 6), *counts]
    )


def _fold(fit: Fit, culture: int, alpha: float) -> tuple[pd.DataFrame | None, list[str]]:
    likelihood, notes = fit._likelihood, list[str]()
    (codes, names), stages = likelihood.observed.culture, list(likelihood.observed.columns)
    name, table = names[culture], fit.data.astype(dict.fromkeys(stages, float))
    table.loc[table["culture"] == name, stages] = np.nan
    try:
        rest = refit_with(fit, table)
        if not rest.converged:
            notes.append(f"The fit without culture {name} did not converge.")
        return _predictions(rest, likelihood, codes == culture, alpha, notes), notes
    except LpafitError as error:
        return None, [f"Culture {name} is not scored. {error}"]


def _borrowed(fit: Fit, design: Design, groups: Ints) -> Point:
    """The fit's estimates, laid out for another design, of whose noise groups these are needed."""
    values = {**fit._likelihood.design.options.fixed, **fit.params.drop(list(fit.unidentified))}
    theta = np.array([values.get(slot.name, np.nan) for slot in design.slots], dtype=float)
    own = {(group.set, group.level): g for g, group in enumerate(fit._likelihood.design.groups)}
    sigma = np.zeros((len(design.groups), *fit._point.sigma.shape[1:]))
    for g, group in enumerate(design.groups):
        if (group.set, group.level) in own:
            sigma[g] = fit._point.sigma[own[group.set, group.level]]
        elif g in groups:
            raise LpafitError(
                f"The fit has no Σ for cultures with {listing(sorted(group.set)) or 'nothing'} set"
                f"{f' at the level {group.level}' if group.level else ''}. Give both tables the "
                "same parameter columns."
            )
    return Point(np.append(theta, fit._point.theta[len(fit._likelihood.design.slots) :]), sigma)


def _predictions(
    fit: Fit, other: Likelihood, rows: Flags, alpha: float, notes: list[str]
) -> pd.DataFrame:
    observed, design = other.observed, other.design
    point = _borrowed(fit, design, np.unique(observed.group[rows]))
    predictive, wanted = other.predictive(point), observed.fitted & rows[:, None]
    lower, upper = predictive.interval(alpha)
    scored = wanted & ~np.isnan(lower)
    if lost := int(wanted.sum() - scored.sum()):
        needed = np.unique(design.slot[design.index.isin(observed.index[rows])])
        unknown = [design.slots[s].name for s in needed if s >= 0 and np.isnan(point.theta[s])]
        reason = f"the fit does not determine {listing(unknown) or 'their noise'}"
        notes.append(f"{counted(lost, 'count')} could not be scored: {reason}.")
    if not scored.any():
        raise LpafitError(f"There is nothing to score. {notes[-1] if lost else 'All is exact.'}")
    i, k = np.nonzero(scored)
    y, f, scale = observed.values[i, k], predictive.centre[i, k], predictive.scale
    with np.errstate(invalid="ignore"):
        value = scale.forward(y)
        error, naive = value - scale.forward(f), value - scale.forward(observed.before[i, k])
    table = observed.index[i].to_frame(index=False).assign(stage=np.array(observed.columns)[k])
    table = table.assign(observed=y, predicted=f, lower=lower[i, k], upper=upper[i, k])
    table["log_score"] = predictive.log_scores()[i, k]
    return table.assign(value=value, error=error, naive=naive).replace(
        {"error": {np.inf: np.nan, -np.inf: np.nan}, "naive": {np.inf: np.nan, -np.inf: np.nan}}
    )


def _scored(
    table: pd.DataFrame, fit: Fit, alpha: float, notes: list[str], heading: str
) -> Validation:
    rows = {}
    for stage in fit._likelihood.observed.columns:
        if len(own := table[table["stage"] == stage]):
            both = own.dropna(subset=["error", "naive"])
            naive = np.sum(both["naive"] ** 2)
            rows[stage] = (
                explained(own[["value"]].to_numpy(), own[["error"]].to_numpy())[0],
                1 - np.sum(both["error"] ** 2) / naive if naive > 0 else np.nan,
                own["observed"].between(own["lower"], own["upper"]).mean(),
                own["log_score"].mean(),
            )
    names = ["rsquared", "skill", "coverage", "log_score"]
    scores = pd.DataFrame.from_dict(rows, "index", columns=names).rename_axis("stage")
    return Validation(
        **{name: scores[name] for name in names},
        nobs=len(table[["culture", "time"]].drop_duplicates()),
        table=table[_PUBLIC],
        alpha=alpha,
        notes=tuple(notes),
        _title=heading,
    )
