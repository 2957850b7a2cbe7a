"""Which rows belong to one culture, and what the cultures are called."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lpafit.census.cells.kinds import labels, mostly_figures
from lpafit.census.files.raw import Account, Positions, Raw
from lpafit.census.options import column_option
from lpafit.census.tidying.headings import (
    CULTURE_WORDS,
    DESIGN_WORDS,
    POPULATION_WORDS,
    UNITS,
    Vocabulary,
    key,
    word_among,
)
from lpafit.census.tidying.roles import Roles, in_blocks
from lpafit.common.errors import LpafitError

_MOST_CANDIDATES = 30
# These tell apart the censuses of one culture, not cultures.
_PARTS_OF_TIME = (*UNITS, "date", "time", "season", "quarter", "period", "visit")
_PHASE = re.compile(r"(before|after|pre|post)\b", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Cultures:
    """For each row, its culture's place in `names`."""

    codes: Positions
    names: list[str]
    columns: list[int]


def combine(first: Positions, second: Positions) -> Positions:
    """Codes for the pairs of two sets of codes, from 0 in the order of appearance."""
    return pd.factorize(first.astype(np.int64) * (second.max() + 1) + second)[0]


def identify(
    raw: Raw, vocabulary: Vocabulary, roles: Roles, slots: Positions | None, account: Account
) -> Cultures:
    """The cultures. Within one, no two rows should share a slot: a time, or a time and stage."""
    columns = roles.culture
    if columns is None:
        columns = _by_heading(raw, roles, slots)
        if slots is not None:
            columns = _with_treatments(raw, vocabulary, roles, columns, slots, account)
    parts = [labels(raw.columns[index]) for index in columns]
    codes = np.zeros(len(raw), np.intp)
    for own, _ in parts:
        codes = combine(codes, own)
    for index, (own, names) in zip(columns, parts, strict=True):
        is_name = (
            roles.culture == [index] or word_among(raw.headings[index], CULTURE_WORDS) is not None
        )
        if is_name and "" in names:
            complaint = "the culture has no name. Write it in."
            raise raw.error(int((own == names.index("")).argmax()), index, complaint)
        note_near_twins(raw, index, names, account)
    firsts = np.unique(codes, return_index=True)[1]
    found = ["/".join(names[own[row]] or "-" for own, names in parts) or "1" for row in firsts]
    if len(set(found)) < len(found):
        found = [repr(tuple(names[own[row]] for own, names in parts)) for row in firsts]
    if roles.culture is None and not roles.tidy:
        _note_changes(raw, roles, columns, codes, slots, account)
    return Cultures(codes, found, columns)


def _holds_sizes(raw: Raw, index: int, slots: Positions | None) -> bool:
    """Whether a column "Population" holds more counts, beside those that are read."""
    column = raw.columns[index]
    if word_among(raw.headings[index], POPULATION_WORDS) is None or not mostly_figures(column):
        return False
    if in_blocks(column):
        return False
    one_series = slots is not None and not _repeats(np.zeros(len(raw), np.intp), slots)
    return one_series or bool((np.bincount(labels(column)[0]) == 1).mean() > 0.25)


def _by_heading(raw: Raw, roles: Roles, slots: Positions | None) -> list[int]:
    """The column whose heading most surely names a culture, unless it only numbers the rows."""
    taken = roles.taken()
    ranked = sorted(
        (heading != "culture", rank, index)
        for index, heading in enumerate(raw.headings)
        if index not in taken and (rank := word_among(heading, CULTURE_WORDS)) is not None
    )
    for loose, _, index in ranked:
        if not loose:
            return [index]
        names = labels(raw.columns[index])[1]
        numbers_rows = len(names) == len(raw) and key(raw.headings[index]) in ("id", "label")
        if names != [""] and not numbers_rows and not _holds_sizes(raw, index, slots):
            return [index]
    return []


def _repeats(groups: Positions, slots: Positions) -> int:
    return len(slots) - int(combine(groups, slots).max()) - 1


def _with_treatments(
    raw: Raw,
    vocabulary: Vocabulary,
    roles: Roles,
    base: list[int],
    slots: Positions,
    account: Account,
) -> list[int]:
    """`base` and the columns that tell apart cultures with the same replicate number."""
    groups = labels(raw.columns[base[0]])[0] if base else np.zeros(len(raw), np.intp)
    if not _repeats(groups, slots):
        return base
    spare = [n for n in roles.free(raw) if n not in base and not _holds_sizes(raw, n, slots)]
    spare = [n for n in spare if word_among(raw.headings[n], _PARTS_OF_TIME) is None]
    known = CULTURE_WORDS + DESIGN_WORDS
    named = [n for n in spare if word_among(raw.headings[n], known) is not None]
    named += [n for n in spare if n in roles.selected and n not in named]
    inputs = (*vocabulary.parameters, *vocabulary.covariates)
    settings = [roles.values[name] for name in inputs if name in roles.values]
    added: list[int] = []
    for tier in (named, settings, [n for n in spare if n not in named]):
        options = {n: labels(raw.columns[n]) for n in tier[:_MOST_CANDIDATES]}
        codes = {n: own for n, (own, names) in options.items() if not any(map(_PHASE.match, names))}
        while (
            best := _best_split(raw, groups, slots, codes, base + added, tier is named)
        ) is not None:
            added.append(best)
            groups = combine(groups, codes.pop(best))
        if not _repeats(groups, slots):
            break
    columns = sorted(added) + base
    if added:
        why = "Times repeat" + (f" within {raw.named(base)}" if base else "")
        account.notes.append(
            f"{why}, so cultures are told apart by {raw.named(columns)}. To change that, list the "
            f"columns, as in {column_option('culture', *(raw.headings[n] for n in columns))}."
        )
    return columns


def _best_split(
    raw: Raw,
    groups: Positions,
    slots: Positions,
    candidates: dict[int, Positions],
    chosen: list[int],
    trusted: bool,
) -> int | None:
    """The column that leaves the fewest repeats, of those that cut out whole series."""
    before, left, splits = _repeats(groups, slots), {}, {}
    for index, codes in candidates.items() if before else ():
        split = combine(groups, codes)
        sizes, after = np.bincount(split), _repeats(split, slots)
        new = len(sizes) - int(groups.max()) - 1
        # A remark on a row or two also separates repeats, but the pieces hardly overlap in time.
        overlap = before - after >= max(2, 2 * new) or (trusted and before - after > new > 0)
        lone = (sizes == 1).sum() - (np.bincount(groups) == 1).sum()
        if overlap and lone <= len(sizes) // (4 if trusted else 20):
            left[index], splits[index] = (after, len(sizes)), split
    if not left:
        return None
    best = min(left, key=left.__getitem__)
    for rival in left:
        as_good = left[rival] == left[best] and not left[best][0]
        if as_good and not np.array_equal(splits[rival], splits[best]):
            headings = [raw.headings[n] for n in (best, *chosen)]
            raise LpafitError(
                f"{raw.name}: either of the columns {raw.named([best, rival])} could tell the "
                "cultures apart, and they do so differently. List the columns that name a "
                f"culture, as in {column_option('culture', *headings)}."
            )
    return best


def _note_changes(
    raw: Raw,
    roles: Roles,
    columns: list[int],
    codes: Positions,
    slots: Positions | None,
    account: Account,
) -> None:
    """Two cultures with one number, counted at different times, would pass for one."""
    taken = roles.taken()
    for index, heading in enumerate(raw.headings):
        rank = word_among(heading, CULTURE_WORDS + DESIGN_WORDS[:-2])
        if rank is None or index in taken or index in columns or _holds_sizes(raw, index, slots):
            continue
        own, names = labels(raw.columns[index])
        note_near_twins(raw, index, names, account)
        if len(names) < len(raw) and combine(codes, own).max() > codes.max():
            headings = [raw.headings[n] for n in (index, *columns)]
            account.notes.append(
                f"The column {heading!r} changes within a culture. If it tells cultures apart, "
                f"give {column_option('culture', *headings)}."
            )


def note_near_twins(raw: Raw, index: int, names: list[str], account: Account) -> None:
    """Note two names that differ only as a slip of the hand would make them."""
    seen: dict[str, str] = {}
    for name in names:
        folded = unicodedata.normalize("NFKC", name).casefold().replace(" ", "").rstrip(".")
        if (twin := seen.setdefault(folded, name)) != name:
            account.notes.append(
                f"In column {raw.named([index])}, {twin!r} and {name!r} are read as different. If "
                "they are the same, spell them alike."
            )
            return


def natural_ranks(names: list[str]) -> Positions:
    """For each name, its place in the order 1, 2, 10."""

    def order(place: int) -> tuple[list[object], str]:
        parts = re.split(r"([0-9]{1,18})", names[place])
        return [int(part) if n % 2 else part for n, part in enumerate(parts)], names[place]

    ranks = np.empty(len(names), np.intp)
    ranks[sorted(range(len(names)), key=order)] = np.arange(len(names))
    return ranks
