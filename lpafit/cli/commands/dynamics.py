"""`lpafit dynamics`: what a system does in the long run."""

from typing import Annotated

import typer

from lpafit.cli.common import (
    JsonOption,
    SchedulerOption,
    SeedOption,
    WorkersOption,
    executor_at,
    print_json,
    write,
)
from lpafit.cli.options import systems
from lpafit.common.files import check_target
from lpafit.common.flags import values


def command(
    analysis: Annotated[
        str,
        typer.Argument(
            metavar="[ANALYSIS]",
            help="attractors (with exponents), cycles, basins, switches, diagram or bifurcations "
            "(along one parameter), map or curve (in two).",
        ),
    ] = "attractors",
    *,
    described: systems.Described,
    between: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW,HIGH",
            help="A parameter's or covariate's range: once for diagram and bifurcations, twice for "
            "map and curve. For basins, the range of one or two stages; the others are as in "
            "--start.",
        ),
    ] = None,
    period: Annotated[
        int | None, typer.Option(help="Of the cycles, for cycles, bifurcations and curve.")
    ] = None,
    kind: Annotated[
        str | None, typer.Option(help="For curve: fold, flip or neimark-sacker.")
    ] = None,
    size: Annotated[
        int | None, typer.Option(help="Points along each range, for diagram, map and basins.")
    ] = None,
    unstable: Annotated[
        bool,
        typer.Option("--unstable", help="For diagram: also unstable branches and bifurcations."),
    ] = False,
    phase: Annotated[
        int | None, typer.Option(help="For basins, and switches: t at the (first) state.")
    ] = None,
    data: Annotated[
        str | None,
        typer.Option(metavar="CENSUS", help="For switches; simulated if not given."),
    ] = None,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write the full table here, as CSV."),
    ] = None,
    seed: SeedOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find attractors, exponents, cycles, basins and bifurcations of a model with given values."""
    from lpafit.cli.commands.analyses import Request, run
    from lpafit.common.export import csv_text
    from lpafit.common.results import as_text

    inputs = [described.get("model"), data]
    if output is not None:
        check_target(output, inputs=inputs)
    ranges = values("--between", between)
    system, state = systems.system_and_start(described, swept=ranges)
    options = {"period": period, "kind": kind, "size": size, "phase": phase, "data": data}
    options["unstable"] = unstable or None
    options = {name: value for name, value in options.items() if value is not None}
    own_start = "start" in described or ("published" in described and "model" not in described)
    with executor_at(scheduler) as executor:
        pool = {"workers": workers, "executor": executor}
        request = Request(
            system=system,
            start=state,
            own_start=own_start,
            between=ranges,
            options=options,
            seed=seed,
            pool=pool,
        )
        answer = run(analysis, request)
    if as_json:
        print_json({"system": systems.as_json(system), **answer.record})
    else:
        print(as_text([system._blocks()[0], *answer.blocks]))
    if output is not None:
        write(output, csv_text(answer.table))
