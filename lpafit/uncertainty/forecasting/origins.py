"""Where forecasts start, and under which settings they run."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.errors import LpafitError
from lpafit.common.text import listing
from lpafit.engine.lanes import Floats
from lpafit.engine.workers import stream
from lpafit.estimation.experiment.settings import At, Setting
from lpafit.estimation.experiment.treatments import Treatment
from lpafit.estimation.result import Fit
from lpafit.models.system import as_state

GIVEN = "given start"


@dataclass(frozen=True, eq=False, kw_only=True)
class Origin:
    """The start of one forecast."""

    culture: str
    states: Floats  # (n, d) one for each path
    setting: Setting
    row: int | None = None  # of the census, if it starts at one
    time: float = 0.0
    step: float = 1.0  # the time that a step takes
    t: int = 0  # steps since the table's first time, which is the phase of any forcing


def how_many(fit: Fit, start: Any) -> int:
    """The most origins that there can be."""
    if start is not None:
        return 1
    likelihood = fit._likelihood
    return len(likelihood.treatments if likelihood.design.census.pairs else likelihood.last_rows())


def origins(
    fit: Fit, start: Any, at: At, points: tuple[Floats, Floats], seed: int, notes: list[str]
) -> list[Origin]:
    """The given state, or else where each culture stands. `points` are each path's θ and Σ."""
    likelihood, design, n = fit._likelihood, fit._likelihood.design, len(points[0])
    if start is not None:
        states = np.tile(as_state(fit.model, start), (n, 1))
        return [Origin(culture=GIVEN, states=states, setting=fit._setting(at))]
    if design.census.pairs:
        notes.append(
            "A table of pairs has no last census, so the forecast starts from the median of the "
            "starting counts. Give another with `start` (--forecast-start)."
        )
        settings_of = [fit._setting(name) for name in fit.treatments] if at is None else None
        return [
            Origin(culture=one.name, states=np.tile(one.start, (n, 1)), setting=one)
            for one in settings_of or [fit._setting(at)]
        ]
    table = design.census.table[["culture", "time"]].assign(t=design.transitions.clock)
    last = table.loc[likelihood.last_rows()]
    treatments = {name: own for own in likelihood.treatments for name in own.cultures}
    last = last[last["culture"].isin(list(treatments))]
    if len(lost := pd.unique(table["culture"][~table["culture"].isin(last["culture"])])):
        notes.append(
            f"Culture {listing(lost)} has no forecast: it lacks a whole census or a transition."
        )
    if last.empty:
        raise LpafitError(
            "No culture has a census with every stage counted. Give a `start` (--forecast-start)."
        )
    ends = table.groupby("culture", observed=True)["time"].transform("max")
    if len(early := last["culture"][last["time"] < ends[last.index]]):
        notes.append(
            f"Culture {listing(early)} ends with missing counts; its forecast starts earlier."
        )
    found, settings, changed = [], dict[Any, Setting](), []
    columns = [name for name in fit.model.parameters if name in design.census.table]
    cells = design.census.table.loc[last.index, columns].to_numpy(dtype=float)
    for (place, culture, time, t), row in zip(last.itertuples(), cells, strict=True):
        states = likelihood.states_at(place, *points, stream(seed, place))
        treatment = treatments[culture]
        new = _departures(treatment, dict(zip(columns, row.tolist(), strict=True)), t)
        new = {} if isinstance(at, str) else {k: v for k, v in new.items() if k not in _names(at)}
        if new:
            changed.append(culture)
        if (key := (treatment.name, t, *new.items())) not in settings:
            own = treatment.name if at is None else at
            if new or hasattr(at, "items"):
                own = {**treatment.at, **new, **_from_now(at if _names(at) else {}, t)}  # type: ignore[arg-type]
            settings[key] = fit._setting(own)
        origin = Origin(
            culture=str(culture),
            states=states,
            setting=settings[key],
            row=int(place),
            time=float(time),
            step=design.transitions.step,
            t=int(t),
        )
        found.append(origin)
    if changed:
        notes.append(
            f"The last row of culture {listing(changed)} has new settings, which are held."
        )
    return found


def _names(at: Any) -> list[str]:
    return list(at.keys()) if hasattr(at, "keys") else []


def _departures(treatment: Treatment, row: dict[str, float], t: int) -> dict[str, float]:
    """What a census's row sets for the next step otherwise than its treatment would."""
    usual = {name: np.atleast_1d(treatment.at.get(name, np.nan)) for name in row}
    return {k: v for k, v in row.items() if not np.isnan(v) and v != usual[k][t % len(usual[k])]}


def _from_now(at: Mapping[str, Any], t: int) -> dict[str, Any]:
    """A user's schedule starts with the forecast's first step, not with the table's."""
    return {k: np.roll(v, t).tolist() if np.ndim(v) == 1 else v for k, v in at.items()}
