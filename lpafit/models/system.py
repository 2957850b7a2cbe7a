"""A System: a model with values for its parameters and, if wanted, noise."""

import copy
from collections.abc import Collection, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from lpafit.common.checks import number, one_of
from lpafit.common.errors import LpafitError, warn
from lpafit.common.results import Block, Result
from lpafit.common.text import figure, listing
from lpafit.engine.expressions import shifted
from lpafit.engine.lanes import Floats
from lpafit.models.batch import Batch, factor_of, forcing
from lpafit.models.laws import COUNT_NOISES
from lpafit.models.model import Model, ModelLike, Value, as_model
from lpafit.models.noise import EVENTS, SCALES


@dataclass(frozen=True, eq=False, repr=False, init=False)
class System(Result):
    """A model with parameter values and, if wanted, noise: what is simulated and analysed.

    Parameters
    ----------
    model : str, path or Model
    params : mapping or Series
        A value for each covariate, and each parameter but the model's constants. A list repeats,
        starting with the step that leaves t = 0. What only [observe] reads may be left out.
    noise : str, optional
        None is the deterministic skeleton. "demographic", "environmental" and "mixed" are normal
        on a scale, and take `sigma`. "poisson" and "negative-binomial" draw whole counts about
        each equation's value, and "poisson-binomial" draws the events that the model declares.
    sigma : number, sequence, mapping, matrix or DataFrame
        The covariance Σ on the noise scale. These are variances, not standard deviations: one for
        all stages, one for each, or the whole matrix. Stages that a mapping or DataFrame leaves
        out are exact, and so is a stage that only copies another.
    below_zero : {"clip", "square"}
        Whether a negative square root plus noise gives 0, or is squared as it stands.
    offset : float
        Environmental noise acts on ln(x + offset).
    kappa : float
        Negative-binomial noise has the variance m + kappa m², and mixed noise one proportional to
        it. If it is not given here, it is taken from `params`.
    exact : str or list of str, optional
        Stages that Poisson or negative-binomial noise leaves alone.
    """

    model: Model
    params: Mapping[str, Value]
    _: KW_ONLY
    noise: str | None
    sigma: pd.DataFrame | None
    below_zero: str
    offset: float
    kappa: float | None
    exact: tuple[str, ...] = ()
    _seen: ClassVar[Floats | None] = None  # no field, so it is neither an argument nor saved

    def __init__(
        self,
        model: ModelLike,
        params: Mapping[str, Any],
        *,
        noise: str | None = None,
        sigma: Any = None,
        below_zero: str = "clip",
        offset: float = 0.0,
        kappa: float | None = None,
        exact: str | Iterable[str] | None = (),
    ) -> None:
        model = as_model(model)
        if not hasattr(params, "items"):
            raise LpafitError(f"params must map names to values: {listing(model.parameters)}.")
        given = dict(params.items())
        listed = given.pop("kappa", None)
        kappa = listed if kappa is None else kappa
        _check_noise(model, noise, sigma, offset, kappa)
        vars(self).update(
            model=model,
            params=MappingProxyType(_values(model, given)),
            noise=noise,
            sigma=None if sigma is None else _covariance(model, sigma),
            below_zero=one_of("below_zero", below_zero, ("clip", "square")),
            offset=number("offset", offset, least=0),
            kappa=None if kappa is None else number("kappa", kappa, least=0),
            exact=_exact(model, noise, exact),
        )
        # A covariate's list may be a whole record, which only a simulation can follow.
        forcing(model, {**self.params, **dict.fromkeys(model.covariates, 0.0)})

    @property
    def period(self) -> int:
        """After how many steps the forcing repeats: 1 if there is none."""
        return int(forcing(self.model, self.params).shape[1])

    def at(self, values: Mapping[str, Any]) -> "System":
        """The same system with other values for some parameters."""
        params = {**self.params, **values}
        return replace(self, params=params, kappa=params.get("kappa", self.kappa))._near(self._seen)

    def skeleton(self) -> "System":
        """The same system without noise."""
        return System(self.model, self.params)._near(self._seen)

    def _near(self, states: Floats | None) -> "System":
        """The same system, knowing states (k, d) at which the population was seen."""
        system = copy.copy(self)
        vars(system).update(_seen=states)
        return system

    def _batch(self, n: int = 1) -> Batch:
        """n copies of the system, as arrays."""
        states = list(self.model._states)
        sigma = np.zeros((len(states), len(states)))
        if self.sigma is not None:
            sigma = self.sigma.reindex(index=states, columns=states, fill_value=0.0).to_numpy()
        factor = factor_of(sigma)
        if self.noise in COUNT_NOISES:
            exact = {*self.exact, *self.model._definition.copies}
            factor = np.diag([float(state not in exact) for state in states])
        return Batch(
            model=self.model,
            inputs=forcing(self.model, self.params, n),
            noise=self.noise,
            factor=np.repeat(factor[None], n, axis=0),
            shape=np.full(n, self.kappa or self.offset),
            square=self.below_zero == "square",
            seen=self._seen,
        )

    def _check_observable(self) -> None:
        """Refuse to simulate counts without the values that [observe] reads."""
        if missing := sorted(self.model._definition.observe_only - set(self.params)):
            raise LpafitError(
                f"To simulate its counts, the model {self.model.name!r} needs a value for "
                f"{listing(missing, 30)}."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "params": dict(self.params)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, params=MappingProxyType(state["params"]))

    def _blocks(self) -> list[Block]:
        noise = f"{self.noise} noise" if self.noise else "no noise"
        noise += f", offset {self.offset:g}" if self.offset else ""
        noise += f", kappa {figure(self.kappa)}" if self.kappa is not None else ""
        noise += f", {listing(self.exact)} exact" if self.exact else ""
        blocks: list[Block] = [f"Model {self.model.name} with {describe(self.params)}; {noise}."]
        return blocks if self.sigma is None else [*blocks, "Noise covariance:", self.sigma]


def describe(values: Mapping[str, Any]) -> str:
    """'c_pa=0.35, V=[1.6, 0.4]'."""

    def shown(value: Any) -> str:
        if isinstance(value, tuple):
            return f"[{', '.join(map(shown, value))}]"
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    return ", ".join(f"{name}={shown(value)}" for name, value in values.items())


def parameter_value(model: Model, name: str, given: Any, place: str) -> Value:
    """A number or a repeating list for one covariate, or one parameter within its bounds."""
    if isinstance(given, np.ndarray | pd.Series):
        given = given.tolist()
    if not isinstance(given, list | tuple):
        return model._value(name, given, place)
    if not given:
        raise LpafitError(f"{place}: the list for {name} is empty. Give at least one value.")
    return tuple(model._value(name, value, place) for value in given)


def with_history(model: Model, counts: Floats) -> Floats:
    """States (..., d) from the stages' counts (..., stages), as if these had always held."""
    sources = [*model.stages, *(stage for stage, _ in model._definition.lags.values())]
    return np.take(np.asarray(counts, dtype=float), [model.stages.index(s) for s in sources], -1)


def state_sources(model: Model, given: Collection[Any], what: str) -> list[str]:
    """For each state, which of these names has its value: a lag left out takes the step after."""
    for name in given:
        if str(name).partition("[")[0] in model.stages:
            one_of(f"lag in {what}", name, model._states)
    sources = {stage: stage for stage in model.stages}
    for name, (stage, back) in model._definition.lags.items():
        sources[name] = name if name in given else sources[shifted(stage, 1 - back)]
    return list(sources.values())


def as_state(model: Model, start: Any, what: str = "start") -> Floats:
    """One state (d,) from a number, a sequence in the order of the states, or a mapping."""
    stages, states = model.stages, model._states
    if hasattr(start, "keys") and set(stages) <= set(start.keys()):
        start = [start[name] for name in state_sources(model, start.keys(), what)]
    try:
        values = np.atleast_1d(np.asarray(start, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape == (len(stages),):
        values = with_history(model, values)
    if values.shape != (len(states),):
        raise LpafitError(f"{what} must give one number for each stage: {listing(stages, 30)}.")
    pairs = zip(states, values, strict=True)
    return np.array([number(f"{what}: {state}", value, least=0) for state, value in pairs])


def _values(model: Model, given: dict[str, Any]) -> dict[str, Value]:
    values: dict[str, Value] = {
        k: p.start for k, p in model.parameters.items() if p.value is not None
    }
    values |= {name: parameter_value(model, name, v, "params") for name, v in given.items()}
    names, optional = [*model.parameters, *model.covariates], model._definition.observe_only
    if missing := [name for name in names if name not in values and name not in optional]:
        raise LpafitError(f"The model {model.name!r} needs a value for {listing(missing, 30)}.")
    return {name: values[name] for name in names if name in values}


def _exact(model: Model, noise: str | None, exact: Any) -> tuple[str, ...]:
    if exact is None:
        return ()
    names = [exact] if isinstance(exact, str) or not isinstance(exact, Iterable) else list(exact)
    if names and noise not in COUNT_NOISES:
        raise LpafitError(
            "exact belongs to Poisson and negative-binomial noise. On a noise scale, leave an "
            "exact stage out of sigma."
        )
    chosen = {one_of("stage in exact", name, model.stages) for name in names}
    return tuple(stage for stage in model.stages if stage in chosen)


def check_events(model: Model) -> None:
    """Refuse Poisson-binomial noise for a model that does not declare it."""
    if not model._definition.events:
        raise LpafitError(
            f"The model {model.name!r} declares no events. Add [events] to its file, or choose "
            "another noise."
        )


def _check_noise(model: Model, noise: Any, sigma: Any, offset: Any, kappa: Any) -> None:
    if noise is not None:
        one_of("noise", noise, (*SCALES, *COUNT_NOISES, EVENTS))
    if noise in SCALES and sigma is None:
        raise LpafitError(f"{noise.capitalize()} noise needs sigma, its variances or covariance.")
    if noise not in SCALES and sigma is not None:
        raise LpafitError(f"sigma needs a noise scale. Set noise to one of {listing(SCALES)}.")
    if noise == EVENTS:
        check_events(model)
    if offset and noise != "environmental":
        raise LpafitError("offset belongs to environmental noise. Leave it out, or choose that.")
    if (kappa is None) == (noise in ("mixed", "negative-binomial")):
        raise LpafitError(
            "kappa goes together with mixed or negative-binomial noise. Give both or neither."
        )


def _covariance(model: Model, sigma: Any) -> pd.DataFrame:
    stages = list(model.stages)
    try:
        if isinstance(sigma, pd.DataFrame):
            stages = [one_of("stage in sigma", name, model.stages) for name in sigma.index]
            sigma = sigma[stages]
        elif hasattr(sigma, "items"):
            stages = [one_of("stage in sigma", name, model.stages) for name, _ in sigma.items()]
            sigma = [sigma[name] for name in stages]
        matrix = np.array(sigma, dtype=float)
    except LpafitError:
        raise
    except (TypeError, ValueError, KeyError):
        matrix = np.empty(0)
    d = len(stages)
    copies = np.array([stage in model._definition.copies for stage in stages], bool)
    if matrix.shape == ():
        matrix = np.where(copies, 0.0, matrix)
    if matrix.shape == (d,):
        matrix = np.diag(matrix)
    if matrix.shape != (d, d) or not np.isfinite(matrix).all():
        raise LpafitError(
            f"sigma must be finite: one variance, {d} variances or a {d} x {d} matrix, for "
            f"{listing(stages)}. For some stages only, give a DataFrame or mapping that names them."
        )
    size = np.abs(matrix).max(initial=0)
    if np.abs(matrix - matrix.T).max(initial=0) > 1e-9 * size:
        raise LpafitError("sigma must be symmetric. Check the entries off the diagonal.")
    if np.linalg.eigvalsh(matrix).min(initial=0) < -1e-9 * size:
        raise LpafitError(
            "sigma is no covariance matrix: a variance is negative, or a correlation too strong."
        )
    if unused := [stages[k] for k in np.flatnonzero(copies & (np.diag(matrix) > 0))]:
        warn(f"The variance of {listing(unused)} is not used: a copy of a stage has no noise.")
    matrix[copies] = matrix[:, copies] = 0.0
    return pd.DataFrame(matrix, index=stages, columns=stages)
