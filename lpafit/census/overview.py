"""What was understood of a census, for a user to check before fitting."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lpafit.census.files.raw import Mask, Positions
from lpafit.census.table import AFTER, Census
from lpafit.census.tidying.headings import DESIGN_WORDS, word_among
from lpafit.census.transitions import TOLERANCE, Transitions, blanks_remedy, pair
from lpafit.common.results import Block, Result
from lpafit.common.text import counted, listing
from lpafit.models.model import Model

_MOST_ROWS = 40  # of a table in the summary
_LONGEST_CYCLE = 60  # of settings that repeat


@dataclass(frozen=True, eq=False, repr=False)
class Overview(Result):
    """A census in a few tables."""

    census: Census
    model: Model
    transitions: Transitions
    stages: pd.DataFrame  # a row a stage: counts, missing, zeros, least, median, most
    cultures: pd.DataFrame  # a row a culture: censuses, first, last, transitions
    treatments: pd.DataFrame  # a row for each mix of settings: cultures, transitions
    gaps: pd.DataFrame  # culture, from, to: between counts that are more than a step apart
    usable: int  # how many transitions give a fit something
    left_out: tuple[str, ...]  # what does not, in words
    notes: tuple[str, ...]  # what the reader guessed or corrected, and what to do about gaps

    @property
    def other_columns(self) -> list[str]:
        """The columns that are kept, but are nothing to the model."""
        model = self.model._definition
        counts = [counted.column for counted in model.counted.values()]
        known = {"culture", "time", AFTER, *model.stages, *model.parameters, *counts}
        known |= {*model.covariates, *model.observe}
        return [name for name in self.census.table if name not in known]

    def record(self) -> dict[str, Any]:
        """The same facts, for JSON."""
        return {
            "data": self.census.name,
            "simulated": self.census.simulated,
            "model": self.model.name,
            "reading": self.census.reading,
            "other_columns": self.other_columns,
            "censuses": len(self.census.table),
            "step": self.transitions.step,
            "pairs": self.census.pairs,
            "transitions": self.usable,
            "left_out": self.left_out,
            "unpaired": self.transitions.unpaired,
            "stages": self.stages,
            "cultures": self.cultures,
            "treatments": self.treatments,
            "gaps": self.gaps,
            "notes": self.notes,
        }

    def _blocks(self) -> list[Block]:
        census, pairs = self.census, self.transitions
        size = (
            f"{counted(len(self.cultures), 'culture')}, "
            f"{counted(len(census.table), 'census', 'censuses')} and "
            f"{counted(self.usable, 'transition')} at a step of {pairs.step:g}. "
            f"{'; '.join(self.left_out) or 'No gaps'}."
        )
        if census.pairs:
            size = f"{counted(self.usable, 'transition')}, a row each. {'; '.join(self.left_out)}"
        blocks: list[Block] = [
            f"{census.name}{' (simulated)' if census.simulated else ''}, read for the model "
            f"{self.model.name}",
            " ".join(census.reading),
        ]
        if self.other_columns:
            blocks.append(f"Kept, but not used by the model: {listing(self.other_columns, 20)}.")
        blocks += [size.strip(), "Counts:", self.stages]
        tables = {"Treatments": self.treatments, "Cultures": self.cultures, "Gaps": self.gaps}
        for title, table in tables.items():
            if len(table) and not (census.pairs and title == "Cultures"):
                cut = (
                    f" (the first {_MOST_ROWS} of {len(table):,})"
                    if len(table) > _MOST_ROWS
                    else ""
                )
                blocks += [f"{title}{cut}:", table.head(_MOST_ROWS)]
        return blocks


def overview(
    census: Census,
    model: Model,
    step: float | None = None,
    *,
    fitted: pd.MultiIndex | None = None,
    left_out: Sequence[str] | None = None,
) -> Overview:
    """Describe a census.

    `fitted` has the culture and time that each usable transition reaches, and `left_out` says why
    the others are not, both as a fit sees it. Without them, a count at each end is enough.
    """
    table = census.table
    pairs = pair(table, step, name=census.name)
    counts = table[list(model._definition.observe or model.stages)]
    seen = counts.notna().to_numpy().any(axis=1)
    if fitted is None:
        usable = seen[pairs.source] & seen[pairs.target]
    else:
        usable = census.index(pairs.target).isin(fitted)
    if left_out is None:
        left_out = pairs.losses()
        if not usable.all():
            left_out.append(f"{counted(int((~usable).sum()), 'transition')} with a blank end")
    stages = pd.DataFrame(
        {
            "counts": counts.count(),
            "missing": counts.isna().sum(),
            "zeros": (counts == 0).sum(),
            "least": counts.min(),
            "median": pd.Series({stage: counts[stage].dropna().median() for stage in counts}),
            "most": counts.max(),
        }
    ).rename_axis("stage")
    leaves = np.zeros(len(table), bool)
    leaves[pairs.source[usable]] = True
    cultures = (
        table[["culture", "time"]]
        .assign(leaves=leaves)
        .groupby("culture", sort=False, observed=True)
        .agg(
            censuses=("time", "size"),
            first=("time", "min"),
            last=("time", "max"),
            transitions=("leaves", "sum"),
        )
    )
    remedy = "" if model._definition.observe else blanks_remedy(census, seen, pairs)
    return Overview(
        census=census,
        model=model,
        transitions=pairs,
        stages=stages,
        cultures=cultures,
        treatments=_treatments(table[leaves], model, census.pairs),
        gaps=_gaps(table[seen], pairs.step),
        usable=int(usable.sum()),
        left_out=tuple(left_out),
        notes=(*census.notes, remedy) if remedy else census.notes,
    )


def _gaps(table: pd.DataFrame, step: float) -> pd.DataFrame:
    culture, time = table["culture"].to_numpy(), table["time"].to_numpy()
    wide = np.diff(time) > step * (1 + TOLERANCE) * (1 + 1e-9)
    before = np.flatnonzero((culture[1:] == culture[:-1]) & wide)
    return pd.DataFrame({"culture": culture[before], "from": time[before], "to": time[before + 1]})


def _repeats(codes: Positions) -> bool:
    """Whether one culture's settings stay or go round, throughout or in its later half."""
    for part in (codes, codes[len(codes) // 2 :]):
        periods = range(1, min(len(part) // 2, _LONGEST_CYCLE) + 1)
        if len(part) > 3 and any((part[period:] == part[:-period]).all() for period in periods):
            return True
    return False


def _is_setting(leaving: pd.DataFrame, name: str, pairs: bool) -> bool:
    """Whether a column was set by an experimenter, and not measured as the weather is."""
    codes, values = pd.factorize(leaving[name])
    if pairs or not len(values):
        return 0 < len(values) <= max(len(leaving) / 2, 2)
    culture = pd.factorize(leaving["culture"])[0]
    changes: Mask = (np.diff(codes) != 0) & (np.diff(culture) == 0)
    changes &= (codes[1:] >= 0) & (codes[:-1] >= 0)
    changing = np.unique(culture[1:][changes])
    ends = zip(culture.searchsorted(changing), culture.searchsorted(changing + 1), strict=True)
    return all(_repeats(codes[first:end]) for first, end in ends)


def _treatments(leaving: pd.DataFrame, model: Model, pairs: bool) -> pd.DataFrame:
    measured = {*model.stages, *model.covariates, *model._definition.observe}
    settings = [
        name
        for name in leaving
        if (name in model.parameters or word_among(name, DESIGN_WORDS) is not None)
        and name not in measured
        and _is_setting(leaving, name, pairs)
    ]
    if not settings:
        return pd.DataFrame()
    groups = leaving.groupby(settings, dropna=False, observed=True)["culture"]
    return groups.agg(cultures="nunique", transitions="size").reset_index()
