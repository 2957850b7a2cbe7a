"""`lpafit reproduce`: the published figures beside our own."""

from typing import Annotated

import typer

from lpafit.cli.common import (
    JsonOption,
    SchedulerOption,
    WorkersOption,
    executor_at,
    print_json,
)


def command(
    paper: Annotated[
        list[str] | None,
        typer.Argument(metavar="[PAPER]...", help="Only these papers, such as henson-2002."),
    ] = None,
    seed: Annotated[int, typer.Option(help="Seed of the random numbers.")] = 1,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Recompute the figures of five papers. The exit status is 1 if any fails."""
    from lpafit.output.reproduction.papers import reproduce

    with executor_at(scheduler) as executor:
        result = reproduce(paper, seed=seed, workers=workers, executor=executor)
    if as_json:
        print_json({"seed": result.seed, "passed": result.passed, "rows": result.table})
    else:
        print(result.summary())
    if not result.passed:
        raise typer.Exit(1)
