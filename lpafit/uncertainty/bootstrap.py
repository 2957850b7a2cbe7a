"""`bootstrap`: regrow the census many times, and fit each replicate."""

from concurrent.futures import Executor

import numpy as np

from lpafit.common.checks import instance, one_of, whole
from lpafit.common.errors import LpafitError, warn
from lpafit.common.text import listing
from lpafit.engine.lanes import Flags, Floats
from lpafit.engine.workers import Pool, resolve_seed, stream
from lpafit.estimation.likelihood import Grower
from lpafit.estimation.optimising.objective import Objective, Refits
from lpafit.estimation.result import Fit
from lpafit.uncertainty.draws import Draws

_ENOUGH = 1_000
_BIAS = 0.25  # in standard errors
_OFTEN = 0.025  # a share of the replicates that reaches into a 95% interval


def bootstrap(
    fit: Fit,
    n: int = 2000,
    *,
    kind: str = "residual",
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Draws:
    """Draw the estimates' sampling distribution, by fitting censuses regrown from the fit.

    Each unbroken run of a culture is regrown from its first census, under its own settings.
    Counted rates are drawn afresh, and every replicate is fitted, Σ too, by the fit's own method.

    Parameters
    ----------
    fit : Fit
    n : int
        How many replicates.
    kind : {"residual", "parametric"}
        Resample the centred residual vectors within each noise group, or draw normal errors.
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
    n, seed = whole("n", n, least=2), resolve_seed(seed)
    resampled = one_of("kind of bootstrap", kind, ("residual", "parametric")) == "residual"
    likelihood, theta = fit._likelihood, fit._point.theta
    source = likelihood.grower(fit._point, resample=stream(seed, 0) if resampled else None)
    flat = np.isin(np.arange(len(theta)), fit._names.get_indexer(fit.unidentified))
    shared = (source, likelihood.objective, theta, flat, seed)
    chunks = [(*shared, *chunk) for chunk in source.chunks(n)]
    parts = Pool(workers, executor, progress).map(_chunk, chunks, "Bootstrap")
    thetas, sigmas, _, good = (np.concatenate(column) for column in zip(*parts, strict=True))
    failed = n - int(good.sum())
    if good.sum() < 2:
        raise LpafitError(
            f"{failed:,} of {n:,} bootstrap replicates could not be fitted: the fitted model "
            "diverges or dies out when it is simulated. Look at simulate(fit.system(), ...), and "
            "use `profile` for intervals."
        )
    notes = _doubts(fit, thetas[good], failed)
    if failed > _OFTEN * n:
        warn(notes[0])
    return Draws(
        fit=fit,
        kind=kind,
        seed=seed,
        failed=failed,
        converged=fit.converged,
        priors={},
        notes=tuple(notes),
        _thetas=thetas[good],
        _sigmas=sigmas[good],
    )


def _chunk(
    source: Grower, objective: Objective, theta: Floats, flat: Flags, seed: int, chunk: int, n: int
) -> Refits:
    rng, trials = stream(seed, 1, chunk), objective.tallies[:, 1]
    replicates, starts, rates = source.grow(rng, n), np.tile(theta, (n, 1)), trials > 0
    starts[:, rates] = objective.draw_events(theta, rng, n)[:, rates] / trials[rates]
    return objective.refit(replicates, starts, flat)


def _doubts(fit: Fit, thetas: Floats, failed: int) -> list[str]:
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
    if stuck := fit._stuck:
        notes.append(f"{listing(stuck)}: not identified, or a threshold, so there is no interval.")
    edge = ((values <= p.lower[:size]) | (values >= p.upper[:size])).mean(axis=0) > _OFTEN
    if edge.any():
        notes.append(
            f"{listing(names[edge])}: often at a bound, where the bootstrap is unreliable. Use "
            "`profile` or `mcmc` for an interval."
        )
    spread, known = values.std(axis=0), ~np.isin(names, stuck)
    bias = (values.mean(axis=0) - fit._point.theta[:size]) / np.where(spread > 0, spread, np.inf)
    # With few draws, chance alone would pass a quarter of a standard error.
    biased = known & ~edge & (np.abs(bias) > max(_BIAS, 2.5 / np.sqrt(n)))
    if biased.any():
        found = listing(f"{k} ({b:+.2f})" for k, b in zip(names[biased], bias[biased], strict=True))
        remedy = "Prefer the basic or bias-corrected interval."
        if fit._likelihood.design.options.method != "counts" and fit._likelihood.observed.zeros:
            remedy = (
                "Zeros are the usual cause, and the likelihood of whole counts is free of that "
                "bias: fit with method='counts' (--method counts)."
            )
        elif fit._likelihood.design.options.method != "counts":
            remedy += " There are no zeros, so method='counts' would not mend it."
        notes.append(
            f"The bias is above a quarter of a standard error for {found}, so the percentile "
            f"interval covers less often than it claims. {remedy}"
        )
    return notes
