"""One series of a survey, from its cells to its row."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lpafit.census.reader import Reader
from lpafit.common.errors import LpafitError
from lpafit.diagnostics.density import density_dependence
from lpafit.engine.workers import Pool
from lpafit.estimation.fitting import estimate, likelihood_of
from lpafit.estimation.options import checked_options
from lpafit.estimation.result import Fit
from lpafit.models.model import Model
from lpafit.studies.arguments import reason
from lpafit.studies.choosing import Choice, Contest, unopposed
from lpafit.studies.fates import fate_of
from lpafit.studies.series.splitting import Series
from lpafit.uncertainty.bootstrap import bootstrap
from lpafit.uncertainty.classification import classify

_ALONE: dict[str, Any] = {"workers": 1, "progress": False}
# The columns that are no estimates, with what they hold for a series that failed.
_CHOSEN = {"model": "", "noise": "", "observation": "", "weight": np.nan}
_FITTED = {"nobs": 0, "llf": np.nan, "converged": False, "attractor": "", "lyapunov": np.nan}
_DENSITY = {"density_pvalue": np.nan, "density_pvalue_with_error": np.nan}
_CHAOS = {"chaos": np.nan, "chaos_mc_error": np.nan}
_WORDS = {"notes": "", "error": ""}
_TAKEN = {*_CHOSEN, *_FITTED, *_DENSITY, *_CHAOS, *_WORDS, "key", "seed"}


@dataclass(frozen=True, kw_only=True)
class Job:
    """What is done to every series."""

    reader: Reader
    models: list[Model]
    choosing: bool
    built_in: bool
    given: dict[str, Any]  # the options of `fit`
    columns: dict[str, Any]  # the reader's option, with those of the later models
    density: bool
    replicates: int  # for the odds of chaos, or 0
    seed: int

    @property
    def leading(self) -> dict[str, Any]:
        """The blank columns that stand before the estimates."""
        return _CHOSEN if self.choosing else {}

    @property
    def trailing(self) -> dict[str, Any]:
        asked = (_DENSITY if self.density else {}) | (_CHAOS if self.replicates else {})
        return _FITTED | asked | _WORDS

    @property
    def cost(self) -> int:
        """Of one series, roughly, in plain fits."""
        filtered = self.given.get("observation", "none") != "none" or self.given.get("hidden")
        cost = 10 if filtered or self.models[0]._definition.observe else 1
        cost *= 1 + self.replicates // 20
        return cost * (10 * len(self.models) if self.choosing else 1)


def rows_of(job: Job, series: list[Series]) -> list[dict[str, Any]]:
    found = []
    for one in series:
        row = job.leading | job.trailing
        try:
            row |= _row(job, one)
        except Exception as error:  # whatever it is, the other series are still worth having
            row["error"] = reason(error)
        found.append(row)
    return found


def _row(job: Job, series: Series) -> dict[str, Any]:
    census, choice, row = job.reader.census(series.raw), None, dict[str, Any]()
    if job.choosing:
        alone = Pool(**_ALONE)
        choice = Contest(census, job.models, job.given, alone, job.built_in, job.columns).run(0)
        fit, best = choice.best, choice.table.iloc[0]
        row = {name: best[name] for name in _CHOSEN} | {"weight": choice.weights[best["model"]]}
    else:
        options = checked_options(job.models[0], **job.given)
        fit = estimate(likelihood_of(census, job.models[0], options))
    notes = [*([unopposed(choice.table)] if choice else []), *fit.notes]
    # One letter means different things in different models.
    row |= _estimates(fit, f"{row['model']}: " if choice else "")
    row |= {"nobs": fit.nobs, "llf": fit.llf, "converged": bool(fit.converged)}
    treatment = next(iter(fit.treatments))
    if len(fit.treatments) > 1:
        notes.append(f"The long run is that of the first treatment, {treatment}.")
    try:
        row["attractor"], row["lyapunov"] = fate_of(fit, treatment)
        if job.density:
            tests, _, verdict, _ = density_dependence(fit)
            if tests.empty or tests["pvalue"].isna().any():
                notes.append(verdict)
            # Of several species, the one in which it is least clear.
            row["density_pvalue"] = tests["pvalue"].max(skipna=False)
            row["density_pvalue_with_error"] = tests["pvalue_with_error"].max(skipna=False)
        if job.replicates:
            row |= _chaos(job, series, fit, choice, treatment, notes)
    except LpafitError as error:
        notes.append(f"The fit stands, but the rest of the row is missing. {error}")
    return row | {"notes": " ".join(filter(None, dict.fromkeys(notes)))}


def _estimates(fit: Fit, prefix: str) -> dict[str, float]:
    found, names = dict[str, float](), fit._likelihood.objective.names
    for name, value, (lower, upper) in zip(names, fit._point.theta, fit._intervals(), strict=False):
        name = f"{prefix}{name}" + (" (parameter)" if f"{prefix}{name}" in _TAKEN else "")
        found |= {name: value, f"{name}_lower": lower, f"{name}_upper": upper}
    noisy, states = fit._likelihood.noisy, fit.model._states
    for k in np.flatnonzero(noisy[0]) if len(noisy) == 1 else ():
        found[f"{states[k]}.variance"] = fit._point.sigma[0, k, k]
    return found


def _chaos(
    job: Job, series: Series, fit: Fit, choice: Choice | None, treatment: str, notes: list[str]
) -> dict[str, float]:
    # From the series itself, so that its odds do not depend on which others are surveyed.
    seed = job.seed + int.from_bytes(series.digest()[:6])
    if choice is None:
        draws = bootstrap(fit, job.replicates, seed=seed, **_ALONE)
        found = classify(draws, treatment, **_ALONE)
        notes += draws._cautions
    else:
        found = classify(choice, treatment, n=job.replicates, seed=seed, **_ALONE)
    if found.random_walk:
        notes.append(found._caution)
    return {name: found.treatments[name].iloc[0] for name in _CHAOS}
