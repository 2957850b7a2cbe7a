"""Intervals from draws of any quantities, and the Monte Carlo errors of their ends."""

from dataclasses import dataclass

import numpy as np

from lpafit.engine.lanes import Floats

PERCENTILE, CENTRED, BASIC, CORRECTED = "percentile", "centred", "basic", "bias-corrected"
KINDS = (PERCENTILE, CENTRED, BASIC, CORRECTED)
_PILED = 1e-6  # of an interval's width: an end this near the last draw lies on a bound


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample:
    """Draws of k quantities. Each method gives (k, 2), for the lower and the upper end."""

    values: Floats  # (n, k)
    estimates: Floats
    freedom: Floats  # the degrees of freedom of each quantity's spread
    effective: float  # how many independent draws these are worth
    alpha: float

    def ends(self, kind: str) -> Floats:
        ends = self._quantiles(self._levels(kind)[0])
        if kind == BASIC:
            return 2 * self.estimates[:, None] - ends[:, ::-1]
        return self._centred(ends) if kind == CENTRED else ends

    def errors(self, kind: str) -> Floats:
        errors = self._errors(*self._levels(kind))
        if kind == CENTRED:
            half = np.full(errors.shape, 0.5)
            middle = self._errors(half, half**2 / self.effective)
            correlation = np.sqrt(self.alpha / (2 - self.alpha))  # of an end with the median
            variances = errors**2 + middle**2 - 2 * correlation * errors * middle
            return np.asarray(self._widening() * np.sqrt(variances))
        return errors[:, ::-1] if kind == BASIC else errors

    def _widening(self) -> Floats:
        """(k, 1) Student's quantile over the normal one."""
        from scipy.special import ndtri, stdtrit

        level = 1 - self.alpha / 2
        return np.asarray(stdtrit(np.minimum(self.freedom, 1e9), level) / ndtri(level))[:, None]

    def _centred(self, ends: Floats) -> Floats:
        """The percentile interval, with its median moved to the estimate, and widened.

        Replicates of a biased estimate are biased again, so the percentile interval has the bias
        twice. Taking it out altogether, as the basic interval does, fails too: in a short series
        the spread of an estimate changes with its value.
        """
        middle = np.median(self.values, axis=0)[:, None]
        moved = self.estimates[:, None] + self._widening() * (ends - middle)
        # Draws that pile up on a bound say that the bound is plausible, wherever the median is.
        extremes = np.stack([self.values.min(axis=0), self.values.max(axis=0)], axis=1)
        piled = np.abs(ends - extremes) <= _PILED * np.diff(ends)
        return np.where(piled & ((moved > ends) == [True, False]), ends, moved)

    def _levels(self, kind: str) -> tuple[Floats, Floats]:
        """The quantiles that an interval reads, and their own Monte Carlo variance."""
        from scipy.special import ndtr, ndtri

        n, z = self.effective, ndtri([self.alpha / 2, 1 - self.alpha / 2])
        if kind != CORRECTED:
            levels = np.tile(ndtr(z), (len(self.estimates), 1))
            return levels, levels * (1 - levels) / n
        below = 0.5 - np.sign(self.values - self.estimates).mean(axis=0)[:, None] / 2
        below = np.clip(below, 0.5 / (n + 1), 1 - 0.5 / (n + 1))
        shift = ndtri(below)
        levels = ndtr(2 * shift + z)
        passed_on = 4 * np.exp(shift**2 - (2 * shift + z) ** 2) * below * (1 - below)
        return levels, (levels * (1 - levels) + passed_on) / n

    def _quantiles(self, levels: Floats) -> Floats:
        pairs = zip(self.values.T, np.clip(levels, 0, 1), strict=True)
        return np.reshape([np.quantile(values, own) for values, own in pairs], (-1, 2))

    def _errors(self, levels: Floats, variances: Floats) -> Floats:
        reach = np.sqrt(variances)
        return (self._quantiles(levels + reach) - self._quantiles(levels - reach)) / 2
