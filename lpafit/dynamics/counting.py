"""What a counter sees: the shorthand for an [observe] table, and simulated counts under either."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lpafit.common.checks import number, one_of, suggestion
from lpafit.common.errors import LpafitError
from lpafit.common.text import counted, listing
from lpafit.engine.lanes import Floats, Ints, evaluate
from lpafit.engine.workers import spans
from lpafit.models.entries import SHAPES
from lpafit.models.laws import Law
from lpafit.models.model import Model
from lpafit.models.system import System

EXACT, ESTIMATE = "exact", "estimate"
_PIECE = 2**16  # censuses counted at once

# From true states (d, n, times): each column (n, times) of the census, and any doubts.
Counter: TypeAlias = Callable[[Floats, np.random.Generator], tuple[dict[str, Floats], list[str]]]


class Line(NamedTuple):
    """How one stage is counted.

    The expected count is the detection times the stage; a binomial one is out of the stage, with
    the detection as its chance.
    """

    stage: str
    law: str  # EXACT, or a name in laws.LAWS
    detection: float | str  # a share, the name of a column, or ESTIMATE

    @property
    def shape(self) -> str | None:
        """The name of the size of its error, if the law has one: 'N.error' or 'N.kappa'."""
        ending = {"sd": "error", "kappa": "kappa"}.get(SHAPES[self.law] or "")
        return f"{self.stage}.{ending}" if ending else None


def _by_stage(what: str, given: Any, model: Model, stages: list[str]) -> dict[str, Any]:
    """One value for all the counted stages, a list in their order, or a mapping that names some."""
    if hasattr(given, "items"):
        found = {one_of(f"stage in {what}", k, model.stages): v for k, v in given.items()}
        if uncounted := [stage for stage in found if stage not in stages]:
            raise LpafitError(f"{what} names {listing(uncounted)}, which is hidden. Keep one.")
        return found
    if not isinstance(given, list | tuple):
        return dict.fromkeys(stages, given)
    if len(given) != len(stages):
        raise LpafitError(f"{what} must be one value, or one each for {listing(stages, 30)}.")
    return dict(zip(stages, given, strict=True))


def _most(law: str) -> float:
    """The greatest detection. An index may exceed the count, but a chance cannot exceed 1."""
    return 1.0 if law == "binomial" else np.inf


def _share(stage: str, law: str, given: Any) -> float | str:
    if isinstance(given, str):
        return given
    given = 1.0 if given is None else given
    share = number(f"detection of {stage}", given, least=0, most=_most(law))
    if not share:
        raise LpafitError(f"With a detection of 0, {stage} is never seen. Make it hidden instead.")
    return share


def lines_of(model: Model, observation: Any, detection: Any, hidden: Any) -> tuple[Line, ...]:
    """A line for each counted stage, from a user's arguments; none if those were left out."""
    several = isinstance(hidden, Iterable) and not isinstance(hidden, str)
    names = list(hidden) if several else ([] if hidden is None else [hidden])
    if observation is None and detection is None and not names:
        return ()
    if model._definition.observe:
        raise LpafitError(
            f"The model {model.name!r} has an [observe] table, which says how it is counted. Leave "
            "out observation, detection and hidden (--observation, --detection, --hidden)."
        )
    unseen = {one_of("stage in hidden", name, model.stages) for name in names}
    stages = [stage for stage in model.stages if stage not in unseen]
    if not stages:
        raise LpafitError("Every stage is hidden, so nothing is counted. Hide fewer.")
    laws = _by_stage("observation", EXACT if observation is None else observation, model, stages)
    if missing := [stage for stage in stages if stage not in laws]:
        raise LpafitError(
            f'observation gives no law for {listing(missing)}. Give one ("exact" if it is counted '
            "without error), or make it hidden."
        )
    shares = _by_stage("detection", detection, model, stages)
    laws = {stage: one_of("observation", laws[stage], SHAPES) for stage in stages}
    lines = [Line(k, law, _share(k, law, shares.get(k))) for k, law in laws.items()]
    if partial := [line.stage for line in lines if line.law == EXACT and line.detection != 1]:
        raise LpafitError(
            f"A count of only a share of {listing(partial)} cannot be exact. Choose its law, as in "
            'observation="poisson" (--observation poisson), or give each stage its own detection.'
        )
    return tuple(lines)


def inputs_at(system: System, times: Ints) -> Floats:
    """The kernels' inputs (times, m) at those times, however long the lists in `params` are."""
    model, columns = system.model, []
    for name in model._inputs[:-1]:
        source, shift = model._definition.readings.get(name, (name, 0))
        values = np.atleast_1d(system.params.get(source, np.nan))
        columns.append(values[(times + shift) % len(values)])
    return np.column_stack([*columns, times % model.period]).astype(float)


def _doubts(values: Floats, counts: dict[str, Floats]) -> list[str]:
    notes, known = [], np.isfinite(values[0])
    for name, column in counts.items():
        if lost := int((~np.isfinite(column) & known).sum()):
            notes.append(
                f"{name} is missing at {counted(lost, 'census', 'censuses')}, where its law is "
                "undefined. Check its expected count, and its sd, kappa or p."
            )
    return notes


def _true(model: Model, values: Floats, rng: Any) -> tuple[dict[str, Floats], list[str]]:
    return dict(zip(model.stages, values, strict=False)), []


def _by_table(
    system: System, values: Floats, rng: np.random.Generator
) -> tuple[dict[str, Floats], list[str]]:
    lines, (d, n, times) = system.model._definition.observe, values.shape
    states, seen = values.reshape(d, -1), np.empty((len(lines), n * times))
    for rows in spans(n * times, _PIECE):
        inputs = inputs_at(system, np.arange(rows.start, rows.stop) % times)
        outputs = evaluate(system.model._kernel("observe"), states[:, rows].T, inputs)[1]
        for e, line in enumerate(lines.values()):
            expected, shape = outputs[:, 2 * e], outputs[:, 2 * e + 1]
            exact = line.law == EXACT
            seen[e, rows] = expected if exact else Law(line.law, shape).draw(expected, rng)
    # Where a path diverged, a count that reads only covariates would go on.
    seen[:, np.isnan(states[0])] = np.nan
    counts = dict(zip(lines, seen.reshape(-1, n, times), strict=True))
    return counts, _doubts(values, counts)


def _by_lines(
    model: Model,
    lines: tuple[Line, ...],
    sizes: dict[str, Floats],
    values: Floats,
    rng: np.random.Generator,
) -> tuple[dict[str, Floats], list[str]]:
    counts, columns, (_, n, times) = {}, {}, values.shape
    for line in lines:
        true, name = values[model.stages.index(line.stage)], _detection_name(line)
        share = np.resize(sizes[name] if name else line.detection, times).astype(float)
        if name and line.detection != ESTIMATE:
            columns[name] = np.tile(share, (n, 1))
        if line.law == EXACT:
            counts[line.stage] = true
        elif line.law == "binomial":
            counts[line.stage] = Law(line.law, share).draw(true, rng)
        else:
            shape = np.resize(sizes[line.shape], times) if line.shape else 0.0
            counts[line.stage] = Law(line.law, shape).draw(share * true, rng)
    return counts | columns, []


def _detection_name(line: Line) -> str | None:
    """The name under which a detection that is no number gets its values."""
    if not isinstance(line.detection, str):
        return None
    return f"{line.stage}.detection" if line.detection == ESTIMATE else line.detection


def _sizes(system: System, lines: tuple[Line, ...], errors: Any) -> dict[str, Floats]:
    """The values of the sizes and detections that these lines need, and of no others."""
    if not (errors is None or hasattr(errors, "items")):
        raise LpafitError('errors must map names to sizes, such as {"N.error": 0.2}.')
    given = {} if errors is None else dict(errors.items())
    shares = [name for name in map(_detection_name, lines) if name]
    needed = [*(line.shape for line in lines if line.shape), *shares]
    if taken := {*system.model.stages, "culture", "time"} & set(shares):
        raise LpafitError(f"detection cannot be the column {listing(taken)}. Name another.")
    for name in given:
        if name not in needed or name in system.params:
            raise LpafitError(
                f"errors gives {name!r}, which this way of counting does not take. "
                f"{suggestion(name, [k for k in needed if k not in system.params])}"
            )
    given |= system.params
    if missing := [name for name in needed if name not in given]:
        raise LpafitError(
            f"To simulate these counts, give {listing(missing, 30)}, as in "
            f'errors={{"{missing[0]}": 0.2}} (--set {missing[0]}=0.2).'
        )
    sizes = {}
    for name in needed:
        values = np.array(given[name], dtype=object).ravel()
        most = min((_most(k.law) for k in lines if _detection_name(k) == name), default=np.inf)
        sizes[name] = np.array([number(name, value, least=0, most=most) for value in values])
        if not len(values):
            raise LpafitError(f"errors: the list for {name} is empty. Give at least one value.")
    return sizes


def counter_of(
    system: System, observation: Any, detection: Any, hidden: Any, errors: Mapping[str, Any] | None
) -> Counter:
    """What turns true states into a census's columns, once a user's arguments are checked."""
    model = system.model
    truth = isinstance(observation, str) and observation == EXACT and detection is hidden is None
    lines = () if truth else lines_of(model, observation, detection, hidden)
    sizes = _sizes(system, lines, errors)
    if lines:
        return functools.partial(_by_lines, model, lines, sizes)
    if truth or not model._definition.observe:
        return functools.partial(_true, model)
    system._check_observable()
    return functools.partial(_by_table, system)
