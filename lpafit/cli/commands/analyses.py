"""The analyses of `lpafit dynamics`: each calls the library, and says how to show the answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

import lpafit
from lpafit.common.checks import one_of
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block, Result
from lpafit.common.text import counted
from lpafit.dynamics.stages import named
from lpafit.engine.lanes import Floats
from lpafit.models.system import System, describe


@dataclass(frozen=True)
class Request:
    """The command's options."""

    system: System
    start: Floats
    own_start: bool  # whether the user or a published set gave it
    between: dict[str, Any]
    options: dict[str, Any]  # those that were given, under the library's names
    seed: int | None
    pool: dict[str, Any]

    @property
    def state(self) -> dict[str, float]:
        return named(self.system.model, self.start)


class Answer(NamedTuple):
    """For the terminal, for --json, and for --output."""

    blocks: list[Block]
    record: dict[str, Any]
    table: pd.DataFrame


def _record(value: Any) -> Any:
    """Results as plain mappings, without the system that each repeats."""
    if isinstance(value, Result):
        names = [name for name in vars(value) if name != "system" and not name.startswith("_")]
        return {name: _record(getattr(value, name)) for name in names}
    return [_record(inner) for inner in value] if isinstance(value, list | tuple) else value


def _shown(result: Result, table: pd.DataFrame) -> Answer:
    return Answer(result._described(), _record(result), table)


def _stacked(found: list[Any], noun: str) -> pd.DataFrame:
    tables = [one.points for one in found] or [pd.DataFrame()]
    return pd.concat(tables, keys=range(len(tables)), names=[noun, "step"])


def _attractors(asked: Request) -> Answer:
    system = asked.system
    found = lpafit.find_attractors(system, **asked.pool)
    reached, spectrum = lpafit.attractor(system, asked.start), lpafit.lyapunov(system, asked.start)
    blocks: list[Block] = [f"The skeleton has {counted(len(found), 'attractor')}."]
    blocks += [block for one in found for block in one._blocks()]
    blocks += dict.fromkeys(f"Note: {note}" for one in found for note in one.notes)
    blocks += [f"From the start {describe(asked.state)}.", *spectrum._described()]
    record = {"attractors": found, "start": asked.state, "attractor": reached, "spectrum": spectrum}
    if system.noise:
        noisy = lpafit.stochastic_lyapunov(system, asked.start, seed=asked.seed, **asked.pool)
        blocks, record["stochastic_lyapunov"] = blocks + noisy._described(), noisy
    return Answer(blocks, {k: _record(v) for k, v in record.items()}, _stacked(found, "attractor"))


def _cycles(asked: Request) -> Answer:
    period = asked.options.get("period", asked.system.period)
    found = lpafit.find_cycles(asked.system, period)
    blocks: list[Block] = [f"Found {len(found):,} of period {period}."]
    blocks += [block for one in found for block in one._described()]
    return Answer(blocks, {"cycles": _record(found)}, _stacked(found, "cycle"))


def _basins(asked: Request) -> Answer:
    where = {"plane": asked.state | asked.between} if asked.between else {"points": asked.state}
    found = lpafit.basins(asked.system, **where, **asked.options, **asked.pool)
    return _shown(found, found.table)


def _switches(asked: Request) -> Answer:
    found = lpafit.phase_switches(asked.system, seed=asked.seed, **asked.options, **asked.pool)
    return _shown(found, found.table)


def _diagram(asked: Request) -> Answer:
    [(name, between)] = asked.between.items()
    found = lpafit.orbit_diagram(asked.system, name, between, **asked.options, **asked.pool)
    about = found.table.rename(columns=lambda c: f"{c}_" if c in asked.state else c)
    return _shown(found, about.merge(found.points, how="left", on=["value", "attractor"]))


def _bifurcations(asked: Request) -> Answer:
    [(name, between)] = asked.between.items()
    table = lpafit.bifurcations(asked.system, name, between, **asked.options)
    title = f"{counted(len(table), 'bifurcation')} in {name}"
    exact = table.assign(value=[f"{value:.7g}" for value in table["value"]])
    blocks = [f"{title}:", exact] if len(table) else [f"{title}."]
    return Answer(blocks, {**table.attrs, "bifurcations": table}, table)


def _map(asked: Request) -> Answer:
    options = {"start": asked.start if asked.own_start else None, **asked.options, **asked.pool}
    found = lpafit.regime_map(asked.system, asked.between, **options)
    return _shown(found, found.table)


def _curve(asked: Request) -> Answer:
    if "kind" not in asked.options:
        raise LpafitError("curve needs --kind: fold, flip or neimark-sacker.")
    found = lpafit.bifurcation_curve(asked.system, between=asked.between, **asked.options)
    return _shown(found, found.table)


# Each analysis, how many --between it takes, and its own options.
_ANALYSES: dict[str, tuple[Callable[[Request], Answer], tuple[int, ...], tuple[str, ...]]] = {
    "attractors": (_attractors, (0,), ()),
    "cycles": (_cycles, (0,), ("period",)),
    "basins": (_basins, (0, 1, 2), ("size", "phase")),
    "switches": (_switches, (0,), ("data", "phase")),
    "diagram": (_diagram, (1,), ("size", "unstable")),
    "bifurcations": (_bifurcations, (1,), ("period",)),
    "map": (_map, (2,), ("size",)),
    "curve": (_curve, (2,), ("kind", "period")),
}


def run(name: str, asked: Request) -> Answer:
    """The analysis of that name, after refusing options that it would ignore."""
    analysis, ranges, options = _ANALYSES[one_of("analysis", name, _ANALYSES)]
    if len(asked.between) not in ranges:
        wanted = ("no", "one", "two")[ranges[-1]]
        wanted = f"at most {wanted}" if len(ranges) > 1 else wanted
        raise LpafitError(
            f"The analysis {name!r} takes {wanted} "
            f"--between NAME=LOW,HIGH, not {len(asked.between)}. See lpafit dynamics --help."
        )
    for option in asked.options:
        if option not in options:
            users = [other for other, entry in _ANALYSES.items() if option in entry[2]]
            raise LpafitError(
                f"The analysis {name!r} takes no --{option}. Leave it out, or choose one that "
                f"does: {', '.join(users)}."
            )
    return analysis(asked)
