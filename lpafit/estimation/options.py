"""The options of `fit`, checked once and kept with the result.

`lpafit --help` reads this file, so it imports numerical code inside functions only.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

from lpafit.common.checks import number, one_of
from lpafit.common.errors import LpafitError
from lpafit.common.flags import Flag
from lpafit.models.model import Model, Value

METHODS = {
    "cls": "conditional least squares",
    "ml": "maximum likelihood",
    "counts": "the likelihood of whole counts",
}
KAPPA = "kappa"


@dataclass(frozen=True)
class Options:
    """What `fit` was asked for, in plain types. See `fit` for their meanings."""

    noise: Annotated[
        str, Flag("--noise", "NOISE", "demographic (the default), environmental or mixed.")
    ] = "demographic"
    method: Annotated[
        str,
        Flag("--method", "METHOD", "cls (least squares, the default), ml, or counts (for zeros)."),
    ] = "cls"
    fixed: Annotated[
        dict[str, Value],
        Flag("--fix", "NAME=VALUE", "Hold a parameter; 1,2 repeats. May be repeated.", "values"),
    ] = field(default_factory=dict)
    vary: Annotated[
        dict[str, str],
        Flag("--vary", "NAME=COLUMN", "Estimate a parameter for each level of a column.", "pairs"),
    ] = field(default_factory=dict)
    covariance: Annotated[str, Flag("--covariance", "SHAPE", "full (the default) or diagonal.")] = (
        "full"
    )
    noise_by: Annotated[
        str | None, Flag("--noise-by", "COLUMN", "A noise covariance for each level of a column.")
    ] = None
    exact: Annotated[
        tuple[str, ...] | None,
        Flag("--exact", "STAGES", "The stages without noise, such as A or P,A; or none.", "names"),
    ] = None
    offset: Annotated[
        float, Flag("--offset", "NUMBER", "Environmental noise is on ln(count + offset).", "number")
    ] = 0.0
    drop_zeros: Annotated[
        bool, Flag("--drop-zeros", None, "Leave out zeros, and what they predict as 0.", "switch")
    ] = False
    start: Annotated[
        dict[str, float],
        Flag("--start", "NAME=VALUE", "One more place to start the search from.", "values"),
    ] = field(default_factory=dict)
    step: Annotated[
        float | None,
        Flag("--step", "TIME", "The time of one step; else the commonest interval.", "number"),
    ] = None

    @property
    def correlated(self) -> bool:
        """Whether Σ has entries off its diagonal."""
        return self.covariance == "full" and self.method != "counts"

    def period(self, model: Model) -> int:
        """After how many steps the equations and the fixed lists repeat."""
        return math.lcm(
            model.period, *(len(v) for v in self.fixed.values() if isinstance(v, tuple))
        )


def checked_options(model: Model, **arguments: Any) -> Options:
    """Options from the arguments of `fit`; those left out have their defaults."""
    from lpafit.models.noise import SCALES

    given = Options(**arguments)
    noise = one_of("noise", given.noise, SCALES)
    offset = number("offset", given.offset, least=0)
    if offset and noise != "environmental":
        raise LpafitError(
            f"offset belongs to environmental noise, and this is {noise}. Leave it out."
        )
    vary = _mapping("vary", given.vary, '{"b": "strain"}')
    fixed = _values(model, "fixed", given.fixed, noise)
    for name, column in vary.items():
        if model._parameter(name, "vary").value is not None or name in fixed:
            raise LpafitError(f"vary: {name} is not estimated, so it cannot vary. Leave it out.")
        _column(f"vary: {name}", column)
    start = _values(model, "start", given.start, noise)
    return replace(
        given,
        method=one_of("method", given.method, METHODS),
        fixed=fixed,
        vary=vary,
        covariance=one_of("covariance", given.covariance, ("full", "diagonal")),
        noise_by=None if given.noise_by is None else _column("noise_by", given.noise_by),
        exact=_exact(model, given.exact),
        offset=offset,
        drop_zeros=bool(one_of("drop_zeros", given.drop_zeros, (False, True))),
        start={name: number(f"start: {name}", value) for name, value in start.items()},
        step=None if given.step is None else number("step", given.step),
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
    from lpafit.models.system import parameter_value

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
