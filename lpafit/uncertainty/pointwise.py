"""Each transition's log-likelihood and prediction at every draw, for ArviZ."""

import numpy as np

from lpafit.engine.lanes import Floats
from lpafit.estimation.likelihood import Likelihood, Observed, Point, Predictive


def measure(observed: Observed) -> str:
    """What `log_likelihoods` is the logarithm of. It rests on the data alone, as it must for
    fits to be compared."""
    if observed.whole:
        return "mass"
    return "density, with a mass at 0" if observed.zeros else "density"


def log_likelihoods(likelihood: Likelihood, point: Point, predictive: Predictive) -> Floats:
    """Of each row's counts themselves, whatever scale they were fitted on."""
    observed, own = likelihood.observed, predictive.log_likelihoods()
    with np.errstate(divide="ignore"):
        jacobians = predictive.log_jacobians()
    already_a_mass = predictive.randomised and not jacobians.any()
    if already_a_mass or not (observed.whole or observed.zeros):
        return np.asarray(own + jacobians)
    found = np.where(observed.fitted, predictive.log_scores(), 0.0).sum(axis=1)
    variances = point.sigma * np.eye(point.sigma.shape[-1])
    if (variances != point.sigma).any():
        # The scores take the stages one by one. Their correlation is that of the normal density.
        found += own - likelihood.predictive(Point(point.theta, variances)).log_likelihoods()
    return np.asarray(found)
