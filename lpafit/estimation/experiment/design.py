"""The experiment, as the table states it: what is set, what is estimated, and what is noisy."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from lpafit.census.history import covariate_inputs, recorded_states
from lpafit.census.table import Census
from lpafit.census.transitions import Transitions, pair
from lpafit.common.checks import suggestion
from lpafit.common.errors import LpafitError
from lpafit.common.text import counted, listing
from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.estimation.experiment.levels import (
    BLANK,
    TREATMENT,
    Levels,
    classes,
    cultures_of,
    levels_of,
    setting_levels,
)
from lpafit.estimation.options import KAPPA, Options, parameter_of
from lpafit.models.model import Model

MAX_ESTIMATES = 400
MAX_GROUPS = 400


@dataclass(frozen=True)
class Slot:
    """One estimated value: a parameter, or a parameter at one level of a column."""

    name: str
    parameter: str
    # For a rate counted directly: how many there were, and out of how many.
    tally: tuple[float, float] | None = None


@dataclass(frozen=True)
class Group:
    """Transitions that share one Σ."""

    name: str
    set: frozenset[str]
    level: str | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """A census laid out for a model. Arrays have a row for each transition, and d counts the
    model's states: its stages, and then a helper for each lag."""

    census: Census
    model: Model
    options: Options
    transitions: Transitions
    states: Floats  # (rows of the census, d) as recorded, or NaN
    x: Floats  # (n, d) the states that a transition leaves
    settings: Floats  # (n, parameters) what columns set; NaN where they do not
    inputs: Floats  # (n, m) every known input of the kernel; NaN for a slot or a blank
    slot: Ints  # (n, m) which estimate stands for each input
    slots: tuple[Slot, ...]
    levels: dict[str, Levels]  # of the columns that `vary` and `noise_by` name
    group: Ints
    groups: tuple[Group, ...]
    exact: Flags  # (n, d) the stages that have no process noise
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.x)

    @cached_property
    def index(self) -> pd.MultiIndex:
        """The culture and time that each transition reaches."""
        return self.census.index(self.transitions.target)

    @cached_property
    def culture(self) -> Levels:
        """The culture of each transition."""
        return cultures_of(self.census, self.transitions.source)

    @cached_property
    def previous(self) -> Ints:
        """The transition that ends where each one starts, or -1 at the start of a run."""
        reaching = np.full(len(self.census.table), -1, np.int64)
        reaching[self.transitions.target] = np.arange(len(self))
        return reaching[self.transitions.source]

    @cached_property
    def covariates(self) -> pd.DataFrame:
        """The culture, the time and each covariate, at each row of the census."""
        return self.census.table[["culture", "time", *self.model.covariates]]

    def reading(self, flags: Flags, names: tuple[str, ...] | None = None) -> Flags:
        """(n, d) the states whose equation reads a flagged one of `names`, or of the states."""
        uses, states = self.model._definition.uses, self.model._states
        reads = [[name in uses[state] for state in states] for name in names or states]
        return np.asarray(flags @ np.array(reads))

    @cached_property
    def unread(self) -> Flags:
        """(n, d) the states whose equation reads a covariate that is blank."""
        return self.reading(np.isnan(self.inputs) & (self.slot < 0), self.model._inputs)

    @cached_property
    def borrowed_rates(self) -> dict[str, list[str]]:
        """For a counted rate, the noise groups that it is applied to but was never counted in."""
        found: dict[str, list[str]] = {}
        for s, slot in enumerate(self.slots):
            if slot.tally:
                column = self.model._definition.counted[slot.parameter].column
                seen = self.census.table[column].notna().to_numpy()[self.transitions.target]
                own = (self.slot == s).any(axis=1)
                sets = {self.groups[g].set for g in np.unique(self.group[own & seen])}
                groups = (self.groups[g] for g in np.unique(self.group[own]))
                if names := [group.name for group in groups if group.set not in sets]:
                    found[slot.parameter] = names
        return found

    def inputs_at(self, estimates: Floats, rows: slice = slice(None)) -> Floats:
        """(n, m) the kernel's inputs, given a value for each slot."""
        slot = self.slot[rows]
        return np.where(slot >= 0, np.append(estimates, np.nan)[slot], self.inputs[rows])

    @cached_property
    def _counted(self) -> dict[int, tuple[Ints, Floats]]:
        """For the slot of a counted rate: its transitions, and (n, 2) their events and trials."""
        found, table, pairs = {}, self.census.table, self.transitions
        for s, slot in enumerate(self.slots):
            rate = self.model._definition.counted.get(slot.parameter)
            if rate and rate.column in table:
                some = table[rate.column].to_numpy(float, na_value=np.nan)[pairs.target]
                total = table[rate.out_of].to_numpy(float, na_value=np.nan)[pairs.source]
                own = np.flatnonzero((self.slot == s).any(axis=1) & ~np.isnan(some + total))
                found[s] = own, np.column_stack([some[own], total[own]])
        return found

    def tallies(self, times: Ints | None = None) -> Floats:
        """(slots, 2) each counted rate's events and trials, with each transition taken `times`."""
        found = np.zeros((len(self.slots), 2))
        for s, (own, counts) in self._counted.items():
            found[s] = counts.sum(axis=0) if times is None else times[own] @ counts
        return np.where(found[:, 1:] > 0, found, 0.0)

    def place(self, flags: Flags, most: int = 1) -> str:
        """Where the first of the flagged (n, d) observations are, in words."""
        found = []
        for row, stage in np.argwhere(flags)[:most]:
            culture, time = self.index[row]
            # In a table of pairs each culture is a row, and is named as one.
            where = culture if self.census.pairs else f"culture {culture}, time {time:g}"
            found.append(f"{where}, stage {self.model.stages[stage]}")
        return "; ".join(found)


def lay_out(census: Census, model: Model, options: Options, *, first_t: int = 0) -> Design:
    """Infer the design. Nothing is demanded of it yet."""
    table = census.table
    transitions = pair(table, options.step, name=census.name)
    transitions = replace(transitions, clock=transitions.clock + first_t)
    states = recorded_states(table, transitions, model)
    x = states[transitions.source]
    settings = np.full((len(x), len(model.parameters)), np.nan)
    for j, name in enumerate(model.parameters):
        if name in table:
            settings[:, j] = table[name].to_numpy(dtype=float, na_value=np.nan)[transitions.source]
    notes: list[str] = []
    off = (census.times - census.times.min()) / transitions.step + first_t - transitions.clock
    if options.period(model) > 1 and (np.abs(off[transitions.source]) > 0.25).any():
        notes.append(
            "Some cultures were counted between the steps of the table's first, so their t is "
            "rounded; half a step is rounded down. Check that this gives them the right phase."
        )
    levels = {
        column: _levels(census, model, transitions, settings, column, notes)
        for column in dict.fromkeys([*options.vary.values(), options.noise_by])
        if column is not None
    }
    given = np.hstack([settings, covariate_inputs(table, transitions, model)])
    inputs, slot, slots = _inputs(model, options, transitions, given, levels, notes)
    group, groups = _groups(model, options, settings, levels)
    design = Design(
        census=census,
        model=model,
        options=options,
        transitions=transitions,
        states=states,
        x=x,
        settings=settings,
        inputs=inputs,
        slot=slot,
        slots=tuple(Slot(name, parameter_of(name)) for name in slots),
        levels=levels,
        group=group,
        groups=groups,
        exact=_exact(model, options, settings),
        notes=tuple(notes),
    )
    return replace(design, slots=_tallied(design))


def typical_values(design: Design) -> Floats:
    """A value for each slot at which nothing special happens: inside its bounds, and small."""
    bounds = [design.model.parameters[slot.parameter] for slot in design.slots]
    inside = [
        p.start if p.min < p.start < p.max else np.clip(p.start, p.min + 1e-3, p.max - 1e-3)
        for p in bounds
    ]
    return np.array(inside, dtype=float)


def _levels(
    census: Census,
    model: Model,
    transitions: Transitions,
    settings: Floats,
    column: str,
    notes: list[str],
) -> Levels:
    table = census.table
    if column not in table:
        if column == TREATMENT:
            return setting_levels(model, settings)
        others = [name for name in table if name not in ("time", *model.stages)]
        raise LpafitError(
            f"vary (--vary) or noise_by (--noise-by) names the column {column!r}, which "
            f"{census.name} does not have. "
            f"{suggestion(column, dict.fromkeys([*others, TREATMENT]))}"
        )
    found = levels_of(table[column].iloc[transitions.source])
    if BLANK in found.names and column not in model.parameters:
        blank = counted(int((found.codes == found.names.index(BLANK)).sum()), "transition")
        notes.append(f"The column {column} is blank in {blank}; they form a level of their own.")
    return found


def _inputs(
    model: Model,
    options: Options,
    transitions: Transitions,
    settings: Floats,
    levels: Mapping[str, Levels],
    notes: list[str],
) -> tuple[Floats, Ints, list[str]]:
    clock = transitions.clock[transitions.source]
    # The settings go on with the covariates, and t comes last.
    inputs = np.column_stack([settings, clock % model.period])
    slot = np.full(inputs.shape, -1, np.int64)
    slots: list[str] = []
    offered = [*model.parameters, KAPPA]
    for j, (name, parameter) in enumerate(model.parameters.items()):
        blank = np.isnan(settings[:, j])
        if not blank.any() and (name in options.fixed or name in options.vary):
            notes.append(f"The table sets {name} everywhere, so fixing or varying it does nothing.")
        if (value := options.fixed.get(name, parameter.value)) is not None:
            if blank.any() and not blank.all() and name not in options.fixed:
                notes.append(
                    f"{name} is blank in {counted(blank.sum(), 'transition')}, and is taken as "
                    f"{value:g} there. If it was something else, write it in; if it is not known, "
                    "delete those rows."
                )
            schedule = np.atleast_1d(value)
            inputs[blank, j] = schedule[clock[blank] % len(schedule)]
            continue
        codes, names = levels.get(options.vary.get(name, ""), (np.zeros_like(clock), []))
        present = np.unique(codes[blank])
        if len(slots) + len(present) > MAX_ESTIMATES:
            raise LpafitError(
                f"vary gives {name} {len(present):,} values, but a fit may have {MAX_ESTIMATES} "
                "estimates in all. Vary it by a column with fewer levels."
            )
        for code in present:
            label, rows = f"{name}[{names[code]}]" if names else name, blank & (codes == code)
            offered.append(label)
            if label in options.fixed:
                inputs[rows, j] = options.fixed[label]
            else:
                slot[rows, j] = len(slots)
                slots.append(label)
    for label in (*options.fixed, *options.start):
        # The counting error's own estimates, such as N.error, are the filter's to check.
        if label not in offered and "." not in parameter_of(label):
            raise LpafitError(f"There is no estimate {label!r}. {suggestion(label, offered)}")
    return inputs, slot, slots


def _tallied(design: Design) -> tuple[Slot, ...]:
    found = []
    for slot, (events, trials) in zip(design.slots, design.tallies().tolist(), strict=True):
        if events > trials:
            rate = design.model._definition.counted[slot.parameter]
            raise LpafitError(
                f"In {design.census.name}, {rate.column} adds up to {events:g}, more than the "
                f"{trials:g} of {rate.out_of} that it is counted out of. It must hold those "
                "found at each census, not a running total. Correct it, or ignore the column."
            )
        found.append(replace(slot, tally=(events, trials)) if trials else slot)
    return tuple(found)


def _groups(
    model: Model, options: Options, settings: Floats, levels: Mapping[str, Levels]
) -> tuple[Ints, tuple[Group, ...]]:
    is_set, by = ~np.isnan(settings), levels.get(options.noise_by or "")
    group, firsts = classes([*is_set.T, *([by.codes] if by else [])], len(settings))
    if len(firsts) > MAX_GROUPS:
        raise LpafitError(
            f"noise_by gives {len(firsts):,} noise groups, but the limit is {MAX_GROUPS}. Use a "
            "column with fewer levels (--noise-by)."
        )
    differ = (is_set[firsts] != is_set[0]).any()
    groups = []
    for row in firsts:
        names = [name for name, on in zip(model.parameters, is_set[row], strict=True) if on]
        level = by.names[by.codes[row]] if by else None
        parts = [f"{options.noise_by}={level}"] if by else []
        if differ:
            parts.append(f"{listing(names, 100) or 'nothing'} set")
        groups.append(Group("; ".join(parts) or "all", frozenset(names), level))
    return group, tuple(groups)


def _exact(model: Model, options: Options, settings: Floats) -> Flags:
    exact = np.zeros((len(settings), len(model._states)), bool)
    exact[:, len(model.stages) :] = True
    for k, stage in enumerate(model.stages):
        if options.exact is not None:
            exact[:, k] = stage in options.exact
            continue
        if stage in model._definition.copies:
            exact[:, k] = True
            continue
        own = [
            j
            for j, (name, parameter) in enumerate(model.parameters.items())
            if name in model._definition.uses[stage] and parameter.value is None
        ]
        exact[:, k] = bool(own) and ~np.isnan(settings[:, own]).any(axis=1)
    return exact
