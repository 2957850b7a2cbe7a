"""`validate` and `cross_validate`: one-step predictions of counts that a fit has not seen."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from lpafit.census.reader import as_census
from lpafit.census.transitions import pair, whole_steps
from lpafit.common.checks import instance, share
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block, Result
from lpafit.common.text import SIMULATED, counted, listing
from lpafit.engine.lanes import Flags, Floats
from lpafit.engine.workers import Pool
from lpafit.estimation.exact.admissible import check_zeros
from lpafit.estimation.exact.kernels.counts import bins
from lpafit.estimation.exact.predictive import explained, spreads
from lpafit.estimation.experiment.design import Design, lay_out
from lpafit.estimation.fitting import refit_with
from lpafit.estimation.result import Fit
from lpafit.estimation.summary import title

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
    known, census = fit._design, as_census(data, fit.model)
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
    design = lay_out(
        census, fit.model, replace(known.options, fixed=fixed, start={}), first_t=first_t
    )
    check_zeros(design)
    seen = _keys(design).isin(_keys(known))
    if seen.all():
        notes.append("The fit has seen all of these transitions, so the scores flatter it.")
    elif seen.any():
        notes.append(f"{counted(seen.sum(), 'transition')} that the fit has seen are left out.")
    table = _predictions(fit, design, seen.all() | ~seen, share("alpha", alpha), notes)
    label = SIMULATED * census.simulated
    return _scored(table, fit, alpha, notes, f"The {title(known)}, scored on {census.name}{label}")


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
    cultures = fit._design.culture.names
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
    heading = f"The {title(fit._design)}, with each culture left out in turn"
    return _scored(pd.concat(tables, ignore_index=True), fit, alpha, notes, heading)


def _keys(design: Design) -> pd.MultiIndex:
    counts = np.nan_to_num(np.hstack([design.x, design.y]), nan=-1.0).T
    culture, time = design.index.get_level_values(0), design.index.get_level_values(1)
    return pd.MultiIndex.from_arrays(
        [culture.astype(str), np.round(time.astype(float), 6), *counts]
    )


def _fold(fit: Fit, culture: int, alpha: float) -> tuple[pd.DataFrame | None, list[str]]:
    design, stages, notes = fit._design, list(fit.model.stages), list[str]()
    name, table = design.culture.names[culture], fit.data.astype(dict.fromkeys(stages, float))
    table.loc[table["culture"] == name, stages] = np.nan
    try:
        rest = refit_with(fit, table)
        if not rest.converged:
            notes.append(f"The fit without culture {name} did not converge.")
        return _predictions(rest, design, design.culture.codes == culture, alpha, notes), notes
    except LpafitError as error:
        return None, [f"Culture {name} is not scored. {error}"]


def _borrowed(fit: Fit, design: Design, rows: Flags) -> tuple[Floats, Floats]:
    """The fit's estimates and standard deviations, laid out for another design."""
    values = {**fit._design.options.fixed, **fit.params.drop(list(fit.unidentified))}
    theta = np.array([values.get(slot.name, np.nan) for slot in design.slots], dtype=float)
    own = {(group.set, group.level): g for g, group in enumerate(fit._design.groups)}
    sigma = np.zeros((len(design.groups), *fit._sigma.shape[1:]))
    for g, group in enumerate(design.groups):
        if (group.set, group.level) in own:
            sigma[g] = fit._sigma[own[group.set, group.level]]
        elif (design.group[rows] == g).any():
            raise LpafitError(
                f"The fit has no Σ for cultures with {listing(sorted(group.set)) or 'nothing'} set"
                f"{f' at the level {group.level}' if group.level else ''}. Give both tables the "
                "same parameter columns."
            )
    return theta, spreads(sigma, design.group)


def _predictions(
    fit: Fit, design: Design, rows: Flags, alpha: float, notes: list[str]
) -> pd.DataFrame:
    theta, sd = _borrowed(fit, design, rows)
    scale, f, wanted = fit._scale, design.predict(theta), design.terms & rows[:, None]
    scored = wanted & ~np.isnan(f + sd)
    if lost := int(wanted.sum() - scored.sum()):
        needed = np.unique(design.slot[rows & (wanted & ~scored).any(axis=1)])
        unknown = [design.slots[s].name for s in needed if s >= 0 and np.isnan(theta[s])]
        reason = f"the fit does not determine {listing(unknown) or 'their noise'}"
        notes.append(f"{counted(lost, 'count')} could not be scored: {reason}.")
    if not scored.any():
        raise LpafitError(f"There is nothing to score. {notes[-1] if lost else 'All is exact.'}")
    i, k = np.nonzero(scored)
    y, f, sd = design.y[i, k], f[i, k], sd[i, k]
    value, middle = scale.forward(y), scale.forward(f)
    reach = NormalDist().inv_cdf(1 - alpha / 2) * sd
    lower, upper = scale.inverse(middle - reach), scale.inverse(middle + reach)
    with np.errstate(invalid="ignore", divide="ignore"):
        error, naive = value - middle, value - scale.forward(design.x[i, k])
        score = np.log(scale.slope(y) / (sd * np.sqrt(2 * np.pi))) - 0.5 * (error / sd) ** 2
        if design.whole:
            score, lower, upper = bins(scale, y, f, sd)[2], np.rint(lower), np.rint(upper)
        elif (y == 0).any():  # the mass that is clipped to 0, in place of a density
            from scipy.special import log_ndtr

            score = np.where(y == 0, log_ndtr(error / sd), score)
    table = design.index[i].to_frame(index=False).assign(stage=np.array(fit.model.stages)[k])
    table = table.assign(observed=y, predicted=f, lower=lower, upper=upper, log_score=score)
    return table.assign(value=value, error=error, naive=naive).replace(
        {"error": {np.inf: np.nan, -np.inf: np.nan}, "naive": {np.inf: np.nan, -np.inf: np.nan}}
    )


def _scored(
    table: pd.DataFrame, fit: Fit, alpha: float, notes: list[str], heading: str
) -> Validation:
    rows = {}
    for stage in fit.model.stages:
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
