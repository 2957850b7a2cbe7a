"""`particle_filter`: the exact likelihood of a state-space fit, with its Monte Carlo error."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from lpafit.common.checks import instance, whole
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block, Result
from lpafit.engine.lanes import LANES
from lpafit.engine.workers import Pool, resolve_seed
from lpafit.estimation.filtering.likelihood import StateSpace
from lpafit.estimation.filtering.particles.swarms import swarms
from lpafit.estimation.result import Fit

MAX_PARTICLES = 1_000_000
_REPLICATES = 8
_FEW = 20  # effective particles, below which one census can spoil the estimate and its error


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParticleFilter(Result):
    """The likelihood of a fit's counts without the filter's approximation.

    Attributes
    ----------
    llf : float
        On the same scale as `Fit.llf`. Its exponential is unbiased.
    stderr : float
        Its Monte Carlo standard error, from the spread of eight independent filters.
    ess : float
        The effective number of particles in one filter, as a mean over the censuses.
    particles : int
        In each filter: the number asked for, rounded up to a multiple of 64.
    seed : int
    notes : tuple of str
    """

    llf: float
    stderr: float
    ess: float
    particles: int
    seed: int
    notes: tuple[str, ...]
    _fit: Fit

    def _blocks(self) -> list[Block]:
        return [
            f"Particle filter of the {self._fit._title}: {_REPLICATES} filters of "
            f"{self.particles:,} particles, of which {self.ess:,.0f} are effective; seed "
            f"{self.seed}.",
            f"Log-likelihood {self.llf:.3f}, with a standard error of {self.stderr:.2g}. The fit's "
            f"own is {self._fit.llf:.3f}.",
        ]


def particle_filter(
    fit: Fit,
    *,
    particles: int = 2000,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> ParticleFilter:
    """The exact log-likelihood of a fit with counting error, at its estimates.

    Every such fit has had a smaller check already, which is in its summary.

    Parameters
    ----------
    fit : Fit
        Made with `observation`, `hidden` or an [observe] table.
    particles : int
        In each of eight filters; at most 1,000,000.
    seed, workers, executor, progress
        As for `bootstrap`.
    """
    instance("fit", fit, Fit)
    particles, seed = whole("particles", particles, most=MAX_PARTICLES), resolve_seed(seed)
    if not isinstance(fit._likelihood, StateSpace):
        raise LpafitError(
            "This fit takes its counts as exact, so its llf needs no particle filter. To allow for "
            "counting error, fit with observation='poisson' (--observation poisson) or another law."
        )
    space, pool = fit._likelihood.space, Pool(workers, executor, progress)
    points = (np.array([fit._point.theta]), np.array([fit._point.sigma]))
    every = np.ones((1, len(space.runs.first)), bool)
    with np.errstate(all="ignore"):
        _, found = swarms(
            space, *points, every, particles=particles, replicates=_REPLICATES, seed=seed, pool=pool
        )
    notes = []
    if not (found.ess.min() >= _FEW and found.stderr < 1):
        notes.append(
            f"At the worst census the effective number of particles was {found.ess.min():.2g}, so "
            "the llf may be too low and its error too small. Use more particles; and look for a "
            "count that the model cannot explain, with `diagnose`."
        )
    return ParticleFilter(
        llf=found.llf,
        stderr=found.stderr,
        ess=float(found.ess.mean()),
        particles=-(-particles // LANES) * LANES,
        seed=seed,
        notes=tuple(notes),
        _fit=fit,
    )
