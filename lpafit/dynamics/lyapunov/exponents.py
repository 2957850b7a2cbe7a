"""Lyapunov exponents: the spectrum, the stochastic exponent, and local ones."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance, whole
from lpafit.common.errors import LpafitError, warn
from lpafit.common.results import Block, Result
from lpafit.common.text import counted, figure
from lpafit.dynamics.attractors.attractor import doubts, fate_of, name_of
from lpafit.dynamics.attractors.settling import KINDS, Fates
from lpafit.dynamics.kernels.composite import compose, multipliers_of
from lpafit.dynamics.kernels.tangents import Growth, mean_and_error, record_length
from lpafit.dynamics.kernels.volumes import first_frame, volume_growth
from lpafit.dynamics.lyapunov.noisy_paths import RECORD, jacobians, noisy_growth
from lpafit.dynamics.ranges import check_names
from lpafit.dynamics.simulation import orbits, paths
from lpafit.engine.lanes import LANES, Floats
from lpafit.engine.workers import Pool, resolve_seed, stream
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
        Per step, in natural logarithms, largest first. -inf where the map is flat.
    stderr : ndarray
        From the means of 50 stretches of the orbit; 0 where a cycle's multiplier gives the exponent
        exactly, and NaN for an infinite one.
    dimension : float
        The Kaplan-Yorke dimension.
    kind, period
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

    def _blocks(self) -> list[Block]:
        title = f"Lyapunov exponents ({name_of(self.kind, self.period)}, {self.steps:,} steps):"
        table = pd.DataFrame({"exponent": self.exponents, "stderr": self.stderr})
        return [title, table, f"Kaplan-Yorke dimension {figure(self.dimension)}."]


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


def _volume_rates(batch: Batch, state: Floats, length: int) -> Floats:
    """The exponents (d, _BATCHES) of successive stretches, after one to turn the frame."""
    frame, piece = first_frame(state.shape[1]), record_length(batch.period, _PIECE)
    rates = np.zeros((_BATCHES + 1, len(frame)))
    for rate in rates:
        for first in range(0, length, piece):
            steps = min(piece, length - first)
            path = orbits(batch, state, steps)
            slopes = jacobians(batch, path[:, :-1], np.arange(steps))[0]
            state = path[:, -1]
            with np.errstate(invalid="ignore"):
                rate += volume_growth(slopes, frame) * steps / length
    return rates[1:].T


def _exact_where_possible(batch: Batch, fates: Fates, found: Floats, errors: Floats) -> None:
    """Take a cycle's exponents from those of its multipliers that rounding has spared."""
    steps = math.lcm(int(fates.period[0]) or 1, batch.period)
    slopes = compose(batch, fates.states, steps)[1]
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
        About how many steps to average over, once the orbit has settled.

    Returns
    -------
    Spectrum
    """
    steps = whole("steps", steps, least=1000, most=1e10)
    fates = fate_of(system, start)
    batch, kind, period = system._batch(), KINDS[fates.kind[0]], int(fates.period[0])
    length = record_length(math.lcm(period or 1, batch.period), steps // _BATCHES)
    found, errors = np.full((2, len(system.model.stages)), np.nan)
    if kind != "diverged":
        found, errors = mean_and_error(_volume_rates(batch, fates.states, length))
        order = np.argsort(-found, kind="stable")
        found, errors = found[order], errors[order]
    if period or kind == "extinction":
        _exact_where_possible(batch, fates, found, errors)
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
    )


def _noisy_chunk(batch: Batch, start: Floats, seed: int, chunk: int) -> Growth:
    starts = np.tile(start, (len(batch), 1))
    return noisy_growth(batch, starts, _RECORDS, stream(seed, chunk), independent=True)


def _noisy_doubts(found: Growth) -> list[str]:
    n, means = len(found.rates), found.rates.mean(axis=1)
    troubles = {
        "diverged or became undefined, so there is no exponent": np.isnan(means),
        "met a place where the map is flat, which makes the exponent -inf": np.isneginf(means),
        "ended with no population, so the exponent partly describes growth from 0": ~(
            found.states.any(axis=1)
        ),
        "fell below 1e-300 at times and were held there; that shortens their recoveries, and "
        "makes the exponent somewhat too large in size": found.underflows > 0,
    }
    notes = [
        f"{which.sum():,} of {counted(n, 'noisy path')} {what}."
        for what, which in troubles.items()
        if which.any()
    ]
    halves = found.rates.reshape(n, 2, -1).mean(axis=2)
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

    Parameters
    ----------
    system : System
        With noise.
    start : number, sequence or mapping
    steps : int
        About how many steps to average over, in independent paths of 8,192 (64 at the least).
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
    count, batch = -(-whole("steps", steps, most=1e11) // each), system._batch(LANES)
    chunks = [(batch, state, seed, chunk) for chunk in range(count)]
    parts = Pool(workers, executor, progress).map(_noisy_chunk, chunks, "Stochastic exponent")
    found = Growth(*map(np.concatenate, zip(*parts, strict=True)))
    with np.errstate(invalid="ignore"):
        value, error = mean_and_error(found.rates.mean(axis=1))
        notes = _noisy_doubts(found)
    return Estimate(float(value), float(error), count * each, seed, tuple(notes))


def one_step_exponents(batch: Batch, path: Floats) -> Floats:
    """The log of the Jacobian's spectral radius at each state of one path from phase 0."""
    slopes = jacobians(batch, path[None], np.arange(len(path)))[0]
    with np.errstate(divide="ignore"):
        return np.log(np.abs(multipliers_of(slopes)[:, 0]))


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
        How many successive states.
    seed : int, optional

    Returns
    -------
    DataFrame
        `time` (from 0, at phase 0), the stages, and `local_exponent`; the seed is in `attrs`.
    """
    instance("system", system, System)
    steps, seed, batch = whole("steps", steps, most=1e7), resolve_seed(seed), system._batch()
    check_names(system.model.stages, ["local_exponent"])
    if system.noise is None:
        fates = fate_of(system, start)
        for note in doubts(fates):
            warn(note)
        path = orbits(batch, fates.states, steps - 1)
    else:
        skip, state = record_length(batch.period, _TRANSIENT), as_state(system.model, start)
        path = paths(batch, state[None], skip + steps - 1, stream(seed))[:, skip:]
        if not np.isfinite(path).all() or not path[0, -min(steps, 100) :].any():
            warn("The noisy path diverged or died out, so this is no stationary distribution.")
    local = one_step_exponents(batch, path[0])
    stages = dict(zip(system.model.stages, path[0].T, strict=True))
    table = pd.DataFrame({"time": np.arange(steps), **stages, "local_exponent": local})
    table.attrs.update(simulated=True, seed=seed)
    return table
