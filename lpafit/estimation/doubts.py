"""The reasons to doubt a fit, whatever its likelihood, in words."""

import numpy as np

from lpafit.common.text import counted, figure, listing
from lpafit.estimation.options import KAPPA
from lpafit.estimation.result import Fit

MISFIT = -0.25  # an R² below this is no bad luck
_FEW = 5  # observations for each estimate, below which a correction for their number is rough
_FEW_DEGREES = 3
_KAPPA_BOUNDS = {
    "mixed": " (at 0 the noise is demographic; at the top, environmental)",
    "negative-binomial": " (at 0 the noise is Poisson)",
}


def doubts(fit: Fit) -> list[str]:
    """Those that bear on the estimates themselves come first."""
    return [*_rivals(fit), *_estimates(fit), *_misfit(fit), *of_intervals(fit)]


def _rivals(fit: Fit) -> list[str]:
    if not len(fit._rivals):
        return []
    optima = fit.optima
    own, other = (optima.iloc[row, :-1] for row in (0, 1))
    differ = ~((other - own).abs() < fit.bse / 2) & (other != own)
    values = listing(f"{name} {figure(value)}" for name, value in other[differ].items())
    behind = optima.iloc[0, -1] - optima.iloc[1, -1]
    how = "just as well" if abs(behind) < 0.005 else f"nearly as well (llf {-behind:+.2f})"
    more = f" There {'is' if len(optima) == 3 else 'are'} {len(optima) - 2} more."
    return [
        f"Another optimum fits {how}: {values or 'with other noise'}."
        f"{more if len(optima) > 2 else ''} The standard errors describe the fit's own alone. If "
        "the other has no meaning, rule it out with bounds in the model; if it has, use a profile "
        "(--profile NAME) or the posterior (--mcmc)."
    ]


def _misfit(fit: Fit) -> list[str]:
    pairs = fit.rsquared.items()
    worse = [f"{stage} (R-squared {share:.3g})" for stage, share in pairs if share < MISFIT]
    if not worse:
        return []
    return [
        f"The model predicts {listing(worse)} clearly worse than a constant does, so doubt the "
        "estimates. Check that it suits these counts and their units: some models, such as the "
        "seasonal ones, are in densities scaled to about 1."
    ]


def _estimates(fit: Fit) -> list[str]:
    notes = []
    if not fit.converged:
        notes.append(
            "The optimiser did not converge, so these may not be the best estimates. Give a "
            "`start` (--start), fix a parameter, or check that the model suits these counts."
        )
    if fit.unidentified:
        notes.append(
            f"The data do not identify {listing(fit.unidentified, 30)}: other values fit just as "
            "well. The estimate is arbitrary, and has no standard error. Fix it, or add data that "
            "bear on it."
        )
    for name, groups in fit._likelihood.design.borrowed_rates.items():
        notes.append(
            f"{name} was never counted in the cultures with {listing(groups)}, and the rate of the "
            f"others is used there. If it was imposed on them, add a column {name} that says so; "
            f"if it may differ, give vary={{{name!r}: 'treatment'}} (--vary {name}=treatment)."
        )
    return notes


def of_intervals(fit: Fit) -> list[str]:
    """The doubts that qualify an interval, and no more."""
    likelihood, names = fit._likelihood, fit._names
    notes, n, observations = [], len(names), likelihood.observed.fitted.sum()
    for name in fit.at_bound:
        meaning = _KAPPA_BOUNDS[fit.options["noise"]] if name == KAPPA else ""
        notes.append(
            f"{name} is at a bound{meaning}, so it has no standard error, and those of the others "
            f"take it as known. For an interval, use its profile (--profile {name})."
        )
    known = ~np.isnan(np.diag(fit._covariance)[:n])
    lacking = [name for name in names[~known] if name not in fit.unidentified]
    if jumps := [name for name in lacking if name in fit._stuck]:
        notes.append(
            f"{listing(jumps)} is a threshold: the fit changes with it in jumps, so it was found "
            "by a scan and has no standard error. Those of the others take it as known. `mcmc` "
            "(--mcmc) gives an interval."
        )
    if fit.converged and (exact := [k for k in lacking if k not in (*jumps, *fit.at_bound)]):
        notes.append(
            f"There is no standard error for {listing(exact)}: the counts that bear on it are "
            "fitted without error."
        )
    few = (fit._freedom[:n] < _FEW_DEGREES) & known
    if observations < _FEW * n:
        notes.append(
            f"There are only {observations} observations for {counted(n, 'estimate')}. The "
            "intervals allow for that, but only roughly unless the model is linear in them."
        )
    elif few.any():
        remedy = "" if likelihood.objective.is_likelihood else " Try the method 'ml' (--method ml)."
        notes.append(
            f"A few transitions carry most of what is known of {listing(names[few])}, so the "
            f"standard error is itself uncertain, and the interval is wide.{remedy}"
        )
    return notes
