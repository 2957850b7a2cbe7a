"""A census as the rest of the package gets it from the reader."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# True on the second of two rows that share a time: the state after a manipulation.
AFTER = "after_manipulation"
WORDS = ("time_name", "culture_name")  # the fields of a Census that a DataFrame's attrs carry


def holds_pairs(table: pd.DataFrame) -> bool:
    """Whether a tidy table is several cultures that each have the times 0 and 1, and no others."""
    time = table["time"].to_numpy()
    timed = len(time) > 2 and (time[::2] == 0).all() and (time[1::2] == 1).all()
    return bool(timed and 2 * table["culture"].nunique() == len(time))


@dataclass(frozen=True, eq=False)
class Census:
    """A checked tidy table, and what the reader has to say about it.

    `table` has a fresh RangeIndex and is sorted by culture, time and AFTER. Its columns are
    `culture` (text), `time` (finite numbers), the model's stages (counts >= 0, or NaN; all NaN
    for a stage that was not counted), the other columns of its [observe] table, and then any
    others. A column named as a parameter, a covariate or a counted rate's column is float, within
    its bounds, and is meant as that: the reader has renamed any that was to be ignored.
    """

    table: pd.DataFrame
    name: str = "the table"  # the file's or dataset's name, for titles and messages
    simulated: bool = False
    reading: tuple[str, ...] = ()  # which column was taken for what, and the like
    notes: tuple[str, ...] = ()  # what a user must not miss: guesses and corrections
    # If the times were dates: time 0, in the table's own unit since 1970.
    origin: float | None = None
    # Whether each culture is one transition, from time 0 to 1: there is no series to follow.
    pairs: bool = False
    # The user's own words, or "": the columns' headings, and for dates the unit of the times.
    time_name: str = ""
    culture_name: str = ""

    # Each call into pandas costs more than a small fit's arithmetic, so these are asked for once.
    @cached_property
    def cultures(self) -> tuple[NDArray[np.intp], pd.Index]:
        """Each row's place among the cultures' names, and those names, sorted."""
        return pd.factorize(self.table["culture"], sort=True)  # type: ignore[no-any-return]

    @cached_property
    def times(self) -> NDArray[np.float64]:
        """The time of each row."""
        return np.asarray(self.table["time"], dtype=float)

    def index(self, rows: NDArray[np.int64]) -> pd.MultiIndex:
        """The culture and time of these rows."""
        codes, names = self.cultures
        times, places = np.unique(self.times[rows], return_inverse=True)
        return pd.MultiIndex(
            [names, times], [codes[rows], places], names=["culture", "time"], verify_integrity=False
        )

    @property
    def attrs(self) -> dict[str, object]:
        """What a DataFrame must carry in order to be read back as this census."""
        found: dict[str, object] = {"name": self.name, "simulated": self.simulated}
        found |= {name: own for name in WORDS if (own := getattr(self, name))}
        return found if self.origin is None else found | {"origin": self.origin}
