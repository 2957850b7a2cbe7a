"""`compare`: information criteria on one footing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance
from lpafit.common.errors import LpafitError, warn
from lpafit.estimation.fitting import refit
from lpafit.estimation.inference.footing import difference, mostly_whole, ranked
from lpafit.estimation.likelihood import Likelihood
from lpafit.estimation.options import KAPPA
from lpafit.estimation.result import Fit
from lpafit.models.laws import COUNT_NOISES
from lpafit.models.noise import SCALES


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits of one census by AIC, across models, noises and kinds of counting error.

    Likelihoods on different scales cannot be compared as they stand, and least squares does not
    maximise one. So each fit is made again: for whole counts by the method "counts", which gives
    the probability of the very counts observed; otherwise by "ml", with the Jacobian of its scale.
    Fits on one scale that differ in `covariance` are also compared by "ml", since "counts" has no
    correlations. Where lags, blank covariates, gaps or the first census give the fits different
    observations, they are compared on those that they share, with a warning.

    Parameters
    ----------
    fits : mapping of name to Fit

    Returns
    -------
    DataFrame
        Indexed by name, best first: `llf`, `parameters`, `aic`, `aicc`, `bic`, `delta_aic`, the
        Akaike `weight`, the `likelihood` used, and whether the fit `converged`.
    """
    if not hasattr(fits, "items") or not fits:
        raise LpafitError('compare takes fits by name, such as {"first": fit, "second": other}.')
    for name, fit in fits.items():
        instance(f"compare: {name!r}", fit, Fit)
    first = next(iter(fits))
    for name, fit in fits.items():
        one, other = fits[first]._likelihood, fit._likelihood
        if (problem := difference(one.observed, other.observed)) and not _alike(one, other):
            raise LpafitError(
                f"{first!r} and {name!r} are not fits of the same observations: {problem}. Fit "
                "both to one census, with the same exact and hidden stages, and with offset "
                "(--offset), not drop_zeros (--drop-zeros)."
            )
    table, notes = ranked(fits)
    for note in notes:
        warn(note)
    return table


def _alike(one: Likelihood, other: Likelihood) -> bool:
    """Whether the fits are of one census, and neither picks its observations by their values."""
    a, b = one.design, other.design
    if a.options.drop_zeros != b.options.drop_zeros:
        return False
    exact = [own.exact[:, : len(own.model.stages)] for own in (a, b)]
    patterns = {(own.any(axis=0).sum(), own.all(axis=0).sum()) for own in exact}
    if one.counts_are_true and other.counts_are_true and len(patterns) > 1:
        return False
    if not np.isclose(a.transitions.step, b.transitions.step):
        return False

    def cells(own: Likelihood) -> pd.DataFrame:
        columns = list(own.observed.columns)
        table = own.design.census.table.dropna(subset=columns, how="all")
        table = table[["culture", "time", *sorted(columns)]].astype({"culture": str})
        table = table.set_axis(range(table.shape[1]), axis=1)
        return table.astype(dict.fromkeys(table.columns[1:], float)).reset_index(drop=True)

    return bool(cells(one).equals(cells(other)))


def noise_scales(fit: Fit) -> dict[str, Fit]:
    """The fit under each noise that suits its counts, ready for `compare`.

    Demographic and environmental come first. Zeros give the log scale an offset of 1.
    """
    likelihood, found = fit._likelihood, {}
    options, noises = likelihood.design.options, list(SCALES)
    plain = likelihood.has_methods and not (options.noise_by or options.drop_zeros)
    if options.by_law or (plain and mostly_whole(likelihood.observed)):
        noises += list(COUNT_NOISES)
    for noise in noises:
        if noise == options.noise:
            found[_name(noise, options.offset)] = fit
            continue
        offset = float(likelihood.meets_zero and noise == "environmental")
        try:
            found[_name(noise, offset)] = under(fit, noise, offset=offset)
        except LpafitError:
            # A law cannot give a count where the model predicts none, as the scales can.
            if noise not in COUNT_NOISES:
                raise
    return found


def under(fit: Fit, noise: str, **changes: Any) -> Fit:
    """The fit again with another noise, to which its kappa and a law's method do not apply."""
    options = fit._likelihood.design.options
    for k in ("fixed", "start"):
        changes[k] = {name: value for name, value in getattr(options, k).items() if name != KAPPA}
    return refit(fit, noise=noise, method="ml" if options.by_law else options.method, **changes)


def _name(noise: str, offset: float) -> str:
    return f"{noise} (offset {offset:g})" if offset else noise
