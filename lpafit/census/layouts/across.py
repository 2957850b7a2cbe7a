"""Years or other times as columns, with a row for each culture."""

from dataclasses import replace

import numpy as np

from lpafit.census.cells.kinds import labels, mostly_figures
from lpafit.census.cells.numerals import Numerals
from lpafit.census.cells.timelines import Timeline, timeline
from lpafit.census.files.raw import Account, Raw, distinct_headings
from lpafit.census.options import Options, check_size
from lpafit.census.tidying.asides import censuses_only
from lpafit.census.tidying.cultures import combine
from lpafit.census.tidying.headings import (
    CULTURE_WORDS,
    DESIGN_WORDS,
    NEXT,
    SPECIES_WORDS,
    Vocabulary,
    word_among,
)
from lpafit.census.tidying.roles import Roles, is_row_names, is_unnamed, look_up
from lpafit.census.tidying.selection import by_headings
from lpafit.common.errors import LpafitError

_MOST_CANDIDATES = 30
_NAMING = tuple(dict.fromkeys([*SPECIES_WORDS, *CULTURE_WORDS, *DESIGN_WORDS]))


def recognise(raw: Raw, vocabulary: Vocabulary, options: Options) -> Timeline | None:
    """The columns that are times, unless one column holds the times or the user has other plans."""
    found = timeline(raw.headings, vocabulary.names_cultures)
    if found is None:
        return None
    given = {look_up(h, raw.headings) for headings in options.columns.values() for h in headings}
    clocks = [n for n, heading in enumerate(raw.headings) if "time" in vocabulary.meanings(heading)]
    timed = any(mostly_figures(raw.columns[n]) for n in clocks if n not in found.places)
    paired = any(role.startswith(NEXT) for role in options.columns)
    if paired or options.columns.get("time") or given & set(found.places):
        return None
    if timed and "time" not in options.columns:
        return None
    ignored = {look_up(name, raw.headings) for name, own in options.columns.items() if not own}
    kept = [n for n, place in enumerate(found.places) if place not in ignored]
    return Timeline([found.places[n] for n in kept], [found.times[n] for n in kept], found.unit)


def stacked(
    raw: Raw, line: Timeline, vocabulary: Vocabulary, options: Options, account: Account
) -> tuple[Raw, Options]:
    """The table with a row for each cell under a time, and the options that read it."""
    raw = censuses_only(raw, vocabulary, Roles(wide=line.places), account)
    raw, later = by_headings(raw, options.select, options, account)
    numerals = Numerals(raw, line.places, options.decimal, account)
    counts = np.column_stack([numerals.read(index) for index in line.places])
    stage = vocabulary.observed[0]
    headed = {role for heading in raw.headings for role in vocabulary.meanings(heading)}
    long = (
        len(vocabulary.observed) > 1
        or bool(options.columns.get(stage) or options.columns.get(vocabulary.level))
        or not set(vocabulary.covariates) <= headed | set(options.columns)
    )
    known = ~np.isnan(counts)
    if long:
        lived = np.ones(counts.shape, bool)
    else:
        for index in line.places:
            numerals.counts(index)  # here an error can still name the year's column
        # The blanks before a culture began and after it ended are no censuses.
        lived = (known.cumsum(axis=1) > 0) & (known[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
    if not known.any():
        raise LpafitError(f"{raw.name} has no counts under {raw.named(line.places)}. Add them.")
    if not lived.any(axis=1).all():
        account.notes.append(f"No counts in {raw.where(np.flatnonzero(~lived.any(axis=1)))}.")
    row, place = np.nonzero(lived)

    rest = [n for n in range(len(raw.headings)) if n not in line.places]
    rest = [n for n in rest if not is_row_names(raw, n)]
    headings, columns = [raw.headings[n] for n in rest], [raw.columns[n] for n in rest]
    # The corner of such a table is blank, or says "year" of the headings beside it.
    if rest[:1] == [0] and (is_unnamed(headings[0]) or "time" in vocabulary.meanings(headings[0])):
        headings[0] = vocabulary.level if long else "series"
    ids = replace(raw, headings=distinct_headings(headings), columns=columns, widths=None)
    asked = dict(options.columns)
    if not long and not asked.get("culture"):
        ids, asked["culture"] = _named_rows(ids, asked)
    check_size(f"{raw.name}, with a row for each count,", len(row), len(ids.headings) + 2)
    *headings, time, count = distinct_headings([*ids.headings, line.unit, "count"])
    columns = [column[row] for column in ids.columns]
    columns += [np.array(line.times, dtype=object)[place], counts[row, place]]
    asked |= {"time": (time,), vocabulary.count if long else stage: (count,)}
    account.reading.append(
        f"The columns {raw.named(line.places[:1])} to {raw.named(line.places[-1:])} are times; "
        f"they became the columns {time!r} and {count!r}."
    )
    table = replace(ids, headings=[*headings, time, count], columns=columns, rows=raw.rows[row])
    return table, replace(options, columns=asked, select=later)


def _named_rows(ids: Raw, asked: dict[str, tuple[str, ...]]) -> tuple[Raw, tuple[str, ...]]:
    """Few columns that tell all the rows apart; or else the table with one more that does."""
    ranks = {}
    for n, heading in enumerate(ids.headings):
        rank = -1 if heading.lower() in ("culture", "name") else word_among(heading, _NAMING)
        if asked.get(heading) != () and (rank is not None or not mostly_figures(ids.columns[n])):
            ranks[n] = len(_NAMING) if rank is None else rank
    found = {
        n: labels(ids.columns[n]) for n in sorted(ranks, key=ranks.__getitem__)[:_MOST_CANDIDATES]
    }
    codes = {n: own for n, (own, names) in found.items() if "" not in names}
    groups, chosen = np.zeros(len(ids), np.intp), []
    while codes:
        best = max(codes, key=lambda n: combine(groups, codes[n]).max())
        groups = combine(groups, codes.pop(best))
        chosen.append(best)
        if groups.max() + 1 == len(ids):
            return ids, tuple(ids.headings[n] for n in sorted(chosen))
    names = np.array([f"{ids.word} {row}" for row in ids.rows], dtype=object)
    headings = distinct_headings([*ids.headings, ids.word])
    return replace(ids, headings=headings, columns=[*ids.columns, names]), (headings[-1],)
