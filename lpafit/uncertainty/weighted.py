"""Several fits of one census with weights, and bootstrap replicates shared among them."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lpafit.common.errors import LpafitError, LpafitWarning, WorkersLost
from lpafit.common.results import Result
from lpafit.engine.lanes import Floats, Ints
from lpafit.engine.workers import Pool, stream
from lpafit.estimation.result import Fit
from lpafit.uncertainty.bootstrap import bootstrap
from lpafit.uncertainty.draws import Draws

REPLICATES = 400  # in all, for a share to be good to 0.025
_NOTABLE = 0.01  # a weight


class Weighted(Result):
    """What `classify` and `forecast` need of a Choice."""

    def _weighted(self) -> list[tuple[str, Fit, float]]:
        """Each fit's name, the fit and its weight; the best first."""
        raise NotImplementedError

    @property
    def _title(self) -> str:
        raise NotImplementedError


def fit_of(source: Fit | Draws | Weighted) -> Fit:
    """The fit behind draws, or the best of several."""
    if isinstance(source, Weighted):
        return source._weighted()[0][1]
    return source.fit if isinstance(source, Draws) else source


def apportioned(weights: Floats, n: int) -> Ints:
    """Whole numbers in proportion to the weights that sum to n, by the largest remainders."""
    counts, rests = np.divmod(n * weights / weights.sum(), 1)
    counts[np.argsort(-rests, kind="stable")[: n - int(counts.sum())]] += 1
    return counts.astype(np.int64)


def shared_out(
    source: Weighted, n: int, seed: int, pool: Pool, check: Callable[[Fit], object]
) -> tuple[dict[str, Draws], list[str]]:
    """Replicates of the fits by name, in proportion to their weights and n in all; and notes.

    `check` raises an LpafitError for a fit that cannot take part. For the best, that is final.
    """
    members, drawn, weights, notes = source._weighted(), dict[str, Draws](), [], []
    counts = apportioned(np.array([weight for _, _, weight in members]), n)
    for k, (name, fit, weight) in enumerate(members):
        if not counts[k]:
            continue
        own_seed = int(stream(seed, 3, k).integers(2**31))
        try:
            check(fit)
            # The notes below say the same as its warning, and name the fit.
            with warnings.catch_warnings(action="ignore", category=LpafitWarning):
                drawn[name] = bootstrap(fit, max(int(counts[k]), 2), seed=own_seed, **vars(pool))
        except LpafitError as error:
            if k == 0 or isinstance(error, WorkersLost):
                raise
            notes.append(f"{name}, with {weight:.1%} of the weight, is left out. {error}")
            continue
        weights.append(weight)
        if weight >= _NOTABLE:
            notes += [f"Of {name}: {caution}" for caution in drawn[name]._cautions]
    sizes = apportioned(np.array(weights), n)
    pairs = zip(drawn.items(), sizes, strict=True)
    return {name: _resized(draws, size) for (name, draws), size in pairs if size}, notes


def _resized(draws: Draws, n: int) -> Draws:
    """Replicates that failed are made up for by the others, so that the fit keeps its weight."""
    picks = np.arange(n) * len(draws) // n
    return replace(draws, _thetas=draws._thetas[picks], _sigmas=draws._sigmas[picks])
