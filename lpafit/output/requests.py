"""The options of the analyses that follow a fit, which `lpafit fit` and `report` share.

`lpafit --help` reads this file, so it imports numerical code inside functions only.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Annotated, Any

from lpafit.common.checks import one_of, whole
from lpafit.common.errors import LpafitError
from lpafit.common.flags import Flag, numbers, pairs

if TYPE_CHECKING:
    from lpafit.estimation.result import Fit
    from lpafit.uncertainty.draws import Draws

_NEXT_PAIR = re.compile(r",\s*(?=[^,=]+=)")


@dataclass(frozen=True)
class Requests:
    """What was asked of the bootstrap, MCMC, the long run and the forecast; None for a default."""

    bootstrap_kind: Annotated[
        str | None,
        Flag(
            "--bootstrap-kind", "KIND", "residual, parametric, or cultures (resample them whole)."
        ),
    ] = None
    priors: Annotated[
        Mapping[str, Any] | None,
        Flag("--prior", "NAME=LAW", "A prior, as in 'b=lognorm(0.5, scale=8)'.", "pairs"),
    ] = None
    max_steps: Annotated[
        int | None, Flag("--max-steps", "N", "A cap on each MCMC walker's steps.", "whole")
    ] = None
    at: Annotated[
        Any,
        Flag(
            "--at",
            "NAME=VALUE",
            "A treatment, or a value of a parameter, covariate or level, for the long run, the "
            "demography and the forecast; 1,0,2 repeats. May be repeated.",
            "texts",
        ),
    ] = None
    derive: Annotated[
        Sequence[str] | None,
        Flag("--derive", "EXPRESSION", "An expression in the parameters, to estimate.", "texts"),
    ] = None
    above: Annotated[
        Mapping[str, float] | None,
        Flag("--above", "STAGE=N", "Forecast the chance of rising above N.", "values"),
    ] = None
    below: Annotated[
        Mapping[str, float] | None,
        Flag("--below", "STAGE=N", "And of falling below N; 'total' sums the stages.", "values"),
    ] = None
    forecast_noise: Annotated[
        str | None,
        Flag("--forecast-noise", "NOISE", "poisson, negative-binomial or poisson-binomial."),
    ] = None
    forecast_start: Annotated[
        Any,
        Flag("--forecast-start", "COUNTS", "Forecast from this state, as in 250,5,100.", "numbers"),
    ] = None
    paths: Annotated[
        int | None, Flag("--paths", "N", "How many paths a forecast simulates.", "whole")
    ] = None

    @classmethod
    def among(cls, options: dict[str, Any]) -> "tuple[Requests, dict[str, Any]]":
        """The requests among some keyword arguments, and the other arguments."""
        own = {field.name for field in fields(cls)}
        others = {name: value for name, value in options.items() if name not in own}
        return cls(**{name: options[name] for name in own & set(options)}), others

    @property
    def expressions(self) -> list[str]:
        """Those to derive."""
        return [self.derive] if isinstance(self.derive, str) else list(self.derive or ())

    def place(self, fit: "Fit") -> Any:
        """`at` as the analyses take it. From the command line it is a list of texts."""
        if not isinstance(self.at, list):
            return self.at
        if len(self.at) == 1 and (self.at[0] in fit.treatments or "=" not in self.at[0]):
            return self.at[0]
        given: dict[str, Any] = pairs("--at", [k for one in self.at for k in _NEXT_PAIR.split(one)])
        for name in set(given) & {*fit.model.parameters, *fit.model.covariates}:
            found = numbers(f"--at {name}", given[name])
            given[name] = found if len(found) > 1 else found[0]
        return given

    def sampling(self) -> dict[str, Any]:
        """The keyword arguments of `mcmc`."""
        return _given(priors=self.priors, max_steps=self.max_steps)

    def forecasting(self, fit: "Fit") -> dict[str, Any]:
        """The keyword arguments of `forecast`."""
        return _given(
            at=self.place(fit),
            above=self.above,
            below=self.below,
            noise=self.forecast_noise,
            start=self.forecast_start,
            n=self.paths,
        )

    def refuse_for(self, saved: "Draws") -> None:
        """Refuse what would have shaped draws that are already made."""
        posterior = saved.kind == "posterior"
        if self.sampling() if posterior else self.bootstrap_kind:
            flags = "--prior and --max-steps" if posterior else "--bootstrap-kind"
            raise LpafitError(
                f"The draws are already made, so {flags} cannot apply. Give the fit or the census."
            )

    def check(self, fit: "Fit", steps: int | None) -> None:
        """Refuse a slip of the pen now, and not after minutes of drawing."""
        from lpafit.ecology.derived import derived
        from lpafit.uncertainty import limits
        from lpafit.uncertainty.forecasting.forecasts import PATHS, check_size, forecast
        from lpafit.uncertainty.posterior.priors import parse_prior

        if self.bootstrap_kind is not None:
            one_of("kind of bootstrap", self.bootstrap_kind, ("residual", "parametric", "cultures"))
        if self.max_steps is not None:
            whole("max_steps (--max-steps)", self.max_steps, most=limits.MOST_MOVES)
        if self.paths is not None:
            whole("paths (--paths)", self.paths, least=2, most=limits.MOST_PATHS)
        if self.priors is not None and not isinstance(self.priors, Mapping):
            raise LpafitError('priors must be a mapping such as {"b": "norm(6, 2)"}.')
        for name, prior in (self.priors or {}).items():
            one_of("parameter with a prior", name, _with_priors(fit))
            if prior is None or isinstance(prior, str):
                parse_prior(name, prior or "")
        if self.expressions:
            derived(fit, self.expressions, self.place(fit))
        if steps and (asked := self.forecasting(fit)):
            forecast(fit, 1, **{**asked, "n": 2}, seed=0, workers=1, progress=False)
        elif self.at is not None:
            fit._setting(self.place(fit))
        if steps:
            check_size(fit, self.forecast_start, n=self.paths or PATHS, steps=steps)


def _with_priors(fit: "Fit") -> list[str]:
    """A prior names an estimate, or a parameter with all its levels."""
    names = list(fit.params.index)
    return list(dict.fromkeys([*names, *(name.partition("[")[0] for name in names)]))


def _given(**arguments: Any) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}
