"""`validate` and `cross_validate`: one-step predictions of counts that a fit has not seen."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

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
from lpafit.estimation.fitting import current, likelihood_of, refit_with
from lpafit.estimation.likelihood import Likelihood, Observed, Point, explained
from lpafit.estimation.result import Fit

_PUBLIC = ["culture", "time", "stage", "observed", "predicted", "lower", "upper", "log_score"]
_BLOCKS = 10  # of time, left out in turn
_SHORTEST_BLOCK = 2  # censuses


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
        How many transitions were scored; for a state-space fit, how many censuses.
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
    _unit: tuple[str, str]

    def _blocks(self) -> list[Block]:
        return [
            f"{self._title}: {counted(self.nobs, *self._unit)}.",
            "One-step predictions. Skill is against a forecast of no change, and coverage should "
            f"be near {1 - self.alpha:g}:",
            pd.concat([self.rsquared, self.skill, self.coverage, self.log_score], axis=1),
        ]


def validate(fit: Fit, data: Any, *, alpha: float = 0.05) -> Validation:
    """Score a fit, without refitting, on another census.

    Transitions that the fit has seen (the same culture, time and counts) are left out, and a note
    counts them.

    Parameters
    ----------
    fit : Fit
    data : DataFrame, path or dataset name
    alpha : float
        The prediction intervals are meant to cover 1 - alpha.
    """
    instance("fit", fit, Fit)
    fit, alpha = current(fit), share("alpha", alpha)
    known = fit._likelihood.design
    census = as_census(data, fit.model, hidden=known.options.hidden or ())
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
    if options.initial not in ("census", "exact"):
        # A given state, or a stationary one that was simulated, is that of the fit's own cultures.
        notes.append("These cultures start as their first counts say, whatever `initial` was.")
        options = replace(options, initial="census")
    other = likelihood_of(census, fit.model, options, first_t)
    seen = _keys(other.observed).isin(_keys(fit._likelihood.observed))
    if seen.all():
        notes.append(f"The fit has seen all of these {other.unit[1]}, so the scores flatter it.")
    elif seen.any():
        verb = "is" if seen.sum() == 1 else "are"
        notes.append(f"{counted(seen.sum(), *other.unit)} that the fit has seen {verb} left out.")
    table = _predictions(fit, other, seen.all() | ~seen, alpha, notes)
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
    """Predict each culture from a fit to all the others; or each part of a series, from the rest.

    A single series is cut into up to ten blocks of time, and so are cultures that each have
    estimates of their own. Each block's counts are hidden from a fit, which then predicts each of
    them one step ahead.

    Parameters
    ----------
    fit : Fit
    alpha : float
        The prediction intervals are meant to cover 1 - alpha.
    workers, executor, progress
        As for `bootstrap`.
    """
    instance("fit", fit, Fit)
    fit, alpha, pool = current(fit), share("alpha", alpha), Pool(workers, executor, progress)
    observed, design = fit._likelihood.observed, fit._likelihood.design
    if len(observed.culture.names) > 1 and not _each_on_its_own(design):
        folds = [_Fold(f"culture {name}", culture=name) for name in observed.culture.names]
        each = "row" if design.census.pairs else "culture"
        heading = f"The {fit._title}, with each {each} left out in turn"
    else:
        folds = _blocks(observed, fit._likelihood.unit[1])
        heading = f"The {fit._title}, with each of {len(folds)} blocks of time left out in turn"
    parts = pool.map(_scored_fold, [(fit, fold, alpha) for fold in folds], "Cross-validation")
    notes = list(dict.fromkeys(note for _, said in parts for note in said))
    tables = [table for table, _ in parts if table is not None]
    if not tables:
        raise LpafitError(f"No part of the census could be predicted from the rest. {notes[0]}")
    return _scored(pd.concat(tables, ignore_index=True), fit, alpha, notes, heading)


def _each_on_its_own(design: Design) -> bool:
    """Whether `vary` or `noise_by` names a column in which no two cultures share a level."""
    cultures = pd.Series(design.culture.codes)
    return any(cultures.groupby(own.codes).nunique().max() == 1 for own in design.levels.values())


def _keys(observed: Observed) -> pd.MultiIndex:
    counts = np.nan_to_num(np.hstack([observed.before, observed.values]), nan=-1.0).T
    culture, time = observed.index.get_level_values(0), observed.index.get_level_values(1)
    return pd.MultiIndex.from_arrays(
        [culture.astype(str), np.round(time.astype(float), 6), *counts]
    )


class _Fold(NamedTuple):
    """What is left out: one culture, or the times from `first` to `last` in all."""

    name: str
    culture: str | None = None
    first: float = -np.inf
    last: float = np.inf

    def holds(self, table: pd.DataFrame) -> Flags:
        within = table["time"].between(self.first, self.last)
        return np.asarray(within if self.culture is None else table["culture"] == self.culture)


def _blocks(observed: Observed, unit: str) -> list[_Fold]:
    times = np.unique(observed.index.get_level_values(1)[observed.fitted.any(axis=1)])
    if (n := min(_BLOCKS, len(times) // _SHORTEST_BLOCK)) < 3:
        raise LpafitError(
            f"cross_validate needs {3 * _SHORTEST_BLOCK} {unit} to predict in a series, or "
            f"cultures that share their estimates, and there are {len(times)}. Add censuses."
        )
    return [
        _Fold(f"the times {own[0]:g} to {own[-1]:g}", first=own[0], last=own[-1])
        for own in np.array_split(times, n)
    ]


def _scored_fold(fit: Fit, fold: _Fold, alpha: float) -> tuple[pd.DataFrame | None, list[str]]:
    likelihood, notes = fit._likelihood, list[str]()
    columns = list(likelihood.observed.columns)
    table = fit.data.astype(dict.fromkeys(columns, float))
    table.loc[fold.holds(table), columns] = np.nan
    try:
        rest = refit_with(fit, table)
        if not rest.converged:
            notes.append(f"The fit without {fold.name} did not converge.")
        rows = fold.holds(likelihood.observed.index.to_frame(index=False))
        return _predictions(rest, likelihood, rows, alpha, notes), notes
    except LpafitError as error:
        return None, [f"The fit without {fold.name} cannot predict what it left out. {error}"]


def _borrowed(fit: Fit, point: Point, other: Likelihood, groups: Ints) -> Point:
    """A point of the fit, laid out for another census, of whose noise groups these are needed."""
    design, known, wanted = other.design, fit._likelihood.objective, other.objective
    estimates = pd.Series(point.theta[: len(known.names)], known.names).drop(list(fit.unidentified))
    values = {**fit._likelihood.design.options.fixed, **estimates}
    theta = np.where(wanted.lower == wanted.upper, wanted.lower, 0.0)
    theta[: len(design.slots)] = [values.get(slot.name, np.nan) for slot in design.slots]
    for name, a in wanted.extras.items():
        theta[a] = point.theta[known.extras[name]] if name in known.extras else np.nan
    own = {(group.set, group.level): g for g, group in enumerate(fit._likelihood.design.groups)}
    sigma = np.zeros((len(design.groups), *fit._point.sigma.shape[1:]))
    for g, group in enumerate(design.groups):
        if (group.set, group.level) in own:
            places, source = wanted.spreads[g], known.spreads[own[group.set, group.level]]
            sigma[g], both = point.sigma[own[group.set, group.level]], (places >= 0) & (source >= 0)
            theta[places[both]] = point.theta[source[both]]
        elif g in groups:
            raise LpafitError(
                f"The fit has no Σ for cultures with {listing(sorted(group.set)) or 'nothing'} set"
                f"{f' at the level {group.level}' if group.level else ''}. Give both tables the "
                "same parameter columns."
            )
    return Point(theta, sigma)


def _predictions(
    fit: Fit, other: Likelihood, rows: Flags, alpha: float, notes: list[str]
) -> pd.DataFrame:
    observed, design = other.observed, other.design
    groups, wanted = np.unique(observed.group[rows]), observed.fitted & rows[:, None]
    point, wider = (
        _borrowed(fit, own, other, groups)
        for own in (fit._point, fit._likelihood.unshrunk(fit._point))
    )
    predictive, (lower, upper) = other.predictive(point), other.predictive(wider).interval(alpha)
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
    error, naive = (np.where(np.isfinite(own), own, np.nan) for own in (error, naive))
    return table.assign(value=value, error=error, naive=naive)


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
        _unit=fit._likelihood.unit,
    )
