"""`lpafit check`: what was understood of a census."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from lpafit.cli.common import JsonOption, note, print_json
from lpafit.cli.options.data import DataArgument, ModelOption, Reading, read
from lpafit.common.errors import LpafitError, LpafitWarning
from lpafit.common.files import check_target, write_file
from lpafit.common.flags import names
from lpafit.common.results import as_text


def command(
    data: DataArgument,
    *,
    model: ModelOption = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write the tidy table here, as CSV."),
    ] = None,
    step: Annotated[
        float | None,
        typer.Option(help="The time of one step; the commonest interval if not given."),
    ] = None,
    hidden: Annotated[
        str | None,
        typer.Option(metavar="STAGES", help="Stages that were never counted, such as P or L,P."),
    ] = None,
    screen: Annotated[
        bool, typer.Option(help="Fit the model, to find cells that look wrongly recorded.")
    ] = True,
    reading: Reading,
    as_json: JsonOption = False,
) -> None:
    """Show what was understood of a census, and the cells that look like recording errors."""
    from lpafit.census.overview import overview
    from lpafit.census.writing import census_text

    inputs = [data, model]
    if output is not None:
        check_target(output, inputs=inputs)
        if output.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods"):
            raise LpafitError(f"The tidy table is written as CSV. End {output} in .csv instead.")
    uncounted = [] if hidden is None else names(hidden)
    census, chosen = read(data, model, reading | {"hidden": uncounted})
    # A fit of uncounted stages or of counting error has a use for every count.
    exact = not (uncounted or chosen._definition.observe)
    found = overview(census, chosen, step, **(_usable(census, chosen, step) if exact else {}))
    suspects = None
    blocks: list[Any] = []
    if screen and not exact:
        blocks = ["The cells were not screened, since that needs exact counts of every stage."]
    elif screen and found.usable:
        suspects, blocks = _screened(census, chosen, step)
    if as_json:
        print_json({**found.record(), "suspects": suspects, "screening": _words(blocks)})
    else:
        print(as_text([*found._described(), *blocks]))
    if output is not None:
        write_file(output, census_text(census.table, simulated=census.simulated), inputs=inputs)
        note(f"Wrote the tidy table to {output}.")


def _usable(census: Any, model: Any, step: float | None) -> dict[str, Any]:
    """What the default fit would use and leave out. It is asked, so that the two always agree."""
    from lpafit.estimation.fitting import likelihood_of
    from lpafit.estimation.options import checked_options

    try:
        likelihood = likelihood_of(census, model, checked_options(model, step=step))
        observed = likelihood.observed
    except LpafitError as error:
        note(f"As it stands, the census cannot be fitted. {error}")
        return {}
    return {
        "fitted": observed.index[observed.fitted.any(axis=1)],
        "left_out": likelihood.left_out(),
    }


def _words(blocks: list[Any]) -> list[str]:
    return [block for block in blocks if isinstance(block, str) and not block.endswith(":")]


def _screened(census: Any, model: Any, step: float | None) -> tuple[Any, list[Any]]:
    """The suspect cells under the default fit, and what to say of them."""
    from lpafit.diagnostics.screening import describe_suspects, screen
    from lpafit.estimation.fitting import fit

    try:
        with warnings.catch_warnings(action="ignore", category=LpafitWarning):
            fitted = fit(census, model, step=step)
    except LpafitError as error:
        return None, [f"The cells were not screened, since that needs a fit. {error}"]
    suspects, notes = screen(fitted)
    if not fitted.converged:
        notes.append("The fit behind the screening did not converge.")
    return suspects, [*describe_suspects(suspects), *(f"Note: {note}" for note in notes)]
