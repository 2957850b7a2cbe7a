"""A forecast's bands and chances, gathered a few steps at a time so that no path need be kept."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpafit.engine.lanes import Floats
from lpafit.estimation.result import Fit
from lpafit.uncertainty.forecasting.origins import GIVEN, Origin


class Threshold(NamedTuple):
    name: str
    stage: int
    value: float
    sign: int


def _band(rows: Floats, levels: list[float]) -> Floats:
    """The mean and the quantiles of each row, without its NaN."""
    # One vectorised sort is several times faster than NumPy's selection of a few quantiles.
    rows = np.sort(np.ascontiguousarray(rows), axis=1)
    sizes = rows.shape[1] - np.isnan(rows).sum(axis=1, keepdims=True)
    below, part = np.divmod(np.maximum(sizes - 1, 0) * np.array(levels), 1)
    low, high = (np.take_along_axis(rows, (below + up).astype(int), 1) for up in (0, part > 0))
    means = np.nansum(rows, axis=1, keepdims=True) / np.where(sizes, sizes, np.nan)
    return np.hstack([means, low + part * (high - low)])


class Tally:
    """Gathers one culture's bands and chances from slab after slab."""

    def __init__(
        self,
        origin: Origin,
        fit: Fit,
        levels: list[float],
        limits: list[Threshold],
        n: int,
        *,
        keep: bool,
    ) -> None:
        self.origin, self.levels, self.limits, self.keep = origin, levels, limits, keep
        self.stages = list(fit.model.stages)
        self.step = 1.0 if origin.culture == GIVEN else fit._likelihood.design.transitions.step
        self.happened = np.zeros((1 + len(limits), n), bool)
        self.diverged, self.revived = np.zeros((2, n), bool)
        self.bands, self.chances, self.slabs = list[Floats](), list[Floats](), list[Floats]()

    def add(self, slab: Floats) -> None:
        lost = ~(np.abs(slab) < 1e300).all(axis=2)
        lost = np.logical_or.accumulate(lost, axis=1) | self.diverged[:, None]
        events = np.stack(
            [
                (slab <= 0).all(axis=2),
                *(t.sign * slab[..., t.stage] > t.sign * t.value for t in self.limits),
            ]
        )
        if not self.bands:
            events[1:] = False  # to start beyond a threshold is not to cross it
        so_far = np.logical_or.accumulate(events, axis=2) | self.happened[..., None]
        self.revived |= (so_far[0] & ~events[0]).any(axis=1)
        self.happened, self.diverged = so_far[..., -1], lost[:, -1]
        self.chances.append(so_far.mean(axis=1).T)
        if lost.any():
            slab = np.where(lost[..., None], np.nan, slab)
        self.bands.append(_band(slab.reshape(len(slab), -1).T, self.levels))
        if self.keep:
            self.slabs.append(slab)

    def _labelled(self, step: np.ndarray, **columns: Any) -> pd.DataFrame:
        time = self.origin.time + step * self.step
        return pd.DataFrame({"culture": self.origin.culture, "step": step, "time": time, **columns})

    def finished(self) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame | None, int, int]:
        chances, d, n = np.concatenate(self.chances), len(self.stages), len(self.diverged)
        steps, kept = np.arange(len(chances)), None
        names = ["mean", *(f"{100 * level:g}%" for level in self.levels)]
        bands = dict(zip(names, np.concatenate(self.bands).T, strict=True))
        events = dict(zip(["extinct", *(t.name for t in self.limits)], chances.T, strict=True))
        if self.keep:
            kept = self._labelled(np.tile(steps, n))
            kept.insert(1, "path", np.repeat(np.arange(n), len(steps)))
            kept[self.stages] = np.concatenate(self.slabs, axis=1).reshape(-1, d)
        return (
            self._labelled(np.repeat(steps, d), stage=np.tile(self.stages, len(steps)), **bands),
            self._labelled(steps, **events),
            kept,
            int(self.diverged.sum()),
            int(self.revived.sum()),
        )
