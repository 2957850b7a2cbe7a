"""From dates to times: days, months or years since the first census, on their schedule."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpafit.census.cells.dates import iso
from lpafit.census.files.raw import Account, Positions, Raw
from lpafit.common.text import counted

Days = NDArray[np.float64]

_MONTH = 30  # days in every month of the calendar that `_month_days` keeps
REGULAR = 0.8  # the share of dates that must fit, for a schedule to be believed
SAMPLE = 5_000  # rows from which the step is chosen


class _Schedule(NamedTuple):
    """Dates against a schedule. Of two, the lesser tuple fits better."""

    misses: int
    distance: float
    monthly: bool
    step: int


def elapsed(days: Days, culture: Positions, raw: Raw, rows: Positions, account: Account) -> Days:
    """Times for dates that are sorted by culture and date. `rows` are their places in `raw`."""
    within = culture[1:] == culture[:-1]
    intervals = np.diff(days)[within & (np.diff(days) > 0)]
    start = iso(days.min())
    typical = float(np.median(intervals)) if len(intervals) else 0.0
    if typical > 0.75:
        # The hour of a census does not matter, unless two fall on one day.
        dates = np.floor(days)
        days = days if (within & (np.diff(dates) == 0) & (np.diff(days) > 0)).any() else dates
    account.time_name = "day"
    schedule = _best(days[:SAMPLE], culture[:SAMPLE], typical) if typical > 3.5 else None
    if schedule is None:
        account.reading.append(f"Time is in days since {start}.")
        return _from_first(days, 1, account)
    places = _month_days(days) if schedule.monthly else days
    moves, fits = _moves(places, culture, schedule.step, schedule.monthly)
    yearly = schedule.monthly and schedule.step % (12 * _MONTH) == 0
    unit, length = ("year", 12 * _MONTH) if yearly else ("month", _MONTH)
    unit, length = (unit, length) if schedule.monthly else ("day", 1)
    every = f"a schedule of one census every {counted(schedule.step // length, unit)}"
    steps = single_steps(places + moves, culture, schedule.step)
    if fits.mean() < REGULAR or 2 * steps.sum() < len(steps):
        account.notes.append("The dates follow no regular schedule, so none was moved to one.")
        account.reading.append(f"Time is in days since {start}.")
        return _from_first(days, 1, account)
    moves = unclashed(places, moves, culture)
    if (moved := np.flatnonzero(moves)).size:
        furthest = counted(int(np.ceil(np.abs(moves).max())), "day")
        account.notes.append(
            f"{counted(len(moved), 'date was', 'dates were')} snapped to {every}, by at most "
            f"{furthest}: {raw.where(np.sort(rows[moved]))}."
        )
    if not fits.all():
        account.notes.append(
            f"Too far off {every} to be snapped to it: {raw.where(np.sort(rows[~fits]))}."
        )
    account.time_name = unit
    account.reading.append(f"Time is in {unit}s since {start}.")
    return _from_first(places + moves, length, account)


def days_of_grace(step: int) -> int:
    """How many days a census may be off a schedule with this step."""
    return min(2, (step - 1) // 3)


def unclashed(places: Days, moves: Days, culture: Positions) -> Days:
    """The moves, but for those that would put two censuses at one time."""
    clash = (np.diff(culture) == 0) & (np.diff(places + moves) <= 1e-9) & (np.diff(places) > 0)
    return np.where(np.append(clash, False) | np.append(False, clash), 0.0, moves)


def _from_first(places: Days, unit: int, account: Account) -> Days:
    account.origin = float(places.min()) / unit
    return (places - places.min()) / unit


def _month_days(days: Days) -> Days:
    """Days in a calendar whose months all have 30, so that the 5th of each is evenly spaced."""
    dates = np.floor(days).astype(np.int64).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    day = np.minimum((dates - months).astype(np.int64), _MONTH - 1)
    day[(dates + np.timedelta64(1, "D")).astype("datetime64[M]") > months] = _MONTH - 1
    return (months.astype(np.int64) * _MONTH + day).astype(float)


def _best(days: Days, culture: Positions, typical: float) -> _Schedule:
    near = round(typical)
    steps = [(False, step) for step in range(max(4, near - 4), near + 5)]
    if typical > 26:
        steps.append((True, _MONTH * round(typical / 30.44)))
    if typical > 300:
        steps.append((True, 12 * _MONTH * round(typical / 365.25)))
    found = []
    for monthly, step in steps:
        places = _month_days(days) if monthly else days
        moves, fits = _moves(places, culture, step, monthly)
        # A short step fits any dates, if most of its censuses may be taken as skipped.
        misses = (~fits).sum() + (~single_steps(places + moves, culture, step)).sum()
        found.append(_Schedule(int(misses), float(np.abs(moves).sum()), monthly, step))
    return min(found, key=lambda s: (s.misses, s.distance, not s.monthly, abs(s.step - typical)))


def single_steps(places: Days, culture: Positions, step: float) -> NDArray[np.bool_]:
    """For each interval within a culture, whether it is one step."""
    intervals = np.diff(places)
    return np.asarray(np.abs(intervals[(np.diff(culture) == 0) & (intervals != 0)] - step) < 1e-6)


def mean_phase(places: Days, culture: Positions, step: float) -> Days:
    """For each culture, where within a step its censuses fall: a mean around the circle."""
    turn = 2 * np.pi * (places % step) / step
    sums = (np.bincount(culture, wave(turn)) for wave in (np.sin, np.cos))
    return np.asarray(np.arctan2(*sums) * step / (2 * np.pi))


def _moves(
    places: Days, culture: Positions, step: int, monthly: bool
) -> tuple[Days, NDArray[np.bool_]]:
    """How far each date must move to its culture's schedule, and whether that is near enough."""
    reach = step // 10 if monthly else days_of_grace(step)
    middle = np.rint(mean_phase(places, culture, step))

    def moves_to(phase: Days) -> Days:
        return (phase[culture] - places + step / 2) % step - step / 2

    # The mean is pulled aside by dates that are off; the best phase is near it.
    shifts = np.array([0, -1, 1, -2, 2, -3, 3])
    distances = (np.abs(moves_to(middle + shift)) for shift in shifts)
    costs = [np.bincount(culture, np.where(far > reach, 10 * step, far)) for far in distances]
    moves = moves_to(middle + shifts[np.argmin(costs, axis=0)])
    fits = np.abs(moves) <= reach
    return np.where(fits, moves, 0.0), fits
