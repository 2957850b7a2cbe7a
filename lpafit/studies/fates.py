"""The name of one attractor, for a study that needs thousands."""

from dataclasses import replace

from lpafit.dynamics.attractors.attractor import label_of
from lpafit.dynamics.attractors.settling import KINDS, MANY, settle
from lpafit.dynamics.stages import flagged
from lpafit.engine.lanes import Floats
from lpafit.estimation.experiment.settings import At
from lpafit.estimation.result import Fit
from lpafit.models.batch import Batch


def fate(batch: Batch, start: Floats) -> tuple[str, float]:
    """The attractor of one system and its largest exponent, as `classify` finds a draw's."""
    if len(start) == 1 and batch.seen is not None and batch.seen.max() > 0:
        # A lone stage is compared with no other, so its counts' size will do, and needs no search.
        batch = replace(batch, units=batch.seen.max(axis=0))
    fates = settle(batch, start[None], MANY)
    absent = flagged(batch.model, fates.absent[0])
    name = label_of(batch.model, KINDS[fates.kind[0]], int(fates.period[0]), absent)
    return name, float(fates.lyapunov[0])


def fate_of(fit: Fit, at: At, start: Floats | None = None) -> tuple[str, float]:
    """The same for a fit; by default from its first census."""
    setting = fit._setting(at)
    batch = fit._batch(setting, fit._point.theta[None], fit._point.sigma[None])
    return fate(batch, setting.start if start is None else start)
