"""`lpafit choose`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from lpafit.cli.common import (
    JsonOption,
    SchedulerOption,
    SeedOption,
    WorkersOption,
    deliver,
    executor_at,
    print_json,
    save_result,
    write,
)
from lpafit.cli.options import data as sources
from lpafit.common.errors import LpafitError


def command(
    data: sources.DataArgument,
    *,
    models: Annotated[
        list[str] | None,
        typer.Option(
            "--model",
            "-m",
            help="A candidate: a built-in name or a TOML file. May be repeated. If not given: the "
            "built-in models that suit the table.",
        ),
    ] = None,
    fitting: sources.Fitting,
    held_out: Annotated[
        int, typer.Option(metavar="N", help="Cross-validate the best N candidates; 0 for none.")
    ] = 3,
    classify: Annotated[
        bool, typer.Option("--classify", help="The odds of chaos, averaged over the candidates.")
    ] = False,
    bootstrap: Annotated[
        int | None, typer.Option(metavar="N", help="The same, from N replicates in place of 400.")
    ] = None,
    forecast: Annotated[
        int | None, typer.Option(metavar="STEPS", help="A forecast, averaged likewise.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write the whole ranking as CSV."),
    ] = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the best fit as JSON.")
    ] = None,
    reading: sources.Reading,
    seed: SeedOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Rank models, noises and counting errors for a census, and average over them.

    --noise and --observation may list what to try, as in --observation none,poisson.
    """
    sources.check_sizes(bootstrap, forecast)
    from lpafit.common.export import csv_text
    from lpafit.common.files import check_target
    from lpafit.engine.workers import resolve_seed
    from lpafit.output import records, storage
    from lpafit.output.attempts import Attempts
    from lpafit.studies.choosing import choose
    from lpafit.uncertainty.classification import classify as classified
    from lpafit.uncertainty.forecasting.forecasts import forecast as forecasted

    inputs, found, seed = [data, *(models or ())], Attempts(), resolve_seed(seed)
    if output:
        check_target(output, inputs=inputs)
    if save:
        storage.check_destination(check_target(save, inputs=inputs))
    if save and output and save.resolve() == output.resolve():
        raise LpafitError("--save and --output name the same file. Give each its own.")
    with executor_at(scheduler) as executor:
        pool: dict[str, Any] = {"workers": workers, "executor": executor}
        choice = choose(data, models or None, held_out=held_out, **pool, **fitting, **reading)
        if classify or bootstrap:
            found.attempt("dynamics", classified, choice, n=bootstrap, seed=seed, **pool)
        if forecast:
            found.attempt("forecast", forecasted, choice, forecast, seed=seed, **pool)

    def showing() -> None:
        if as_json:
            own = {"ranking": choice.table, "nobs": choice.nobs, "notes": choice.notes}
            print_json(own | records.as_record({"best": choice.best, **found.results}))
        else:
            print(records.as_summary({"choice": choice, **found.results}))

    writes = [showing]
    if output:
        writes.append(partial(write, output, csv_text(choice.table)))
    if save:
        writes.append(partial(save_result, choice.best, save))
    deliver(*writes, failures=list(found.failures.values()))
