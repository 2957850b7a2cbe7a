"""Paths of a system, with or without noise, as arrays and as a census."""

import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance, switch, whole
from lpafit.common.errors import LpafitError, warn
from lpafit.common.text import counted
from lpafit.dynamics.counting import counter_of, inputs_at
from lpafit.dynamics.kernels.events import is_discrete, run_counts, run_events
from lpafit.dynamics.kernels.stepping import (
    Noise,
    copies,
    find_absent,
    hold_absent,
    load,
    noise_of,
    normals_for,
    shake,
    step,
    unload,
)
from lpafit.engine.jit import compiled
from lpafit.engine.lanes import LANES, Flags, Floats, Ints, Kernel, new_block, to_lanes
from lpafit.engine.workers import Pool, resolve_seed, spans, stream
from lpafit.models.absence import new_flags
from lpafit.models.batch import Batch
from lpafit.models.definition import MAX_PERIOD
from lpafit.models.noise import EVENTS
from lpafit.models.system import System, as_state

MOST_COUNTS = 500_000_000  # in one simulated census: 4 GB
MOST_CULTURES = 10_000_000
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
    rounded: Flags,
    phase: int,
    first: int,
    last: int,
    states: Floats,
    out: Floats,
) -> None:
    """Advance block `b` from time `first` to `last`, writing into `out` (d, n, steps + 1).

    `states` (d, LANES) and `inputs` (period, m, LANES) are the block's own; `normals` has a row
    for each noisy stage, and `rounded` (d,) marks the states that are rounded.
    """
    d, used = kernel.stages, min(LANES, out.shape[1] - b * LANES)
    block, errors, tile = new_block(kernel), np.zeros(LANES), np.zeros((_TILE, d, LANES))
    gone = new_flags(d)
    load(kernel, block, states, inputs)
    for begin in range(first, last, _TILE):
        length = min(_TILE, last - begin)
        for i in range(length):
            missing = find_absent(noise.sets, block, gone)
            step(kernel, block, inputs, phase + begin + i)
            shake(block, noise, b, normals, (begin + i - first) * used, errors)
            if missing:
                hold_absent(block, gone)
            for k in range(d):
                if rounded[k]:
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

    Absent stages stay 0, and a state that copies another has no noise or rounding of its own. A
    path that diverges holds infinities or NaN; nothing is said here. The result is a view, in which
    time runs fastest.
    """
    model = batch.model
    rounded = np.array([integer and k not in model._definition.copies for k in model._states], bool)
    out = np.empty((len(model._states), len(batch), steps + 1))
    out[:, :, 0] = np.transpose(starts)
    if len(batch) and batch.noise == EVENTS:
        run_events(batch, int(phase), rng, out)
    elif len(batch) and is_discrete(batch.noise):
        run_counts(batch, rounded, int(phase), rng, out)
    elif len(batch):
        kernel, noise = batch.model._kernel("step"), noise_of(batch)
        inputs, states = to_lanes(batch.inputs), to_lanes(out[:, :, 0].T)
        for b in range(len(states)):
            used = min(LANES, len(batch) - b * LANES)
            for piece in spans(int(steps), _PIECE // used):
                normals = normals_for(noise, (piece.stop - piece.start) * used + LANES, rng)
                when = (int(phase) % batch.period, piece.start, piece.stop)
                _run(kernel, inputs[b], noise, b, normals, rounded, *when, states[b], out)
    return out.transpose(1, 2, 0)


def orbits(batch: Batch, starts: Floats, steps: int) -> Floats:
    """`paths` of the skeletons, from phase 0."""
    return paths(replace(batch, noise=None) if batch.noise else batch, starts, steps, _UNUSED)


def _batch_over(system: System, leg: slice) -> tuple[Batch, int]:
    """The system for the steps of `leg`, and the phase at which that starts.

    Covariates that do not repeat soon enough to be a forcing are laid out for those steps alone.
    """
    model, lists = system.model, [v for v in system.params.values() if isinstance(v, tuple)]
    if math.lcm(model.period, *map(len, lists)) <= MAX_PERIOD:
        return system._batch(), leg.start
    constant = system.at({k: v[0] for k, v in system.params.items() if isinstance(v, tuple)})
    inputs = inputs_at(system, np.arange(leg.start, leg.stop))
    return replace(constant._batch(), inputs=inputs[None]), 0


def _leg(
    batch: Batch, phase: int, starts: Floats, leg: slice, integer: bool, seed: int, chunk: int
) -> tuple[Floats, Ints, Ints]:
    """A chunk of paths over the steps of `leg`, and which of them diverge or turn negative."""
    batch, rng = copies(batch, len(starts)), stream(seed, chunk, leg.start)
    found = paths(batch, starts, leg.stop - leg.start, rng, phase=phase, integer=integer)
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
    legs = spans(times - 1, _LEG)
    groups = spans(n, LANES * max(1, _CHUNK // (LANES * min(times, _LEG))))
    lost, negative = np.zeros(n, bool), np.zeros(n, bool)
    with pool.bar("Simulating", len(legs) * len(groups)) as advance:
        for leg in legs:
            batch, phase = _batch_over(system, leg)
            chunks = [
                (batch, phase, values[:, group, leg.start].T, leg, integer, seed, number)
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
    observation: str | Mapping[str, str] | None = None,
    detection: Any = None,
    hidden: str | Iterable[str] | None = None,
    errors: Mapping[str, Any] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Simulate cultures of a system, with its noise if it has any.

    Parameters
    ----------
    system : System
        A covariate's list may have any length. It starts at time 0, and repeats if it is short.
    start : number, sequence or mapping
        The state of every culture at time 0. Stages that are absent, or die out, stay at 0.
    steps : int
    n : int
        The number of cultures, up to ten million. In all there may be 500 million counts.
    integer : bool
        Round the counts to whole numbers after every step. Those that a noise draws always are.
    observation, detection, hidden : optional
        Give what a counter sees, as `fit` takes them. A model with an [observe] table gives its
        columns, or with ``observation="exact"`` its true stages. The same seed gives the same true
        counts, however they are counted.
    errors : mapping, optional
        The sizes of the counting errors, named as `fit` names them: ``{"N.error": 0.2}`` for a
        lognormal or normal count, ``"N.kappa"`` for a negative-binomial one. A column that
        `detection` names also gets its values here, as a number or a repeating list.
    seed, workers, executor, progress : optional
        The same seed gives the same census for any workers.

    Returns
    -------
    DataFrame
        A census that `fit` takes: `culture` ("1", "2", ...), `time` (0 to `steps`), the counts,
        the covariates, and each parameter that is a repeating list or a changed constant. `attrs`
        holds ``simulated``, ``seed`` and ``notes``. A path that diverges is missing from then on,
        with a warning.
    """
    instance("system", system, System)
    state = as_state(system.model, start)
    steps, n, seed = whole("steps", steps, least=0), whole("n", n), resolve_seed(seed)
    integer = integer is not None and switch("integer", integer)
    counter = counter_of(system, observation, detection, hidden, errors)
    drawn = [stage not in system.exact or integer for stage in system.model.stages]
    if (integer or is_discrete(system.noise)) and (state[: len(drawn)][drawn] % 1).any():
        raise LpafitError("start must be whole numbers, as the simulated counts are. Round it.")
    values = _room(state[None], n, steps)
    notes = _grow(system, values, integer, seed, Pool(workers, executor, progress))
    counts, doubts = counter(values, stream(seed))
    for note in notes + doubts:
        warn(note)
    census = _as_census(system, counts, n, steps + 1)
    census.attrs.update(simulated=True, seed=seed, notes=(*notes, *doubts))
    return census


def true_counts(
    system: System, starts: Floats, steps: int, *, seed: int, pool: Pool
) -> pd.DataFrame:
    """A census of the stages themselves, with a culture from each of the starts (n, d)."""
    values = _room(starts, len(starts), steps)
    for note in _grow(system, values, False, seed, pool):
        warn(note)
    counts = dict(zip(system.model.stages, values, strict=False))
    return _as_census(system, counts, len(starts), steps + 1)


def _room(starts: Floats, n: int, steps: int) -> Floats:
    """An array (d, n, steps + 1) for n paths, which holds their starts (n or 1, d) already."""
    d = starts.shape[1]
    what = f"{counted(n, 'path')} of {counted(steps, 'step')} do not fit in memory"
    if n > MOST_CULTURES or d * n * (steps + 1) > MOST_COUNTS:
        raise LpafitError(
            f"{what}: the limits are {MOST_CULTURES:,} paths, and {MOST_COUNTS:,} counts in all. "
            "Ask for fewer."
        )
    try:
        values = np.empty((d, n, steps + 1))
    except MemoryError:
        raise LpafitError(f"{what}. Ask for fewer.") from None
    values[:, :, 0] = starts.T
    return values


def _as_census(system: System, counts: dict[str, Floats], n: int, times: int) -> pd.DataFrame:
    """The table of these columns, each (n, times), and of the conditions that `fit` must know."""
    names = pd.Categorical.from_codes(np.arange(n), [str(i + 1) for i in range(n)])
    columns = {"culture": names.repeat(times), "time": np.tile(np.arange(times), n)}
    columns |= {name: values.reshape(-1) for name, values in counts.items()}
    for name, value in system.params.items():
        parameter = system.model.parameters.get(name)
        if parameter is None or isinstance(value, tuple) or parameter.value not in (None, value):
            columns[name] = np.tile(np.resize(value, times), n)
    return pd.DataFrame(columns, copy=False)
