"""`forecast`: where cultures may go from here."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance, number, switch, whole
from lpafit.common.results import Block, Result
from lpafit.common.text import counted, listing
from lpafit.diagnostics.density import density_dependence
from lpafit.engine.workers import Pool, resolve_seed, spans
from lpafit.estimation.experiment.settings import At
from lpafit.estimation.fitting import current
from lpafit.estimation.result import Fit
from lpafit.models.noise import SCALES
from lpafit.uncertainty import limits
from lpafit.uncertainty.draws import Draws
from lpafit.uncertainty.forecasting.events import EXTINCT, events_of
from lpafit.uncertainty.forecasting.origins import Origin, how_many
from lpafit.uncertainty.forecasting.paths import Asked, Part, parts_of, pooled
from lpafit.uncertainty.forecasting.systems import Systems
from lpafit.uncertainty.forecasting.tallies import FEW, Tally, Totals
from lpafit.uncertainty.weighted import Weighted, fit_of

_SLAB = 2**19  # path-steps held at once
_SHOWN = 30
PATHS = 2_000
_MOST_QUANTILES = 1_001
_NOTABLE = 0.01  # a share of the paths


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast(Result):
    """A forecast, made by `forecast`. Step 0 is the state that it starts from.

    Attributes
    ----------
    bands : DataFrame
        `culture`, `step`, `time`, `stage`, the `mean`, and a column for each quantile, such as
        ``"2.5%"``.
    chances : DataFrame
        `culture`, `step`, `time`, and the chance that by then a path has been `extinct` (0 in
        every stage), has lost each species, or has crossed each threshold, in columns such as
        ``"Y extinct"`` and ``"L above 300"``. Each is the distribution function of a time.
    times : DataFrame
        For each `culture` and `event` that does not hold from the start: its `chance` within the
        forecast, and the quantiles of the number of steps until it; NaN for one beyond the end.
    paths : DataFrame or None
        If they were asked for: `culture`, `path`, `step`, `time` and the stages.
    fit : Fit
        Of a Choice, the best.
    n : int
    seed : int
    notes : tuple of str
    """

    bands: pd.DataFrame
    chances: pd.DataFrame
    times: pd.DataFrame
    paths: pd.DataFrame | None
    fit: Fit
    n: int
    seed: int
    notes: tuple[str, ...]
    _sources: str
    _title: str

    def _blocks(self) -> list[Block]:
        steps, cultures = self.bands["step"].max(), pd.unique(self.bands["culture"])
        shown = (self.bands["step"] == steps) & self.bands["culture"].isin(cultures[:_SHOWN])
        some = f", in the first {_SHOWN} cultures" if len(cultures) > _SHOWN else ""
        blocks: list[Block] = [
            f"Forecast of the {self._title}: {counted(self.n, 'simulated path')} a "
            f"culture, with {self._sources} (seed {self.seed}).",
            f"Counts after {counted(steps, 'step')}{some}:",
            self.bands[shown].drop(columns="step"),
        ]
        risks = self.times[self.times["chance"] > 0]
        if len(risks):
            worst = risks.nlargest(_SHOWN, "chance").sort_index()
            which = f"The {_SHOWN} greatest chances" if len(risks) > _SHOWN else "Chances"
            beyond = "a dash is beyond the forecast"
            blocks += [f"{which} by then, and the steps until each event ({beyond}):", worst]
        if never := [
            name for name in pd.unique(self.times["event"]) if name not in {*risks["event"]}
        ]:
            blocks.append(f"These happen in no path: {listing(never)}.")
        return blocks


def forecast(
    fit_or_draws: Fit | Draws | Weighted,
    steps: int,
    *,
    start: Any = None,
    at: At = None,
    n: int = PATHS,
    quantiles: Sequence[float] = (0.025, 0.25, 0.5, 0.75, 0.975),
    above: Mapping[str, float] | None = None,
    below: Mapping[str, float] | None = None,
    paths: bool = False,
    noise: str | None = None,
    integer: bool | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Forecast:
    """Forecast each culture from its last census, or a population from a given state.

    With counting error the forecast is of the true counts, from the uncertain present.

    Parameters
    ----------
    fit_or_draws : Fit, Draws or Choice
        With a Fit the parameters stay at their estimates, and normal noise is widened to what the
        errors of its next predictions will be. Draws give each path its own parameters and Σ,
        which matters the more, the longer the forecast. A Choice shares the paths among its fits
        by weight, and bootstraps each.
    steps : int
        At most 100,000.
    start : sequence or mapping, optional
        A state to start from, at t = 0, in place of the cultures' last censuses.
    at : mapping or str, optional
        Values that replace a culture's own settings, or a treatment's name. A list, such as
        ``{"V": [1.6, 1.6, 0.4, 0.4]}``, repeats from the forecast's first step. Covariates are
        given here too; those that are not are resampled from past rows of the census.
    n : int
        How many paths for each culture; at most 1,000,000.
    quantiles : sequence of float
    above, below : mapping, optional
        Thresholds by stage, such as ``{"L": 300}``; "total" is the sum of the stages.
    paths : bool
        Whether to keep the paths. Without them, memory does not grow with paths × steps.
    noise : {None, "poisson", "negative-binomial", "poisson-binomial"}
        The fit's own noise; a law of whole animals about the fitted map; or the events that the
        model declares.
    integer : bool, optional
        Whether to round to whole animals at each step; by default, if the counts are whole and
        exact.
    seed, workers, executor, progress
        As for `bootstrap`.
    """
    instance("fit_or_draws", fit_or_draws, Fit, Draws, Weighted)
    source = current(fit_or_draws) if isinstance(fit_or_draws, Fit) else fit_or_draws
    fit = fit_of(source)
    steps = whole("steps", steps, most=limits.MOST_STEPS)
    n, keep = whole("n", n, least=2, most=limits.MOST_PATHS), switch("paths", paths)
    levels = [number("A quantile", q, least=0, most=1) for q in np.atleast_1d(quantiles).tolist()]
    check_size(fit, start, n=n, steps=steps, quantiles=len(levels), keep=keep)
    integer = None if integer is None else switch("integer", integer)
    seed, pool = resolve_seed(seed), Pool(workers, executor, progress)
    events = events_of(fit.model, above, below)
    asked = Asked(steps=steps, start=start, at=at, noise=noise, integer=integer)
    notes = _doubts_of_source(source)
    if isinstance(source, Weighted):
        parts = parts_of(source, asked, n, seed, pool, notes)
        # The states of the model with the fewest lags are those that all the paths have.
        plainest = min((part.systems.fit.model for part in parts), key=lambda m: len(m._states))
        events = events_of(plainest, above, below)
        sources = "each model's noise and the uncertainty of its parameters"
    else:
        parts = [Part.of(source, asked, n, seed, notes)]
        drawn = " and the parameters' uncertainty" if source is not fit else " at the estimates"
        sources = f"{parts[0].systems.noise} noise{drawn}"
    first, d = parts[0], len(events.model._states)
    slabs, totals = spans(steps, max(1, _SLAB // n)), []
    with pool.bar("Forecasting", len(first.starts) * len(slabs)) as advance:
        for o, origin in enumerate(first.starts):
            states = pooled([part.starts[o].states for part in parts], d)
            tally = Tally(replace(origin, states=states), events, levels, keep=keep)
            tally.add(states[:, None])
            for pieces in zip(*(part.slabs(o, slabs, pool) for part in parts), strict=True):
                tally.add(pooled(pieces, d))
                advance()
            totals.append(tally.finished())
            notes += origin.setting.notes
    notes += _doubts_of_paths(first.starts, totals)
    animals = fit._likelihood.observed.whole or first.rounded
    notes += _doubts_of_noise(first.systems, totals, animals=animals, rounded=first.rounded)
    if not all(part.systems.fit._likelihood.counts_are_true for part in parts):
        notes.append("These are the true counts, not what a census of them would record.")
    return Forecast(
        bands=pd.concat([own.bands for own in totals], ignore_index=True),
        chances=pd.concat([own.chances for own in totals], ignore_index=True),
        times=pd.concat([own.times for own in totals], ignore_index=True),
        paths=pd.concat([own.paths for own in totals], ignore_index=True) if keep else None,
        fit=fit,
        n=n,
        seed=seed,
        notes=tuple(dict.fromkeys(notes)),
        _sources=sources,
        _title=(source if isinstance(source, Weighted) else fit)._title,
    )


def check_size(
    fit: Fit, start: Any, *, n: int, steps: int, quantiles: int = 0, keep: bool = False
) -> None:
    """Refuse a forecast that would be too large."""
    cultures = how_many(fit, start)
    whole("The number of quantiles", quantiles, least=0, most=_MOST_QUANTILES)
    fewer = "Ask for fewer steps (--forecast) or a smaller n (--paths), or give one `start`."
    d, rows = len(fit.model._states), cultures * (steps + 1)
    each = fit._point.theta.size + fit._point.sigma.size + cultures * d
    each += len(fit.model._inputs) * fit._likelihood.design.options.period(fit.model)
    limits.within(rows * n, limits.MOST_WORK, "steps of paths", fewer)
    limits.within(rows * d, limits.MOST_ROWS, "rows of bands", fewer)
    limits.within(max(n * each, rows * d * quantiles), limits.MOST_NUMBERS, "numbers", fewer)
    if keep:
        limits.within(rows * n, limits.MOST_ROWS, "rows of paths", f"{fewer} Or leave out `paths`.")


def _doubts_of_source(source: Fit | Draws | Weighted) -> list[str]:
    fit, notes = fit_of(source), []
    if isinstance(source, Draws):
        notes += source._cautions
    if source is fit and not fit.converged:
        notes.append("The fit did not converge.")
    if source is fit and len(fit._rivals):
        notes.append("The fit has rival optima, which this leaves out. Use `mcmc` (--mcmc).")
    if not (density := density_dependence(fit)).shown:
        notes.append(density.verdict)
    return notes


def _doubts_of_paths(starts: list[Origin], totals: list[Totals]) -> list[str]:
    notes, lacking, beyond = [], dict[str, list[str]](), dict[str, list[str]]()
    if diverged := sum(own.diverged for own in totals):
        notes.append(f"{counted(diverged, 'path')} diverged; the bands are of the others.")
    if revived := sum(own.revived for own in totals):
        notes.append(
            f"In {counted(revived, 'path')} the population came back from nothing, as the "
            "equations allow. Such a path still counts as having been extinct."
        )
    for origin, own in zip(starts, totals, strict=True):
        for event in [EXTINCT] if EXTINCT in own.lacking else own.lacking:
            lacking.setdefault(event, []).append(origin.culture)
        for event in own.beyond:
            beyond.setdefault(event, []).append(origin.culture)
    for event, cultures in beyond.items():
        notes.append(
            f"Culture {listing(cultures)} starts with {event}. Its chance is of being so at some "
            "later step."
        )
    for event, cultures in lacking.items():
        what = "animals" if event == EXTINCT else event.removesuffix(f" {EXTINCT}")
        notes.append(f"Culture {listing(cultures)} has no {what} at the start of the forecast.")
    return notes


def _doubts_of_noise(
    systems: Systems, totals: list[Totals], *, animals: bool, rounded: bool
) -> list[str]:
    """Where normal noise cannot be trusted with extinction."""
    if systems.noise not in SCALES:
        if animals:
            return []
        return [f"The census is not of whole animals, but {systems.noise} noise takes it to be."]
    notes, few = [], max(own.few for own in totals)
    if not rounded and systems.noise == "environmental" and not systems.fit.options["offset"]:
        notes.append(
            "Under environmental noise a density never reaches 0, however small it gets. For the "
            "risk of extinction, give a threshold with `below` (--below)."
        )
    elif any(own.died for own in totals) or (animals and few >= _NOTABLE):
        remedy = "Quote a threshold well above 0, with `below` (--below)."
        if animals:
            remedy = (
                "For whole animals, fit with noise='poisson' or 'negative-binomial' (--noise "
                "poisson), or forecast with it (--forecast-noise poisson)."
            )
        notes.append(
            f"Some paths die out or fall below {FEW} animals, where normal noise is a poor account "
            f"of births and deaths, so the chance of extinction may be far off. {remedy}"
        )
    return notes
