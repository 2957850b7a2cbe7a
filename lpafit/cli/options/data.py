"""What a command starts from: a census with the options of the reader and of `fit`, or a saved
result."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lpafit.census import options as reader_options
from lpafit.common.checks import whole
from lpafit.common.errors import LpafitError
from lpafit.common.files import check_folder
from lpafit.common.text import listing
from lpafit.estimation import options as fit_options
from lpafit.output.requests import Requests
from lpafit.uncertainty import limits

if TYPE_CHECKING:
    from lpafit.census.table import Census
    from lpafit.models.model import Model

_CENSUS = "A text file, a workbook, an R file, a dataset's name"
DataArgument = Annotated[
    str, typer.Argument(metavar="DATA", help=f"{_CENSUS}, or - for standard input.")
]
SourceArgument = Annotated[
    str, typer.Argument(metavar="DATA", help=f"{_CENSUS}, - for standard input, or a saved result.")
]
ModelOption = Annotated[
    str | None,
    typer.Option(
        "--model",
        "-m",
        help="A built-in model's name, or a TOML model file. If not given: a dataset's own "
        "model, or lpa; `report` chooses one for other tables.",
    ),
]
ExportOption = Annotated[
    Path | None, typer.Option("--export", metavar="FOLDER", help="Write every table as a CSV file.")
]
Reading = Annotated[dict[str, Any], reader_options.Options]
Fitting = Annotated[dict[str, Any], fit_options.Options]
Asking = Annotated[dict[str, Any], Requests]


def check_sizes(bootstrap: int | None, forecast: int | None, null: int | None = None) -> None:
    """Refuse them before the work, and under the names that the user typed."""
    for name, size, least, most in (
        ("--bootstrap", bootstrap, 2, limits.MOST_DRAWS),
        ("--forecast", forecast, 1, limits.MOST_STEPS),
        ("--null-bootstrap", null, 0, limits.MOST_DRAWS),
    ):
        if size is not None:
            whole(name, size, least=least, most=most)


def check_export(folder: Path | None) -> None:
    """Refuse, before the work, a place where tables cannot go."""
    if folder:
        check_folder(folder)


def read(data: str, model: str | None, reading: Reading) -> "tuple[Census, Model]":
    """The census, and the model that was asked for; failing that a dataset's own, or lpa."""
    from lpafit.census.catalog import dataset_model
    from lpafit.census.reader import as_census
    from lpafit.models.model import as_model

    chosen = as_model(model or dataset_model(data) or "lpa")
    return as_census(data, chosen, **reading), chosen


def source(
    data: str, model: str | None, reading: Reading, fitting: Fitting, *, choosing: bool = False
) -> tuple[Any, Any]:
    """A saved result and None, or else the census and its model.

    If `choosing`, a census that has no model of its own is read for those that suit it, and comes
    with None.
    """
    from lpafit.census.catalog import dataset_model
    from lpafit.output.storage import is_saved, load

    if not data.lower().endswith(".json") and not is_saved(data):
        if choosing and not (model or dataset_model(data)):
            from lpafit.studies.families import suited

            return suited(data, fitting.get("hidden"), reading)[0], None
        hidden = {"hidden": fitting["hidden"]} if fitting.get("hidden") else {}
        return read(data, model, reading | hidden)
    given = {"model": model, **reading, **fitting}
    if unused := [name for name, value in given.items() if value not in (None, "error")]:
        raise LpafitError(
            f"{data} is a saved result, already fitted, so {listing(unused)} cannot apply. Leave "
            "that out, or give the census itself."
        )
    return load(data), None
