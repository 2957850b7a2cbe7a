"""The test against a random walk, made once for all the forecasts and classifications of a fit."""

from weakref import WeakKeyDictionary

from lpafit.diagnostics.density import DensityDependence, density_dependence
from lpafit.estimation.result import Fit

_TESTED: WeakKeyDictionary[Fit, DensityDependence] = WeakKeyDictionary()


def against_a_walk(fit: Fit) -> DensityDependence:
    if fit not in _TESTED:
        _TESTED[fit] = density_dependence(fit)
    return _TESTED[fit]
