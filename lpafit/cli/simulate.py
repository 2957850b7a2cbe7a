"""`lpafit simulate`: a simulated census, as CSV."""

import sys
from typing import Annotated

import typer

from lpafit.cli import systems
from lpafit.cli.common import (
    JsonOption,
    SchedulerOption,
    SeedOption,
    WorkersOption,
    executor_at,
    note,
    print_json,
)
from lpafit.common.files import check_target, write_file


def command(
    published: systems.PublishedOption = None,
    model: systems.SystemModelOption = None,
    given: systems.SetOption = None,
    start: systems.StartOption = None,
    steps: Annotated[int, typer.Option(help="Steps after time 0.")] = 40,
    cultures: Annotated[int, typer.Option("--cultures", "-n", help="How many cultures.")] = 1,
    noise: systems.NoiseOption = None,
    sigma: systems.SigmaOption = None,
    offset: systems.OffsetOption = 0.0,
    below_zero: systems.BelowZeroOption = "clip",
    integer: Annotated[bool, typer.Option("--integer", help="Round after every step.")] = False,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="FILE", help="Write the CSV here.")
    ] = None,
    seed: SeedOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    json: JsonOption = False,
) -> None:
    """Simulate a census from a model and its parameters, or from a published set."""
    from lpafit.census.writing import census_text
    from lpafit.common.checks import whole
    from lpafit.common.text import counted
    from lpafit.dynamics.simulation import simulate
    from lpafit.models.system import describe

    if output is not None:
        check_target(output, inputs=[model])
    system = systems.system_of(model, published, given, noise, sigma, offset, below_zero)
    state, n = systems.start_of(system, start, published), whole("--cultures", cultures)
    with executor_at(scheduler) as executor:
        census = simulate(
            system,
            state,
            steps,
            n=n,
            integer=integer,
            seed=seed,
            workers=workers,
            executor=executor,
        )
    if json:
        print_json({"system": systems.as_json(system), **census.attrs, "census": census})
    if json and output is None:
        return
    random = f"{system.noise} noise, seed {census.attrs['seed']}" if system.noise else "no noise"
    remark = f"Model {system.model.name} with {describe(system.params)}; {random}."
    text = census_text(census, simulated=True, remark=remark)
    if output is None:
        sys.stdout.write(text)
    else:
        write_file(output, text, inputs=[model])
        note(f"Wrote {counted(n, 'simulated culture')} to {output}.")
