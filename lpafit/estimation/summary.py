"""The parts of a Fit's summary that describe its data and its noise."""

import itertools
import re

import pandas as pd

from lpafit.common.results import Block
from lpafit.common.text import SIMULATED, counted, listing
from lpafit.estimation.experiment.design import Design
from lpafit.estimation.likelihood import Likelihood
from lpafit.estimation.options import KAPPA
from lpafit.models.system import describe

_MOST_TREATMENTS = 30
# Headings that can serve as the noun for one series. Others, such as "id", cannot.
_NOUNS = (
    *("replicate", "jar", "bottle", "vial", "flask", "tube", "cage", "tank", "dish", "microcosm"),
    *("site", "plot", "patch", "pond", "lake", "river", "island", "colony", "herd", "population"),
    *("stock", "station", "transect", "region", "culture"),
)
_PLURALS = {"series": "series", "dish": "dishes", "patch": "patches", "colony": "colonies"}


def nouns(design: Design) -> tuple[str, str]:
    """What the census calls one of its series, and several. Only beetles are cultures unasked."""
    words = re.findall("[a-z]+", design.census.culture_name.lower())
    kept = design.model.name == "lpa" and len(design.culture.names) > 1
    noun = next((word for word in words if word in _NOUNS), "culture" if kept else "series")
    noun = "pair" if design.census.pairs else noun
    return noun, _PLURALS.get(noun, f"{noun}s")


def title(design: Design) -> str:
    """The model and the data, with simulated data labelled as such."""
    census = design.census
    label = SIMULATED if census.simulated else ""
    return f"model {design.model.name} fitted to {census.name}{label}"


def _treatments(likelihood: Likelihood) -> list[Block]:
    shown = likelihood.treatments[:_MOST_TREATMENTS]
    if len(shown) == 1 and not shown[0].at:
        return []
    rows = [(t.name, listing(t.cultures)) for t in shown]
    rest = len(likelihood.treatments) - len(shown)
    return [
        f"Treatments{f' (and {rest} more)' if rest else ''}:",
        pd.DataFrame(rows, columns=["treatment", nouns(likelihood.design)[1]]),
    ]


def describe_estimates(table: pd.DataFrame) -> list[Block]:
    """The table of estimates under its caption."""
    if table.empty:
        return ["Every parameter is fixed or set, so nothing but the noise was estimated."]
    profiled = " (a profile interval for kappa)" if KAPPA in table.index else ""
    return [f"Estimates, with standard errors and 95% t intervals{profiled}:", table]


def describe_noise(likelihood: Likelihood, sigmas: dict[str, pd.DataFrame]) -> list[Block]:
    """Each group's Σ."""
    design, fitted = likelihood.design, likelihood.observed.fitted
    blocks: list[Block] = []
    for g, group in enumerate(design.groups):
        if group.name in sigmas:
            own = design.group == g
            exact = list(itertools.compress(design.model.stages, design.exact[own].all(axis=0)))
            size = counted(
                fitted[likelihood.observed.group == g].any(axis=1).sum(), *likelihood.unit
            )
            size += f"; exact by design: {listing(exact)}" if len(exact) else ""
            where = f", {group.name}" if len(design.groups) > 1 else ""
            blocks += [f"Noise covariance{where} ({size}):", sigmas[group.name]]
    return blocks


def describe_data(likelihood: Likelihood, nobs: int) -> list[Block]:
    """What was fitted and what was left out, how it was read, and the treatments."""
    design, fixed = likelihood.design, likelihood.design.options.fixed
    lost = "; ".join(likelihood.left_out()) or "nothing"
    means = design.covariates[list(design.model.covariates)].mean().to_dict()
    weather = f"The long run is at the covariates' means, {describe(means)}."
    size = (
        f"{counted(len(design.culture.names), *nouns(design))}, {counted(nobs, *likelihood.unit)}, "
        f"a step of {design.transitions.step:g}"
    )
    if design.census.pairs:
        size = f"{counted(nobs, 'pair')} of counts, a step apart"
    return [
        f"{size}. Left out: {lost}." + (f" Fixed: {describe(fixed)}." if fixed else ""),
        *([" ".join(design.census.reading)] if design.census.reading else []),
        *([weather] if means else []),
        *_treatments(likelihood),
    ]
