"""The filter's loss as an Objective. Its derivatives are differences between neighbouring lanes.

The solver works on *coordinates*: θ with each standard deviation squared. The loss is flat in a
standard deviation at 0, but has a slope in the variance, which tells whether 0 is an optimum.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import xlog1py, xlogy

from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.engine.workers import spans
from lpafit.estimation.filtering.kernels.differences import Slopes, Stencil, gather_slopes, lay_out
from lpafit.estimation.filtering.kernels.plan import Counts, Jobs
from lpafit.estimation.filtering.setup.space import Space
from lpafit.estimation.filtering.solver import Goal, Minima, minimise_all
from lpafit.estimation.optimising.objective import Evaluation, Objective, Refits, Solution

_FORWARD, _CENTRAL = 1e-6, 1e-4  # steps of differences, in conditional standard errors
_BATCH = 400_000  # counts filtered in one call, which bounds its time and memory
_REFIT_TOLERANCE = 4e-4  # a replicate is solved to 0.02 standard errors
_SHORT = 400  # counts, below which a replicate is also fitted from both ends of the split
STEPS = 200


class Tilt(NamedTuple):
    """What the particle filter adds to the log-likelihood: linear in the coordinates across the
    confidence region, and fading to a constant far outside it, where nothing was measured."""

    constant: float
    centre: Floats  # (P,)
    whitening: Floats  # (directions, P) to standard errors from the centre
    slopes: Floats  # (directions,)

    def __call__(self, x: Floats) -> Floats:
        w = (x - self.centre) @ self.whitening.T
        reach = 2 * (len(self.slopes) ** 0.5 + 2)
        fading = 1 + ((w * w).sum(axis=-1) / reach**2) ** 2
        return np.asarray(self.constant + w @ self.slopes / fading)


@dataclass(frozen=True, eq=False, kw_only=True)
class FilterLoss(Objective):
    """See `layout` for the order of θ."""

    space: Space
    squared: Flags
    magnitudes: Floats  # a rough size for each entry
    errors: Ints  # for an entry that is a line's sd or kappa, that line; otherwise -1
    places: Ints  # of the observations' rows
    times: Floats  # how often each run counts
    tilt: Tilt | None = None
    with_events: bool = False  # whether the counted rates' binomial terms are included

    @property
    def process_noise(self) -> Flags:
        """The entries of θ that belong to Σ."""
        return np.isin(np.arange(len(self)), self.spreads)

    def coordinates(self, thetas: Floats) -> Floats:
        return np.where(self.squared, np.square(np.where(self.squared, thetas, 0)), thetas)

    def thetas(self, x: Floats) -> Floats:
        return np.where(self.squared, np.sqrt(np.abs(x)), x)

    def snapped(self, theta: Floats) -> Floats:
        """θ with any size of a noise on its bound, if that fits as well: a solver only creeps
        there, and the fit must say that it is there."""
        for a in np.flatnonzero(self.free & (self.squared | (self.dispersion > 0))):
            tries = np.tile(theta, (3, 1))
            tries[:2, a] = self.lower[a], self.upper[a] if np.isfinite(self.upper[a]) else theta[a]
            theta = tries[np.argmin(self.losses(tries) - [1e-7, 1e-7, 0])]
        return theta

    def upright(self, thetas: Floats) -> Floats:
        """The same points (n, P), with no negative entry on the diagonal of a factor of Σ."""
        found, spreads = thetas.copy(), self.space.spreads
        for g, k in np.argwhere(spreads.diagonal(0, 1, 2) >= 0):
            column = spreads[g, :, k][spreads[g, :, k] >= 0]
            found[:, column] *= np.where(thetas[:, column[:1]] < 0, -1, 1)
        return found

    def joint(self) -> Self:
        return replace(self, with_events=True, free=self.free | self.tallies.any(axis=1))

    def _besides(self, x: Floats) -> Floats:
        """The part of the loss at coordinates (..., P) that is not the filter's."""
        found = np.zeros(x.shape[:-1]) if self.tilt is None else -self.tilt(x)
        for a in np.flatnonzero(self.tallies[:, 1]) if self.with_events else ():
            events, trials = self.tallies[a]
            found = found - xlogy(events, x[..., a]) - xlog1py(trials - events, -x[..., a])
        return found

    def _pieces(self, n: int, each: int) -> list[slice]:
        return spans(n, max(1, _BATCH // (each * self.space.counts.values.size)))

    @np.errstate(all="ignore")
    def losses(
        self, thetas: Floats, sigmas: Floats | None = None, given: Flags | None = None
    ) -> Floats:
        thetas, runs = np.array(thetas, dtype=float), np.flatnonzero(self.times)
        own, found = self.space.sigmas(thetas), self._besides(self.coordinates(thetas))
        if sigmas is not None:
            sigmas[:] = own
        for part in self._pieces(len(thetas), 1):
            n = part.stop - part.start
            which = np.tile(np.arange(n), len(runs))
            jobs = Jobs(np.repeat(runs, n), which, 0 * which)
            llf = self.space.filter(thetas[part], own[part], jobs).llf
            found[part] -= self.times[runs] @ llf.reshape(len(runs), n)
        return np.where(np.isfinite(found), found, np.inf)

    def _stencil(self, on: Ints, central: bool) -> Stencil:
        # A run that an entry does not bear on is not filtered again for it.
        moved = [self.space.depends[on] * self.times] * (2 if central else 1)
        sides = self.coordinates(np.array([self.lower, self.upper, self.magnitudes]))
        return Stencil(
            on=on,
            lower=sides[0, on],
            upper=sides[1, on],
            sizes=sides[2, on],
            trials=self.tallies[on, 1] if self.with_events else np.zeros(len(on)),
            weights=np.vstack([self.times, *moved]),
            run=self.space.runs.run,
            reach=_CENTRAL if central else _FORWARD,
        )

    @np.errstate(all="ignore")
    def _slopes(
        self,
        stencil: Stencil,
        x: Floats,
        steps: Floats,
        counts: Counts,
        census: Ints,
        ceilings: Floats,
    ) -> tuple[Slopes, Floats]:
        """At coordinates (n, P), by `steps` (n, F), which are changed in place to suit the
        information; those that were far off are tried again. And the last problem's `changes`."""
        space, (n, size), variants = self.space, steps.shape, len(stencil.weights)
        found = Slopes(np.empty(n), np.empty((n, size)), np.empty((n, size, size)))
        changes, again = np.empty((size, 2 * space.counts.values.size)), np.ones(n, bool)
        for _ in range(3):
            left = again.nonzero()[0]
            for part in self._pieces(len(left), variants):
                which = left[part]
                points = np.empty((len(which), variants, len(self)))
                jobs = Jobs(
                    *np.empty((3, len(which) * np.count_nonzero(stencil.weights)), np.int64)
                )
                lay_out(stencil, x[which], steps[which], census[which], points, jobs)
                llf, terms = self._filtered(points, jobs, counts)
                given = (points, self._besides(points), llf, terms)
                gather_slopes(stencil, *given, which, ceilings, found, steps, again, changes)
            if not again.any():
                break
        return found, changes

    def _filtered(self, points: Floats, jobs: Jobs, counts: Counts) -> tuple[Floats, Floats]:
        """Each run's llf at coordinates (n, variants, P), and the filter's `terms`."""
        space, (n, variants, size) = self.space, points.shape
        thetas = self.thetas(points.reshape(n * variants, size))
        terms = np.zeros((3, len(thetas), *counts.values.shape[1:]))
        llf = np.zeros((len(thetas), len(self.times)))
        found = space.filter(thetas, space.sigmas(thetas), jobs, counts=counts, terms=terms)
        llf[jobs.theta, jobs.run] = found.llf
        if space.plan.kappa >= 0:
            stretch = np.where(space.plan.closed, space.stretch(thetas)[:, None, None], 1.0)
            terms[1:] *= [stretch, stretch**2]
        return llf.reshape(n, variants, -1), terms

    def _counts(self, replicates: Floats) -> Counts:
        values = np.repeat(self.space.counts.values, len(replicates), axis=0)
        values[:, self.places] = replicates
        return self.space.roles.counts(values)

    def slopes_at(
        self, thetas: Floats, on: Ints, replicates: Floats | None = None
    ) -> tuple[Slopes, Floats]:
        """By central differences, in coordinates, and of the census or of a replicate for each θ.
        And (F, counts) how far each count's mean moves at the last θ, in its standard deviations.
        """
        x, stencil = self.coordinates(thetas), self._stencil(on, True)
        counts, census = self.space.counts, np.zeros(len(x), np.int64)
        if replicates is not None:
            counts, census = self._counts(replicates), np.arange(len(x))
        steps, ceilings = _first_steps(stencil, x), np.full(len(x), np.inf)
        found, changes = self._slopes(stencil, x, steps, counts, census, ceilings)
        return found, changes[:, : self.space.counts.values.size]

    def evaluations(self, thetas: Sequence[Floats]) -> list[Evaluation]:
        on, found = np.flatnonzero(self.lower < self.upper), []
        slopes = self.slopes_at(np.reshape(thetas, (len(thetas), len(self))), on)[0]
        for theta, loss, first, second in zip(thetas, *slopes, strict=True):
            gradient, curvature = np.zeros(len(self)), np.zeros((len(self), len(self)))
            if np.isfinite(loss):
                chain = np.where(self.squared, 2 * theta, 1.0)[on]
                gradient[on], curvature[on[:, None], on] = (
                    first * chain,
                    second * chain * chain[:, None],
                )
            found.append(Evaluation(float(loss), gradient, curvature, self.space.sigmas(theta)))
        return found

    def evaluate(self, theta: Floats) -> Evaluation:
        return self.evaluations([theta])[0]

    def solve_all(
        self,
        starts: Floats,
        *,
        tolerance: float = 1e-7,
        steps: int = STEPS,
        held: Flags | None = None,
        counts: Counts | None = None,
        census: Ints | None = None,
        central: bool = False,
        behind: float = np.inf,
    ) -> Minima:
        """The optimum (as θ) near each of the `starts`, with its own `held` (n, P) entries. With
        `counts`, each is of the replicate that `census` names."""
        x, on = self.coordinates(starts), np.flatnonzero(self.free & (self.lower < self.upper))
        own = self.space.counts if counts is None else counts
        censuses = np.zeros(len(x), np.int64) if census is None else census
        stays = np.zeros(x.shape, bool) if held is None else held
        lower, upper = (
            np.where(stays, x, self.coordinates(side))[:, on] for side in (self.lower, self.upper)
        )
        stencil = self._stencil(on, central)
        widths = _first_steps(stencil, x)

        def slopes(moving: Floats, which: Ints, ceilings: Floats) -> Slopes:
            points, used = x[which], widths[which]
            points[:, on] = moving
            found = self._slopes(stencil, points, used, own, censuses[which], ceilings)[0]
            widths[which] = np.where(np.isfinite(found.loss)[:, None], used, widths[which])
            return found

        # The fit itself follows every peak, and sets the meaningless ones aside.
        floored = (self.squared & (self.errors < 0))[on] & (counts is not None)
        goal = Goal(tolerance=tolerance, behind=behind, floored=floored)
        found = minimise_all(slopes, x[:, on], lower, upper, steps, goal)
        thetas = np.array(starts, dtype=float)
        x[:, on] = found.x
        thetas[:, on] = np.clip(self.thetas(x), self.lower, self.upper)[:, on]
        return found._replace(x=thetas)

    def solve(self, start: Floats) -> Solution:
        return self.solutions([start])[0]

    def solutions(self, starts: Sequence[Floats]) -> list[Solution]:
        return solutions(self.solve_all(np.reshape(starts, (len(starts), len(self)))))

    def refit(self, counts: Floats, starts: Floats, flat: Flags | None = None) -> Refits:
        space, n, tries = self.space, len(counts), [starts]
        if (self.free & (self.errors >= 0)).any() and space.counts.values.size < _SHORT:
            tries += self._split(starts)
        every, census = np.vstack(tries), np.tile(np.arange(n), len(tries))
        given = {"counts": self._counts(counts), "census": census}
        found = self.solve_all(every, tolerance=_REFIT_TOLERANCE, **given)  # type: ignore[arg-type]
        if flat is not None and flat.any():
            found = self.holding(flat).solve_all(found.x, tolerance=_REFIT_TOLERANCE, **given)  # type: ignore[arg-type]
        ranks = np.where(found.converged, found.loss, found.loss + 1).reshape(len(tries), n)
        best = np.argmin(ranks, axis=0) * n + np.arange(n)
        thetas = found.x[best]
        return Refits(thetas, space.sigmas(thetas), found.loss[best], found.converged[best])

    def _split(self, thetas: Floats) -> list[Floats]:
        """Starts with all the variance in the process, and with most of it in the counting."""
        error, noise = self.free & (self.errors >= 0), self.process_noise
        counting = np.where(error, np.maximum(thetas, self.magnitudes), thetas)
        process = np.where(noise & self.squared, np.maximum(thetas, self.magnitudes), thetas)
        found = [np.where(error, 0.0, process), np.where(noise, 0.3 * counting, counting)]
        return [np.where(self.free, np.clip(own, self.lower, self.upper), thetas) for own in found]


def _first_steps(stencil: Stencil, x: Floats) -> Floats:
    sizes = np.where(x[:, stencil.on] != 0, np.abs(x[:, stencil.on]), 0.1 * stencil.sizes)
    return np.ascontiguousarray(0.1 * stencil.reach * sizes)


def solutions(found: Minima) -> list[Solution]:
    return [Solution(x, float(loss), bool(good)) for x, loss, good in zip(*found, strict=True)]
