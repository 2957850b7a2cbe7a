"""Paths of a system, with or without noise, as arrays and as a census."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance, whole
from lpafit.common.errors import LpafitError, warn
from lpafit.common.text import counted
from lpafit.dynamics.kernels.events import run_events
from lpafit.dynamics.kernels.stepping import (
    Noise,
    copies,
    load,
    noise_of,
    normals_for,
    shake,
    step,
    unload,
)
from lpafit.engine.jit import compiled
from lpafit.engine.lanes import LANES, Floats, Ints, Kernel, new_block, to_lanes
from lpafit.engine.workers import Pool, resolve_seed, spans, stream
from lpafit.models.batch import Batch
from lpafit.models.noise import EVENTS
from lpafit.models.system import System, as_state

_TILE = 16  # steps gathered before they are written out, path by path
_PIECE = 2**15  # path-steps whose normal numbers are drawn at once, so that they stay in the cache
_CHUNK = 2**18  # path-steps in a chunk of work
_LEG = 4096  # the most steps in a chunk of work
_UNUSED = stream(0)  # a skeleton draws no numbers


@compiled
def _run(
    kernel: Kernel,
    inputs: Floats,
    noise: Noise,
    b: int,
    normals: Floats,
    integer: bool,
    phase: int,
    first: int,
    last: int,
    states: Floats,
    out: Floats,
) -> None:
    """Advance block `b` from time `first` to `last`, writing into `out` (d, n, steps + 1).

    `states` (d, LANES) and `inputs` (period, m, LANES) are the block's own; `normals` has a row
    for each noisy stage.
    """
    d, used = kernel.stages, min(LANES, out.shape[1] - b * LANES)
    block, errors, tile = new_block(kernel), np.zeros(LANES), np.zeros((_TILE, d, LANES))
    load(kernel, block, states, inputs)
    for begin in range(first, last, _TILE):
        length = min(_TILE, last - begin)
        for i in range(length):
            step(kernel, block, inputs, phase + begin + i)
            shake(block, noise, b, normals, (begin + i - first) * used, errors)
            for k in range(d if integer else 0):
                for lane in range(LANES):
                    block[k, lane] = np.rint(block[k, lane])
            unload(block, tile[i])
        for k in range(d):
            for lane in range(used):
                for i in range(length):
                    out[k, b * LANES + lane, np.uint64(begin + 1 + i)] = tile[i, k, lane]
    unload(block, states)


def paths(
    batch: Batch,
    starts: Floats,
    steps: int,
    rng: np.random.Generator,
    *,
    phase: int = 0,
    integer: bool = False,
) -> Floats:
    """One path (n, steps + 1, d) for each system, whose first step leaves t = `phase`.

    A path that diverges holds infinities or NaN; nothing is said here. The result is a view, in
    which time runs fastest.
    """
    out = np.empty((len(batch.model.stages), len(batch), steps + 1))
    out[:, :, 0] = np.transpose(starts)
    if len(batch) and batch.noise == EVENTS:
        run_events(batch, int(phase), rng, out)
    elif len(batch):
        kernel, noise = batch.model._kernel("step"), noise_of(batch)
        inputs, states = to_lanes(batch.inputs), to_lanes(out[:, :, 0].T)
        for b in range(len(states)):
            used = min(LANES, len(batch) - b * LANES)
            for piece in spans(int(steps), _PIECE // used):
                normals = normals_for(noise, (piece.stop - piece.start) * used + LANES, rng)
                when = (int(phase) % batch.period, piece.start, piece.stop)
                _run(kernel, inputs[b], noise, b, normals, bool(integer), *when, states[b], out)
    return np.moveaxis(out, 0, -1)


def orbits(batch: Batch, starts: Floats, steps: int, *, phase: int = 0) -> Floats:
    """`paths` of the skeletons."""
    return paths(replace(batch, noise=None), starts, steps, _UNUSED, phase=phase)


def _leg(
    batch: Batch, starts: Floats, leg: slice, integer: bool, seed: int, chunk: int
) -> tuple[Floats, Ints, Ints]:
    """A chunk of paths over the steps of `leg`, and which of them diverge or turn negative."""
    batch, rng = copies(batch, len(starts)), stream(seed, chunk, leg.start)
    found = paths(batch, starts, leg.stop - leg.start, rng, phase=leg.start, integer=integer)
    values = np.moveaxis(found, -1, 0)
    # One pass: read as unsigned integers, all negative numbers and NaN lie above infinity.
    if values.view(np.uint64).max() < np.float64(np.inf).view(np.uint64):
        return values, np.empty(0, np.int64), np.empty(0, np.int64)
    lost = np.logical_or.accumulate(~np.isfinite(values).all(axis=0), axis=1)
    values[:, lost] = np.nan
    return values, np.flatnonzero(lost[:, -1]), np.flatnonzero((values < 0).any(axis=(0, 2)))


def _leg_into(target: Floats, *arguments: Any) -> tuple[None, Ints, Ints]:
    """`_leg` for a thread, which can put its paths in place itself."""
    target[:], gone, below = _leg(*arguments)
    return None, gone, below


def _grow(system: System, values: Floats, integer: bool, seed: int, pool: Pool) -> list[str]:
    """Fill `values` (d, n, steps + 1) from their first time on, and say what went wrong."""
    _, n, times = values.shape
    batch, legs = system._batch(), spans(times - 1, _LEG)
    groups = spans(n, LANES * max(1, _CHUNK // (LANES * min(times, _LEG))))
    lost, negative = np.zeros(n, bool), np.zeros(n, bool)
    with pool.bar("Simulating", len(legs) * len(groups)) as advance:
        for leg in legs:
            chunks = [
                (batch, values[:, group, leg.start].T, leg, integer, seed, number)
                for number, group in enumerate(groups)
            ]
            targets = [values[:, group, leg.start : leg.stop + 1] for group in groups]
            parts: Iterable[Any]
            if pool.executor is None:
                shared = [(target, *chunk) for target, chunk in zip(targets, chunks, strict=True)]
                parts = pool.each(_leg_into, shared, advance)
            else:
                parts = pool.each(_leg, chunks, advance)
            for (part, gone, below), group, target in zip(parts, groups, targets, strict=True):
                if part is not None:
                    target[:] = part
                lost[group.start + gone] = negative[group.start + below] = True
    notes = []
    if lost.any():
        first = np.isnan(values[0, lost]).argmax(axis=1).min()
        notes.append(
            f"{lost.sum():,} of {counted(n, 'path')} diverged or became undefined, the first at "
            f"time {first}. Their counts are missing from then on. Check the parameters and start."
        )
    if negative.any():
        notes.append(
            f"{negative.sum():,} of {counted(n, 'path')} reached negative counts, which no census "
            "can hold. Check the parameters and start, or put max(0, ...) round the equation."
        )
    return notes


def simulate(
    system: System,
    start: Any,
    steps: int,
    *,
    n: int = 1,
    integer: bool = False,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Simulate cultures of a system, with its noise if it has any.

    Parameters
    ----------
    system : System
    start : number, sequence or mapping
        The state of every culture at time 0.
    steps : int
    n : int
        The number of cultures.
    integer : bool
        Round the counts to whole numbers after every step. Poisson-binomial counts always are.
    seed, workers, executor, progress : optional
        The same seed gives the same census for any workers.

    Returns
    -------
    DataFrame
        A census that `fit` takes: `culture` ("1", "2", ...), `time` (0 to `steps`), the stages,
        and each parameter that is a repeating list or a changed constant. `attrs` holds
        ``simulated``, ``seed`` and ``notes``. A path that diverges is missing from then on, with
        a warning.
    """
    instance("system", system, System)
    state = as_state(system.model, start)
    steps, n, seed = whole("steps", steps, least=0), whole("n", n), resolve_seed(seed)
    if (integer or system.noise == EVENTS) and (state % 1).any():
        raise LpafitError("start must be whole numbers, as the simulated counts are. Round it.")
    try:
        values = np.empty((len(state), n, steps + 1))
    except (MemoryError, ValueError):
        raise LpafitError(
            f"{counted(n, 'path')} of {counted(steps, 'step')} do not fit in memory. Ask for fewer."
        ) from None
    values[:, :, 0] = state[:, None]
    notes = _grow(system, values, bool(integer), seed, Pool(workers, executor, progress))
    for note in notes:
        warn(note)
    census = _as_census(system, values)
    census.attrs.update(simulated=True, seed=seed, notes=tuple(notes))
    return census


def _as_census(system: System, values: Floats) -> pd.DataFrame:
    _, n, times = values.shape
    names = pd.Categorical.from_codes(np.arange(n), [str(i + 1) for i in range(n)])
    columns = {"culture": names.repeat(times), "time": np.tile(np.arange(times), n)}
    columns |= dict(zip(system.model.stages, values.reshape(len(values), -1), strict=True))
    for name, value in system.params.items():
        if isinstance(value, tuple) or system.model.parameters[name].value not in (None, value):
            columns[name] = np.tile(np.resize(value, times), n)
    return pd.DataFrame(columns, copy=False)
