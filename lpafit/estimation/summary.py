"""A Fit in words and tables."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lpafit.common.results import Block
from lpafit.common.text import SIMULATED, counted, figure, listing
from lpafit.estimation.experiment.design import Design
from lpafit.estimation.options import METHODS
from lpafit.models.system import describe

if TYPE_CHECKING:
    from lpafit.estimation.result import Fit

_MOST_TREATMENTS = 30


def title(design: Design) -> str:
    """The model and the data, with simulated data labelled as such."""
    census = design.census
    return f"model {design.model.name} fitted to {census.name}{SIMULATED * census.simulated}"


def left_out(design: Design) -> list[str]:
    """What the fit could not use, in words."""
    noisy, absent, extinct = ~design.exact, np.isnan(design.y), design.extinct[:, None]
    causes = {
        "missing": noisy & absent,
        "following a missing count": noisy & ~absent & ~design.known,
        "dropped for a zero": noisy & ~absent & design.known & ~design.terms & ~extinct,
        "after a culture had died out": noisy & ~absent & extinct,
    }
    said = design.transitions.losses()
    for cause, flags in causes.items():
        by_stage = zip(design.model.stages, flags.sum(axis=0), strict=True)
        if flags.any():
            where = listing(f"{stage} {n}" for stage, n in by_stage if n)
            said.append(f"{counted(flags.sum(), 'count')} {cause} ({where})")
    if n := design.exact.all(axis=1).sum():
        said.append(f"{counted(n, 'transition')} in which every stage is exact")
    return said


def estimates(fit: "Fit") -> pd.DataFrame:
    """The estimates with their standard errors, 95% intervals and any remark."""
    table = pd.concat([fit.params, fit.bse, fit.conf_int()], axis=1)
    tallies = {slot.name: slot.tally for slot in fit._design.slots}
    remarks = []
    for name in table.index:
        said = ["at a bound"] * (name in fit.at_bound)
        said += ["not identified"] * (name in fit.unidentified)
        if tally := tallies.get(name):
            said.append(f"counted: {tally[0]:.10g} of {tally[1]:.10g}")
        remarks.append("; ".join(said))
    return table.assign(remark=remarks) if any(remarks) else table


def _treatments(design: Design) -> list[Block]:
    shown = design.treatments[:_MOST_TREATMENTS]
    if len(shown) == 1 and not shown[0].at:
        return []
    rows = [(t.name, listing(t.cultures)) for t in shown]
    rest = len(design.treatments) - len(shown)
    return [
        f"Treatments{f' (and {rest} more)' if rest else ''}:",
        pd.DataFrame(rows, columns=["treatment", "cultures"]),
    ]


def _noise(fit: "Fit") -> list[Block]:
    design, sigmas = fit._design, fit.sigma
    blocks: list[Block] = []
    for g, group in enumerate(design.groups):
        if group.name in sigmas:
            own = design.group == g
            exact = np.array(design.model.stages)[design.exact[own].all(axis=0)]
            size = counted(design.terms[own].any(axis=1).sum(), "transition")
            size += f"; exact by design: {listing(exact)}" if len(exact) else ""
            where = f", {group.name}" if len(design.groups) > 1 else ""
            blocks += [f"Noise covariance{where} ({size}):", sigmas[group.name]]
    return blocks


def describe_fit(fit: "Fit") -> list[Block]:
    """The blocks of a Fit's summary."""
    design, options = fit._design, fit._design.options
    heading = title(design)
    lost = left_out(design)
    of = "logarithms" if options.noise == "environmental" else "square roots"
    of = "counts" if options.method == "counts" else of
    explained = ", ".join(f"{k} {figure(v)}" for k, v in fit.rsquared.dropna().items())
    return [
        f"{heading[0].upper()}{heading[1:]} by {METHODS[options.method]}, with {options.noise} "
        f"noise ({fit._scale} scale).{'' if fit.converged else ' NOT CONVERGED.'}",
        f"{counted(len(design.culture.names), 'culture')}, {counted(fit.nobs, 'transition')}, a "
        f"step of {design.transitions.step:g}. Left out: {'; '.join(lost) or 'nothing'}."
        + (f" Fixed: {describe(options.fixed)}." if options.fixed else ""),
        *([" ".join(design.census.reading)] if design.census.reading else []),
        *_treatments(design),
        "Estimates, with standard errors and 95% Wald intervals"
        + (" (a profile interval for kappa):" if "kappa" in fit.params else ":"),
        estimates(fit),
        *_noise(fit),
        f"R-squared: {explained or 'undefined'}. Log-likelihood of the {of} "
        + (
            "undefined."
            if np.isnan(fit.llf)
            else f"{fit.llf:.3f}, AIC {fit.aic:.1f}, BIC {fit.bic:.1f}."
        ),
    ]
