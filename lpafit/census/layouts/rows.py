"""What every layout is turned into."""

from dataclasses import dataclass

from lpafit.census.cells.kinds import Column
from lpafit.census.files.raw import Positions


@dataclass(frozen=True, eq=False)
class Rows:
    """A row a census, in any order."""

    culture: Positions  # places in `names`
    names: list[str]
    time: Column
    origin: Positions  # the place in the raw table that each row came from
    values: dict[str, Column]  # by role
    kept: dict[str, Column]

    def take(self, which: Positions) -> "Rows":
        """Some of the rows, in that order."""
        values, kept = ({k: v[which] for k, v in part.items()} for part in (self.values, self.kept))
        return Rows(
            culture=self.culture[which],
            names=self.names,
            time=self.time[which],
            origin=self.origin[which],
            values=values,
            kept=kept,
        )
