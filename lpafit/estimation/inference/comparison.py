"""`compare`: information criteria on one footing."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from lpafit.common.checks import instance
from lpafit.common.errors import LpafitError, warn
from lpafit.common.text import listing
from lpafit.estimation.fitting import refit, refit_with
from lpafit.estimation.likelihood import Likelihood, Observed
from lpafit.estimation.options import KAPPA
from lpafit.estimation.result import Fit
from lpafit.models.noise import SCALES


def difference(one: Observed, other: Observed) -> str:
    """How the fitted observations of two fits differ; empty if they are the same."""
    sizes = one.fitted.sum(), other.fitted.sum()
    if sizes[0] != sizes[1]:
        return f"one fits {sizes[0]:,} counts and the other {sizes[1]:,}"

    def observations(own: Observed) -> pd.DataFrame:
        rows, stages = np.nonzero(own.fitted)
        # One-stage models may give their stage different names.
        names = np.array(own.columns if len(own.columns) > 1 else [""])
        found = own.index[rows].to_frame(index=False).astype({"culture": str, "time": float})
        found = found.assign(stage=names[stages], count=own.values[rows, stages])
        return found.sort_values(["culture", "time", "stage"], ignore_index=True)

    return "" if observations(one).equals(observations(other)) else "they fit different counts"


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits of the same observations by AIC, across models and noise scales.

    Likelihoods on different scales cannot be compared as they stand, and least squares does not
    maximise one. So each fit is made again: for whole counts by the method "counts", which gives
    the probability of the very counts observed; otherwise by "ml", with the Jacobian of its scale.
    Fits on one scale that differ in `covariance` are also compared by "ml", since "counts" has no
    correlations.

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
    first, every = next(iter(fits)), [fit._likelihood for fit in fits.values()]
    for name, fit in fits.items():
        if problem := difference(every[0].observed, fit._likelihood.observed):
            raise LpafitError(
                f"{first!r} and {name!r} are not fits of the same observations: {problem}. Fit "
                "both to one census, with the same exact stages, and with offset, not drop_zeros."
            )
    basis = _basis(every)
    if len({tuple(sorted(s.tally for s in own.design.slots if s.tally)) for own in every}) > 1:
        warn(
            "The fits treat a counted rate differently, so its counts are left out of them all, "
            "and the stages alone decide. `lr_test` and `profile` do use those counts."
        )
        fits = {name: _uncounted(fit) for name, fit in fits.items()}
    table = pd.DataFrame(
        [_row(name, fit, basis) for name, fit in fits.items()], pd.Index(list(fits), name="name")
    )
    delta = table["aic"] - table["aic"].min()
    table.insert(5, "delta_aic", delta)
    table.insert(6, "weight", np.exp(-delta / 2) / np.exp(-delta / 2).sum())
    if not table["converged"].all():
        warn(f"{listing(table.index[~table['converged']])} did not converge, and may rank too low.")
    return table.sort_values("aic", kind="stable")


def _uncounted(fit: Fit) -> Fit:
    columns = [rate.column for rate in fit.model._definition.counted.values()]
    return refit_with(fit, fit.data.drop(columns=columns, errors="ignore"))


def _basis(every: list[Likelihood]) -> str:
    options, first = [own.design.options for own in every], every[0].observed
    scales = {(o.noise, o.offset) for o in options}
    shapes_differ = len({o.covariance for o in options}) > 1 and first.fitted.any(axis=0).sum() > 1
    if first.whole and not (shapes_differ and len(scales) == 1):
        if shapes_differ:
            warn("Across noise scales, stages are compared as independent: `covariance` is unused.")
        return "counts"
    if all(o.noise != "environmental" for o in options):
        return "square roots"
    if first.zeros and any(o.noise != "environmental" for o in options):
        raise LpafitError(
            "These data hold both fractions and zeros, and a zero has no density on the "
            "square-root scale, so the scales cannot be compared. Fit each with drop_zeros=True."
        )
    return "densities"


def _row(name: str, fit: Fit, basis: str) -> dict[str, object]:
    try:
        best = refit(fit, method="counts" if basis == "counts" else "ml")
    except LpafitError as error:
        raise LpafitError(f"{name!r} cannot be compared. {error}") from None
    llf, k, n = best.llf, best._size, best.nobs
    if basis == "densities":
        llf += best._likelihood.predictive(best._point).log_jacobians().sum()
    aic = 2 * k - 2 * llf
    return {
        "llf": llf,
        "parameters": k,
        "aic": aic,
        "aicc": aic + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else math.nan,
        "bic": k * math.log(n) - 2 * llf,
        "likelihood": basis,
        "converged": best.converged,
    }


def noise_scales(fit: Fit) -> dict[str, Fit]:
    """The fit under each noise, ready for `compare`. Zeros give the log scale an offset of 1."""
    options, zeros, found = fit._likelihood.design.options, fit._likelihood.meets_zero, {}
    for noise in SCALES:
        offset = (
            options.offset if options.noise == noise else float(zeros and noise == "environmental")
        )
        own = {
            k: {n: v for n, v in getattr(options, k).items() if n != KAPPA or noise == "mixed"}
            for k in ("fixed", "start")
        }
        name = f"{noise} (offset {offset:g})" if offset else noise
        found[name] = refit(fit, noise=noise, offset=offset, **own)
    return found
