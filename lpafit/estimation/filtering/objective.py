"""The filter's loss as an Objective. Its derivatives are differences between neighbouring lanes.

The solver works on *coordinates*: θ with each standard deviation squared. The loss is flat in a
standard deviation at 0, but has a slope in the variance, which tells whether 0 is an optimum.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import xlog1py, xlogy

from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.engine.workers import spans
from lpafit.estimation.filtering.kernels.plan import Counts
from lpafit.estimation.filtering.setup.space import Jobs, Space
from lpafit.estimation.filtering.solver import Minima, Slopes, minimise_all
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
        for a in np.flatnonzero(self.tallies[:, 1] if self.with_events else []):
            events, trials = self.tallies[a]
            found = found - xlogy(events, x[..., a]) - xlog1py(trials - events, -x[..., a])
        return found

    def _pieces(self, n: int, each: int) -> Iterator[slice]:
        yield from spans(n, max(1, _BATCH // (each * self.space.counts.values.size)))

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

    def differences(
        self, x: Floats, on: Ints, steps: Floats, counts: Counts, census: Ints, central: bool
    ) -> tuple[Floats, Floats, Floats]:
        """At coordinates (n, P), by `steps` (n, F) in the entries `on`: the loss, its gradient, and
        (2, n, F, counts) each count's changes of mean and of variance, scaled so that their
        squares add up to the information."""
        space, n, size = self.space, len(x), len(on)
        lower, upper = self.coordinates(self.lower)[on], self.coordinates(self.upper)[on]
        here = x[:, on]
        if central:
            ends = np.hstack([np.minimum(here + steps, upper), np.maximum(here - steps, lower)])
        else:
            ends = np.where(here + steps > upper, here - steps, here + steps)
        moves = np.tile(on, ends.shape[1] // max(size, 1))
        each = len(moves) + 1
        points = np.repeat(x[:, None], each, axis=1)
        points[:, np.arange(1, each), moves] = ends
        high, low = slice(1, size + 1), slice(size + 1, None) if central else slice(1)
        width = ends[:, :size] - (ends[:, size:] if central else here)

        # A run that an entry does not bear on is not filtered again for it.
        weights = np.vstack([self.times, space.depends[moves] * self.times])
        run, variant = np.nonzero(weights.T)
        problem = np.repeat(np.arange(n), len(run))
        jobs = Jobs(np.tile(run, n), problem * each + np.tile(variant, n), census[problem])
        terms = np.zeros((3, n * each, *counts.values.shape[1:]))
        terms[2] = 1.0
        thetas, llf = self.thetas(points.reshape(n * each, -1)), np.zeros((n, *weights.shape))
        found = space.filter(thetas, space.sigmas(thetas), jobs, counts=counts, terms=terms)
        llf[:, variant, run] = found.llf.reshape(n, -1)
        besides = self._besides(points)
        gradient = besides[:, high] - besides[:, low]
        gradient -= ((llf[:, high] - llf[:, low]) * weights[high]).sum(axis=2)
        if space.plan.kappa >= 0:
            stretch = np.where(space.plan.closed, space.stretch(thetas)[:, None, None], 1.0)
            terms[1:] *= np.where(terms[1] == 0, 1.0, [stretch, stretch**2])
        _, middle, spread = terms.reshape(3, n, each, -1)
        factor = np.repeat(np.sqrt(weights[high])[:, space.runs.run], terms.shape[-1], axis=1)
        changes = np.empty((2, n, size, middle.shape[-1]))
        np.multiply(middle[:, high] - middle[:, low], spread[:, :1] ** -0.5, out=changes[0])
        np.multiply(spread[:, high] - spread[:, low], 0.5**0.5 / spread[:, :1], out=changes[1])
        changes *= factor / width[..., None]
        return besides[:, 0] - llf[:, 0] @ self.times, gradient / width, changes

    def first_steps(self, x: Floats, on: Ints, central: bool) -> Floats:
        sizes = np.where(x != 0, np.abs(x), 0.1 * self.coordinates(self.magnitudes))
        return np.asarray(0.1 * (_CENTRAL if central else _FORWARD) * sizes[:, on])

    @np.errstate(all="ignore")
    def slopes(
        self, x: Floats, on: Ints, steps: Floats, counts: Counts, census: Ints, central: bool
    ) -> Slopes:
        """As `differences`. The `steps` are changed in place to suit the information, and those
        that were far off are tried again."""
        n, size = len(x), len(on)
        found = Slopes(np.empty(n), np.empty((n, size)), np.empty((n, size, size)))
        longest = 1e-3 * np.maximum(np.abs(x), self.coordinates(self.magnitudes))[:, on]
        again, diagonal = np.arange(n), np.arange(size)
        for _ in range(3):
            for part in self._pieces(len(again), size + 1):
                i = again[part]
                own = self.differences(x[i], on, steps[i], counts, census[i], central)
                found.loss[i], found.gradient[i] = own[:2]
                found.information[i] = (own[2] @ own[2].swapaxes(-1, -2)).sum(axis=0)
                if self.with_events:
                    spread = np.maximum(x[i][:, on] * (1 - x[i][:, on]), 1e-9)
                    found.information[i[:, None], diagonal, diagonal] += (
                        self.tallies[on, 1] / spread
                    )
            sound = np.isfinite(found.gradient.sum(axis=1) + found.information.sum(axis=(1, 2)))
            # Next to where the loss ends, as where a model stops being stable, a step can pass it.
            passed = ~sound & np.isfinite(found.loss)
            found.loss[~(sound & np.isfinite(found.loss))] = np.inf
            wanted = (_CENTRAL if central else _FORWARD) / np.sqrt(
                found.information.diagonal(0, 1, 2)
            )
            wanted = np.clip(wanted, 1e-11 * np.abs(x[:, on]), longest)
            wanted = np.where(sound[:, None] & (wanted > 0), wanted, steps)
            wanted[passed] *= 1e-3
            again = np.flatnonzero((np.abs(np.log10(wanted / steps)) > 2.5).any(axis=1))
            steps[:] = wanted
            if not len(again):
                break
        return found

    def slopes_at(self, theta: Floats, on: Ints) -> tuple[Slopes, Floats]:
        """By central differences, at one θ and in coordinates; and the steps that suit them."""
        x = self.coordinates(theta)[None]
        steps = self.first_steps(x, on, True)
        return self.slopes(x, on, steps, self.space.counts, np.zeros(1, np.int64), True), steps

    def evaluate(self, theta: Floats) -> Evaluation:
        on = np.flatnonzero(self.lower < self.upper)
        found, _ = self.slopes_at(theta, on)
        gradient, curvature = np.zeros(len(self)), np.zeros((len(self), len(self)))
        if np.isfinite(found.loss[0]):
            chain = np.where(self.squared, 2 * theta, 1.0)[on]
            gradient[on] = found.gradient[0] * chain
            curvature[np.ix_(on, on)] = found.information[0] * chain * chain[:, None]
        return Evaluation(float(found.loss[0]), gradient, curvature, self.space.sigmas(theta))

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
        """The optimum (as θ) near each of the `starts`, with its own `held` (n, P) entries."""
        x, on = self.coordinates(starts), np.flatnonzero(self.free & (self.lower < self.upper))
        own = self.space.counts if counts is None else counts
        censuses = np.zeros(len(x), np.int64) if census is None else census
        stays = np.zeros(x.shape, bool) if held is None else held
        lower, upper = (
            np.where(stays, x, self.coordinates(side))[:, on] for side in (self.lower, self.upper)
        )
        widths = self.first_steps(x, on, central)

        def slopes(moving: Floats, which: Ints) -> Slopes:
            points, used = x[which], widths[which]
            points[:, on] = moving
            found = self.slopes(points, on, used, own, censuses[which], central)
            widths[which] = np.where(np.isfinite(found.loss)[:, None], used, widths[which])
            return found

        found = minimise_all(slopes, x[:, on], lower, upper, tolerance, steps, behind)
        thetas = np.array(starts, dtype=float)
        x[:, on] = found.x
        thetas[:, on] = np.clip(self.thetas(x), self.lower, self.upper)[:, on]
        return found._replace(x=thetas)

    def solve(self, start: Floats) -> Solution:
        found = self.solve_all(start[None])
        return Solution(found.x[0], float(found.loss[0]), bool(found.converged[0]))

    def refit(self, counts: Floats, starts: Floats, flat: Flags | None = None) -> Refits:
        space, n = self.space, len(counts)
        values = np.repeat(space.counts.values, n, axis=0)
        values[:, self.places] = counts
        tries = [starts]
        if (self.free & (self.errors >= 0)).any() and values[0].size < _SHORT:
            tries += self._split(starts)
        every, census = np.vstack(tries), np.tile(np.arange(n), len(tries))
        given = {"counts": space.roles.counts(values), "census": census}
        found = self.solve_all(every, tolerance=_REFIT_TOLERANCE, **given)  # type: ignore[arg-type]
        if flat is not None and flat.any():
            found = self.holding(flat).solve_all(found.x, tolerance=_REFIT_TOLERANCE, **given)  # type: ignore[arg-type]
        ranks = np.where(found.converged, found.loss, found.loss + 1).reshape(len(tries), n)
        best = np.argmin(ranks, axis=0) * n + np.arange(n)
        thetas = found.x[best]
        return Refits(thetas, space.sigmas(thetas), found.loss[best], found.converged[best])

    def _split(self, thetas: Floats) -> list[Floats]:
        """Starts with all the variance in the process, and with most of it in the counting."""
        error, noise = self.free & (self.errors >= 0), np.isin(np.arange(len(self)), self.spreads)
        counting = np.where(error, np.maximum(thetas, self.magnitudes), thetas)
        process = np.where(noise & self.squared, np.maximum(thetas, self.magnitudes), thetas)
        found = [np.where(error, 0.0, process), np.where(noise, 0.3 * counting, counting)]
        return [np.where(self.free, np.clip(own, self.lower, self.upper), thetas) for own in found]


def solutions(found: Minima) -> list[Solution]:
    return [Solution(x, float(loss), bool(good)) for x, loss, good in zip(*found, strict=True)]
