"""`lpafit fit`."""

from pathlib import Path
from typing import Annotated, Any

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
from lpafit.common.errors import LpafitError


def _flag(name: str, help: str) -> Any:
    return typer.Option(name, help=help)


def command(
    data: fitting.SourceArgument,
    model: reading.DataModelOption = None,
    noise: fitting.NoiseOption = None,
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
    bootstrap: Annotated[
        int | None,
        typer.Option(metavar="N", help="Refit N replicates, and classify their long run."),
    ] = None,
    parametric: Annotated[
        bool, _flag("--parametric", "Bootstrap with normal errors, not residuals.")
    ] = False,
    mcmc: Annotated[bool, _flag("--mcmc", "Sample the posterior, and classify its draws.")] = False,
    profile: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A profile interval; 'all' for each.")
    ] = None,
    diagnose: Annotated[
        bool, _flag("--diagnose", "Test the residuals; find suspect cells.")
    ] = False,
    probe: Annotated[bool, _flag("--probe", "Set the data beside simulations.")] = False,
    cross_validate: Annotated[
        bool, _flag("--cross-validate", "Predict each culture from the others.")
    ] = False,
    validate: Annotated[
        str | None, typer.Option(metavar="DATA", help="Score the fit on another census.")
    ] = None,
    compare: Annotated[bool, _flag("--compare", "Rank the three noise scales.")] = False,
    against: Annotated[
        Path | None,
        typer.Option(metavar="SAVED", help="Likelihood-ratio test against a saved restricted fit."),
    ] = None,
    forecast: Annotated[
        int | None, typer.Option(metavar="STEPS", help="Forecast each culture.")
    ] = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the fit, with any draws, as JSON.")
    ] = None,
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
    """Fit a model to a census; with --bootstrap or --mcmc, give the odds of chaos too."""
    given = dict(locals())
    if bootstrap is not None and mcmc and save:
        raise LpafitError("--save keeps one set of draws. Give --bootstrap or --mcmc, not both.")
    if parametric and bootstrap is None:
        raise LpafitError("--parametric is a kind of bootstrap. Give --bootstrap 2000 as well.")
    from lpafit.output import records

    inputs = [data, model, validate, against]
    if save:
        from lpafit.common.files import check_target
        from lpafit.output import storage

        storage.check_destination(check_target(save, inputs=inputs))
    fitting.check_export(export)
    with executor_at(scheduler) as executor:
        results = _results(given, {"workers": workers, "executor": executor})
    if save:
        drawn = (
            "posterior" if mcmc or (bootstrap is None and "posterior" in results) else "bootstrap"
        )
        storage.save(results.get(drawn, results["fit"]), save)
        note(f"Saved {save}.")
    if export:
        note(f"Wrote {records.export(results, export, inputs)} tables to {export}.")
    if as_json:
        print_json(records.as_record(results))
        for remark in dict.fromkeys(
            k for one in results.values() for k in getattr(one, "notes", ())
        ):
            note(f"Note: {remark}")
    else:
        print(records.as_summary(results))


def _results(given: dict[str, Any], pool: dict[str, Any]) -> dict[str, Any]:
    """Everything that was asked for, by name, in the order in which it is printed."""
    import lpafit

    fit, saved = fitting.fitted(given)
    results: dict[str, Any] = {"fit": fit}
    random = {**pool, "seed": given["seed"]}
    for name in fit.params.index if given["profile"] == ["all"] else given["profile"] or ():
        results[f"profile {name}"] = lpafit.profile(fit, name)
    if given["compare"]:
        from lpafit.estimation.comparison import noise_scales

        results["comparison"] = lpafit.compare(noise_scales(fit))
    if given["against"]:
        other = lpafit.load(given["against"])
        results["lr_test"] = lpafit.lr_test(getattr(other, "fit", other), fit)
    if given["diagnose"]:
        results["diagnostics"] = lpafit.diagnose(fit)
    if given["probe"]:
        results["probe"] = lpafit.probe(fit, **random)
    if given["cross_validate"]:
        results["cross_validation"] = lpafit.cross_validate(fit, **pool)
    if given["validate"]:
        results["validation"] = lpafit.validate(fit, given["validate"])
    drawn = {} if saved is None else {saved.kind == "posterior": saved}
    if given["bootstrap"] is not None:
        kind = "parametric" if given["parametric"] else "residual"
        drawn[False] = lpafit.bootstrap(fit, given["bootstrap"], kind=kind, **random)
    if given["mcmc"]:
        drawn[True] = lpafit.mcmc(fit, **random)
    for posterior, draws in sorted(drawn.items()):
        name = "posterior" if posterior else "bootstrap"
        results[name], results[f"{name}_dynamics"] = draws, lpafit.classify(draws, **pool)
    if given["forecast"] is not None:
        source = drawn[max(drawn)] if drawn else fit
        results["forecast"] = lpafit.forecast(source, given["forecast"], **random)
    return results
