"""Running everything that the report shows. A part that fails leaves its reason behind."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.errors import LpafitError
from lpafit.diagnostics.diagnosis import diagnose
from lpafit.diagnostics.probes import probe
from lpafit.dynamics.bifurcations.sweeps import OrbitDiagram, orbit_diagram
from lpafit.engine.workers import Pool
from lpafit.estimation.experiment.settings import Setting
from lpafit.estimation.fitting import refit
from lpafit.estimation.inference.comparison import compare, noise_scales
from lpafit.estimation.inference.profiles import profile
from lpafit.estimation.result import Fit
from lpafit.output.attempts import Attempts
from lpafit.uncertainty.bootstrap import bootstrap
from lpafit.uncertainty.classification import Classification, classify
from lpafit.uncertainty.draws import POSTERIOR, Draws
from lpafit.uncertainty.forecasting.forecasts import forecast
from lpafit.uncertainty.posterior.mcmc import mcmc

CLEAR = 2.0  # a difference in AIC below this tells nothing apart
_CLASSIFIED = 2_000  # posterior draws; more would be no more independent
_VALUES = 300  # along the orbit diagram
_MOST_PROFILES = 8

# What each result is called where the page has to say that it is missing.
PARTS = {
    "comparison": "The comparison of noises",
    "diagnostics": "The diagnostics",
    "probe": "The comparison with simulations",
    "counts": "The count likelihood",
    "profiles": "The profile likelihood",
    "bootstrap": "The bootstrap",
    "posterior": "The posterior",
    "bootstrap_dynamics": "The long run of the bootstrap replicates",
    "posterior_dynamics": "The long run of the posterior draws",
    "diagram": "The orbit diagram",
    "forecast": "The forecast",
}


@dataclass(eq=False)
class Analysis(Attempts):
    """A fit and what follows from it, by the names in PARTS."""

    fit: Fit
    seed: int
    chose_noise: bool = False
    marks: dict[str, float] = field(default_factory=dict)  # on the orbit diagram
    held: str = ""  # the treatment whose other values the orbit diagram has

    @property
    def missing(self) -> dict[str, str]:
        """For each part that failed, a sentence on why."""
        return {k: f"{PARTS[k]} could not be computed. {why}" for k, why in self.failures.items()}

    def get(self, name: str) -> Any:
        """A part's result, or None."""
        return self.results.get(name)

    @property
    def classified(self) -> Classification | None:
        """The long run that the words are based on: the bootstrap's, or else the posterior's."""
        return self.results.get("bootstrap_dynamics", self.results.get("posterior_dynamics"))

    def needs(self, name: str) -> Any:
        """A part's result, for one that builds on it."""
        if name not in self.results:
            raise LpafitError(f"It needs {PARTS[name].lower()}.")
        return self.results[name]

    def named(self) -> dict[str, Any]:
        """The fit and every result, as `records` takes them."""
        results = {"fit": self.fit, **self.results}
        profiles = results.pop("profiles", [])
        return results | {f"profile {one.name}": one for one in profiles}


def analyse(
    fit: Fit, saved: Draws | None, *, choose_noise: bool, n: int, steps: int, seed: int, pool: Pool
) -> Analysis:
    """The whole analysis. Saved draws stand in for fresh ones of their kind."""
    found, shared = Analysis(fit, seed), vars(pool)
    random = {"seed": seed, **shared}
    found.attempt("comparison", lambda: _compare(found, choose_noise))
    fit = found.fit
    found.attempt("diagnostics", lambda: diagnose(fit, seed=seed))
    found.attempt("probe", lambda: probe(fit, 500, **random))
    if (
        fit._likelihood.observed.zeros
        and fit._likelihood.observed.whole
        and fit.options["method"] != "counts"
    ):
        found.attempt("counts", lambda: refit(fit, method="counts"))
    if bounded := [name for name in fit.at_bound if name not in fit.unidentified]:
        found.attempt("profiles", lambda: [profile(fit, k) for k in bounded[:_MOST_PROFILES]])
    if saved is not None:
        found.results["posterior" if saved.kind == POSTERIOR else "bootstrap"] = saved
    if "bootstrap" not in found.results:
        found.attempt("bootstrap", lambda: bootstrap(fit, n, **random))
    if "posterior" not in found.results:
        found.attempt("posterior", lambda: mcmc(fit, **random))
    found.attempt("bootstrap_dynamics", lambda: classify(found.needs("bootstrap"), **shared))
    found.attempt("posterior_dynamics", lambda: classify(_thinned(_sound(found)), **shared))
    found.attempt("diagram", lambda: _diagram(found, pool))
    found.attempt("forecast", lambda: forecast(_best_draws(found), steps, **random))
    return found


def _compare(found: Analysis, choose_noise: bool) -> pd.DataFrame:
    """Rank the noises; if it is left to us, go on with the better of the two plain ones."""
    fits = noise_scales(found.fit)
    table = compare(fits)
    demographic, environmental, _ = fits
    behind = table["aic"][demographic] - table["aic"][environmental]
    # With zeros the log scale needs an offset, and that is the user's to choose.
    found.chose_noise = choose_noise and not fits[environmental].options["offset"]
    if found.chose_noise and behind > CLEAR and fits[environmental].converged:
        found.fit = fits[environmental]
    return table


def _sound(found: Analysis) -> Draws:
    """The posterior draws, if probabilities may be read from them."""
    draws: Draws = found.needs("posterior")
    if not draws.converged or any("improper" in note for note in draws.notes):
        raise LpafitError("The posterior is improper or did not converge, so it gives no odds.")
    return draws


def _thinned(draws: Draws) -> Draws:
    every = -(-len(draws) // _CLASSIFIED)
    return replace(draws, _thetas=draws._thetas[::every], _sigmas=draws._sigmas[::every])


def _best_draws(found: Analysis) -> Fit | Draws:
    try:
        return _sound(found)
    except LpafitError:
        return found.results.get("bootstrap", found.fit)


def _diagram(found: Analysis, pool: Pool) -> OrbitDiagram:
    """Along the parameter that tells most treatments apart; or else around the first estimate."""
    fit = found.fit
    settings = [fit._setting(name) for name in fit.treatments]
    values = [fit._system(setting).params for setting in settings]
    lines: dict[Any, list[int]] = {}
    for i, own in enumerate(values):
        for name in (name for name in own if not isinstance(own[name], tuple)):
            lines.setdefault((name, *(v for k, v in own.items() if k != name)), []).append(i)

    def levels(line: Any) -> list[Any]:
        return sorted({values[i][line[0]] for i in lines[line]})

    line = max(lines, key=lambda line: len(levels(line)), default=None)
    if line is not None and len(levels(line)) > 1:
        name, setting, marked = line[0], settings[lines[line][0]], levels(line)
        margin = 0.04 * (marked[-1] - marked[0])
        ends = (marked[0] - margin, marked[-1] + margin)
        found.marks = {f"{value:.4g}": value for value in marked}
    else:
        setting = settings[0]
        name = _first_estimate(fit, setting)
        value = float(fit._point.theta[setting.slots[name]])
        reach = abs(value) or 1.0
        ends = (value - 0.9 * reach, value + 4 * reach)
        found.marks, found.held = {"estimate": value}, setting.name
    bounds = fit.model.parameters[name]
    between = tuple(np.clip(ends, bounds.min, bounds.max))
    return orbit_diagram(fit._system(setting), name, between, size=_VALUES, **vars(pool))


def _first_estimate(fit: Fit, setting: Setting) -> str:
    for name, slot in setting.slots.items():
        if fit._likelihood.design.slots[slot].name not in (*fit.unidentified, *fit.at_bound):
            return name
    raise LpafitError("No parameter differs among treatments, or is estimated well enough to vary.")
