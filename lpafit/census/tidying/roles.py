"""Which column is taken for what."""

import re
import string
from dataclasses import dataclass, field

import numpy as np

from lpafit.census.cells.dates import are_years, holds_dates
from lpafit.census.cells.kinds import EMPTY, FIGURE, kind, kinds, labels, mostly_figures
from lpafit.census.files.raw import Account, Raw
from lpafit.census.options import Options, column_option
from lpafit.census.table import AFTER
from lpafit.census.tidying.headings import (
    CULTURE_WORDS,
    DESIGN_WORDS,
    QUALIFIED_LETTER,
    QUALIFIED_WORD,
    Vocabulary,
    is_derived,
    is_summary,
    key,
    word_among,
    words,
)
from lpafit.common.checks import suggestion
from lpafit.common.errors import LpafitError
from lpafit.common.text import listing

_ALPHABETS = (string.ascii_uppercase, string.ascii_lowercase)
_UNNAMED = re.compile(r"column \d+|Unnamed: \d+|\.\.\.\d+")


class NoColumn(LpafitError):
    """No column was found for a stage."""


@dataclass
class Roles:
    """The places of a table's columns, by what they hold."""

    values: dict[str, int] = field(default_factory=dict)  # stages, counted, parameters, AFTER
    times: list[int] = field(default_factory=list)  # all that may be the time
    culture: list[int] | None = None  # None leaves it to be found
    ignored: set[int] = field(default_factory=set)
    wide: list[int] = field(default_factory=list)  # a column a culture
    long: tuple[int, int] | None = None  # the stage's name, and its count
    tidy: bool = False  # whether the headings start as those of a tidy table do

    def taken(self) -> set[int]:
        """The columns that have a use already, or are to have none."""
        return {
            *self.values.values(),
            *self.times,
            *(self.culture or ()),
            *self.ignored,
            *self.wide,
            *(self.long or ()),
        }

    def counts(self, vocabulary: Vocabulary) -> list[int]:
        """The columns that hold the stages' counts."""
        own = [self.values[stage] for stage in vocabulary.stages if stage in self.values]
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


def assign(raw: Raw, vocabulary: Vocabulary, options: Options, account: Account) -> Roles:
    """The roles of a table's columns: what the user said first, and then by their headings."""
    first = ["culture", "time", *vocabulary.stages]
    roles = Roles(tidy=raw.headings[: len(first)] == first)
    if not roles.tidy or options.columns.get(vocabulary.level):
        roles.long = _long_layout(raw, vocabulary, options)
    _obey(raw, vocabulary, options, roles)
    roles.times = roles.times or _times(raw, vocabulary, roles)
    stage, single = vocabulary.stages[0], len(vocabulary.stages) == 1
    if single and not roles.counts(vocabulary):
        roles.wide = _wide_layout(raw, vocabulary, roles, account)
    names = {n for n in range(len(raw.headings)) if _holds_names(raw, n, vocabulary, roles)}
    for role in [*vocabulary.values, AFTER]:
        if role not in roles.values and not (
            role in vocabulary.stages and (roles.long or roles.wide)
        ):
            taken = roles.taken() | names
            free = [n for n in range(len(raw.headings)) if n not in taken]
            if (found := best_for(role, raw, free, vocabulary, account)) is not None:
                roles.values[role] = found
    if single and (roles.times or "time" in options.columns) and not roles.counts(vocabulary):
        _take_last_count(raw, stage, roles, account)
    _require(raw, vocabulary, options, roles)
    return roles


def _obey(raw: Raw, vocabulary: Vocabulary, options: Options, roles: Roles) -> None:
    used: dict[int, str] = {}
    for role, asked in sorted(options.columns.items(), key=lambda item: not item[1]):
        if not asked:
            roles.ignored |= _to_ignore(role, raw, vocabulary) - set(used)
            roles.culture = [] if role == "culture" else roles.culture
            continue
        _check_role(role, asked[0], vocabulary)
        if roles.long and role in vocabulary.values and look_up(asked[0], raw.headings) is None:
            continue  # it is a name in the stage column
        found = _places(role, asked, raw)
        for place in found:
            # A treatment's parameter may also help to tell cultures apart.
            other = used.setdefault(place, role)
            if other != role and {other, role} - set(vocabulary.parameters) != {"culture"}:
                raise LpafitError(
                    f"columns (--column) takes {raw.named([place])} for both {other} and {role}. "
                    "Give each a column of its own."
                )
        _give(role, found, vocabulary, roles)


def _check_role(role: str, heading: str, vocabulary: Vocabulary) -> None:
    if role not in vocabulary.roles:
        turned = f"Write {column_option(heading, role)}."
        remedy = turned if heading in vocabulary.roles else suggestion(role, vocabulary.roles)
        raise LpafitError(f"columns (--column): {role!r} is nothing a column can hold. {remedy}")


def _give(role: str, places: list[int], vocabulary: Vocabulary, roles: Roles) -> None:
    if role == "culture":
        roles.culture = places
    elif len(places) > 1 and [role] == vocabulary.stages:
        roles.wide = places
    elif len(places) > 1:
        raise LpafitError(f"columns (--column): {role} takes one column, not {len(places)}.")
    elif role == "time":
        roles.times = places
    elif role not in (vocabulary.level, vocabulary.count):
        roles.values[role] = places[0]


def _places(role: str, asked: tuple[str, ...], raw: Raw) -> list[int]:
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


def _to_ignore(name: str, raw: Raw, vocabulary: Vocabulary) -> set[int]:
    """The column of that heading, or else those that would be taken for that role."""
    if name in vocabulary.roles and name not in raw.headings:
        return {n for n, heading in enumerate(raw.headings) if name in vocabulary.meanings(heading)}
    if (place := look_up(name, raw.headings)) is None:
        raise LpafitError(
            f"{raw.name} has no column {name!r} to ignore. {suggestion(name, raw.headings)}"
        )
    return {place}


def _ranks(role: str, raw: Raw, among: list[int], vocabulary: Vocabulary) -> dict[int, int]:
    """The columns whose headings fit a role. One of words gives way to one of numbers."""
    ranks = {n: r for n in among if (r := vocabulary.meanings(raw.headings[n]).get(role))}
    if len(ranks) > 1:
        return {n: r for n, r in ranks.items() if mostly_figures(raw.columns[n])} or ranks
    return ranks


def best_for(
    role: str, raw: Raw, among: list[int], vocabulary: Vocabulary, account: Account
) -> int | None:
    """The column whose heading fits a role best."""
    ranks = _ranks(role, raw, among, vocabulary)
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


def _holds_names(raw: Raw, index: int, vocabulary: Vocabulary, roles: Roles) -> bool:
    """Whether a column such as "Population" names cultures, although it could head counts."""
    heading = raw.headings[index]
    if word_among(heading, CULTURE_WORDS) is None or not vocabulary.meanings(heading):
        return False
    codes, names = labels(raw.columns[index])
    in_blocks = len(names) <= len(raw) / 2 and not (np.diff(codes) < 0).any()
    return not mostly_figures(raw.columns[index]) or (in_blocks and bool(_spare_counts(raw, roles)))


def _times(raw: Raw, vocabulary: Vocabulary, roles: Roles) -> list[int]:
    if roles.tidy and 1 not in roles.taken() and mostly_figures(raw.columns[1]):
        return [1]
    free = [n for n in range(len(raw.headings)) if n not in roles.taken()]
    ranks = _ranks("time", raw, free, vocabulary)
    # Beside a word for time, T is a temperature.
    found = [n for n in ranks if ranks[n] >= QUALIFIED_WORD] or list(ranks)
    months = [n for n in free if key(raw.headings[n]) == "month" and n not in found]
    return found + months or [n for n in free[:1] if _holds_years(raw, n)]


def _holds_years(raw: Raw, index: int) -> bool:
    """Whether a column without a heading, such as R's row names, runs through years or dates."""
    if not is_unnamed(raw.headings[index]) or not mostly_figures(raw.columns[index]):
        return False
    names = [name for name in labels(raw.columns[index])[1] if kind(name) == FIGURE]
    return holds_dates(raw.columns[index]) or are_years(names)


def _long_layout(raw: Raw, vocabulary: Vocabulary, options: Options) -> tuple[int, int] | None:
    """A column that names the stage and one that counts it, where no stage has its own."""
    pair, found = (vocabulary.level, vocabulary.count), []
    if any(options.columns.get(name) == () for name in pair):
        return None
    asked = any(name in options.columns for name in pair)
    given = {look_up(h, raw.headings) for headings in options.columns.values() for h in headings}
    own = {role for heading in raw.headings for role in vocabulary.meanings(heading)}
    if not asked and len(vocabulary.stages) > 1 and own >= set(vocabulary.stages):
        return None
    free = [n for n in range(len(raw.headings)) if n not in given]
    for role in pair:
        ranks = {n: vocabulary.meanings(raw.headings[n]).get(role) for n in free}
        places = [n for n in free if ranks[n] and n not in found]
        if role in options.columns:
            places = _places(role, options.columns[role], raw)
        elif role == vocabulary.level:
            places = [n for n in places if not mostly_figures(raw.columns[n])]
        if len(places) > 1 or (asked and not places):
            raise LpafitError(
                f"{raw.name} seems to have a row for each stage, but which column is the {role}? "
                f"Name one, as in {column_option(role, raw.headings[(places or [-1])[0]])}."
            )
        if not places:
            return None
        found.append(places[0])
    return found[0], found[1]


def _spare_counts(raw: Raw, roles: Roles) -> list[int]:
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


def _name_cultures(headings: list[str]) -> bool:
    """Whether headings are a run of names: A, B, C; or 1, 2, 3; or Pond north, Pond south."""
    parts = [words(heading) for heading in headings]
    if len(set(parts)) < max(2, len(parts)) or len({len(own) for own in parts}) > 1:
        return False
    if any(sorted(headings) == list(abc[: len(parts)]) for abc in _ALPHABETS):
        return True
    places = list(zip(*parts, strict=True))
    varying = [word for place in places if len(set(place)) > 1 for word in place]
    stem = [place[0] for place in places if len(set(place)) == 1]
    if any(word_among(word, CULTURE_WORDS) is not None for word in stem):
        return True
    return all(word.isdigit() or (len(word) == 1 and bool(stem)) for word in varying)


def _wide_layout(raw: Raw, vocabulary: Vocabulary, roles: Roles, account: Account) -> list[int]:
    spare = _spare_counts(raw, roles) if roles.times else []
    totals = [n for n in spare if is_summary(raw.headings[n]) and len(raw.headings[n]) > 1]
    totals = [n for n in totals if key(raw.headings[n]) != "count"]
    spare = [n for n in spare if n not in totals]
    if all(raw.headings[n] in vocabulary.values for n in spare):
        return []
    for found in (spare, [n for n in spare if raw.headings[n] not in vocabulary.parameters]):
        if _name_cultures([raw.headings[n] for n in found]):
            stage = vocabulary.stages[0]
            account.notes.append(
                f"Each of the columns {raw.named(found)} is read as a culture. To read one alone, "
                f"give {column_option(stage, raw.headings[found[0]])}."
            )
            roles.ignored.update(totals)
            return found
    return []


def _take_last_count(raw: Raw, stage: str, roles: Roles, account: Account) -> None:
    spare = _spare_counts(raw, roles)
    headings = [raw.headings[n] for n in spare]
    if len(spare) > 1:
        raise NoColumn(
            f"{raw.name}: any of the columns {raw.named(spare)} could hold the counts. Choose one, "
            f"as in {column_option(stage, headings[0])}. If each is a culture, list them all, as "
            f"in {column_option(stage, *headings[:3])}."
        )
    if spare:
        roles.values[stage] = spare[0]
        account.notes.append(
            f"{stage} is read from {headings[0]!r}, the only column of numbers that is left."
        )


def _require(raw: Raw, vocabulary: Vocabulary, options: Options, roles: Roles) -> None:
    seen = f"Its columns are {raw.named(range(len(raw.headings)), 20) or 'none'}."
    absent = [stage for stage in vocabulary.stages if stage not in roles.values]
    if not roles.times and options.columns.get("time") != () and (len(absent) < 2 or roles.long):
        raise LpafitError(
            f"{raw.name} has no column for the time. {seen} Name it, as in "
            f"{column_option('time', 'HEADING')}. If each row is simply the next census, give "
            f"{column_option('time')}."
        )
    if absent and not (roles.long or roles.wide):
        model = vocabulary.model.name
        alone = len(absent) == len(vocabulary.stages) > 1
        raise NoColumn(
            f"{raw.name} has no column for {listing(absent)}, of the model {model!r}. {seen} Name "
            f"each, as in {column_option(absent[0], 'HEADING')}."
            + (
                " For one count a census, use a model such as model='ricker' (--model ricker)."
                if alone
                else ""
            )
        )


def is_row_names(raw: Raw, index: int) -> bool:
    """Whether a column is only the numbering of rows that R or pandas wrote first."""
    if index or not (is_unnamed(raw.headings[0]) or raw.headings[0] == "X"):
        return False
    names = labels(raw.columns[0])[1]
    numbered = len(names) == len(raw) and all(name.isdigit() for name in names)
    return numbered or bool(np.all(kinds(raw.columns[0]) == EMPTY))
