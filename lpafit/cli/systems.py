"""The options that describe a system and its start, for `simulate` and `dynamics`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from lpafit.cli.common import numbers, values
from lpafit.common.errors import LpafitError

if TYPE_CHECKING:
    from lpafit.engine.lanes import Floats
    from lpafit.models.system import System

SystemModelOption = Annotated[
    str | None,
    typer.Option("--model", "-m", help="A built-in model's name, or a TOML file. Default: lpa."),
]
PublishedOption = Annotated[
    str | None,
    typer.Option(
        "--published",
        "-p",
        metavar="NAME",
        help="A published parameter set, such as cushing-2001, with its noise and start. Other "
        "options change it; with --model, its values go into that model.",
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="A parameter's value, or a repeating list: V=1.6,1.6,0.4,0.4. May be repeated.",
    ),
]
StartOption = Annotated[
    str | None,
    typer.Option(metavar="COUNTS", help="The state at time 0, a number a stage: 250,5,100."),
]
NoiseOption = Annotated[
    str | None,
    typer.Option(
        metavar="KIND",
        help="none, demographic, environmental, poisson-binomial, or mixed (with --set kappa=...).",
    ),
]
SigmaOption = Annotated[
    str | None,
    typer.Option(
        metavar="VARIANCES",
        help="Variances on the noise scale: one for all stages, one for each (0: exact), or the "
        "whole matrix row by row.",
    ),
]
OffsetOption = Annotated[float, typer.Option(help="Environmental noise acts on ln(x + offset).")]
BelowZeroOption = Annotated[
    str,
    typer.Option(metavar="RULE", help="A negative root plus noise: clip it to 0, or square it."),
]


def _sigma(text: str, stages: int) -> Any:
    found = numbers("--sigma", text)
    if len(found) == stages**2 > 1:
        return [found[first : first + stages] for first in range(0, len(found), stages)]
    return found if len(found) > 1 else found[0]


def system_of(
    model: str | None,
    published: str | None,
    given: list[str] | None,
    noise: str | None,
    sigma: str | None,
    offset: float,
    below_zero: str,
    swept: dict[str, Any] | None = None,
) -> "System":
    """The system that a command's options describe. A `swept` parameter needs only its range."""
    from lpafit.dynamics.published import published as named
    from lpafit.models.model import as_model
    from lpafit.models.system import System

    if published is None and model is None and not given:
        raise LpafitError(
            "Say which system: --published cushing-2001, or --model ricker --set b=9 --set c=1."
        )
    base = None if published is None else named(published)
    chosen = as_model(model or (base.model if base else "lpa"))
    params, covariance = values("--set", given), None
    if base:
        # A constant at its usual value is left to the model, which may not have it.
        usual = {name: parameter.value for name, parameter in base.model.parameters.items()}
        params = {k: v for k, v in base.params.items() if v != usual[k]} | params
        # Variances mean nothing on another scale.
        noise, covariance = noise or base.noise, base.sigma if noise in (None, base.noise) else None
    for name, ends in (swept or {}).items():
        if name in chosen.parameters and isinstance(ends, list):
            params.setdefault(name, sum(ends) / len(ends))
    return System(
        chosen,
        params,
        noise=None if noise == "none" else noise,
        sigma=covariance if sigma is None else _sigma(sigma, len(chosen.stages)),
        offset=offset,
        below_zero=below_zero,
    )


def start_of(system: "System", start: str | None, published: str | None) -> "Floats":
    """The start that was given; failing that the published one, or one that suits the system."""
    from lpafit.dynamics.published import entry
    from lpafit.dynamics.starts import usual_start
    from lpafit.models.system import as_state

    if start is not None:
        return as_state(system.model, numbers("--start", start), "--start")
    if published is not None and len(entry(published)["start"]) == len(system.model.stages):
        return as_state(system.model, entry(published)["start"])
    return usual_start(system)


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
    }
