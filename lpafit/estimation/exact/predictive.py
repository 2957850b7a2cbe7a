"""Each observation against its one-step prediction: residuals, and log densities."""

import math

import numpy as np

from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.estimation.exact.kernels.counts import bins
from lpafit.estimation.experiment.design import Design
from lpafit.estimation.experiment.levels import classes
from lpafit.models.noise import Scale


def residuals(design: Design, scale: Scale, theta: Floats) -> Floats:
    """(n, d) g(y) - g(f(x)); NaN where there is no observation, or it is off the scale."""
    with np.errstate(invalid="ignore"):
        found = scale.forward(design.y) - scale.forward(design.predict(theta))
    return np.where(design.terms & np.isfinite(found), found, np.nan)


def explained(values: Floats, errors: Floats) -> Floats:
    """R² for each column, over the rows that have an error; NaN for one that does not vary."""
    found = np.full(values.shape[1], np.nan)
    for k in range(len(found)):
        seen: Flags = ~np.isnan(errors[:, k])
        if seen.any() and np.ptp(values[seen, k]) > 0:
            found[k] = 1 - np.mean(errors[seen, k] ** 2) / np.var(values[seen, k])
    return found


def spreads(sigma: Floats, group: Ints) -> Floats:
    """(n, d) each observation's standard deviation on the noise scale; NaN where it has none."""
    variances = np.diagonal(sigma, axis1=1, axis2=2)
    return np.asarray(np.sqrt(np.where(variances > 0, variances, np.nan))[group])


def latent_residuals(
    design: Design, scale: Scale, theta: Floats, sd: Floats, rng: np.random.Generator
) -> Floats:
    """(n, d) for whole counts, a draw of the error E given the bin that the count lies in.

    Under the model these are exactly normal, zeros included (Dunn and Smyth's randomised quantile
    residuals, times σ).
    """
    from scipy import stats

    low, high, _ = bins(scale, design.y, design.predict(theta), sd)
    found, chance = np.full(low.shape, np.nan), rng.random(low.shape)
    on = design.terms & (low < high) & np.isfinite(high)
    with np.errstate(all="ignore"):
        found[on] = np.clip(stats.truncnorm.ppf(chance[on], low[on], high[on]), low[on], high[on])
    return found * sd


def normal_log_densities(errors: Floats, sigma: Floats, group: Ints) -> Floats:
    """(n,) the log density of each row's errors that are not NaN, under its group's Σ."""
    seen, found = ~np.isnan(errors), np.zeros(len(errors))
    cell, firsts = classes([group, *seen.T], len(errors))
    for c, first in enumerate(firsts):
        own = sigma[group[first]][np.ix_(seen[first], seen[first])]
        r = errors[cell == c][:, seen[first]]
        distances = (r * np.linalg.solve(own, r.T).T).sum(axis=1)
        found[cell == c] = -0.5 * (distances + np.linalg.slogdet(2 * math.pi * own)[1])
    return found


def count_log_masses(design: Design, scale: Scale, theta: Floats, sd: Floats) -> Floats:
    """(n, d) the log probability of each fitted count; 0 for the others."""
    return np.where(design.terms, bins(scale, design.y, design.predict(theta), sd)[2], 0.0)


def log_jacobians(design: Design, scale: Scale, *, to_roots: bool = False) -> Floats:
    """(n,) what turns a log density on the noise scale into one of the counts.

    That is infinite for a zero on a root scale; `to_roots` stops at the square roots instead.
    """
    y = np.where(design.terms, design.y, 1.0)
    found = -0.5 * np.log1p(scale.shape * y) if to_roots else np.log(scale.slope(y))
    return np.asarray(np.where(design.terms, found, 0.0).sum(axis=1))
