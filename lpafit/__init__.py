"""Fit stochastic population maps to censuses, and carry the uncertainty through to dynamics."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lpafit._version import __version__

if TYPE_CHECKING:
    from lpafit import datasets, plots
    from lpafit.census.reader import read_census
    from lpafit.common.errors import LpafitError, LpafitWarning
    from lpafit.diagnostics.diagnosis import Diagnostics, diagnose
    from lpafit.diagnostics.probes import Probe, probe
    from lpafit.diagnostics.validation import Validation, cross_validate, validate
    from lpafit.dynamics.attractors import Attractor, attractor
    from lpafit.dynamics.basins import Basins, basins
    from lpafit.dynamics.bifurcations import bifurcations
    from lpafit.dynamics.coexistence import find_attractors
    from lpafit.dynamics.curves import BifurcationCurve, bifurcation_curve
    from lpafit.dynamics.cycles import Cycle, find_cycles
    from lpafit.dynamics.exponents import (
        Estimate,
        Spectrum,
        local_exponents,
        lyapunov,
        stochastic_lyapunov,
    )
    from lpafit.dynamics.published import published
    from lpafit.dynamics.simulation import simulate
    from lpafit.dynamics.sweeps import OrbitDiagram, RegimeMap, orbit_diagram, regime_map
    from lpafit.dynamics.switches import PhaseSwitches, phase_switches
    from lpafit.estimation.comparison import compare
    from lpafit.estimation.fitting import fit
    from lpafit.estimation.nested import LikelihoodRatio, lr_test
    from lpafit.estimation.profiles import Profile, profile
    from lpafit.estimation.result import Fit
    from lpafit.models.model import Model
    from lpafit.models.system import System
    from lpafit.output.reporting.page import report
    from lpafit.output.storage import load, save
    from lpafit.uncertainty.bootstrap import bootstrap
    from lpafit.uncertainty.classification import Classification, classify
    from lpafit.uncertainty.draws import Draws
    from lpafit.uncertainty.forecasts import Forecast, forecast
    from lpafit.uncertainty.mcmc import mcmc

__all__ = [
    "Attractor",
    "Basins",
    "BifurcationCurve",
    "Classification",
    "Cycle",
    "Diagnostics",
    "Draws",
    "Estimate",
    "Fit",
    "Forecast",
    "LikelihoodRatio",
    "LpafitError",
    "LpafitWarning",
    "Model",
    "OrbitDiagram",
    "PhaseSwitches",
    "Probe",
    "Profile",
    "RegimeMap",
    "Spectrum",
    "System",
    "Validation",
    "__version__",
    "attractor",
    "basins",
    "bifurcation_curve",
    "bifurcations",
    "bootstrap",
    "classify",
    "compare",
    "cross_validate",
    "datasets",
    "diagnose",
    "find_attractors",
    "find_cycles",
    "fit",
    "forecast",
    "load",
    "local_exponents",
    "lr_test",
    "lyapunov",
    "mcmc",
    "orbit_diagram",
    "phase_switches",
    "plots",
    "probe",
    "profile",
    "published",
    "read_census",
    "regime_map",
    "report",
    "save",
    "simulate",
    "stochastic_lyapunov",
    "validate",
]

# Names load on first use, so that `import lpafit` and `lpafit --help` cost nothing.
_HOMES = {
    "census.reader": ("read_census",),
    "common.errors": ("LpafitError", "LpafitWarning"),
    "diagnostics.diagnosis": ("Diagnostics", "diagnose"),
    "diagnostics.probes": ("Probe", "probe"),
    "diagnostics.validation": ("Validation", "cross_validate", "validate"),
    "dynamics.attractors": ("Attractor", "attractor"),
    "dynamics.basins": ("Basins", "basins"),
    "dynamics.bifurcations": ("bifurcations",),
    "dynamics.coexistence": ("find_attractors",),
    "dynamics.curves": ("BifurcationCurve", "bifurcation_curve"),
    "dynamics.cycles": ("Cycle", "find_cycles"),
    "dynamics.exponents": (
        "Estimate",
        "Spectrum",
        "local_exponents",
        "lyapunov",
        "stochastic_lyapunov",
    ),
    "dynamics.published": ("published",),
    "dynamics.simulation": ("simulate",),
    "dynamics.sweeps": ("OrbitDiagram", "RegimeMap", "orbit_diagram", "regime_map"),
    "dynamics.switches": ("PhaseSwitches", "phase_switches"),
    "estimation.comparison": ("compare",),
    "estimation.fitting": ("fit",),
    "estimation.nested": ("LikelihoodRatio", "lr_test"),
    "estimation.profiles": ("Profile", "profile"),
    "estimation.result": ("Fit",),
    "models.model": ("Model",),
    "models.system": ("System",),
    "output.reporting.page": ("report",),
    "output.storage": ("load", "save"),
    "uncertainty.bootstrap": ("bootstrap",),
    "uncertainty.classification": ("Classification", "classify"),
    "uncertainty.draws": ("Draws",),
    "uncertainty.forecasts": ("Forecast", "forecast"),
    "uncertainty.mcmc": ("mcmc",),
}


def __getattr__(name: str) -> Any:
    if name in ("datasets", "plots"):
        return import_module(f"lpafit.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"lpafit.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'lpafit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
