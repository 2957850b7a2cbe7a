"""`lpafit simulate`: a simulated census, as CSV."""

from typing import Annotated, Any

import typer

from lpafit.cli.common import (
    JsonOption,
    SchedulerOption,
    SeedOption,
    WorkersOption,
    executor_at,
    note,
    print_csv,
    print_json,
)
from lpafit.cli.options import systems
from lpafit.common.errors import LpafitError
from lpafit.common.files import check_target, write_file
from lpafit.common.flags import names, pairs

MOST_COUNTS = 20_000_000  # text takes ten times the memory of numbers


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.strip()


def _by_stage(option: str, text: str | None) -> Any:
    """VALUE for all stages, or STAGE=VALUE,STAGE=VALUE."""
    if text is None or "=" not in text:
        return text if text is None else _number_or_name(text)
    return {k: _number_or_name(value) for k, value in pairs(option, text.split(",")).items()}


def _set_apart(described: systems.Described, detection: Any) -> dict[str, Any]:
    """Take out of --set what belongs to the counting, and not to the model."""
    columns = detection.values() if isinstance(detection, dict) else [detection]
    own = systems.names_in_model(described)
    given = described.get("params", {})
    return {k: given.pop(k) for k in list(given) if "." in k or (k in columns and k not in own)}


def command(
    described: systems.Described,
    steps: Annotated[int, typer.Option(help="Steps after time 0.")] = 40,
    cultures: Annotated[int, typer.Option("--cultures", "-n", help="How many cultures.")] = 1,
    integer: Annotated[bool, typer.Option("--integer", help="Round after every step.")] = False,
    observation: Annotated[
        str | None,
        typer.Option(
            metavar="LAW",
            help="Count with error: poisson, binomial, negative-binomial (with --set N.kappa=...), "
            "lognormal or normal (with --set N.error=...), or exact. By stage: L=poisson,A=exact.",
        ),
    ] = None,
    detection: Annotated[
        str | None,
        typer.Option(
            metavar="SHARE",
            help="The share that is counted: a number, or a column with its values in --set; or by "
            "stage, L=0.5,A=1.",
        ),
    ] = None,
    hidden: Annotated[
        str | None, typer.Option(metavar="STAGES", help="Stages that are not counted: L,P.")
    ] = None,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="FILE", help="Write the CSV here.")
    ] = None,
    seed: SeedOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Simulate a census from a model and its parameters, or from a published set."""
    from lpafit.census.writing import census_text
    from lpafit.common.checks import whole
    from lpafit.common.text import counted
    from lpafit.dynamics.simulation import simulate

    inputs = [described.get("model")]
    if output is not None:
        check_target(output, inputs=inputs)
    shares = _by_stage("--detection", detection)
    errors, n = _set_apart(described, shares), whole("--cultures", cultures)
    system, state = systems.system_and_start(described, integer=integer)
    if n * (steps + 1) * len(state) > MOST_COUNTS:
        raise LpafitError(
            f"{counted(n, 'culture')} of {counted(steps, 'step')} are too many to write: the limit "
            f"is {MOST_COUNTS:,} counts in all. Lower --cultures or --steps."
        )
    with executor_at(scheduler) as executor:
        census = simulate(
            system,
            state,
            steps,
            n=n,
            integer=integer,
            observation=_by_stage("--observation", observation),
            detection=shares,
            hidden=None if hidden is None else names(hidden),
            errors=errors,
            seed=seed,
            workers=workers,
            executor=executor,
        )
    if as_json:
        print_json({"system": systems.as_json(system), **census.attrs, "census": census})
    if as_json and output is None:
        return
    counting = {"observation": observation, "detection": detection, "hidden": hidden, **errors}
    remark = _remark(system, counting, census.attrs["seed"])
    text = census_text(census, simulated=True, remark=remark)
    if output is None:
        print_csv(text)
    else:
        write_file(output, text, inputs=inputs)
        note(f"Wrote {counted(n, 'simulated culture')} to {output}.")


def _remark(system: Any, counting: dict[str, Any], seed: int) -> str:
    """What the first line of the file says of how it was made."""
    from lpafit.models.system import describe

    given = {name: value for name, value in counting.items() if value is not None}
    params = {k: v for k, v in system.params.items() if k not in system.model.covariates}
    parts = [f"{system.noise} noise" if system.noise else "no noise"]
    if given:
        parts.append(describe(given))
    if system.noise or given or system.model._definition.observe:
        parts.append(f"seed {seed}")
    return f"Model {system.model.name} with {describe(params)}; {', '.join(parts)}."
