"""The long layout with a row for each species: which were kept together, and which never added."""

import re

import numpy as np

from lpafit.census.cells.kinds import labels, mostly_figures
from lpafit.census.cells.numerals import Numerals
from lpafit.census.files.raw import Account, Mask, Positions, Raw
from lpafit.census.layouts.rows import Rows
from lpafit.census.options import column_option
from lpafit.census.tidying.cultures import Cultures, combine
from lpafit.census.tidying.headings import (
    CULTURE_WORDS,
    SPECIES_WORDS,
    TREATMENT_WORDS,
    Vocabulary,
    word_among,
)
from lpafit.census.tidying.roles import Roles
from lpafit.common.text import listing

_ALONE = re.compile(
    r"\b(mono(cult\w*|specific)?|alone|only|single|solo|pure|separate(ly)?|isolat(ed|ion))\b",
    re.IGNORECASE,
)
# An id or a label may name a species in its jar, and not the jar.
_PLACES = CULTURE_WORDS[CULTURE_WORDS.index("jar") :] + TREATMENT_WORDS


def kept_apart(
    raw: Raw,
    cultures: Cultures,
    level: tuple[Positions, list[str]],
    vocabulary: Vocabulary,
    roles: Roles,
    numerals: Numerals,
    account: Account,
) -> Cultures:
    """The cultures, split where the table shows that their species were not in one jar."""
    assert roles.long
    places = [n for n in roles.free(raw) if word_among(raw.headings[n], _PLACES) is not None]
    for index in places if roles.culture is None else ():
        own, names = labels(raw.columns[index])
        series = combine(cultures.codes, level[0])
        steady = combine(series, own).max() == series.max()
        if steady and "" not in names and combine(cultures.codes, own).max() > cultures.codes.max():
            cultures = _split(cultures, own, names, [*cultures.columns, index])
            account.notes.append(
                f"Rows that differ in {raw.named([index])} are read as different cultures. To "
                "change that, list the columns that name one, as in "
                f"{column_option('culture', 'HEADING')}."
            )
    named = word_among(raw.headings[roles.long[0]], SPECIES_WORDS) is not None
    alone = _says_alone(
        raw, [*cultures.columns, *roles.free(raw)], combine(cultures.codes, level[0])
    )
    if alone.any() and (named or all([s] in vocabulary.absent_sets for s in vocabulary.observed)):
        counts = numerals.attempt(roles.long[1])
        alive = alone if counts is None else alone & (counts > 0)
        found = np.unique(np.column_stack([cultures.codes, level[0]])[alive], axis=0)[:, 0]
        shared = np.bincount(found, minlength=len(cultures.names)) > 1
        if shared.any():
            account.notes.append(
                f"In {listing(repr(cultures.names[n]) for n in np.flatnonzero(shared))}, each "
                "species is read as a culture of its own, since the table says that it was alone."
            )
            own = np.where(shared[cultures.codes], level[0] + 1, 0)
            return _split(cultures, own, ["", *level[1]], cultures.columns)
    jars = [n for n in cultures.columns if word_among(raw.headings[n], CULTURE_WORDS) is not None]
    if named and cultures.columns and not jars and roles.culture is None:
        account.notes.append(
            f"Species with the same {raw.named(cultures.columns)} are taken to have lived "
            "together. If they did not, add a column culture that names the jar or site."
        )
    return cultures


def _says_alone(raw: Raw, columns: list[int], series: Positions) -> Mask:
    """The series that are called a monoculture on all their rows; a remark on one is no name."""
    alone = np.zeros(len(raw), bool)
    for index in columns:
        if not mostly_figures(raw.columns[index]):
            codes, names = labels(raw.columns[index])
            alone |= np.array([bool(_ALONE.search(n.replace("_", " "))) for n in names])[codes]
    return np.asarray((np.bincount(series, ~alone) == 0)[series])


def _split(cultures: Cultures, own: Positions, names: list[str], columns: list[int]) -> Cultures:
    codes = combine(cultures.codes, own)
    earlier = cultures.names if cultures.columns else [""]
    firsts = np.unique(codes, return_index=True)[1]
    parts = ((earlier[cultures.codes[row] % len(earlier)], names[own[row]]) for row in firsts)
    return Cultures(codes, ["/".join(filter(None, part)) for part in parts], columns)


def never_added(
    rows: Rows, unlisted: dict[str, Mask], vocabulary: Vocabulary, account: Account
) -> None:
    """Write 0 for a species in the cultures that have no row of it. `unlisted` is by culture."""
    if not any(own.any() for own in unlisted.values()):
        return
    for stages in vocabulary.absent_sets:
        if not set(stages) <= set(unlisted):
            continue
        lacking = np.all([unlisted[stage] for stage in stages], axis=0)
        if lacking.any():
            for stage in stages:
                rows.values[stage][lacking[rows.culture]] = 0.0
            account.notes.append(
                f"There is no row of {listing(stages)} in "
                f"{listing(repr(rows.names[n]) for n in np.flatnonzero(lacking))}, so it was never "
                "added and counts 0 there. If it was there but not counted, give it a row with NA."
            )
