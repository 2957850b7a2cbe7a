"""What the sections share: which series get a picture, and under what name."""

from collections.abc import Iterable, Sequence

from lpafit.common.text import listing
from lpafit.diagnostics.density import density_dependence
from lpafit.output.findings.found import Analysis
from lpafit.output.reporting.pieces import (
    Piece,
    folded,
    notes,
    points,
)

MOST_PICTURES = 12
MOST_STAGES = 6
_MOST_NOTES = 2  # that stand in the open


def missing(found: Analysis, *names: str) -> list[Piece]:
    """Why any of these parts is not there."""
    return notes(found.missing[name] for name in names if name in found.missing)


def remarks(found: Analysis, said: Iterable[str]) -> list[Piece]:
    """Notes; folded away if there are many, but for the one on a random walk."""
    walk, every = density_dependence(found.fit), list(dict.fromkeys(said))
    grave = [note for note in every if note == walk.verdict]
    rest = [note for note in every if note not in (walk.verdict, walk.caveat)]
    if len(rest) <= _MOST_NOTES:
        return notes([*grave, *rest])
    return [*notes(grave), folded(f"{len(rest)} notes on these figures", [points(rest)])]


def shown_treatments(found: Analysis) -> tuple[dict[str, list[str]], str]:
    """The treatments that get a picture each, and a sentence if there are more."""
    every = found.fit.treatments
    rest = f" These are the first {MOST_PICTURES} of {len(every)} treatments."
    return dict(list(every.items())[:MOST_PICTURES]), rest if len(every) > MOST_PICTURES else ""


def named(found: Analysis, treatment: str, cultures: list[str]) -> str:
    """A picture's caption."""
    words, short = found.words, found.words.treatments
    which = f"{words.nouns if len(cultures) > 1 else words.noun} {listing(cultures)}"
    which = which if len(cultures) <= 4 else words.many(len(cultures))
    if treatment == "all" and len(short) == 1:
        return which if words.series > 1 else ""
    return f"{short[treatment]} ({which})"


def counted_stages(found: Analysis) -> list[str]:
    """The columns that hold counts: no hidden stage, and no mere copy of another."""
    fit = found.fit
    table, copies = fit._likelihood.design.census.table, fit.model._definition.copies
    columns = fit._likelihood.observed.columns
    return [k for k in columns if k not in copies and table[k].notna().any()][:MOST_STAGES]


def present(found: Analysis, culture: str, stages: Sequence[str]) -> list[str]:
    """The stages, less those of a species that the culture never had."""
    table = found.fit._likelihood.design.census.table
    own = table[table["culture"] == culture]
    return [k for k in stages if own.empty or not (own[k] == 0).all()] or list(stages)


def examples(found: Analysis) -> list[tuple[str, str]]:
    """(treatment, culture): the first of each treatment, and more where there are few of those."""
    treatments = shown_treatments(found)[0]
    each = max(1, 4 // len(treatments))
    return [(name, culture) for name, own in treatments.items() for culture in own[:each]]
