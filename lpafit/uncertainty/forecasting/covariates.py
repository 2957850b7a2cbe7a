"""The covariates of a forecast: as given, as recorded, or else whole rows drawn from the past."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.errors import LpafitError
from lpafit.common.text import counted, listing
from lpafit.engine.lanes import Floats
from lpafit.engine.workers import stream
from lpafit.estimation.experiment.settings import At
from lpafit.estimation.result import Fit
from lpafit.models.batch import Batch
from lpafit.models.system import parameter_value
from lpafit.uncertainty.forecasting.origins import Origin

_OWN = 5  # rows that a culture needs for its covariates to be drawn from its own past


@dataclass(frozen=True, eq=False, kw_only=True)
class Future:
    """The covariates of one origin's paths. Row 0 is the census that they start from."""

    readings: dict[int, tuple[int, int]]  # place among the inputs: covariate, and shift
    given: dict[int, Floats]  # by covariate: values that repeat, from row `first` on
    first: dict[int, int]
    recorded: dict[int, Floats]  # by row; NaN where blank
    past: Floats  # (rows, covariates) to draw from
    key: tuple[int, ...]

    def during(self, batch: Batch, t: int, steps: slice) -> Batch:
        """The batch for these steps after time t, with a phase for each, starting at phase 0."""
        rows = np.arange(steps.start, steps.stop)
        inputs = batch.inputs[:, (t + rows) % batch.period]
        shifts = [shift for _, shift in self.readings.values()]
        needed = range(steps.start + min(shifts), steps.stop + max(shifts))
        values = np.stack([self._row(row, row - min(shifts), len(batch)) for row in needed], axis=1)
        for place, (covariate, shift) in self.readings.items():
            inputs[:, :, place] = values[:, rows + shift - needed.start, covariate]
        return replace(batch, inputs=np.ascontiguousarray(inputs))

    def _row(self, row: int, number: int, n: int) -> Floats:
        """(n, covariates). A row has its own stream, so every lag reads the same draw."""
        found = self.past[stream(*self.key, number).integers(len(self.past), size=n)]
        recorded = self.recorded.get(row, np.full(found.shape[1], np.nan))
        found = np.where(np.isnan(recorded), found, recorded)
        for covariate, values in self.given.items():
            if row >= self.first[covariate] or np.isnan(recorded[covariate]):
                found[:, covariate] = values[max(row - self.first[covariate], 0) % len(values)]
        return found


class Covariates:
    """Those that the equations read, with the values that `at` gives."""

    def __init__(self, fit: Fit, at: At, steps: int) -> None:
        model, design = fit.model, fit._likelihood.design
        self.names = [k for k in model.covariates if k not in model._definition.observe_only]
        self.readings = {
            model._inputs.index(name): (self.names.index(covariate), shift)
            for name, (covariate, shift) in model._definition.readings.items()
            if covariate in self.names
        }
        stated: dict[str, Any] = dict(at.items()) if hasattr(at, "items") else {}  # type: ignore[union-attr]
        self.given = {
            c: np.atleast_1d(np.asarray(parameter_value(model, name, stated[name], "at"), float))
            for c, name in enumerate(self.names)
            if name in stated
        }
        self.rest = at  # what else `at` says
        if self.given:
            rest = {k: v for k, v in stated.items() if k not in self.names or k in design.levels}
            self.rest = rest or None
        self.steps, self.table = steps, design.covariates
        self.values = self.table[self.names].to_numpy(float, na_value=np.nan)
        self.clock, self.pairs = design.transitions.clock, design.census.pairs
        self.culture = pd.factorize(self.table["culture"])[0]
        self.drawn = [c for c in range(len(self.names)) if c not in self.given]
        self.whole = ~np.isnan(self.values[:, self.drawn]).any(axis=1)
        if self.pairs:  # the row that a pair reaches is no second record of its covariates
            self.whole &= np.isin(np.arange(len(self.whole)), design.transitions.source)
        if not self.whole.any():
            raise LpafitError(
                f"No row of the census has all of {listing(self.names)}, so there is none to draw. "
                f"Give their values with `at` (--at {self.names[self.drawn[0]]}=VALUE)."
            )

    def future(self, origin: Origin, key: tuple[int, ...]) -> Future | None:
        if not self.readings:
            return None
        recorded, past = {}, self.values[self.whole]
        if origin.row is not None:
            own = self.culture == self.culture[origin.row]
            recorded = dict(
                zip((self.clock[own] - origin.t).tolist(), self.values[own], strict=True)
            )
            rows = self.values[own & self.whole]
            # A covariate that never changed, such as a jar's temperature, is the culture's own.
            if len(rows) >= _OWN or (len(rows) > 1 and (rows == rows[0]).all(axis=0).any()):
                past = rows
        # A given list starts on the latest row that the first step reads, or else leaves.
        first = dict.fromkeys(self.given, 0)
        for covariate, shift in self.readings.values():
            first[covariate] = max(first.get(covariate, 0), shift)
        return Future(
            readings=self.readings,
            given=self.given,
            first=first,
            recorded=recorded,
            past=past,
            key=key,
        )

    def notes(self) -> list[str]:
        """Which of the ways was taken."""
        said = []
        for c, values in self.given.items():
            said.append(f"The covariate {self.names[c]} is as given, from the first step on")
            if 1 < len(values) < self.steps:
                said[-1] += f"; its {counted(len(values), 'value')} repeat"
            said[-1] += "."
        if self.drawn:
            names = [self.names[c] for c in self.drawn]
            said.append(
                f"Values of {listing(names)} that the census does not record are resampled from "
                "its past, a whole row for each step, with no trend and no runs. To give them, use "
                f"at={{{names[0]!r}: [...]}} (--at {names[0]}=VALUE,VALUE)."
            )
        return said
