"""The system that `at` names: where each of its values comes from, and whose noise it has."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from lpafit.common.checks import one_of
from lpafit.common.errors import LpafitError
from lpafit.common.text import listing
from lpafit.engine.lanes import Floats
from lpafit.estimation.experiment.design import Design
from lpafit.estimation.experiment.levels import CONTROL, level_name
from lpafit.estimation.experiment.treatments import Treatment, treatment_of
from lpafit.models.model import Value
from lpafit.models.system import describe, parameter_value

At: TypeAlias = Mapping[str, Any] | str | None
Treatments: TypeAlias = tuple[Treatment, ...]


@dataclass(frozen=True, eq=False)
class Setting:
    """Where each parameter of one system comes from, and whose Σ it has."""

    name: str
    values: dict[str, Value]
    slots: dict[str, int]
    group: int
    start: Floats
    notes: tuple[str, ...]


def resolve(design: Design, every: Treatments, at: At) -> Setting:
    """The system that `at` names: a treatment's name, or values of parameters and columns."""
    model, treatments = design.model, {t.name: t for t in every}
    if at is None and len(treatments) == 1:
        at = next(iter(treatments))
    if isinstance(at, str):
        treatment = treatments[one_of("treatment", at, treatments)]
        name, given, start = treatment.name, treatment.at, treatment.start
        notes = [] if treatment.regular else [_irregular(treatment)]
    else:
        given = _given(design, at)
        chosen = _at_levels(design, every, given)
        given = {**_shared(chosen), **given}
        stated = {
            k: v
            for k, v in given.items()
            if k in model.parameters or (k in design.census.table and k in design.levels)
        }
        alike = [t for t in chosen or every if t.at == stated]
        name = alike[0].name if alike else describe(given) or CONTROL
        if alike and (weather := {k: v for k, v in given.items() if k in model.covariates}):
            name = describe(weather) if len(every) == 1 else f"{name}, {describe(weather)}"
        start, notes = [*alike, *chosen, *every][0].start, []
    values: dict[str, Value] = {}
    slots: dict[str, int] = {}
    estimates = {slot.name: s for s, slot in enumerate(design.slots)}
    for j, (parameter, declared) in enumerate(model.parameters.items()):
        column = design.options.vary.get(parameter)
        # Where a column sets a parameter throughout, no culture had its fixed or usual value.
        used = np.isnan(design.settings[:, j]).any()
        known = {**design.options.fixed, **given} if used else given
        label = parameter
        if column and used and parameter not in given:
            label = f"{parameter}[{_level(design, column, given)}]"
        if label in known:
            values[parameter] = known[label]
        elif label in estimates:
            slots[parameter] = estimates[label]
        else:
            values[parameter] = _common_value(every, parameter, declared.value if used else None)
    for covariate in model.covariates:
        mean = float(design.covariates[covariate].mean())
        if covariate in given or not np.isnan(mean):
            values[covariate] = _covariate(given.get(covariate, mean), covariate)
    return Setting(
        name=name,
        values=values,
        slots=slots,
        group=_group(design, given, notes),
        start=start,
        notes=tuple(notes),
    )


def _covariate(value: Value | str, name: str) -> Value:
    """A covariate that `vary` also names comes as the name of a level."""
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        raise LpafitError(
            f"The covariate {name} is {value} here. Give a number in `at` (--at)."
        ) from None


def _at_levels(design: Design, every: Treatments, given: Mapping[str, Any]) -> list[Treatment]:
    """The treatments at the levels that `at` names; none if it names no level."""
    columns = [name for name in given if name in design.levels.keys() - design.model.parameters]
    rows = np.full(len(design), bool(columns))
    for column in columns:
        codes, names = design.levels[column]
        rows &= codes == names.index(one_of(f"level of {column}", given[column], names))
    return [every[t] for t in np.unique(treatment_of(every, design.culture)[rows])]


def _shared(treatments: list[Treatment]) -> dict[str, Any]:
    """What these treatments all have."""
    first = treatments[0].at if treatments else {}
    return {k: v for k, v in first.items() if all(t.at.get(k) == v for t in treatments)}


def _irregular(treatment: Treatment) -> str:
    return (
        f"The settings of culture {listing(treatment.cultures)} neither stay nor repeat, so the "
        "last ones are held. Give `at` (--at NAME=VALUE) to choose others."
    )


def _given(design: Design, at: Any) -> dict[str, Any]:
    if at is not None and not hasattr(at, "items"):
        raise LpafitError(f'at must be a treatment\'s name or a mapping like {{"b": 7}}: {at!r}.')
    model, given = design.model, {}
    numeric = [*model.parameters, *(name for name in model.covariates if name not in design.levels)]
    for key, value in ({} if at is None else at).items():
        name = one_of("name in at", key, dict.fromkeys([*numeric, *design.levels]))
        is_parameter = name in numeric
        given[name] = (
            parameter_value(model, name, value, "at") if is_parameter else level_name(value)
        )
    return {k: given[k] for k in dict.fromkeys([*model.parameters, *given]) if k in given}


def _level(design: Design, column: str, given: Mapping[str, Any]) -> str:
    names, parameters = design.levels[column].names, design.model.parameters
    if column in given or column in parameters:
        return one_of(f"level of {column}", level_name(given.get(column)), names)
    if column not in design.census.table:
        name = describe({k: v for k, v in given.items() if k in parameters}) or CONTROL
        if name in names:
            return name
    if len(names) == 1:
        return names[0]
    raise LpafitError(
        f"The fit differs by {column}. Say which is meant, as in at={{{column!r}: {names[0]!r}}} "
        f"(--at {column}={names[0]}); the levels are {listing(names)}."
    )


def _common_value(every: Treatments, parameter: str, constant: float | None) -> Value:
    """The value of a parameter that is not estimated, and that `at` leaves open."""
    seen = {t.at.get(parameter) for t in every}
    if len(seen) == 1 and None not in seen:
        return seen.pop()  # type: ignore[return-value]
    if constant is not None:
        return constant
    raise LpafitError(
        f"The table sets {parameter}, to different values. Give one in `at` (--at), or name a "
        f"treatment: {listing(repr(t.name) for t in every)}."
    )


def _group(design: Design, given: Mapping[str, Any], notes: list[str]) -> int:
    """The noise group with just these parameters set, or else the nearest."""
    by, groups = design.options.noise_by, design.groups
    level = _level(design, by, given) if by else None
    candidates = [g for g, group in enumerate(groups) if group.level == level]
    wanted = {name for name in given if any(name in groups[g].set for g in candidates)}
    best = min(candidates, key=lambda g: (len(wanted - groups[g].set), len(groups[g].set - wanted)))
    always = frozenset.intersection(*(groups[g].set for g in candidates))
    if groups[best].set - always != wanted - always:
        notes.append(
            f"No culture had just {listing(sorted(wanted)) or 'nothing'} set, so the noise is that "
            f"of the group {groups[best].name!r}."
        )
    return best
