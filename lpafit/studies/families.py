"""Which models suit a table, and the table as each of them reads it."""

import functools
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from lpafit.census import catalog
from lpafit.census.files import source
from lpafit.census.options import columns_option
from lpafit.census.reader import as_census
from lpafit.census.table import Census
from lpafit.census.tidying.headings import vocabulary_of
from lpafit.census.tidying.roles import NoColumn
from lpafit.common.checks import whole
from lpafit.common.errors import LpafitError
from lpafit.models.absence import absent_sets
from lpafit.models.model import Model, as_model

T = TypeVar("T")

WALK = "exponential"
MOST_MODELS = 100
# A short series seldom identifies these, and their fits then take ten times as long.
FLEXIBLE = ("theta-logistic", "hassell", "maynard-smith", "allee")
_ONE_COUNT = (
    "ricker",
    "beverton-holt",
    "gompertz",
    "delayed-ricker",
    "delayed-gompertz",
    *FLEXIBLE,
)
# In the order in which a table is tried. X and Y come last, since they also head coordinates.
FAMILIES = (
    ("lpa",),
    ("juvenile-adult",),
    ("host-parasitoid",),
    ("predator-prey",),
    _ONE_COUNT,
    ("competition",),
)


def listed(models: Any) -> list[Model]:
    """A user's models, each once."""
    several = isinstance(models, Iterable) and not isinstance(models, str)
    given = list(models) if several else [models]
    whole("The number of models", len(given), most=MOST_MODELS)
    if isinstance(models, Mapping):
        raise LpafitError("models must be a list of names, files or Models, not a mapping.")
    return list(dict.fromkeys(map(as_model, given)))


def suited(data: Any, hidden: Any, reading: dict[str, Any]) -> tuple[Census, list[Model]]:
    """The first family of built-in models whose columns the table has, and the table as read."""
    fresh = rereadable(data)

    def read(model: Model) -> Census:
        if isinstance(data, Census) and not set(model.stages) <= set(data.table):
            raise NoColumn(f"{data.name} suits no built-in model. Give `models`.")
        return as_census(fresh(), model, hidden=hidden, **reading)

    return first_read(plausible(data, hidden, reading), read)


def first_read(among: list[tuple[str, ...]], read: Callable[[Model], T]) -> tuple[T, list[Model]]:
    """What `read` gives for the first family that it does not refuse, and that family."""
    errors = list[LpafitError]()
    for family in among:
        try:
            return read(as_model(family[0])), [as_model(name) for name in family]
        except LpafitError as error:
            # That the table is not of one count is what a user is likeliest to want to hear.
            errors.insert(0 if family is _ONE_COUNT else len(errors), error)
    if faults := [error for error in errors if not isinstance(error, NoColumn)]:
        raise faults[0]
    first, second, *_ = getattr(errors[0], "candidates", ()) or ("HEADING", "HEADING")
    example = columns_option({"prey": [first], "predator": [second]})
    raise NoColumn(
        f"{errors[0]} For two species, give {example}; or likewise X and Y for competitors, or H "
        "and P for a host and its parasitoid."
    )


def plausible(data: Any, hidden: Any, reading: dict[str, Any]) -> list[tuple[str, ...]]:
    """The families that have every stage that the options name; a dataset's own comes first."""
    columns = reading.get("columns")
    named = {k for k, v in columns.items() if v} if isinstance(columns, Mapping) else set()
    named |= set(np.atleast_1d(hidden).tolist()) if hidden is not None else set()
    own = catalog.dataset_model(data)
    stages = as_model(own).stages if own else None
    found = [f for f in FAMILIES if named <= set(vocabulary_of(as_model(f[0])).roles)]
    return sorted(found, key=lambda f: as_model(f[0]).stages != stages) or [_ONE_COUNT]


def rereadable(data: Any) -> Callable[[], Any]:
    """A stream can be read once only, so it is kept."""
    if not ((isinstance(data, str) and data == "-") or hasattr(type(data), "read")):
        return lambda: data
    name, content = source.load(data)

    def fresh() -> Any:
        stream: Any = io.BytesIO(content) if isinstance(content, bytes) else io.StringIO(content)
        stream.name = name
        return stream

    return fresh


def for_first(models: Sequence[Model], reading: dict[str, Any]) -> dict[str, Any]:
    """The reader's options for the first model. Columns that only the others use wait for them."""
    columns = reading.get("columns")
    if not isinstance(columns, Mapping):
        return reading
    later = {role for model in models for role in _own_roles(model, models[0])}
    return reading | {"columns": {k: v for k, v in columns.items() if k not in later}}


def _own_roles(model: Model, first: Model) -> set[str]:
    return set(vocabulary_of(model).roles) - set(vocabulary_of(first).roles)


def read_again(
    census: Census, first: Model, model: Model, hidden: Sequence[str], columns: Mapping[str, Any]
) -> Census:
    """A census that was read for the model `first`, as another model reads it."""
    table = census.table
    counted, wanted = (
        [name for name in vocabulary_of(own).observed if name not in hidden]
        for own in (first, model)
    )
    bare = list(table) == ["culture", "time", *model.stages] and counted == wanted
    if model == first or (bare and not model.covariates):
        return census
    named = {k: v for k, v in columns.items() if k in _own_roles(model, first)}
    if len(counted) == len(wanted) == 1:
        named[wanted[0]] = counted[0]
    table = table.drop(columns=[name for name in first.stages if name not in counted])
    table.attrs.update(census.attrs)
    own = [name for name in hidden if name in model.stages]
    again = as_census(table, model, hidden=own, columns=named)
    notes = tuple(dict.fromkeys([*census.notes, *again.notes]))
    return replace(census, table=again.table, notes=notes)


def walk_like(model: Model, hidden: Sequence[str]) -> Model:
    """A random walk with drift in each column that the model counts."""
    columns = [name for name in vocabulary_of(model).observed if name not in hidden]
    if columns == list(as_model(WALK).stages):
        return as_model(WALK)
    return _walk(model, tuple(columns))


@functools.lru_cache(maxsize=16)
def _walk(model: Model, columns: tuple[str, ...]) -> Model:
    sets = [set(np.array(model._states)[own]) for own in absent_sets(model)]
    equations, stages = {}, {}
    for name in columns:
        # A stage at 0 must not count as extinct while the rest of its species lives.
        species = min((own for own in sets if name in own), key=len, default={name})
        kin = " + ".join(other for other in columns if other in species - {name})
        count = f"({name} + 1e-9 * ({kin}))" if kin else name
        equations[name] = f"{count} * exp(drift_{name})"
        if stage := model._definition.stages.get(name):
            stages[name] = {"label": stage.label}
    return Model(
        "random walk",
        description="Growth or decline at a constant rate",
        stages=stages or None,
        parameters={f"drift_{k}": {"start": 0.0, "label": f"growth rate of {k}"} for k in columns},
        next=equations,
    )
