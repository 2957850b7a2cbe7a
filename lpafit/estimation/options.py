"""The options of `fit`, checked once and kept with the result."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from lpafit.common.checks import number, one_of
from lpafit.common.errors import LpafitError
from lpafit.models.model import Model
from lpafit.models.noise import SCALES
from lpafit.models.system import Value, parameter_value

METHODS = {
    "cls": "conditional least squares",
    "ml": "maximum likelihood",
    "counts": "the likelihood of whole counts",
}
KAPPA = "kappa"


@dataclass(frozen=True)
class Options:
    """What `fit` was asked for, in plain types. See `fit` for their meanings."""

    noise: str = "demographic"
    method: str = "cls"
    fixed: dict[str, Value] = field(default_factory=dict)
    vary: dict[str, str] = field(default_factory=dict)
    covariance: str = "full"
    noise_by: str | None = None
    exact: tuple[str, ...] | None = None
    offset: float = 0.0
    drop_zeros: bool = False
    start: dict[str, float] = field(default_factory=dict)
    step: float | None = None

    @property
    def correlated(self) -> bool:
        """Whether Σ has entries off its diagonal."""
        return self.covariance == "full" and self.method != "counts"

    def period(self, model: Model) -> int:
        """After how many steps the equations and the fixed lists repeat."""
        return math.lcm(
            model.period, *(len(v) for v in self.fixed.values() if isinstance(v, tuple))
        )


def checked_options(model: Model, **given: Any) -> Options:
    """Options from the arguments of `fit`."""
    noise = one_of("noise", given["noise"], SCALES)
    offset = number("offset", given["offset"], least=0)
    if offset and noise != "environmental":
        raise LpafitError(
            f"offset belongs to environmental noise, and this is {noise}. Leave it out."
        )
    vary = _mapping("vary", given["vary"], '{"b": "strain"}')
    fixed = _values(model, "fixed", given["fixed"], noise)
    for name, column in vary.items():
        if model._parameter(name, "vary").value is not None or name in fixed:
            raise LpafitError(f"vary: {name} is not estimated, so it cannot vary. Leave it out.")
        _column(f"vary: {name}", column)
    start = _values(model, "start", given["start"], noise)
    return Options(
        noise=noise,
        method=one_of("method", given["method"], METHODS),
        fixed=fixed,
        vary=vary,
        covariance=one_of("covariance", given["covariance"], ("full", "diagonal")),
        noise_by=None if given["noise_by"] is None else _column("noise_by", given["noise_by"]),
        exact=_exact(model, given["exact"]),
        offset=offset,
        drop_zeros=bool(one_of("drop_zeros", given["drop_zeros"], (False, True))),
        start={name: number(f"start: {name}", value) for name, value in start.items()},
        step=None if given["step"] is None else number("step", given["step"]),
    )


def parameter_of(name: str) -> str:
    """'b' for both 'b' and 'b[wheat]'."""
    return name.partition("[")[0]


def _mapping(what: str, given: Any, example: str) -> dict[str, Any]:
    if given is not None and not hasattr(given, "items"):
        raise LpafitError(f"{what} must be a mapping such as {example}, not {given!r}.")
    return {} if given is None else {str(name): value for name, value in given.items()}


def _column(what: str, given: Any) -> str:
    if not isinstance(given, str):
        raise LpafitError(f"{what} must be the name of one column, not {given!r}.")
    return given


def _values(model: Model, what: str, given: Mapping[str, Any], noise: str) -> dict[str, Value]:
    found: dict[str, Value] = {}
    for name, value in _mapping(what, given, '{"b": 7.5}').items():
        if name == KAPPA and noise == "mixed":
            found[name] = number(f"{what}: kappa", value, least=0)
        elif name == parameter_of(name):
            found[name] = parameter_value(model, name, value, what)
        else:
            found[name] = model._value(parameter_of(name), value, what)
    return found


def _exact(model: Model, given: Any) -> tuple[str, ...] | None:
    if given is None:
        return None
    if given is False:
        return ()
    names = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(one_of("stage in exact", name, model.stages) for name in names)
