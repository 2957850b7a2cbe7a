"""Rotation numbers: the turns that an orbit makes round its centre, on average, in one step.

The sense of turning depends on the side from which one looks, so they lie between 0 and 1/2.
"""

import numpy as np

from lpafit.engine.lanes import Floats

_PEAKS = 6  # of the spectrum, tried in turn
_LENGTH = 50.0  # of a loop at most, for each stage, in standard deviations; a circle's is 8
_JUMP = 0.5  # the widest gap in a loop, in standard deviations


def _standardised(points: Floats) -> Floats:
    """Centred, with every stage that varies on one scale."""
    scaled = points / (np.abs(points).max() or 1.0)
    spread = scaled.std(axis=0)
    varies = spread > 1e-9 * np.abs(scaled).max(axis=0) + 1e-30
    return (scaled - scaled.mean(axis=0))[:, varies] / spread[varies]


def _power(values: Floats) -> Floats:
    return (np.abs(np.fft.rfft(values, axis=0)) ** 2).sum(axis=1)


def cycle_rotation(points: Floats) -> float:
    """k / period, for the k whose harmonic is the strongest; NaN for an equilibrium."""
    if len(points) == 1:
        return np.nan
    power = _power(_standardised(points))
    power[1 : (len(points) + 1) // 2] *= 2
    return float((1 + np.argmax(power[1:])) / len(points))


def _loop_rotation(points: Floats) -> float:
    """The rotation of successive points on one loop; NaN if none orders them along it."""
    from scipy.optimize import minimize_scalar

    values, times = _standardised(points), np.arange(len(points))
    tapered = values * np.hanning(len(points))[:, None] ** 2
    power = np.append(_power(tapered), 0)
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))

    def weakness(offset: float, peak: int) -> float:
        wave = np.exp(-2j * np.pi * (peak + offset) / len(points) * times)
        return -float((np.abs(np.einsum("i,ij->j", wave, tapered)) ** 2).sum())

    for peak in peaks[np.argsort(-power[peaks])[:_PEAKS]]:
        best = minimize_scalar(weakness, bounds=(-1, 1), args=(peak,), options={"xatol": 1e-7})
        turns = (peak + best.x) / len(points)
        # A harmonic of the true rotation would shuffle distant parts of the loop together.
        along = values[np.argsort(turns * times % 1)]
        jumps = np.abs(along - np.roll(along, 1, axis=0)).max(axis=1)
        if jumps.sum() < _LENGTH * values.shape[1] and jumps.max() < _JUMP:
            return float(min(turns, 1 - turns))
    return np.nan


def loop_rotation(points: Floats, clumps: int) -> tuple[int, float]:
    """In how many loops successive points lie, and their rotation between visits to one.

    The points fall into `clumps`. Those are the loops, unless the rotation is so near a fraction
    that the orbit has yet to fill its loops.
    """
    divisors = [n for n in range(1, min(clumps, len(points) // 128) + 1) if clumps % n == 0]
    for pieces in sorted(divisors, key=lambda n: n != clumps):
        if not np.isnan(rotation := _loop_rotation(points[::pieces])):
            return pieces, rotation
    return 1, np.nan
