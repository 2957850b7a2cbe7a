"""Each path's own system: its parameters, and the kind and size of its noise."""

from dataclasses import dataclass, replace

import numpy as np

from lpafit.common.checks import one_of
from lpafit.common.errors import LpafitError
from lpafit.common.text import figure
from lpafit.engine.lanes import Floats, Ints
from lpafit.estimation.experiment.settings import Setting
from lpafit.estimation.inference.comparison import under
from lpafit.estimation.options import KAPPA
from lpafit.estimation.result import Fit
from lpafit.models.batch import Batch
from lpafit.models.laws import COUNT_NOISES
from lpafit.models.noise import EVENTS, SCALES
from lpafit.models.system import check_events
from lpafit.uncertainty.draws import POSTERIOR, Draws

_OVERDISPERSED = "negative-binomial"
_ALMOST_KNOWN = 1e9  # degrees of freedom


@dataclass(frozen=True, eq=False, kw_only=True)
class Systems:
    """The systems of a forecast's n paths, at any setting."""

    fit: Fit
    thetas: Floats  # of the draws, or the estimates alone
    sigmas: Floats
    picks: Ints  # (n,) each path's draw
    noise: str
    kappa: float  # of a law that is not the fit's own
    wider: Floats  # (n or 1, groups, d) multiplies each standard deviation of normal noise
    notes: list[str]

    def at(self, setting: Setting) -> Batch:
        drawn, places = np.unique(self.picks, return_inverse=True)
        batch = self.fit._batch(setting, self.thetas[drawn], self.sigmas[drawn]).take(places)
        if self.noise in SCALES:
            return replace(batch, factor=batch.factor * self.wider[:, setting.group, :, None])
        if self.noise in COUNT_NOISES and self.noise != batch.noise:
            design = self.fit._likelihood.design
            noisy = ~design.exact[design.group == setting.group].all(axis=0)
            factor = np.tile(np.diag(noisy.astype(float)), (len(batch), 1, 1))
            batch = replace(batch, factor=factor, shape=np.full(len(batch), self.kappa))
        return replace(batch, noise=self.noise)


def systems_of(source: Fit | Draws, noise: str | None, n: int, rng: np.random.Generator) -> Systems:
    if isinstance(source, Draws):
        fit, thetas, sigmas = source.fit, source._thetas, source._sigmas
    else:
        fit, thetas, sigmas = source, source._point.theta[None], source._point.sigma[None]
    own, kappa, notes = fit.options["noise"], 0.0, []
    choices = dict.fromkeys([own, *COUNT_NOISES, EVENTS])
    noise = own if noise is None else one_of("noise for a forecast of this fit,", noise, choices)
    if noise == EVENTS:
        check_events(fit.model)
    elif noise != own:
        notes.append(
            f"The estimates are those of {own} noise, and {noise} noise takes its place. If it "
            f"suits the counts, fit with noise={noise!r} (--noise {noise}) instead."
        )
        if noise == _OVERDISPERSED:
            kappa = _kappa(fit)
            notes.append(f"kappa is {figure(kappa)}, from such a fit, and is taken as known.")
    wider = np.ones((1, *sigmas.shape[1:3]))
    if not (isinstance(source, Draws) and source.kind == POSTERIOR):
        # Estimates of the noise are too small by what the fit absorbed. A posterior's are not.
        gained = fit._likelihood.unshrunk(fit._point).theta - fit._point.theta
        thetas = thetas + np.where(fit._likelihood.objective.dispersion > 0, gained, 0.0)
        wider = np.sqrt(_inflation(fit, n, rng, replicates=source is not fit))
    return Systems(
        fit=fit,
        thetas=thetas,
        sigmas=sigmas,
        # Spread evenly over the draws, which for MCMC lie one chain after another.
        picks=np.arange(n) * len(thetas) // n,
        noise=noise,
        kappa=kappa,
        wider=wider,
        notes=notes,
    )


def _kappa(fit: Fit) -> float:
    try:
        found = under(fit, _OVERDISPERSED, offset=0.0, drop_zeros=False, noise_by=None)
        return float(found.params[KAPPA])
    except LpafitError as error:
        raise LpafitError(f"This noise needs a kappa, which cannot be estimated. {error}") from None


def _inflation(fit: Fit, n: int, rng: np.random.Generator, *, replicates: bool) -> Floats:
    """(n or 1, groups, d) what each variance is multiplied by, for the bands to be as wide as
    a regression's prediction interval: Student's, on the variance of errors not yet fitted."""
    likelihood, observed = fit._likelihood, fit._likelihood.observed
    shrunk = likelihood.inflation(fit._point)
    freedom = np.full(shrunk.shape, _ALMOST_KNOWN)
    for k, state in enumerate(fit.model._states):
        if state in observed.columns:
            fitted = observed.fitted[:, observed.columns.index(state)]
            sizes = np.bincount(observed.group, fitted, len(shrunk))
            freedom[:, k] = np.where(shrunk[:, k] > 1, sizes / shrunk[:, k], _ALMOST_KNOWN)
    freedom = np.maximum(freedom, 1)
    if replicates:
        # Each replicate's Σ has shrunk in its turn. They spread as χ² does, not as its inverse.
        return np.asarray(shrunk * freedom / np.maximum(freedom - 2, 1))[None]
    # The estimates stay as they are, so the error of the fitted map counts as noise.
    unfitted = shrunk * (2 - 1 / shrunk)
    return np.asarray(unfitted * freedom / rng.chisquare(freedom, (n, *freedom.shape)))
