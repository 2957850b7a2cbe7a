"""A forecast's bands and chances, gathered a few steps at a time so that no path need be kept."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpafit.engine.lanes import Floats
from lpafit.uncertainty.forecasting.events import Events
from lpafit.uncertainty.forecasting.origins import Origin

FEW = 10  # animals, below which normal noise is a poor account of births and deaths


class Totals(NamedTuple):
    """What is kept of one culture's paths."""

    bands: pd.DataFrame
    chances: pd.DataFrame
    times: pd.DataFrame
    paths: pd.DataFrame | None
    diverged: int
    revived: int
    few: float  # the share of paths in which some species came down to a few animals
    died: float  # and in which one died out
    lacking: list[str]  # the extinctions that hold from the start
    beyond: list[str]  # the thresholds that most paths start beyond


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

    def __init__(self, origin: Origin, events: Events, levels: list[float], *, keep: bool) -> None:
        self.origin, self.events, self.levels, self.keep = origin, events, levels, keep
        self.stages, n = list(events.model.stages), len(origin.states)
        self.happened = np.zeros((len(events.names), n), bool)
        self.diverged, self.revived, self.few = np.zeros((3, n), bool)
        self.bands, self.chances, self.slabs = list[Floats](), list[Floats](), list[Floats]()

    def add(self, slab: Floats) -> None:
        """The next states (n, some steps, d) of every path."""
        lost = ~(np.abs(slab) < 1e300).all(axis=2)
        lost = np.logical_or.accumulate(lost, axis=1) | self.diverged[:, None]
        if lost.any():
            slab = np.where(lost[..., None], np.nan, slab)
        events, ends = self.events.holding(slab), self.events.extinctions
        if not self.bands:
            past = zip(self.events.thresholds, events[ends:], strict=True)
            self.beyond = [threshold.name for threshold, own in past if own.mean() > 0.5]
            events[ends:] = False  # to start beyond a threshold is not to cross it
        so_far = np.logical_or.accumulate(events, axis=2) | self.happened[..., None]
        self.revived |= (so_far[:ends] & ~events[:ends] & ~lost).any(axis=(0, 2))
        self.few |= (self.events.fewest(slab) < FEW).any(axis=1)
        self.happened, self.diverged = so_far[..., -1], lost[:, -1]
        self.chances.append(so_far.mean(axis=1).T)
        slab = slab[..., : len(self.stages)]
        self.bands.append(_band(slab.reshape(len(slab), -1).T, self.levels))
        if self.keep:
            self.slabs.append(slab)

    def _labelled(self, step: np.ndarray, **columns: Any) -> pd.DataFrame:
        time = self.origin.time + step * self.origin.step
        return pd.DataFrame({"culture": self.origin.culture, "step": step, "time": time, **columns})

    def _times(self, chances: Floats, headings: list[str]) -> pd.DataFrame:
        """The quantiles of the first step at which each event holds, from its chance by each."""
        reached = chances[:, :, None] >= np.maximum(np.array(self.levels) - 1e-12, 1e-12)
        steps = np.where(reached[-1], reached.argmax(axis=0), np.nan)
        first = {"culture": self.origin.culture, "event": self.events.names, "chance": chances[-1]}
        table = pd.DataFrame({**first, **dict(zip(headings, steps.T, strict=True))})
        return table[chances[0] < 1]

    def finished(self) -> Totals:
        chances, d, n = np.concatenate(self.chances), len(self.stages), len(self.diverged)
        steps, kept, ends = np.arange(len(chances)), None, self.events.extinctions
        headings = [f"{100 * level:g}%" for level in self.levels]
        bands = dict(zip(["mean", *headings], np.concatenate(self.bands).T, strict=True))
        if self.keep:
            kept = self._labelled(np.tile(steps, n))
            kept.insert(1, "path", np.repeat(np.arange(n), len(steps)))
            kept[self.stages] = np.concatenate(self.slabs, axis=1).reshape(-1, d)
        stage = np.tile(self.stages, len(steps))
        return Totals(
            bands=self._labelled(np.repeat(steps, d), stage=stage, **bands),
            chances=self._labelled(steps, **dict(zip(self.events.names, chances.T, strict=True))),
            times=self._times(chances, headings),
            paths=kept,
            diverged=int(self.diverged.sum()),
            revived=int(self.revived.sum()),
            beyond=self.beyond,
            few=float(self.few.mean()),
            died=float((chances[-1] - chances[0])[:ends].max()),
            lacking=[name for name, p in zip(self.events.names, chances[0], strict=True) if p == 1],
        )
