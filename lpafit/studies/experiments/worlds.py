"""From the arguments of `plan` to what is true, and to the options of each refit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lpafit.common.errors import LpafitError
from lpafit.common.text import listing
from lpafit.dynamics.kernels.events import is_discrete
from lpafit.dynamics.starts import usual_start
from lpafit.estimation.fitting import current
from lpafit.estimation.options import KAPPA, WITH_KAPPA, checked_options
from lpafit.estimation.result import Fit
from lpafit.models.laws import COUNT_NOISES
from lpafit.models.noise import EVENTS
from lpafit.models.system import System, as_state
from lpafit.studies.experiments.trials import World

_OF_NOISE = ("noise", "method", "offset", "drop_zeros")
_OF_COUNTING = ("observation", "detection", "hidden", "initial")


def world_of(
    source: System | Fit,
    *,
    start: Any,
    at: Any,
    against: Any,
    errors: Any,
    given: dict[str, Any],
    alpha: float,
    seed: int,
) -> tuple[World, list[str]]:
    """The world, and notes."""
    if errors is not None and not isinstance(errors, Mapping):
        raise LpafitError('errors must map names to sizes, such as {"N.error": 0.2}.')
    if isinstance(source, Fit):
        source = current(source)
        setting = source._setting(at)
        system = _system_of(source, at)
        usual, sizes = _inherited(source, setting.values, given)
        state, notes = setting.start, [*setting.notes]
        animals = source._likelihood.observed.whole and "observation" not in usual
        if not source.converged:
            notes.append("The fit that stands for the truth did not converge.")
    else:
        system = source if at is None else source.at(_values("at", at))
        usual, sizes, animals, notes, state = {}, {}, False, [], None
    given = _fitting(system, usual | given)
    model, other, differing = system.model, None, tuple[str, ...]()
    if against is not None:
        other, differing = _second(source, system, against)
    weather = {k: float(np.mean(system.params[k])) for k in model.covariates if k in system.params}
    if start is not None:
        state = as_state(model, start)
    elif state is None:
        state = usual_start(system.at(weather))
    laws = checked_options(model, observation=given.get("observation")).observation
    sampled = "binomial" in (laws.values() if isinstance(laws, Mapping) else [laws])
    integer = bool(animals or sampled or given.get("method") == "counts")
    if start is None and (integer or is_discrete(system.noise)):
        state = np.where(state > 0, np.maximum(state.round(), 1), 0)
    world = World(
        system=system,
        other=other,
        differing=differing,
        start=state,
        integer=integer,
        errors=sizes | dict(errors or {}),
        given=given,
        weather=weather,
        alpha=alpha,
        seed=seed,
    )
    return world, notes


def _values(what: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not given:
        raise LpafitError(
            f"{what} (--{what}) must give parameters' values, such as {{'b': 3}}, not {given!r}. "
            "Only a fit has treatments with names."
        )
    return dict(given)


def _system_of(fit: Fit, at: Any) -> System:
    """With its noise as large as it was before fitting, and the covariates that were recorded."""
    whole = replace(fit, _point=fit._likelihood.unshrunk(fit._point))
    system, table = whole._system(fit._setting(at)), fit._likelihood.design.covariates
    stated = at if isinstance(at, Mapping) else {}
    names = [name for name in fit.model.covariates if name not in stated]
    if not fit._likelihood.design.census.pairs:
        table = table[table["culture"] == table["culture"].iloc[0]]
    recorded = {name: tuple(table[name].dropna().tolist()) for name in names}
    return system.at({name: own for name, own in recorded.items() if len(set(own)) > 1})


def _inherited(
    fit: Fit, known: Mapping[str, Any], given: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of the fit that still apply, and the sizes of its counting errors."""
    options, model = fit.options, fit.model
    recounted = "observation" in given or "hidden" in given
    usual = {name: options[name] for name in (*_OF_NOISE, "covariance", *_OF_COUNTING)}
    held = {k: v for k, v in options["fixed"].items() if k == KAPPA or "." in k.partition("[")[0]}
    if given.get("noise", options["noise"]) != options["noise"]:
        usual = {name: value for name, value in usual.items() if name not in _OF_NOISE}
        held.pop(KAPPA, None)
    if recounted:
        usual.pop("method", None)
    sizes = {k: v for k, v in {**held, **fit.params}.items() if "." in k.partition("[")[0]}
    if given.get("observation", options["observation"]) != options["observation"]:
        held, sizes = {k: v for k, v in held.items() if k not in sizes}, {}
        del usual["detection"]
    elif "detection" in given:
        sizes = {k: v for k, v in sizes.items() if not k.endswith(".detection")}
    # What the experimenter set, or the fit took as known, is known in the plan too.
    free = [name for name, parameter in model.parameters.items() if parameter.value is None]
    usual["fixed"] = held | {name: known[name] for name in free if name in known}
    return {name: value for name, value in usual.items() if value is not None}, sizes


def _fitting(system: System, given: dict[str, Any]) -> dict[str, Any]:
    """Unless the user says otherwise, a refit has the noise and the exact stages of the truth."""
    if system.noise is None:
        raise LpafitError(
            "This system has no noise, so all its cultures would be alike. Give it some, as in "
            "noise='demographic', sigma=1 (--noise demographic --sigma 1)."
        )
    own: dict[str, Any] = {"noise": "demographic" if system.noise == EVENTS else system.noise}
    if given.get("noise", system.noise) == "environmental" and system.offset:
        own["offset"] = system.offset
    exact = list(system.exact)
    if system.sigma is not None and system.noise not in COUNT_NOISES:
        noisy = system.sigma.index[np.diag(system.sigma) > 0]
        exact = [k for k in system.model.stages if k not in noisy]
    if exact := [k for k in exact if k not in system.model._definition.copies]:
        own["exact"] = exact
    return own | given


def _second(source: System | Fit, system: System, against: Any) -> tuple[System, tuple[str, ...]]:
    """The second treatment, and the parameters in which the two are compared."""
    model = system.model
    if isinstance(source, Fit) and isinstance(against, str):
        theirs = source._system(source._setting(against)).params
        values = {k: theirs[k] for k in model.parameters if theirs.get(k) != system.params.get(k)}
        if not values:
            raise LpafitError(f"The treatment {against!r} has the same parameters. Name another.")
    else:
        values = _values("against", against)
    other = system.at(values)
    untestable = [
        name
        for name in values
        if name not in model.parameters
        or model.parameters[name].value is not None
        or isinstance(other.params[name], tuple)
        or isinstance(system.params.get(name), tuple)
    ]
    if untestable:
        raise LpafitError(
            f"against (--against) names {listing(untestable)}, which a fit does not estimate. "
            "Give one value each for parameters that it does."
        )
    return other, tuple(values)


def truths(world: World) -> dict[str, float]:
    """The true value of all that a refit may estimate."""
    system, noise = world.system, world.given["noise"]
    found = {**system.params, **world.errors}
    if noise == system.noise and noise in WITH_KAPPA:
        found[KAPPA] = system.kappa
    return {name: float(value) for name, value in found.items() if np.ndim(value) == 0}
