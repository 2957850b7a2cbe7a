"""Treatments: the conditions under which cultures were kept."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.estimation.experiment.design import Design
from lpafit.estimation.experiment.levels import (
    CONTROL,
    Levels,
    classes,
    set_in,
)
from lpafit.models.absence import absent
from lpafit.models.system import describe, with_history

_LONGEST_SCHEDULE = 60
_SHORTEST_SCHEDULE = 4  # transitions, in which to see that settings stay or repeat


@dataclass(frozen=True, eq=False)
class Treatment:
    """Cultures that were kept alike."""

    name: str
    at: dict[str, Any]  # what columns set, and the levels of the `vary` and `noise_by` columns
    cultures: list[str]
    start: Floats  # the median of their first censuses
    # False if the settings neither stay nor repeat; `at` then holds the last ones.
    regular: bool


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


def _with_constants(design: Design) -> Floats:
    """The settings, with a constant's blanks filled in cultures that set it on other rows."""
    settings, culture = design.settings.copy(), design.culture.codes
    for j, parameter in enumerate(design.model.parameters.values()):
        blank = np.isnan(settings[:, j])
        if parameter.value is not None:
            holes = blank & (np.bincount(culture, ~blank) > 0)[culture]
            settings[holes, j] = design.inputs[holes, j]
    return settings


def _medians(states: Floats) -> Floats:
    """Of each column's counts; NaN if it has none."""
    ordered, n = np.sort(states, axis=0), (~np.isnan(states)).sum(axis=0)
    columns = np.arange(states.shape[1])
    return (ordered[(n - 1) // 2, columns] + ordered[n // 2, columns]) / 2


def _start(design: Design, firsts: Ints, ends: Ints, period: int, late: Flags) -> Floats:
    """The median of these cultures' first censuses at phase 0, where orbits start.

    Those flagged `late` are passed over: a stage that the culture gains later is absent in them.
    """
    usable = (design.transitions.clock[design.transitions.source] % period == 0) & ~late
    rows = firsts.copy()
    for i in np.flatnonzero(~usable[firsts]):
        rows[i] += np.argmax(usable[firsts[i] : ends[i]])
    start = _medians(design.x[rows])
    # A series has no counts before its first, so its history is taken as constant.
    constant = with_history(design.model, start[: len(design.model.stages)])
    return np.where(np.isnan(start), constant, start)


def _never_there(design: Design, firsts: Ints) -> Flags:
    """(cultures, d) the states that are absent from a culture throughout, unless all are."""
    ever = (design.x > 0) | (design.states[design.transitions.target] > 0)
    counted = np.logical_or.reduceat(~np.isnan(design.x), firsts)
    never = absent(design.model, np.where(counted, np.logical_or.reduceat(ever, firsts), np.nan))
    return np.asarray(never & ~never[:, : len(design.model.stages)].all(axis=1, keepdims=True))


def _name(design: Design, at: dict[str, Any], never: Flags, mixed: bool, several: bool) -> str:
    parts = [describe(at)] if at else []
    if mixed:
        there = [stage for stage, gone in zip(design.model.stages, never, strict=False) if not gone]
        parts.append(f"{' and '.join(there)} {'alone' if never.any() else 'together'}")
    return ", ".join(parts) or (CONTROL if several else "all")


def find_treatments(design: Design) -> tuple[Treatment, ...]:
    """The treatments: controls first, and then by the values that are set.

    Cultures that never had some stage, such as monocultures, are treatments of their own.
    """
    model, n, settings = design.model, len(design), _with_constants(design)
    by_level = [found.codes for found in design.levels.values()]
    situation, examples = classes([*settings.T, *by_level], n)
    kind, _ = classes([*np.isnan(settings).T, *by_level], n)
    clock = design.transitions.clock[design.transitions.source]
    firsts = np.flatnonzero(np.diff(design.culture.codes, prepend=-1))
    ends = np.append(firsts[1:], n)
    steady = np.minimum.reduceat(situation, firsts) == np.maximum.reduceat(situation, firsts)
    never = _never_there(design, firsts)
    community, _ = classes(never.T, len(never))
    late = np.asarray((absent(model, design.x) & ~never[design.culture.codes]).any(axis=1))
    members: dict[tuple[tuple[int, ...], bool, int], list[int]] = {}
    for c, (first, end) in enumerate(zip(firsts, ends, strict=True)):
        last, own = (int(situation[end - 1]),), slice(first, end)
        pattern = last if steady[c] else _schedule(situation[own], kind[own], clock[own])
        members.setdefault((pattern or last, pattern is not None, community[c]), []).append(c)

    typical = np.nan_to_num(_medians(design.x), nan=1.0)
    found = []
    for (pattern, regular, _), cultures in members.items():
        rows = examples[list(pattern)]
        at: dict[str, Any] = set_in(model, settings[rows[0]])
        for j, name in enumerate(model.parameters):
            if name in at and np.ptp(settings[rows, j]) > 0:
                at[name] = tuple(settings[rows, j].tolist())
        for column, (codes, names) in design.levels.items():
            if column in design.census.table and column not in model.parameters:
                at[column] = names[codes[rows[0]]]
        period = math.lcm(design.options.period(model), len(pattern))
        start = _start(design, firsts[cultures], ends[cultures], period, late)
        start = np.where(np.isnan(start), typical, start)
        name = _name(design, at, never[cultures[0]], bool(community.any()), len(members) > 1)
        name += "" if regular else " (last settings)"
        names = [design.culture.names[c] for c in cultures]
        found.append(Treatment(name, at, names, start if start.any() else typical, regular))

    def order(treatment: Treatment) -> list[tuple[float, ...]]:
        values = (treatment.at.get(name, ()) for name in model.parameters)
        lacking = (float(absent(model, treatment.start).sum()),)
        return [*(tuple(np.atleast_1d(value)) for value in values), lacking]

    return tuple(sorted(found, key=order))


def treatment_of(treatments: tuple[Treatment, ...], culture: Levels) -> Ints:
    """The place in `treatments` of each row's culture."""
    place = {name: t for t, own in enumerate(treatments) for name in own.cultures}
    return np.array([place[name] for name in culture.names])[culture.codes]
