"""Reading and checking the definition of a model. docs/models.md gives the format."""

import ast
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from lpafit.common.checks import whole
from lpafit.common.errors import LpafitError
from lpafit.common.text import listing
from lpafit.engine.equations import Equations
from lpafit.engine.expressions import shifted, unshifted, value_of
from lpafit.models import entries
from lpafit.models.entries import Counted, Covariate, Observed, Parameter, Stage
from lpafit.models.scope import Scope

MAX_STAGES = 24
MAX_STATES = 48  # the stages and their lags
MAX_PARAMETERS = 100
MAX_COVARIATES = 50
MAX_OBSERVED = 48
MAX_TERMS = 200
MAX_PERIOD = 1_000

_KEYS = (
    *("name", "description", "period", "stages", "parameters", "covariates"),
    *("let", "next", "counted", "events", "observe", "births"),
)


@dataclass(frozen=True)
class Definition:
    """A model file, checked. Its *states* are the stages, then a helper for each step of lag."""

    name: str
    description: str
    period: int
    stages: dict[str, Stage]
    parameters: dict[str, Parameter]
    covariates: dict[str, Covariate]
    counted: dict[str, Counted]
    observe: dict[str, Observed]
    # The stage and the steps back of each helper, such as "N[t-1]".
    lags: dict[str, tuple[str, int]]
    # The covariate and the shift in steps of each input that reads one, such as "rain[t+1]".
    readings: dict[str, tuple[str, int]]
    # The states that only copy another, and so have no noise.
    copies: frozenset[str]
    # (state, "poisson" or "binomial") for each event, in the order of the `events` kernel.
    events: tuple[tuple[str, str], ...]
    # The states and inputs that each state's equation reads.
    uses: dict[str, frozenset[str]]
    # What is read by a comparison, min, max or abs, where the map has a corner or a jump.
    switching: frozenset[str]
    equations: Equations

    @property
    def has_births(self) -> bool:
        """Whether the file says which terms are births."""
        return bool(self.equations.births)

    @property
    def observe_only(self) -> frozenset[str]:
        """The parameters and covariates that the dynamics do not read."""
        return frozenset([*self.parameters, *self.covariates]) - _bases(self.uses.values())


def define(document: Mapping[str, Any], origin: str) -> Definition:
    """Check a parsed model file. `origin` starts every message."""
    entries.check_sizes(document, origin)
    entries.table(document, origin, _KEYS)
    following = entries.declared(document, "next", origin, MAX_STAGES)
    if not following:
        raise LpafitError(f'{origin}: no equations. Add [next], with lines like N = "b * N".')
    details = entries.table(document.get("stages", {}), f"{origin}, [stages]", following)
    stages = {
        k: entries.read_stage(k, details.get(k, {}), f"{origin}, [stages] {k}") for k in following
    }
    given = entries.declared(document, "parameters", origin, MAX_PARAMETERS, stages)
    parameters = {
        k: entries.read_parameter(v, f"{origin}, [parameters] {k}") for k, v in given.items()
    }
    given = entries.declared(document, "covariates", origin, MAX_COVARIATES, [*stages, *parameters])
    covariates = {
        k: entries.read_covariate(k, v, f"{origin}, [covariates] {k}") for k, v in given.items()
    }

    scope, inputs = Scope(stages, parameters, covariates), [*parameters, *covariates]
    for k, v in entries.declared(document, "let", origin, MAX_TERMS, [*stages, *inputs]).items():
        scope.add(k, v, f"{origin}, [let] {k}")
    trees = {k: scope.parse(v, f"{origin}, [next] {k}") for k, v in following.items()}
    kinds, events = entries.read_events(
        document.get("events", {}), stages, scope, f"{origin}, [events]"
    )
    observe, observed = {}, []
    for k, v in entries.declared(document, "observe", origin, MAX_OBSERVED, inputs).items():
        observe[k], sides = entries.read_observed(k, v, stages, scope, f"{origin}, [observe] {k}")
        observed += sides
    births = _births(document.get("births", {}), trees, scope, f"{origin}, [births]")
    births = births or _poisson_terms(kinds, events)

    lags = _lags(stages, scope, origin)
    for name, (stage, back) in lags.items():
        trees[name] = ast.Name(shifted(stage, 1 - back))
        if kinds:
            kinds += ((name, "binomial"),)
            events += (trees[name], ast.Constant(1))
    readings = {shifted(k, shift): (k, shift) for k in covariates for shift in scope.shifts(k)}
    definition = Definition(
        name=entries.text(document.get("name", "model"), f"{origin}, name"),
        description=entries.text(document.get("description", ""), f"{origin}, description"),
        period=whole(f"{origin}: period", document.get("period", 1), most=MAX_PERIOD),
        stages=stages,
        parameters=parameters,
        covariates=covariates,
        counted=entries.read_counted(
            document.get("counted", {}),
            stages,
            parameters,
            columns=[*covariates, *observe],
            place=f"{origin}, [counted]",
        ),
        observe=observe,
        lags=lags,
        readings=readings,
        copies=_copies(trees, scope) | frozenset(lags),
        events=kinds,
        uses={state: scope.reads(tree) for state, tree in trees.items()},
        switching=scope.switching([*trees.values(), *scope.terms.values(), *observed]),
        equations=Equations(
            stages=tuple(trees),
            inputs=(*parameters, *readings, "t"),
            terms=tuple(scope.terms.items()),
            following=tuple(trees.values()),
            events=events,
            observed=tuple(observed),
            births=tuple(births.get(state, ast.Constant(0)) for state in trees) if births else (),
        ),
    )
    _check_uses(definition, origin, has_period="period" in document)
    _check_values(definition, origin)
    return definition


def _bases(uses: Iterable[frozenset[str]]) -> set[str]:
    """The names that are read, at whatever shift."""
    return {unshifted(name)[0] for used in uses for name in used}


def _lags(stages: Collection[str], scope: Scope, origin: str) -> dict[str, tuple[str, int]]:
    lags = {
        shifted(stage, -back): (stage, back)
        for stage in stages
        for back in range(1, 1 - min(scope.shifts(stage), default=0))
    }
    if len(stages) + len(lags) > MAX_STATES:
        raise LpafitError(
            f"{origin}: the stages and their steps of lag come to {len(stages) + len(lags)}, but "
            f"the limit is {MAX_STATES}. Use shorter lags."
        )
    return lags


def _copies(trees: Mapping[str, ast.expr], scope: Scope) -> frozenset[str]:
    """The states that lead back to one with an equation. N = "N" does not: it is a random walk."""
    sources = {state: scope.alias(tree) for state, tree in trees.items()}
    originals = {state for state, source in sources.items() if source not in trees}
    found: set[str] = set()
    for _ in trees:
        found |= {state for state, source in sources.items() if source in originals | found}
    return frozenset(found)


def _births(
    given: Any, equations: Mapping[str, ast.expr], scope: Scope, place: str
) -> dict[str, ast.expr]:
    births = {}
    for stage, text in entries.table(given, place, equations).items():
        births[stage] = scope.parse(text, f"{place} {stage}")
        if foreign := scope.reads(births[stage]) - scope.reads(equations[stage]):
            raise LpafitError(
                f"{place} {stage}: it reads {listing(sorted(foreign))}, which the equation of "
                f"{stage} does not. Give the part of that equation that is births."
            )
    return births


def _poisson_terms(
    kinds: Iterable[tuple[str, str]], events: tuple[ast.expr, ...]
) -> dict[str, ast.expr]:
    """The sum of each stage's Poisson events."""
    sums: dict[str, ast.expr] = {}
    for (stage, kind), mean in zip(kinds, events[::2], strict=True):
        if kind == "poisson":
            sums[stage] = ast.BinOp(sums[stage], ast.Add(), mean) if stage in sums else mean
    return sums


def _check_uses(model: Definition, origin: str, *, has_period: bool) -> None:
    used = _bases([*model.uses.values(), *(line.uses for line in model.observe.values())])
    for name in (*model.parameters, *model.covariates):
        if name not in used:
            section = "parameters" if name in model.parameters else "covariates"
            raise LpafitError(
                f"{origin}, [{section}] {name}: no equation uses it. Use it or remove it."
            )
    if "t" in used and not has_period:
        raise LpafitError(
            f"{origin}: the equations use t, so say after how many steps they repeat, with a "
            "line such as `period = 2` at the top. For a trend, use a covariate."
        )


def _check_values(model: Definition, origin: str) -> None:
    """Try the equations at an ordinary point: is the period true, and do the events add up?"""
    equations = model.equations
    # Off the declared starts, which are often 0 or 1 and would hide a difference.
    point = {k: 1.03 * stage.start + 0.01 for k, stage in model.stages.items()}
    point |= {name: point[stage] * 0.99**back for name, (stage, back) in model.lags.items()}
    point |= {name: 0.61 + 0.01 * i for i, name in enumerate(model.readings)}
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
        counts = zip(*(at(when, equations.observed) for when in (t, t + model.period)), strict=True)
        if any(differ(*pair) for pair in counts):
            raise LpafitError(
                f"{origin}, [observe]: it differs between t = {t} and t = {t + model.period}, so "
                f"period = {model.period} is wrong. Correct one."
            )
        events = at(t, equations.events)
        for stage, value, repeat in zip(equations.stages, now, later, strict=True):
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
