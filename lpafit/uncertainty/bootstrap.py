"""`bootstrap`: regrow or resample the census many times, and fit each replicate."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from lpafit.common.checks import instance, one_of, whole
from lpafit.common.errors import LpafitError, warn
from lpafit.common.text import listing
from lpafit.engine.lanes import LANES, Flags, Floats, Ints
from lpafit.engine.workers import Pool, resolve_seed, spans, stream
from lpafit.estimation.fitting import current
from lpafit.estimation.likelihood import Grower, Likelihood
from lpafit.estimation.optimising.objective import Objective, Refits
from lpafit.estimation.result import Fit
from lpafit.uncertainty import cultures
from lpafit.uncertainty.draws import CULTURES, Draws
from lpafit.uncertainty.intervals import CENTRED
from lpafit.uncertainty.limits import MOST_DRAWS, check_draws

RESIDUAL, PARAMETRIC = "residual", "parametric"
KINDS = (RESIDUAL, PARAMETRIC, CULTURES)
_CHUNK_COST = 300_000  # of the resampled censuses in a chunk of work, in terms of least squares
_SOME = 0.01  # a share of wild replicates that moves the ends of an interval
_SELDOM = 0.1  # a share of zeros
_FEW = 5  # degrees of freedom between cultures
_ENOUGH = 1_000
_BIAS = 0.25  # in standard errors
_OFTEN = 0.025  # a share of the replicates that reaches into a 95% interval


def bootstrap(
    fit: Fit,
    n: int = 2000,
    *,
    kind: str | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Draws:
    """Draw the estimates' sampling distribution, by fitting censuses regrown from the fit.

    Each unbroken run of a culture is regrown from its first census, under its own settings.
    The noise is as large as it was before the fit absorbed some of it. Counted rates are drawn
    afresh, and every replicate is fitted, Σ too, by the fit's own method.

    Parameters
    ----------
    fit : Fit
    n : int
        How many replicates; at most 1,000,000.
    kind : {"residual", "parametric", "cultures"}, optional
        Resample the centred residual vectors within each noise group (the default, where the
        noise has them), or draw the model's own errors. "cultures" regrows nothing: it resamples
        whole cultures within treatments, or the rows of a table of pairs, and so allows for
        cultures that differ.
    seed : int, optional
        The same seed gives the same draws, however the work is shared. One is chosen, and
        recorded in the result, if none is given.
    workers : int, optional
        How many threads; by default, one for each core.
    executor : concurrent.futures.Executor, optional
        Runs the work in place of the threads; for Dask, ``client.get_executor()``.
    progress : bool, optional
        Whether to show a bar; by default, in a terminal or a notebook.
    """
    instance("fit", fit, Fit)
    fit = current(fit)
    n, seed = whole("n", n, least=2, most=MOST_DRAWS), resolve_seed(seed)
    check_draws(fit, n, "Ask for a smaller n (--bootstrap).")
    asked = None if kind is None else one_of("kind of bootstrap", kind, KINDS)
    likelihood, theta, pool = fit._likelihood, fit._point.theta, Pool(workers, executor, progress)
    kind = asked or RESIDUAL
    if kind == RESIDUAL and not likelihood.has_residuals:
        kind = PARAMETRIC
    flat = np.isin(np.arange(len(theta)), fit._names.get_indexer(fit.unidentified))
    if kind == CULTURES:
        strata = cultures.strata_of(fit)
        (parts, products), lost = _resampled(fit, strata, flat, n, seed, pool), 0
    else:
        source = likelihood.grower(
            fit._point, resample=stream(seed, 0) if kind == RESIDUAL else None
        )
        objective = likelihood.for_replicates(fit._point)
        shared = (source, objective, _lasting(likelihood), theta, flat, seed)
        chunks = [(*shared, *chunk) for chunk in source.chunks(n)]
        grown = pool.map(_chunk, chunks, "Bootstrap")
        parts, lost = [part for part, _ in grown], sum(own for _, own in grown)
    thetas, sigmas, _, good = (np.concatenate(column) for column in zip(*parts, strict=True))
    failed = n - int(good.sum())
    if good.sum() < 2:
        cause = "the fitted model diverges or dies out when it is simulated"
        if kind == CULTURES:
            cause = "a few of the cultures do not determine the estimates"
        raise LpafitError(
            f"{failed:,} of {n:,} bootstrap replicates could not be fitted: {cause}. Use `profile` "
            "(--profile all) for intervals."
        )
    between = None
    if kind == CULTURES:
        between = cultures.freedom(strata, products, thetas[good] - theta)
    draws = Draws(
        fit=fit,
        kind=kind,
        seed=seed,
        failed=failed,
        converged=fit.converged,
        priors={},
        notes=(),
        _thetas=thetas[good],
        _sigmas=sigmas[good],
        _between=between,
    )
    notes = _doubts(draws)
    if failed > _OFTEN * n:
        warn(notes[0])
    if lost > _SOME * n:
        notes.append(
            f"In {lost / n:.0%} of the replicates a population dies out early that lasts in the "
            "census. They hold less information, so the intervals may be too wide. Prefer "
            "`profile` (--profile all) or `mcmc` (--mcmc), and check the noise at small counts."
        )
    if asked not in (None, kind):
        notes.append("This fit has no residuals to resample, so its own noise was drawn.")
    return replace(draws, notes=tuple(notes))


def _resampled(
    fit: Fit, strata: list[Ints], flat: Flags, n: int, seed: int, pool: Pool
) -> tuple[list[Refits], Floats]:
    """Every chunk of `cultures.refit_cultures`, with the products summed as they come."""
    likelihood, parts, products = fit._likelihood, [], np.zeros(1)
    size = int(np.clip(_CHUNK_COST // likelihood.objective.cost, 1, LANES))
    shared = (likelihood, strata, fit._point.theta, flat, seed)
    chunks = [(*shared, c, span.stop - span.start) for c, span in enumerate(spans(n, size))]
    with pool.bar("Bootstrap", len(chunks)) as advance:
        for part, own in pool.each(cultures.refit_cultures, chunks, advance):
            parts.append(part)
            products = products + own
    return parts, products


def _lasting(likelihood: Likelihood) -> Ints:
    """(rows, columns) a number for each treatment and column whose counts are seldom 0; else -1."""
    observed, width = likelihood.observed, len(likelihood.observed.columns)
    cells = np.where(observed.fitted, likelihood.treatment[:, None] * width + np.arange(width), -1)
    seldom = np.append(_zeros(cells, observed.values[None])[0] < _SELDOM, False)
    return np.where(seldom[cells], cells, -1)


def _zeros(cells: Ints, censuses: Floats) -> Floats:
    """(censuses, numbers) the share of zeros among the counts of each number in `cells`."""
    on = cells >= 0
    sizes = np.bincount(cells[on])
    census, cell = np.divmod(np.flatnonzero((censuses == 0) & on), cells.size)
    zeros = np.bincount(census * len(sizes) + cells.take(cell), None, len(censuses) * len(sizes))
    return zeros.reshape(len(censuses), len(sizes)) / np.maximum(sizes, 1)


def _chunk(
    source: Grower,
    objective: Objective,
    lasting: Ints,
    theta: Floats,
    flat: Flags,
    seed: int,
    chunk: int,
    n: int,
) -> tuple[Refits, int]:
    """The refits, and how many of their replicates lost a population."""
    rng, trials = stream(seed, 1, chunk), objective.tallies[:, 1]
    replicates, starts, rates = source.grow(rng, n), np.tile(theta, (n, 1)), trials > 0
    starts[:, rates] = objective.draw_events(theta, rng, n)[:, rates] / trials[rates]
    lost = int((_zeros(lasting, replicates) > 0.5).any(axis=1).sum())
    return objective.refit(replicates, starts, flat), lost


def _doubts(draws: Draws) -> list[str]:
    fit, thetas, failed = draws.fit, draws._thetas, draws.failed
    names, n = np.array(fit._likelihood.objective.names, dtype=object), len(thetas)
    p, size = fit._likelihood.objective, len(names)
    values, notes = thetas[:, :size], []
    if failed:
        notes.append(
            f"{failed:,} of {n + failed:,} replicates could not be fitted, by SciPy either. They "
            "are left out, so the intervals may be too narrow."
        )
    if n < _ENOUGH:
        notes.append(
            f"{n:,} draws are too few for the ends of an interval. Use {_ENOUGH:,} or more."
        )
    if not fit.converged:
        notes.append("The fit that these replicates were grown from did not converge.")
    if len(fit._rivals):
        notes.append(
            f"The fit has {len(fit._optima)} optima that fit nearly as well. Every replicate is "
            "fitted from the first, so these draws leave the others out. `mcmc` (--mcmc) weighs "
            "them all."
        )
    if stuck := fit._stuck:
        notes.append(f"{listing(stuck)}: not identified, or a threshold, so there is no interval.")
    edge = ((values <= p.lower[:size]) | (values >= p.upper[:size])).mean(axis=0) > _OFTEN
    if edge.any():
        notes.append(
            f"{listing(names[edge])}: often at a bound, where the bootstrap is unreliable. Use "
            "`profile` (--profile) or `mcmc` (--mcmc) for an interval."
        )
    if draws.kind == CULTURES:
        if (few := draws._freedom[:size] < _FEW).any():
            notes.append(
                f"{listing(names[few])}: fewer than {_FEW} degrees of freedom between cultures, so "
                "the standard error is itself rough. The centred interval allows for that; the "
                "other intervals, shares of attractors and forecasts do not."
            )
        return notes
    spread, known = values.std(axis=0), ~np.isin(names, stuck)
    bias = (values.mean(axis=0) - fit._point.theta[:size]) / np.where(spread > 0, spread, np.inf)
    # With few draws, chance alone would pass a quarter of a standard error.
    biased = known & ~edge & (np.abs(bias) > max(_BIAS, 2.5 / np.sqrt(n)))
    if biased.any():
        found = listing(f"{k} ({b:+.2f})" for k, b in zip(names[biased], bias[biased], strict=True))
        notes.append(
            f"The bias is above a quarter of a standard error for {found}, so the percentile "
            f"interval covers less often than it claims. {_remedy(draws)}"
        )
    return notes


def _remedy(draws: Draws) -> str:
    """For a bias."""
    likelihood = draws.fit._likelihood
    observed, remedies = likelihood.observed, []
    if draws._usual == CENTRED:
        remedies.append("Some bias is usual in a short series: quote the centred interval.")
    if likelihood.has_methods and observed.zeros and draws.fit.options["method"] != "counts":
        remedies.append(
            "Zeros are a common cause, and the likelihood of whole counts is free of their "
            "bias: fit with method='counts' (--method counts)."
        )
    return " ".join(remedies) or "Prefer the centred, basic or bias-corrected interval."
