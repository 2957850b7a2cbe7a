"""Phase switches, basin switches and saddle fly-bys in a census."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lpafit.census.history import recorded_states
from lpafit.census.reader import as_census
from lpafit.census.transitions import Transitions, pair
from lpafit.common.checks import instance, whole
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block, Result
from lpafit.common.text import counted, figure
from lpafit.dynamics.attractors.attractor import Attractor
from lpafit.dynamics.attractors.coexistence import STARTS, survey
from lpafit.dynamics.attractors.cycles import Cycle
from lpafit.dynamics.attractors.rotation import cycle_rotation
from lpafit.dynamics.basins.basins import legend_of, unsettled
from lpafit.dynamics.basins.flybys import flybys, nearest_saddles, saddles_of
from lpafit.dynamics.basins.membership import chart
from lpafit.dynamics.kernels.events import is_discrete
from lpafit.dynamics.ranges import check_names
from lpafit.dynamics.simulation import true_counts
from lpafit.engine.lanes import Floats, Ints
from lpafit.engine.workers import Pool, resolve_seed
from lpafit.models.system import System

_CULTURES, _STEPS, _TRANSIENT = 20, 1000, 200  # simulated when there are no data
_EVENTS = ["culture", "time", "event", "since", "before", "after", "saddle"]
_SHOWN = 20


@dataclass(frozen=True, eq=False, repr=False)
class PhaseSwitches(Result):
    """The basin of every census, and the changes between them.

    Attributes
    ----------
    table : DataFrame
        A row a census: `culture`, `time`, `step` (the model's t), the stages, `basin`, its
        `attractor` and `shift`, and `saddle`, the one that is nearer than any attractor.
    events : DataFrame
        `culture`, `time` and `event`. A "phase switch" (within one attractor) or "basin switch"
        (to another) happened between the censuses at `since` and `time`, from the basin `before`
        to the basin `after`. A "saddle fly-by" of `saddle` lasted from `since` to `time`.
    rate, stderr : float
        Switches of both kinds a step, and its standard error from the spread among cultures.
    legend, attractors
        As for `Basins`.
    saddles : tuple of Cycle
    rhythm : int or None
        If set, "basins" are the phases of peaks that come about this many steps apart.
    simulated : bool
    seed : int or None
        Of the cultures, if they were simulated here.
    system : System
    notes : tuple of str
    """

    table: pd.DataFrame
    events: pd.DataFrame
    rate: float
    stderr: float
    legend: pd.DataFrame
    attractors: tuple[Attractor, ...]
    saddles: tuple[Cycle, ...]
    rhythm: int | None
    simulated: bool
    seed: int | None
    system: System
    notes: tuple[str, ...] = ()

    def _blocks(self) -> list[Block]:
        what = "simulated culture" if self.simulated else "culture"
        counts = self.events["event"].value_counts()
        blocks: list[Block] = [
            f"In {counted(self.table['culture'].nunique(), what)}: "
            f"{counted(counts.get('phase switch', 0), 'phase switch', 'phase switches')}, "
            f"{counted(counts.get('basin switch', 0), 'basin switch', 'basin switches')} and "
            f"{counted(counts.get('saddle fly-by', 0), 'saddle fly-by')}. "
            f"{figure(self.rate)} switches a step (standard error {figure(self.stderr, 2)}).",
            "Shares of the censuses:",
            self.legend[["label", "share"]],
        ]
        title = "Events:" if len(self.events) <= _SHOWN else f"The first {_SHOWN} events:"
        return [*blocks, title, self.events.head(_SHOWN)] if len(self.events) else blocks


def _simulated(system: System, known: list[Attractor], seed: int, pool: Pool) -> pd.DataFrame:
    """Cultures from the most reached attractor that holds a population, after a transient."""
    living = [one for one in known if one.kind != "extinction"]
    if not living:
        raise LpafitError("No attractor of this system holds a population, so nothing can switch.")
    points, skip = living[0]._orbit[:: system.period].clip(0), system.period * _TRANSIENT
    # Without noise, cultures differ only by where on the attractor they start.
    last = len(points) - 1 if system.noise is None else 0
    starts = points[np.linspace(0, last, _CULTURES).astype(int)]
    starts = starts.round() if is_discrete(system.noise) else starts
    data = true_counts(system, starts, skip + _STEPS, seed=seed, pool=pool)
    return data[data["time"] >= skip].reset_index(drop=True)


def _mismatches(system: System, table: pd.DataFrame, steps: Ints) -> list[str]:
    """Notes on columns that set a parameter otherwise than the system does."""
    notes = []
    for name in (name for name in system.params if name in table):
        values, given = np.atleast_1d(system.params[name]), table[name].to_numpy(dtype=float)
        differ = ~np.isclose(given, values[steps % len(values)], atol=0) & ~np.isnan(given)
        if differ.any():
            notes.append(
                f"At {counted(int(differ.sum()), 'census', 'censuses')} the column {name} differs "
                "from the system's value, which was used. Check the cultures chosen, and `phase`."
            )
    return notes


def _rhythm_of(system: System, known: list[Attractor]) -> int | None:
    """The steps between peaks, if the only living attractor is one unbroken loop or chaos."""
    living = [one for one in known if one.kind != "extinction"]
    if len(living) != 1 or living[0].period or living[0].pieces > 1:
        return None
    if system.period > 1:
        return system.period
    return max(2, round(1 / cycle_rotation(living[0].points.to_numpy())))


def _peaks(
    first: Floats, steps: Ints, pairs: Transitions, rhythm: int
) -> tuple[pd.DataFrame, Ints]:
    """A legend of the phases of a rhythm, and that of the highest count from each census on."""
    following = np.full(len(first) + 1, -1)
    following[pairs.source] = pairs.target
    rows, window = np.arange(len(first)), []
    for _ in range(rhythm):
        window.append(np.append(first, np.nan)[rows])
        rows = following[rows]
    found = (steps + np.argmax(window, axis=0)) % rhythm
    found = np.where(np.isnan(window).any(axis=0), -1, found)
    labels = [f"peaks at t = {k}, {k + rhythm}, ..." for k in range(rhythm)]
    legend = pd.DataFrame({"label": labels, "kind": "rhythm", "attractor": 0})
    legend["shift"] = -np.arange(rhythm) % rhythm
    legend["share"] = np.bincount(found[found >= 0], minlength=rhythm) / max((found >= 0).sum(), 1)
    return legend.astype({"attractor": "Int64", "shift": "Int64"}).rename_axis("basin"), found


def _switches(table: pd.DataFrame) -> pd.DataFrame:
    """The changes between successive censuses that lie in some attractor's basin."""
    now = table.dropna(subset="attractor")
    then = now.groupby("culture", sort=False, observed=True)[["time", "basin", "attractor"]].shift()
    changed = (now["basin"] != then["basin"]).fillna(False).astype(bool)
    now, then = now[changed], then[changed]
    same = (now["attractor"] == then["attractor"]).to_numpy(dtype=bool)
    return now[["culture", "time"]].assign(
        event=np.where(same, "phase switch", "basin switch"),
        since=then["time"],
        before=then["basin"],
        after=now["basin"],
    )


def _rate(table: pd.DataFrame, pairs: Transitions) -> tuple[float, float]:
    """Switches a step, over pairs one step apart, and the ratio's error over cultures."""
    basin = table["basin"].where(table["attractor"].notna()).to_numpy(float, na_value=np.nan)
    change = basin[pairs.target] - basin[pairs.source]
    valid = ~np.isnan(change)
    if not valid.any():
        return np.nan, np.nan
    culture = pd.factorize(table["culture"].to_numpy()[pairs.source[valid]])[0]
    switches, steps = np.bincount(culture, change[valid] != 0), np.bincount(culture)
    rate, n = switches.sum() / steps.sum(), len(steps)
    if n == 1 or not switches.any():
        return float(rate), np.nan
    spread = ((switches - rate * steps) ** 2).sum() * n / (n - 1)
    return float(rate), math.sqrt(spread) / float(steps.sum())


def phase_switches(
    system: System,
    data: Any = None,
    *,
    phase: int = 0,
    rhythm: int | None = None,
    step: float | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> PhaseSwitches:
    """Place every census in a basin of the system's skeleton, and list the switches.

    Parameters
    ----------
    system : System
    data : DataFrame, path or dataset's name, optional
        Cultures kept under the system's parameters. If not given, 20 cultures of 1,000 steps are
        simulated, which gives the system's own switching rate.
    phase : int
        The model's t at the first time of `data`.
    rhythm : int, optional
        Label each census by when the first stage peaks within this many steps, not by its basin.
        That is done anyway if there is only one basin because the attractor is an unbroken loop or
        chaos; the rhythm is then the forcing period, or else the attractor's strongest.
    step : float, optional
        The time between the censuses of `data`, if it should not be inferred.
    seed, workers, executor, progress : optional

    Returns
    -------
    PhaseSwitches
    """
    instance("system", system, System)
    phase, pool = whole("phase", phase, least=0, most=1e15), Pool(workers, executor, progress)
    check_names(system.model.stages, ("step", "basin", "attractor", "shift", "saddle"))
    rhythm = None if rhythm is None else whole("rhythm", rhythm, least=2, most=1000)
    stages = list(system.model.stages)
    if data is None:
        seed, known = resolve_seed(seed), survey(system, STARTS, pool)[0]
        counts, name, notes = _simulated(system, known, seed, pool), "the simulation", []
        phase, step, simulated = 0, 1, True
    else:
        census, seed = as_census(data, system.model), None
        counts, name, notes = census.table, census.name, list(census.notes)
        if not set(stages) <= set(counts):
            raise LpafitError(
                f"A basin needs the true count of every stage, and the model's [observe] table "
                f"says that {name} has other columns. Use the model without that table, and the "
                "estimates in Fit.states."
            )
        if any(line.law != "exact" for line in system.model._definition.observe.values()):
            notes.append(
                "The counts are taken as the true stages, although the model's [observe] table "
                "says that they are not. The estimates in Fit.states would do better."
            )
        known, simulated = survey(system, STARTS, pool)[0], census.simulated
    pairs = pair(counts, step, name=name)
    steps, states = pairs.clock + phase, recorded_states(counts, pairs, system.model)
    whole_rows = np.flatnonzero(np.isfinite(states).all(axis=1))
    if not len(whole_rows):
        raise LpafitError(f"No census of {name} has a count of every stage.")
    notes += _mismatches(system, counts, steps)
    found, near = np.full((2, len(states)), -1)
    saddles: list[Cycle] = []
    if rhythm := rhythm or _rhythm_of(system, known):
        legend, found = _peaks(states[:, 0], steps, pairs, rhythm)
        notes.append(f"Labels are not basins, but when {stages[0]} peaks within {rhythm} steps.")
    else:
        atlas, found[whole_rows] = chart(system, states[whole_rows], steps[whole_rows], pool, known)
        legend, known = legend_of(atlas, found[whole_rows]), list(atlas.attractors)
        saddles = saddles_of(system, known)
        placed = states[whole_rows, : len(stages)]
        near[whole_rows] = nearest_saddles(known, saddles, placed, steps[whole_rows])
        notes += unsettled(legend, "censuses")
    if missing := len(states) - len(whole_rows):
        what = "count or history" if system.model._definition.lags else "count"
        notes.append(f"Left out for a missing {what}: {counted(missing, 'census', 'censuses')}.")
    if pairs.gaps:
        notes.append(f"The rate leaves out {counted(pairs.gaps, 'gap')} in time.")
    table = _labelled(counts[["culture", "time", *stages]], steps, legend, found, near)
    rate, stderr = _rate(table, pairs)
    return PhaseSwitches(
        table=table,
        events=_events(table, pairs),
        rate=rate,
        stderr=stderr,
        legend=legend,
        attractors=tuple(known),
        saddles=tuple(saddles),
        rhythm=rhythm,
        simulated=simulated,
        seed=seed,
        system=system,
        notes=tuple(notes),
    )


def _labelled(
    counts: pd.DataFrame, steps: Ints, legend: pd.DataFrame, found: Ints, near: Ints
) -> pd.DataFrame:
    labels = legend[["attractor", "shift"]].reindex(found).reset_index().assign(saddle=near)
    labels = labels.astype("Int64").replace(-1, pd.NA)
    table = pd.concat([counts, labels], axis=1)
    table.insert(2, "step", steps)
    return table


def _events(table: pd.DataFrame, pairs: Transitions) -> pd.DataFrame:
    """Both kinds of event, in the order of the censuses at which they end."""
    columns = {"since": float, "before": "Int64", "after": "Int64", "saddle": "Int64"}
    parts = [
        part.reindex(columns=_EVENTS).astype(columns)
        for part in (_switches(table), flybys(table, pairs))
    ]
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
