"""`lpafit report`."""

from pathlib import Path
from typing import Annotated

import typer

from lpafit.cli.common import (
    JsonOption,
    SchedulerOption,
    SeedOption,
    WorkersOption,
    executor_at,
    note,
    print_json,
)
from lpafit.cli.options import data as sources

_HEADINGS = {"fit": "The fit", "long_run": "The long run, without noise", "distrust": "Distrust"}


def command(
    data: sources.SourceArgument,
    *,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="Write the page here.")
    ] = Path("report.html"),
    model: sources.ModelOption = None,
    fitting: sources.Fitting,
    bootstrap: Annotated[int, typer.Option(metavar="N", help="How many replicates.")] = 2000,
    forecast: Annotated[int, typer.Option(metavar="STEPS", help="How far to forecast.")] = 10,
    export: sources.ExportOption = None,
    reading: sources.Reading,
    seed: SeedOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run the whole analysis of a census, and write it as one HTML page.

    Without --noise it is demographic, unless there are no zeros and environmental noise fits
    clearly better.
    """
    from lpafit.common.results import as_text
    from lpafit.engine.workers import Pool
    from lpafit.output import records
    from lpafit.output.reporting import page

    inputs = [data, model]
    page.check_destination(output, inputs)
    sources.check_sizes(bootstrap, forecast)
    sources.check_export(export)
    source, chosen = sources.source(data, model, reading, fitting)
    with executor_at(scheduler) as executor:
        pool = Pool(workers, executor)
        written = page.write(
            source, output, chosen, fitting, n=bootstrap, steps=forecast, seed=seed, pool=pool
        )
    results = written.analysis.named()
    if as_json:
        about = {"report": output, "seed": written.analysis.seed, "findings": written.findings}
        results.pop("diagram", None)
        print_json(about | records.as_record(results))
    else:
        blocks = [results["fit"]._blocks()[0]]
        for name, heading in _HEADINGS.items():
            blocks += [f"{heading}:", *written.findings[name]] if written.findings[name] else []
        print(as_text(blocks))
    note(f"Wrote {output}.")
    if export:
        count = records.export(written.analysis.named(), export, inputs)
        note(f"Wrote {count} tables to {export}.")
