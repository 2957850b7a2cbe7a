"""`forecast`: where cultures may go from here."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance, number, one_of, whole
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block, Result
from lpafit.common.text import counted, listing
from lpafit.dynamics import simulation
from lpafit.engine.lanes import Flags, Floats
from lpafit.engine.workers import Pool, resolve_seed, spans, stream
from lpafit.estimation.experiment.settings import At
from lpafit.estimation.result import Fit
from lpafit.models.batch import Batch
from lpafit.models.noise import EVENTS
from lpafit.models.system import check_events
from lpafit.uncertainty.draws import Draws
from lpafit.uncertainty.forecasting.origins import Origin, origins
from lpafit.uncertainty.forecasting.tallies import Tally, Threshold

_SLAB = 2**19  # path-steps held at once
_CHUNK = 4_096  # paths in one chunk of work
_SHOWN = 30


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
        every stage), or has crossed each threshold, in columns such as ``"L above 300"``.
    paths : DataFrame or None
        If they were asked for: `culture`, `path`, `step`, `time` and the stages.
    fit : Fit
    n : int
    seed : int
    notes : tuple of str
    """

    bands: pd.DataFrame
    chances: pd.DataFrame
    paths: pd.DataFrame | None
    fit: Fit
    n: int
    seed: int
    notes: tuple[str, ...]
    _sources: str

    def _blocks(self) -> list[Block]:
        steps, cultures = self.bands["step"].max(), pd.unique(self.bands["culture"])

        def last(table: pd.DataFrame) -> pd.DataFrame:
            shown = (table["step"] == steps) & table["culture"].isin(cultures[:_SHOWN])
            return table[shown].drop(columns="step")

        some = f", in the first {_SHOWN} cultures" if len(cultures) > _SHOWN else ""
        return [
            f"Forecast of the {self.fit._title}: {counted(self.n, 'simulated path')} a "
            f"culture, with {self._sources} (seed {self.seed}).",
            f"Counts after {counted(steps, 'step')}{some}:",
            last(self.bands),
            "Chances by then:",
            last(self.chances),
        ]


def forecast(
    fit_or_draws: Fit | Draws,
    steps: int,
    *,
    start: Any = None,
    at: At = None,
    n: int = 2000,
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

    Parameters
    ----------
    fit_or_draws : Fit or Draws
        A Fit gives process noise alone; Draws add the uncertainty of the parameters and of Σ.
    steps : int
    start : sequence or mapping, optional
        A state to start from, at t = 0, in place of the cultures' last censuses.
    at : mapping or str, optional
        Values that replace a culture's own settings, or a treatment's name. A list, such as
        ``{"V": [1.6, 1.6, 0.4, 0.4]}``, repeats from the forecast's first step.
    n : int
        How many paths for each culture.
    quantiles : sequence of float
    above, below : mapping, optional
        Thresholds by stage, such as ``{"L": 300}``.
    paths : bool
        Whether to keep the paths. Without them, memory does not grow with paths × steps.
    noise : {None, "poisson-binomial"}
        The fit's own noise, or the events that the model declares.
    integer : bool, optional
        Whether to round to whole animals at each step; by default, if the census is whole.
    seed, workers, executor, progress
        As for `bootstrap`.
    """
    instance("fit_or_draws", fit_or_draws, Fit, Draws)
    drawn = isinstance(fit_or_draws, Draws)
    fit = fit_or_draws.fit if isinstance(fit_or_draws, Draws) else fit_or_draws
    steps, n, seed = whole("steps", steps), whole("n", n, least=2), resolve_seed(seed)
    levels = [number("A quantile", q, least=0, most=1) for q in np.atleast_1d(quantiles).tolist()]
    limits = [*_thresholds(fit, "above", above), *_thresholds(fit, "below", below)]
    scale = fit._scale
    if noise is not None and one_of("noise", noise, (EVENTS, scale.name)) == EVENTS:
        check_events(fit.model)
    rounded = fit._likelihood.observed.whole if integer is None else bool(integer)
    if isinstance(fit_or_draws, Draws):
        thetas, sigmas = fit_or_draws._thetas, fit_or_draws._sigmas
    else:
        thetas, sigmas = fit._point.theta[None], fit._point.sigma[None]
    # Spread evenly over the draws, which for MCMC lie one chain after another.
    picks = np.arange(n) * len(thetas) // n
    notes = [] if fit_or_draws.converged else ["The fit, or its draws, did not converge."]
    starts = origins(fit, start, at, (thetas[picks], sigmas[picks]), seed, notes)
    pool = Pool(workers, executor, progress)
    slabs, tallies = spans(steps, max(1, _SLAB // n)), []
    with pool.bar("Forecasting", len(starts) * len(slabs)) as advance:
        for o, origin in enumerate(starts):
            batch = fit._batch(origin.setting, thetas, sigmas).take(picks)
            batch = replace(batch, noise=noise or batch.noise)
            tally = Tally(origin, fit, levels, limits, n, keep=paths)
            absorbing = not fit._likelihood.observed.revives and _stays_empty(batch)
            for slab in _slabs(batch, origin, slabs, rounded, (seed, o), pool, advance):
                tally.add(_held_at_zero(slab, tally.happened[0]) if absorbing else slab)
            tallies.append(tally.finished())
            notes += origin.setting.notes
    bands, chances, kept, diverged, revived = zip(*tallies, strict=True)
    if sum(diverged):
        notes.append(f"{counted(sum(diverged), 'path')} diverged; the bands are of the others.")
    if sum(revived):
        notes.append(
            f"In {counted(sum(revived), 'path')} the population came back from nothing, as it does "
            "in the census or the equations. Such a path still counts as having been extinct."
        )
    if dead := [origin.culture for origin in starts if not origin.states.any()]:
        notes.append(f"Culture {listing(dead)} has no animals at the start of the forecast.")
    if not rounded and (noise or scale.name) == "environmental" and not scale.shape:
        notes.append(
            "Under environmental noise a density never reaches 0, however small it gets. For the "
            "risk of extinction, give forecast a threshold with `below`."
        )
    return Forecast(
        bands=pd.concat(bands, ignore_index=True),
        chances=pd.concat(chances, ignore_index=True),
        paths=pd.concat(kept, ignore_index=True) if paths else None,
        fit=fit,
        n=n,
        seed=seed,
        notes=tuple(dict.fromkeys(notes)),
        _sources=f"{noise or scale.name} noise"
        + (" and the parameters' uncertainty" if drawn else " alone"),
    )


def _thresholds(fit: Fit, side: str, given: Mapping[str, float] | None) -> Iterator[Threshold]:
    stages = fit.model.stages
    if given is not None and not hasattr(given, "items"):
        raise LpafitError(f"{side} must be a mapping such as {{{stages[0]!r}: 100}}: {given!r}.")
    for stage, value in (given or {}).items():
        k, limit = stages.index(one_of("stage", stage, stages)), number(f"{side}: {stage}", value)
        yield Threshold(f"{stage} {side} {limit:g}", k, limit, 1 if side == "above" else -1)


def _stays_empty(batch: Batch) -> bool:
    """Whether the equations make nothing of nothing."""
    empty = np.zeros((len(batch), len(batch.model.stages)))
    return not simulation.orbits(batch, empty, batch.period).any()


def _held_at_zero(slab: Floats, dead: Flags) -> Floats:
    """Paths in which noise does not bring back what has died out, here or before."""
    gone = np.logical_or.accumulate((slab <= 0).all(axis=2), axis=1) | dead[:, None]
    return np.where(gone[..., None], 0.0, slab) if gone.any() else slab


def _piece(batch: Batch, states: Floats, steps: int, t: int, integer: bool, *key: int) -> Floats:
    return simulation.paths(batch, states, steps, stream(*key), phase=t, integer=integer)[:, 1:]


def _slabs(
    batch: Batch,
    origin: Origin,
    slabs: list[slice],
    integer: bool,
    key: tuple[int, int],
    pool: Pool,
    advance: Callable[[], None],
) -> Iterator[Floats]:
    """All paths (n, some steps, d), a few steps at a time, starting with step 0."""
    found = origin.states[:, None]
    yield found
    for slab in slabs:
        when = (slab.stop - slab.start, origin.t + slab.start, integer)
        chunks = [
            (batch.take(rows), found[rows, -1], *when, *key, slab.start, rows.start)
            for rows in spans(len(batch), _CHUNK)
        ]
        found = np.concatenate(list(pool.each(_piece, chunks)))
        yield found
        advance()
