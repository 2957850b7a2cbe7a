"""The options of `fit`, checked once and kept with the result.

`lpafit --help` reads this file, so it imports numerical code inside functions only.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

from lpafit.common.checks import number, one_of
from lpafit.common.errors import LpafitError
from lpafit.common.flags import Flag
from lpafit.common.text import listing
from lpafit.models.model import Model, Value

METHODS = {
    "cls": "conditional least squares",
    "ml": "maximum likelihood",
    "counts": "the likelihood of whole counts",
}
KAPPA = "kappa"
WITH_KAPPA = ("mixed", "negative-binomial")
OBSERVATIONS = ("exact", "poisson", "negative-binomial", "binomial", "lognormal", "normal")


@dataclass(frozen=True)
class Options:
    """What `fit` was asked for, in plain types. See `fit` for their meanings."""

    noise: Annotated[
        str,
        Flag(
            "--noise",
            "NOISE",
            "demographic (the default), environmental, mixed, poisson or negative-binomial.",
        ),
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

    observation: Annotated[
        str | dict[str, str] | None,
        Flag(
            "--observation",
            "LAW",
            "The counting error: poisson, negative-binomial, binomial, lognormal or normal; or "
            "exact, which only bridges gaps. By stage: L=poisson,A=exact.",
        ),
    ] = None
    detection: Annotated[
        float | str | dict[str, float | str] | None,
        Flag("--detection", "SHARE", "The share counted: a number, a column, or estimate."),
    ] = None
    hidden: Annotated[
        tuple[str, ...] | None,
        Flag("--hidden", "STAGES", "Stages that were never counted, such as P or L,P.", "names"),
    ] = None
    initial: Annotated[
        str | dict[str, float],
        Flag(
            "--initial",
            "STATE",
            "Under counting error, the first state: census (the default), exact, stationary, or "
            "counts such as N=7.",
        ),
    ] = "census"

    def filtered(self, model: Model) -> bool:
        """Whether the true counts are unknown, which makes it a state-space fit."""
        return self.observation is not None or bool(self.hidden or model._definition.observe)

    @property
    def correlated(self) -> bool:
        """Whether Σ has entries off its diagonal."""
        return self.covariance == "full" and self.method != "counts" and not self.by_law

    @property
    def by_law(self) -> bool:
        """Whether the noise is a law for whole animals, rather than normal on a scale."""
        return self.noise in ("poisson", "negative-binomial")

    def period(self, model: Model) -> int:
        """After how many steps the equations and the fixed lists repeat."""
        return math.lcm(
            model.period, *(len(v) for v in self.fixed.values() if isinstance(v, tuple))
        )


def checked_options(model: Model, **arguments: Any) -> Options:
    """Options from the arguments of `fit`; those left out have their defaults."""
    from lpafit.models.laws import COUNT_NOISES
    from lpafit.models.noise import SCALES

    given = Options(**arguments)
    noise = one_of("noise", given.noise, (*SCALES, *COUNT_NOISES))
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
    found = replace(
        given,
        observation=_by_stage(model, "observation", given.observation, _law),
        detection=_by_stage(model, "detection", given.detection, _detection),
        hidden=_stages(model, "hidden", given.hidden) or None,
        initial=_initial(model, given.initial),
        fixed=fixed,
        vary=vary,
        covariance=one_of("covariance", given.covariance, ("full", "diagonal")),
        noise_by=None if given.noise_by is None else _column("noise_by", given.noise_by),
        exact=_stages(model, "exact", given.exact),
        offset=offset,
        drop_zeros=bool(one_of("drop_zeros", given.drop_zeros, (False, True))),
        start={name: number(f"start: {name}", value) for name, value in start.items()},
        step=None if given.step is None else number("step", given.step),
    )
    return replace(found, method=_method(model, found, arguments.get("method")))


def _method(model: Model, options: Options, given: Any) -> str:
    method = None if given is None else one_of("method", given, METHODS)
    if options.by_law and (options.noise_by or options.drop_zeros):
        raise LpafitError(
            f"The noise {options.noise!r} has no Σ, and gives a zero its own chance. Leave out "
            "noise_by (--noise-by) and drop_zeros (--drop-zeros), or use demographic noise."
        )
    if options.filtered(model):
        if method not in (None, "ml"):
            raise LpafitError(
                f"With counting error or hidden stages the method is 'ml', not {method!r}. Leave "
                "method out."
            )
        return "ml"
    stated = {"detection": options.detection is not None, "initial": options.initial != "census"}
    stated |= {name: "." in parameter_of(name) for name in (*options.fixed, *options.start)}
    if unused := [name for name, true in stated.items() if true]:
        raise LpafitError(
            f"{listing(unused)} belongs to a fit with counting error. Name its law too, as in "
            "observation='poisson' (--observation poisson)."
        )
    if options.by_law and method == "cls":
        raise LpafitError(
            f"The noise {options.noise!r} is fitted by its own likelihood, not by least squares. "
            "Leave method out, or use demographic noise."
        )
    return "counts" if options.by_law else method or "cls"


def _by_stage(model: Model, what: str, given: Any, check: Callable[[str, Any], Any]) -> Any:
    """One value for all stages, or a mapping by stage; as text, 'L=1,A=2'."""
    if isinstance(given, str) and "=" in given:
        parts = (part.partition("=") for part in given.split(","))
        given = {stage.strip(): value.strip() for stage, _, value in parts}
    if not hasattr(given, "items"):
        return None if given is None else check(what, given)
    stages = (one_of(f"stage in {what}", stage, model.stages) for stage, _ in given.items())
    return {stage: check(f"{what}: {stage}", given[stage]) for stage in stages}


def _law(what: str, given: Any) -> str:
    return one_of(what, given, OBSERVATIONS)


def _figure(given: Any) -> Any:
    """A number that was typed as text, or else what was given."""
    try:
        return float(given) if isinstance(given, str) else given
    except ValueError:
        return given


def _detection(what: str, given: Any) -> float | str:
    if isinstance(given := _figure(given), str):
        return given
    if number(what, given) <= 0:
        raise LpafitError(f"{what} is the share that is counted, so it must be above 0.")
    return float(given)


def _initial(model: Model, given: Any) -> str | dict[str, float]:
    if not hasattr(given, "items") and "=" not in str(given):
        return one_of("initial state", given, ("census", "exact", "stationary"))
    return _by_stage(model, "initial", given, lambda what, x: number(what, _figure(x), least=0))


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
        if name == KAPPA and noise in WITH_KAPPA:
            found[name] = number(f"{what}: kappa", value, least=0)
        elif "." in parameter_of(name):
            found[name] = number(f"{what}: {name}", value, least=0)
        elif name == parameter_of(name):
            found[name] = parameter_value(model, name, value, what)
        else:
            found[name] = model._value(parameter_of(name), value, what)
    return found


def _stages(model: Model, what: str, given: Any) -> tuple[str, ...] | None:
    if given is None:
        return None
    if given is False:
        return ()
    names = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(one_of(f"stage in {what}", name, model.stages) for name in names)
