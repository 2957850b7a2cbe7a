"""Telling the options of the reader from those of `fit`, among a study's keyword arguments."""

from dataclasses import fields
from typing import Any

from lpafit.census.options import Options as Reading
from lpafit.common.checks import suggestion
from lpafit.common.errors import LpafitError
from lpafit.estimation.options import Options as Fitting


def split(verb: str, options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of the reader, and those of `fit`. One that is None was not given."""
    reading, fitting = ([field.name for field in fields(own)] for own in (Reading, Fitting))
    for name in options:
        if name not in (*reading, *fitting):
            raise LpafitError(
                f"{verb} has no option {name!r}. {suggestion(name, [*fitting, *reading])}"
            )
    given = {name: value for name, value in options.items() if value is not None}
    return (
        {name: value for name, value in given.items() if name in reading},
        {name: value for name, value in given.items() if name in fitting},
    )


def reason(error: Exception) -> str:
    """Why one of many fits is missing."""
    if isinstance(error, LpafitError):
        return str(error)
    return f"It met an error in lpafit itself ({type(error).__name__}: {error})."
