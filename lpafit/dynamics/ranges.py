"""Ranges of parameters, as the sweeps and the continuation take them."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lpafit.common.checks import instance, number
from lpafit.common.errors import LpafitError
from lpafit.dynamics.kernels.stepping import copies
from lpafit.dynamics.search.scales import measured, spread
from lpafit.engine.lanes import Floats
from lpafit.models.batch import Batch
from lpafit.models.system import System


def interval(place: str, given: Any) -> tuple[float, float]:
    """`given` as (low, high)."""
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
        raise LpafitError(f"{place} must be a pair (low, high), not {given!r}.")
    low, high = (number(place, end) for end in given)
    if low >= high:
        raise LpafitError(f"{place} must run from low to high, not from {low:g} to {high:g}.")
    return low, high


def check_names(names: Iterable[str], columns: Collection[str]) -> None:
    """Refuse stages or parameters that would share a column of a result with something else."""
    for name in names:
        if name in columns:
            raise LpafitError(
                f"This result has a column {name!r} of its own, so the model cannot use that name. "
                f"Rename it in the model, to {name}_ for instance."
            )


def spare_name(name: str, taken: Collection[str]) -> str:
    """A column's name, with underscores after it if a stage or a parameter has that name."""
    while name in taken:
        name += "_"
    return name


@dataclass(frozen=True, eq=False)
class Family:
    """A system's measured skeleton, in which one or two parameters or covariates vary."""

    base: Batch
    names: tuple[str, ...]
    low: Floats
    high: Floats

    def at(self, values: Floats) -> Batch:
        """The systems at rows of values (n, parameters)."""
        batch = copies(self.base, len(values))
        readings = batch.model._definition.readings
        for column, name in enumerate(batch.model._inputs):
            # A covariate is read at every lag and lead.
            source = readings[name][0] if name in readings else name
            if source in self.names:
                batch.inputs[:, :, column] = values[:, None, self.names.index(source)]
        return batch

    def line(self, along: int, other: float) -> "Family":
        """Of two parameters, the family in one, with the other held at a value."""
        values = np.where(np.arange(2) == along, self.low, other)
        keep = [along]
        return Family(self.at(values[None]), (self.names[along],), self.low[keep], self.high[keep])


def family(system: System, between: Any, count: int) -> Family:
    """The family that a user's mapping of `count` parameters to ranges describes."""
    instance("system", system, System)
    if not isinstance(between, Mapping) or len(between) != count:
        raise LpafitError(
            "between must map two parameters to their ranges, such as "
            '{"mu_a": (0, 1), "c_pa": (0, 1)}.'
        )
    ends = []
    for name, given in between.items():
        limits = interval(f"between: the range of {name}", given)
        ends.append([system.model._value(name, end, "between") for end in limits])
        if isinstance(system.params.get(name), tuple):
            raise LpafitError(
                f"{name} is a repeating list, so it has no one value to vary. Give it a number, or "
                "write the forcing with t and an amplitude in a model file, and vary that."
            )
    low, high = np.transpose(ends)
    found = Family(system.skeleton()._batch(), tuple(between), low, high)
    units = measured(found.at(low + spread(4, count) * (high - low))).units
    return replace(found, base=replace(found.base, units=units))


def family_along(system: System, parameter: str, between: Any) -> Family:
    """The family in one parameter."""
    instance("parameter", parameter, str)
    return family(system, {parameter: between}, 1)
