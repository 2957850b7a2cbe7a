"""Whether a design can be fitted as asked, and if not, what to do about it."""

import numpy as np

from lpafit.common.errors import LpafitError
from lpafit.common.text import counted, listing
from lpafit.estimation.exact.steps import Steps, predicts_none


def check(design: Steps) -> None:
    """Raise an LpafitError for a design that no estimator could handle."""
    check_zeros(design)
    _check_size(design)
    if design.options.method == "counts" and not design.observed.whole:
        raise LpafitError(
            f"The method 'counts' needs whole numbers, but {design.census.name} has a fraction at "
            f"{design.place(design.terms & (design.y % 1 != 0))}. Use the method 'ml' or 'cls'."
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

    def by_stage(flags: np.ndarray) -> str:
        pairs = zip(design.model.stages, flags.sum(axis=0), strict=True)
        return listing(f"{stage} {n}" for stage, n in pairs if n)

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


def _check_size(design: Steps) -> None:
    name, observations = design.census.name, int(design.terms.sum())
    if design.exact.all():
        raise LpafitError(
            f"Every stage of {name} is exact, so there is nothing to fit. A stage is exact where "
            "columns set all its parameters, or `exact` names it. Ignore those columns, or give "
            "exact=[] (--exact none)."
        )
    unknowns = sum(slot.tally is None for slot in design.slots)
    if observations <= unknowns or not observations:
        raise LpafitError(
            f"There are too few transitions in {name}: {counted(observations, 'usable count')} in "
            f"{counted(len(design), 'transition')}, for {counted(unknowns, 'parameter')} and the "
            "noise. Add censuses, or fix some parameters."
        )
    if not np.nansum(design.x) > 0:
        raise LpafitError(
            f"Every count that starts a step in {name} is 0: there is nothing to fit."
        )
    if design.options.method == "cls" and design.options.noise != "mixed":
        return
    for group, sizes in zip(design.groups, design.sizes, strict=True):
        needed = 1 + (np.count_nonzero(sizes) if design.options.correlated else 1)
        if sizes.any() and sizes[sizes > 0].min() < needed:
            raise LpafitError(
                f"The noise group {group.name!r} has too few transitions "
                f"({sizes[sizes > 0].min()}) for a likelihood, which needs {needed}. Use fewer "
                "noise groups, a diagonal covariance, or the method 'cls'."
            )
