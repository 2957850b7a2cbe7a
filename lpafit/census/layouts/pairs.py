"""A transition in each row: the counts at its start and at its end, or spawners and recruits."""

import functools
import re
from dataclasses import replace

import numpy as np

from lpafit.census.cells.dates import holds_dates
from lpafit.census.cells.kinds import FIGURE, kinds, labels, mostly_figures
from lpafit.census.cells.numerals import Numerals
from lpafit.census.files.raw import Account, Raw
from lpafit.census.layouts.rows import Rows
from lpafit.census.options import column_option
from lpafit.census.table import AFTER
from lpafit.census.tidying.cultures import Cultures
from lpafit.census.tidying.headings import (
    CULTURE_WORDS,
    DESIGN_WORDS,
    NEXT,
    Vocabulary,
    is_derived,
    word_among,
    words,
)
from lpafit.census.tidying.roles import Roles
from lpafit.census.tidying.values import read_value
from lpafit.common.errors import LpafitError

# What marks a start and an end, before or after a stem that both headings share.
_MARKS = (
    (
        "|t|0|t0|start|begin|initial|init|before|now|current",
        r"t\+1|tp1|tplus1|t1|next|nextyear|end|final|after",
    ),
)
# Beside a column of times these are a lag, or two cultures.
_MARKS_WITHOUT_TIMES = (("tm1|tminus1|prev|previous", "|t|now|current"), ("0", "1"))
_PARENTS = {"spawner", "spawning", "stock", "ssb", "escapement", "parent", "parental"}
_OFFSPRING = {"recruit", "recruitment", "rec", "return", "offspring", "progeny"}


def advice(stage: str, heading: str) -> str:
    """How to have a table read in this layout."""
    return (
        "If each row holds the counts at the start and at the end of one step, name the end, as "
        f"in {column_option(NEXT + stage, heading)}."
    )


def recognise(raw: Raw, vocabulary: Vocabulary, roles: Roles, account: Account) -> None:
    """Give `roles` the starts and ends that the headings show, besides those that the user did."""
    if roles.ends and (roles.long or roles.wide):
        raise LpafitError(
            f"{raw.name}: with a transition in each row, each stage needs one column for its start "
            "and one for its end. Name them, as in "
            f"{column_option(vocabulary.observed[0], 'HEADING')}."
        )
    if roles.long or roles.wide or (roles.tidy and not roles.ends):
        return
    found = {stage: _pair_for(stage, raw, vocabulary, roles) for stage in vocabulary.observed}
    known = {stage: pair for stage, pair in found.items() if pair}
    if not roles.ends:
        if len(known) < len(found) or _is_series(raw, known, vocabulary, roles, account):
            return
        if roles.times:
            account.notes.append(
                f"Each row is read as a transition of its own, from {_named(raw, known, 0)} to "
                f"{_named(raw, known, 1)}, so the times in {raw.named(roles.times)} play no part."
            )
    for stage, (start, end) in known.items():
        roles.values[stage], roles.ends[stage] = start, end


def _named(raw: Raw, known: dict[str, tuple[int, int]], side: int) -> str:
    return raw.named(pair[side] for pair in known.values())


@functools.lru_cache(maxsize=4096)
def _compact(heading: str) -> str:
    return re.sub(r"[^\w+]|_", "", re.sub(r"(?<=[tT]) ?[-−] ?(?=1)", "m", heading[:200]))


@functools.lru_cache(maxsize=4096)
def _stems(heading: str, marks: str) -> frozenset[str]:
    text = _compact(heading)
    stems = set()
    for mark in marks.split("|"):
        # A single letter or digit marks only at the end: "terns" is not "erns" at t.
        forms = [f"(.*){mark}", f"{mark}(.*)"] if len(mark) > 2 else [f"(.*){mark}"]
        stems |= {m[1] for form in forms if (m := re.fullmatch(form, text, re.IGNORECASE))}
    return frozenset(stems)


def _marked(raw: Raw, among: list[int], timed: bool) -> list[tuple[int, int, str]]:
    """Columns that share a stem, and are marked as a start and an end; with the stem."""
    found = []
    compact = {_compact(heading).casefold() for heading in raw.headings}
    for starts, ends in _MARKS if timed else _MARKS + _MARKS_WITHOUT_TIMES:
        begun: dict[str, list[int]] = {}
        for n in among:
            for stem in _stems(raw.headings[n], starts):
                begun.setdefault(stem.casefold(), []).append(n)
        for end in among:
            own = _compact(raw.headings[end]).casefold()
            if own.endswith("1") and own[:-1] + "2" in compact:
                continue  # one of a run
            for stem in _stems(raw.headings[end], ends):
                found += [(n, end, stem) for n in begun.get(stem.casefold(), []) if n != end]
    return found


def _generations(raw: Raw, among: list[int]) -> list[tuple[int, int]]:
    """Columns of spawners and of recruits."""
    own = {n: set(words(raw.headings[n])) for n in among}
    parents = [n for n in among if own[n] & _PARENTS or raw.headings[n] == "S"]
    offspring = [n for n in among if own[n] & _OFFSPRING or raw.headings[n] == "R"]
    # A heading with both, such as "recruits per spawner", is neither.
    return [(p, o) for p in parents if p not in offspring for o in offspring if o not in parents]


def _pair_for(stage: str, raw: Raw, vocabulary: Vocabulary, roles: Roles) -> tuple[int, int] | None:
    """The start and end of a stage, if the headings leave no doubt."""
    given = (roles.values.get(stage), roles.ends.get(stage))
    among = [
        n
        for n in [*roles.free(raw), *(n for n in given if n is not None)]
        if not is_derived(re.sub(r"t ?[-+−] ?1", "", raw.headings[n]))
    ]
    marked = _marked(raw, among, timed=bool(roles.times))
    found = {(start, end) for start, end, stem in marked if stage in vocabulary.meanings(stem)}
    if not found and len(vocabulary.observed) == 1:
        found = {(start, end) for start, end, stem in marked if _may_count(stem, vocabulary)}
        found |= set(_generations(raw, among))
        own = {n for n in among if stage in vocabulary.meanings(raw.headings[n])}
        own = {n for n in own if mostly_figures(raw.columns[n])}
        if given == (None, None):
            found = {pair for pair in found if own <= set(pair)}
    fitting = [
        pair
        for pair in found
        if all(asked in (None, n) for asked, n in zip(given, pair, strict=True))
        and all(mostly_figures(raw.columns[n]) and not holds_dates(raw.columns[n]) for n in pair)
    ]
    return fitting[0] if len(fitting) == 1 else None


def _may_count(stem: str, vocabulary: Vocabulary) -> bool:
    """Not "year" or "temperature", which also have a start and an end."""
    other = len(stem) > 1 and set(vocabulary.meanings(stem)) - {vocabulary.count}
    return not other and word_among(stem, CULTURE_WORDS[6:] + DESIGN_WORDS) is None


def _copies(raw: Raw, earlier: int, later: int) -> bool:
    """Whether one column is nearly always what the other holds a row further down."""
    first, second = raw.columns[earlier][:-1], raw.columns[later][1:]
    both = (kinds(first) == FIGURE) & (kinds(second) == FIGURE)
    cells = [np.array(names, dtype=object)[codes] for codes, names in map(labels, (first, second))]
    return bool(both.sum() > 1 and (cells[0] == cells[1])[both].mean() > 0.8)


def _is_series(
    raw: Raw,
    known: dict[str, tuple[int, int]],
    vocabulary: Vocabulary,
    roles: Roles,
    account: Account,
) -> bool:
    """Whether the table is a series after all, with a column that its owner shifted by a row."""
    # R writes both N(t+1) and N(t-1) as N.t.1.
    if all(
        _copies(raw, start, end) and not _copies(raw, end, start) for start, end in known.values()
    ):
        return True
    stage, (start, end) = next(iter(known.items()))
    chained = stage in vocabulary.meanings(raw.headings[start]) and all(
        _copies(raw, end, start) for start, end in known.values()
    )
    if not roles.times or not (chained or start in roles.given):
        return False
    account.notes.append(
        f"The table is read as a series in time, without {_named(raw, known, 1)}. "
        f"{advice(stage, raw.headings[end])}"
    )
    return True


def one_each(raw: Raw, named: Cultures | None) -> Cultures:
    """A culture for each row: called as the user asked, if that tells the rows apart."""
    if named and len(named.names) == len(raw):
        return named
    names = [f"{raw.word} {row}" for row in raw.rows]
    if named:
        names = [f"{named.names[own]}/{row}" for own, row in zip(named.codes, names, strict=True)]
    return Cultures(np.arange(len(raw)), names, [])


def from_pairs(
    rows: Rows, raw: Raw, roles: Roles, vocabulary: Vocabulary, numerals: Numerals, account: Account
) -> Rows:
    """Each row as two censuses, at the times 0 and 1."""
    if vocabulary.lagged or AFTER in rows.values:
        raise LpafitError(
            f"{raw.name} has a transition in each row, so it has no earlier censuses for a lag or "
            "a manipulation. Use a model without lags, or a table with a row for each census."
        )
    size = len(rows.time)
    blank = np.full(size, np.nan)
    ends = {role: read_value(raw, role, n, vocabulary, numerals) for role, n in roles.ends.items()}
    values = {}
    for role, own in rows.values.items():
        if role in vocabulary.parameters:
            halves = own, own
        elif role in vocabulary.counted:
            halves = blank, own  # the dead are found at the end of a step
        else:
            halves = own, ends.get(role, blank)
        values[role] = np.concatenate(halves)
    if open_ended := [stage for stage in vocabulary.observed if stage not in ends]:
        account.notes.append(
            f"No column gives the end of {open_ended[0]}, so it is missing. Name one, as in "
            f"{column_option(NEXT + open_ended[0], 'HEADING')}."
        )
    twice = rows.take(np.tile(np.arange(size), 2))
    return replace(twice, time=np.repeat([0.0, 1.0], size), values=values)
