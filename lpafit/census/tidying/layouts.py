"""The long and the wide layout, turned into a row a census."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lpafit.census.cells.kinds import Column, labels
from lpafit.census.cells.numerals import Numerals
from lpafit.census.files.raw import Account, Positions, Raw
from lpafit.census.options import Options, column_option
from lpafit.census.tidying.cultures import combine
from lpafit.census.tidying.headings import Vocabulary, key
from lpafit.census.tidying.roles import NoColumn, best_for, look_up
from lpafit.census.tidying.values import announce, free_heading, read_value
from lpafit.common.checks import suggestion
from lpafit.common.errors import LpafitError
from lpafit.common.text import listing


@dataclass(frozen=True, eq=False)
class Rows:
    """A row a census, in any order."""

    culture: Positions  # places in `names`
    names: list[str]
    time: Column
    origin: Positions  # the place in the raw table that each row came from
    values: dict[str, Column]  # by role
    kept: dict[str, Column]

    def take(self, which: Positions) -> "Rows":
        """Some of the rows, in that order."""
        values, kept = ({k: v[which] for k, v in part.items()} for part in (self.values, self.kept))
        return Rows(
            culture=self.culture[which],
            names=self.names,
            time=self.time[which],
            origin=self.origin[which],
            values=values,
            kept=kept,
        )


def from_wide(rows: Rows, raw: Raw, wide: list[int], stage: str, numerals: Numerals) -> Rows:
    """A culture for each column of counts, and each group of rows if there are several."""
    size = len(rows.time)
    counts = np.concatenate([numerals.counts(index) for index in wide])
    stacked = rows.take(np.tile(np.arange(size), len(wide)))
    culture = stacked.culture + len(rows.names) * np.repeat(np.arange(len(wide)), size)
    groups = [""] if len(rows.names) == 1 else [f"{name}/" for name in rows.names]
    names = [group + raw.headings[index] for index in wide for group in groups]
    # The blanks before a culture began and after it ended are no censuses.
    times = pd.Series(np.where(np.isnan(counts), np.nan, stacked.time)).groupby(culture)
    lived = (stacked.time >= times.transform("min")) & (stacked.time <= times.transform("max"))
    whole = replace(stacked, culture=culture, names=names, values={stage: counts, **stacked.values})
    return whole.take(np.flatnonzero(lived))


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
    for place, name in enumerate(names):
        own = level == place
        part = raw.take(own)
        reader = numerals.within(part)
        spread = np.full(len(firsts), np.nan)
        if role := meant.get(place):
            spread[target[own]] = read_value(part, role, long[1], vocabulary, reader)
            values[role] = spread
            if role in vocabulary.parameters:
                announce(role, name, spread, options, account)
        elif (numbers := reader.attempt(long[1])) is not None:
            spread[target[own]] = numbers
            kept[free_heading(name, vocabulary, list(kept))] = spread
    if unused := [repr(name) for place, name in enumerate(names) if place not in meant]:
        account.notes.append(
            f"In column {raw.named([long[0]])}, no stage of the model is called {listing(unused)}; "
            "those rows are not counted in any."
        )
    return replace(firsts_of, values=values, kept=kept)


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
    if len(names) == len(vocabulary.stages) == 1:
        meant = {0: vocabulary.stages[0]}
    if absent := [stage for stage in vocabulary.stages if stage not in {*meant.values(), *taken}]:
        raise NoColumn(
            f"{where}: none of {levels.named(range(len(names)))} is known as {listing(absent)}. "
            f"Say which is, as in {column_option(absent[0], names[0])}."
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
