"""Where forecasts start, and under which settings they run."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.errors import LpafitError
from lpafit.common.text import listing
from lpafit.engine.lanes import Floats
from lpafit.estimation.result import Fit
from lpafit.estimation.treatments import At, Setting
from lpafit.models.system import as_state

GIVEN = "given start"


@dataclass(frozen=True, eq=False)
class Origin:
    """The start of one forecast."""

    culture: str
    state: Floats
    time: float
    t: int  # steps since the table's first time, which is the phase of any forcing
    setting: Setting


def origins(fit: Fit, start: Any, at: At, notes: list[str]) -> list[Origin]:
    """The given state, or else each culture's last census that has every stage."""
    if start is not None:
        return [Origin(GIVEN, as_state(fit.model, start), 0.0, 0, fit._setting(at))]
    design, stages = fit._design, list(fit.model.stages)
    table = design.census.table[["culture", "time", *stages]].assign(t=design.transitions.clock)
    last = table.dropna(subset=stages).groupby("culture", sort=False, observed=True).tail(1)
    treatments = {name: own for own in design.treatments for name in own.cultures}
    last = last[last["culture"].isin(list(treatments))]
    if len(lost := pd.unique(table["culture"][~table["culture"].isin(last["culture"])])):
        notes.append(f"Culture {listing(lost)} has no whole census or no transition to go on from.")
    if last.empty:
        raise LpafitError("No culture has a census with every stage counted. Give a `start`.")
    ends = table.groupby("culture", observed=True)["time"].transform("max")
    if len(early := last["culture"][last["time"] < ends[last.index]]):
        notes.append(f"Culture {listing(early)} ends with missing counts, and starts before them.")
    found, settings = [], dict[tuple[str, int], Setting]()
    states = last[stages].to_numpy(dtype=float)
    for culture, time, t, state in zip(
        last["culture"], last["time"], last["t"], states, strict=True
    ):
        treatment = treatments[culture]
        if (treatment.name, t) not in settings:
            own = treatment.name if at is None else at
            if hasattr(at, "items"):
                own = {**treatment.at, **_from_now(at, t)}  # type: ignore[arg-type]
            settings[treatment.name, t] = fit._setting(own)
        found.append(Origin(str(culture), state, float(time), int(t), settings[treatment.name, t]))
    return found


def _from_now(at: Mapping[str, Any], t: int) -> dict[str, Any]:
    """A user's schedule starts with the forecast's first step, not with the table's."""
    return {k: np.roll(v, t).tolist() if np.ndim(v) == 1 else v for k, v in at.items()}
