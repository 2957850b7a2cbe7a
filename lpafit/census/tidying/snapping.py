"""Times that are numbers, and a little off their schedule."""

import numpy as np
import pandas as pd

from lpafit.census.files.raw import Account, Mask, Positions, Raw
from lpafit.census.tidying.headings import words
from lpafit.census.tidying.schedule import (
    REGULAR,
    SAMPLE,
    days_of_grace,
    mean_phase,
    single_steps,
    unclashed,
)
from lpafit.census.tidying.times import Times
from lpafit.census.transitions import TOLERANCE, infer_step
from lpafit.common.text import counted

_REACH = 0.15  # of a step: a day in a week
_SHORT_UNITS = {"day", "doy", "hour"}


def on_schedule(
    time: Times, culture: Positions, heading: str, raw: Raw, rows: Positions, account: Account
) -> Times:
    """Times that are sorted by culture, snapped if more of them then pair. `rows` are in `raw`."""
    intervals = np.diff(time)[(np.diff(culture) == 0) & (np.diff(time) > 0)]
    if len(intervals) < 3 or not 1e-6 < intervals.min() <= intervals.max() < 1e12:
        return time
    steps = intervals / infer_step(intervals)
    if (np.abs(steps - np.maximum(np.rint(steps), 1)) <= TOLERANCE).all():
        return time
    whole = not (time % 1).any()
    short = bool(_SHORT_UNITS & set(words(heading)))
    # A census in 1961 and not 1960 is a year's growth later, and no slip.
    if whole and not short and time.min() >= 1500 and time.max() <= 2200:
        return time

    def misses(step: float) -> int:
        moves, fits = _moves(time[:SAMPLE], culture[:SAMPLE], step, whole)
        return int(
            (~fits).sum() + (~single_steps(time[:SAMPLE] + moves, culture[:SAMPLE], step)).sum()
        )

    if not (candidates := _candidates(intervals, whole)):
        return time
    step = min(candidates, key=misses)
    moves, fits = _moves(time, culture, step, whole)
    moves = unclashed(time, moves, culture)
    single = single_steps(time + moves, culture, step)
    gains = single.sum() > (np.abs(steps - 1) <= TOLERANCE).sum()
    # Whole numbers in no known unit may be the steps of a sparse series, unless most are punctual.
    punctual = (
        len(intervals) > 4 and (intervals == step).mean() >= 0.5 and intervals.min() > step / 2
    )
    credible = short or punctual or not whole
    if not (gains and credible and moves.any() and fits.mean() >= REGULAR and single.mean() >= 0.5):
        return time
    every = f"a schedule of one census every {step:g}"
    moved = np.unique(rows[moves != 0])
    account.notes.append(
        f"{counted(len(moved), 'time was', 'times were')} snapped to {every}, by at most "
        f"{np.abs(moves).max():.3g}: {raw.where(moved)}."
    )
    if not fits.all():
        account.notes.append(
            f"Too far off {every} to be snapped to it: {raw.where(np.unique(rows[~fits]))}."
        )
    return np.where(moves != 0, np.round(time + moves, 11), time)


def _candidates(intervals: Times, whole: bool) -> list[float]:
    """Steps that the schedule may have, the roundest first."""
    mean = float(intervals.sum() / np.rint(intervals / np.median(intervals)).sum())
    if whole:
        near = sorted(range(round(mean) - 2, round(mean) + 3), key=lambda step: abs(step - mean))
        return [float(step) for step in [*near, round(mean, 2)] if step >= 4 and mean > 3.5]
    shares = [1 / round(1 / mean)] if mean < 1 else []
    return [*shares, *(float(f"{mean:.{digits}g}") for digits in (1, 2, 3, 6))]


def _moves(time: Times, culture: Positions, step: float, whole: bool) -> tuple[Times, Mask]:
    """How far each time must move to its culture's schedule, and whether that is near enough."""
    reach = max(_REACH * step, days_of_grace(int(step)) if whole else 0)

    def moves_to(phase: Times) -> Times:
        moves = (phase - time + step / 2) % step - step / 2
        return np.where(np.abs(moves) < 1e-9 * step, 0.0, moves)

    middle = mean_phase(time, culture, step)[culture]
    usual = pd.Series(moves_to(middle)).groupby(culture).transform("quantile", 0.5, "lower")
    first = pd.Series(time).groupby(culture).transform("first")
    # A schedule runs through 0, through the culture's first time, or through its most usual one.
    phases = (np.zeros(len(time)), first.to_numpy(), middle - usual.to_numpy())
    ways = np.array([moves_to(phase) for phase in phases])
    costs = [np.bincount(culture, np.where(np.abs(way) > reach, 1e3, way != 0)) for way in ways]
    moves = ways[np.argmin(costs, axis=0)[culture], np.arange(len(time))]
    fits = np.abs(moves) <= reach
    return np.where(fits, moves, 0.0), fits
