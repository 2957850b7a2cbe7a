"""The wide layout: a column for each culture."""

import string
from dataclasses import replace

import numpy as np
import pandas as pd

from lpafit.census.cells.numerals import Numerals
from lpafit.census.files.raw import Account, Raw
from lpafit.census.layouts.rows import Rows
from lpafit.census.options import column_option
from lpafit.census.tidying.headings import (
    CULTURE_WORDS,
    Vocabulary,
    is_summary,
    key,
    word_among,
    words,
)
from lpafit.census.tidying.roles import Roles, spare_counts
from lpafit.census.tidying.values import read_value

_ALPHABETS = (string.ascii_uppercase, string.ascii_lowercase)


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


def recognise(raw: Raw, vocabulary: Vocabulary, roles: Roles, account: Account) -> list[int]:
    """The columns that are cultures, if their headings show it."""
    spare = spare_counts(raw, roles) if roles.times and not roles.ends else []
    totals = [n for n in spare if is_summary(raw.headings[n]) and len(raw.headings[n]) > 1]
    totals = [n for n in totals if key(raw.headings[n]) != "count"]
    spare = [n for n in spare if n not in totals]
    if all(raw.headings[n] in vocabulary.names for n in spare):
        return []
    for found in (spare, [n for n in spare if raw.headings[n] not in vocabulary.parameters]):
        if _name_cultures([raw.headings[n] for n in found]):
            stage = vocabulary.observed[0]
            account.notes.append(
                f"Each of the columns {raw.named(found)} is read as a culture. To read one alone, "
                f"give {column_option(stage, raw.headings[found[0]])}."
            )
            roles.ignored.update(totals)
            return found
    return []


def from_wide(
    rows: Rows, raw: Raw, wide: list[int], vocabulary: Vocabulary, numerals: Numerals
) -> Rows:
    """A culture for each column of counts, and each group of rows if there are several."""
    size, stage = len(rows.time), vocabulary.observed[0]
    counts = np.concatenate([read_value(raw, stage, n, vocabulary, numerals) for n in wide])
    stacked = rows.take(np.tile(np.arange(size), len(wide)))
    culture = stacked.culture + len(rows.names) * np.repeat(np.arange(len(wide)), size)
    groups = [""] if len(rows.names) == 1 else [f"{name}/" for name in rows.names]
    names = [group + raw.headings[index] for index in wide for group in groups]
    # The blanks before a culture began and after it ended are no censuses.
    times = pd.Series(np.where(np.isnan(counts), np.nan, stacked.time)).groupby(culture)
    lived = (stacked.time >= times.transform("min")) & (stacked.time <= times.transform("max"))
    for name in vocabulary.covariates:
        # A lagged covariate is read before the first count, and a forecast needs the later ones.
        lived |= ~np.isnan(stacked.values[name]) & times.transform("min").notna()
    whole = replace(stacked, culture=culture, names=names, values={stage: counts, **stacked.values})
    return whole.take(np.flatnonzero(lived))
