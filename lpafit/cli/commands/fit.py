"""`lpafit fit`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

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
from lpafit.common.errors import LpafitError


def _flag(name: str, help: str) -> Any:
    return typer.Option(name, help=help)


def command(
    data: sources.SourceArgument,
    *,
    model: sources.ModelOption = None,
    fitting: sources.Fitting,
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
    export: sources.ExportOption = None,
    reading: sources.Reading,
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
    sources.check_sizes(bootstrap, forecast)
    sources.check_export(export)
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
    from lpafit.output.attempts import Attempts

    found, model = sources.source(*(given[k] for k in ("data", "model", "reading", "fitting")))
    saved = found if hasattr(found, "fit") else None
    fit = lpafit.fit(found, model, **given["fitting"]) if model else getattr(found, "fit", found)
    parts, random = Attempts(results={"fit": fit}), {**pool, "seed": given["seed"]}
    for name in fit.params.index if given["profile"] == ["all"] else given["profile"] or ():
        parts.attempt(f"profile {name}", lpafit.profile, fit, name)
    for name, option, work in (
        ("comparison", "compare", lambda: _noises(fit)),
        ("lr_test", "against", lambda: lpafit.lr_test(_saved_fit(given["against"]), fit)),
        ("diagnostics", "diagnose", lambda: lpafit.diagnose(fit)),
        ("probe", "probe", lambda: lpafit.probe(fit, **random)),
        ("cross_validation", "cross_validate", lambda: lpafit.cross_validate(fit, **pool)),
        ("validation", "validate", lambda: lpafit.validate(fit, given["validate"])),
    ):
        if given[option]:
            parts.attempt(name, work)
    kind, source = "parametric" if given["parametric"] else "residual", fit
    resample = partial(lpafit.bootstrap, n=given["bootstrap"], kind=kind)
    for name, option, draw in (
        ("bootstrap", "bootstrap", resample),
        ("posterior", "mcmc", lpafit.mcmc),
    ):
        if given[option]:
            parts.attempt(name, draw, fit, **random)
        elif saved is not None and (saved.kind == "posterior") == (name == "posterior"):
            parts.results[name] = saved
        if name in parts.results:
            source = parts.results[name]
            parts.attempt(f"{name}_dynamics", lpafit.classify, source, **pool)
    if given["forecast"]:
        parts.attempt("forecast", lpafit.forecast, source, given["forecast"], **random)
    missing = [f"There is no {k.replace('_', ' ')}. {why}" for k, why in parts.failures.items()]
    return parts.results, missing


def _noises(fit: Any) -> Any:
    from lpafit.estimation.inference.comparison import compare, noise_scales

    return compare(noise_scales(fit))


def _saved_fit(path: Path) -> Any:
    from lpafit.output.storage import load

    found = load(path)
    return getattr(found, "fit", found)
