"""`lpafit fit`."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lpafit.cli.common import (
    JsonOption,
    SchedulerOption,
    SeedOption,
    WorkersOption,
    deliver,
    executor_at,
    export_tables,
    note,
    print_json,
    save_result,
)
from lpafit.cli.options import data as sources
from lpafit.cli.options.groups import flags_of
from lpafit.common.errors import LpafitError
from lpafit.output.requests import Requests

if TYPE_CHECKING:
    from lpafit.output.findings.found import Analysis

# An option that shapes an analysis, and the option that asks for that analysis.
_NEEDS = {
    "--parametric": "bootstrap",
    "--bootstrap-kind": "bootstrap",
    "--prior": "mcmc",
    "--max-steps": "mcmc",
    "--null-bootstrap": "against",
    **dict.fromkeys(
        ("--above", "--below", "--forecast-noise", "--forecast-start", "--paths"), "forecast"
    ),
}
_EXAMPLES = {"bootstrap": " 2000", "forecast": " 10", "against": " SAVED", "mcmc": ""}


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
        bool, _flag("--parametric", "Short for --bootstrap-kind parametric.")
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
    compare: Annotated[bool, _flag("--compare", "Rank the kinds of noise.")] = False,
    against: Annotated[
        Path | None,
        typer.Option(metavar="SAVED", help="Likelihood-ratio test against a saved restricted fit."),
    ] = None,
    null_bootstrap: Annotated[
        int | None,
        typer.Option(metavar="N", help="Simulate that test's null N times; 0 for chi-square."),
    ] = None,
    demography: Annotated[
        bool, _flag("--demography", "Growth rate, R0, the equilibrium, and their elasticities.")
    ] = False,
    forecast: Annotated[
        int | None, typer.Option(metavar="STEPS", help="Forecast each culture.")
    ] = None,
    asking: sources.Asking,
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
    asked, inputs = _requests(given), [data, model, validate, against]
    sources.check_sizes(bootstrap, forecast, null_bootstrap)
    sources.check_export(export)
    from lpafit.common.files import check_target
    from lpafit.output import storage

    if save:
        storage.check_destination(check_target(save, inputs=inputs))
    with executor_at(scheduler) as executor:
        found = _analysis(given, asked, {"workers": workers, "executor": executor})
    results = found.named()
    writes = [partial(_show, found, as_json=as_json)]
    if save:
        drawn = "bootstrap" if bootstrap or "posterior" not in results else "posterior"
        writes.append(partial(save_result, results.get(drawn, found.fit), save))
    if export:
        writes.append(partial(export_tables, results, export, inputs))
    deliver(*writes, failures=list(found.missing.values()))


def _requests(given: dict[str, Any]) -> Requests:
    """Refuse options that contradict one another, or that nothing would use."""
    asked = Requests(**given["asking"])
    if given["bootstrap"] is not None and given["mcmc"] and given["save"]:
        raise LpafitError("--save keeps one set of draws. Give --bootstrap or --mcmc, not both.")
    typed = {flags_of(Requests)[name].name for name in given["asking"]}
    if given["parametric"]:
        if asked.bootstrap_kind not in (None, "parametric"):
            raise LpafitError("--parametric and --bootstrap-kind disagree. Leave one out.")
        typed, asked = typed | {"--parametric"}, replace(asked, bootstrap_kind="parametric")
    if given["null_bootstrap"] is not None:
        typed.add("--null-bootstrap")
    for flag, needed in _NEEDS.items():
        if flag in typed and (given[needed] is None or given[needed] is False):
            raise LpafitError(f"{flag} needs --{needed}{_EXAMPLES[needed]} as well.")
    return asked


def _analysis(given: dict[str, Any], asked: Requests, pool: dict[str, Any]) -> "Analysis":
    """All that was asked for, in the order of printing."""
    import lpafit
    from lpafit.ecology.demography import demography
    from lpafit.ecology.derived import derived
    from lpafit.engine.workers import Pool, resolve_seed
    from lpafit.output.findings.found import Analysis

    Pool(**pool)
    random = {**pool, "seed": None if given["seed"] is None else resolve_seed(given["seed"])}
    source, model = sources.source(*(given[k] for k in ("data", "model", "reading", "fitting")))
    saved = source if hasattr(source, "fit") else None
    fit = lpafit.fit(source, model, **given["fitting"]) if model else getattr(source, "fit", source)
    users = [given[name] for name in ("bootstrap", "mcmc", "forecast", "demography")]
    if asked.at and saved is None and not any([*users, asked.derive]):
        raise LpafitError("--at needs --bootstrap, --mcmc, --demography, --derive or --forecast.")
    asked.check(fit, given["forecast"])
    found, at = Analysis(fit), asked.place(fit)
    _checks(found, given, pool, random)
    kind = asked.bootstrap_kind
    for name, option, draw in (
        ("bootstrap", "bootstrap", partial(lpafit.bootstrap, n=given["bootstrap"], kind=kind)),
        ("posterior", "mcmc", partial(lpafit.mcmc, **asked.sampling())),
    ):
        if given[option]:
            found.attempt(name, draw, fit, **random)
        elif saved is not None and (saved.kind == "posterior") == (name == "posterior"):
            found.results[name] = saved
        if name in found.results:
            found.attempt(f"{name}_dynamics", lpafit.classify, found.results[name], at, **pool)
    if kind == "cultures":
        found.lead = "bootstrap"
    best = found.draws or found.get("posterior") or fit
    if given["demography"]:
        found.attempt("demography", demography, best, at)
    if asked.expressions:
        found.attempt("derived", derived, best, asked.expressions, at)
    if given["forecast"]:
        options = asked.forecasting(fit) | random
        found.attempt("forecast", lpafit.forecast, best, given["forecast"], **options)
    return found


def _checks(
    found: "Analysis", given: dict[str, Any], pool: dict[str, Any], random: dict[str, Any]
) -> None:
    import lpafit

    fit = found.fit

    def against() -> Any:
        null = lpafit.load(given["against"])
        n = given["null_bootstrap"]
        return lpafit.lr_test(getattr(null, "fit", null), fit, bootstrap=n, **random)

    for name in fit.params.index if given["profile"] == ["all"] else given["profile"] or ():
        found.attempt(f"profile {name}", lpafit.profile, fit, name)
    for name, option, work in (
        ("comparison", "compare", lambda: _noises(fit)),
        ("lr_test", "against", against),
        ("diagnostics", "diagnose", lambda: lpafit.diagnose(fit)),
        ("probe", "probe", lambda: lpafit.probe(fit, **random)),
        ("cross_validation", "cross_validate", lambda: lpafit.cross_validate(fit, **pool)),
        ("validation", "validate", lambda: lpafit.validate(fit, given["validate"])),
    ):
        if given[option]:
            found.attempt(name, work)


def _noises(fit: Any) -> Any:
    from lpafit.estimation.inference.comparison import compare, noise_scales

    return compare(noise_scales(fit))


def _show(found: "Analysis", *, as_json: bool) -> None:
    """The answer, and then every result in full."""
    from lpafit.common.results import as_text
    from lpafit.output import records
    from lpafit.output.findings.answer import findings

    results = found.named()
    if as_json:
        print_json(records.as_record(results))
        remarks = (remark for one in results.values() for remark in getattr(one, "notes", ()))
        for remark in dict.fromkeys(remarks):
            note(f"Note: {remark}")
        return
    title = f"M{found.fit._title[1:]}."
    print(as_text([title, *findings(found).blocks()]))
    print(f"\n\nIn detail\n---------\n\n{records.as_summary(results)}")
