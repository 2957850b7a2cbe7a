"""A census's own words: for its time, its series, its stages and its treatments."""

import re
from collections.abc import Iterable

import pandas as pd

from lpafit.census.overview import overview
from lpafit.common.text import counted, joined
from lpafit.estimation.experiment.levels import CONTROL
from lpafit.estimation.result import Fit
from lpafit.estimation.summary import nouns

_UNITS = {
    "year": "years?|yrs?",
    "month": "months?",
    "week": "weeks?|wks?",
    "day": "days?",
    "hour": "hours?|hrs?",
    "generation": "generations?|gen",
    "season": "seasons?",
}
_YEARS = (1500, 2100)  # unnamed times that rise by 1 within these are years
# The word in prose, and not in an option such as kind="cultures" or --vary b=culture.
_CULTURE = re.compile(r"""(?<![='"`\w-])(?<!-kind )([Aa] )?([Cc])ulture(s\b|'s\b|\b)(?![="`])""")
_PARTS = re.compile(r", (?![^\[(]*[\])])")  # a comma that is not within a list


def percent(share: float) -> str:
    """A share that is not exactly none or all never reads as if it were."""
    if 0 < share < 0.005:
        return "under 1%"
    return "over 99%" if 0.995 <= share < 1 else f"{share:.0%}"


def rough(count: float, *, whole: bool = False) -> str:
    """A count for a sentence: three significant digits, and no exponent within reason."""
    value = float(f"{round(count, 0) if whole and count > 1 else count:.3g}")
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:g}"


def headings(fit: Fit) -> dict[str, str]:
    """The file's heading of each count, where it says more than the model's name and label do."""
    definition, found = fit.model._definition, {}
    # The reader's account is all that a saved result keeps of them.
    taken = "".join(fit._likelihood.design.census.reading[:1])
    for name in fit._likelihood.observed.columns:
        label = (definition.stages.get(name) or definition.observe[name]).label.lower()
        own = re.search(rf"[:;] {re.escape(name)} is '([^']{{3,}})'[;.]", taken)
        usual = (label, "counts", f"{name.lower()}-stage")
        if own and not any(word.startswith(own[1].lower()) for word in usual):
            found[name] = own[1]
    return found


def stage_words(fit: Fit, stage: str) -> str:
    """The file's heading; or 'the larvae'; or a bare name if the model gives it no label."""
    definition = fit.model._definition
    entry = definition.stages.get(stage) or definition.observe[stage]
    return headings(fit).get(stage, stage if entry.label == stage else f"the {entry.label}")


def censuses(fit: Fit) -> pd.DataFrame:
    """The rows of the census on which something was counted."""
    table = fit._likelihood.design.census.table
    return table[table[list(fit._likelihood.observed.columns)].notna().any(axis=1)]


def unused_columns(fit: Fit) -> list[str]:
    """The census's columns that play no part in the fit."""
    design = fit._likelihood.design
    others = overview(design.census, fit.model, design.options.step).other_columns
    return [name for name in others if name not in design.levels]


class Words:
    """What a fit's census calls things. `unit` is "" if the unit of time is not known."""

    def __init__(self, fit: Fit) -> None:
        design = fit._likelihood.design
        census, self.step = design.census, design.transitions.step
        self.pairs, self.series = census.pairs, len(design.culture.names)
        self.treatments = shortened(fit.treatments)[0]
        self.states = len(fit.model._states)
        heading = " ".join(re.findall("[a-z]+", census.time_name.lower()))
        named = (unit for unit, forms in _UNITS.items() if re.search(rf"\b({forms})\b", heading))
        self.unit = next(named, "")
        if not self.unit and self.step == 1 and census.table["time"].between(*_YEARS).all():
            self.unit = "year"
        years = self.unit == "year" and census.origin is None
        self.calendar = years and census.table["time"].min() > _YEARS[0]  # times name the years
        self.time = self.unit or census.time_name or "time"
        self._only = design.culture.names[0] if self.series == 1 else None
        self.noun, self.nouns = ("culture", "cultures") if _says_culture(fit) else nouns(design)
        self.headings, self.model = headings(fit), fit.model
        self.selections = [line for line in census.reading if line.startswith("Selected by ")]

    def many(self, n: int) -> str:
        """'3 jars'."""
        return counted(n, self.noun, self.nouns)

    def span(self, steps: float) -> str:
        """'6 weeks', or '3 steps'."""
        known = self.unit and not self.pairs
        length, unit = (steps * self.step, self.unit) if known else (steps, "step")
        return f"{length:,.10g} {unit}{'' if length == 1 else 's'}"

    def place(self, culture: str, time: float) -> str:
        """'jar 4, week 12'; of a single series, the time alone."""
        if self.pairs:
            return f"pair {culture}"
        when = f"{self.time} {time:g}"
        return when if self.series == 1 else f"{self.noun} {culture}, {when}"

    def own(self, text: str) -> str:
        """A sentence from elsewhere in the package, with the census's word for a culture."""

        def replaced(found: re.Match[str]) -> str:
            article, initial, ending = found.groups("")
            word = self.nouns if ending == "s" else self.noun + ending
            if article and self.noun[0] in "aeiou":
                article = f"{article[0]}n "
            word = word.capitalize() if initial == "C" else word
            return article + word.replace("series's", "series'")

        if self._only is not None:
            only = re.escape(self._only)
            text = re.sub(rf"\bCulture {only}(?= )", "The culture", text)
            text = re.sub(rf"\bculture {only}, time\b", self.time.replace("\\", ""), text)
        return _CULTURE.sub(replaced, text)


def _says_culture(fit: Fit) -> bool:
    """Whether the user's own text has the word, which `Words.own` must then leave alone."""
    census = fit._likelihood.design.census
    texts = census.table.select_dtypes(exclude="number")
    theirs = [census.name, fit.model.text, *pd.unique(texts.to_numpy().ravel())]
    theirs += [name for name in census.table if name != "culture"]
    return any(_CULTURE.search(str(text)) for text in [*theirs, *headings(fit).values()])


def shortened(names: Iterable[str]) -> tuple[dict[str, str], str]:
    """Treatments' names without what they all share, and a sentence that says what that is."""
    parts = {name: _PARTS.split(name) for name in names}
    treated = [own for own in parts.values() if own[0] != CONTROL]
    shared = []
    if len(treated) > 1:
        shared = [part for part in treated[0] if all(part in own for own in treated)]
    short = {
        name: ", ".join(part for part in own if part not in shared) for name, own in parts.items()
    }
    if "" in short.values():
        return {name: name for name in parts}, ""
    but = " but the control" if len(treated) < len(parts) else ""
    return short, f"Every treatment{but} has {joined(shared, 30)}." if shared else ""
