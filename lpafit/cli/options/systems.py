"""The options that describe a system and its start, for `simulate` and `dynamics`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any

from lpafit.common.errors import LpafitError
from lpafit.common.flags import Flag, numbers

if TYPE_CHECKING:
    from lpafit.engine.lanes import Floats
    from lpafit.models.system import System


@dataclass(frozen=True)
class _Options:
    published: Annotated[
        str | None,
        Flag(
            "--published -p",
            "NAME",
            "A published parameter set, such as cushing-2001, with its noise and start. Other "
            "options change it; with --model, its values go into that model.",
        ),
    ] = None
    model: Annotated[
        str | None, Flag("--model -m", None, "A built-in model, or a TOML file. Default: lpa.")
    ] = None
    params: Annotated[
        dict[str, Any],
        Flag(
            "--set",
            "NAME=VALUE",
            "A parameter's or covariate's value, or a repeating list: V=1.6,1.6,0.4,0.4. May be "
            "repeated.",
            "values",
        ),
    ] = field(default_factory=dict)
    start: Annotated[
        str | None, Flag("--start", "COUNTS", "The state at time 0, a number a stage: 250,5,100.")
    ] = None
    noise: Annotated[
        str | None,
        Flag(
            "--noise",
            "KIND",
            "none, demographic, environmental, poisson or poisson-binomial; or, with --set "
            "kappa=..., mixed or negative-binomial.",
        ),
    ] = None
    exact: Annotated[
        list[str] | None,
        Flag("--exact", "STAGES", "Stages without Poisson or negative-binomial noise.", "names"),
    ] = None
    sigma: Annotated[
        str | None,
        Flag(
            "--sigma",
            "VARIANCES",
            "Variances on the noise scale: one for all stages, one for each (0: exact), or the "
            "whole matrix row by row.",
        ),
    ] = None
    offset: Annotated[
        float, Flag("--offset", "NUMBER", "Environmental noise acts on ln(x + offset).", "number")
    ] = 0.0
    below_zero: Annotated[
        str, Flag("--below-zero", "RULE", "A negative root plus noise: clip (to 0), or square.")
    ] = "clip"


Described = Annotated[dict[str, Any], _Options]


def system_and_start(
    described: Described, swept: dict[str, Any] | None = None, *, integer: bool = False
) -> "tuple[System, Floats]":
    """What a command's options describe. A `swept` parameter needs only its range."""
    import numpy as np

    from lpafit.dynamics.kernels.events import is_discrete

    given = _Options(**described)
    system = _system(given, swept or {})
    state = _start(system, given.start, given.published)
    if given.start is None and (integer or is_discrete(system.noise)):
        state = np.where(state > 0, np.maximum(state.round(), 1), 0)
    return system, state


def names_in_model(described: Described) -> tuple[str, ...]:
    """The parameters and covariates of the model that --model names, if it names one."""
    from lpafit.models.model import as_model

    if "model" not in described:
        return ()
    model = as_model(described["model"])
    return (*model.parameters, *model.covariates)


def _sigma(text: str, stages: int) -> Any:
    found = numbers("--sigma", text)
    if len(found) == stages**2 > 1:
        return [found[first : first + stages] for first in range(0, len(found), stages)]
    return found if len(found) > 1 else found[0]


def _system(given: _Options, swept: dict[str, Any]) -> "System":
    from lpafit.dynamics.published import published
    from lpafit.models.model import as_model
    from lpafit.models.system import System

    if given.published is None and given.model is None and not given.params:
        raise LpafitError(
            "Say which system: --published cushing-2001, or --model ricker --set b=9 --set c=1."
        )
    base = None if given.published is None else published(given.published)
    chosen = as_model(given.model or (base.model if base else "lpa"))
    params, noise, covariance = dict(given.params), given.noise, None
    if base:
        # A constant at its usual value is left to the model, which may not have it.
        usual = {name: parameter.value for name, parameter in base.model.parameters.items()}
        params = {k: v for k, v in base.params.items() if v != usual[k]} | params
        # Variances mean nothing on another scale.
        noise, covariance = noise or base.noise, base.sigma if noise in (None, base.noise) else None
    for name, ends in swept.items():
        if name in (*chosen.parameters, *chosen.covariates) and isinstance(ends, list):
            params.setdefault(name, sum(ends) / len(ends))
    return System(
        chosen,
        params,
        noise=None if noise == "none" else noise,
        sigma=covariance if given.sigma is None else _sigma(given.sigma, len(chosen.stages)),
        offset=given.offset,
        below_zero=given.below_zero,
        exact=given.exact,
    )


def _start(system: "System", start: str | None, published: str | None) -> "Floats":
    """The start that was given; failing that the published one, or one that suits the system."""
    from lpafit.dynamics.published import entry
    from lpafit.dynamics.starts import usual_start
    from lpafit.models.model import as_model
    from lpafit.models.system import as_state

    if start is not None:
        return as_state(system.model, numbers("--start", start), "--start")
    if published is not None and len(entry(published)["start"]) == len(system.model.stages):
        counts, stages = entry(published)["start"], as_model(entry(published)["model"]).stages
        # Another model may list the same stages in another order.
        same = set(stages) == set(system.model.stages)
        return as_state(system.model, dict(zip(stages, counts, strict=True)) if same else counts)
    # A long list of a covariate is no forcing to search under.
    lists = {k: v for k, v in system.params.items() if isinstance(v, tuple)}
    means = {k: sum(v) / len(v) for k, v in lists.items() if k in system.model.covariates}
    return usual_start(system.at(means))


def as_json(system: "System") -> dict[str, Any]:
    """The system, for --json."""
    return {
        "model": system.model.name,
        "params": system.params,
        "noise": system.noise,
        "sigma": None if system.sigma is None else system.sigma.to_dict(),
        "offset": system.offset,
        "kappa": system.kappa,
        "below_zero": system.below_zero,
        "exact": system.exact,
    }
