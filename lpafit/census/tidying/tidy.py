"""From a table with headings to a tidy one: the steps of reading, in their order."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lpafit.census.cells.kinds import shown
from lpafit.census.cells.numerals import Numerals
from lpafit.census.files.raw import Account, Mask, Raw
from lpafit.census.layouts import across, long, pairs, species, wide
from lpafit.census.layouts.rows import Rows
from lpafit.census.options import Options, column_option, option, select_option
from lpafit.census.table import AFTER
from lpafit.census.tidying import selection, values
from lpafit.census.tidying.asides import censuses_only
from lpafit.census.tidying.assigning import assign
from lpafit.census.tidying.cultures import Cultures, combine, identify, natural_ranks
from lpafit.census.tidying.headings import NEXT, Vocabulary, is_summary
from lpafit.census.tidying.roles import Roles, is_unnamed
from lpafit.census.tidying.schedule import elapsed
from lpafit.census.tidying.snapping import on_schedule
from lpafit.census.tidying.times import Clock, compare_clocks, read_clock
from lpafit.common.errors import LpafitError
from lpafit.common.text import counted, listing

_MANY = 200  # cultures, which are more likely a database than one experiment


def tidy(raw: Raw, vocabulary: Vocabulary, options: Options, account: Account) -> pd.DataFrame:
    """The table that `Census` describes."""
    if line := across.recognise(raw, vocabulary, options):
        raw, options = across.stacked(raw, line, vocabulary, options, account)
    roles = assign(raw, vocabulary, options, account)
    values.note_left_out(raw, vocabulary, roles, account)
    if not line:
        raw = censuses_only(raw, vocabulary, roles, account)
    raw, wanted_cultures = selection.selected(raw, roles, options, account)
    account.simulated |= values.says_simulated(raw)
    telling = {*roles.values.values(), *roles.counts(vocabulary)}
    numerals = Numerals(raw, telling, options.decimal, account)
    clock, cultures = _clock_and_cultures(raw, vocabulary, roles, numerals, options, account)
    _drop_miscased(raw, vocabulary, roles, clock, cultures, account)
    account.reading.insert(0, _columns_taken(raw, vocabulary, roles, clock, cultures))

    account.time_name = _own_word(raw, clock.columns, "time", account.time_name)
    account.culture_name = _own_word(raw, cultures.columns, "culture", account.culture_name)

    rows = _rows(raw, vocabulary, roles, clock, cultures, numerals)
    for name in vocabulary.parameters:
        if name in roles.values:
            heading = raw.headings[roles.values[name]]
            values.announce(name, heading, rows.values[name], options, account)
    if roles.long:
        rows = long.from_long(rows, raw, roles.long, numerals, vocabulary, options, account)
    elif roles.wide:
        rows = wide.from_wide(rows, raw, roles.wide, vocabulary, numerals)
    elif roles.ends:
        rows = pairs.from_pairs(rows, raw, roles, vocabulary, numerals, account)
    if wanted_cultures is not None:
        rows = selection.by_culture(rows, wanted_cultures, raw.name, options, account)

    rows = _sorted(rows)
    after = _second_listings(rows, raw, cultures, options, account)
    if clock.dated:
        rows = replace(rows, time=elapsed(rows.time, rows.culture, raw, rows.origin, account))
    elif clock.columns:
        heading = raw.headings[clock.columns[0]]
        time = on_schedule(rows.time, rows.culture, heading, raw, rows.origin, account)
        rows = replace(rows, time=time)
    _note_oddities(rows, raw, vocabulary, account)
    _note_blank_species(rows, vocabulary, account)
    return _frame(rows, after, vocabulary)


def _clock_and_cultures(
    raw: Raw,
    vocabulary: Vocabulary,
    roles: Roles,
    numerals: Numerals,
    options: Options,
    account: Account,
) -> tuple[Clock, Cultures]:
    if roles.ends:
        named = identify(raw, vocabulary, roles, None, account) if roles.culture else None
        return Clock(np.zeros(len(raw)), False, []), pairs.one_each(raw, named)
    level, names = (
        long.level_codes(raw, roles.long[0]) if roles.long else (np.zeros(len(raw), int), [])
    )
    if not roles.times:
        cultures = identify(raw, vocabulary, roles, None, account)
        order = pd.Series(level).groupby(combine(cultures.codes, level)).cumcount()
        skipped = (np.diff(raw.rows) > 1) & (np.diff(cultures.codes) == 0)
        if raw.from_file and skipped.any():
            raise LpafitError(
                f"{raw.name}, before {raw.where([int(skipped.argmax()) + 1])}: without times, a "
                "row that holds no counts may or may not be a census. Add a column for the time."
            )
        return Clock(order.to_numpy(dtype=float), False, []), cultures
    clock = read_clock(raw, roles.times, numerals, options)
    slots = combine(pd.factorize(clock.values)[0], level)
    if AFTER in roles.values:
        flags = values.read_value(raw, AFTER, roles.values[AFTER], vocabulary, numerals)
        slots = combine(slots, flags.astype(np.intp))
    cultures = identify(raw, vocabulary, roles, slots, account)
    if roles.long and len(vocabulary.observed) > 1:
        cultures = species.kept_apart(
            raw, cultures, (level, names), vocabulary, roles, numerals, account
        )
    if len(cultures.names) > _MANY and roles.culture is None and len(cultures.columns) == 1:
        heading = raw.headings[cultures.columns[0]]
        account.advice = (
            f"The column {heading!r} tells {len(cultures.names):,} series apart. If they are "
            f"unrelated, choose one, as in {select_option(heading, cultures.names[0])}, or "
            f"analyse each with `survey` and {option('by', heading)}."
        )
    if clock.others:
        by_time = np.lexsort((clock.values, cultures.codes))
        compare_clocks(raw, clock, by_time, cultures.codes, numerals, account)
    return clock, cultures


def _drop_miscased(
    raw: Raw,
    vocabulary: Vocabulary,
    roles: Roles,
    clock: Clock,
    cultures: Cultures,
    account: Account,
) -> None:
    if any(vocabulary.miscased(role, raw.headings[n]) for role, n in roles.values.items()):
        order = np.lexsort((clock.values, cultures.codes))
        follows = (np.diff(cultures.codes[order]) == 0) & (np.diff(clock.values[order]) > 0)
        # With a transition in each row, the rows are all that can be compared.
        values.drop_miscased(raw, order, follows | bool(roles.ends), vocabulary, roles, account)


def _own_word(raw: Raw, columns: list[int], ours: str, earlier: str) -> str:
    """The heading of a role's one column. A tidy table has ours, and remembers the user's."""
    if len(columns) != 1:
        return ""
    heading = raw.headings[columns[0]]
    if is_unnamed(heading):
        return "year" if ours == "time" else ""
    return earlier or ours if heading == ours else heading


def _columns_taken(
    raw: Raw, vocabulary: Vocabulary, roles: Roles, clock: Clock, cultures: Cultures
) -> str:
    taken = {"culture": cultures.columns, "time": clock.columns, vocabulary.observed[0]: roles.wide}
    taken |= {role: [roles.values[role]] for role in vocabulary.values if role in roles.values}
    taken |= {NEXT + role: [index] for role, index in roles.ends.items()}
    own = [role for role, places in taken.items() if [raw.headings[n] for n in places] == [role]]
    parts = [f"{role} is {raw.named(at)}" for role, at in taken.items() if at and role not in own]
    if own:
        parts.append(f"{', '.join(own)} as headed")
    said = f"Columns: {'; '.join(parts) or 'the long layout'}."
    if vocabulary.hidden:
        said += f" Taken as not counted: {listing(vocabulary.hidden, 30)}."
    if roles.ends:
        return f"{said} Each row is one transition."
    if len(cultures.names) == 1 and not cultures.columns and not roles.wide:
        said += " The table is one series."
    return said if clock.columns else f"{said} Each row is the next census."


def _rows(
    raw: Raw,
    vocabulary: Vocabulary,
    roles: Roles,
    clock: Clock,
    cultures: Cultures,
    numerals: Numerals,
) -> Rows:
    read = {
        role: values.read_value(raw, role, index, vocabulary, numerals)
        for role, index in roles.values.items()
    }
    used = {*roles.values.values(), *roles.ends.values(), *roles.wide, *(roles.long or ())}
    # Parts of a name or a date stay, since each means something on its own.
    for columns in (cultures.columns, clock.columns):
        used.update(columns if len(columns) == 1 else ())
    if clock.dated and len(clock.columns) == 1 and raw.headings[clock.columns[0]] != "time":
        used.discard(clock.columns[0])
    kept = values.kept_columns(raw, used, vocabulary, numerals)
    return Rows(
        culture=cultures.codes,
        names=cultures.names,
        time=clock.values,
        origin=np.arange(len(raw)),
        values=read,
        kept=kept,
    )


def _sorted(rows: Rows) -> Rows:
    keys = (rows.time, natural_ranks(rows.names)[rows.culture])
    return rows.take(np.lexsort((rows.values[AFTER], *keys) if AFTER in rows.values else keys))


def _second_listings(
    rows: Rows, raw: Raw, cultures: Cultures, options: Options, account: Account
) -> Mask:
    """The rows that give the state after a manipulation. Any other repeated time is refused."""
    within = np.diff(rows.culture) == 0
    if not (within & (np.diff(rows.time) > 0)).any():
        raise LpafitError(
            f"There are too few transitions in {raw.name}: no culture was counted at two times. "
            f"{account.reading[0]} If that is wrong, name the columns, as in "
            f"{column_option('culture', 'HEADING')}."
        )
    again = np.append(False, within & (np.diff(rows.time) == 0))
    flagged = rows.values.get(AFTER, np.zeros(len(again), bool))
    thrice = again & np.append(False, (again | flagged)[:-1])
    unflagged = again & ~flagged
    wrong = thrice | (unflagged & (options.duplicates == "error"))
    if wrong.any():
        at = int(wrong.argmax())
        listed = (rows.culture == rows.culture[at]) & (rows.time == rows.time[at])
        headings = [raw.headings[index] for index in cultures.columns]
        twice, pair = int(listed.sum()) == 2, ""
        if not cultures.columns and len(rows.names) == 1:
            pair = "No column holds the names of cultures, so the table is read as one series. "
        if twice:
            rule = option("duplicates", "before-after")
            pair += f"If they are the counts before and after a manipulation, give {rule}. "
        raise LpafitError(
            f"{raw.name}: culture {rows.names[rows.culture[at]]!r} has one time listed "
            f"{'twice' if twice else f'{listed.sum():,} times'}, in "
            f"{' and '.join(map(raw.quote, rows.origin[listed][:3]))}. {pair}"
            "If they are different cultures, list the columns that tell them apart, as in "
            f"{column_option('culture', 'HEADING', *headings)}. Otherwise correct the time, or "
            "delete a row."
        )
    backwards = within & (np.diff(rows.origin) < 0)
    if unflagged.any() and backwards.sum() > (within & ~backwards & ~again[1:]).sum() / 2:
        raise LpafitError(
            f"{raw.name}, {raw.where(rows.origin[unflagged][:1])}: a time is listed twice, and the "
            "rows are not in order of time, so nothing tells before from after. Sort them, oldest "
            f"first, or add a column {AFTER} that is True on each row after a manipulation."
        )
    if unflagged.any():
        account.notes.append(
            f"{counted(int(unflagged.sum()), 'time is', 'times are')} listed twice. The first row "
            "ends a transition, and the second starts the next: "
            f"{raw.where(np.unique(rows.origin[unflagged]))}."
        )
    return again | flagged


def _holes(known: Mask, first: Mask) -> Mask:
    """Lone blanks before a filled cell of the same culture."""
    filled_after = np.append((known & ~first)[1:], False)
    return ~known & filled_after & (first | np.append(False, known[:-1]))


def _note_oddities(rows: Rows, raw: Raw, vocabulary: Vocabulary, account: Account) -> None:
    """Note what is allowed, but more often a slip than meant."""
    first = np.append(True, np.diff(rows.culture) != 0)
    estimable = [name for name, p in vocabulary.model.parameters.items() if p.value is None]
    for role, column in rows.values.items():
        known = ~pd.isna(column)
        if role in vocabulary.observed and not known.any():
            account.notes.append(f"Every count of {role} is missing.")
        elif role in vocabulary.covariates and not known.any():
            account.notes.append(f"The covariate {role} is blank throughout.")
        elif role in vocabulary.parameters and known.any() and not known[~first].any():
            account.notes.append(
                f"{role} is given at the first census of a culture only, so it is set for that "
                "one step. If it holds throughout, write it on every row."
            )
        elif role in estimable and (holes := _holes(known, first)).any():
            account.notes.append(
                f"{role} is blank in {raw.where(np.unique(rows.origin[holes]))}, although the "
                "culture has it set on the rows around. It is estimated for that step; if it was "
                "set, write it in."
            )
    if len(lone := np.flatnonzero(np.bincount(rows.culture) == 1)):
        account.notes.append(
            f"Counted once only, and so of no use: {listing(shown(rows.names[n]) for n in lone)}. "
            "Check that no culture's name is misspelt."
        )
    for name in rows.names:
        if len(name) > 3 and is_summary(name):
            account.notes.append(f"{name!r} is read as a culture. If it is none, delete its rows.")


def _note_blank_species(rows: Rows, vocabulary: Vocabulary, account: Account) -> None:
    """A blank column in a monoculture is more often meant as 0 than as missing."""
    if len(vocabulary.observed) < 2:
        return
    present = np.bincount(rows.culture) > 0
    blank = {
        stage: present & (np.bincount(rows.culture, ~np.isnan(rows.values[stage])) == 0)
        for stage in vocabulary.observed
    }
    for stages in vocabulary.absent_sets if any(own.any() for own in blank.values()) else ():
        lacking = np.flatnonzero(np.all([blank[stage] for stage in stages], axis=0))
        if 0 < len(lacking) < present.sum() and len(stages) < len(blank):
            account.notes.append(
                f"{listing(stages)} is missing throughout "
                f"{listing(repr(rows.names[n]) for n in lacking)}. If it was never added there, "
                "write 0; as it is, what depends on it cannot be fitted."
            )


def _frame(rows: Rows, after: Mask, vocabulary: Vocabulary) -> pd.DataFrame:
    names = pd.Series(rows.names).array
    columns = {"culture": names[rows.culture], "time": rows.time}
    for name in vocabulary.columns:
        columns[name] = rows.values[name] if name in rows.values else np.full(len(after), np.nan)
    columns |= {role: column for role, column in rows.values.items() if role != AFTER}
    columns |= rows.kept
    if after.any():
        columns[AFTER] = after
    return pd.DataFrame(columns, copy=False)
