"""`lpafit check`: what was understood of a census."""

from pathlib import Path
from typing import Annotated

import typer

from lpafit.cli import reading
from lpafit.cli.common import JsonOption, note, print_json
from lpafit.common.errors import LpafitError
from lpafit.common.files import check_target, write_file


def command(
    data: reading.DataArgument,
    model: reading.DataModelOption = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write the tidy table here, as CSV."),
    ] = None,
    step: Annotated[
        float | None,
        typer.Option(help="The time of one step; the commonest interval if not given."),
    ] = None,
    column: reading.ColumnOption = None,
    sheet: reading.SheetOption = None,
    encoding: reading.EncodingOption = None,
    decimal: reading.DecimalOption = None,
    dayfirst: reading.DayfirstOption = None,
    duplicates: reading.DuplicatesOption = "error",
    as_json: JsonOption = False,
) -> None:
    """Show what was understood of a census: columns, cultures, step, gaps, zeros, treatments."""
    from lpafit.census.overview import overview
    from lpafit.census.writing import census_text

    chosen = reading.model_for(data, model)
    inputs = [data, model]
    if output is not None:
        check_target(output, inputs=inputs)
        if output.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods"):
            raise LpafitError(f"The tidy table is written as CSV. End {output} in .csv instead.")
    census = reading.read(
        data,
        chosen,
        column=column,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        dayfirst=dayfirst,
        duplicates=duplicates,
    )
    found = overview(census, chosen, step)
    if output is not None:
        write_file(output, census_text(census.table, simulated=census.simulated), inputs=inputs)
        note(f"Wrote the tidy table to {output}.")
    if as_json:
        print_json(found.record())
    else:
        print(found.summary())
