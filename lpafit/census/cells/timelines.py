"""Headings that are times: 2001, 2002; X2001, X2002; week 1, week 2; or dates."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpafit.census.cells.dates import are_years, is_date
from lpafit.census.cells.kinds import TIME_UNIT

_NUMBERED = re.compile(r"([^\W\d_]*)[\s._-]*(\d{1,9}(?:\.\d+)?)")
_SEASON = re.compile(r"(\d{4})[-/–](\d\d|\d{4})")  # the winter 2001/02
_COUNTING = ("", "x", "y", "yr", "year", "n", "count")  # R puts an X before a number


class Timeline(NamedTuple):
    """The places of the headings that are times, the times as text, and a heading for them."""

    places: list[int]
    times: list[str]
    unit: str


def timeline(headings: list[str], names_cultures: Callable[[str], bool]) -> Timeline | None:
    """The run of times among a row of headings, if there is one."""
    runs: dict[str, dict[int, str]] = {}
    dates, seasons = {}, {}
    for place, heading in enumerate(headings):
        season = _SEASON.fullmatch(heading)
        if season and (int(season[1]) + 1 - int(season[2])) % 100 == 0:
            seasons[place] = season[1]
        if found := _NUMBERED.fullmatch(heading):
            runs.setdefault(found[1].lower(), {})[place] = re.sub(r"\.0+$", "", found[2])
        elif is_date(heading.removeprefix("X")):
            dates[place] = heading.removeprefix("X")
    if are_years(list(seasons.values())) and set(dates) <= set(seasons):
        return Timeline(list(seasons), list(seasons.values()), "year")
    if len(dates) > 2:
        return Timeline(list(dates), list(dates.values()), "date")
    # Of N2001, N2002 and SE2001, SE2002, the first are the counts.
    likely = [stem for stem in runs if stem in _COUNTING or re.fullmatch(TIME_UNIT, stem)]
    for stem in likely or (list(runs) if len(runs) == 1 else []):
        places, times = list(runs[stem]), list(runs[stem].values())
        if are_years(times):
            return Timeline(places, times, "year")
        if len(times) < 3 or (np.diff(np.array(times, dtype=float)) <= 0).any():
            continue
        if re.fullmatch(TIME_UNIT, stem):
            return Timeline(places, times, stem if len(stem) > 1 else "time")
        # Bare numbers could be anything, but not beside "jar" and "treatment" alone.
        others = [h for place, h in enumerate(headings) if h and place not in runs[stem]]
        if stem in ("", "x") and others and all(map(names_cultures, others)):
            return Timeline(places, times, "time")
    return None
