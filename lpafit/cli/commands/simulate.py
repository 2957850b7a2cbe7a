"""`lpafit simulate`: a simulated census, as CSV."""

import sys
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
from lpafit.cli.options import systems
from lpafit.common.files import check_target, write_file


def command(
    described: systems.Described,
    steps: Annotated[int, typer.Option(help="Steps after time 0.")] = 40,
    cultures: Annotated[int, typer.Option("--cultures", "-n", help="How many cultures.")] = 1,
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

    inputs = [described.get("model")]
    if output is not None:
        check_target(output, inputs=inputs)
    (system, state), n = systems.system_and_start(described), whole("--cultures", cultures)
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
        write_file(output, text, inputs=inputs)
        note(f"Wrote {counted(n, 'simulated culture')} to {output}.")
