"""`lpafit survey`."""

from pathlib import Path
from typing import Annotated

import typer

from lpafit.cli.common import (
    JsonOption,
    ProcessesOption,
    SchedulerOption,
    SeedOption,
    executor_at,
    note,
    print_json,
)
from lpafit.cli.options import data as sources


def command(
    data: sources.DataArgument,
    *,
    by: Annotated[
        list[str],
        typer.Option(
            metavar="COLUMN", help="What tells the series apart, or culture. May be repeated."
        ),
    ],
    models: Annotated[
        list[str] | None,
        typer.Option(
            "--model",
            "-m",
            help="A built-in name or a TOML file. With several, or none, each series goes through "
            "`lpafit choose`.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Write the rows as CSV; or resume from it."
        ),
    ] = None,
    fitting: sources.Fitting,
    density: Annotated[
        bool, typer.Option("--density", help="Test each series for density dependence.")
    ] = False,
    bootstrap: Annotated[
        int | None, typer.Option(metavar="N", help="The odds of chaos, from N replicates each.")
    ] = None,
    reading: sources.Reading,
    seed: SeedOption = None,
    workers: ProcessesOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Analyse each series of a large table apart: a row a series."""
    from lpafit.studies.surveying import CutShort, Survey, survey

    def show(found: Survey) -> None:
        if as_json:
            print_json({"series": found.table, "seed": found.seed, "notes": found.notes})
        else:
            print(found.summary())

    model = models[0] if models and len(models) == 1 else models or None
    with executor_at(scheduler) as executor:
        try:
            found = survey(
                data,
                model,
                by=by,
                density=density,
                bootstrap=bootstrap,
                output=output,
                seed=seed,
                workers=workers,
                executor=executor,
                **fitting,
                **reading,
            )
        except CutShort as error:
            show(error.finished)
            raise
    show(found)
    if output:
        note(f"Wrote {output}.")
    elif not as_json:
        note("For the whole table, give --output FILE.")
