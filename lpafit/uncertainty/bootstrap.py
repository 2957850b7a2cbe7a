"""`bootstrap`: regrow the census many times, and fit each replicate."""

from concurrent.futures import Executor

import numpy as np

from lpafit.common.checks import instance, one_of, whole
from lpafit.common.errors import LpafitError, warn
from lpafit.common.text import listing
from lpafit.engine.lanes import Flags, Floats
from lpafit.engine.workers import Pool, resolve_seed, stream
from lpafit.estimation.exact.objective import Objective
from lpafit.estimation.exact.replicates import Grower, Refits, grower, refit_each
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
    rounded = fit._design.options.method == "counts"
    source = grower(fit, rounded=rounded, resample=stream(seed, 0) if resampled else None)
    flat = np.isin(np.arange(len(fit._theta)), fit._names.get_indexer(fit.unidentified))
    chunks = [(source, fit._objective, flat, seed, *chunk) for chunk in source.chunks(n)]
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
    source: Grower, objective: Objective, flat: Flags, seed: int, number: int, count: int
) -> Refits:
    rng, rates = stream(seed, 1, number), source.trials > 0
    replicates, starts = source.grow(rng, count), np.tile(source.theta, (count, 1))
    starts[:, rates] = source.events(rng, count)[:, rates] / source.trials[rates]
    return refit_each(objective, replicates, starts, flat)


def _doubts(fit: Fit, thetas: Floats, failed: int) -> list[str]:
    names, n = np.array(fit._objective.names, dtype=object), len(thetas)
    p, size = fit._objective.packed, len(names)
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
    bias = (values.mean(axis=0) - fit._theta[:size]) / np.where(spread > 0, spread, np.inf)
    # With few draws, chance alone would pass a quarter of a standard error.
    biased = known & ~edge & (np.abs(bias) > max(_BIAS, 2.5 / np.sqrt(n)))
    if biased.any():
        found = listing(f"{k} ({b:+.2f})" for k, b in zip(names[biased], bias[biased], strict=True))
        remedy = "Prefer the basic or bias-corrected interval."
        if fit._design.options.method != "counts" and fit._design.zeros:
            remedy = (
                "Zeros are the usual cause, and the likelihood of whole counts is free of that "
                "bias: fit with method='counts' (--method counts)."
            )
        elif fit._design.options.method != "counts":
            remedy += " There are no zeros, so method='counts' would not mend it."
        notes.append(
            f"The bias is above a quarter of a standard error for {found}, so the percentile "
            f"interval covers less often than it claims. {remedy}"
        )
    return notes
