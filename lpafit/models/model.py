"""The Model class, and finding a model by its name or path."""

import functools
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, TypeAlias

from lpafit.common.checks import instance, number, suggestion
from lpafit.common.errors import LpafitError, warn
from lpafit.common.files import PathLike, as_path, reason
from lpafit.common.text import listing, plain
from lpafit.engine.equations import KernelName
from lpafit.models.code_pages import guessed
from lpafit.models.definition import Definition, define
from lpafit.models.entries import Parameter

if TYPE_CHECKING:
    from lpafit.engine.lanes import Kernel

MAX_BYTES = 200_000

# What a web page or a word processor leaves in copied text, and no editor shows.
_ODD_SPACES = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
_NO_WIDTH = re.compile("[\u200b\u2060\ufeff]")

Value: TypeAlias = float | tuple[float, ...]  # of a parameter: a number, or a list that repeats


class Model:
    """A population map: a few lines of equations, from which all code is generated.

    The arguments mirror the sections of a model file (docs/models.md).

    Parameters
    ----------
    name : str
    parameters : mapping
        For each parameter ``{"start": 2.0, "min": 0, "max": 10}``, or ``{"value": 1}`` for one
        that is never estimated.
    next : mapping
        For each stage, its value one step later, as an expression. ``N[t-1]`` is a lag.
    let : mapping, optional
        Named terms that later terms and the equations may use.
    period : int, optional
        After how many steps equations that use ``t`` repeat.
    covariates : mapping or list of names, optional
        Columns of the census that the equations read, each with ``{}`` or its ``label`` and
        ``headings``.
    observe : mapping, optional
        For each column that was counted, how: ``{"law": "poisson", "expected": "phi * N"}``.
    births : mapping, optional
        For each stage that has any, the part of its equation that is births.
    stages, counted, events, description : optional
        As in a model file.

    Examples
    --------
    >>> Model("growth", parameters={"b": {"start": 2, "min": 0}}, next={"N": "b * N"}).stages
    ('N',)
    """

    _text: str
    _definition: Definition

    def __init__(
        self,
        name: str = "model",
        *,
        parameters: Mapping[str, Mapping[str, Any]],
        next: Mapping[str, str],
        let: Mapping[str, str] | None = None,
        period: int | None = None,
        stages: Mapping[str, Mapping[str, Any]] | None = None,
        counted: Mapping[str, Mapping[str, Any]] | None = None,
        events: Mapping[str, Any] | None = None,
        description: str | None = None,
        covariates: Mapping[str, Mapping[str, Any]] | Sequence[str] | None = None,
        observe: Mapping[str, Mapping[str, Any]] | None = None,
        births: Mapping[str, str] | None = None,
    ) -> None:
        import tomli_w

        if isinstance(covariates, str):
            covariates = [covariates]
        if isinstance(covariates, Sequence):
            covariates = {str(covariate): {} for covariate in covariates}
        document = {
            "name": name,
            "description": description,
            "period": period,
            "stages": stages,
            "parameters": parameters,
            "covariates": covariates,
            "let": let,
            "next": next,
            "counted": counted,
            "events": events,
            "births": births,
            "observe": observe,
        }
        origin = f"Model {name!r}"
        try:
            text = tomli_w.dumps({k: _builtin(v) for k, v in document.items() if v is not None})
        except (TypeError, ValueError, RecursionError) as error:
            raise LpafitError(f"{origin}: {error}. Use numbers, text, lists and dicts.") from None
        self._text, self._definition = _read(text, origin)

    @classmethod
    def from_text(cls, text: str) -> "Model":
        """The model that a string of TOML defines."""
        instance("text", text, str)
        return _from_text(text, "Model text")

    @classmethod
    def from_file(cls, path: PathLike) -> "Model":
        """The model in a TOML file, or the built-in model of that name."""
        return as_model(path)

    @property
    def name(self) -> str:
        """The model's name."""
        return self._definition.name

    @property
    def text(self) -> str:
        """The model as TOML."""
        return self._text

    @property
    def stages(self) -> tuple[str, ...]:
        """The stages, in the order of the equations."""
        return tuple(self._definition.stages)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns of a census that the equations read, besides the counts."""
        return tuple(self._definition.covariates)

    @property
    def _states(self) -> tuple[str, ...]:
        """The rows of a state: the stages, then a helper for each step of lag."""
        return self._definition.equations.stages

    @property
    def _inputs(self) -> tuple[str, ...]:
        """A kernel's inputs: the parameters, each reading of a covariate, then t."""
        return self._definition.equations.inputs

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """Each parameter's `start`, `min`, `max`, `label` and `value` (None unless a constant)."""
        return MappingProxyType(self._definition.parameters)

    @property
    def period(self) -> int:
        """After how many steps the equations repeat: 1 unless they use t."""
        return self._definition.period

    def _kernel(self, name: KernelName) -> "Kernel":
        return self._definition.equations.kernel(name)

    def _parameter(self, name: object, place: str) -> Parameter:
        """The parameter of that name, or an error that starts with `place`."""
        if not isinstance(name, str) or name not in self.parameters:
            raise LpafitError(
                f"{place}: the model {self.name!r} has no parameter {name!r}. "
                f"{suggestion(name, self.parameters)}"
            )
        return self.parameters[name]

    def _value(self, name: object, given: object, place: str) -> float:
        """`given` as a value of that parameter, within its bounds, or of that covariate."""
        if name in self.covariates:
            return number(f"{place}: {name}", given)
        parameter = self._parameter(name, place)
        return number(f"{place}: {name}", given, least=parameter.min, most=parameter.max)

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_text, (self._text, "Model text")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and other._text == self._text

    def __hash__(self) -> int:
        return hash(self._text)

    def __repr__(self) -> str:
        names = f"stages {listing(self.stages)}; parameters {listing(self.parameters)}"
        if self.covariates:
            names += f"; covariates {listing(self.covariates)}"
        return f"<Model {plain(self.name)}: {names}>"


ModelLike: TypeAlias = Model | PathLike


def _builtin(value: Any) -> Any:
    """Mappings, sequences and NumPy's numbers as the types that TOML has."""
    if isinstance(value, Mapping):
        return {str(key): _builtin(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_builtin(inner) for inner in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _read(text: str, origin: str) -> tuple[str, Definition]:
    """The text as valid TOML, and what it defines."""
    if len(text) > MAX_BYTES:
        raise LpafitError(f"{origin}: over {MAX_BYTES:,} characters, the limit for a model.")
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        if (mended := _NO_WIDTH.sub("", _ODD_SPACES.sub(" ", text))) != text:
            return _read(mended, origin)
        raise LpafitError(
            f"{origin} is not valid TOML: {error}. Equations go in straight double quotes."
        ) from None
    return text, define(document, origin)


@functools.lru_cache(maxsize=64)
def _from_text(text: str, origin: str) -> Model:
    model = object.__new__(Model)
    model._text, model._definition = _read(text, origin)
    return model


@functools.cache
def built_in() -> dict[str, Path]:
    """The built-in models' files, by name."""
    return {path.stem: path for path in sorted(Path(__file__).with_name("library").glob("*.toml"))}


def as_model(model: ModelLike) -> Model:
    """A Model from a built-in name, a path or a Model."""
    if isinstance(model, Model):
        return model
    if not isinstance(model, str | os.PathLike):
        raise LpafitError(f"model must be a name, a path or a Model, not {type(model).__name__}.")
    path = built_in().get(str(model).lower()) or as_path(model)
    try:
        with path.open("rb") as file:
            raw = file.read(4 * MAX_BYTES + 4)
    except OSError as error:
        raise LpafitError(
            f"The model {str(model)[:200]!r} is not built in, and cannot be read as a file "
            f"({reason(error)}). {suggestion(model, built_in())}"
        ) from None
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text, encoding = guessed(raw.removeprefix(b"\xef\xbb\xbf"))
        found = _from_text(text, f"Model file {path}, read as {encoding}")
        warn(
            f"The model file {path} is not UTF-8, and was read as {encoding}. If its labels look "
            "wrong, save it as UTF-8."
        )
        return found
    return _from_text(text, f"Model file {path}")
