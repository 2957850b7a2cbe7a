"""Bringing a result of format version 1 up to version 2, with the numbers that it stored.

Version 1 gave a term to every count of a noisy stage. Now a stage that is absent, or that only
copies another, gives none. Such a fit keeps its numbers, but they are no longer the optimum of its
likelihood: it is marked as outdated, which has it fitted again by whatever needs that optimum.
"""

import math

import numpy as np

from lpafit.engine.lanes import Floats, Ints
from lpafit.estimation.likelihood import Likelihood, Point
from lpafit.models.absence import absent
from lpafit.output.saving.content import Record, floats, likelihood_from

OUTDATED = (
    "These are the numbers that an earlier release saved. It fitted counts that are now left out, "
    "those of a stage that is absent or only copies another, so its noise and standard errors may "
    "be too small, and its llf cannot be set beside a new one. Tests, new draws and forecasts fit "
    "the census again first. To replace the file, fit the census and save that."
)


def migrated(content: Record) -> tuple[Record, Likelihood]:
    """The content as version 2 has it, and the likelihood that had to be made to tell how."""
    fit: Record = {**content["fit"], "rivals": [], "record": None, "outdated": False}
    fit["census"] = {"origin": None, "pairs": False, "time_name": "", "culture_name": ""}
    fit["census"] |= content["fit"]["census"]
    likelihood = likelihood_from(fit)
    theta, sigma = floats(fit["theta"]), floats(fit["sigma"], likelihood.objective.sigma_shape)
    kept = _kept(likelihood, len(theta), sigma)
    fit["terms"], fit["theta"] = likelihood.observed.fitted.sum(), theta[kept]
    fit["covariance"] = floats(fit["covariance"], (len(theta), len(theta)))[np.ix_(kept, kept)]
    if len(kept) < len(theta) or _laid_out_otherwise(likelihood, Point(theta, sigma), fit["llf"]):
        fit["outdated"], fit["notes"] = True, [OUTDATED, *fit["notes"]]
    if "draws" not in content:
        return {"fit": fit}, likelihood
    draws: Record = {**content["draws"], "improper": [], "between": None}
    draws["theta"] = floats(draws["theta"], (len(draws["theta"]), len(theta)))[:, kept]
    if fit["outdated"]:
        draws["notes"] = [OUTDATED, *draws["notes"]]
    return {"fit": fit, "draws": draws}, likelihood


def _kept(likelihood: Likelihood, size: int, sigma: Floats) -> Ints:
    """The entries of the saved θ that today's has. Under "counts" it ends in ln σ of each group's
    noisy stages, and a stage that is absent throughout a group is no longer one of those."""
    if size == len(likelihood.objective):
        return np.arange(size)
    was_noisy = np.diagonal(sigma, axis1=1, axis2=2) > 0
    first = size - was_noisy.sum()
    return np.append(np.arange(first), first + np.flatnonzero(likelihood.noisy[was_noisy]))


def _laid_out_otherwise(likelihood: Likelihood, point: Point, llf: float | None) -> bool:
    design = likelihood.design
    if llf is None or not math.isfinite(float(llf)):
        # There is no llf to check, as when a copy was fitted without error.
        copies = [k in design.model._definition.copies for k in design.model.stages]
        undeclared = design.options.exact is None and any(copies)
        return bool(undeclared or absent(design.model, design.x).any())
    today = likelihood.predictive(point).log_likelihoods().sum()
    return not math.isclose(today, llf, rel_tol=1e-7, abs_tol=1e-6)
