"""Giving each column its role: what the user said first, and then by the headings."""

from lpafit.census.cells.dates import are_years, holds_dates
from lpafit.census.cells.kinds import FIGURE, TEXT, kind, kinds, labels, mostly_figures
from lpafit.census.files.grid import numbers_rows
from lpafit.census.files.raw import Account, Raw
from lpafit.census.layouts import long, pairs, wide
from lpafit.census.options import Options, column_option
from lpafit.census.table import AFTER
from lpafit.census.tidying.headings import (
    CULTURE_WORDS,
    NEXT,
    QUALIFIED_WORD,
    SPECIES_WORDS,
    Vocabulary,
    is_derived,
    is_time_word,
    key,
    says_count,
    word_among,
)
from lpafit.census.tidying.roles import (
    NoColumn,
    Roles,
    best_for,
    in_blocks,
    is_row_names,
    is_unnamed,
    look_up,
    places_of,
    ranks_for,
    remedy_for,
    spare_counts,
)
from lpafit.common.checks import suggestion
from lpafit.common.errors import LpafitError
from lpafit.common.text import listing


def assign(raw: Raw, vocabulary: Vocabulary, options: Options, account: Account) -> Roles:
    """The roles of a table's columns."""
    first = ["culture", "time", *vocabulary.columns]
    roles = Roles(tidy=raw.headings[: len(first)] == first)
    selected = (look_up(name, raw.headings) for name in options.select)
    roles.selected = {place for place in selected if place is not None}
    if not roles.tidy or options.columns.get(vocabulary.level):
        roles.long = long.recognise(raw, vocabulary, options)
    _obey(raw, vocabulary, options, roles)
    _by_headings(vocabulary.covariates, raw, vocabulary, roles, account)
    roles.times = roles.times or _times(raw, vocabulary, roles)
    pairs.recognise(raw, vocabulary, roles, account)
    single = len(vocabulary.observed) == 1
    if single and not roles.counts(vocabulary):
        roles.wide = wide.recognise(raw, vocabulary, roles, account)
    stages = [] if roles.long or roles.wide else vocabulary.observed
    others = [*vocabulary.counted, *vocabulary.parameters, AFTER]
    _by_headings([*stages, *others], raw, vocabulary, roles, account)
    timed = bool(roles.times or roles.ends or "time" in options.columns)
    if single and timed and not roles.counts(vocabulary):
        _take_only_count(raw, vocabulary, roles, account)
    _require(
        raw,
        vocabulary,
        roles,
        timed=bool(roles.times or roles.ends) or options.columns.get("time") == (),
    )
    return roles


def _by_headings(
    wanted: list[str], raw: Raw, vocabulary: Vocabulary, roles: Roles, account: Account
) -> None:
    if not wanted:
        return
    names = {n for n in range(len(raw.headings)) if _holds_names(raw, n, vocabulary, roles)}
    for role in wanted:
        if role not in roles.values:
            free = [n for n in roles.free(raw) if n not in names or role in vocabulary.covariates]
            if (found := best_for(role, raw, free, vocabulary, account)) is not None:
                roles.values[role] = found


def _obey(raw: Raw, vocabulary: Vocabulary, options: Options, roles: Roles) -> None:
    used: dict[int, str] = {}
    settings = {*vocabulary.parameters, *vocabulary.covariates}
    for role, asked in sorted(options.columns.items(), key=lambda item: not item[1]):
        if not asked:
            roles.ignored |= _to_ignore(role, raw, vocabulary) - set(used)
            roles.culture = [] if role == "culture" else roles.culture
            continue
        _check_role(role, asked[0], vocabulary)
        if roles.long and role in vocabulary.names and look_up(asked[0], raw.headings) is None:
            continue  # it is a name in the stage column
        found = places_of(role, asked, raw)
        for place in found:
            # A treatment's parameter may also tell cultures apart, and a trend reads the year.
            other = used.setdefault(place, role)
            if other != role and {other, role} - settings not in ({"culture"}, {"time"}):
                raise LpafitError(
                    f"columns (--column) takes {raw.named([place])} for both {other} and {role}. "
                    "Give each a column of its own."
                )
        roles.given.update(found)
        _give(role, found, vocabulary, roles)


def _check_role(role: str, heading: str, vocabulary: Vocabulary) -> None:
    if role not in vocabulary.roles:
        turned = f"Write {column_option(heading, role)}."
        remedy = turned if heading in vocabulary.roles else suggestion(role, vocabulary.roles)
        raise LpafitError(f"columns (--column): {role!r} is nothing a column can hold. {remedy}")


def _give(role: str, places: list[int], vocabulary: Vocabulary, roles: Roles) -> None:
    if role == "culture":
        roles.culture = places
    elif len(places) > 1 and [role] == vocabulary.observed:
        roles.wide = places
    elif len(places) > 1:
        raise LpafitError(f"columns (--column): {role} takes one column, not {len(places)}.")
    elif role == "time":
        roles.times = places
    elif role in vocabulary.hidden:
        roles.ignored.update(places)
    elif role.startswith(NEXT):
        roles.ends[role.removeprefix(NEXT)] = places[0]
    elif role not in (vocabulary.level, vocabulary.count):
        roles.values[role] = places[0]


def _to_ignore(name: str, raw: Raw, vocabulary: Vocabulary) -> set[int]:
    """The column of that heading, or else those that would be taken for that role."""
    if name in vocabulary.roles and name not in raw.headings:
        return {n for n, heading in enumerate(raw.headings) if name in vocabulary.meanings(heading)}
    if (place := look_up(name, raw.headings)) is None:
        raise LpafitError(
            f"{raw.name} has no column {name!r} to ignore. {suggestion(name, raw.headings)}"
        )
    return {place}


def _holds_names(raw: Raw, index: int, vocabulary: Vocabulary, roles: Roles) -> bool:
    """Whether a column such as "Population" or "Species 1" holds names, and not their counts."""
    heading, column = raw.headings[index], raw.columns[index]
    if not vocabulary.meanings(heading):
        return False
    if word_among(heading.rstrip("0123456789"), SPECIES_WORDS) is not None:
        return bool((kinds(column) == TEXT).any() and not (kinds(column) == FIGURE).any())
    if word_among(heading, CULTURE_WORDS) is None:
        return False
    return not mostly_figures(column) or (in_blocks(column) and bool(spare_counts(raw, roles)))


def _times(raw: Raw, vocabulary: Vocabulary, roles: Roles) -> list[int]:
    if roles.tidy and 1 not in roles.taken() and mostly_figures(raw.columns[1]):
        return [1]
    free = roles.free(raw)
    ranks = ranks_for("time", raw, free, vocabulary)
    # Beside a word for time, T is a temperature.
    found = [n for n in ranks if ranks[n] >= QUALIFIED_WORD] or list(ranks)
    months = [n for n in free if key(raw.headings[n]) == "month" and n not in found]
    covariates = [roles.values[name] for name in vocabulary.covariates if name in roles.values]
    return (
        found + months
        or [n for n in free[:1] if _holds_years(raw, n)]
        or [n for n in covariates if is_time_word(raw.headings[n])]
    )


def _holds_years(raw: Raw, index: int) -> bool:
    """Whether a column without a heading, such as R's row names, runs through years or dates."""
    if not is_unnamed(raw.headings[index]) or not mostly_figures(raw.columns[index]):
        return False
    names = [name for name in labels(raw.columns[index])[1] if kind(name) == FIGURE]
    return holds_dates(raw.columns[index]) or are_years(names)


def _candidate_counts(raw: Raw, vocabulary: Vocabulary, roles: Roles) -> list[int]:
    """The likeliest kind of column for the counts of a model that counts one thing."""
    several = len(vocabulary.model.stages) > 1
    uncounted = set(vocabulary.hidden if several else ())
    numeric = [
        n
        for n in roles.free(raw)
        if mostly_figures(raw.columns[n])
        and not (is_derived(raw.headings[n]) or is_row_names(raw, n) or holds_dates(raw.columns[n]))
        and not uncounted & set(vocabulary.meanings(raw.headings[n]))
    ]
    spare = [n for n in spare_counts(raw, roles) if n in numeric]
    # A heading such as "colony" may stand over counts, unless its cells run in blocks as names do.
    others = [
        n
        for n in numeric
        if n not in spare
        and (is_unnamed(raw.headings[n]) or word_among(raw.headings[n], CULTURE_WORDS) is not None)
        and not in_blocks(raw.columns[n])
    ]
    worded = [n for n in spare + others if says_count(raw.headings[n])]
    letters = [n for role, n in roles.values.items() if vocabulary.miscased(role, raw.headings[n])]
    found = worded or spare or others or [n for n in letters if n not in roles.given]
    if len(found) < 2:
        return found
    return [n for n in found if n not in roles.selected and _may_be_counts(raw, n)] or found


def _may_be_counts(raw: Raw, index: int) -> bool:
    """Counts change, are never negative, and do not number the rows."""
    names = [name for name in labels(raw.columns[index])[1] if kind(name) == FIGURE]
    numbering = len(names) == len(raw) > 4 and numbers_rows(names)
    return len(names) > 1 and not numbering and not any(name[0] in "-−" for name in names)


def _take_only_count(raw: Raw, vocabulary: Vocabulary, roles: Roles, account: Account) -> None:
    stage, found = vocabulary.observed[0], _candidate_counts(raw, vocabulary, roles)
    if not found:
        return
    headings = [raw.headings[n] for n in found]
    if len(found) > 1:
        error = NoColumn(
            f"{raw.name}: any of the columns {raw.named(found)} could hold the counts. Choose one, "
            f"as in {column_option(stage, headings[0])}. If each is a culture, list them all, as "
            f"in {column_option(stage, *headings[:3])}."
            + ("" if roles.times else f" {pairs.advice(stage, headings[1])}")
        )
        error.candidates = tuple(headings)
        raise error
    roles.values = {role: n for role, n in roles.values.items() if n != found[0]}
    roles.values[stage] = found[0]
    why = "that looks like counts" if spare_counts(raw, roles) else "of numbers that is left"
    account.notes.append(f"{stage} is read from {headings[0]!r}, the only column {why}.")


def _require(raw: Raw, vocabulary: Vocabulary, roles: Roles, *, timed: bool) -> None:
    seen = f"Its columns are {raw.named(range(len(raw.headings)), 20) or 'none'}."
    absent = [stage for stage in vocabulary.observed if stage not in roles.values]
    if not timed and (len(absent) < 2 or roles.long):
        remedy = f"If each row is simply the next census, give {column_option('time')}."
        single = len(vocabulary.observed) == 1
        spare = spare_counts(raw, roles)
        spare += [n for role, n in roles.values.items() if single and role in vocabulary.parameters]
        # Read as a series, the starts of separate transitions would fit well and mean nothing.
        if len(spare) > len(absent) and not roles.long:
            end = raw.headings[max(spare)] if single and len(spare) <= 2 else "HEADING"
            remedy = pairs.advice(vocabulary.observed[0], end)
        raise LpafitError(
            f"{raw.name} does not look like a census: it has no column for the time. {seen} Name "
            f"it, as in {column_option('time', 'HEADING')}. {remedy}"
        )
    model = vocabulary.model.name
    if absent and not (roles.long or roles.wide):
        raise NoColumn(
            f"{raw.name} has no column for {listing(absent)}, of the model {model!r}. {seen} Name "
            f"each, as in {column_option(absent[0], 'HEADING')}.{remedy_for(absent, vocabulary)}"
        )
    lacking = [name for name in vocabulary.covariates if name not in roles.values]
    if lacking and not roles.long:
        raise LpafitError(
            f"{raw.name} has no column for the covariate {lacking[0]}, which the model {model!r} "
            f"needs. {seen} Add one, or name it, as in {column_option(lacking[0], 'HEADING')}."
        )
