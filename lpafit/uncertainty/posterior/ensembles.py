"""One ensemble of walkers, advanced by emcee."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lpafit.common.errors import LpafitError
from lpafit.engine.lanes import Floats, Ints
from lpafit.uncertainty.posterior.density import Posterior

_TAILS = 8  # degrees of freedom of the Student t proposal
# Differential evolution needs no tuning and copes with any shape. Independent proposals cross a
# near-normal posterior in one move, where it needs some twenty.
_EVOLUTION_SHARE = 0.3
_WIDER = 1.5  # walkers start this much more spread than the approximation, to give R-hat teeth
_TRIES = 200
_EVENLY = 0.15  # the share of proposals spread evenly over the optima, so that none is forgotten
_POINTS = 20  # for each coordinate, to fit a proposal to an optimum's own walkers


@dataclass(frozen=True, eq=False)
class Student:
    """A multivariate t."""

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

    def log_density(self, points: Floats) -> Floats:
        """Up to a constant that rests on the number of coordinates alone."""
        distances = np.square((points - self.mean) @ self.inverse.T).sum(axis=1)
        kernel = -0.5 * (_TAILS + len(self.mean)) * np.log1p(distances / _TAILS)
        return np.asarray(kernel - np.log(np.diag(self.root)).sum())


@dataclass(frozen=True, eq=False)
class Mixture:
    """A Student for each optimum, as emcee's proposal function for an independence move.

    Such moves jump between the optima, and Metropolis' rule then gives each its due, whatever
    the weights here are.
    """

    parts: list[Student]
    weights: Floats

    def _terms(self, points: Floats) -> Floats:
        densities = np.array([part.log_density(points) for part in self.parts])
        return np.asarray(densities + np.log(self.weights)[:, None])

    def nearest(self, points: Floats) -> Ints:
        """The optimum that each point belongs to."""
        return np.asarray(self._terms(points).argmax(axis=0))

    def fitted(self, points: Floats) -> "Mixture":
        """To these points. An optimum that has few of them keeps its shape."""
        labels, parts = self.nearest(points), list(self.parts)
        for k in range(len(parts)):
            own = points[labels == k]
            if len(own) >= min(_POINTS * points.shape[1], len(points)):
                parts[k] = Student.around(own.mean(axis=0), np.atleast_2d(np.cov(own.T)))
        shares = np.bincount(labels, minlength=len(parts)) / len(points)
        return Mixture(parts, (1 - _EVENLY) * shares + _EVENLY / len(parts))

    def draw(self, n: int, rng: Any, wider: float = 1.0) -> Floats:
        each = [part.mean + wider * (part.draw(n, rng) - part.mean) for part in self.parts]
        if len(each) == 1:
            return np.asarray(each[0])
        return np.asarray(np.array(each)[rng.choice(len(each), n, p=self.weights), np.arange(n)])

    def __call__(self, points: Floats, rng: Any) -> tuple[Floats, Floats]:
        proposed = self.draw(len(points), rng)
        here, there = (np.logaddexp.reduce(self._terms(own)) for own in (points, proposed))
        return proposed, here - there


@dataclass(frozen=True, eq=False)
class Ensemble:
    """All that an ensemble needs to carry on, on any worker."""

    points: Floats  # (walkers, coordinates)
    log_density: Floats
    random_state: Any
    proposal: Mixture

    def tuned(self, history: Floats) -> "Ensemble":
        """With a proposal fitted to its own (steps, walkers, coordinates) history."""
        points = history[len(history) // 2 :].reshape(-1, history.shape[2])
        return replace(self, proposal=self.proposal.fitted(points))


def begin(posterior: Posterior, guess: Mixture, walkers: int, rng: np.random.Generator) -> Ensemble:
    """Walkers scattered about every optimum, all where the density is positive."""
    points = np.empty((0, len(guess.parts[0].mean)))
    for _ in range(_TRIES):
        fresh = posterior.folded(guess.draw(walkers, rng, _WIDER))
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
