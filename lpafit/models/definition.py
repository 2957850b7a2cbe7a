"""Reading and checking the definition of a model. docs/models.md gives the format."""

import ast
import keyword
import math
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from lpafit.common.checks import number, suggestion, whole
from lpafit.common.errors import LpafitError
from lpafit.engine.equations import Equations
from lpafit.engine.expressions import FUNCTIONS, names_in, parse, value_of

MAX_STAGES = 24
MAX_PARAMETERS = 100
MAX_TERMS = 200
MAX_PERIOD = 1_000
MAX_PARTS = 2_000  # of one equation, with its [let] terms written out
MAX_NESTED_TERMS = 20

_KEYS = (
    "name",
    "description",
    "period",
    "stages",
    "parameters",
    "let",
    "next",
    "counted",
    "events",
)
# Besides the language's own names, those of columns that stand beside the stages in our tables.
_COLUMNS = ("culture", "time", "after_manipulation", "step", "path")
_RESERVED = ("t", "pi", "kappa", *FUNCTIONS, *_COLUMNS)


@dataclass(frozen=True)
class Parameter:
    """A parameter's start and bounds. One with a `value` is never estimated."""

    start: float
    min: float = -math.inf
    max: float = math.inf
    value: float | None = None
    headings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Stage:
    """A stage's name in words, a typical count, and other headings that mean it."""

    label: str
    start: float = 1.0
    headings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Counted:
    """A rate counted directly: `column` at a census, out of stage `out_of` at the one before."""

    column: str
    out_of: str
    headings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Definition:
    """A model file, checked."""

    name: str
    description: str
    period: int
    stages: dict[str, Stage]
    parameters: dict[str, Parameter]
    counted: dict[str, Counted]
    # (stage, "poisson" or "binomial") for each event, in the order of the `events` kernel.
    events: tuple[tuple[str, str], ...]
    # The stages and parameters (and t) that each stage's equation reads.
    uses: dict[str, frozenset[str]]
    # What is read by a comparison, min, max or abs, where the map has a corner or a jump.
    switching: frozenset[str]
    equations: Equations


def define(document: Mapping[str, Any], origin: str) -> Definition:
    """Check a parsed model file. `origin` starts every message."""
    _table(document, origin, _KEYS)
    following = _names(document, "next", origin, MAX_STAGES)
    if not following:
        raise LpafitError(f'{origin}: no equations. Add [next], with lines like N = "b * N".')
    declared = _names(document, "parameters", origin, MAX_PARAMETERS, following)
    named = _names(document, "let", origin, MAX_TERMS, [*following, *declared])
    parameters = {k: _parameter(v, f"{origin}, [parameters] {k}") for k, v in declared.items()}
    details = _table(document.get("stages", {}), f"{origin}, [stages]", following)
    stages = {k: _stage(k, details.get(k, {}), f"{origin}, [stages] {k}") for k in following}

    scope = _Scope([*stages, *parameters, "t"])
    terms = [(k, scope.add(k, v, f"{origin}, [let] {k}")) for k, v in named.items()]
    trees = {k: scope.parse(v, f"{origin}, [next] {k}") for k, v in following.items()}
    uses = {stage: scope.reads(tree) for stage, tree in trees.items()}
    for name in parameters:
        if not any(name in used for used in uses.values()):
            raise LpafitError(
                f"{origin}, [parameters] {name}: no equation uses it. Use it or remove it."
            )
    if "period" not in document and any("t" in used for used in uses.values()):
        raise LpafitError(
            f"{origin}: the equations use t, so say after how many steps they repeat, with a "
            "line such as `period = 2` at the top."
        )
    kinds, events = _events(document.get("events", {}), stages, scope, f"{origin}, [events]")
    definition = Definition(
        name=_text(document.get("name", "model"), f"{origin}, name"),
        description=_text(document.get("description", ""), f"{origin}, description"),
        period=whole(f"{origin}: period", document.get("period", 1), most=MAX_PERIOD),
        stages=stages,
        parameters=parameters,
        counted=_counted(document.get("counted", {}), stages, parameters, f"{origin}, [counted]"),
        events=kinds,
        uses=uses,
        switching=scope.switching([*trees.values(), *(tree for _, tree in terms)]),
        equations=Equations(
            tuple(stages), (*parameters, "t"), tuple(terms), tuple(trees.values()), events
        ),
    )
    _check_values(definition, origin)
    return definition


class _Scope:
    """The names declared so far: what each reads, and its size and depth once written out."""

    def __init__(self, names: Iterable[str]) -> None:
        self._reads = {name: frozenset([name]) for name in names}
        self._parts = dict.fromkeys(self._reads, 0)
        self._depth = dict.fromkeys(self._reads, 0)

    def reads(self, tree: ast.expr) -> frozenset[str]:
        return frozenset().union(*(self._reads[name] for name in names_in(tree)))

    def switching(self, trees: Iterable[ast.expr]) -> frozenset[str]:
        found = frozenset[str]()
        for node in (node for tree in trees for node in ast.walk(tree)):
            match node:
                case ast.Compare() | ast.Call(func=ast.Name(id="min" | "max" | "abs")):
                    found |= self.reads(node)
        return found

    def _measure(self, tree: ast.expr) -> tuple[int, int]:
        own = sum(isinstance(node, ast.expr) for node in ast.walk(tree))
        names = names_in(tree)
        depth = 1 + max((self._depth[name] for name in names), default=0)
        return own + sum(self._parts[name] for name in names), depth

    def parse(self, text: object, place: str) -> ast.expr:
        tree = parse(text, self._reads, place)
        parts, depth = self._measure(tree)
        if parts > MAX_PARTS or depth > MAX_NESTED_TERMS:
            raise LpafitError(
                f"{place}: too large. Written out, an equation may have {MAX_PARTS:,} parts, from "
                f"terms nested {MAX_NESTED_TERMS} deep. Simplify it."
            )
        return tree

    def add(self, name: str, text: object, place: str) -> ast.expr:
        tree = self.parse(text, place)
        self._reads[name] = self.reads(tree)
        self._parts[name], self._depth[name] = self._measure(tree)
        return tree


def _table(given: Any, place: str, keys: Collection[str] | None = None) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise LpafitError(f"{place}: expected a table of name = value, not {given!r}.")
    for key in given:
        if keys is not None and key not in keys:
            raise LpafitError(f"{place}: unknown entry {key!r}. {suggestion(key, keys)}")
    return given


def _text(given: Any, place: str) -> str:
    if not isinstance(given, str):
        raise LpafitError(f"{place}: expected text in quotes, not {given!r}.")
    return given


def _headings(entry: Mapping[str, Any], place: str) -> tuple[str, ...]:
    given = entry.get("headings", [])
    given = given if isinstance(given, list) else [given]
    return tuple(_text(heading, f"{place}, headings") for heading in given)


def _names(
    document: Mapping[str, Any], section: str, origin: str, most: int, taken: Collection[str] = ()
) -> Mapping[str, Any]:
    place = f"{origin}, [{section}]"
    entries = _table(document.get(section, {}), place)
    if len(entries) > most:
        raise LpafitError(f"{place}: {len(entries)} entries, but the limit is {most}.")
    for name in entries:
        if not name.isidentifier() or unicodedata.normalize("NFKC", name) != name:
            raise LpafitError(f"{place} {name!r}: use a letter, then letters, digits or _.")
        if keyword.iskeyword(name) or name in _RESERVED:
            raise LpafitError(f"{place} {name}: this name is reserved. Use another, like {name}_.")
        if name in taken:
            raise LpafitError(f"{place} {name}: this name is declared twice. Rename one.")
    return entries


def _parameter(entry: Any, place: str) -> Parameter:
    if not isinstance(entry, Mapping) or ("start" in entry) == ("value" in entry):
        raise LpafitError(
            f"{place}: write {{ start = 1.0, min = 0 }} for a parameter to estimate, or "
            "{ value = 1.0 } for a constant."
        )
    _table(entry, place, ("start", "value", "min", "max", "headings"))
    low, high = (
        default if entry.get(key, default) == default else number(f"{place}: {key}", entry[key])
        for key, default in (("min", -math.inf), ("max", math.inf))
    )
    if low >= high:
        raise LpafitError(f"{place}: min ({low:g}) must be below max ({high:g}).")
    key = "value" if "value" in entry else "start"
    start = number(f"{place}: {key}", entry[key])
    if not low <= start <= high:
        raise LpafitError(
            f"{place}: {key} {start:g} is outside its bounds, {low:g} to {high:g}. Move it inside."
        )
    return Parameter(start, low, high, start if key == "value" else None, _headings(entry, place))


def _stage(name: str, entry: Any, place: str) -> Stage:
    _table(entry, place, ("label", "start", "headings"))
    label = _text(entry.get("label", name), f"{place}, label")
    start = number(f"{place}: start", entry.get("start", 1.0), least=0)
    return Stage(label, start, _headings(entry, place))


def _counted(
    given: Any, stages: Mapping[str, Stage], parameters: Mapping[str, Parameter], place: str
) -> dict[str, Counted]:
    found = {}
    estimable = [name for name, parameter in parameters.items() if parameter.value is None]
    for name, entry in _table(given, place, estimable).items():
        here = f"{place} {name}"
        _table(entry, here, ("column", "out_of", "headings"))
        column, out_of = (_text(entry.get(k), f"{here}, {k}") for k in ("column", "out_of"))
        if out_of not in stages:
            raise LpafitError(f"{here}: out_of must be a stage. {suggestion(out_of, stages)}")
        if column in (*stages, *parameters, *_RESERVED):
            raise LpafitError(f"{here}: the column {column!r} already means something. Rename it.")
        if (parameters[name].min, parameters[name].max) != (0, 1):
            raise LpafitError(f"{here}: a counted rate is a chance. Give it min = 0 and max = 1.")
        found[name] = Counted(column, out_of, _headings(entry, here))
    return found


def _events(
    given: Any, stages: Collection[str], scope: _Scope, place: str
) -> tuple[tuple[tuple[str, str], ...], tuple[ast.expr, ...]]:
    kinds, trees = [], []
    for stage in stages if _table(given, place, stages) else ():
        entries = given.get(stage)
        for entry in entries if isinstance(entries, list) and entries else [entries]:
            keys = sorted(entry) if isinstance(entry, Mapping) else None
            if keys not in (["poisson"], ["binomial", "p"]):
                raise LpafitError(
                    f'{place} {stage}: every stage needs a list of {{ poisson = "mean" }} and '
                    '{ binomial = "number", p = "chance" } events.'
                )
            kinds.append((stage, keys[0]))
            sides = (entry[keys[0]], entry.get("p", 1))
            trees += [scope.parse(side, f"{place} {stage}") for side in sides]
    return tuple(kinds), tuple(trees)


def _check_values(model: Definition, origin: str) -> None:
    """Try the equations at an ordinary point: is the period true, and do the events add up?"""
    equations = model.equations
    # Off the declared starts, which are often 0 or 1 and would hide a difference.
    point = {k: 1.03 * stage.start + 0.01 for k, stage in model.stages.items()}
    for name, p in model.parameters.items():
        nudge = 0.037 * (abs(p.start) or 1.0)
        point[name] = p.start + nudge if p.start + nudge < p.max else (p.start + p.min) / 2

    def at(t: int, trees: Iterable[ast.expr]) -> list[float]:
        values = {**point, "t": float(t)}
        for name, tree in equations.terms:
            values[name] = value_of(tree, values)
        return [value_of(tree, values) for tree in trees]

    def differ(a: float, b: float) -> bool:
        return abs(a - b) > 1e-7 * (abs(a) + abs(b)) + 1e-12

    for t in range(min(model.period, 12)):
        now, later = at(t, equations.following), at(t + model.period, equations.following)
        events = at(t, equations.events)
        for stage, value, repeat in zip(model.stages, now, later, strict=True):
            if differ(value, repeat):
                raise LpafitError(
                    f"{origin}, [next] {stage}: it differs between t = {t} and "
                    f"t = {t + model.period}, so period = {model.period} is wrong. Correct one."
                )
            own = [e for e, (owner, _) in enumerate(model.events) if owner == stage]
            if own and differ(value, sum(events[2 * e] * events[2 * e + 1] for e in own)):
                raise LpafitError(
                    f"{origin}, [events] {stage}: the events' means do not add up to the "
                    f"equation of {stage} under [next]. Make them agree."
                )
