"""The mark that counting error leaves in the residuals of a fit that takes counts as exact.

A count that is too high by chance gives a residual above 0. The model carries it forward, which the
population does not, so the next residual falls short by what was carried. Real noise is carried
forward by both.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from lpafit.diagnostics.linear import Linear, change
from lpafit.diagnostics.residual_tests import FEWEST, Outcome, t_of
from lpafit.engine.lanes import Floats
from lpafit.estimation.fitting import likelihood_of
from lpafit.estimation.likelihood import Predictive
from lpafit.estimation.result import Fit

_NUDGE = 1e-3  # the share of each residual by which its count is moved


def marks(fit: Fit, predictive: Predictive, linear: Linear) -> list[tuple[int, int, Outcome]]:
    """For each column that can be tested: its place, how many residuals, and the outcome.

    It is a one-sided t test of the residuals on what was carried into them, given the slopes in θ,
    since fitting has absorbed a part (as in Durbin's test). The effect is the partial correlation.
    """
    from scipy.linalg import orth
    from scipy.special import stdtr

    observed, found = predictive.observed, []
    if not fit._likelihood.counts_are_true or (observed.previous < 0).all():
        return []
    carried = _carried(fit, predictive)[: len(linear.z)] / linear.sd
    for k, on in enumerate(~np.isnan(linear.z).T):
        y, x = linear.z[on, k], carried[on, k]
        if np.count_nonzero(x) < FEWEST:
            continue
        whole = np.linalg.norm(x)
        known = np.column_stack([np.ones(len(y)), linear.slopes[on, k] / linear.sd[on, k, None]])
        sizes = np.linalg.norm(known, axis=0)
        basis = orth(known[:, sizes > 0] / sizes[sizes > 0], rcond=1e-6)
        y, x = (v - basis @ (basis.T @ v) for v in (y, x))
        freedom = len(y) - basis.shape[1] - 1
        if freedom >= FEWEST - 3 and np.linalg.norm(x) > 1e-3 * whole and y.any():
            r = x @ y / np.linalg.norm(x) / np.linalg.norm(y)
            t = float(t_of(r, freedom))
            found.append((k, len(y), Outcome(t, stdtr(freedom, t), r)))
    return found


def _carried(fit: Fit, predictive: Predictive) -> Floats:
    """How much of each prediction comes of the residuals of the counts that it was made from."""
    design, observed, scale = fit._likelihood.design, predictive.observed, predictive.scale
    columns, table = list(observed.columns), fit.data
    errors = np.where(observed.values > 0, np.nan_to_num(predictive.errors()), 0.0)
    moved = scale.inverse(scale.forward(observed.values) - _NUDGE * errors)
    # A time that is listed twice is reached by its first row.
    firsts = table.drop_duplicates(["culture", "time"])
    rows = firsts.index[
        pd.MultiIndex.from_frame(firsts[["culture", "time"]]).get_indexer(observed.index)
    ]
    table = table.astype(dict.fromkeys(columns, float))
    table.loc[rows, columns] = np.where(errors != 0, moved, observed.values)
    # A law takes whole counts only. Any noise gives the same predictions.
    plain = replace(design.options, noise="demographic", method="ml")
    options = plain if design.options.by_law else design.options
    other = likelihood_of(replace(design.census, table=table), design.model, options)
    return change(predictive, other.predictive(fit._point)) / _NUDGE
