"""`lpafit plan`."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lpafit.cli.common import (
    JsonOption,
    ProcessesOption,
    SchedulerOption,
    SeedOption,
    deliver,
    executor_at,
    print_json,
    write,
)
from lpafit.cli.options import data as sources
from lpafit.common.checks import one_of
from lpafit.common.errors import LpafitError
from lpafit.common.flags import numbers, values

if TYPE_CHECKING:
    from lpafit.studies.planning import Plan


def _texts(name: str, metavar: str, help: str) -> Any:
    return typer.Option(name, metavar=metavar, help=f"{help} May be repeated.")


def command(
    data: Annotated[
        str | None,
        typer.Argument(
            metavar="[DATA]", help="A pilot census or a saved fit, whose estimates are the truth."
        ),
    ] = None,
    *,
    cultures: Annotated[str, typer.Option(metavar="N,N", help="The numbers of cultures to try.")],
    censuses: Annotated[str, typer.Option(metavar="N,N", help="And of censuses of each.")],
    shares: Annotated[
        str | None,
        typer.Option(metavar="P,P", help="And the shares to count, under the law of --count-as."),
    ] = None,
    count_as: Annotated[
        str | None,
        typer.Option(metavar="LAW", help="The planned counting error, if not that of the pilot."),
    ] = None,
    errors: Annotated[
        list[str] | None, _texts("--error", "NAME=SIZE", "Its true size, as in N.error=0.2.")
    ] = None,
    trials: Annotated[int, typer.Option(metavar="N", help="Experiments for each design.")] = 200,
    model: sources.ModelOption = None,
    published: Annotated[
        str | None,
        typer.Option("--published", "-p", metavar="NAME", help="Without DATA: a published system."),
    ] = None,
    params: Annotated[
        list[str] | None, _texts("--set", "NAME=VALUE", "Without DATA: a true value.")
    ] = None,
    sigma: Annotated[
        str | None, typer.Option(metavar="VARIANCES", help="Without DATA: the true noise.")
    ] = None,
    at: Annotated[
        list[str] | None, _texts("--at", "NAME=VALUE", "A treatment of the pilot, or a value.")
    ] = None,
    against: Annotated[
        list[str] | None,
        _texts("--against", "NAME=VALUE", "A second treatment, for the power to tell them apart."),
    ] = None,
    first: Annotated[
        str | None, typer.Option(metavar="COUNTS", help="Each culture's first state: 250,5,100.")
    ] = None,
    alpha: Annotated[float, typer.Option(help="One less the intervals' level.")] = 0.05,
    fitting: sources.Fitting,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the table as CSV.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw it, as PNG, SVG or PDF.")
    ] = None,
    reading: sources.Reading,
    seed: SeedOption = None,
    workers: ProcessesOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """How many cultures, for how long, counting what share? Simulate designs, and fit each.

    The options of a fit apply to the pilot census and to every simulated one.
    """
    from lpafit.common.export import csv_text
    from lpafit.common.files import check_target
    from lpafit.studies.planning import plan

    targets = [
        check_target(path, inputs=[data, model]).resolve() for path in (output, plot) if path
    ]
    if len(set(targets)) < len(targets):
        raise LpafitError("--output and --plot name the same file. Give each its own.")
    if plot:
        one_of("kind of picture (--plot)", plot.suffix.lower(), (".png", ".svg", ".pdf"))
    sizes: dict[str, Any] = {
        "cultures": numbers("--cultures", cultures),
        "censuses": numbers("--censuses", censuses),
    }
    described = {"published": published, "params": values("--set", params), "sigma": sigma}
    described = {name: value for name, value in described.items() if value}
    start: Any = None if first is None else numbers("--first", first)
    if data is None:
        truth, start, options = _system(described, model, first, reading, fitting)
    elif described:
        raise LpafitError(
            "With DATA its fit is the truth, so leave out --published, --set, --sigma."
        )
    else:
        truth, options = _pilot(data, model, reading, fitting), {}
    for flag, name, own in (
        ("--count-as", "observation", count_as),
        ("--shares", "detection", shares),
    ):
        if own and name in options:
            raise LpafitError(f"Without DATA, {flag} and --{name} are one option. Give only one.")
    if count_as:
        options["observation"] = count_as
    if shares:
        options["detection"] = numbers("--shares", shares)
        inherited = getattr(truth, "options", {}).get("observation")
        if not (options.get("observation") or inherited):
            raise LpafitError("--shares needs the law of the counts too, as in --count-as poisson.")
    with executor_at(scheduler) as executor:
        found = plan(
            truth,
            start=start,
            at=_place("--at", at, truth),
            n=trials,
            against=_place("--against", against, truth),
            errors=values("--error", errors),
            alpha=alpha,
            seed=seed,
            workers=workers,
            executor=executor,
            **sizes,
            **options,
        )

    def showing() -> None:
        if as_json:
            fields = ("table", "designs", "attractor", "alpha", "n", "seed", "notes")
            print_json({name: getattr(found, name) for name in fields})
        else:
            print(found.summary())

    writes = [showing]
    if output:
        writes.append(lambda: write(output, csv_text(found.table.merge(found.designs))))
    if plot:
        writes.append(lambda: write(plot, _picture(found, plot.suffix.lower()[1:])))
    deliver(*writes, failures=[])


def _system(
    described: dict[str, Any],
    model: str | None,
    first: str | None,
    reading: dict[str, Any],
    fitting: dict[str, Any],
) -> tuple[Any, Any, dict[str, Any]]:
    """The system that the options describe, its start, and the options left for the fits."""
    from lpafit.cli.options.systems import system_and_start

    if reading:
        raise LpafitError("Without DATA nothing is read, so leave out the options of the reader.")
    if "start" in fitting:
        raise LpafitError(
            "--start is for the fit of a pilot. For the cultures' first state, give --first."
        )
    own = {"model": model, "start": first, **{k: fitting.get(k) for k in ("noise", "offset")}}
    described = described | {name: value for name, value in own.items() if value is not None}
    system, start = system_and_start(described)
    options = {name: value for name, value in fitting.items() if name not in ("noise", "offset")}
    # `plan` finds a start for itself, but knows nothing of the published one.
    known = first is not None or "published" in described
    return system, start[: len(system.model.stages)] if known else None, options


def _pilot(data: str, model: str | None, reading: dict[str, Any], fitting: dict[str, Any]) -> Any:
    """The fit that stands for the truth. The simulated fits take their options from it."""
    from lpafit.estimation.fitting import fit

    source, chosen = sources.source(data, model, reading, fitting)
    return fit(source, chosen, **fitting) if chosen else getattr(source, "fit", source)


def _place(flag: str, given: list[str] | None, truth: Any) -> Any:
    from lpafit.output.requests import Requests

    if not given:
        return None
    return Requests(at=given).place(truth) if hasattr(truth, "treatments") else values(flag, given)


def _picture(found: "Plan", kind: str) -> bytes:
    from matplotlib import pyplot

    from lpafit.output.drawing.plans import plan

    pyplot.switch_backend("Agg")
    figure, content = plan(found)[0].figure, io.BytesIO()
    figure.savefig(content, format=kind, dpi=150)
    pyplot.close(figure)
    return content.getvalue()
