"""The entries of a model file's sections, each read and checked on its own."""

import ast
import keyword
import math
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from lpafit.common.checks import number, suggestion
from lpafit.common.errors import LpafitError
from lpafit.engine.expressions import unshifted
from lpafit.models.scope import Scope

# The entry of an [observe] line that gives each law its shape.
SHAPES = {
    "exact": None,
    "poisson": None,
    "negative-binomial": "kappa",
    "binomial": "p",
    "lognormal": "sd",
    "normal": "sd",
}

_DEEPEST = 10

# These lists must not grow, or a model file that uses the new word would no longer open.
_FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "abs", "min", "max", "where")
_COLUMNS = ("culture", "time", "after_manipulation", "step", "path")  # beside stages in our tables
_RESERVED = ("t", "pi", "kappa", *_FUNCTIONS, *_COLUMNS)


@dataclass(frozen=True)
class Parameter:
    """A parameter's start and bounds. One with a `value` is never estimated."""

    start: float
    min: float = -math.inf
    max: float = math.inf
    value: float | None = None
    headings: tuple[str, ...] = ()
    label: str = ""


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
class Covariate:
    """A column that the equations read, its name in words, and other headings that mean it."""

    label: str
    headings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Observed:
    """A counted column: its law, and the stages and inputs that it reads."""

    law: str
    uses: frozenset[str]
    label: str
    headings: tuple[str, ...] = ()


def check_sizes(given: Any, place: str, depth: int = 0) -> None:
    """Refuse what TOML allows but no message could show."""
    if depth > _DEEPEST:
        raise LpafitError(f"{place}: tables or lists are nested over {_DEEPEST} deep. Check them.")
    if isinstance(given, int) and given.bit_length() > 1024:
        raise LpafitError(f"{place}: a number has over 300 digits. Check it.")
    if isinstance(given, dict | list):
        for inner in given.values() if isinstance(given, dict) else given:
            check_sizes(inner, place, depth + 1)


def table(given: Any, place: str, keys: Collection[str] | None = None) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise LpafitError(f"{place}: expected a table of name = value, not {given!r}.")
    for key in given:
        if keys is not None and key not in keys:
            raise LpafitError(f"{place}: unknown entry {key!r}. {suggestion(key, keys)}")
    return given


def text(given: Any, place: str) -> str:
    if not isinstance(given, str):
        raise LpafitError(f"{place}: expected text in quotes, not {given!r}.")
    return given


def _headings(entry: Mapping[str, Any], place: str) -> tuple[str, ...]:
    given = entry.get("headings", [])
    given = given if isinstance(given, list) else [given]
    return tuple(text(heading, f"{place}, headings") for heading in given)


def _label(entry: Mapping[str, Any], default: str, place: str) -> str:
    return text(entry.get("label", default), f"{place}, label")


def declared(
    document: Mapping[str, Any], section: str, origin: str, most: int, taken: Collection[str] = ()
) -> Mapping[str, Any]:
    place = f"{origin}, [{section}]"
    entries = table(document.get(section, {}), place)
    if len(entries) > most:
        raise LpafitError(f"{place}: {len(entries)} entries, but the limit is {most}.")
    for name in entries:
        if not name.isidentifier():
            raise LpafitError(f"{place} {name!r}: use a letter, then letters, digits or _.")
        if (usual := unicodedata.normalize("NFKC", name)) != name:
            raise LpafitError(
                f"{place} {name!r}: this holds a look-alike of an ordinary letter. Use {usual!r}, "
                "or spell the name in ASCII."
            )
        if keyword.iskeyword(name) or name in _RESERVED:
            raise LpafitError(f"{place} {name}: this name is reserved. Use another, like {name}_.")
        if name in taken:
            raise LpafitError(f"{place} {name}: this name is declared twice. Rename one.")
    return entries


def read_parameter(entry: Any, place: str) -> Parameter:
    if not isinstance(entry, Mapping) or ("start" in entry) == ("value" in entry):
        raise LpafitError(
            f"{place}: write {{ start = 1.0, min = 0 }} for a parameter to estimate, or "
            "{ value = 1.0 } for a constant."
        )
    table(entry, place, ("start", "value", "min", "max", "headings", "label"))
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
    return Parameter(
        start=start,
        min=low,
        max=high,
        value=start if key == "value" else None,
        headings=_headings(entry, place),
        label=_label(entry, "", place),
    )


def read_stage(name: str, entry: Any, place: str) -> Stage:
    table(entry, place, ("label", "start", "headings"))
    start = number(f"{place}: start", entry.get("start", 1.0), least=0)
    return Stage(_label(entry, name, place), start, _headings(entry, place))


def read_covariate(name: str, entry: Any, place: str) -> Covariate:
    table(entry, place, ("label", "headings"))
    return Covariate(_label(entry, name, place), _headings(entry, place))


def read_counted(
    given: Any,
    stages: Mapping[str, Stage],
    parameters: Mapping[str, Parameter],
    columns: Collection[str],
    place: str,
) -> dict[str, Counted]:
    found = {}
    estimable = [name for name, parameter in parameters.items() if parameter.value is None]
    for name, entry in table(given, place, estimable).items():
        here = f"{place} {name}"
        table(entry, here, ("column", "out_of", "headings"))
        column, out_of = (text(entry.get(k), f"{here}, {k}") for k in ("column", "out_of"))
        if out_of not in stages:
            raise LpafitError(f"{here}: out_of must be a stage. {suggestion(out_of, stages)}")
        if column in (*stages, *parameters, *columns, *_RESERVED):
            raise LpafitError(f"{here}: the column {column!r} already means something. Rename it.")
        if (parameters[name].min, parameters[name].max) != (0, 1):
            raise LpafitError(f"{here}: a counted rate is a chance. Give it min = 0 and max = 1.")
        found[name] = Counted(column, out_of, _headings(entry, here))
    return found


def read_events(
    given: Any, stages: Collection[str], scope: Scope, place: str
) -> tuple[tuple[tuple[str, str], ...], tuple[ast.expr, ...]]:
    kinds, trees = [], []
    for stage in stages if table(given, place, stages) else ():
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


def read_observed(
    column: str, entry: Any, stages: Collection[str], scope: Scope, place: str
) -> tuple[Observed, list[ast.expr]]:
    """A line of [observe], with the trees of its expected count and its shape."""
    law = table(entry, place).get("law")
    if not isinstance(law, str) or law not in SHAPES:
        problem = "it needs a law" if law is None else f"unknown law {law!r}"
        raise LpafitError(f"{place}: {problem}. {suggestion(law, SHAPES)}")
    shape = SHAPES[law]
    table(entry, place, [key for key in ("law", "expected", shape, "label", "headings") if key])
    if shape and shape not in entry:
        raise LpafitError(
            f'{place}: the {law} law needs {shape} = "...": a number, a parameter or a covariate.'
        )
    if "expected" not in entry and column not in stages:
        raise LpafitError(
            f'{place}: {column} is no stage, so say what it counts: expected = "...".'
        )
    expected = scope.parse(entry.get("expected", column), f"{place}, expected")
    if law == "exact" and not (column in stages and scope.alias(expected) == column):
        raise LpafitError(
            f"{place}: only a stage's own count can be exact. For a total or an index, choose "
            "another law."
        )
    trees = [expected, scope.parse(entry[shape] if shape else 0, f"{place}, {shape}")]
    value, most = scope.constant(trees[1]), 1 if shape == "p" else math.inf
    if value is not None:
        number(f"{place}: {shape}", value, least=0, most=most)
    uses = scope.reads(trees[0]) | scope.reads(trees[1])
    for name in sorted(uses):
        if unshifted(name)[1]:
            raise LpafitError(
                f"{place}: a count reads its own row only, not {name}. Add a stage or a covariate "
                "that holds that value."
            )
    return Observed(law, uses, _label(entry, column, place), _headings(entry, place)), trees
