"""Whether a design can be fitted as asked, and if not, what to do about it."""

import numpy as np

from lpafit.census.transitions import blanks_remedy
from lpafit.common.errors import LpafitError
from lpafit.common.text import counted
from lpafit.estimation.exact.steps import Steps, predicts_none


def check(design: Steps) -> None:
    """Raise an LpafitError for a design that no estimator could handle."""
    check_zeros(design)
    _check_size(design)
    check_whole(design)


def check_whole(design: Steps) -> None:
    """Refuse counts to which a likelihood of whole numbers gives no chance."""
    options, name = design.options, design.census.name
    is_law = options.by_law
    # A law's formula takes a fraction, such as a count scaled up from a sample. But where most are
    # fractions these are densities, in whose units a Poisson variance has no meaning.
    allowed = design.terms.sum() / 2 if is_law else 0
    if options.method == "counts" and design.fractions.sum() > allowed:
        what = f"The noise {options.noise!r}" if is_law else "The method 'counts'"
        remedy = "demographic or mixed noise" if is_law else "the method 'ml' (--method ml)"
        raise LpafitError(
            f"{what} needs whole numbers, but {name} has a fraction at "
            f"{design.place(design.fractions)}. Use {remedy}."
        )
    if is_law and (impossible := design.terms & (design.y > 0) & predicts_none(design)).any():
        raise LpafitError(
            f"Under {options.noise} noise nothing comes of nothing, but {name} has "
            f"{counted(impossible.sum(), 'count')} where a zero makes the model predict none "
            f"({design.by_stage(impossible)}); the first is at {design.place(impossible)}. Correct "
            "or blank those cells, or use demographic or mixed noise with method='counts' "
            "(--method counts)."
        )


def check_zeros(design: Steps) -> None:
    """Refuse zeros that the log scale cannot take."""
    options = design.options
    if options.noise != "environmental" or options.offset > 0:
        return
    zeros = design.terms & (design.y == 0)
    from_nothing = design.terms & (design.y > 0) & predicts_none(design)
    if options.method == "counts":
        zeros[:] = False  # the count likelihood gives a zero its probability
    if not (zeros | from_nothing).any():
        return

    by_stage = design.by_stage
    found = [f"{counted(zeros.sum(), 'zero count')} ({by_stage(zeros)})"] if zeros.any() else []
    if from_nothing.any():
        found.append(
            f"{counted(from_nothing.sum(), 'count')} where a zero makes the model predict none "
            f"({by_stage(from_nothing)})"
        )
    raise LpafitError(
        f"Environmental noise takes logarithms, but {design.census.name} has "
        f"{' and '.join(found)}; the first is at {design.place(zeros | from_nothing)}. Add a "
        "constant with offset=1 (--offset 1), leave them out with drop_zeros=True (--drop-zeros), "
        "or use demographic noise."
    )


def bridging(design: Steps) -> str:
    """A sentence on how to keep what gaps and missing counts cost, if they cost anything."""
    stages, pairs = len(design.model.stages), design.transitions
    seen = ~np.isnan(design.states[:, :stages])
    if seen.all() and not pairs.gaps:
        return ""
    lost = np.asarray(seen.any(axis=1))
    if said := blanks_remedy(design.census, lost, pairs):
        return f" {said}"
    # A count with some other before it in its culture, which a gap or a blank keeps from the fit.
    lost[lost] = np.diff(design.census.cultures[0][lost], prepend=-1) == 0
    stranded = np.union1d(pairs.breaks + 1, pairs.target[~seen[pairs.source].all(axis=1)])
    if not lost[stranded].any():
        return ""
    return (
        " Counts that follow a gap or a missing count are not predicted here; observation='exact' "
        "(--observation exact) bridges the gaps, and uses them."
    )


def _check_size(design: Steps) -> None:
    name, observations = design.census.name, int(design.terms.sum())
    if design.exact.all():
        raise LpafitError(
            f"Every stage of {name} is exact, so there is nothing to fit. A stage is exact where "
            "columns set all its parameters, or `exact` names it. Ignore those columns, or give "
            "exact=[] (--exact none)."
        )
    if not np.nansum(design.x) > 0 and not observations:
        raise LpafitError(
            f"Every count that starts a step in {name} is 0: there is nothing to fit."
        )
    unknowns = sum(slot.tally is None for slot in design.slots)
    if observations <= unknowns or not observations:
        raise LpafitError(
            f"There are too few transitions in {name}: {counted(observations, 'usable count')} in "
            f"{counted(len(design), 'transition')}, for {counted(unknowns, 'parameter')} and the "
            f"noise. Left out: {'; '.join(design.left_out()) or 'nothing'}. Add censuses, or fix "
            f"some parameters.{bridging(design)}"
        )
    if design.options.by_law:
        return
    if design.options.method == "cls" and design.options.noise != "mixed":
        return
    for group, sizes in zip(design.groups, design.sizes, strict=True):
        needed = 1 + (np.count_nonzero(sizes) if design.options.correlated else 1)
        if sizes.any() and sizes[sizes > 0].min() < needed:
            raise LpafitError(
                f"The noise group {group.name!r} has too few transitions "
                f"({sizes[sizes > 0].min()}) for a likelihood, which needs {needed}. Use fewer "
                "noise groups, a diagonal covariance (--covariance diagonal), or the method 'cls' "
                "(--method cls)."
            )
