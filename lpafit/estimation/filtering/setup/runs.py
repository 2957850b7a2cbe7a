"""A census as runs: chains of censuses a step apart, with blank ones where there were gaps."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lpafit.census.table import AFTER, Census
from lpafit.census.transitions import infer_step, run_places
from lpafit.common.errors import LpafitError
from lpafit.common.text import listing
from lpafit.engine.lanes import Flags, Ints
from lpafit.estimation.experiment.design import Design
from lpafit.models.model import Model

MAX_BLANKS = 200_000
_SLACK = 0.05  # of a step, within which a gap is a whole number of steps


def bridged(census: Census, model: Model, step: float | None) -> tuple[Census, list[str]]:
    """The census with a blank row for each step that a gap skips; and any doubts."""
    table, definition = census.table, model._definition
    time, culture = census.times, census.cultures[0]
    intervals = np.where(culture[1:] == culture[:-1], np.diff(time), 0.0)
    if not (intervals > 0).any() or (step is not None and step <= 0):
        return census, []  # `pair` says what is wrong
    step = step or infer_step(intervals[intervals > 0])
    steps = np.rint(intervals / step)
    # The step is only a mean of rounded times, so its error grows with the gap.
    whole = np.abs(intervals / step - steps) <= np.minimum(_SLACK * steps, 5 * _SLACK)
    blanks = np.append(np.where(whole & (steps > 1), steps - 1, 0), 0)
    if not blanks.any():
        return census, []
    if blanks.sum() > MAX_BLANKS:
        raise LpafitError(
            f"With a step of {step:g}, the gaps of {census.name} skip {blanks.sum():,.0f} steps; "
            f"the limit is {MAX_BLANKS:,}. Check the times, or give the step (--step)."
        )
    rows = np.repeat(np.arange(len(table)), blanks.astype(np.int64) + 1)
    ahead = np.arange(len(rows)) - np.searchsorted(rows, rows)
    longer = table.iloc[rows].reset_index(drop=True)
    longer["time"] = time[rows] + ahead * np.append(intervals, 0)[rows] / (blanks[rows] + 1)
    measured = [*model.stages, *definition.observe, *model.covariates]
    measured += [rate.column for rate in definition.counted.values()]
    for name in table.columns.intersection(measured):
        longer[name] = longer[name].astype(float).where(ahead == 0)
    if AFTER in longer:
        longer[AFTER] &= ahead == 0
    gaps = np.flatnonzero(blanks)
    cultures = table.groupby("culture", observed=True)
    changing = [
        name
        for name in table.columns.intersection(list(model.parameters))
        if name not in definition.observe_only
        if (cultures[name].transform("nunique").to_numpy()[gaps] > 1).any()
    ]
    notes = [
        f"{listing(changing)} changes within a culture that has a gap, through which its last "
        "value is held. If it was something else, add rows for the gap, with blank counts."
    ]
    return replace(census, table=longer), notes if changing else []


@dataclass(frozen=True, eq=False, kw_only=True)
class Runs:
    """The places of the filter. Each run has two or more, and they are consecutive."""

    row: Ints  # each place's row of the census
    step: Ints  # the transition that arrives there; at a run's first place, the one that leaves
    first: Ints  # each run's first place
    opening: Flags  # the runs with which their culture starts

    @cached_property
    def length(self) -> Ints:
        return np.diff(self.first, append=len(self.row))

    @cached_property
    def run(self) -> Ints:
        """Of each place."""
        return np.repeat(np.arange(len(self.first)), self.length)

    @cached_property
    def depth(self) -> Ints:
        """The steps from its run's first place to each."""
        return np.asarray(np.arange(len(self.row)) - self.first[self.run])

    def layers(self) -> list[Ints]:
        """The places at each depth."""
        order = np.argsort(self.depth, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.depth))[:-1])


def runs_of(design: Design, counted: Flags, *, given: bool) -> Runs:
    """The runs that hold a count. `counted` flags the rows of the census that have one.

    A step whose covariate is blank cannot be made. A run starts at its first count, unless it
    opens a culture whose first state is `given`.
    """
    pairs, n = design.transitions, len(counted)
    usable = np.flatnonzero(~design.unread.any(axis=1))
    previous, arriving, leaving = np.full((3, n), -1)
    previous[pairs.target[usable]] = pairs.source[usable]
    arriving[pairs.target[usable]] = leaving[pairs.source[usable]] = usable
    head, depth = run_places(previous)
    earliest = np.full(n, n)
    np.minimum.at(earliest, head[counted], depth[counted])
    culture = design.census.cultures[0]
    starts = np.diff(culture, prepend=-1) != 0
    skipped = np.where(starts & (earliest < n), 0, earliest) if given else earliest
    kept = depth >= skipped[head]
    kept &= np.bincount(head[kept], minlength=n)[head] > 1
    row = np.flatnonzero(kept)
    row = row[np.lexsort((depth[row], head[row]))]
    first = np.flatnonzero(np.diff(head[row], prepend=-1))
    step = arriving[row]
    step[first] = leaving[row[first]]
    opening = starts[row[first]] if given else np.diff(culture[row[first]], prepend=-1) != 0
    return Runs(row=row, step=step, first=first, opening=opening)
