"""`lpafit fit`."""

from collections.abc import Callable
from functools import partial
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
    fitting.check_sizes(bootstrap, forecast)
    fitting.check_export(export)
    with executor_at(scheduler) as executor:
        results, failures = _results(given, {"workers": workers, "executor": executor})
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
    if failures:
        raise LpafitError("\n".join(failures))


def _results(given: dict[str, Any], pool: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """All that was asked for, by name and in the order of printing; and why any part is missing."""
    import lpafit

    fit, saved = fitting.fitted(given)
    results: dict[str, Any] = {"fit": fit}
    random, failures = {**pool, "seed": given["seed"]}, []

    def attempt(name: str, asked: Any, work: Callable[[], Any]) -> None:
        try:
            results.update({name: work()} if asked else {})
        except LpafitError as error:
            failures.append(f"There is no {name.replace('_', ' ')}. {error}")

    for name in fit.params.index if given["profile"] == ["all"] else given["profile"] or ():
        attempt(f"profile {name}", True, partial(lpafit.profile, fit, name))
    attempt("comparison", given["compare"], lambda: _noises(fit))
    attempt("lr_test", given["against"], lambda: lpafit.lr_test(_saved_fit(given["against"]), fit))
    attempt("diagnostics", given["diagnose"], lambda: lpafit.diagnose(fit))
    attempt("probe", given["probe"], lambda: lpafit.probe(fit, **random))
    attempt("cross_validation", given["cross_validate"], lambda: lpafit.cross_validate(fit, **pool))
    attempt("validation", given["validate"], lambda: lpafit.validate(fit, given["validate"]))
    kind, source = "parametric" if given["parametric"] else "residual", fit
    for name, asked, work in (
        (
            "bootstrap",
            given["bootstrap"],
            lambda: lpafit.bootstrap(fit, given["bootstrap"], kind=kind, **random),
        ),
        ("posterior", given["mcmc"], lambda: lpafit.mcmc(fit, **random)),
    ):
        if saved is not None and (saved.kind == "posterior") == (name == "posterior") and not asked:
            results[name] = saved
        attempt(name, asked, work)
        if name in results:
            source = results[name]
            attempt(f"{name}_dynamics", True, partial(lpafit.classify, results[name], **pool))
    attempt(
        "forecast", given["forecast"], lambda: lpafit.forecast(source, given["forecast"], **random)
    )
    return results, failures


def _noises(fit: Any) -> Any:
    from lpafit.estimation.comparison import compare, noise_scales

    return compare(noise_scales(fit))


def _saved_fit(path: Path) -> Any:
    from lpafit.output.storage import load

    found = load(path)
    return getattr(found, "fit", found)
