"""`choose`: which model, which noise, and is there counting error?"""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lpafit.census.reader import as_census
from lpafit.census.table import Census
from lpafit.census.tidying.headings import vocabulary_of
from lpafit.common.checks import whole
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block
from lpafit.common.text import SIMULATED, counted, listing
from lpafit.diagnostics.density import density_dependence
from lpafit.engine.workers import Pool
from lpafit.estimation.result import Fit
from lpafit.models.model import Model, ModelLike
from lpafit.studies import candidates, families, ranking
from lpafit.studies.arguments import split
from lpafit.studies.candidates import NONE, Candidate, Counts
from lpafit.uncertainty.weighted import Weighted

_COLUMNS = ["model", "noise", "observation", "aicc", "weight", "delta", "skill"]
_COLUMNS += ["llf", "parameters", "converged", "error"]
_SHORTLIST = 3  # of the library's models, which are always tried with counting error
_MOST_HELD_OUT = 1_000
_SHOWN = 12  # candidates in the summary
_NOTABLE = 0.05  # a weight
_CLEAR = 0.9


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Choice(Weighted):
    """Candidates ranked by AICc, made by `choose`. `classify` and `forecast` average over them.

    Attributes
    ----------
    table : DataFrame
        A row for each candidate, best first, indexed by its name: `model`, `noise`, `observation`
        ("none" without counting error), `aicc`, the Akaike `weight`, `delta` (AICc above the
        best), `skill` on held-out counts, `llf`, `parameters`, `converged`, and `error`, which is
        empty unless it says why the candidate is not ranked.
    fits : dict
        The Fit of each ranked candidate, by name, best first. Each uses all the counts that it
        can, so its own `llf` and `aic` are not those of the table.
    nobs : int
        How many counts all the candidates predict, and are ranked on.
    notes : tuple of str
    """

    table: pd.DataFrame
    fits: dict[str, Fit]
    nobs: int
    notes: tuple[str, ...]

    @property
    def best(self) -> Fit:
        """The fit with the least AICc."""
        return next(iter(self.fits.values()))

    @property
    def weights(self) -> pd.Series:
        """Each model's weight, summed over its noises and counting errors; greatest first."""
        return self._weights("model")

    def _weights(self, column: str) -> pd.Series:
        summed = self.table.groupby(column, sort=False)["weight"].sum()
        return summed.sort_values(ascending=False, kind="stable")

    def _in_words(self, column: str) -> str:
        weights = self._weights(column)
        return listing(f"{name} {w:.0%}" for name, w in weights[weights >= 0.005].items())

    def _weighted(self) -> list[tuple[str, Fit, float]]:
        return [(name, fit, self.table["weight"][name]) for name, fit in self.fits.items()]

    @property
    def _title(self) -> str:
        census = self.best._likelihood.design.census
        label = SIMULATED if census.simulated else ""
        return f"weighted average of the models fitted to {census.name}{label}"

    def _blocks(self) -> list[Block]:
        census, table = self.best._likelihood.design.census, self.table
        ranked = table[table["error"] == ""]
        shown = ranked[(np.arange(len(ranked)) < _SHOWN) | ranked["skill"].notna()]
        rest = f" ({len(shown)} of {len(ranked)})" if len(shown) < len(ranked) else ""
        blocks: list[Block] = [
            f"For {census.name}{SIMULATED if census.simulated else ''}, the best of "
            f"{counted(len(table), 'candidate')} is {table.index[0]}, with "
            f"{table['weight'].iloc[0]:.0%} of the weight.",
            f"Weight by model: {self._in_words('model')}. By noise: {self._in_words('noise')}. By "
            f"counting error: {self._in_words('observation')}.",
            f"Ranked by AICc on the {counted(self.nobs, 'count')} that all predict{rest}. Skill is "
            "on held-out counts, against a forecast of no change:",
            _in_brief(shown),
            "The estimates of the best, as if it were known to be the right model:",
            self.best._estimates(),
        ]
        failed = table[table["error"] != ""]
        for error, own in failed.groupby("error", sort=False):
            blocks.append(f"Not ranked: {'; '.join(own.index)}. {error}")
        return blocks


def _in_brief(table: pd.DataFrame) -> pd.DataFrame:
    forms = {"aicc": "{:.2f}", "weight": "{:.3f}", "delta": "{:.2f}", "skill": "{:z.3f}"}
    figures = {k: table[k].map(form.format).replace("nan", "-") for k, form in forms.items()}
    return table[_COLUMNS[:3]].assign(**figures).reset_index(drop=True)


def choose(
    data: Any,
    models: Sequence[ModelLike] | None = None,
    *,
    held_out: int = 3,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Choice:
    """Fit several models under each sensible noise, with and without counting error, and rank them.

    All are ranked by AICc on the same counts. A random walk with drift is always among them, and a
    candidate that fails is a row that says why. docs/studies.md lists what is tried.

    Parameters
    ----------
    data : DataFrame, path or dataset name
    models : sequence of str, path or Model, optional
        At most 100. By default, the built-in models that suit the table's columns; of those, the
        best three and the random walk are tried with counting error, and more if it wins.
    held_out : int
        How many of the best candidates are cross-validated for `skill`, besides the best random
        walk. Each takes about ten more fits; 0 is for none.
    workers, executor, progress
        As for `bootstrap`.
    **options
        Those of `fit` and of `read_census`. `noise` and `observation` may each list the
        alternatives to try, with "none" for no counting error. A parameter in `fixed`, `vary` or
        `start` applies to the models that have it. Unless a `method` is given, it is "counts" for
        whole counts and otherwise "ml". For whole counts, no candidate's stages have correlated
        noise unless you give covariance="full".

    Returns
    -------
    Choice
    """
    reading, given = split("choose", options)
    held_out = whole("held_out (--held-out)", held_out, least=0, most=_MOST_HELD_OUT)
    pool, hidden = Pool(workers, executor, progress), given.get("hidden")
    if models is None:
        census, chosen = families.suited(data, hidden, reading)
    else:
        chosen = families.listed(models)
        census = as_census(data, chosen[0], hidden=hidden, **families.for_first(chosen, reading))
    columns = reading.get("columns", {})
    return Contest(census, chosen, given, pool, built_in=models is None, columns=columns).run(
        held_out
    )


@dataclass(eq=False)
class Contest:
    """The work of `choose`, on a census that was read for the first of the models."""

    census: Census
    models: list[Model]
    given: dict[str, Any]  # the user's options of `fit`
    pool: Pool
    built_in: bool = False  # whether the models are the default ones, and not the user's
    columns: dict[str, Any] = field(default_factory=dict)  # the reader's option

    def __post_init__(self) -> None:
        first, hidden = self.models[0], np.atleast_1d(self.given.get("hidden", [])).tolist()
        walk = families.walk_like(first, hidden)
        models = list(dict.fromkeys([*self.models, walk]))
        if self.built_in and self.census.pairs:
            models = [model for model in models if not model._definition.lags]
        candidates.check(self.given, models)
        self.named = dict(zip(_distinct([model.name for model in models]), models, strict=True))
        self.walk = next(name for name, model in self.named.items() if model == walk)
        self.options = dict.fromkeys(self.named, self.given)
        if walk not in self.models:
            self.options[self.walk] = candidates.for_the_walk(self.given, self.models)
        counted_columns = [name for name in vocabulary_of(first).observed if name not in hidden]
        self.counts = Counts.of(self.census, counted_columns, self.given.get("step"))
        self.censuses: dict[str, Census | str] = {}
        for name, model in self.named.items():
            try:
                own = families.read_again(self.census, first, model, hidden, self.columns)
                self.censuses[name] = own
            except LpafitError as error:
                self.censuses[name] = str(error)
        self.tried: dict[str, Candidate] = {}
        self.fits: dict[str, Fit] = {}
        self.failures: dict[str, str] = {}

    def run(self, held_out: int) -> Choice:
        noises = candidates.noises(self.counts, self.given)
        late = [name for name in self.named if self.built_in and name in families.FLEXIBLE]
        self._fit(self._plain([name for name in self.named if name not in late], noises))
        if late and (order := ranking.roughly(self.fits)):
            self._fit(self._plain(late, [self.tried[order[0]].noise]))
        laws, why_not = candidates.counting_errors(self.counts, self.given)
        if laws:
            self._fit(self._with_error(self._shortlist(), laws, noises))
            # Ignored, counting error looks like a lag, so the shortlist may lack the true model.
            leading = [self.tried[label].observation for label in ranking.roughly(self.fits)[:1]]
            if leading and leading[0] in laws:
                rest = [name for name in self.named if name not in late]
                self._fit(self._with_error(rest, leading, noises))
        table, notes = self._ranked()
        fits = {name: self.fits[name] for name in table.index}
        common = ranking.common_counts(list(fits.values()))
        table["skill"] = self._skills(list(fits), common, held_out, notes)
        table = self._table(table)
        notes = [*self._doubts(table, fits, len(common)), *notes, why_not]
        notes += [f"Of the best fit: {note}" for note in fits[table.index[0]].notes]
        return Choice(table=table, fits=fits, nobs=len(common), notes=tuple(filter(None, notes)))

    def _plain(self, names: list[str], noises: list[str]) -> list[Candidate]:
        return [
            Candidate(name, self.named[name], noise, observation)
            for name in names
            for noise in noises
            for observation in candidates.observations(self.counts, self.given)
        ]

    def _fit(self, wanted: list[Candidate]) -> None:
        new = {one.label: one for one in wanted if one.label not in self.tried}
        chunks = [
            (one, self.censuses[one.name], self.counts, self.options[one.name])
            for one in new.values()
        ]
        results = self.pool.map(candidates.fitted, chunks, "Fitting candidates")
        self.tried |= new
        for label, result in zip(new, results, strict=True):
            if isinstance(result, str):
                self.failures[label] = result
            else:
                self.fits[label] = result

    def _ranked(self) -> tuple[pd.DataFrame, list[str]]:
        table, failures, notes = ranking.by_aicc(self.fits)
        self.failures |= failures
        if table.empty:
            first, last = next(iter(self.tried)), list(self.tried)[-1]
            reasons = {self.failures[name]: name for name in (last, first)}
            said = " ".join(f"{name}: {why}" for why, name in reversed(reasons.items()))
            raise LpafitError(f"No candidate could be ranked. {said}")
        return table, notes

    def _shortlist(self) -> list[str]:
        """The models that are given counting error first, since those fits are slow."""
        # A model that gaps left with nothing to fit comes last, and may do better now.
        order = [*(self.tried[label].name for label in ranking.roughly(self.fits)), *self.named]
        names = [name for name in dict.fromkeys(order) if name != self.walk]
        return [*(names[:_SHORTLIST] if self.built_in else names), self.walk]

    def _with_error(self, names: list[str], laws: list[str], noises: list[str]) -> list[Candidate]:
        """Each model under each law, and one noise unless the user listed them."""
        if "noise" not in self.given:
            # On the log scale a population never dies out, and cannot start from a count of 0.
            noises = noises[:1] if self.counts.least > 0 else ["demographic"]
        return [
            Candidate(name, self.named[name], noise, law)
            for name in names
            for noise in noises
            for law in laws
        ]

    def _skills(self, names: list[str], common: pd.DataFrame, n: int, notes: list[str]) -> Any:
        walks = [name for name in names if self.tried[name].name == self.walk]
        scored = list(dict.fromkeys([*names[:n], *walks[:1]])) if n else []
        results = self.pool.map(ranking.held_out, [(self.fits[k],) for k in scored], "Held out")
        found = dict(zip(scored, results, strict=True))
        lost = {name: own for name, own in found.items() if isinstance(own, str)}
        if lost:
            notes.append(f"There is no skill for {'; '.join(lost)}. {next(iter(lost.values()))}")
        tables = {name: own for name, own in found.items() if name not in lost}
        return ranking.skills(tables, common) if tables else np.nan

    def _table(self, ranked: pd.DataFrame) -> pd.DataFrame:
        names = [*ranked.index, *(name for name in self.tried if name not in ranked.index)]
        table = ranked.reindex(pd.Index(names, name="candidate"))
        tried = [self.tried[name] for name in names]
        return table.assign(
            model=[one.name for one in tried],
            noise=[one.noise for one in tried],
            observation=[one.counting for one in tried],
            weight=table["weight"].fillna(0.0),
            converged=table["converged"].eq(True),
            error=[self.failures.get(name, "") for name in names],
        )[_COLUMNS]

    def _doubts(self, table: pd.DataFrame, fits: dict[str, Fit], nobs: int) -> list[str]:
        best, weights = table.iloc[0], table.groupby("model")["weight"].sum()
        notes, fit = [], fits[table.index[0]]
        if weights.max() < _CLEAR:
            notes.append(
                f"No model is clearly the best: none has more than {weights.max():.0%} of the "
                "weight. `classify` and `forecast` (--classify, --forecast) take this choice, and "
                "average over the models."
            )
        if alone := unopposed(table):
            notes.append(alone)
        elif weights[self.walk] >= _NOTABLE:
            notes.append(
                f"The random walk ({self.walk}) has {weights[self.walk]:.0%} of the weight."
            )
        # AICc favours density dependence in a short walk, whose slope is biased. The test does not.
        if best["model"] != self.walk:
            density = density_dependence(fit)
            notes.append(density.caveat if density.shown else density.verdict)
        if best["skill"] < 0 and best["model"] != self.walk:
            notes.append("Even the best predicts held-out counts worse than no change does.")
        doubtful = table[~table["converged"] & (table["weight"] >= _NOTABLE)]
        if len(doubtful):
            notes.append(
                f"These did not converge, and may rank too low: {'; '.join(doubtful.index)}."
            )
        if best["observation"] == NONE and (own := fit._likelihood.observed.fitted.sum()) > nobs:
            notes.append(
                f"Lags or gaps cost every candidate {counted(own - nobs, 'count')} in the ranking. "
                "The fits themselves use all that they can."
            )
        return notes


def unopposed(table: pd.DataFrame) -> str:
    """A caution, if the best model of a Choice's table had no rival."""
    ranked = table["model"][table["error"] == ""].unique()
    if len(ranked) > 1 or table["model"].nunique() == 1:
        return ""
    return f"No model but {ranked[0]} could be ranked, so its weight is no evidence for it."


def _distinct(names: list[str]) -> list[str]:
    """The names, with a number on each that repeats."""
    seen, found = Counter[str](), []
    for name in names:
        seen[name] += 1
        found.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return found
