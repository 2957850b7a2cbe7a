"""Recomputing the published figures of five papers, for `lpafit reproduce`."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import pandas as pd

from lpafit.common.checks import one_of
from lpafit.common.results import Block, Result
from lpafit.engine.workers import Pool, resolve_seed
from lpafit.output.reproduction import chaos, cycles
from lpafit.output.reproduction.rows import AGREES, DIFFERS, FAILS, SKIPPED, Row, Setting

PAPERS: dict[str, Sequence[Callable[[Setting], Iterator[Row]]]] = {
    "cushing-2001": chaos.PARTS,
    "henson-1998": [cycles.phase_switching],
    "henson-2002": [cycles.two_cycles],
    "franke-yakubu-2005": [cycles.cusp],
    "kot-schaffer-1984": [cycles.seasons],
}


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction(Result):
    """Published figures beside ours: a row each, with its verdict, tolerance and any reason."""

    table: pd.DataFrame
    seed: int

    @property
    def passed(self) -> bool:
        return not (self.table["verdict"] == FAILS).any()

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = []
        for paper, rows in self.table.groupby("paper", sort=False):
            shown = rows[["quantity", "published", "computed", "verdict"]]
            blocks += [f"{paper}:", shown.reset_index(drop=True)]
            for row in rows[rows["reason"] != ""].drop_duplicates("reason").itertuples():
                about = "Skipped rows" if row.verdict == SKIPPED else f"On {row.quantity!r}"
                check = f" Ours is held to within {row.tolerance}." if row.tolerance else ""
                blocks.append(f"{about}. {row.reason}{check}")
        counts = self.table["verdict"].value_counts()
        tally = ", ".join(f"{v} {counts.get(v, 0)}" for v in (AGREES, DIFFERS, SKIPPED, FAILS))
        return [*blocks, f"Verdicts with seed {self.seed}: {tally.lower()}."]


def _guarded(part: Callable[[Setting], Iterator[Row]], setting: Setting) -> Iterator[Row]:
    """A part's rows. If what it needs, such as a saddle, was not found, that is a failure too."""
    try:
        yield from part(setting)
    except (LookupError, TypeError, ValueError) as error:
        yield Row(
            quantity="the next figure",
            published="",
            computed="",
            verdict=FAILS,
            tolerance="",
            reason=f"It could not be computed: {error}",
        )


def reproduce(
    papers: Sequence[str] | None = None,
    *,
    seed: int = 1,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Reproduction:
    """Recompute the figures of these papers, or of all. Nothing is downloaded."""
    chosen = dict.fromkeys(one_of("paper", name, PAPERS) for name in papers or PAPERS)
    parts = [(name, part) for name in chosen for part in PAPERS[name]]
    setting, rows = Setting(resolve_seed(seed), Pool(workers, executor, False)), []
    with Pool().bar("Reproducing", len(parts)) as advance:
        for name, part in parts:
            rows += [(name, *row) for row in _guarded(part, setting)]
            advance()
    return Reproduction(pd.DataFrame(rows, columns=["paper", *Row._fields]), setting.seed)
