"""Lyapunov exponents: the spectrum, the stochastic exponent, and local ones."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance, whole
from lpafit.common.errors import LpafitError, warn
from lpafit.common.results import Block, Result
from lpafit.common.text import counted, figure, listing
from lpafit.dynamics.attractors.attractor import doubts, fate_of, invaders, name_of
from lpafit.dynamics.attractors.invasion import by_set
from lpafit.dynamics.attractors.settling import KINDS, Fates
from lpafit.dynamics.kernels.composite import (
    compose,
    in_units,
    jacobians,
    multipliers_of,
    only,
    radius,
)
from lpafit.dynamics.kernels.stepping import copies, units_of
from lpafit.dynamics.kernels.tangents import Growth, mean_and_error, record_length
from lpafit.dynamics.kernels.volumes import first_frame, volume_growth
from lpafit.dynamics.lyapunov.noisy_paths import RECORD, living_mean, noisy_growth
from lpafit.dynamics.ranges import check_names
from lpafit.dynamics.search.scales import measured
from lpafit.dynamics.simulation import orbits, paths
from lpafit.dynamics.stages import flagged, persisting, stage_table
from lpafit.engine.lanes import LANES, Flags, Floats
from lpafit.engine.workers import Pool, resolve_seed, spans, stream
from lpafit.models.absence import absent
from lpafit.models.batch import Batch
from lpafit.models.system import System, as_state

_BATCHES = 50
_PIECE = 4096  # Jacobians held at once
_RECORDS = 16  # of each noisy path
_TRANSIENT = 1000  # noisy steps before the stationary distribution is sampled


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Result):
    """The Lyapunov exponents of an attractor.

    Attributes
    ----------
    exponents : ndarray
        Per step, in natural logarithms, largest first: one for each stage that is present, and for
        each step of a lag. -inf where the map is flat. At extinction, those of all stages at 0.
    stderr : ndarray
        From the means of 50 stretches of the orbit; 0 where a cycle's multiplier gives the exponent
        exactly, and NaN for an infinite one.
    dimension : float
        The Kaplan-Yorke dimension.
    kind, period, absent, invasion
        As for `Attractor`.
    steps : int
    notes : tuple of str
    """

    exponents: Floats
    stderr: Floats
    dimension: float
    kind: str
    period: int | None
    steps: int
    notes: tuple[str, ...] = ()
    absent: tuple[str, ...] = ()
    invasion: dict[str, float] = field(default_factory=dict)

    def _blocks(self) -> list[Block]:
        name, facts = name_of(self.kind, self.period), []
        if self.absent and self.kind != "extinction":
            name, facts = f"{name} without {listing(self.absent)}", invaders(self.invasion)
        table = pd.DataFrame({"exponent": self.exponents, "stderr": self.stderr})
        closing = "; ".join([f"Kaplan-Yorke dimension {figure(self.dimension)}", *facts])
        return [f"Lyapunov exponents ({name}, {self.steps:,} steps):", table, f"{closing}."]


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Result):
    """A stochastic Lyapunov exponent.

    Attributes
    ----------
    value, stderr : float
        The exponent per step, and its Monte Carlo standard error.
    steps, seed : int
    notes : tuple of str
    """

    value: float
    stderr: float
    steps: int
    seed: int
    notes: tuple[str, ...] = ()

    def _blocks(self) -> list[Block]:
        return [
            f"Stochastic Lyapunov exponent {figure(self.value)}, with a Monte Carlo error of "
            f"{figure(self.stderr, 2)} ({self.steps:,} steps, seed {self.seed}). It measures "
            "sensitivity to initial conditions; a positive value does not show chaos."
        ]


def kaplan_yorke(exponents: Floats) -> float:
    """The dimension at which volumes neither grow nor shrink."""
    if np.isnan(exponents).any():
        return np.nan
    sums = np.cumsum(exponents)
    k = int((sums >= 0).sum())
    return float(k if k in (0, len(sums)) else k + sums[k - 1] / -exponents[k])


def _among(batch: Batch, slopes: Floats, kept: Flags) -> Floats:
    """The Jacobians (n, k, k) of the `kept` states among themselves, free of units."""
    with np.errstate(all="ignore"):
        return in_units(slopes, units_of(batch))[:, kept][:, :, kept]


def _volume_rates(batch: Batch, state: Floats, kept: Flags, length: int) -> Floats:
    """The exponents (k, _BATCHES) of successive stretches, after one to turn the frame."""
    frame, piece = first_frame(int(kept.sum())), record_length(batch.period, _PIECE)
    rates = np.zeros((_BATCHES + 1, len(frame)))
    for rate in rates:
        for first in range(0, length, piece):
            steps = min(piece, length - first)
            path = orbits(batch, state, steps)
            slopes = _among(batch, jacobians(batch, path[:, :-1], np.arange(steps))[0], kept)
            state = path[:, -1]
            with np.errstate(invalid="ignore"):
                rate += volume_growth(slopes, frame) * steps / length
    return rates[1:].T


def _exact_where_possible(
    batch: Batch, fates: Fates, kept: Flags, found: Floats, errors: Floats
) -> None:
    """Take a cycle's exponents from those of its multipliers that rounding has spared."""
    steps = math.lcm(int(fates.period[0]) or 1, batch.period)
    slopes = _among(batch, compose(batch, fates.states, steps)[1], kept)
    moduli = np.abs(multipliers_of(slopes)[0])
    sound = moduli > max(1e-5 * np.abs(slopes).max(), 1e-250)
    found[sound], errors[sound] = np.log(moduli[sound]) / steps, 0.0


def lyapunov(system: System, start: Any, *, steps: int = 200_000) -> Spectrum:
    """The Lyapunov spectrum of the attractor that a system's skeleton reaches from a start.

    The exponents add up to the mean of ln|det J|, also where the Jacobian J is nearly singular.

    Parameters
    ----------
    system : System
        Its noise is ignored; see `stochastic_lyapunov`.
    start : number, sequence or mapping
    steps : int
        About how many steps to average over, once the orbit has settled; up to 1e10.

    Returns
    -------
    Spectrum
    """
    steps = whole("steps", steps, least=1000, most=1e10)
    batch, fates = fate_of(system, start)
    kind, period = KINDS[fates.kind[0]], int(fates.period[0])
    gone = flagged(system.model, fates.absent[0])
    kept = ~fates.absent[0] | (not persisting(system.model, gone))
    length = record_length(math.lcm(period or 1, batch.period), steps // _BATCHES)
    found, errors = np.full((2, int(kept.sum())), np.nan)
    if kind != "diverged":
        found, errors = mean_and_error(_volume_rates(batch, fates.states, kept, length))
        order = np.argsort(-found, kind="stable")
        found, errors = found[order], errors[order]
    if period or kind == "extinction":
        _exact_where_possible(batch, fates, kept, found, errors)
    notes = doubts(fates)
    if np.isneginf(found).any():
        notes.append(
            "An exponent of -inf means that somewhere on the orbit the map is flat in some "
            "direction, or shrinks it by more than floating point can hold."
        )
    if kind != "diverged" and np.isnan(found).any():
        notes.append("The derivative is infinite or undefined somewhere on the orbit.")
    # A loop's first exponent is 0, and the sign of its error must not decide the dimension.
    dimension = kaplan_yorke(np.r_[0.0, found[1:]] if kind == "loop" else found)
    return Spectrum(
        exponents=found,
        stderr=errors,
        dimension=dimension,
        kind=kind,
        period=period or None,
        steps=_BATCHES * length,
        notes=tuple(notes),
        absent=gone,
        invasion=by_set(system.model, fates.invasion[0]),
    )


def _noisy_chunk(batch: Batch, start: Floats, seed: int, chunk: int) -> Growth:
    starts = np.tile(start, (len(batch), 1))
    return noisy_growth(batch, starts, _RECORDS, stream(seed, chunk), independent=True)


def _noisy_doubts(batch: Batch, start: Floats, found: Growth) -> list[str]:
    n, diverged = len(found.rates), np.isnan(found.rates).all(axis=1)
    dead = (found.present[:, -1] == 0) & ~diverged
    lost = (absent(batch.model, found.states) & ~absent(batch.model, start[None])).any(axis=1)
    what_counts = "only their time alive counts"
    if not found.living.any():
        what_counts = "none lived long enough to count, so there is an exponent only if 0 attracts"
    troubles = {
        "diverged or became undefined, so there is no exponent": diverged,
        "met a place where the map is flat, which makes the exponent -inf": (
            np.isneginf(found.rates) & found.living
        ).any(axis=1),
        f"ended with no population; {what_counts}": dead,
        "lost a stage on the way, and count with the stages that were left": lost
        & ~(dead | diverged),
        "fell below 1e-300 at times and were held there; that shortens their recoveries, and "
        "makes the exponent somewhat too large in size": found.underflows > 0,
    }
    notes = [
        f"{which.sum():,} of {counted(n, 'noisy path')} {what}."
        for what, which in troubles.items()
        if which.any()
    ]
    if (lasting := found.living.all(axis=1)).sum() < LANES // 4:
        return notes
    halves = found.rates[lasting].reshape(-1, 2, _RECORDS // 2).mean(axis=2)
    drift, error = mean_and_error(halves[:, 1] - halves[:, 0])
    if abs(drift) > 5 * error + 1e-4:
        notes.append(
            f"The exponent changes by {figure(drift, 2)} from the first half of the paths to the "
            "second, so they have not reached a stationary distribution."
        )
    return notes


def stochastic_lyapunov(
    system: System,
    start: Any,
    *,
    steps: int = 2_000_000,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The growth rate of a disturbance under the skeleton's Jacobians along noisy paths.

    It is that of the stages present: absent ones stay 0 and do not count, and neither does the time
    after a path has died out.

    Parameters
    ----------
    system : System
        With noise.
    start : number, sequence or mapping
    steps : int
        About how many steps to average over, in independent paths of 8,192 (64 at the least); up
        to 1e11.
    seed, workers, executor, progress : optional

    Returns
    -------
    Estimate
    """
    instance("system", system, System)
    if system.noise is None:
        raise LpafitError("The system has no noise. Give it noise and sigma, or use lyapunov.")
    state, seed = as_state(system.model, start), resolve_seed(seed)
    each = LANES * _RECORDS * record_length(system.period, RECORD)
    count = -(-whole("steps", steps, most=1e11) // each)
    batch = copies(measured(system._batch()), LANES)
    chunks = [(batch, state, seed, chunk) for chunk in range(count)]
    parts = Pool(workers, executor, progress).map(_noisy_chunk, chunks, "Stochastic exponent")
    found = Growth(*map(np.concatenate, zip(*parts, strict=True)))
    with np.errstate(invalid="ignore"):
        value, error = living_mean(batch, found, pooled=True)
        notes = _noisy_doubts(batch, state, found)
    return Estimate(float(value), float(error), count * each, seed, tuple(notes))


def one_step_exponents(batch: Batch, path: Floats) -> Floats:
    """The log of the Jacobian's spectral radius at each state of one path from phase 0.

    Absent stages are left out, unless all are.
    """
    radii, times = np.empty(len(path)), np.arange(len(path))
    for rows in spans(len(path), _PIECE):
        kept = ~absent(batch.model, path[rows]) | ~path[rows].any(axis=1, keepdims=True)
        slopes = only(jacobians(batch, path[None, rows], times[rows])[0], kept)
        radii[rows] = radius(slopes)
    with np.errstate(divide="ignore"):
        return np.log(radii)


def stationary_path(system: System, start: Any, steps: int, seed: int) -> Floats:
    """Successive states (steps, d) from phase 0: of the attractor, or of a noisy path."""
    if system.noise is None:
        batch, fates = fate_of(system, start)
        for note in doubts(fates):
            warn(note)
        return orbits(batch, fates.states, steps - 1)[0]
    skip, state = record_length(system.period, _TRANSIENT), as_state(system.model, start)
    path = paths(system._batch(), state[None], skip + steps - 1, stream(seed))[0, skip:]
    if not np.isfinite(path).all() or not path[-100:].any():
        warn("The noisy path diverged or died out, so this is no stationary distribution.")
    return path


def local_exponents(
    system: System, start: Any, *, steps: int = 10_000, seed: int | None = None
) -> pd.DataFrame:
    """One-step local exponents: the log of the Jacobian's spectral radius, state by state.

    Parameters
    ----------
    system : System
        Without noise, the states lie on the attractor. With noise they come from the stationary
        distribution, after 1,000 steps of transient; pass ``system.skeleton()`` for the attractor.
    start : number, sequence or mapping
    steps : int
        How many successive states, up to ten million.
    seed : int, optional

    Returns
    -------
    DataFrame
        `time` (from 0, at phase 0), the stages, and `local_exponent`; the seed is in `attrs`.
    """
    instance("system", system, System)
    steps, seed, batch = whole("steps", steps, most=1e7), resolve_seed(seed), system._batch()
    check_names(system.model.stages, ["local_exponent"])
    path = stationary_path(system, start, steps, seed)
    table = stage_table(system.model, path).assign(local_exponent=one_step_exponents(batch, path))
    table.insert(0, "time", np.arange(steps))
    table.attrs.update(simulated=True, seed=seed)
    return table
