"""`report`: the analysis, its sections and the page that holds them."""

import warnings
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple

from lpafit._version import __version__
from lpafit.census.catalog import dataset_model
from lpafit.common.checks import whole
from lpafit.common.errors import LpafitError, LpafitWarning, WorkersLost
from lpafit.common.files import PathLike, check_target, write_file
from lpafit.common.text import joined, listing, plain
from lpafit.engine.workers import Pool, resolve_seed
from lpafit.estimation.fitting import fit
from lpafit.estimation.result import Fit
from lpafit.models.model import ModelLike
from lpafit.output.findings.answer import Findings, findings
from lpafit.output.findings.found import Analysis
from lpafit.output.reporting import pieces
from lpafit.output.reporting.analysis import analyse
from lpafit.output.reporting.drafts import Build, drafting
from lpafit.output.reporting.sections import (
    census,
    checks,
    demography,
    dynamics,
    estimates,
    methods,
)
from lpafit.output.reporting.sections.model import choice, equations
from lpafit.output.reporting.sections.opening import opening
from lpafit.output.requests import Requests
from lpafit.studies import families
from lpafit.studies.choosing import Choice, choose
from lpafit.uncertainty import limits
from lpafit.uncertainty.draws import Draws

_FEW_ROWS = 3  # a table no longer than this leaves room for the doubts beside the picture
# Each section, and the stage of `analyse` that it waits for. One that has nothing to say of these
# data gives no pieces, and is left out.
_SECTIONS: dict[str, tuple[Build, str]] = {
    "Choice of model": (choice, "fit"),
    "Model": (equations, "fit"),
    "Data": (census.data, "checks"),
    "True counts": (census.true_counts, "fit"),
    "Estimates": (estimates.parameters, "draws"),
    "Noise": (estimates.noise, "fit"),
    "Diagnostics": (checks.diagnostics, "draws"),
    "Demography": (demography.section, "forecast"),
    "Long run": (dynamics.long_run, "long run"),
    "Orbit diagram": (dynamics.diagram, "forecast"),
    "Data over the attractor": (dynamics.attractors, "fit"),
    "Forecasts": (dynamics.forecasts, "forecast"),
    "Methods": (methods.section, "long run"),
}


class Report(NamedTuple):
    """Where a report goes, and what it holds."""

    path: Path
    analysis: Analysis
    findings: Findings


def report(
    data: Any,
    path: PathLike,
    model: ModelLike | None = None,
    *,
    bootstrap: int | None = None,
    steps: int = 10,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Path:
    """Run the whole analysis of a census, and write it as one self-contained HTML page.

    A part that cannot be computed says why on the page, and the others still appear.

    Parameters
    ----------
    data : DataFrame, path, dataset name, Fit or Draws
        A Fit is taken as it is, and Draws spare the bootstrap or the MCMC that made them.
    path : path
        An earlier page there is replaced; the input, or a file of another kind, never is.
    model : str, path or Model, optional
        By default a dataset's own, or "lpa" for larvae, pupae and adults. Any other table goes
        through `choose`: the page describes the best fit, and averages the long run and the
        forecast over the models.
    bootstrap : int, optional
        How many replicates: by default 2,000, or as few as 200 where refits are slow.
    steps : int
        How far to forecast.
    seed, workers, executor, progress
        As for `bootstrap`. Unless `workers` is 1, a second process draws the figures meanwhile.
    **options
        Those of `fit`. Without `noise`, it is environmental for a census in years and demographic
        for others, unless the other fits clearly better or there are zeros. Without `method`, the
        page leads with the one that docs/choosing.md recommends, and gives least squares beside it.
        Also `bootstrap_kind`; `priors` and `max_steps`, as for `mcmc`; `at`; `derive`, a list of
        expressions; and for the forecast `above`, `below`, `forecast_noise`, `forecast_start` and
        `paths`, their number.

    Returns
    -------
    Path
        Where the page is.
    """
    pool = Pool(workers, executor, progress)
    made, page = prepare(data, path, model, options, n=bootstrap, steps=steps, seed=seed, pool=pool)
    write_file(made.path, page)
    if made.analysis.lost:
        raise WorkersLost(f"{made.analysis.lost} {made.path} holds all that was finished.")
    return made.path


def check_destination(path: PathLike, inputs: list[Any]) -> Path:
    """Refuse a path that is an input, or that holds anything but a page."""
    target = check_target(path, inputs=inputs)
    if (
        target.suffix.lower() not in (".html", ".htm")
        and target.is_file()
        and target.stat().st_size
    ):
        raise LpafitError(f"Will not write over {target}. Give a name that ends in .html.")
    return target


def prepare(
    data: Any,
    path: PathLike,
    model: ModelLike | None,
    options: dict[str, Any],
    *,
    n: int | None,
    steps: int,
    seed: int | None,
    pool: Pool,
) -> tuple[Report, str]:
    """The analysis and the text of its page, which is not yet written. See `report`."""
    target, seed = check_destination(path, [data, model]), resolve_seed(seed)
    n = None if n is None else whole("bootstrap", n, least=2, most=limits.MOST_DRAWS)
    steps = whole("steps", steps, most=limits.MOST_STEPS)
    asked, options = Requests.among(options)
    saved, given = data if isinstance(data, Draws) else None, isinstance(data, Fit | Draws)
    if given and (unused := list(options) if model is None else [*options, "model"]):
        raise LpafitError(f"The data are already fitted, so {listing(unused)} cannot apply.")
    if saved is not None:
        asked.refuse_for(saved)
    # The page gives every result's notes.
    with warnings.catch_warnings(action="ignore", category=LpafitWarning), drafting(pool) as drafts:

        def reached(stage: str, found: Analysis) -> None:
            for name, (build, awaited) in _SECTIONS.items():
                if awaited == stage:
                    drafts.start(name, build, found)

        fitted = (
            (saved.fit if saved is not None else data)
            if given
            else _fit(data, model, options, pool)
        )
        choices = () if given else ("noise", "method", "covariance", "vary")
        open_ = [name for name in choices if options.get(name) is None]
        found = analyse(
            fitted, saved, reached, open_=open_, asked=asked, n=n, steps=steps, seed=seed, pool=pool
        )
        made = Report(target, found, findings(found))
        with pieces.worded(found.words):
            return made, _render(found, made.findings, opening(found), drafts.finish(pool))


def _fit(data: Any, model: ModelLike | None, options: dict[str, Any], pool: Pool) -> Fit | Choice:
    """The fit of the model named, of a dataset's own, or of lpa; or else a choice among models."""
    if named := model or dataset_model(data):
        return fit(data, named, **options)
    table, models = families.suited(data, options.get("hidden"), {})
    if models[0].name == "lpa":
        return fit(table, models[0], **options)
    return choose(table, **options, **vars(pool))


def _remedies(found: Analysis, said: Findings) -> str:
    """A word on the flags that the open doubts advise, and that this command lacks."""
    flags = [k for k in ("--profile", "--mcmc", "--diagnose") if k in " ".join(said.serious)]
    if not flags:
        return ""
    where = f"For {joined(flags)}, use lpafit fit."
    if found.sources[:1] == ["posterior"]:
        return f"The intervals on this page are already the posterior's. {where}"
    return where


def _render(
    found: Analysis, said: Findings, picture: pieces.Piece, sections: dict[str, list[pieces.Piece]]
) -> str:
    import jinja2

    pages = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: value if hasattr(value, "__html__") else plain(value),
    )
    pages.filters["own"], pages.globals["long"] = found.words.own, pieces.LONG
    pages.filters["prose"] = lambda text: pieces.with_code(found.words.own(text))
    template = pages.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    return template.render(
        census=found.fit._likelihood.design.census,
        model=found.fit.model,
        scope=methods.scope(found),
        findings=said,
        remedies=_remedies(found, said),
        picture=picture,
        overview=said.overview and pieces.table(*said.overview),
        narrow=said.overview is None or len(said.overview[1]) <= _FEW_ROWS,
        sections={name: sections[name] for name in _SECTIONS if sections[name]},
        version=__version__,
    )
