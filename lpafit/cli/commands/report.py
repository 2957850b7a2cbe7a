"""`lpafit report`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from lpafit.cli.common import (
    JsonOption,
    SchedulerOption,
    SeedOption,
    WorkersOption,
    deliver,
    executor_at,
    export_tables,
    print_json,
    write,
)
from lpafit.cli.options import data as sources


def command(
    data: sources.SourceArgument,
    *,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="Write the page here.")
    ] = Path("report.html"),
    model: sources.ModelOption = None,
    fitting: sources.Fitting,
    bootstrap: Annotated[
        int | None,
        typer.Option(metavar="N", help="How many replicates: 2000, or fewer if refits are slow."),
    ] = None,
    forecast: Annotated[int, typer.Option(metavar="STEPS", help="How far to forecast.")] = 10,
    asking: sources.Asking,
    export: sources.ExportOption = None,
    reading: sources.Reading,
    seed: SeedOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run the whole analysis of a census, and write it as one HTML page.

    Without --noise it is environmental for a census in years and demographic for others, unless the
    other fits clearly better or there are zeros. Without --method it leads with counts for whole
    counts and ml for others, and gives least squares beside them.
    """
    sources.check_sizes(bootstrap, forecast)
    sources.check_export(export)
    from lpafit.common.results import as_text
    from lpafit.engine.workers import Pool
    from lpafit.output import records
    from lpafit.output.reporting import page

    inputs = [data, model]
    page.check_destination(output, inputs)
    source, chosen = sources.source(data, model, reading, fitting, choosing=True)
    with executor_at(scheduler) as executor:
        pool, options = Pool(workers, executor), fitting | asking
        made, text = page.prepare(
            source, output, chosen, options, n=bootstrap, steps=forecast, seed=seed, pool=pool
        )
    found, results = made.analysis, made.analysis.named()

    def showing() -> None:
        if as_json:
            about = {"report": output, "seed": found.seed, "findings": made.findings.record()}
            print_json(
                about | records.as_record({k: results[k] for k in results if k != "diagram"})
            )
        else:
            print(as_text([results["fit"]._blocks()[0], *made.findings.blocks()]))

    writes: list[Callable[[], None]] = [showing, partial(write, output, text)]
    if export:
        writes.append(partial(export_tables, results, export, inputs))
    deliver(*writes, failures=[found.lost] if found.lost else [])
