"""`lr_test`: is the restricted fit enough?"""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from lpafit.common.checks import instance, whole
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block, Result
from lpafit.common.text import counted, figure
from lpafit.engine.lanes import Floats
from lpafit.engine.workers import Pool, resolve_seed
from lpafit.estimation.fitting import current, refit
from lpafit.estimation.inference.nesting import check_comparable, embed, objectives
from lpafit.estimation.inference.null import Null, doubts, statistics, undetermined
from lpafit.estimation.inference.profiles import require_likelihood
from lpafit.estimation.optimising.search import minimise
from lpafit.estimation.result import Fit

MOST_REPLICATES = 1_000_000
_UNASKED = (199, 999)  # the fewest and the most replicates, when the number is left to us
_BUDGET = 1e8  # for those, in the unit of Objective.cost
_ENOUGH = 40  # of the first replicates as extreme as the census, after which more change nothing
_TIE = 1e-3  # replicates are solved less finely, and at a bound many statistics tie at 0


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


def lr_test(
    restricted: Fit,
    full: Fit,
    *,
    bootstrap: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> LikelihoodRatio:
    """Test a fit against a fuller one that contains it.

    The two must be of the same equations and observations, and may differ in `fixed`, `vary`,
    `noise_by`, `covariance` and `detection`; and in demographic against mixed noise, poisson
    against negative-binomial, or exact against lognormal counting. Least-squares fits are made
    again by maximum likelihood.

    Parameters
    ----------
    restricted, full : Fit
    bootstrap : int, optional
        Take the p-value from this many censuses simulated from `restricted`, up to a million; with
        0, from the chi-square distribution. By default up to 999 are simulated where chi-square is
        doubtful: near a random walk, at a bound, with few observations for each estimate, or with
        one that is not identified. The seed is then 0, unless one is given.
    seed, workers, executor, progress
        As for `bootstrap`.
    """
    for name, fit in (("restricted", restricted), ("full", full)):
        instance(name, fit, Fit)
    n = None if bootstrap is None else whole("bootstrap", bootstrap, least=0, most=MOST_REPLICATES)
    seed = resolve_seed(0 if seed is None and n is None else seed)
    pool, notes = Pool(workers, executor, progress), []
    restricted, full = current(restricted), current(full)
    for fit in (restricted, full):
        require_likelihood(fit)
    check_comparable(restricted, full)
    if "cls" in (restricted.options["method"], full.options["method"]):
        notes.append("Least squares maximises no likelihood, so the fits were made again by 'ml'.")
        restricted, full = refit(restricted, method="ml"), refit(full, method="ml")
    embedding, df = embed(restricted, full), full._size - restricted._size
    if df <= 0:
        raise LpafitError("The two fits have the same estimates, so there is nothing to test.")
    small, large = objectives(restricted, full, embedding)
    held = small.solve(restricted._point.theta)
    start = embedding.of(held.theta[None])[0]
    best = min(large.solve(full._point.theta), minimise(large, start), key=lambda found: found.loss)
    statistic = max(2 * (held.loss - best.loss), 0.0)
    if not ((held.converged or restricted.converged) and (best.converged or full.converged)):
        notes.append("A fit did not converge, so the statistic may be wrong.")
    from scipy.special import chdtrc

    pvalue, replicates = float(chdtrc(df, statistic)), 0
    reasons = "" if n else "; ".join(doubts(restricted, full, embedding))
    if reasons and n == 0:
        notes.append(
            f"Chi-square is doubtful here: {reasons}. Leave out bootstrap=0 (--null-bootstrap 0), "
            "and the p-value is simulated."
        )
    elif reasons:
        notes.append(
            f"The p-value is simulated, since chi-square (p = {pvalue:.3g}) is doubtful here: "
            f"{reasons}. bootstrap=0 (--null-bootstrap 0) forces chi-square."
        )
    if n or (reasons and n is None):
        flat = undetermined(restricted, full, embedding)
        null = Null(
            source=restricted._likelihood.grower(restricted._point),
            theta=restricted._point.theta,
            small=small,
            large=large,
            embedding=embedding,
            flat=flat,
            starts=full._optima[: None if flat.any() or len(full._optima) > 1 else 0],
            seed=seed,
        )
        pvalue, replicates = _pvalue(_simulated(null, n, statistic, pool), statistic, notes)
    return LikelihoodRatio(
        statistic=statistic,
        df=df,
        pvalue=pvalue,
        replicates=replicates,
        seed=seed if replicates else None,
        notes=tuple(notes),
        _title=full._title,
    )


def _simulated(null: Null, n: int | None, statistic: float, pool: Pool) -> Floats:
    """The rows of `statistics`: n of them, or as many as the p-value needs and the cost allows."""

    def run(chunks: list[tuple[int, int]]) -> list[Floats]:
        return pool.map(statistics, [(null, *chunk) for chunk in chunks], "Replicates")

    if n:
        return np.concatenate(run(null.source.chunks(n)))
    chunks = null.source.chunks(int(np.clip(_BUDGET / null.large.cost, *_UNASKED)))
    first = int(np.searchsorted(np.cumsum([size for _, size in chunks]), _UNASKED[0])) + 1
    found = run(chunks[:first])
    if (np.concatenate(found)[:, 0] >= statistic - _TIE).sum() < _ENOUGH and chunks[first:]:
        found += run(chunks[first:])
    return np.concatenate(found)


def _pvalue(found: Floats, statistic: float, notes: list[str]) -> tuple[float, int]:
    """The p-value, and how many replicates it rests on."""
    # A full fit that stopped short can only have gained too little, so one that beats the census
    # counts whether or not it converged.
    extreme = found[:, 0] >= statistic - _TIE
    n, above, usable = len(found), int(extreme.sum()), int((extreme | (found[:, 1] > 0)).sum())
    if not usable:
        raise LpafitError(
            "No simulated census could be fitted. Check that both fits converge, or take the "
            "p-value from chi-square with bootstrap=0 (--null-bootstrap 0)."
        )
    if failed := n - usable:
        notes.append(
            f"{failed:,} of {n:,} replicates could not be fitted, and were left out. Had they "
            f"been, the p-value would lie between {(1 + above) / (1 + n):.3g} and "
            f"{(1 + above + failed) / (1 + n):.3g}."
        )
    if not above:
        notes.append("No replicate was as extreme as the census, so the p-value is an upper limit.")
    return (1 + above) / (1 + usable), usable
