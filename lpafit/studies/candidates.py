"""The noises and counting errors that suit a census, and one candidate's fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lpafit.census.table import Census
from lpafit.census.transitions import pair
from lpafit.common.checks import number, one_of, suggestion
from lpafit.common.errors import LpafitError
from lpafit.common.text import listing
from lpafit.estimation.fitting import estimate, likelihood_of
from lpafit.estimation.options import (
    KAPPA,
    OBSERVATIONS,
    WITH_KAPPA,
    Options,
    checked_options,
    parameter_of,
)
from lpafit.estimation.result import Fit
from lpafit.models.laws import COUNT_NOISES
from lpafit.models.model import Model
from lpafit.models.noise import SCALES
from lpafit.studies.arguments import reason

NONE = "none"  # no counting error
_FEW = 5  # below this count, a density is a poor stand-in for a probability
_MANY = 100  # above this median, Poisson variation is too slight to be all of a noise
_UNBROKEN = 0.75  # the share of counts that must follow another, or gaps are bridged
_BY_NAME = ("fixed", "vary", "start")
_OF_COUNTING = ("detection", "initial")


class Candidate(NamedTuple):
    name: str  # of the model, and unlike any other's
    model: Model
    noise: str
    observation: Any  # as `fit` takes it, or NONE

    @property
    def counting(self) -> str:
        """The counting error in a word."""
        if self.model._definition.observe:
            return "its own"
        if isinstance(self.observation, Mapping):
            return ",".join(f"{stage}={law}" for stage, law in self.observation.items())
        return str(self.observation)

    @property
    def label(self) -> str:
        own = self.observation == NONE or self.model._definition.observe
        counting = "gaps bridged" if self.observation == "exact" else f"{self.counting} counts"
        return f"{self.name}, {self.noise}" + ("" if own else f", {counting}")


@dataclass(frozen=True)
class Counts:
    """What decides which noises are sensible."""

    whole: bool
    animals: bool  # whether most are whole; the others may have been scaled up from a sample
    least: float
    median: float
    pairs: bool
    gappy: bool  # whether many counts follow a gap, so that only a filter can predict them

    @classmethod
    def of(cls, census: Census, columns: Sequence[str], step: Any) -> "Counts":
        values = census.table[list(columns)].to_numpy(float, na_value=np.nan)
        seen, steps = ~np.isnan(values).all(axis=1), pair(census.table, step, name=census.name)
        later = census.table["culture"][seen].duplicated().sum()
        gappy = (seen[steps.source] & seen[steps.target]).sum() < _UNBROKEN * later
        # A species that was never added to a culture is no zero count.
        present = census.table.groupby("culture", observed=True)[list(columns)].transform("max") > 0
        values = values[present.to_numpy() & ~np.isnan(values)]
        if not len(values):
            raise LpafitError(f"Every count in {census.name} is 0 or blank: nothing can be fitted.")
        return cls(
            whole=not (values % 1).any(),
            animals=bool(np.mean(values[values > 0] % 1 == 0) >= 0.5),
            least=values.min(),
            median=float(np.median(values)),
            pairs=census.pairs,
            gappy=bool(gappy),
        )


def check(given: dict[str, Any], models: Sequence[Model]) -> None:
    """Refuse an option that no candidate could use, before any is fitted."""
    for noise in (asked := _several(given.get("noise", []))):
        one_of("noise", noise, (*SCALES, *COUNT_NOISES))
    for law in _several(given.get("observation", [])):
        if isinstance(law, str) and "=" not in law:
            one_of("observation", law, (NONE, *OBSERVATIONS))
    if "step" in given:
        number("step", given["step"])
    known = [KAPPA, *(name for model in models for name in model.parameters)]
    for option in _BY_NAME:
        if not hasattr(given.get(option, {}), "items"):
            raise LpafitError(f"{option} must be a mapping by parameter, not {given[option]!r}.")
        for name in given.get(option, {}):
            if parameter_of(str(name)) not in known and "." not in parameter_of(str(name)):
                raise LpafitError(
                    f"{option}: none of the models has a parameter {name!r}. "
                    f"{suggestion(name, dict.fromkeys(known))}"
                )
    if asked:
        _require_noise(given, asked)
    needing = [name for name in _OF_COUNTING if name in given]
    if "observation" in given:
        needing += [name for name in _named(given) if "." in name]
    if needing:
        own = any(model._definition.observe for model in models) or given.get("hidden")
        if not own and _several(given.get("observation", [])) in ([], [NONE]):
            raise LpafitError(
                f"{needing[0]} belongs to a fit with counting error. Name its law too, as in "
                "observation='poisson' (--observation poisson)."
            )


def _named(given: dict[str, Any]) -> list[str]:
    """The parameters that the options name."""
    return [parameter_of(str(name)) for option in _BY_NAME for name in given.get(option, {})]


def _require_noise(given: dict[str, Any], tried: list[str]) -> None:
    """Refuse an option that belongs to none of the noises that are tried."""
    needs: dict[str, Sequence[str]] = {"offset": ["environmental"]} if given.get("offset") else {}
    if KAPPA in _named(given):
        needs[KAPPA] = WITH_KAPPA
    for name, own in needs.items():
        if not set(own) & set(tried):
            raise LpafitError(
                f"{name} belongs to {' or '.join(own)} noise, which is not among those tried: "
                f"{listing(tried)}. Leave it out, or name that noise (--noise {own[0]})."
            )


def _several(given: Any) -> list[Any]:
    """The alternatives that an option lists; as text, with commas between them."""
    if isinstance(given, str) and "=" not in given:
        given = [part.strip() for part in given.split(",")]
    alternatives = list(given) if isinstance(given, list | tuple) else [given]
    return [NONE if one is None else one for one in alternatives]


def noises(counts: Counts, given: dict[str, Any]) -> list[str]:
    """Those that were asked for, or else the sensible ones."""
    if asked := _several(given.get("noise", [])):
        return list(dict.fromkeys(asked))
    found = ["demographic"]
    # The log scale has no density at 0, but the likelihood of whole counts gives 0 its chance.
    by_counts = counts.whole and given.get("method", "counts") == "counts"
    if counts.least > 0 or by_counts or given.get("offset") or given.get("drop_zeros"):
        found.insert(0, "environmental")
    normal_only = given.get("method") == "cls" or given.get("noise_by") or given.get("drop_zeros")
    if counts.animals and not normal_only and not bridged(counts, given):
        found += ["negative-binomial", *(["poisson"] if counts.median < _MANY else [])]
    _require_noise(given, found)
    return found


def observations(counts: Counts, given: dict[str, Any]) -> list[Any]:
    """The kinds of counting under which every model and noise is fitted."""
    return _several(given.get("observation", [])) or ["exact" if bridged(counts, given) else NONE]


def bridged(counts: Counts, given: dict[str, Any]) -> bool:
    """Whether even the candidates without counting error go through the filter, to bridge gaps."""
    return counts.gappy and counts.least > 0 and bool(counting_errors(counts, given)[0])


def counting_errors(counts: Counts, given: dict[str, Any]) -> tuple[list[str], str]:
    """The laws of counting error to try unasked; or none, and why not if a user should know."""
    if "observation" in given or counts.pairs:
        return [], ""
    if given.get("method", "ml") != "ml" or given.get("drop_zeros"):
        return [], "Counting error was not tried, since it takes only 'ml', and drops no zeros."
    if not counts.whole and counts.least <= 0:
        return [], "Counting error was not tried, since no law gives both fractions and zeros."
    if not counts.whole:
        return ["lognormal"], ""
    wide = "lognormal" if counts.least >= _FEW else "negative-binomial"
    return [wide, *(["poisson"] if counts.median < _MANY else [])], ""


def for_the_walk(given: dict[str, Any], others: Sequence[Model]) -> dict[str, Any]:
    """The options, less the other models' parameters: Beverton and Holt's `mu` is no drift."""
    taken = {name for model in others for name in model.parameters}
    return given | {
        option: {k: v for k, v in given[option].items() if parameter_of(str(k)) not in taken}
        for option in _BY_NAME
        if option in given
    }


def options_of(candidate: Candidate, counts: Counts, given: dict[str, Any]) -> Options:
    """The user's options, less those that are meant for other candidates."""
    model, noise = candidate.model, candidate.noise
    observation = None if candidate.counting in (NONE, "its own") else candidate.observation
    own = given | {"noise": noise, "observation": observation}
    own["hidden"] = [k for k in np.atleast_1d(given.get("hidden", [])) if k in model.stages]
    filtered = observation is not None or own["hidden"] or model._definition.observe

    def applies(name: str) -> bool:
        if "." in parameter_of(name):
            return bool(filtered)
        return parameter_of(name) in model.parameters or (name == KAPPA and noise in WITH_KAPPA)

    for option in _BY_NAME:
        own[option] = {k: v for k, v in given.get(option, {}).items() if applies(str(k))}
    for option in () if filtered else _OF_COUNTING:
        own.pop(option, None)
    if noise != "environmental":
        own.pop("offset", None)
    # The likelihood of whole counts has no correlations. If only the candidates with counting
    # error had them, correlated noise would be taken for counting error.
    independent = counts.whole and given.get("covariance") != "full"
    if "method" not in given and noise not in COUNT_NOISES:
        if not filtered:
            own["method"] = "counts" if independent else "ml"
        elif independent:
            own.setdefault("covariance", "diagonal")
    return checked_options(model, **own)


def fitted(
    candidate: Candidate, census: Census | str, counts: Counts, given: dict[str, Any]
) -> Fit | str:
    """The fit, or why there is none. In place of a census there may be such a reason."""
    if isinstance(census, str):
        return census
    try:
        options = options_of(candidate, counts, given)
        return estimate(likelihood_of(census, candidate.model, options))
    except Exception as error:  # whatever it is, the other candidates are still worth having
        return reason(error)
