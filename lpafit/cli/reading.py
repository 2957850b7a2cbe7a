"""The reader's options, for every command that takes a census.

A command declares the aliases under the names that `read` gives its arguments.
"""

from typing import TYPE_CHECKING, Annotated

import typer

from lpafit.cli.common import pairs

if TYPE_CHECKING:
    from lpafit.census.table import Census
    from lpafit.models.model import Model

DataArgument = Annotated[
    str,
    typer.Argument(
        metavar="DATA", help="A text file, a workbook, a dataset's name, or - for standard input."
    ),
]
DataModelOption = Annotated[
    str | None,
    typer.Option(
        "--model",
        "-m",
        help="A built-in model's name, or a TOML model file. If not given: a dataset's own "
        "model, or lpa.",
    ),
]
ColumnOption = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="NAME=HEADING",
        help="Which column holds what: L='Small larvae', or culture=Strain,Rep. With nothing "
        "after =, as in b=, the column is ignored. May be repeated.",
    ),
]
SheetOption = Annotated[
    str | None, typer.Option("--sheet", metavar="NAME", help="The workbook's sheet to read.")
]
EncodingOption = Annotated[
    str | None,
    typer.Option("--encoding", metavar="NAME", help="A text file's encoding, such as cp1252."),
]
DecimalOption = Annotated[
    str | None,
    typer.Option("--decimal", metavar="MARK", help="The decimal mark: '.' or ','."),
]
DayfirstOption = Annotated[
    bool | None,
    typer.Option(
        "--dayfirst/--monthfirst",
        show_default=False,
        help="Whether 01/02/2024 is in February or in January.",
    ),
]
DuplicatesOption = Annotated[
    str,
    typer.Option(
        "--duplicates",
        metavar="RULE",
        help="A time listed twice in a culture: error, or before-after (a manipulation).",
    ),
]


def model_for(data: str, model: str | None) -> "Model":
    """The model that was asked for; failing that a dataset's own, or lpa."""
    from lpafit.census.catalog import dataset_model
    from lpafit.models.model import as_model

    return as_model(model or dataset_model(data) or "lpa")


def read(
    data: str,
    model: "Model | str",
    *,
    column: list[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    duplicates: str = "error",
) -> "Census":
    """The census that a command's arguments describe."""
    from lpafit.census.reader import as_census

    return as_census(
        data,
        model,
        columns={name: heading or None for name, heading in pairs("--column", column).items()},
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        dayfirst=dayfirst,
        duplicates=duplicates,
    )
