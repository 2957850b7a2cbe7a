"""`lpafit models`: the built-in models."""

from typing import Annotated, Any

import typer

from lpafit.cli.common import JsonOption, print_json
from lpafit.common.checks import one_of


def command(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The model to print as a file.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """List the built-in models, or print one as a file to start from."""
    from lpafit.models.model import built_in

    if name is not None:
        entry = _entry(one_of("model", name.lower(), built_in()))
        if as_json:
            print_json(entry)
        else:
            print(entry["text"], end="")
        return
    entries = [_entry(known) for known in built_in()]
    if as_json:
        print_json(entries)
        return
    for entry in entries:
        print(f"{entry['name']}  (try it on {entry['example']})\n    {entry['description']}.")
        print(
            f"    Stages {', '.join(entry['stages'])}; parameters {', '.join(entry['parameters'])}."
        )
    print("\nFor the equations, as a file to edit: lpafit models NAME > mine.toml")


def _entry(name: str) -> dict[str, Any]:
    from lpafit.models.model import as_model

    model = as_model(name)
    return {
        "name": name,
        "description": model._definition.description,
        "stages": {key: stage.label for key, stage in model._definition.stages.items()},
        "parameters": {key: parameter.label for key, parameter in model.parameters.items()},
        "example": "example" if name == "lpa" else f"example-{name}",
        "text": model.text,
    }
