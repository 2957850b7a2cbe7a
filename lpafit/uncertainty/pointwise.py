"""Each transition's log-likelihood and prediction at every draw, for ArviZ."""

import numpy as np

from lpafit.engine.lanes import Floats
from lpafit.estimation.likelihood import Likelihood, Point, Predictive


def _is_mass(predictive: Predictive) -> bool:
    """Whether the fit's own likelihood is the probability of the counts."""
    with np.errstate(divide="ignore"):
        return predictive.randomised and not predictive.log_jacobians().any()


def measure(predictive: Predictive) -> str:
    """What `log_likelihoods` is the logarithm of. Only like can be compared with like."""
    observed = predictive.observed
    if observed.whole or _is_mass(predictive):
        return "mass"
    return "density, with a mass at 0" if observed.zeros else "density"


def log_likelihoods(likelihood: Likelihood, point: Point, predictive: Predictive) -> Floats:
    """Of each row's counts themselves, whatever scale they were fitted on."""
    observed, own = likelihood.observed, predictive.log_likelihoods()
    if _is_mass(predictive):
        return own
    if not (observed.whole or observed.zeros):
        return np.asarray(own + predictive.log_jacobians())
    # A count's score takes its stage alone. What correlation adds is that of the normal density.
    variances, apart = point.sigma * np.eye(point.sigma.shape[-1]), predictive
    correlation = np.zeros(len(own))
    if (variances != point.sigma).any():
        apart = likelihood.predictive(Point(point.theta, variances))
        correlation = own - apart.log_likelihoods()
    return np.asarray(np.where(observed.fitted, apart.log_scores(), 0.0).sum(axis=1) + correlation)
