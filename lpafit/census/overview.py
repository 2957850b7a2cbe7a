"""What was understood of a census, for a user to check before fitting."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lpafit.census.table import AFTER, Census
from lpafit.census.tidying.headings import DESIGN_WORDS, word_among
from lpafit.census.transitions import Transitions, pair
from lpafit.common.results import Block, Result
from lpafit.common.text import counted, listing
from lpafit.models.model import Model

_MOST_ROWS = 40  # of a table in the summary


@dataclass(frozen=True, eq=False, repr=False)
class Overview(Result):
    """A census in a few tables."""

    census: Census
    model: Model
    transitions: Transitions
    stages: pd.DataFrame  # a row a stage: counts, missing, zeros, least, median, most
    cultures: pd.DataFrame  # a row a culture: censuses, first, last, transitions
    treatments: pd.DataFrame  # a row for each mix of settings: cultures, transitions
    gaps: pd.DataFrame  # culture, from, to

    @property
    def notes(self) -> tuple[str, ...]:
        """What the reader guessed or corrected."""
        return self.census.notes

    @property
    def other_columns(self) -> list[str]:
        """The columns that are kept, but are nothing to the model."""
        model = self.model._definition
        counts = [counted.column for counted in model.counted.values()]
        known = {"culture", "time", AFTER, *model.stages, *model.parameters, *counts}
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
            "transitions": len(self.transitions),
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
            f"{counted(len(pairs), 'transition')} at a step of {pairs.step:g}. "
            f"{'; '.join(pairs.losses()) or 'No gaps'}."
        )
        blocks: list[Block] = [
            f"{census.name}{' (simulated)' if census.simulated else ''}, read for the model "
            f"{self.model.name}",
            " ".join(census.reading),
        ]
        if self.other_columns:
            blocks.append(f"Kept, but not used by the model: {listing(self.other_columns, 20)}.")
        blocks += [size, "Counts:", self.stages]
        tables = {"Treatments": self.treatments, "Cultures": self.cultures, "Gaps": self.gaps}
        for title, table in tables.items():
            if len(table):
                cut = (
                    f" (the first {_MOST_ROWS} of {len(table):,})"
                    if len(table) > _MOST_ROWS
                    else ""
                )
                blocks += [f"{title}{cut}:", table.head(_MOST_ROWS)]
        return blocks


def overview(census: Census, model: Model, step: float | None = None) -> Overview:
    """Describe a census."""
    table = census.table
    pairs = pair(table, step, name=census.name)
    counts = table[list(model.stages)]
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
    leaves[pairs.source] = True
    cultures = (
        table[["culture", "time"]]
        .assign(leaves=leaves)
        .groupby("culture", sort=False)
        .agg(
            censuses=("time", "size"),
            first=("time", "min"),
            last=("time", "max"),
            transitions=("leaves", "sum"),
        )
    )
    time = table["time"].to_numpy()
    gaps = pd.DataFrame(
        {
            "culture": table["culture"].to_numpy()[pairs.breaks],
            "from": time[pairs.breaks],
            "to": time[pairs.breaks + 1],
        }
    )
    treatments = _treatments(table.iloc[pairs.source], model)
    return Overview(
        census=census,
        model=model,
        transitions=pairs,
        stages=stages,
        cultures=cultures,
        treatments=treatments,
        gaps=gaps,
    )


def _treatments(leaving: pd.DataFrame, model: Model) -> pd.DataFrame:
    settings = [
        name
        for name in leaving
        if (name in model.parameters or word_among(name, DESIGN_WORDS) is not None)
        and leaving[name].notna().any()
    ]
    if not settings:
        return pd.DataFrame()
    groups = leaving.groupby(settings, dropna=False, observed=True)["culture"]
    return groups.agg(cultures="nunique", transitions="size").reset_index()
