"""Resampling whole cultures, within the strata in which they are replicates of one another."""

import numpy as np

from lpafit.common.errors import LpafitError
from lpafit.common.text import listing
from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.engine.workers import stream
from lpafit.estimation.likelihood import Likelihood
from lpafit.estimation.optimising.objective import Refits
from lpafit.estimation.optimising.search import minimise
from lpafit.estimation.result import Fit

_INSTEAD = "Use the usual bootstrap: leave out `kind` (--bootstrap-kind)."


def strata_of(fit: Fit) -> list[Ints]:
    """The cultures of each stratum, as places in `observed.culture.names`."""
    observed, design = fit._likelihood.observed, fit._likelihood.design
    codes, names = observed.culture
    place = {names[c]: c for c in np.unique(codes[observed.fitted.any(axis=1)]).tolist()}
    if len(place) < 3:
        raise LpafitError(
            f"Resampling cultures needs three or more, and {design.census.name} has {len(place)}. "
            + _INSTEAD
        )
    strata = {name: [c for c in own if c in place] for name, own in fit.treatments.items()}
    if design.census.pairs and any(len(own) == 1 for own in strata.values()):
        strata = _alike_rows(fit, set(place))
    if alone := [name for name, own in strata.items() if len(own) == 1]:
        remedy = " Or leave those cultures out with `select` (--select)."
        if design.levels:
            remedy = " Or do not `vary` (--vary) or group the noise by so fine a column."
        elif len(alone) == len(strata):
            remedy = ""
        raise LpafitError(
            f"Cultures are resampled within treatments, and there is only one in "
            f"{listing(map(repr, alone))}, so nothing shows how they differ. {_INSTEAD}{remedy}"
        )
    return [np.array([place[name] for name in own]) for own in strata.values() if own]


def _alike_rows(fit: Fit, used: set[str]) -> dict[str, list[str]]:
    """The rows of a table of pairs that share their estimates and Σ, whatever else is set."""
    design, found = fit._likelihood.design, dict[str, list[str]]()
    for row, code in enumerate(design.culture.codes):
        if (name := design.culture.names[code]) in used:
            levels = [f"{k}={names[codes[row]]}" for k, (codes, names) in design.levels.items()]
            key = "; ".join([design.groups[design.group[row]].name, *levels])
            found.setdefault(key, []).append(name)
    return found


def multiplicities(m: int, count: int, rng: np.random.Generator) -> Ints:
    """(count, m) how often each of m cultures is taken.

    Drawing m with replacement gives only (m - 1)/m of the variance of a mean. Pólya's urn with
    m - 2 balls for each culture gives all of it. Unlike drawing m - 1, it also keeps the weights
    of treatments that differ in size.
    """
    if m == 2:
        return np.asarray(2 * np.eye(2, dtype=np.int64)[rng.integers(2, size=count)])
    return np.asarray(rng.multinomial(m, rng.dirichlet(np.full(m, m - 2.0), count)))


def refit_cultures(
    likelihood: Likelihood,
    strata: list[Ints],
    theta: Floats,
    flat: Flags,
    seed: int,
    chunk: int,
    n: int,
) -> tuple[Refits, Floats]:
    """A chunk of replicates, and (cultures, P) the sum over them of the product of a culture's
    surplus and the change in θ, from which `freedom` follows."""
    rng, times = stream(seed, 1, chunk), np.ones((n, len(likelihood.observed.culture.names)), int)
    for own in strata:
        times[:, own] = multiplicities(len(own), n, rng)
    thetas, sigmas = np.tile(theta, (n, 1)), likelihood.objective.blank_sigmas(n)
    losses, good = np.full(n, np.nan), np.zeros(n, bool)
    for i, own in enumerate(times):
        objective = likelihood.resampled(np.repeat(np.arange(len(own)), own)).holding(flat)
        start = objective.with_rates(theta)
        found = objective.solve(start)
        thetas[i], losses[i], good[i] = found if found.converged else minimise(objective, start)
        objective.losses(thetas[i : i + 1], sigmas[i : i + 1])
    return Refits(thetas, sigmas, losses, good), (times[good] - 1).T @ (thetas[good] - theta)


def freedom(strata: list[Ints], products: Floats, changes: Floats) -> Floats:
    """(P,) Welch's degrees of freedom, from each stratum's part in the variance of each estimate.

    `products` are `refit_cultures`' over all replicates, whose θ moved by `changes` (n, P).
    """
    n, left = len(changes), np.array([len(own) - 1.0 for own in strata])[:, None]
    squares = (products / n) ** 2 - np.mean(changes**2, axis=0) / n  # less what chance gives
    parts = np.maximum([squares[own].sum(axis=0) for own in strata], 0) * left / (left + 1)
    shares = parts / np.maximum(parts.sum(axis=0), 1e-300)
    found = 1 / np.maximum((shares**2 / (left + 2)).sum(axis=0), 1e-300) - 2
    return np.asarray(np.clip(found, left.min(), left.sum()))
