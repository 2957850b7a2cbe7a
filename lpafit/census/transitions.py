"""Pairing the rows of a census into transitions: within a culture, one step apart."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from lpafit.census.table import AFTER, Census
from lpafit.common.checks import number
from lpafit.common.errors import LpafitError
from lpafit.common.text import counted, listing

# Two times this close, as a share of the step, are the same: months written as 0.083 and 0.167 of
# a year still pair.
TOLERANCE = 0.05
_LONGEST = 1e15  # steps from the first time to the last; beyond, floats cannot count them


@dataclass(frozen=True, eq=False)
class Transitions:
    """Pairs of rows of a tidy table, in the table's order."""

    source: NDArray[np.int64]  # the row that each transition leaves
    target: NDArray[np.int64]  # the row that it reaches
    step: float
    clock: NDArray[np.int64]  # for every row of the table, steps since the table's first time
    breaks: NDArray[np.int64]  # the rows after which a culture's run of censuses has a gap
    unpaired: int  # rows in no transition

    def __len__(self) -> int:
        return len(self.source)

    @property
    def gaps(self) -> int:
        """How many breaks there are in the cultures' runs of censuses."""
        return len(self.breaks)

    def losses(self) -> list[str]:
        """What could not be paired, in words."""
        said = [f"{counted(self.gaps, 'gap')} in time, never paired across"] if self.gaps else []
        if self.unpaired:
            said.append(f"{counted(self.unpaired, 'census', 'censuses')} with none a step away")
        return said


def infer_step(intervals: NDArray[np.float64]) -> float:
    """The commonest interval between a culture's censuses; of equally common ones, the least."""
    ordered = np.sort(intervals)
    ends = np.searchsorted(ordered, ordered * (1 + TOLERANCE), side="right")
    first = int(np.argmax(ends - np.arange(len(ordered))))
    alike = ordered[first : ends[first]]
    return float(f"{alike.mean():.12g}")


def whole_steps(steps: ArrayLike) -> NDArray[np.int64]:
    """Rounded; and a half, as when cultures are counted in alternate weeks, safely down."""
    return np.floor(np.add(steps, 0.4)).astype(np.int64)


def run_places(previous: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Given each row's predecessor (or -1): the first row of its run, and the steps since then."""
    first = np.where(previous >= 0, previous, np.arange(len(previous)))
    depth = (previous >= 0).astype(np.int64)
    while depth[first].any():
        first, depth = first[first], depth + depth[first]
    return first, depth


def _clock(
    steps: NDArray[np.float64], source: NDArray[np.int64], target: NDArray[np.int64]
) -> NDArray[np.int64]:
    """Whole steps for each row. Only a run's first is rounded, so that each transition adds 1."""
    previous = np.full(len(steps), -1)
    previous[target] = source
    first, depth = run_places(previous)
    return whole_steps(steps[first]) + depth


def blanks_remedy(census: Census, seen: NDArray[np.bool_], transitions: Transitions) -> str:
    """What to do if the rows that are not `seen` take most of the transitions; else ""."""
    whole = int((seen[transitions.source] & seen[transitions.target]).sum())
    intervals = np.diff(census.times[seen])
    intervals = intervals[(intervals > 0) & (np.diff(census.cultures[0][seen]) == 0)]
    if seen.all() or 2 * whole >= len(intervals):
        return ""
    usual = infer_step(intervals)
    said = (
        f"Because of rows without counts, {whole or 'none'} of the {len(intervals):,} intervals "
        f"between counts {'are' if whole > 1 else 'is'} one step of {transitions.step:g}."
    )
    bridge = "observation='exact' (--observation exact)"
    if usual <= transitions.step * (1 + TOLERANCE):
        return f"{said} To fit across the gaps, give {bridge}."
    return (
        f"{said} If a step of the model takes {usual:g}, give step={usual:g} (--step {usual:g}); "
        f"to keep the step and fit across the gaps, give {bridge}."
    )


def pair(table: pd.DataFrame, step: float | None = None, *, name: str = "the table") -> Transitions:
    """The transitions of a tidy table. Missing counts do not matter here, only times."""
    culture = pd.factorize(table["culture"])[0]
    time = table["time"].to_numpy(dtype=float)
    within = culture[1:] == culture[:-1]
    intervals = np.diff(time)
    forward = within & (intervals > 0)
    if not forward.any():
        raise LpafitError(
            f"There are too few transitions in {name}: no culture was counted at two times. "
            "Check which columns give the culture and the time."
        )
    usual = infer_step(intervals[forward])
    if step is None:
        step = usual
    elif number("step", step) <= 0:
        raise LpafitError(f"step must be above 0, not {step}.")

    if not (time.max() / 2 - time.min() / 2) < _LONGEST * step / 2:
        raise LpafitError(
            f"The times of {name} run from {time.min():g} to {time.max():g}, which is more than "
            f"{_LONGEST:g} steps of {step:g}. Correct the time that is far off."
        )

    # Of a time listed twice, the first row ends a transition and the second starts the next.
    after = table[AFTER].to_numpy(dtype=bool) if AFTER in table else np.zeros(len(table), bool)
    replaced = np.append(after[1:] & within & (intervals == 0), False)
    starts, ends = np.flatnonzero(~replaced), np.flatnonzero(~after)
    # Complex numbers sort by real part, then imaginary: a search by culture, then time.
    keys = culture[ends] + 1j * time[ends]
    slack = TOLERANCE * min(step, usual) * (1 + 1e-9)
    found = np.searchsorted(keys, culture[starts] + 1j * (time[starts] + step - slack))
    reached = ends[np.minimum(found, len(ends) - 1)]
    paired = (culture[reached] == culture[starts]) & (
        np.abs(time[reached] - time[starts] - step) <= slack
    )
    source, target = starts[paired], reached[paired]
    if not len(source):
        seen = listing((f"{x:g}" for x in np.unique(intervals[forward])), 5)
        raise LpafitError(
            f"No two censuses of a culture in {name} are {step:g} apart; the intervals are "
            f"{seen}. Give one of them as step, or leave step out."
        )
    used = np.zeros(len(table), bool)
    used[source] = used[target] = True
    return Transitions(
        source=source,
        target=target,
        step=float(step),
        clock=_clock((time - time.min()) / step, source, target),
        breaks=np.flatnonzero(forward & (intervals > step + slack)),
        unpaired=int((~used).sum()),
    )
