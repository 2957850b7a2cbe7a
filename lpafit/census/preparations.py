"""What the real datasets need beyond their files: a selection, a column, a correction."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lpafit.census.catalog import Dataset
from lpafit.census.files.raw import Account
from lpafit.census.options import Options, column_option, select_option
from lpafit.census.table import Census
from lpafit.census.tidying.headings import Vocabulary, key
from lpafit.common.errors import LpafitError
from lpafit.common.text import listing


def require_one_series(dataset: Dataset, options: Options) -> None:
    """Refuse to read a collection of series as one experiment, unless the user insists."""
    if dataset.example_series and not (options.select or "culture" in options.columns):
        raise LpafitError(
            f"The dataset {dataset.name!r} holds thousands of unrelated series. Choose one, as in "
            f"{select_option(str(dataset.culture), dataset.example_series)}."
        )


def with_known_columns(
    dataset: Dataset, vocabulary: Vocabulary, options: Options, account: Account
) -> Options:
    """The user's options, and the columns that the catalog knows wherever the user named none."""
    taken = {key(h) for name, own in options.columns.items() for h in own or (name,)}
    stages = [stage for stage in vocabulary.observed if stage not in options.columns]
    counts = [heading for heading in dataset.counts if key(heading) not in taken]
    known = {"time": dataset.time, "culture": dataset.culture}
    # Names go before order, so that a model of lynx and hares gets each its own column.
    for heading in list(counts):
        if named := [stage for stage in stages if stage in vocabulary.meanings(heading)]:
            known[named[0]] = heading
            stages.remove(named[0])
            counts.remove(heading)
    if len(stages) == len(counts):
        known |= dict(zip(stages, counts, strict=True))
        if len(stages) > 1 and vocabulary.model.name != dataset.model:
            account.notes.append(
                f"{listing(stages)} are read from {listing(map(repr, counts))}, in that order. To "
                f"change that, give {column_option(stages[0], counts[-1])}."
            )
    defaults = {role: (h,) for role, h in known.items() if h and key(h) not in taken}
    return replace(options, columns=defaults | options.columns)


def _hunt_long(census: Census) -> Census:
    table = census.table[["culture", "time", "L", "P", "A", "DA", "c_pa"]].copy()
    table["mu_a"] = np.where(table["c_pa"].notna(), 0.96, np.nan)
    table.loc[(table["culture"] == "21") & (table["time"] == 30), "A"] = 97.0
    added = "The column mu_a was added: adult mortality was imposed at 0.96 wherever c_pa was."
    corrected = (
        "One cell of the published file is corrected: culture 21, week 30 has A = 97, not 1. The "
        "protocol gives 206 exp(-0.25 * 3) = 97, and the next census agrees."
    )
    return replace(census, table=table, reading=(added,), notes=(corrected,))


def _hunt(census: Census) -> Census:
    census = _hunt_long(census)
    table = census.table
    fitted = table["culture"].str.isdigit() & (table["time"] <= 80)
    return replace(census, table=table[fitted].reset_index(drop=True))


def _pilot(census: Census) -> Census:
    # As letters, these two would pass for a population and for pupae.
    table = census.table.rename(columns={"N": "nitrogen", "P (unused)": "phosphorus"})
    return replace(census, table=table, reading=(), notes=())


PREPARATIONS: dict[str, Callable[[Census], Census]] = {
    "hunt": _hunt,
    "hunt-long": _hunt_long,
    "pilot": _pilot,
}
