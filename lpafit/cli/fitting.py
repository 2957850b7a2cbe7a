"""The options of `fit`, for every command that fits a census or starts from a saved result."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lpafit.cli import reading
from lpafit.cli.common import pairs, values
from lpafit.common.checks import whole
from lpafit.common.errors import LpafitError
from lpafit.common.text import listing

if TYPE_CHECKING:
    from lpafit.estimation.result import Fit
    from lpafit.uncertainty.draws import Draws

SourceArgument = Annotated[
    str,
    typer.Argument(
        metavar="DATA",
        help="A text file, a workbook, a dataset's name, - for standard input, or a saved result.",
    ),
]


def _text(flag: str, metavar: str, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help)


NoiseOption = Annotated[
    str | None, _text("--noise", "NOISE", "demographic (the default), environmental or mixed.")
]
MethodOption = Annotated[
    str | None,
    _text(
        "--method", "METHOD", "cls (least squares, the default), ml, or counts (best with zeros)."
    ),
]
FixOption = Annotated[
    list[str] | None,
    _text("--fix", "NAME=VALUE", "Hold a parameter; 1.6,0.4 repeats. May be repeated."),
]
VaryOption = Annotated[
    list[str] | None,
    _text("--vary", "NAME=COLUMN", "Estimate a parameter for each level of a column."),
]
CovarianceOption = Annotated[
    str | None, _text("--covariance", "SHAPE", "full (the default) or diagonal.")
]
NoiseByOption = Annotated[
    str | None, _text("--noise-by", "COLUMN", "A noise covariance for each level of this column.")
]
ExactOption = Annotated[
    str | None, _text("--exact", "STAGES", "The stages without noise, such as A or P,A; or none.")
]
OffsetOption = Annotated[
    float | None, _text("--offset", "NUMBER", "Environmental noise acts on ln(count + offset).")
]
DropZerosOption = Annotated[
    bool, typer.Option("--drop-zeros", help="Leave out zeros, and what they predict to be zero.")
]
StartOption = Annotated[
    list[str] | None, _text("--start", "NAME=VALUE", "One more place to start the search from.")
]
StepOption = Annotated[
    float | None, _text("--step", "TIME", "The time of one step; else the commonest interval.")
]
ExportOption = Annotated[
    Path | None, _text("--export", "FOLDER", "Write every table as a CSV file.")
]

_READING = ("column", "sheet", "encoding", "decimal", "dayfirst", "duplicates")


def fit_options(given: dict[str, Any]) -> dict[str, Any]:
    """The keyword arguments of `fit` that a command's arguments give."""
    exact = given["exact"]
    if exact is not None:
        exact = [] if exact == "none" else [stage.strip() for stage in exact.split(",")]
    found = {
        **{k: given[k] for k in ("noise", "method", "covariance", "noise_by", "offset", "step")},
        "fixed": values("--fix", given["fix"]) or None,
        "vary": pairs("--vary", given["vary"]) or None,
        "start": values("--start", given["start"]) or None,
        "exact": exact,
        "drop_zeros": given["drop_zeros"] or None,
    }
    return {name: value for name, value in found.items() if value is not None}


def check_sizes(bootstrap: int | None, forecast: int | None) -> None:
    """Refuse them before the work, and under the names that the user typed."""
    for name, size, least in (("--bootstrap", bootstrap, 2), ("--forecast", forecast, 1)):
        if size is not None:
            whole(name, size, least=least)


def check_export(folder: Path | None) -> None:
    """Refuse, before the work, a place where tables cannot go."""
    if folder and folder.exists() and not folder.is_dir():
        raise LpafitError(f"--export needs a folder, and {folder} is a file. Choose another name.")


def source(given: dict[str, Any]) -> tuple[Any, Any]:
    """A saved result and None, or else the census and its model."""
    data = given["data"]
    if not data.lower().endswith(".json") and not _starts_as_json(data):
        model = reading.model_for(data, given["model"])
        return reading.read(data, model, **{name: given[name] for name in _READING}), model
    from lpafit.output.storage import load

    others = [k for k in ("model", *_READING) if given[k] not in (None, [], "error")]
    if unused := [*others, *fit_options(given)]:
        raise LpafitError(
            f"{data} is a saved result, already fitted, so {listing(unused)} cannot apply. Leave "
            "that out, or give the census itself."
        )
    return load(data), None


def _starts_as_json(data: str) -> bool:
    try:
        # Only an ordinary file, since looking into a pipe would use up its start.
        if not Path(data).is_file():
            return False
        with Path(data).open("rb") as file:
            return file.read(64).lstrip().startswith(b'{"format"')
    except (OSError, ValueError):
        return False


def fitted(given: dict[str, Any]) -> "tuple[Fit, Draws | None]":
    """The fit that a command's arguments describe, and any draws that were saved with it."""
    from lpafit.estimation.fitting import fit
    from lpafit.estimation.result import Fit

    found, model = source(given)
    if model is not None:
        return fit(found, model, **fit_options(given)), None
    return (found, None) if isinstance(found, Fit) else (found.fit, found)
