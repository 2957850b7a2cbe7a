"""`report`: the analysis, its sections and the page that holds them."""

import warnings
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple

from lpafit._version import __version__
from lpafit.census.catalog import dataset_model
from lpafit.common.checks import whole
from lpafit.common.errors import LpafitError, LpafitWarning
from lpafit.common.files import PathLike, check_target, write_file
from lpafit.common.text import listing, plain
from lpafit.engine.workers import Pool, resolve_seed
from lpafit.estimation.fitting import fit
from lpafit.estimation.result import Fit
from lpafit.models.model import ModelLike
from lpafit.output.attempts import reason
from lpafit.output.reporting import dynamics_sections, fit_sections
from lpafit.output.reporting.analysis import Analysis, analyse
from lpafit.output.reporting.findings import findings
from lpafit.output.reporting.methods import methods
from lpafit.output.reporting.pieces import Piece, folded, notes, paragraph
from lpafit.uncertainty.draws import Draws


def _methods(found: Analysis) -> list[Piece]:
    model = Piece("code", "", found.fit.model.text.splitlines())
    return [paragraph(methods(found)), folded("The model file", [model])]


_SECTIONS = {
    "Data": fit_sections.data,
    "Estimates": fit_sections.parameters,
    "Noise": fit_sections.noise,
    "Diagnostics": fit_sections.diagnostics,
    "Long run": dynamics_sections.long_run,
    "Orbit diagram": dynamics_sections.diagram,
    "Data over the attractor": dynamics_sections.attractors,
    "Forecasts": dynamics_sections.forecasts,
    "Methods": _methods,
}


class Written(NamedTuple):
    """A report on disk, and what it holds."""

    path: Path
    analysis: Analysis
    findings: dict[str, list[str]]


def report(
    data: Any,
    path: PathLike,
    model: ModelLike | None = None,
    *,
    bootstrap: int = 2000,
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
        By default a dataset's own, or "lpa".
    bootstrap : int
        How many replicates.
    steps : int
        How far to forecast.
    seed, workers, executor, progress
        As for `bootstrap`.
    **options
        Those of `fit`. Without `noise`, it is demographic unless there are no zeros and
        environmental noise fits clearly better.

    Returns
    -------
    Path
        Where the page is.
    """
    pool = Pool(workers, executor, progress)
    return write(data, path, model, options, n=bootstrap, steps=steps, seed=seed, pool=pool).path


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


def write(
    data: Any,
    path: PathLike,
    model: ModelLike | None,
    options: dict[str, Any],
    *,
    n: int,
    steps: int,
    seed: int | None,
    pool: Pool,
) -> Written:
    """See `report`."""
    target, seed = check_destination(path, [data, model]), resolve_seed(seed)
    n, steps = whole("bootstrap", n, least=2), whole("steps", steps)
    saved, given = data if isinstance(data, Draws) else None, isinstance(data, Fit | Draws)
    if given and (unused := list(options) if model is None else [*options, "model"]):
        raise LpafitError(f"The data are already fitted, so {listing(unused)} cannot apply.")
    with warnings.catch_warnings():
        # The page gives every result's notes, and the browser has the letters that DejaVu lacks.
        warnings.simplefilter("ignore", LpafitWarning)
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        if given:
            fitted = data.fit if saved is not None else data
        else:
            fitted = fit(data, model or dataset_model(data) or "lpa", **options)
        choose = not given and "noise" not in options
        found = analyse(fitted, saved, choose_noise=choose, n=n, steps=steps, seed=seed, pool=pool)
        said = findings(found)
        write_file(target, _render(found, said, pool))
    return Written(target, found, said)


def _render(found: Analysis, said: dict[str, list[str]], pool: Pool) -> str:
    import jinja2

    sections = {}
    with pool.bar("Drawing", len(_SECTIONS)) as advance:
        for name, build in _SECTIONS.items():
            try:
                sections[name] = build(found)
            except Exception as error:  # the other sections are still worth having
                sections[name] = notes([f"This section could not be made. {reason(error)}"])
            advance()
    pages = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: value if hasattr(value, "__html__") else plain(value),
    )
    template = pages.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    census, model = found.fit._likelihood.design.census, found.fit.model
    return template.render(
        census=census, model=model, findings=said, sections=sections, version=__version__
    )
