"""Putting fits on one footing: the same observations, and a likelihood of the counts themselves."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lpafit.common.errors import LpafitError
from lpafit.common.text import counted, listing
from lpafit.engine.lanes import Flags, Floats
from lpafit.estimation.experiment.levels import classes
from lpafit.estimation.fitting import current, estimate, refit, refit_with
from lpafit.estimation.likelihood import Observed
from lpafit.estimation.result import Fit

_SMALL = 5  # below this count, a density is a poor stand-in for a probability


def _keys(observed: Observed, by_name: bool, numbers: dict[str, int]) -> Floats:
    """(4, fitted) the culture, time, column and count of each; a name goes by its number."""

    def numbered(names: Sequence[str]) -> Floats:
        return np.array([numbers.setdefault(name, len(numbers)) for name in names], float)

    rows, columns = np.nonzero(observed.fitted)
    index, culture = observed.index, observed.culture
    return np.array(
        [
            numbered(culture.names)[culture.codes[rows]],
            np.asarray(index.levels[1], float)[index.codes[1][rows]],
            numbered(observed.columns)[columns] if by_name else columns,
            observed.values[rows, columns],
        ]
    )


def shared(every: list[Observed]) -> list[Flags]:
    """For each, which of its observations are fitted by all."""
    # One-stage models may give their stage different names.
    by_name, numbers = any(len(observed.columns) > 1 for observed in every), dict[str, int]()
    keys = [_keys(observed, by_name, numbers) for observed in every]
    ends = np.cumsum([own.shape[1] for own in keys])
    codes, firsts = classes(np.hstack(keys), ends[-1])
    parts, found = np.split(codes, ends[:-1]), [observed.fitted.copy() for observed in every]
    common = np.all([np.bincount(own, minlength=len(firsts)) for own in parts], axis=0)
    for flags, own in zip(found, parts, strict=True):
        flags[flags] = common[own]
    return found


def difference(one: Observed, other: Observed) -> str:
    """How the fitted observations of two fits differ; empty if they are the same."""
    sizes = one.fitted.sum(), other.fitted.sum()
    if sizes[0] != sizes[1]:
        return f"one fits {sizes[0]:,} counts and the other {sizes[1]:,}"
    return "" if shared([one, other])[0].sum() == sizes[0] else "they fit different counts"


def ranked(fits: Mapping[str, Fit], *, by_name: bool = True) -> tuple[pd.DataFrame, list[str]]:
    """The table of `compare`, on the observations that all the fits share; and notes.

    The fits must be of one census. Each is made again, so that it has terms for those observations
    alone and gives the probability, or the density, of the counts themselves. Without `by_name`,
    no note lists the fits that lose counts or do not converge.
    """
    fits, notes = {name: current(fit) for name, fit in fits.items()}, list[str]()
    counted_rates = {
        tuple(sorted(slot.tally for slot in fit._likelihood.design.slots if slot.tally))
        for fit in fits.values()
    }
    if len(counted_rates) > 1:
        notes.append(
            "The fits treat a counted rate differently, so its counts are left out of them all, "
            "and the stages alone decide. `lr_test` and `profile` do use those counts."
        )
        fits = {name: _uncounted(fit) for name, fit in fits.items()}
    if _needs_rounding(list(fits.values())):
        notes.append(
            "Some counts are fractions. They are rounded, so that every fit gives the probability "
            "of the same whole counts."
        )
        fits = {name: _rounded(fit) for name, fit in fits.items()}
    if freed := {name: _all_noisy(name, fits[name]) for name in _lacking_terms(fits)}:
        notes.append(
            "An exact stage has no likelihood unless it is counted with error, so in "
            f"{listing(map(repr, freed))} every stage was given noise, as with exact=[] "
            "(--exact none)."
        )
        fits |= freed
    every = [fit._likelihood for fit in fits.values()]
    kept = _whole_rows([own.observed for own in every])
    if not kept[0].any():
        raise LpafitError(
            f"{listing(map(repr, fits))} have no census that they all fit in the same stages, so "
            "they cannot be compared. Give them the same exact and hidden stages."
        )
    lost = {
        name: int((own.observed.fitted & ~on).sum())
        for name, own, on in zip(fits, every, kept, strict=True)
    }
    if by_name and any(lost.values()):
        notes.append(
            f"The fits are compared on the {counted(kept[0].sum(), 'count')} that they all "
            f"predict, which leaves out {listing(f'{n:,} of {k!r}' for k, n in lost.items() if n)}."
        )
    basis = _basis(list(fits.values()), kept[0], notes)
    rows = [_row(name, fit, on, basis) for (name, fit), on in zip(fits.items(), kept, strict=True)]
    table = pd.DataFrame(rows, pd.Index(list(fits), name="name"))
    delta = table["aic"] - table["aic"].min()
    table.insert(5, "delta_aic", delta)
    table.insert(6, "weight", np.exp(-delta / 2) / np.exp(-delta / 2).sum())
    if by_name and not table["converged"].all():
        failed = listing(table.index[~table["converged"]])
        notes.append(f"{failed} did not converge, and may rank too low.")
    return table.sort_values("aic", kind="stable"), notes


def _uncounted(fit: Fit) -> Fit:
    columns = [rate.column for rate in fit.model._definition.counted.values()]
    return refit_with(fit, fit.data.drop(columns=columns, errors="ignore"))


def _lacking_terms(fits: Mapping[str, Fit]) -> list[str]:
    """The fits that have no terms for their exact stages, if another fit has some for its own."""
    has_terms = {}
    for name, fit in fits.items():
        observed, design = fit._likelihood.observed, fit._likelihood.design
        if design.exact[:, : len(fit.model.stages)].any():
            exact = pd.DataFrame(design.exact, design.index, list(fit.model._states))
            exact = exact.reindex(index=observed.index, columns=observed.columns, fill_value=False)
            if (flags := exact.to_numpy(bool)).any():
                has_terms[name] = observed.fitted[flags].any()
    return [name for name, has in has_terms.items() if not has] if any(has_terms.values()) else []


def _all_noisy(name: str, fit: Fit) -> Fit:
    try:
        return refit(fit, exact=())
    except LpafitError as error:
        raise LpafitError(f"{name!r} cannot be compared. {error}") from None


def mostly_whole(observed: Observed) -> bool:
    """Whether these are counts of animals, of which some may have been scaled up from a sample."""
    counts = observed.values[observed.fitted & (observed.values > 0)]
    return bool((counts % 1 == 0).sum() >= len(counts) / 2)


def _needs_rounding(fits: list[Fit]) -> bool:
    """Whether there are fractions, where only the probabilities of whole counts can be compared."""
    observed, options = fits[0]._likelihood.observed, [f._likelihood.design.options for f in fits]
    if observed.whole or all(o.by_law for o in options):
        return False
    logs = {o.noise == "environmental" for o in options}
    across = len(logs) > 1 and observed.zeros > 0 and mostly_whole(observed)
    return across or any(o.by_law for o in options)


def _rounded(fit: Fit) -> Fit:
    return refit_with(fit, fit.data.round(dict.fromkeys(fit._likelihood.observed.columns, 0)))


def _whole_rows(every: list[Observed]) -> list[Flags]:
    """The shared observations, less those of a census in which some fit has others besides.

    A census's stages have one joint likelihood, which cannot be taken apart.
    """
    whole = [
        replace(own, fitted=on & (on == own.fitted).all(axis=1, keepdims=True))
        for own, on in zip(every, shared(every), strict=True)
    ]
    return shared(whole)


def _basis(fits: list[Fit], kept: Flags, notes: list[str]) -> str:
    """What the likelihoods are to be of: "counts", "square roots" or "densities"."""
    counts = fits[0]._likelihood.observed.values[kept]
    whole, zeros = not (counts % 1).any(), not counts.all()
    # Some fits can be made again either way. The rest have one likelihood: a mass, or a density.
    options = [fit._likelihood.design.options for fit in fits if fit._likelihood.has_methods]
    rest = [fit for fit in fits if not fit._likelihood.has_methods]
    masses = [fit._likelihood.predictive(fit._point).randomised for fit in rest]
    shapes = {o.covariance for o in options} if kept.any(axis=0).sum() > 1 else set()
    if rest:
        by_counts = (whole and (zeros or any(masses))) or (all(masses) and not options)
    else:
        by_counts = whole and (len(shapes) < 2 or len({(o.noise, o.offset) for o in options}) > 1)
    if by_counts:
        if "full" in shapes and (len(shapes) > 1 or any(fit.sigma for fit in rest)):
            notes.append(
                "To give the probability of whole counts, fits without counting error take the "
                "stages as independent: `covariance` is unused."
            )
        if not all(masses) and counts.min() < _SMALL:
            notes.append(
                "A state-space fit with continuous errors gives a density, which stands in for "
                "the probability of each count. With counts so small, that is rough."
            )
        return "counts"
    if rest:
        return "densities"
    if all(o.noise != "environmental" for o in options):
        return "square roots"
    if zeros and any(o.noise != "environmental" for o in options):
        raise LpafitError(
            "These data hold both fractions and zeros, and a zero has no density on the "
            "square-root scale, so the scales cannot be compared. Fit each with drop_zeros=True "
            "(--drop-zeros)."
        )
    return "densities"


def _row(name: str, fit: Fit, kept: Flags, basis: str) -> dict[str, object]:
    rows, best = kept.any(axis=1), fit
    try:
        if fit._likelihood.has_methods:
            best = refit(fit, method="counts" if basis == "counts" else "ml")
        own = best._likelihood
        if (own.observed.fitted != kept).any() and (fewer := own.only(kept)) is not own:
            best = estimate(fewer, near=best)
        predictive = best._likelihood.predictive(best._point)
    except LpafitError as error:
        raise LpafitError(f"{name!r} cannot be compared. {error}") from None
    llf, k, n = best.llf, best._size, int(rows.sum())
    if (others := predictive.observed.fitted.any(axis=1) & ~rows).any():
        llf -= predictive.log_likelihoods()[others].sum()
    if basis != "square roots":
        llf += predictive.log_jacobians()[rows].sum()
    if not math.isfinite(llf):
        raise LpafitError(
            f"{name!r} cannot be compared, since a zero has no density under its noise. Give it "
            "a law for whole counts, such as observation='poisson' (--observation poisson)."
        )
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
