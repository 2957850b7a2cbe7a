"""Plots of lpafit's results, on matplotlib.

Each takes a result and an optional `ax`, and returns what it drew on: an Axes, or an array of
them. Without `ax` it makes a new figure.
"""

from lpafit.output.drawing.basins import basins
from lpafit.output.drawing.checks import residuals, spectra
from lpafit.output.drawing.cobwebs import cobweb, seasonal_plane
from lpafit.output.drawing.demography import demography
from lpafit.output.drawing.estimates import exponents, pairs, profile, shares
from lpafit.output.drawing.forecasts import forecast, risk
from lpafit.output.drawing.plans import plan
from lpafit.output.drawing.portraits import phase_portrait
from lpafit.output.drawing.series import series
from lpafit.output.drawing.states import states
from lpafit.output.drawing.sweeps import bifurcation_curve, orbit_diagram, regime_map

__all__ = [
    "basins",
    "bifurcation_curve",
    "cobweb",
    "demography",
    "exponents",
    "forecast",
    "orbit_diagram",
    "pairs",
    "phase_portrait",
    "plan",
    "profile",
    "regime_map",
    "residuals",
    "risk",
    "seasonal_plane",
    "series",
    "shares",
    "spectra",
    "states",
]
