"""`mcmc`: draws from the posterior, until they can be trusted."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance, whole
from lpafit.common.errors import LpafitError, warn
from lpafit.common.text import listing
from lpafit.engine.lanes import Floats
from lpafit.engine.workers import Pool, resolve_seed, spans, stream
from lpafit.estimation.experiment.design import typical_values
from lpafit.estimation.inference.profiles import require_likelihood
from lpafit.estimation.optimising.precision import runs_off
from lpafit.estimation.result import Fit
from lpafit.uncertainty.draws import POSTERIOR, Draws
from lpafit.uncertainty.exchange import convergence
from lpafit.uncertainty.posterior.density import Posterior, describe_prior, posterior_of
from lpafit.uncertainty.posterior.ensembles import Ensemble, Student, advance, begin

R_HAT = 1.01
EFFECTIVE = 1_000
_ENSEMBLES = 4
_WALKERS = 50
_WARM_UP = 20  # steps before the first round
_FIRST_THIN = 3
_CHUNK_TERMS = 3e7  # observations evaluated in one chunk of work: a fraction of a second
_PLATEAU = 12.0  # a drop in log-likelihood small enough for walkers to get out along
_PRIOR_SHARE = 0.7  # a posterior this wide, relative to its prior, has learnt little


def mcmc(
    fit: Fit,
    *,
    priors: Mapping[str, Any] | None = None,
    n: int = 4000,
    max_steps: int = 4000,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Draws:
    """Draw from the posterior of the parameters and Σ.

    Four independent ensembles run in ever longer rounds, until the draws of the last round have
    R-hat below 1.01 and bulk and tail effective sizes above 1,000. The likelihood is the fit's
    own (the normal one for "cls"), times the binomial likelihood of any counted rate.

    Parameters
    ----------
    fit : Fit
    priors : mapping, optional
        Frozen scipy.stats distributions by name, such as ``{"b": stats.lognorm(0.5, scale=8)}``.
        By default each parameter is flat within its bounds, kappa is flat in the environmental
        share of the variance at the mean count, and Σ has Jeffreys' prior.
    n : int
        How many draws to keep, at least; they come in whole ensembles.
    max_steps : int
        A cap on each walker's steps. At the cap there is a warning, and the draws are kept.
    seed, workers, executor, progress
        As for `bootstrap`.
    """
    instance("fit", fit, Fit)
    require_likelihood(fit)
    n, cap, seed = whole("n", n), whole("max_steps", max_steps), resolve_seed(seed)
    posterior, pool = posterior_of(fit, priors), Pool(workers, executor, progress)
    mean, covariance = posterior.approximation(_sizes(fit, posterior))
    if not len(mean):
        raise LpafitError("The fit estimates no parameter, so there is nothing to sample.")
    guess, walkers = Student.around(mean, covariance), max(_WALKERS, 4 * len(mean))
    ensembles = [begin(posterior, guess, walkers, stream(seed, 0, e)) for e in range(_ENSEMBLES)]
    kept = max(4, math.ceil(n / (_ENSEMBLES * walkers)))
    with pool.bar("MCMC", None) as tick:
        ensembles, history = _round(posterior, ensembles, min(_WARM_UP, cap), 1, pool, tick)
        left, thin = cap - _WARM_UP, _FIRST_THIN
        while True:
            ensembles = [e.tuned(own) for e, own in zip(ensembles, history, strict=True)]
            # The round that would leave too little for a longer one takes all that is left.
            thin = thin if 3 * kept * thin <= left else max(1, left // kept)
            ensembles, history = _round(posterior, ensembles, kept, thin, pool, tick)
            checks, left, thin = _checks(history), left - kept * thin, 2 * thin
            converged = bool((checks[:, 0] < R_HAT).all() and (checks[:, 1:] > EFFECTIVE).all())
            if converged or left < kept:
                break
    points = _by_walker(history).reshape(-1, len(mean))
    thetas, sigmas = posterior.complete(points, stream(seed, 1))
    notes = _doubts(fit, posterior, thetas)
    if not converged:
        notes.append(_unconverged(checks, cap))
    for note in notes:
        warn(note)
    return Draws(
        fit=fit,
        kind=POSTERIOR,
        seed=seed,
        converged=converged,
        convergence=pd.DataFrame(
            checks[: len(fit._names)], fit._names, ["r_hat", "ess_bulk", "ess_tail"]
        ),
        priors=_priors(posterior),
        notes=tuple(notes),
        _thetas=thetas,
        _sigmas=sigmas,
        _chains=_ENSEMBLES,
    )


def _sizes(fit: Fit, posterior: Posterior) -> Floats:
    """A natural size for each entry of θ, for those that the data leave vague."""
    typical, sizes = typical_values(fit._likelihood.design), np.ones(len(posterior.base))
    sizes[: len(typical)] = np.maximum(np.abs(posterior.base[: len(typical)]), np.abs(typical))
    sizes = posterior.objective.sizes(posterior.base, sizes)
    return np.where(sizes > 0, sizes, 1.0)


def _round(
    posterior: Posterior,
    ensembles: list[Ensemble],
    kept: int,
    thin: int,
    pool: Pool,
    tick: Callable[[], None],
) -> tuple[list[Ensemble], Floats]:
    """Advance every ensemble; the history is (ensembles, kept, walkers, coordinates)."""
    cost, parts = posterior.objective.cost * len(ensembles[0].points), []
    steps = max(1, int(_CHUNK_TERMS / cost))

    def run(count: int, stride: int) -> Floats:
        nonlocal ensembles
        chunks = [(posterior, ensemble, count, stride) for ensemble in ensembles]
        results = list(pool.each(advance, chunks, tick))
        ensembles = [ensemble for ensemble, _ in results]
        return np.stack([history for _, history in results])

    for span in spans(kept, max(1, steps // thin)):
        if thin <= steps:
            parts.append(run(span.stop - span.start, thin))
        else:
            parts.append([run(1, piece.stop - piece.start) for piece in spans(thin, steps)][-1])
    return ensembles, np.concatenate(parts, axis=1)


def _by_walker(history: Floats) -> Floats:
    """An ensemble as one chain, a walker after another, so that autocorrelation shows."""
    return history.transpose(0, 2, 1, 3).reshape(len(history), -1, history.shape[3])


def _checks(history: Floats) -> Floats:
    """(coordinates, 3): R-hat, and the bulk and tail effective sizes."""
    # Split R-hat halves each chain. In order of time, that also shows an ensemble that drifts.
    return convergence(_by_walker(history), history.reshape(len(history), -1, history.shape[3]))


def _unconverged(checks: Floats, cap: int) -> str:
    return (
        f"MCMC reached its cap of {cap:,} steps with R-hat up to {checks[:, 0].max():.3f} (the aim "
        f"is below {R_HAT}) and effective sizes down to {checks[:, 1:].min():.0f} (above "
        f"{EFFECTIVE:,}). The draws are kept, but do not rely on them. Fix a vague parameter; "
        "or, in Python, give mcmc priors or a larger max_steps and n."
    )


def _priors(posterior: Posterior) -> dict[str, str]:
    p, found = posterior.objective, {}
    for a, name in enumerate(posterior.objective.names):
        found[name] = f"flat from {p.lower[a]:g} to {p.upper[a]:g}"
        if p.dispersion[a]:
            found[name] = "flat in the environmental share"
        if a in posterior.priors:
            found[name] = describe_prior(posterior.priors[a])
    return {**found, "noise covariance": "Jeffreys"}


def _doubts(fit: Fit, posterior: Posterior, thetas: Floats) -> list[str]:
    objective = posterior.objective
    plateau = runs_off(objective, posterior.base, _PLATEAU)
    improper, decided = [], []
    for a, name in enumerate(objective.names):
        width, prior = objective.upper[a] - objective.lower[a], posterior.priors.get(a)
        if prior is None and math.isinf(width):
            if plateau[a] or name in fit.unidentified:
                improper.append(name)
            continue
        low, middle, high = np.quantile(thetas[:, a], [0.25, 0.5, 0.75])
        expected = width / 2 if prior is None else np.ptp(prior.ppf([0.25, 0.75]))
        pulled = prior is not None and abs(middle - posterior.base[a]) > 2 * fit.bse[name]
        if high - low > _PRIOR_SHARE * expected or pulled:
            decided.append(name)
    notes = []
    if improper:
        notes.append(
            f"The posterior is improper in {listing(improper)}: the likelihood does not fall away "
            "and the prior is flat, so these draws have no meaning. Give a prior, or fix it."
        )
    if decided:
        notes.append(f"The prior, more than the data, decides {listing(decided)}. Try another.")
    return notes
