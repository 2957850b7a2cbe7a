"""Running everything that the report shows. A part that fails leaves its reason behind."""

import contextlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.errors import LpafitError
from lpafit.diagnostics.diagnosis import diagnose
from lpafit.diagnostics.probes import probe
from lpafit.dynamics.attractors.attractor import attractor
from lpafit.dynamics.attractors.cycles import cycle_through
from lpafit.dynamics.bifurcations.sweeps import OrbitDiagram, orbit_diagram
from lpafit.ecology.demography import demography
from lpafit.ecology.derived import derived
from lpafit.engine.workers import Pool
from lpafit.estimation.experiment.settings import Setting
from lpafit.estimation.fitting import refit
from lpafit.estimation.inference.comparison import compare, noise_scales
from lpafit.estimation.inference.profiles import profile
from lpafit.estimation.result import Fit
from lpafit.output.findings.found import CLEAR, Analysis
from lpafit.output.requests import Requests
from lpafit.studies.choosing import Choice
from lpafit.uncertainty.bootstrap import bootstrap
from lpafit.uncertainty.classification import classify
from lpafit.uncertainty.draws import POSTERIOR, Draws
from lpafit.uncertainty.forecasting.forecasts import forecast
from lpafit.uncertainty.posterior.mcmc import mcmc

REPLICATES, _FEWEST_REPLICATES = 2_000, 200
_WORK = 1e8  # of a default bootstrap, in observations of least squares
_SLOW = 1_000  # where fewer replicates than this are affordable, MCMC has to be asked for
_CLASSIFIED = 2_000  # posterior draws; more would be no more independent
_SECOND_OPINION = 500  # of them, where other odds are the ones quoted
_VALUES = 300  # along the orbit diagram
_MOST_PROFILES = 8
_PLAIN = 10.0  # a lead in AIC that leaves the other fit no support
_LASTING = 0.7  # a multiplier below this damps a swing before it has come round


def analyse(
    start: Fit | Choice,
    saved: Draws | None,
    reached: Callable[[str, Analysis], None],
    *,
    open_: Collection[str],
    asked: Requests,
    n: int | None,
    steps: int,
    seed: int,
    pool: Pool,
) -> Analysis:
    """The whole analysis. Saved draws stand in for fresh ones of their kind.

    `open_` holds those of "noise", "method", "covariance" and "vary" that the user left to us.
    `reached` is told of each stage that ends. The long run comes last, since it keeps every core
    busy and leaves little to draw.
    """
    choice, fit = (start, start.best) if isinstance(start, Choice) else (None, start)
    found, shared = Analysis(fit, seed), vars(pool)
    random = {"seed": seed, **shared}
    asked.check(fit, steps)
    if choice is None:
        if "vary" in open_:
            _free_rates(found)
        found.attempt("comparison", _compare, found, "noise" in open_)
    else:
        found.results["choice"] = choice
    _methods(found, open_)
    fit, at = found.fit, asked.place(found.fit)
    found.given = dict(at) if isinstance(at, Mapping) else {}
    reached("fit", found)
    found.attempt("diagnostics", diagnose, fit, seed=seed)
    found.attempt("probe", probe, fit, 500, **random)
    reached("checks", found)
    if bounded := [name for name in fit.at_bound if name not in fit.unidentified]:
        found.attempt("profiles", lambda: [profile(fit, k) for k in bounded[:_MOST_PROFILES]])
    _draw(found, saved, asked, n, random, recommend="method" in open_)
    best = found.draws or fit
    if asked.expressions:
        found.attempt("derived", derived, best, asked.expressions, at)
    reached("draws", found)
    found.attempt("demography", demography, _thinned(best) if isinstance(best, Draws) else fit, at)
    found.attempt("diagram", _diagram, found, pool)
    found.attempt("forecast", forecast, choice or best, steps, **asked.forecasting(fit), **random)
    reached("forecast", found)
    found.attempt("bootstrap_dynamics", lambda: classify(found.needs("bootstrap"), at, **shared))
    if choice is not None:
        found.attempt("averaged_dynamics", classify, choice, at, n=n, **random)
    if "posterior" in found.sources:
        quoted = choice is None and found.sources[0] == "posterior"
        draws = _thinned(found.needs("posterior"), _CLASSIFIED if quoted else _SECOND_OPINION)
        found.attempt("posterior_dynamics", classify, draws, at, **shared)
    with contextlib.suppress(LpafitError):
        found.swing = _swing(found, at)
    reached("long run", found)
    return found


def _free_rates(found: Analysis) -> None:
    """Let a rate that was counted in some treatments differ in the others, if it plainly does."""
    if rates := tuple(found.fit._likelihood.design.borrowed_rates):
        with contextlib.suppress(LpafitError):
            freed = refit(found.fit, vary=dict.fromkeys(rates, "treatment"))
            if freed.converged and found.fit.aic - freed.aic > _PLAIN:
                found.fit, found.freed = freed, rates


def _compare(found: Analysis, choose_noise: bool) -> pd.DataFrame:
    """Rank the noises; if it is left to us, go on with the better of the two plain ones."""
    fits = noise_scales(found.fit)
    table = compare(fits)
    demographic, environmental, *_ = fits
    # With zeros the log scale needs an offset, and that is the user's to choose.
    if choose_noise and not fits[environmental].options["offset"]:
        # A yearly census is of a wild population; lognormal error belongs with noise on logs.
        on_logs = found.words.unit == "year" or found.fit.options["observation"] == "lognormal"
        usual, other = (environmental, demographic) if on_logs else (demographic, environmental)
        chosen = other if table["aic"][usual] - table["aic"][other] > CLEAR else usual
        if fits[chosen].converged:
            found.fit, found.usual_noise = fits[chosen], usual
    found.best_noise = fits[table.index[0]]
    return table


def _methods(found: Analysis, open_: Collection[str]) -> None:
    """Lead with the method that docs/choosing.md recommends, unless the user named one."""
    first, observed = found.fit, found.fit._likelihood.observed
    if "method" in open_ and not first._likelihood.objective.is_likelihood:
        # The likelihood of whole counts cannot have the correlations that were asked for.
        correlated = "covariance" not in open_ and first.options["covariance"] == "full"
        method = "counts" if observed.whole and not correlated else "ml"
        found.attempt("recommended", _converged, first, method)
        if (better := found.results.pop("recommended", None)) is not None:
            found.fit, found.results["least_squares"] = better, first
    options = first._likelihood.design.options
    filtered = options.filtered(first.model)
    if "method" in open_ and found.get("choice") and not (filtered or options.by_law):
        with contextlib.suppress(LpafitError):
            found.results["least_squares"] = refit(first, method="cls")
    if observed.zeros and observed.whole and not filtered:
        found.attempt("counts", refit, found.fit, method="counts")
    if found.best_noise is not None and not found.best_noise._likelihood.design.options.by_law:
        # Estimates are set side by side to show what the noise does, so the method must be one.
        with contextlib.suppress(LpafitError):
            found.best_noise = refit(found.best_noise, method=found.fit.options["method"])


def _converged(fit: Fit, method: str) -> Fit:
    try:
        better = refit(fit, method=method)
    except LpafitError as error:
        raise LpafitError(f"{error} Least squares stands in for it.") from None
    if fit.converged and not better.converged:
        raise LpafitError(f"--method {method} did not converge, so least squares stands in for it.")
    return better


def _draw(
    found: Analysis,
    saved: Draws | None,
    asked: Requests,
    n: int | None,
    random: dict[str, Any],
    *,
    recommend: bool,
) -> None:
    """The bootstrap and the posterior, and which of them is quoted first."""
    fit, checks, kind = found.fit, found.get("diagnostics"), asked.bootstrap_kind
    if saved is not None:
        found.results["posterior" if saved.kind == POSTERIOR else "bootstrap"] = saved

    def replicates(kind: str | None) -> Draws:
        size = n or _affordable(fit)
        if size < REPLICATES and n is None:
            found.skipped["bootstrap"] = (
                f"Refits of this model are slow, so the bootstrap has {size:,} replicates. For "
                f"figures to publish, give --bootstrap {REPLICATES}."
            )
        return bootstrap(fit, size, kind=kind, **random)

    if "bootstrap" not in found.results and recommend and not kind and _differ(checks):
        # With too few cultures in a treatment this fails, and the usual bootstrap has to do.
        found.attempt("bootstrap", replicates, "cultures")
        found.failures.pop("bootstrap", None)
    if "bootstrap" not in found.results:
        found.attempt("bootstrap", replicates, kind)
    if "posterior" not in found.results and not asked.sampling() and _affordable(fit) < _SLOW:
        found.skipped["posterior"] = (
            "The posterior was not sampled, since that would take long for this fit. To have it, "
            "give --max-steps 4000."
        )
    elif "posterior" not in found.results:
        found.attempt("posterior", mcmc, fit, **asked.sampling(), **random)
    whole = getattr(found.get("bootstrap"), "kind", "") == "cultures"
    if asked.priors or (saved is not None and saved.kind == POSTERIOR):
        found.lead = "posterior"
    elif whole or kind or saved is not None or not fit._likelihood.objective.is_likelihood:
        found.lead = "bootstrap"


def _differ(checks: Any) -> bool:
    return checks is not None and bool(checks.cultures_differ)


def _affordable(fit: Fit) -> int:
    """How many replicates to make unasked. It rests on the size of the work, never on a clock."""
    try:
        hundreds = _WORK // (100 * max(fit._likelihood.grower(fit._point).cost, 1))
    except LpafitError:
        return REPLICATES  # the bootstrap will say what is wrong
    return int(np.clip(100 * hundreds, _FEWEST_REPLICATES, REPLICATES))


def _thinned(draws: Draws, most: int = _CLASSIFIED) -> Draws:
    """As many posterior draws as are worth following one by one."""
    if draws.kind != POSTERIOR:
        return draws
    every = -(-len(draws) // most)
    return replace(draws, _thetas=draws._thetas[::every], _sigmas=draws._sigmas[::every])


def _swing(found: Analysis, at: Any) -> float | None:
    """The period, in steps, of the slowly fading oscillations about a lone treatment's equilibrium.

    Noise keeps those going, so the counts may cycle plainly although the skeleton settles.
    """
    fit, result = found.fit, found.classified
    if result is None or list(result.treatments["attractor"]) != ["equilibrium"]:
        return None
    setting = fit._setting(at)
    system = fit._system(setting)
    if system.period > 1 or len(fit.model._states) == 1:
        return None
    leading = cycle_through(system._batch(), attractor(system, setting.start)._orbit).multipliers[0]
    if not leading.imag or abs(leading) < _LASTING:
        return None
    return float(2 * np.pi / abs(np.angle(leading)))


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
