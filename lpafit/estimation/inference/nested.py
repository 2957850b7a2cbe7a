"""`lr_test`: is the restricted fit enough?"""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lpafit.common.checks import instance, whole
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block, Result
from lpafit.common.text import counted, figure, listing
from lpafit.engine.lanes import Floats, Ints
from lpafit.engine.workers import Pool, resolve_seed, stream
from lpafit.estimation.fitting import refit
from lpafit.estimation.inference.comparison import difference
from lpafit.estimation.inference.profiles import require_likelihood
from lpafit.estimation.likelihood import Grower
from lpafit.estimation.optimising.objective import Objective
from lpafit.estimation.optimising.search import minimise
from lpafit.estimation.result import Fit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LikelihoodRatio(Result):
    """A likelihood-ratio test, made by `lr_test`.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    df : int
    pvalue : float
    replicates : int
        How many bootstrap replicates the p-value rests on; 0 for the chi-square distribution.
    seed : int or None
    notes : tuple of str
    """

    statistic: float
    df: int
    pvalue: float
    replicates: int
    seed: int | None
    notes: tuple[str, ...]
    _title: str

    def _blocks(self) -> list[Block]:
        source = "the chi-square distribution"
        if self.replicates:
            source = f"{self.replicates:,} parametric bootstrap replicates, seed {self.seed}"
        return [
            f"Likelihood-ratio test in the {self._title}.",
            f"Statistic {figure(self.statistic)} on {counted(self.df, 'degree')} of freedom; "
            f"p = {self.pvalue:.3g}, from {source}.",
        ]


class _Embedding(NamedTuple):
    """A restricted θ as a full one: each entry copies `source`, or where that is -1 is `value`."""

    source: Ints
    value: Floats

    def of(self, thetas: Floats) -> Floats:
        padded = np.concatenate([thetas, np.zeros((len(thetas), 1))], axis=1)
        return np.where(self.source >= 0, padded[:, self.source], self.value)


def lr_test(
    restricted: Fit,
    full: Fit,
    *,
    bootstrap: int = 0,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> LikelihoodRatio:
    """Test a fit against a fuller one that contains it.

    The two must be of the same equations and observations, and may differ in `fixed`, `vary`,
    `noise_by`, `covariance`, and demographic against mixed noise. Least-squares fits are made
    again by maximum likelihood.

    Parameters
    ----------
    restricted, full : Fit
    bootstrap : int
        If above 0, take the p-value from this many censuses simulated from `restricted`. Do so
        for a small census, or a restriction at a bound.
    seed, workers, executor, progress
        As for `bootstrap`.
    """
    for name, fit in (("restricted", restricted), ("full", full)):
        instance(name, fit, Fit)
        require_likelihood(fit)
    _check_comparable(restricted, full)
    n, notes = whole("bootstrap", bootstrap, least=0), []
    if "cls" in (restricted.options["method"], full.options["method"]):
        notes.append("Least squares maximises no likelihood, so the fits were made again by 'ml'.")
        restricted, full = refit(restricted, method="ml"), refit(full, method="ml")
    embedding, df = _embed(restricted, full), full._size - restricted._size
    if df <= 0:
        raise LpafitError("The two fits have the same estimates, so there is nothing to test.")
    small, large = _objectives(restricted, full, embedding)
    null = small.solve(restricted._point.theta)
    start = embedding.of(null.theta[None])[0]
    best = min(large.solve(full._point.theta), minimise(large, start), key=lambda found: found.loss)
    statistic = max(2 * (null.loss - best.loss), 0.0)
    if not (null.converged and best.converged):
        notes.append("A fit did not converge, so the statistic may be wrong.")
    if n:
        seed, point = resolve_seed(seed), restricted._point
        source = restricted._likelihood.grower(point)
        shared = (source, point.theta, small, large, embedding, seed)
        chunks = [(*shared, *chunk) for chunk in source.chunks(n)]
        found = np.concatenate(Pool(workers, executor, progress).map(_chunk, chunks, "Replicates"))
        if failed := int(np.isnan(found).sum()):
            notes.append(f"{failed:,} of {n:,} replicates could not be fitted, and were left out.")
        # Replicates are solved less finely, and at a bound many statistics tie at 0.
        pvalue, n = (1 + (found >= statistic - 1e-3).sum()) / (1 + n - failed), n - failed
        if not n:
            raise LpafitError("No replicate could be fitted. Check that both fits converge.")
    else:
        from scipy.special import chdtrc

        pvalue, seed = chdtrc(df, statistic), None
        notes += _chi_square_doubts(full, embedding)
    return LikelihoodRatio(
        statistic=statistic,
        df=df,
        pvalue=float(pvalue),
        replicates=n,
        seed=seed,
        notes=tuple(notes),
        _title=full._title,
    )


def _not_nested(reason: str) -> LpafitError:
    return LpafitError(
        f"The fits are not nested: {reason}. Give the restricted fit first, or use `compare`."
    )


def _check_comparable(restricted: Fit, full: Fit) -> None:
    small, large = restricted._likelihood.design, full._likelihood.design
    if problem := difference(restricted._likelihood.observed, full._likelihood.observed):
        raise LpafitError(f"The fits are not of the same observations: {problem}. Fit one census.")
    if restricted.model._definition.equations.key != full.model._definition.equations.key:
        raise _not_nested("their equations differ (state a special case with `fixed`)")
    if not np.array_equal(small.x, large.x, equal_nan=True):
        raise LpafitError("The fits' steps start from different counts. Fit one census.")
    a, b = small.options, large.options
    if a.offset != b.offset or (
        a.noise != b.noise and (a.noise, b.noise) != ("demographic", "mixed")
    ):
        raise _not_nested("their noise scales differ")
    if (a.method == "counts") != (b.method == "counts"):
        raise _not_nested("only one uses the likelihood of whole counts")
    if a.correlated and not b.correlated and restricted._likelihood.noisy.sum(axis=1).max() > 1:
        raise _not_nested("only the restricted one has correlated noise")


def _embed(restricted: Fit, full: Fit) -> _Embedding:
    """Where the restricted fit lies within the full one; an error if it does not."""
    small, large = restricted._likelihood.design, full._likelihood.design
    p, q = restricted._likelihood.objective, full._likelihood.objective
    source, value = np.full(len(full._point.theta), -1), np.zeros(len(full._point.theta))
    used = restricted._likelihood.informative
    for j, name in enumerate(large.model.parameters):
        for s in np.unique(large.slot[used, j]):
            rows = used & (large.slot[:, j] == s)
            slots, values = np.unique(small.slot[rows, j]), small.inputs[rows, j]
            if s < 0 and not np.array_equal(values, large.inputs[rows, j]):
                raise _not_nested(f"the full fit holds {name} where the restricted one does not")
            if s >= 0 and (len(slots) > 1 or np.ptp(values) > 0):
                raise _not_nested(f"{name} varies more in the restricted fit than in the full one")
            if s >= 0:
                source[s], value[s] = slots[0], np.nan_to_num(values[0])
    for name, a in q.extras.items():
        if (b := p.extras.get(name)) is not None:  # one that is left out is 0
            source[a], value[a] = b if p.free[b] else -1, restricted._point.theta[b]
        if not q.free[a] and (source[a] >= 0 or value[a] != q.lower[a]):
            raise _not_nested(f"the full fit holds {name} where the restricted one does not")
    for g in np.unique(large.group[used]):
        groups = np.unique(small.group[used & (large.group == g)])
        if len(groups) > 1:
            raise _not_nested("the restricted fit has noise groups that the full one joins")
        source[q.spreads[g][q.spreads[g] >= 0]] = p.spreads[groups[0]][q.spreads[g] >= 0]
    return _Embedding(source, value)


def _objectives(restricted: Fit, full: Fit, embedding: _Embedding) -> tuple[Objective, Objective]:
    """The likelihoods to compare. If a counted rate is under test, its count is evidence too."""
    small, large = restricted._likelihood.objective, full._likelihood.objective
    rates = embedding.source[large.tallies[:, 1] > 0]
    if (rates >= 0).all() and len(set(rates)) == len(rates):
        return small, large
    if (rates < 0).any():
        raise LpafitError(
            "A counted rate cannot be tested against a fixed value here. See whether the value "
            "lies in its profile interval."
        )
    return small.joint(), large.joint()


def _chi_square_doubts(full: Fit, embedding: _Embedding) -> list[str]:
    q, names = full._likelihood.objective, full._likelihood.objective.names
    edge = (embedding.source < 0) & ((embedding.value == q.lower) | (embedding.value == q.upper))
    notes = []
    if on_edge := [name for name, flag in zip(names, edge, strict=False) if flag]:
        notes.append(
            f"The restriction holds {listing(on_edge)} at a bound, where the chi-square p-value "
            "is too large (about twice, for one parameter). Give bootstrap=999."
        )
    if full.unidentified:
        notes.append(
            f"The full fit does not identify {listing(full.unidentified)}, so there are fewer "
            "degrees of freedom than stated. Give bootstrap=999."
        )
    return notes


def _chunk(
    source: Grower,
    theta: Floats,
    small: Objective,
    large: Objective,
    embedding: _Embedding,
    seed: int,
    number: int,
    count: int,
) -> Floats:
    rng = stream(seed, number)
    replicates, starts = source.grow(rng, count), np.tile(theta, (count, 1))
    rates = large.tallies[:, 1] > 0
    events = large.draw_events(embedding.of(starts)[0], rng, count)
    found = np.full(count, math.nan)
    for i in range(count):
        fine = np.column_stack([events[i], large.tallies[:, 1]])
        coarse = np.zeros_like(small.tallies)
        np.add.at(coarse, embedding.source[rates], fine[rates])
        one, own = replicates[i : i + 1], small.with_tallies(coarse)
        null = own.refit(one, own.with_rates(starts[i])[None])
        best = large.with_tallies(fine).refit(one, embedding.of(null.thetas))
        if null.converged[0] and best.converged[0]:
            found[i] = 2 * (null.losses[0] - best.losses[0])
    return found
