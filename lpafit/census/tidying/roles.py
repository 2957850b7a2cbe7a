"""Which column is taken for what."""

import re
from dataclasses import dataclass, field

import numpy as np

from lpafit.census.cells.kinds import EMPTY, Column, kinds, labels, mostly_figures
from lpafit.census.files.raw import Account, Raw
from lpafit.census.options import column_option
from lpafit.census.tidying.headings import (
    CULTURE_WORDS,
    DESIGN_WORDS,
    QUALIFIED_LETTER,
    QUALIFIED_WORD,
    Vocabulary,
    is_derived,
    key,
    word_among,
)
from lpafit.common.checks import suggestion
from lpafit.common.errors import LpafitError
from lpafit.common.text import listing

_UNNAMED = re.compile(r"column \d+|Unnamed: \d+|\.\.\.\d+")


class NoColumn(LpafitError):
    """No column was found for a stage."""

    candidates: tuple[str, ...] = ()  # the headings, if several could be a model's one count


@dataclass
class Roles:
    """The places of a table's columns, by what they hold."""

    values: dict[str, int] = field(default_factory=dict)  # by Vocabulary.values, and AFTER
    ends: dict[str, int] = field(default_factory=dict)  # where a row is a transition, its end
    times: list[int] = field(default_factory=list)  # all that may be the time
    culture: list[int] | None = None  # None leaves it to be found
    ignored: set[int] = field(default_factory=set)
    wide: list[int] = field(default_factory=list)  # a column a culture
    long: tuple[int, int] | None = None  # the stage's name, and its count
    tidy: bool = False  # whether the headings start as those of a tidy table do
    given: set[int] = field(default_factory=set)  # those that `columns` names
    selected: set[int] = field(default_factory=set)  # those that `select` names

    def taken(self) -> set[int]:
        """The columns that have a use already, or are to have none."""
        return {
            *self.values.values(),
            *self.ends.values(),
            *self.times,
            *(self.culture or ()),
            *self.ignored,
            *self.wide,
            *(self.long or ()),
        }

    def free(self, raw: Raw) -> list[int]:
        """The columns that are not taken."""
        taken = self.taken()
        return [n for n in range(len(raw.headings)) if n not in taken]

    def counts(self, vocabulary: Vocabulary) -> list[int]:
        """The columns that hold the stages' counts."""
        own = [self.values[stage] for stage in vocabulary.observed if stage in self.values]
        if own:
            own += [self.ends[stage] for stage in vocabulary.observed if stage in self.ends]
        return [self.long[1]] if self.long else self.wide or own


def is_unnamed(heading: str) -> bool:
    """Whether this is what the reader, pandas or R calls a column without a heading."""
    return bool(_UNNAMED.fullmatch(heading))


def look_up(asked: str, headings: list[str]) -> int | None:
    """The place of the heading that a user typed, perhaps in another case or spelling."""
    if (exact := " ".join(asked.split())) in headings:
        return headings.index(exact)
    alike = [n for n, heading in enumerate(headings) if key(heading) == key(asked) != ""]
    return alike[0] if len(alike) == 1 else None


def places_of(role: str, asked: tuple[str, ...], raw: Raw) -> list[int]:
    """The columns that a user gave for a role."""
    if len(asked) == 1 and look_up(asked[0], raw.headings) is None:
        asked = tuple(asked[0].split(","))
    places = []
    for heading in asked:
        if (place := look_up(heading, raw.headings)) is None:
            raise LpafitError(
                f"{raw.name} has no column {heading!r} to take for {role}. "
                f"{suggestion(heading, raw.headings)}"
            )
        places.append(place)
    return list(dict.fromkeys(places))


def ranks_for(role: str, raw: Raw, among: list[int], vocabulary: Vocabulary) -> dict[int, int]:
    """The columns whose headings fit a role. One of words gives way to one of numbers."""
    ranks = {n: r for n in among if (r := vocabulary.meanings(raw.headings[n]).get(role))}
    if len(ranks) > 1:
        return {n: r for n, r in ranks.items() if mostly_figures(raw.columns[n])} or ranks
    return ranks


def best_for(
    role: str, raw: Raw, among: list[int], vocabulary: Vocabulary, account: Account
) -> int | None:
    """The column whose heading fits a role best."""
    ranks = ranks_for(role, raw, among, vocabulary)
    if not ranks:
        return None
    best, *equals = (n for n in ranks if ranks[n] == max(ranks.values()))
    heading, meanings = raw.headings[best], vocabulary.meanings(raw.headings[best])
    if equals:
        raise LpafitError(
            f"{raw.name}: any of the columns {raw.named([best, *equals])} could be {role}. Choose "
            f"one, as in {column_option(role, heading)}."
        )
    if len(rivals := [other for other in meanings if other != vocabulary.count]) > 1:
        raise LpafitError(
            f"{raw.name}: the column {heading!r} could be any of {listing(rivals)}. Say which, as "
            f"in {column_option(role, heading)}."
        )
    if passed := [n for n in ranks if n != best]:
        account.notes.append(
            f"{role} is read from the column {heading!r}, not from {raw.named(passed)}. To change "
            f"that, give {column_option(role, raw.headings[passed[0]])}."
        )
    elif ranks[best] in (QUALIFIED_LETTER, QUALIFIED_WORD) and role not in vocabulary.parameters:
        account.notes.append(f"{role} is read from the column {heading!r}, as it stands.")
    return best


def spare_counts(raw: Raw, roles: Roles) -> list[int]:
    """The columns of numbers that have no use yet."""
    taken = roles.taken()
    return [
        n
        for n, heading in enumerate(raw.headings)
        if n not in taken
        and not is_unnamed(heading)
        and not is_derived(heading)
        and word_among(heading, CULTURE_WORDS + DESIGN_WORDS) is None
        and mostly_figures(raw.columns[n])
    ]


def remedy_for(absent: list[str], vocabulary: Vocabulary) -> str:
    """What to do about stages that a table really does not have."""
    if len(absent) == len(vocabulary.observed) > 1:
        return " For one count a census, use a model such as model='ricker' (--model ricker)."
    if len(absent) == len(vocabulary.observed) or vocabulary.model._definition.observe:
        return ""
    hidden = [*vocabulary.hidden, *absent]
    flag = f"--hidden {','.join(hidden)}"
    return f" For a stage that was never counted, give hidden={hidden!r} ({flag})."


def in_blocks(column: Column) -> bool:
    """Whether equal cells stand together in runs, as the names of cultures do."""
    codes, names = labels(column)
    return len(names) <= len(codes) / 2 and not (np.diff(codes) < 0).any()


def is_row_names(raw: Raw, index: int) -> bool:
    """Whether a column is only the numbering of rows that R or pandas wrote first."""
    if index or not (is_unnamed(raw.headings[0]) or raw.headings[0] == "X"):
        return False
    names = labels(raw.columns[0])[1]
    numbered = len(names) == len(raw) and all(name.isdigit() for name in names)
    return numbered or bool(np.all(kinds(raw.columns[0]) == EMPTY))
