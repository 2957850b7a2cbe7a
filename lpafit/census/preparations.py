"""What the real datasets need beyond their files: a selection, a column, a correction."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lpafit.census.table import Census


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
