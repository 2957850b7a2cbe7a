"""Treatments: the conditions under which cultures were kept, and the system that `at` names."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from lpafit.common.checks import one_of
from lpafit.common.errors import LpafitError
from lpafit.common.text import listing
from lpafit.engine.lanes import Floats, Ints
from lpafit.estimation.experiment.levels import Levels, classes, level_name, levels_of
from lpafit.models.model import Model
from lpafit.models.system import Value, describe, parameter_value

if TYPE_CHECKING:
    from lpafit.estimation.experiment.design import Design

TREATMENT = "treatment"
CONTROL = "control"
_LONGEST_SCHEDULE = 60
_SHORTEST_SCHEDULE = 4  # transitions, in which to see that settings stay or repeat

At: TypeAlias = Mapping[str, Any] | str | None


@dataclass(frozen=True, eq=False)
class Treatment:
    """Cultures that were kept alike."""

    name: str
    at: dict[str, Any]  # what columns set, and the levels of the `vary` and `noise_by` columns
    cultures: list[str]
    start: Floats  # the median of their first censuses
    # False if the settings neither stay nor repeat; `at` then holds the last ones.
    regular: bool


@dataclass(frozen=True, eq=False)
class Setting:
    """Where each parameter of one system comes from, and whose Σ it has."""

    name: str
    values: dict[str, Value]
    slots: dict[str, int]
    group: int
    start: Floats
    notes: tuple[str, ...]


def _set_in(model: Model, row: Floats) -> dict[str, float]:
    return {k: float(v) for k, v in zip(model.parameters, row, strict=True) if not np.isnan(v)}


def setting_levels(model: Model, settings: Floats) -> Levels:
    """The levels of the column `treatment`, for a table without one: what the others set."""
    codes, firsts = classes(settings.T, len(settings))
    names = np.array([describe(_set_in(model, settings[row])) or CONTROL for row in firsts], object)
    return levels_of(names[codes])


def _schedule(situation: Ints, kind: Ints, clock: Ints) -> tuple[int, ...] | None:
    """The situations that one culture repeats from t = 0, throughout or in its later half."""
    for part in (slice(None), slice(len(situation) // 2, None)):
        own, times = situation[part], clock[part]
        if len(own) < _SHORTEST_SCHEDULE or (kind[part] != kind[-1]).any():
            continue
        for period in range(1, min(len(own) // 2, _LONGEST_SCHEDULE) + 1):
            pattern = np.full(period, -1)
            pattern[times % period] = own
            if (pattern >= 0).all() and (pattern[times % period] == own).all():
                return tuple(pattern.tolist())
    return None


def _with_constants(design: "Design") -> Floats:
    """The settings, with a constant's blanks filled in cultures that set it on other rows."""
    settings, culture = design.settings.copy(), design.culture.codes
    for j, parameter in enumerate(design.model.parameters.values()):
        blank = np.isnan(settings[:, j])
        if parameter.value is not None:
            holes = blank & (np.bincount(culture, ~blank) > 0)[culture]
            settings[holes, j] = design.inputs[holes, j]
    return settings


def _start(design: "Design", firsts: Ints, ends: Ints, period: int) -> Floats:
    """The median of these cultures' first censuses at phase 0, where orbits start."""
    clock, source = design.transitions.clock, design.transitions.source
    rows = firsts.copy()
    for i in np.flatnonzero(clock[source[firsts]] % period):
        rows[i] += np.argmax(clock[source[firsts[i] : ends[i]]] % period == 0)
    return np.asarray(pd.DataFrame(design.x[rows]).median())


def find_treatments(design: "Design") -> tuple[Treatment, ...]:
    """The treatments: controls first, and then by the values that are set."""
    model, n, settings = design.model, len(design), _with_constants(design)
    by_level = [found.codes for found in design.levels.values()]
    situation, examples = classes([*settings.T, *by_level], n)
    kind, _ = classes([*np.isnan(settings).T, *by_level], n)
    clock = design.transitions.clock[design.transitions.source]
    firsts = np.flatnonzero(np.diff(design.culture.codes, prepend=-1))
    ends = np.append(firsts[1:], n)
    steady = np.minimum.reduceat(situation, firsts) == np.maximum.reduceat(situation, firsts)
    members: dict[tuple[tuple[int, ...], bool], list[int]] = {}
    for c, (first, end) in enumerate(zip(firsts, ends, strict=True)):
        last, own = (int(situation[end - 1]),), slice(first, end)
        pattern = last if steady[c] else _schedule(situation[own], kind[own], clock[own])
        members.setdefault((pattern or last, pattern is not None), []).append(c)

    typical = pd.DataFrame(design.x).median().fillna(1.0)
    found = []
    for (pattern, regular), cultures in members.items():
        rows = examples[list(pattern)]
        at: dict[str, Any] = _set_in(model, settings[rows[0]])
        for j, name in enumerate(model.parameters):
            if name in at and np.ptp(settings[rows, j]) > 0:
                at[name] = tuple(settings[rows, j].tolist())
        for column, (codes, names) in design.levels.items():
            if column in design.census.table and column not in model.parameters:
                at[column] = names[codes[rows[0]]]
        period = math.lcm(design.options.period(model), len(pattern))
        start = _start(design, firsts[cultures], ends[cultures], period)
        start = np.where(np.isnan(start), typical, start)
        name = describe(at) or (CONTROL if len(members) > 1 else "all")
        name += "" if regular else " (last settings)"
        names = [design.culture.names[c] for c in cultures]
        found.append(Treatment(name, at, names, start if start.any() else typical.values, regular))

    def order(treatment: Treatment) -> list[tuple[float, ...]]:
        values = (treatment.at.get(name, ()) for name in model.parameters)
        return [tuple(np.atleast_1d(value)) for value in values]

    return tuple(sorted(found, key=order))


def resolve(design: "Design", at: At) -> Setting:
    """The system that `at` names: a treatment's name, or values of parameters and columns."""
    model, treatments = design.model, {t.name: t for t in design.treatments}
    if at is None and len(treatments) == 1:
        at = next(iter(treatments))
    if isinstance(at, str):
        treatment = treatments[one_of("treatment", at, treatments)]
        name, given, start = treatment.name, treatment.at, treatment.start
        notes = [] if treatment.regular else [_irregular(treatment)]
    else:
        given = _given(design, at)
        chosen = _at_levels(design, given)
        given = {**_shared(chosen), **given}
        stated = {
            k: v for k, v in given.items() if k in model.parameters or k in design.census.table
        }
        alike = [t for t in chosen or design.treatments if t.at == stated]
        name = alike[0].name if alike else describe(given) or CONTROL
        start, notes = [*alike, *chosen, *design.treatments][0].start, []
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
            values[parameter] = _common_value(design, parameter, declared.value if used else None)
    return Setting(
        name=name,
        values=values,
        slots=slots,
        group=_group(design, given, notes),
        start=start,
        notes=tuple(notes),
    )


def _at_levels(design: "Design", given: Mapping[str, Any]) -> list[Treatment]:
    """The treatments at the levels that `at` names; none if it names no level."""
    columns = [name for name in given if name not in design.model.parameters]
    rows = np.full(len(design), bool(columns))
    for column in columns:
        codes, names = design.levels[column]
        rows &= codes == names.index(one_of(f"level of {column}", given[column], names))
    return [design.treatments[t] for t in np.unique(design.treatment[rows])]


def _shared(treatments: list[Treatment]) -> dict[str, Any]:
    """What these treatments all have."""
    first = treatments[0].at if treatments else {}
    return {k: v for k, v in first.items() if all(t.at.get(k) == v for t in treatments)}


def _irregular(treatment: Treatment) -> str:
    return (
        f"The settings of culture {listing(treatment.cultures)} neither stay nor repeat, so the "
        "last ones are held. Give `at` to choose others."
    )


def _given(design: "Design", at: Any) -> dict[str, Any]:
    if at is not None and not hasattr(at, "items"):
        raise LpafitError(f'at must be a treatment\'s name or a mapping like {{"b": 7}}: {at!r}.')
    model, given = design.model, {}
    for key, value in ({} if at is None else at).items():
        name = one_of("name in at", key, dict.fromkeys([*model.parameters, *design.levels]))
        is_parameter = name in model.parameters
        given[name] = (
            parameter_value(model, name, value, "at") if is_parameter else level_name(value)
        )
    return {k: given[k] for k in dict.fromkeys([*model.parameters, *given]) if k in given}


def _level(design: "Design", column: str, given: Mapping[str, Any]) -> str:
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
        f"The fit differs by {column}. Say which is meant, as in at={{{column!r}: {names[0]!r}}}; "
        f"the levels are {listing(names)}."
    )


def _common_value(design: "Design", parameter: str, constant: float | None) -> Value:
    """The value of a parameter that is not estimated, and that `at` leaves open."""
    seen = {t.at.get(parameter) for t in design.treatments}
    if len(seen) == 1 and None not in seen:
        return seen.pop()  # type: ignore[return-value]
    if constant is not None:
        return constant
    raise LpafitError(
        f"The table sets {parameter}, to different values. Give one in `at`, or name a treatment: "
        f"{listing(repr(t.name) for t in design.treatments)}."
    )


def _group(design: "Design", given: Mapping[str, Any], notes: list[str]) -> int:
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
