"""Rows that are no census (comments, units, totals, notes), and blanks that mean "ditto"."""

import numpy as np

from lpafit.census.cells.kinds import (
    EMPTY,
    FIGURE,
    MISSING,
    TEXT,
    each,
    kinds,
    label,
    labels,
    shown,
)
from lpafit.census.files.grid import is_comment
from lpafit.census.files.raw import Account, Mask, Positions, Raw
from lpafit.census.tidying.headings import (
    CULTURE_WORDS,
    DESIGN_WORDS,
    Vocabulary,
    is_summary,
    key,
    says_count,
    word_among,
)
from lpafit.census.tidying.roles import Roles
from lpafit.common.errors import LpafitError

_DITTO = ('"', "''", "〃", "”", "ditto")


def censuses_only(raw: Raw, vocabulary: Vocabulary, roles: Roles, account: Account) -> Raw:
    """The rows that are censuses, each with its own culture and time."""
    counts = roles.counts(vocabulary)
    if raw.from_file:
        raw = raw.take(~_comments(raw, account))
    found = np.array([kinds(column) for column in raw.columns])
    counted, timed = (found[counts] == FIGURE).any(axis=0), _timed(found, roles)
    totals = _totals(raw, found, roles, counted & timed) & counted
    if totals.any():
        account.notes.append(f"Left out as totals or means: {raw.where(np.flatnonzero(totals))}.")
    counted &= ~totals
    wordy = (found == TEXT).any(axis=0) & ~counted & ~totals
    wordy &= ~timed | _footers(raw, found, counts, counted)
    # A culture's name may have a row to itself, above its censuses.
    heads = wordy & ((found != EMPTY).sum(axis=0) == 1)
    if roles.times:
        wordy &= raw.from_file | heads
        empty = (found[counts] <= MISSING).all(axis=0) & (found[roles.times] <= MISSING).all(axis=0)
    else:
        # Where the order of the rows is the time, one without counts is still a census.
        wordy &= raw.from_file & (found[counts] != MISSING).all(axis=0)
        empty = np.zeros(len(raw), bool)
    headed = (found[[*roles.times, *counts]] == TEXT).all(axis=0)
    _account_for_words(raw, wordy, counted, headed, account)
    census = ~(totals | wordy | empty)
    if not census.any():
        raise LpafitError(f"{raw.name} has headings but no rows of counts. Add the censuses.")
    keep = census | heads
    raw = _carry_down(raw.take(keep), found[:, keep], census[keep], roles, account)
    raw = raw.take(census[keep])
    _check_short_rows(raw, roles, counts, account)
    return raw


def _timed(found: np.ndarray, roles: Roles) -> Mask:
    if not roles.times:
        return np.zeros(found.shape[1], bool)
    return np.asarray((found[roles.times] == FIGURE).any(axis=0))


def _comments(raw: Raw, account: Account) -> Mask:
    marked = each(raw.columns[0], is_comment)
    if not marked.any():
        return marked
    figures = sum(kinds(column) == FIGURE for column in raw.columns)
    like_data = marked & (figures > 1)
    if not (~marked & (figures > 1) & (raw.columns[0] != "")).any():
        return marked & ~like_data  # the cultures are called #1, #2 and so on
    if like_data.any():
        where = raw.where(np.flatnonzero(like_data))
        account.notes.append(f"Left out as comments, although they hold numbers: {where}.")
    if (prose := marked & ~like_data).any():
        account.reading.append(f"Left out as comments: {raw.where(np.flatnonzero(prose))}.")
    return marked


def _totals(raw: Raw, found: np.ndarray, roles: Roles, whole: Mask) -> Mask:
    """Rows that say "total" or the like and have no time, or say it once, first and at the end."""
    totals, timed = np.zeros(len(raw), bool), _timed(found, roles)
    first = (found != EMPTY).argmax(axis=0)
    for index, column in enumerate(raw.columns):
        if not (found[index] == TEXT).any():
            continue
        codes, names = labels(column)
        says = np.array([is_summary(name) for name in names])[codes]
        if roles.wide and not roles.times:
            # Under years as columns, "N" or "Count" heads the counts, unless it follows "Mean".
            counts = np.array([says_count(name) for name in names])[codes]
            says &= ~counts | (says & ~counts).any()
        once = says & (np.bincount(codes)[codes] == 1) & (first == index)
        end = np.arange(len(raw)) > np.flatnonzero(whole & ~once).max(initial=-1)
        totals |= (says & ~timed & (bool(roles.times) | once)) | (once & end)
    return totals


def _footers(raw: Raw, found: np.ndarray, counts: list[int], counted: Mask) -> Mask:
    """Rows below the last count with a word where the censuses have others: "Printed, 2024"."""
    strange = np.zeros(len(raw), bool)
    if counted[-1:].all():
        return strange
    for index in np.flatnonzero((found == TEXT).any(axis=1)):
        codes, names = labels(raw.columns[index])
        usual = np.bincount(codes[counted], minlength=len(names)) > 0
        if (found[index, counted] != EMPTY).all():
            strange |= (found[index] == TEXT) & ~usual[codes]
    strange[: np.flatnonzero(counted).max(initial=0)] = False
    return np.asarray(strange & (found[counts] == EMPTY).all(axis=0))


def _account_for_words(
    raw: Raw, wordy: Mask, counted: Mask, headed: Mask, account: Account
) -> None:
    """Say which rows of words were passed over. `headed` rows have words for time and counts."""
    inside = np.flatnonzero(counted)
    familiar = [[key(heading) for heading in raw.headings]]
    among: list[int] = []
    around: list[int] = []
    for position in np.flatnonzero(wordy).tolist():
        cells = [key(label(column[position])) for column in raw.columns]
        between = len(inside) and inside[0] < position < inside[-1]
        if not between and len(familiar) < 5:
            familiar.append(cells)  # a row of units may come again with the headings
        known = any(all(c in ("", k) for c, k in zip(cells, row, strict=True)) for row in familiar)
        if between and headed[position] and not known:
            raise LpafitError(
                f"{raw.name}, {raw.quote(position)}: another table seems to start here, under "
                "other headings. Move it elsewhere or give it the same columns; if the row is a "
                "remark, start it with #."
            )
        (among if between and not known else around).append(position)
    for positions, said in ((among, account.notes), (around, account.reading)):
        if positions:
            more = f", and {raw.where(positions[1:])}" if len(positions) > 1 else ""
            said.append(f"Not read as a census: {raw.quote(positions[0])}{more}.")


def _carry_down(raw: Raw, found: np.ndarray, census: Mask, roles: Roles, account: Account) -> Raw:
    """Fill the blanks under a culture's name, or a treatment or time, that is written once."""
    spoken_for = roles.taken() - {*(roles.culture or ()), *roles.times}
    if roles.tidy and not raw.from_file:
        spoken_for |= set(range(1, len(raw.headings)))
    starts = None
    named = [n for n, h in enumerate(raw.headings) if word_among(h, CULTURE_WORDS) is not None]
    named = named if roles.culture is None else roles.culture
    for index in [*named, *(n for n in range(len(raw.headings)) if n not in named)]:
        if index in spoken_for:
            continue
        written = found[index] != EMPTY
        if (found[index] == TEXT).any():
            written &= ~each(raw.columns[index], lambda cell: label(cell) in _DITTO)
        if written[census].all() or not written[: census.argmax() + 1].any():
            continue
        once = not (written & census)[:-1][written[1:] & census[1:]].any()
        source = np.maximum.accumulate(np.where(written, np.arange(len(raw)), 0))
        if index in named:
            if not _names_can_be_carried(raw, index, written, source):
                continue
            starts = written
        elif not (once and _is_heading_of_block(raw, index, written, starts, roles)):
            continue
        raw = raw.having(index, raw.columns[index][source])
        account.notes.append(
            f"The blank cells of the column {raw.named([index])} were filled from above "
            f"({raw.where(np.flatnonzero(~written & census))})."
        )
    return raw


def _names_can_be_carried(raw: Raw, index: int, written: Mask, source: Positions) -> bool:
    """Where names are written on most rows, a blank is a slip unless one name surrounds it."""
    codes = labels(raw.columns[index])[0]
    repeats = written.sum() - len(np.unique(codes[written]))
    if repeats <= (~written).sum():
        return True
    below = np.minimum.accumulate(np.where(written, np.arange(len(raw)), len(raw) - 1)[::-1])[::-1]
    return bool((codes[source] == codes[below]).all())


def _is_heading_of_block(
    raw: Raw, index: int, written: Mask, starts: Mask | None, roles: Roles
) -> bool:
    if index in roles.times:
        return written.sum() > 1 and not written[-1]
    if word_among(raw.headings[index], DESIGN_WORDS) is not None:
        return starts is None or not (written & ~starts).any()
    return starts is not None and starts.sum() > 1 and np.array_equal(written, starts)


def _check_short_rows(raw: Raw, roles: Roles, counts: list[int], account: Account) -> None:
    """In a row that is short of a cell, nothing shows which cell it is."""
    if raw.widths is None or not (short := raw.widths < raw.widths.max()).any():
        return
    needed = max([*roles.times, *(() if roles.wide else counts)], default=0)
    if (lacking := raw.widths <= needed).any():
        at = int(lacking.argmax())
        raise LpafitError(
            f"{raw.name}, {raw.quote(at)}: the row ends before the column "
            f"{shown(raw.headings[raw.widths[at]])}. Add the cell that it lacks, as NA if the "
            "count is missing."
        )
    account.notes.append(
        f"Fewer cells than elsewhere in {raw.where(np.flatnonzero(short))}: the last columns were "
        "read as blank."
    )
