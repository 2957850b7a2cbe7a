"""`probe`: the data beside simulations of the fitted model, in what the fit did not aim at."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance, share, whole
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block, Result
from lpafit.common.text import counted
from lpafit.diagnostics.runs import pairs_at, runs
from lpafit.dynamics.simulation import paths
from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.engine.workers import Pool, resolve_seed, stream
from lpafit.estimation.experiment.settings import Setting
from lpafit.estimation.experiment.treatments import Treatment
from lpafit.estimation.fitting import current
from lpafit.estimation.likelihood import Grower
from lpafit.estimation.result import Fit
from lpafit.models.absence import absent

STATISTICS = ("mean", "variance", "zeros", "autocorrelation", "peak period", "stationary distance")
_LAGS = np.arange(1, 9)
_SEGMENT = 64  # a long run is cut into pieces, whose periodograms are averaged
FREQUENCIES = np.fft.rfftfreq(2 * _SEGMENT)[1:]
_LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
_LONG_RUN = (64, 500, 300)  # paths, steps dropped and steps kept, for the stationary distribution
_FEWEST = 8
_MOST_TREATMENTS = 50
MOST_SIMULATIONS = 100_000
_SHORTEST_RUN = 3  # counts, below which a series has no spectrum or long run to speak of


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Probe(Result):
    """The data beside simulations of their fit, made by `probe`.

    Every table has `treatment`, `stage`, `observed`, and the simulations' `median` with their
    central range, `lower` to `upper`.

    Attributes
    ----------
    table : DataFrame
        By `statistic`, with a `pvalue`, that `adjusted` for the many statistics, and `failed`.
    autocorrelation : DataFrame
        Of the counts, by `lag`.
    spectra : DataFrame
        The power spectrum, by `frequency` in cycles a step.
    distribution : DataFrame
        Each `quantile` of the later half of the censuses, and of the model's `stationary`
        distribution.
    n : int
    alpha : float
    seed : int
    notes : tuple of str
    """

    table: pd.DataFrame
    autocorrelation: pd.DataFrame
    spectra: pd.DataFrame
    distribution: pd.DataFrame
    n: int
    alpha: float
    seed: int
    notes: tuple[str, ...]
    _title: str

    def _blocks(self) -> list[Block]:
        failed = self.table[self.table["failed"]].drop(columns="failed")
        blocks: list[Block] = [
            f"The {self._title}, beside {self.n:,} simulations of it (seed {self.seed}).",
            f"{len(failed)} of {counted(len(self.table), 'statistic')} of the data lie beyond what "
            f"the model gives, with the chance of any false alarm held to {self.alpha:g}"
            + (":" if len(failed) else "."),
        ]
        shown = failed if len(failed) or len(self.table) > 20 else self.table.drop(columns="failed")
        return [*blocks, shown] if len(shown) else blocks


def _places(run: Ints) -> Ints:
    """Each count's place within its run."""
    return np.arange(len(run)) - np.searchsorted(run, run)


def power_spectra(counts: Floats, run: Ints) -> Floats:
    """The mean periodogram at FREQUENCIES of each row of counts, never taken across runs."""
    place = _places(run)
    segment = np.cumsum(place % _SEGMENT == 0) - 1
    laid = np.zeros((len(counts), segment[-1] + 1, _SEGMENT))
    laid[:, segment, place % _SEGMENT] = counts - counts.mean(axis=1, keepdims=True)
    return (np.abs(np.fft.rfft(laid, 2 * _SEGMENT)) ** 2).sum(axis=1)[:, 1:] / len(run)


@dataclass(frozen=True, eq=False)
class _Series:
    """The counts of one stage in one treatment, as places among the transitions."""

    treatment: str
    stage: int
    order: Ints
    run: Ints
    stationary: Floats  # a sorted sample

    def describe(self, counts: Floats) -> Floats:
        """For (replicates, n, d) counts: the statistics, then the three curves, in one row each."""
        x = counts[:, self.order, self.stage]
        centred, variance = x - x.mean(axis=1, keepdims=True), x.var(axis=1)
        unit = np.where(variance > 0, variance, np.inf)
        correlations = np.full((len(x), len(_LAGS)), np.nan)
        for lag in _LAGS.tolist():
            if len(i := pairs_at(self.run, lag)):
                correlations[:, lag - 1] = (centred[:, i] * centred[:, i + lag]).mean(axis=1) / unit
        power = power_spectra(x, self.run)
        late = np.sort(x[:, _places(self.run) >= np.bincount(self.run)[self.run] // 2], axis=1)
        long = np.bincount(self.run).max() >= _SHORTEST_RUN
        statistics = [
            *(x.mean(axis=1), variance, (x == 0).mean(axis=1), correlations[:, 0]),
            np.where((variance > 0) & long, 1 / FREQUENCIES[power.argmax(axis=1)], np.nan),
            np.where(long, self._distance(late), np.nan),
        ]
        return np.column_stack(
            [*statistics, correlations, power, np.quantile(late, _LEVELS, axis=1).T]
        )

    def _distance(self, ordered: Floats) -> Floats:
        """Kolmogorov's distance from each sorted row to the stationary distribution."""
        if not len(self.stationary):
            return np.full(len(ordered), np.nan)
        steps = np.arange(ordered.shape[1] + 1) / ordered.shape[1]
        below, up_to = (
            np.searchsorted(self.stationary, ordered, side) / len(self.stationary)  # type: ignore[call-overload]
            for side in ("left", "right")
        )
        return np.asarray(np.maximum(steps[1:] - up_to, below - steps[:-1]).max(axis=1))


def probe(
    fit: Fit,
    n: int = 1000,
    *,
    alpha: float = 0.05,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Probe:
    """Set the data beside simulations of the fitted model, by treatment and stage.

    A fit looks one step ahead. This asks whether whole simulated series, grown from each culture's
    first census, have the data's mean, variance, share of zeros, autocorrelation, spectral peak
    and long-run distribution. Covariates are as they were recorded, and absent stages stay absent.

    Parameters
    ----------
    fit : Fit
    n : int
        How many simulations of the whole experiment, from 20 to 100,000.
    alpha : float
        The chance that any statistic fails when the model is right.
    seed, workers, executor, progress
        As for `bootstrap`.
    """
    instance("fit", fit, Fit)
    n, alpha = whole("n", n, least=20, most=MOST_SIMULATIONS), share("alpha", alpha)
    fit, seed = current(fit), resolve_seed(seed)
    source, notes = fit._likelihood.grower(fit._point, rounded=True), list[str]()
    series, data = _series(fit, seed, notes), fit._likelihood.observed
    chunks = [(source, ~np.isnan(data.values), series, seed, *chunk) for chunk in source.chunks(n)]
    simulated = np.concatenate(Pool(workers, executor, progress).map(_chunk, chunks, "Simulating"))
    if len(simulated) < n:
        notes.append(f"{n - len(simulated):,} of {n:,} simulations diverged, and are left out.")
    if len(simulated) < 20:
        raise LpafitError("The fitted model diverges when it is simulated. Check its equations.")
    if len(STATISTICS) / (len(simulated) + 1) >= alpha:
        notes.append("There are too few simulations for any statistic to fail. Raise n.")
    observed = np.stack([own.describe(data.values[None])[0] for own in series])
    levels = [0.5, alpha / 2, 1 - alpha / 2]
    ends = np.quantile(simulated, levels, axis=0)
    if (some := np.isnan(ends[0]) & ~np.isnan(simulated).all(axis=0)).any():
        # A simulation that dies out at once has no spectral peak.
        ends[:, some] = np.nanquantile(simulated[:, some], levels, axis=0)
    columns = dict(zip(("observed", "median", "lower", "upper"), (observed, *ends), strict=True))
    axes: dict[str, Any] = {
        "statistic": STATISTICS,
        "lag": _LAGS,
        "frequency": FREQUENCIES,
        "quantile": _LEVELS,
    }
    tables, first = [], 0
    for name, values in axes.items():
        keys = [(s.treatment, data.columns[s.stage], v) for s in series for v in values]
        own = {k: v[:, first : first + len(values)].ravel() for k, v in columns.items()}
        tables.append(pd.DataFrame(keys, columns=["treatment", "stage", name]).assign(**own))
        first += len(values)
    pvalue, adjusted = _pvalues(observed[:, : len(STATISTICS)], simulated[..., : len(STATISTICS)])
    table = tables[0].assign(pvalue=pvalue.ravel(), adjusted=adjusted.ravel())
    long_run = [pd.Series(s.stationary).quantile(_LEVELS) for s in series]
    return Probe(
        table=table.assign(failed=table["adjusted"] < alpha),
        autocorrelation=tables[1].dropna(subset="observed", ignore_index=True),
        spectra=tables[2],
        distribution=tables[3].assign(stationary=np.concatenate(long_run)),
        n=len(simulated),
        alpha=alpha,
        seed=seed,
        notes=tuple(notes),
        _title=fit._title,
    )


def _series(fit: Fit, seed: int, notes: list[str]) -> list[_Series]:
    likelihood, found, (n, dropped, kept) = fit._likelihood, [], _LONG_RUN
    data = likelihood.observed
    if len(likelihood.treatments) > _MOST_TREATMENTS:
        notes.append(f"Only the first {_MOST_TREATMENTS} treatments were probed.")
    for t, treatment in enumerate(likelihood.treatments[:_MOST_TREATMENTS]):
        setting, (theta, sigma) = fit._setting(treatment.name), likelihood.unshrunk(fit._point)
        batch = fit._batch(_with_weather(fit, setting, treatment), theta[None], sigma[None])
        starts, rng = np.tile(setting.start, (n, 1)), stream(seed, 0, t)
        cloud = paths(batch.take(np.zeros(n, int)), starts, dropped + kept, rng, integer=data.whole)
        cloud = likelihood.as_counted(cloud[:, dropped:], fit._point, setting, rng)
        gone = np.array(fit.model._states)[absent(fit.model, setting.start)]
        for k, stage in enumerate(data.columns):
            if stage in gone and not (data.values[likelihood.treatment == t, k] > 0).any():
                continue
            own = (likelihood.treatment == t) & ~np.isnan(data.values[:, k])
            order, run = runs(data.previous, own)
            sample = np.sort(cloud[..., k], axis=None)
            if len(order) >= _FEWEST:
                found.append(_Series(treatment.name, k, order, run, sample[np.isfinite(sample)]))
            else:
                notes.append(f"{stage} in {treatment.name} has too few counts to probe.")
    if not found:
        raise LpafitError(
            f"probe needs {_FEWEST} transitions or more in a treatment. Add censuses."
        )
    return found


def _with_weather(fit: Fit, setting: Setting, treatment: Treatment) -> Setting:
    """With the covariates of the treatment's first culture over and over, in place of their means:
    at its mean, the weather would leave the long run too calm."""
    table = fit._likelihood.design.covariates
    own = table[table["culture"].astype(str) == treatment.cultures[0]][: _LONG_RUN[2]]
    recorded = {
        name: tuple(own[name].fillna(setting.values[name]))
        for name in fit.model.covariates
        if name in setting.values and name not in fit.model._definition.observe_only
    }
    return replace(setting, values=setting.values | recorded)


def _chunk(
    source: Grower, seen: Flags, series: list[_Series], seed: int, number: int, count: int
) -> Floats:
    counts = source.grow(stream(seed, 1, number), count)
    sound = np.asarray((np.abs(counts[:, seen]) < 1e50).all(axis=1))
    found = np.stack(
        [own.describe(np.nan_to_num(counts) * sound[:, None, None]) for own in series], 1
    )
    return found[sound]


def _pvalues(observed: Floats, simulated: Floats) -> tuple[Floats, Floats]:
    """Two-sided Monte Carlo p-values (series, statistics), plain and adjusted.

    Within each kind of statistic the adjustment is by the largest standardised departure of any
    series (Westfall and Young); across kinds it is Bonferroni's.
    """
    both = np.nan_to_num(np.concatenate([observed[None], simulated]))
    tail = np.minimum((both >= both[0]).mean(axis=0), (both <= both[0]).mean(axis=0))
    spread = both.std(axis=0)
    departure = np.abs(both - both.mean(axis=0)) / np.where(spread > 0, spread, np.inf)
    largest = (departure.max(axis=1, keepdims=True) >= departure[0]).mean(axis=0)
    plain = np.where(np.isnan(observed), np.nan, np.minimum(2 * tail, 1))
    return plain, np.maximum(np.minimum(len(STATISTICS) * largest, 1), plain)
