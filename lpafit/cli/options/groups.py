"""Giving a command every flag of a class of options, whose fields are annotated with a Flag."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, get_type_hints

import typer

from lpafit.common.flags import Flag, names, numbers, pairs, values

_TYPES = {
    "number": float,
    "whole": int,
    "switch": bool,
    **dict.fromkeys(("texts", "pairs", "values"), list[str]),
}


def flags_of(options: type) -> dict[str, Flag]:
    """Each field's flag."""
    hints = get_type_hints(options, include_extras=True)
    return {name: hint.__metadata__[0] for name, hint in hints.items()}


def _parsed(flag: Flag, given: Any) -> Any:
    if flag.form == "names":
        return names(given)
    if flag.form == "numbers":
        return numbers(flag.name, given)
    if flag.form == "pairs":
        return {name: text or None for name, text in pairs(flag.name, given).items()}
    return values(flag.name, given) if flag.form == "values" else given


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command for typer. Its argument `x: Annotated[dict, Options]` becomes the flags of
    Options, and receives those that the user gave, parsed and under the fields' names."""
    groups, parameters = {}, []
    for parameter in inspect.signature(command).parameters.values():
        parameter = parameter.replace(kind=parameter.KEYWORD_ONLY)
        [about] = getattr(parameter.annotation, "__metadata__", [None])
        if not isinstance(about, type):
            parameters.append(parameter)
            continue
        groups[parameter.name] = flags_of(about)
        for name, flag in groups[parameter.name].items():
            option = typer.Option(*flag.name.split(), metavar=flag.metavar, help=flag.help)
            hint: Any = Annotated[_TYPES.get(flag.form, str) | None, option]  # type: ignore[misc,valid-type]
            parameters.append(parameter.replace(name=name, default=None, annotation=hint))

    @functools.wraps(command, assigned=("__name__", "__doc__"))
    def expanded(**given: Any) -> None:
        for group, flags in groups.items():
            own = {name: given.pop(name) for name in flags}
            given[group] = {k: _parsed(flags[k], v) for k, v in own.items() if v not in (None, [])}
        command(**given)

    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded
