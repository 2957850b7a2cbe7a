"""How each column was counted: from the shorthand's arguments, or from an [observe] table."""

from typing import NamedTuple

import numpy as np

from lpafit.common.checks import suggestion
from lpafit.common.errors import LpafitError
from lpafit.common.text import listing
from lpafit.dynamics.counting import ESTIMATE, EXACT, lines_of
from lpafit.engine.lanes import Floats, Ints, evaluate
from lpafit.engine.workers import stream
from lpafit.estimation.experiment.design import Design
from lpafit.estimation.experiment.levels import level_name
from lpafit.estimation.options import Options
from lpafit.models.model import Model

_PROBES = np.array([1.0, 0.01, 37.0, 1e4, 1e8])


class Column(NamedTuple):
    """One counted column."""

    name: str
    law: str  # EXACT, or a name in laws.LAWS
    reads: tuple[int, ...]  # the stages that it counts
    direct: bool  # its expected count is a multiple of one stage, and its shape is free of them
    tabled: bool = False  # it is a line of [observe], with a law
    detection: float | str = 1.0  # a share, the name of a column, or ESTIMATE
    # The name of its sd or kappa: in the shorthand its own, and else a parameter that is just that.
    shape: str | None = None

    @property
    def estimates(self) -> list[str]:
        """The names that the shorthand adds."""
        own = [self.shape] if self.shape and not self.tabled else []
        return [*own, f"{self.name}.detection"] if self.detection == ESTIMATE else own

    @property
    def discrete(self) -> bool:
        return self.law in ("poisson", "negative-binomial", "binomial")


def columns_of(model: Model, options: Options) -> tuple[Column, ...]:
    found = []
    for line in lines_of(model, options.observation, options.detection, options.hidden):
        if line.law == "binomial" and line.detection == 1:
            raise LpafitError(
                f"A binomial count of all of {line.stage} has no error. Give the share that is "
                'counted, as in detection=0.5 (--detection 0.5), or use observation="exact".'
            )
        reads = (model.stages.index(line.stage),)
        found.append(Column(line.stage, line.law, reads, True, False, line.detection, line.shape))
    offered = [name for column in found for name in column.estimates]
    for name in (*options.fixed, *options.start):
        if "." in name.partition("[")[0] and name not in offered:
            remedy = suggestion(name, offered) if offered else "This way of counting adds none."
            if name.endswith(".detection"):
                remedy = "Give a known detection as detection (--detection)."
            raise LpafitError(f"There is no estimate {name!r}. {remedy}")
    return tuple(found) or _tabled(model)


def _tabled(model: Model) -> tuple[Column, ...]:
    """The lines of [observe]. What kind each is, is found by trying its kernel."""
    tries, definition, found = 3, model._definition, []
    inputs = np.repeat(stream(0).uniform(0.2, 0.8, (tries, len(model._inputs))), len(_PROBES), 0)
    states = np.tile(_PROBES, tries)[:, None] * np.ones(len(model._states))
    outputs = evaluate(model._kernel("observe"), states, inputs)[1]
    for e, (name, line) in enumerate(definition.observe.items()):
        reads = tuple(k for k, stage in enumerate(model.stages) if stage in line.uses)
        if line.law == EXACT:
            found.append(Column(name, EXACT, reads, True))
            continue
        shares = (outputs[:, 2 * e] / states[:, 0]).reshape(tries, -1)
        shapes = outputs[:, 2 * e + 1].reshape(tries, -1)
        steady = all(np.allclose(own, own[:, :1], 1e-10, 0) for own in (shares, shapes))
        alone = [
            parameter
            for j, parameter in enumerate(model.parameters)
            if line.law != "binomial" and np.array_equal(shapes.ravel(), inputs[:, j])
        ]
        shape = alone[0] if alone else None
        found.append(Column(name, line.law, reads, steady and len(reads) == 1, True, 1.0, shape))
    return tuple(found)


def own_inputs(design: Design, rows: Ints, steps: Ints, counted: Floats) -> tuple[Floats, Ints]:
    """The `observe` kernel's inputs and slots at these rows, each of which one of `steps` touches.

    They are read on the census's own row, as for the step that leaves it. `counted` (rows, lines)
    is NaN where a line needs none.
    """
    model, table, options = design.model, design.census.table, design.options
    leaving = np.full(len(table), -1)
    leaving[design.transitions.source] = np.arange(len(design))
    last, clock = leaving[rows] < 0, design.transitions.clock[rows]
    steps = np.where(last, steps, leaving[rows])
    inputs, slots = design.inputs[steps], design.slot[steps]
    inputs[:, -1] = clock % model.period
    estimates = {slot.name: s for s, slot in enumerate(design.slots)}
    for j, name in enumerate(model._inputs[:-1]):
        readers = [name in line.uses for line in model._definition.observe.values()]
        needed = ~np.isnan(counted[:, readers]).all(axis=1)
        own = np.full(len(rows), np.nan)
        if name in table:
            own = table[name].to_numpy(float, na_value=np.nan)[rows]
        if name in model.covariates:
            inputs[:, j] = own
            refuse_blanks(design, rows[needed & np.isnan(own)], name)
            continue
        for i in np.flatnonzero(last & needed):
            label = name
            if (column := options.vary.get(name, "")) in table:
                label = f"{name}[{level_name(table[column].iloc[rows[i]])}]"
            if not np.isnan(own[i]):
                inputs[i, j], slots[i, j] = own[i], -1
            elif label in options.fixed:
                schedule = np.atleast_1d(options.fixed[label])
                inputs[i, j], slots[i, j] = schedule[clock[i] % len(schedule)], -1
            elif label in estimates:
                slots[i, j] = estimates[label]
            elif label != name:
                raise LpafitError(
                    f"{label} would rest on last censuses alone, first at "
                    f"{where(design, rows[i])}. Give that row another level of {column}, or blank "
                    "its counts."
                )
    return inputs, slots


def detections(design: Design, name: str, rows: Ints, counted: Floats, most: float) -> Floats:
    """The column of detections at these rows. `counted` holds the counts that it applies to."""
    table = design.census.table
    if name not in table or name in ("culture", "time", *design.model.stages):
        others = [own for own in table if own not in ("culture", "time", *design.model.stages)]
        raise LpafitError(
            f"detection names the column {name!r}, but {design.census.name} has no such column of "
            f"shares. {suggestion(name, [*others, ESTIMATE])}"
        )
    try:
        found = table[name].astype(float).to_numpy()[rows]
    except (TypeError, ValueError):
        raise LpafitError(f"The column {name} must hold numbers, to be the detection.") from None
    refuse_blanks(design, rows[np.isnan(found) & ~np.isnan(counted)], name)
    wrong = ~np.isnan(counted) & ((found < 0) | (found > most) | ((found == 0) & (counted != 0)))
    if wrong.any():
        raise LpafitError(
            f"The detection {name} is {listing([f'{found[wrong][0]:g}'])} at "
            f"{where(design, rows[wrong][0])}, which cannot give the count there. It is the share "
            "that was counted, not a percentage; correct it, or blank the count."
        )
    return found


def refuse_blanks(design: Design, rows: Ints, name: str) -> None:
    if len(rows):
        raise LpafitError(
            f"{name} is blank at {where(design, rows[0])}, where a count needs it. Fill it in, or "
            "blank that count."
        )


def where(design: Design, row: int) -> str:
    table = design.census.table
    return f"culture {table['culture'].iloc[row]}, time {table['time'].iloc[row]:g}"
