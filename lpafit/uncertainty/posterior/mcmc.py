"""`mcmc`: draws from the posterior, until they can be trusted."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance, whole
from lpafit.common.errors import LpafitError, warn
from lpafit.common.text import figure, listing
from lpafit.engine.lanes import Floats
from lpafit.engine.workers import Pool, resolve_seed, spans, stream
from lpafit.estimation.experiment.design import typical_values
from lpafit.estimation.fitting import current
from lpafit.estimation.inference.profiles import require_likelihood
from lpafit.estimation.result import Fit
from lpafit.uncertainty.draws import POSTERIOR, Draws
from lpafit.uncertainty.exchange import convergence
from lpafit.uncertainty.limits import MOST_DRAWS, MOST_MOVES, check_draws
from lpafit.uncertainty.posterior import landscape
from lpafit.uncertainty.posterior.density import Posterior, posterior_of
from lpafit.uncertainty.posterior.ensembles import Ensemble, Mixture, Student, advance, begin
from lpafit.uncertainty.posterior.priors import advice, describe_prior

R_HAT = 1.01
EFFECTIVE = 1_000
_ENSEMBLES = 4
_WALKERS = 50
_WARM_UP = 20  # steps before the first round
_FIRST_THIN = 3
_CHUNK_TERMS = 3e7  # observations evaluated in one chunk of work: a fraction of a second
_HOPELESS = 200  # steps spent on an improper posterior, which no number of them would settle
_NOTABLE = 0.01  # a share of the posterior for which an optimum is named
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
    own (the normal one for "cls"), times the binomial likelihood of any counted rate. Walkers
    start in every optimum that a search finds, and jump between them. If a flat prior leaves the
    posterior without end, `Draws.improper` names the estimates that need a prior.

    Parameters
    ----------
    fit : Fit
    priors : mapping, optional
        Frozen scipy.stats distributions by name, or the same as text, which is read and never
        run: ``{"b": stats.lognorm(0.5, scale=8)}`` or ``{"b": "lognorm(0.5, scale=8)"}``.
        By default each parameter is flat within its bounds, kappa is flat in its share of the
        variance at the mean count, and Σ has Jeffreys' prior; with counting error, it is flat in
        its Cholesky factor.
    n : int
        How many draws to keep, at least; they come in whole ensembles. The limit is 1,000,000.
    max_steps : int
        A cap on each walker's steps, of at most 1,000,000; the few that n draws need are always
        taken. At the cap there is a warning, and the draws are kept.
    seed, workers, executor, progress
        As for `bootstrap`.
    """
    instance("fit", fit, Fit)
    fit = current(fit)
    require_likelihood(fit)
    n, cap = whole("n", n, most=MOST_DRAWS), whole("max_steps", max_steps, most=MOST_MOVES)
    check_draws(fit, n, "Ask for a smaller n.")
    seed, pool = resolve_seed(seed), Pool(workers, executor, progress)
    posterior = posterior_of(fit, priors)
    sizes, optima = _sizes(fit, posterior), landscape.optima(fit, posterior)
    shapes = [replace(posterior, base=theta).approximation(sizes) for theta in optima]
    if not (coordinates := len(shapes[0][0])):
        raise LpafitError("The fit estimates no parameter, so there is nothing to sample.")
    if improper := landscape.improper(fit, posterior, optima, sizes):
        cap = min(cap, _HOPELESS)
    guess = Mixture([Student.around(*own) for own in shapes], np.full(len(optima), 1 / len(optima)))
    walkers = max(_WALKERS, 4 * coordinates)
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
    points = _by_walker(history).reshape(-1, coordinates)
    thetas, sigmas = posterior.complete(points, stream(seed, 1))
    if improper:
        notes = [_improper(improper)]
    else:
        labels = ensembles[0].proposal.nearest(points)
        shares = np.bincount(labels, minlength=len(optima)) / len(points)
        notes = _decided(fit, posterior, optima, thetas) + _weighed(fit, optima, shares, converged)
        if not converged:
            notes.append(_unconverged(fit, checks, cap))
    for note in notes:
        warn(note)
    return Draws(
        fit=fit,
        kind=POSTERIOR,
        seed=seed,
        converged=converged and not improper,
        improper=improper,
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
    typical, sizes = typical_values(fit._likelihood.design), np.maximum(np.abs(posterior.base), 1)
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


def _improper(names: tuple[str, ...]) -> str:
    return (
        f"The posterior is improper in {listing(names)}: the likelihood does not fall away, alone "
        "or along a ridge, and the prior is flat. These draws have no meaning, however long the "
        f"walkers run. Give a prior, as in {advice(names[0])}, or hold a value with `fixed` "
        "(--fix)."
    )


def _weighed(fit: Fit, optima: Floats, shares: Floats, converged: bool) -> list[str]:
    """What became of several optima."""
    notable = np.flatnonzero(shares >= _NOTABLE)
    if not len(fit._rivals) and notable.tolist() == [0]:
        return []
    if not converged:
        return [
            f"The likelihood has {len(optima)} optima, and MCMC could not weigh them: their shares "
            "of the draws mean nothing. Rule some out with a prior, or bounds in the model."
        ]
    size = len(fit._names)
    a = int(np.argmax(np.ptp(optima, axis=0)[:size] / (np.abs(optima).max(axis=0)[:size] + 1e-300)))
    parts = (
        f"{share:.0%} near {fit._names[a]} = {figure(theta[a], 3)}"
        for theta, share in zip(optima, shares, strict=True)
    )
    said = f"The likelihood has {len(optima)} optima, which the posterior weighs: {listing(parts)}."
    if len(notable) > 1:
        said += " A mean or an interval may span the gap between them, so look at the draws."
    return [said]


def _unconverged(fit: Fit, checks: Floats, cap: int) -> str:
    remedy = "Raise max_steps (--max-steps) and n"
    if len(fit._names):
        worst = fit._names[np.argmin(checks[: len(fit._names), 1:].min(axis=1))]
        remedy += f", or give a vague parameter a prior, as in {advice(worst)}"
    return (
        f"MCMC reached its cap of {cap:,} steps with R-hat up to {checks[:, 0].max():.3f} (the aim "
        f"is below {R_HAT}) and effective sizes down to {checks[:, 1:].min():.0f} (above "
        f"{EFFECTIVE:,}). The draws are kept, but do not rely on them. {remedy}."
    )


def _priors(posterior: Posterior) -> dict[str, str]:
    p, found = posterior.objective, {}
    for a, name in enumerate(posterior.objective.names):
        found[name] = f"flat from {p.lower[a]:g} to {p.upper[a]:g}"
        if p.dispersion[a]:
            found[name] = "flat in its share of the variance"
        if a in posterior.priors:
            found[name] = describe_prior(posterior.priors[a])
    spreads = p.spreads[p.spreads >= 0]
    if (p.lower[spreads] == 0).any():
        # Where a variance may be 0, Jeffreys' prior would put all the mass there.
        found["noise covariance"] = "flat in its Cholesky factor, so in a standard deviation"
    elif p.profiled or len(spreads):
        found["noise covariance"] = "Jeffreys"
    return found


def _decided(fit: Fit, posterior: Posterior, optima: Floats, thetas: Floats) -> list[str]:
    """Where the prior has more say than the data."""
    objective, errors, decided = posterior.objective, fit.bse.to_numpy(), []
    for a, name in enumerate(objective.names):
        width, prior = objective.upper[a] - objective.lower[a], posterior.priors.get(a)
        low, middle, high = np.quantile(thetas[:, a], [0.25, 0.5, 0.75])
        expected = width / 2 if prior is None else np.ptp(prior.ppf([0.25, 0.75]))
        pulled = prior is not None and np.abs(middle - optima[:, a]).min() > 2 * errors[a]
        if high - low > _PRIOR_SHARE * expected or pulled:
            decided.append(name)
    if not decided:
        return []
    return [
        f"The prior, more than the data, decides {listing(decided)}. Try another with `priors` "
        "(--prior)."
    ]
