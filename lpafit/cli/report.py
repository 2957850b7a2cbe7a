"""`lpafit report`."""

from pathlib import Path
from typing import Annotated

import typer

from lpafit.cli import fitting, reading
from lpafit.cli.common import (
    JsonOption,
    SchedulerOption,
    SeedOption,
    WorkersOption,
    executor_at,
    note,
    print_json,
)

_HEADINGS = {"fit": "The fit", "long_run": "The long run, without noise", "distrust": "Distrust"}


def command(
    data: fitting.SourceArgument,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="Write the page here.")
    ] = Path("report.html"),
    model: reading.DataModelOption = None,
    noise: Annotated[
        str | None,
        typer.Option(
            "--noise",
            metavar="NOISE",
            help="demographic, environmental or mixed. If not given: demographic, unless "
            "there are no zeros and environmental fits clearly better.",
        ),
    ] = None,
    method: fitting.MethodOption = None,
    fix: fitting.FixOption = None,
    vary: fitting.VaryOption = None,
    covariance: fitting.CovarianceOption = None,
    noise_by: fitting.NoiseByOption = None,
    exact: fitting.ExactOption = None,
    offset: fitting.OffsetOption = None,
    drop_zeros: fitting.DropZerosOption = False,
    start: fitting.StartOption = None,
    step: fitting.StepOption = None,
    bootstrap: Annotated[int, typer.Option(metavar="N", help="How many replicates.")] = 2000,
    forecast: Annotated[int, typer.Option(metavar="STEPS", help="How far to forecast.")] = 10,
    export: fitting.ExportOption = None,
    column: reading.ColumnOption = None,
    sheet: reading.SheetOption = None,
    encoding: reading.EncodingOption = None,
    decimal: reading.DecimalOption = None,
    dayfirst: reading.DayfirstOption = None,
    duplicates: reading.DuplicatesOption = "error",
    seed: SeedOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run the whole analysis of a census, and write it as one HTML page."""
    given = dict(locals())
    from lpafit.common.results import as_text
    from lpafit.engine.workers import Pool
    from lpafit.output import records
    from lpafit.output.reporting import page

    inputs = [data, model]
    page.check_destination(output, inputs)
    fitting.check_sizes(bootstrap, forecast)
    fitting.check_export(export)
    source, chosen = fitting.source(given)
    with executor_at(scheduler) as executor:
        written = page.write(
            *(source, output, chosen, fitting.fit_options(given)),
            n=bootstrap,
            steps=forecast,
            seed=seed,
            pool=Pool(workers, executor),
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
