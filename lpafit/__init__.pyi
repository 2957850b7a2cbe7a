# The public names. Type checkers read this file, and `__init__.py` makes `__all__` from it.
from . import datasets as datasets, plots as plots
from ._version import __version__ as __version__
from .census.reader import read_census as read_census
from .common.errors import LpafitError as LpafitError, LpafitWarning as LpafitWarning
from .diagnostics.diagnosis import Diagnostics as Diagnostics, diagnose as diagnose
from .diagnostics.probes import Probe as Probe, probe as probe
from .diagnostics.validation import (
    Validation as Validation,
    cross_validate as cross_validate,
    validate as validate,
)
from .dynamics.attractors.attractor import Attractor as Attractor, attractor as attractor
from .dynamics.attractors.coexistence import find_attractors as find_attractors
from .dynamics.attractors.cycles import Cycle as Cycle, find_cycles as find_cycles
from .dynamics.basins.basins import Basins as Basins, basins as basins
from .dynamics.basins.switches import (
    PhaseSwitches as PhaseSwitches,
    phase_switches as phase_switches,
)
from .dynamics.bifurcations.curves import (
    BifurcationCurve as BifurcationCurve,
    bifurcation_curve as bifurcation_curve,
)
from .dynamics.bifurcations.points import bifurcations as bifurcations
from .dynamics.bifurcations.regimes import RegimeMap as RegimeMap, regime_map as regime_map
from .dynamics.bifurcations.sweeps import (
    OrbitDiagram as OrbitDiagram,
    orbit_diagram as orbit_diagram,
)
from .dynamics.lyapunov.exponents import (
    Estimate as Estimate,
    Spectrum as Spectrum,
    local_exponents as local_exponents,
    lyapunov as lyapunov,
    stochastic_lyapunov as stochastic_lyapunov,
)
from .dynamics.published import published as published
from .dynamics.simulation import simulate as simulate
from .ecology.demography import Demography as Demography, demography as demography
from .ecology.derived import derive as derive
from .estimation.filtering.checking import (
    ParticleFilter as ParticleFilter,
    particle_filter as particle_filter,
)
from .estimation.fitting import fit as fit
from .estimation.inference.comparison import compare as compare
from .estimation.inference.nested import LikelihoodRatio as LikelihoodRatio, lr_test as lr_test
from .estimation.inference.profiles import Profile as Profile, profile as profile
from .estimation.result import Fit as Fit
from .models.model import Model as Model
from .models.system import System as System
from .output.reporting.page import report as report
from .output.storage import load as load, save as save
from .studies.choosing import Choice as Choice, choose as choose
from .studies.planning import Plan as Plan, plan as plan
from .studies.surveying import Survey as Survey, survey as survey
from .uncertainty.bootstrap import bootstrap as bootstrap
from .uncertainty.classification import Classification as Classification, classify as classify
from .uncertainty.draws import Draws as Draws
from .uncertainty.forecasting.forecasts import Forecast as Forecast, forecast as forecast
from .uncertainty.posterior.mcmc import mcmc as mcmc
