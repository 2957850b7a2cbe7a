"""One ensemble of walkers, advanced by emcee."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lpafit.common.errors import LpafitError
from lpafit.engine.lanes import Floats
from lpafit.uncertainty.posterior.density import Posterior

_TAILS = 8  # degrees of freedom of the Student t proposal
# Differential evolution needs no tuning and copes with any shape. Independent proposals cross a
# near-normal posterior in one move, where it needs some twenty.
_EVOLUTION_SHARE = 0.3
_WIDER = 1.5  # walkers start this much more spread than the approximation, to give R-hat teeth
_TRIES = 200


@dataclass(frozen=True, eq=False)
class Student:
    """A multivariate t, as emcee's proposal function for an independence move."""

    mean: Floats
    root: Floats
    inverse: Floats

    @classmethod
    def around(cls, mean: Floats, covariance: Floats) -> "Student":
        sd = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        unit = np.linalg.cholesky(covariance / sd / sd[:, None] + 1e-9 * np.eye(len(sd)))
        return cls(mean, unit * sd[:, None], np.linalg.inv(unit) / sd)

    def draw(self, n: int, rng: Any) -> Floats:
        normal = rng.standard_normal((n, len(self.mean)))
        scaled = normal / np.sqrt(rng.chisquare(_TAILS, (n, 1)) / _TAILS)
        return np.asarray(self.mean + scaled @ self.root.T)

    def _log_density(self, points: Floats) -> Floats:
        distances = np.square((points - self.mean) @ self.inverse.T).sum(axis=1)
        return np.asarray(-0.5 * (_TAILS + len(self.mean)) * np.log1p(distances / _TAILS))

    def __call__(self, points: Floats, rng: Any) -> tuple[Floats, Floats]:
        proposed = self.draw(len(points), rng)
        return proposed, self._log_density(points) - self._log_density(proposed)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """All that an ensemble needs to carry on, on any worker."""

    points: Floats  # (walkers, coordinates)
    log_density: Floats
    random_state: Any
    proposal: Student

    def tuned(self, history: Floats) -> "Ensemble":
        """With a proposal fitted to its own (steps, walkers, coordinates) history."""
        points = history[len(history) // 2 :].reshape(-1, history.shape[2])
        covariance = np.atleast_2d(np.cov(points.T))
        return replace(self, proposal=Student.around(points.mean(axis=0), covariance))


def begin(posterior: Posterior, guess: Student, walkers: int, rng: np.random.Generator) -> Ensemble:
    """Walkers scattered about the approximation, all where the density is positive."""
    points = np.empty((0, len(guess.mean)))
    for _ in range(_TRIES):
        fresh = posterior.folded(guess.mean + _WIDER * (guess.draw(walkers, rng) - guess.mean))
        points = np.concatenate([points, fresh[np.isfinite(posterior(fresh))]])[:walkers]
        if len(points) == walkers:
            # emcee draws from the legacy generator, and takes its seed only through a State.
            state = np.random.RandomState(rng.integers(2**32, size=4)).get_state()
            return Ensemble(points, posterior(points), state, guess)
    raise LpafitError(
        "MCMC found no place to start: the posterior is 0 all around the estimates. Check that "
        "each prior allows values near them."
    )


def advance(
    posterior: Posterior, ensemble: Ensemble, kept: int, thin: int
) -> tuple[Ensemble, Floats]:
    """Take kept × thin steps. Give the ensemble, and its (kept, walkers, coordinates) history."""
    import emcee

    class Sampler(emcee.EnsembleSampler):
        # emcee's own method goes over the results walker by walker, which costs more than they do.
        def compute_log_prob(self, coords: Floats) -> tuple[Floats, None]:
            return posterior(coords), None

    moves = [
        (emcee.moves.DEMove(), _EVOLUTION_SHARE),
        (emcee.moves.MHMove(ensemble.proposal), 1 - _EVOLUTION_SHARE),
    ]
    sampler = Sampler(*ensemble.points.shape, posterior, moves=moves, vectorize=True)
    state = emcee.State(
        ensemble.points, ensemble.log_density, random_state=ensemble.random_state, copy=True
    )
    history = np.empty((kept, *ensemble.points.shape))
    steps = sampler.sample(
        state, iterations=kept, thin_by=thin, store=False, skip_initial_state_check=True
    )
    for i, state in enumerate(steps):
        history[i] = state.coords
    return Ensemble(state.coords, state.log_prob, state.random_state, ensemble.proposal), history
