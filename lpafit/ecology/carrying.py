"""Carrying a fit's uncertainty to any function of θ: from draws, or by the delta method.

The caller works out its quantities at every row of `Carrier.thetas`, and gets their intervals.
"""

import re
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lpafit.common.text import counted, listing
from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.estimation.experiment.settings import Setting
from lpafit.estimation.optimising.precision import invert
from lpafit.estimation.result import Fit
from lpafit.uncertainty.draws import POSTERIOR, Draws

USE_DRAWS = "draws from `bootstrap` or `mcmc` (--bootstrap, --mcmc)"
_ROUNDING = 1e-10  # a relative change this small is no dependence
_ALONG_RIDGE = 1e-3  # the share of a gradient that may lie in directions where the loss is flat
_MOST_UNDEFINED = 0.5  # the share of the draws that an interval may leave out
_ON_NOISE = re.compile(r"\bnoise (is|of)\b|not identified")


class Intervals(NamedTuple):
    """Of q quantities."""

    estimate: Floats
    lower: Floats
    upper: Floats
    undefined: Floats  # the share of the draws at which each is NaN, though its estimate is not
    notes: tuple[str, ...] = ()


def without_intervals(estimate: Floats) -> Intervals:
    lower, upper = np.full((2, len(estimate)), np.nan)
    return Intervals(estimate, lower, upper, np.zeros(len(estimate)))


def left_out(share: float) -> str:
    """What became of the draws at which a quantity is undefined, to end a sentence."""
    shown = f"{share:.1%}" if share >= 0.001 else "under 0.1%"
    outcome = (
        "so there is no interval" if share > _MOST_UNDEFINED else "which the intervals leave out"
    )
    return f"{shown} of the draws, {outcome}."


def setting_doubts(setting: Setting) -> list[str]:
    """The setting's notes, but for those on noise, which plays no part, and on unidentified
    estimates, which `Carrier.intervals` names only where they matter."""
    return [note for note in setting.notes if not _ON_NOISE.search(note)]


class Carrier:
    """The values of θ at which to work out a quantity, and the way from there to its interval.

    The rows of `thetas` are the estimates, a small step down in each estimate, a step up in each,
    and then the draws, if there are any.
    """

    def __init__(self, source: Fit | Draws, alpha: float) -> None:
        self.draws = source if isinstance(source, Draws) else None
        self.fit = source.fit if isinstance(source, Draws) else source
        self.source, self.alpha = source, alpha
        theta, objective = self.fit._point.theta, self.fit._likelihood.objective
        self._size = size = len(self.fit._names)
        steps = np.eye(size, len(theta)) * self._steps()[:, None]
        down, up = (np.clip(theta + s, objective.lower, objective.upper) for s in (-steps, steps))
        self._spans = np.diagonal(up - down)
        drawn = [] if self.draws is None else [self.draws._thetas]
        self.thetas = np.vstack([theta, down, up, *drawn])

    def _steps(self) -> Floats:
        """Small beside both the estimate and its standard error, but well above rounding."""
        sizes, errors = np.abs(self.fit.params.to_numpy()), self.fit.bse.to_numpy()
        steps = np.fmax(np.fmin(1e-4 * sizes, 1e-2 * errors), 1e-7 * errors)
        return np.where(steps > 0, steps, 1e-8)

    @property
    def method(self) -> str:
        """How the intervals come about, in words."""
        if self.draws is None:
            return "by the delta method"
        noun = "posterior draw" if self.draws.kind == POSTERIOR else "bootstrap replicate"
        return f"from {counted(len(self.draws), noun)}"

    def doubts(self) -> list[str]:
        """Reasons to doubt every interval."""
        if self.draws is not None:
            return self.draws._cautions
        notes = [] if self.fit.converged else ["The fit did not converge."]
        notes += [note for note in self.fit.notes if "intervals are then too narrow" in note]
        if len(self.fit._optima) > 1:
            notes.append(
                "Other estimates fit about as well (see the fit's optima), and may give values "
                "outside these intervals."
            )
        return notes

    def slopes(self, values: Floats) -> Floats:
        """The derivatives (estimates, q) of `values` (rows, q); 0 where only rounding moves."""
        down, up = np.split(values[1 : 1 + 2 * self._size], 2)
        with np.errstate(all="ignore"):
            change = up - down
            still = (up == down) | (np.abs(change) <= _ROUNDING * np.abs(values[0]))
            return np.where(still, 0.0, change / self._spans[:, None])

    @cached_property
    def covariance(self) -> Floats:
        """Of the estimates, with those that have no standard error taken as known."""
        return np.nan_to_num(self.fit.cov_params().to_numpy())

    def intervals(self, values: Floats) -> Intervals:
        """The intervals of q quantities, from their `values` (rows, q) at `thetas`."""
        estimate, slopes = values[0], self.slopes(values)
        depends = (slopes != 0) & ~np.isnan(estimate)
        if self.draws is None:
            ends, undefined = self._delta(estimate, slopes, depends), np.zeros(len(estimate))
        else:
            ends, undefined = self._from_draws(self.draws, values, slopes)
        arbitrary, notes = self._arbitrary(slopes, depends)
        if self.draws is None or self.draws.kind != POSTERIOR:
            ends[:, arbitrary] = np.nan
        return Intervals(estimate, ends[0], ends[1], undefined, (*notes, *self._unsure(depends)))

    @np.errstate(all="ignore")
    def _freedom(self, slopes: Floats) -> Floats:
        """Each quantity's degrees of freedom (q,), from those of the estimates behind its variance.

        Estimates that share a residual variance share its degrees of freedom, so these are
        averaged, where Welch's rule would add them up.
        """
        own = (self.fit if self.draws is None else self.draws)._freedom[: self._size]
        weights = slopes**2 * np.diag(self.covariance)[:, None]
        found = weights.sum(axis=0) / (np.nan_to_num(1 / own) @ weights)
        return np.where(np.isnan(found), np.fmin.reduce(own, initial=np.inf), found)

    @np.errstate(all="ignore")
    def _delta(self, estimate: Floats, slopes: Floats, depends: Flags) -> Floats:
        from scipy.special import stdtrit

        variance = np.einsum("iq,ij,jq->q", slopes, self.covariance, slopes)
        reach = stdtrit(self._freedom(slopes), 1 - self.alpha / 2) * np.sqrt(variance)
        unknown = ~np.isfinite(estimate) | (depends.any(axis=0) & (variance == 0))
        return estimate + np.outer([-1, 1], np.where(unknown, np.nan, reach))

    def _from_draws(self, draws: Draws, values: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        drawn, estimate = values[1 + 2 * self._size :], values[0]
        ends, freedom = np.full((2, len(estimate)), np.nan), self._freedom(slopes)
        undefined = np.where(np.isnan(estimate), 0.0, np.isnan(drawn).mean(axis=0))

        def read(rows: Flags | slice, columns: Ints) -> Floats:
            own = drawn[rows][:, columns]
            return draws._interval(own, estimate[columns], self.alpha, freedom[columns]).T

        finite = np.isfinite(estimate) & ~np.isinf(drawn).any(axis=0)
        if len(whole := np.flatnonzero(finite & (undefined == 0))):
            ends[:, whole] = read(slice(None), whole)
        for q in np.flatnonzero(finite & (undefined > 0) & (undefined <= _MOST_UNDEFINED)):
            ends[:, [q]] = read(~np.isnan(drawn[:, q]), np.array([q]))
        # Nothing can be interpolated between a number and infinity.
        levels = [self.alpha / 2, 1 - self.alpha / 2]
        for q in np.flatnonzero(~finite & ~np.isnan(estimate) & (undefined <= _MOST_UNDEFINED)):
            ends[:, q] = np.nanquantile(drawn[:, q], levels, method="nearest")
        return ends, undefined

    def _named(self, names: object) -> Flags:
        return np.asarray(self.fit._names.isin(names))

    @cached_property
    def _ridges(self) -> tuple[Flags, Floats, Floats]:
        """The estimates on a ridge of the loss, each one's scale, and the matrix that keeps of a
        gradient, on those scales, the part along the ridges."""
        objective, size = self.fit._likelihood.objective, self._size
        curvature = objective.evaluate(self.fit._point.theta).curvature[:size, :size]
        on = objective.free[:size] & (np.diag(curvature) > 1e-280)
        roots = np.sqrt(np.where(on, np.diag(curvature), np.inf))
        scaled = np.where(on & on[:, None], curvature / roots / roots[:, None], np.eye(size))
        inverse, flat, _ = invert(scaled)
        return flat, roots, np.eye(size) - scaled @ inverse

    def _arbitrary(self, slopes: Floats, depends: Flags) -> tuple[Flags, list[str]]:
        """The quantities (q,) that get no interval because of estimates that refits never move."""
        stuck = depends & self._named(self.fit._stuck)[:, None]
        if not stuck.any():
            return np.zeros(stuck.shape[1], bool), []
        flat, roots, along = self._ridges
        with np.errstate(all="ignore"):
            scaled = slopes / roots[:, None]
            drift = np.linalg.norm(along @ scaled, axis=0) / np.linalg.norm(scaled, axis=0)
        # The data may fix a product, say, and neither of its factors.
        fixed = stuck.any(axis=0) & ~stuck[~flat].any(axis=0) & (drift < _ALONG_RIDGE)
        arbitrary, notes = stuck.any(axis=0) & ~fixed, []
        if arbitrary.any():
            names = listing(self.fit._names[stuck[:, arbitrary].any(axis=1)])
            posterior = self.draws is not None and self.draws.kind == POSTERIOR
            notes.append(
                f"The data do not determine {names}. What depends on that is arbitrary, and "
                + ("its interval rests on the prior." if posterior else "has no interval.")
            )
        if self.draws is not None:
            return arbitrary, notes
        if fixed.any():
            names = listing(self.fit._names[stuck[:, fixed].any(axis=1)])
            notes.append(
                f"The data determine {names} only in combination. For an interval of such a "
                f"combination, hold one of them with `fixed` (--fix), or use {USE_DRAWS}."
            )
        return arbitrary | fixed, notes

    def _unsure(self, depends: Flags) -> list[str]:
        """On the estimates that matter, and are at a bound or have no standard error."""
        matter = depends.any(axis=1) & ~self._named(self.fit._stuck)
        bounded, notes = matter & self._named(self.fit.at_bound), []
        known = "is taken as known, so intervals that depend on it are too narrow or missing"
        if bounded.any():
            effect = known if self.draws is None else "intervals that depend on it are rough"
            names = listing(self.fit._names[bounded])
            notes.append(f"The estimate of {names} lies on a bound, and {effect}.")
        if (
            self.draws is None
            and (bare := matter & ~bounded & self.fit.bse.isna().to_numpy()).any()
        ):
            names = listing(self.fit._names[bare])
            notes.append(f"The estimate of {names} has no standard error, and {known}.")
        return notes
