"""The long layout: a row for each stage or species, with one column of counts."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lpafit.census.cells.kinds import Column, labels, mostly_figures
from lpafit.census.cells.numerals import Numerals
from lpafit.census.files.raw import Account, Positions, Raw
from lpafit.census.layouts.rows import Rows
from lpafit.census.layouts.species import never_added
from lpafit.census.options import Options, column_option
from lpafit.census.tidying.cultures import combine
from lpafit.census.tidying.headings import SPECIES_WORDS, Vocabulary, key, word_among
from lpafit.census.tidying.roles import (
    NoColumn,
    Roles,
    best_for,
    look_up,
    places_of,
    remedy_for,
    spare_counts,
)
from lpafit.census.tidying.values import announce, free_heading, read_value
from lpafit.common.checks import suggestion
from lpafit.common.errors import LpafitError
from lpafit.common.text import listing

_MOST_NAMES = 500  # in a column whose cells are tried as the names of stages


def recognise(raw: Raw, vocabulary: Vocabulary, options: Options) -> tuple[int, int] | None:
    """A column that names the stage and one that counts it, where no stage has its own."""
    pair = (vocabulary.level, vocabulary.count)
    if any(options.columns.get(name) == () for name in pair):
        return None
    asked = any(name in options.columns for name in pair)
    given = {r: look_up(own[0], raw.headings) for r, own in options.columns.items() if own}
    placed = {role for role, place in given.items() if place is not None}
    headed = placed | {role for heading in raw.headings for role in vocabulary.meanings(heading)}
    stages = set(vocabulary.observed)
    if not asked and (stages <= placed or (len(stages) > 1 and stages <= headed)):
        return None
    used = {look_up(h, raw.headings) for headings in options.columns.values() for h in headings}
    free = [n for n in range(len(raw.headings)) if n not in used]

    def meaning(role: str) -> list[int]:
        if role in options.columns:
            return places_of(role, options.columns[role], raw)
        return [n for n in free if role in vocabulary.meanings(raw.headings[n])]

    levels, by_cells = meaning(vocabulary.level), False
    if vocabulary.level not in options.columns:
        levels = [n for n in levels if not mostly_figures(raw.columns[n])]
        unplaced = [options.columns[role][0] for role in stages & set(given) - placed]
        if unplaced or (len(stages) > 1 and not stages & headed):
            naming = _naming_stages(raw, free, unplaced, vocabulary)
            species = [n for n in free if word_among(raw.headings[n], SPECIES_WORDS) is not None]
            by_cells = bool(naming or (species and not levels))
            levels = naming or levels or species[:1]
    if (level := _only(vocabulary.level, levels, raw, asked)) is None:
        return None
    counts = [n for n in meaning(vocabulary.count) if n != level]
    if by_cells and not counts:
        # Species are measured in many ways: volume, biomass, cells per ml.
        spare = spare_counts(raw, Roles(ignored={level}))
        counts = [n for n in spare if n in free and not vocabulary.meanings(raw.headings[n])]
    count = _only(vocabulary.count, counts, raw, asked)
    return None if count is None else (level, count)


def _naming_stages(
    raw: Raw, among: list[int], asked: list[str], vocabulary: Vocabulary
) -> list[int]:
    """The first column whose cells are what the user called the stages, or what the model does."""
    for index in among:
        species = word_among(raw.headings[index], SPECIES_WORDS) is not None
        if mostly_figures(raw.columns[index]) and not species:
            continue
        names = labels(raw.columns[index])[1]
        meant = {role for name in names[:_MOST_NAMES] for role in vocabulary.meanings(name)}
        if any(look_up(name, names) is not None for name in asked) or (
            len(meant & set(vocabulary.observed)) > 1
        ):
            return [index]
    return []


def _only(role: str, places: list[int], raw: Raw, asked: bool) -> int | None:
    if len(places) > 1 or (asked and not places):
        raise LpafitError(
            f"{raw.name} seems to have a row for each stage, but which column is the {role}? "
            f"Name one, as in {column_option(role, raw.headings[(places or [-1])[0]])}."
        )
    return places[0] if places else None


def level_codes(raw: Raw, index: int) -> tuple[Positions, list[str]]:
    """The stage named in each row. 'Larvae' and 'larvae' are one."""
    codes, names = labels(raw.columns[index])
    if "" in names:
        at = int((codes == names.index("")).argmax())
        raise raw.error(at, index, "the stage has no name. Write it in.")
    same, _ = pd.factorize(np.array([key(n) if len(n) > 1 else n for n in names], dtype=object))
    return same[codes], [names[first] for first in np.unique(same, return_index=True)[1]]


def from_long(
    rows: Rows,
    raw: Raw,
    long: tuple[int, int],
    numerals: Numerals,
    vocabulary: Vocabulary,
    options: Options,
    account: Account,
) -> Rows:
    """A column for each name in the stage column."""
    level, names = level_codes(raw, long[0])
    meant = _level_roles(raw, long, names, set(rows.values), vocabulary, options, account)
    census = combine(rows.culture, pd.factorize(rows.time)[0])
    # A stage that is listed again starts a second row at that time.
    again = pd.Series(level).groupby(combine(census, level)).cumcount().to_numpy()
    target = combine(census, again)
    firsts = np.unique(target, return_index=True)[1]
    firsts_of = rows.take(firsts)
    values = {role: _shared(raw, role, rows.values[role], target) for role in rows.values}
    kept = {name: _first_known(column, target) for name, column in rows.kept.items()}
    unlisted = {}
    for place, name in enumerate(names):
        own = level == place
        part = raw.take(own)
        reader = numerals.within(part)
        spread = np.full(len(firsts), np.nan)
        if role := meant.get(place):
            spread[target[own]] = read_value(part, role, long[1], vocabulary, reader)
            values[role] = spread
            if role in vocabulary.observed:
                unlisted[role] = np.bincount(rows.culture[own], minlength=len(rows.names)) == 0
            if role in vocabulary.parameters:
                announce(role, name, spread, options, account)
        elif (numbers := reader.attempt(long[1])) is not None:
            spread[target[own]] = numbers
            kept[free_heading(name, vocabulary, list(kept))] = spread
    unused = [name for place, name in enumerate(names) if place not in meant]
    if unused := [repr(n) for n in unused if not {*vocabulary.hidden} & {*vocabulary.meanings(n)}]:
        account.notes.append(
            f"In column {raw.named([long[0]])}, no stage of the model is called {listing(unused)}; "
            "those rows are not counted in any."
        )
    found = replace(firsts_of, values=values, kept=kept)
    never_added(found, unlisted, vocabulary, account)
    return found


def _level_roles(
    raw: Raw,
    long: tuple[int, int],
    names: list[str],
    taken: set[str],
    vocabulary: Vocabulary,
    options: Options,
    account: Account,
) -> dict[int, str]:
    """The role of each name in the stage column, found as if the names were headings."""
    levels = Raw(raw.name, names, [np.zeros(1)] * len(names), np.arange(1))
    where = f"{raw.name}, column {raw.named([long[0]])}"
    meant: dict[int, str] = {}
    wanted = [role for role in vocabulary.values if role not in taken]
    for role in sorted(wanted, key=lambda role: role not in options.columns):
        if asked := options.columns.get(role):
            if (place := look_up(asked[0], names)) is None or place in meant:
                raise LpafitError(
                    f"{where}: there is no stage {asked[0]!r} left to take for {role}. "
                    f"{suggestion(asked[0], names)}"
                )
        elif role not in options.columns:
            free = [place for place in range(len(names)) if place not in meant]
            place = best_for(role, levels, free, vocabulary, account)
        else:
            continue
        if place is not None:
            meant[place] = role
    otherwise = meant or set(vocabulary.meanings(names[0])) & set(vocabulary.hidden)
    if len(names) == len(vocabulary.observed) == 1 and not otherwise:
        meant = {0: vocabulary.observed[0]}
    for needed in (vocabulary.observed, vocabulary.covariates):
        if absent := [role for role in needed if role not in {*meant.values(), *taken}]:
            remedy = remedy_for(absent, vocabulary) if needed is vocabulary.observed else ""
            raise NoColumn(
                f"{where}: none of {levels.named(range(len(names)))} is known as "
                f"{listing(absent)}. Say which is, as in {column_option(absent[0], names[0])}."
                + remedy
            )
    pairs = listing((f"{role} is {names[place]!r}" for place, role in meant.items()), 30)
    account.reading.append(
        f"The column {raw.named([long[0]])} names the stage that {raw.named([long[1]])} counts: "
        f"{pairs}."
    )
    return meant


def _first_known(column: Column, target: Positions) -> Column:
    """For each census, the first of its rows' cells that is not blank."""
    order = np.lexsort((pd.isna(column), target))
    return column[order[np.unique(target[order], return_index=True)[1]]]


def _shared(raw: Raw, role: str, column: Column, target: Positions) -> Column:
    """The one value that the rows of each census give."""
    first = _first_known(column, target)
    if (differs := ~pd.isna(column) & (column != first[target])).any():
        at = int(differs.argmax())
        raise LpafitError(
            f"{raw.name}, {raw.where(np.flatnonzero(target == target[at]))}: these rows are one "
            f"census, but give different values of {role}. Make them agree."
        )
    return first
