"""Regrowing true states and their counts from a state-space fit."""

from dataclasses import dataclass

import numpy as np

from lpafit.engine.lanes import Flags, Floats, Ints, evaluate
from lpafit.estimation.filtering.kernels.plan import QUIET, TAKE, TERM, TRUTH
from lpafit.estimation.filtering.predictive import LAW_NAMES
from lpafit.estimation.filtering.space import Space, filled
from lpafit.estimation.likelihood import Grower, Point
from lpafit.models.absence import absent
from lpafit.models.batch import factor_of
from lpafit.models.laws import Law

_REFIT = 12  # the cost of refitting one count, in observations of least squares, for each entry


def drawn(
    space: Space, means: Floats, covs: Floats, thetas: Floats, rng: np.random.Generator
) -> Floats:
    """True states (n, d) from normal beliefs, under one θ or one for each."""
    errors = factor_of(np.nan_to_num(covs)) @ rng.standard_normal((*means.shape, 1))
    z = means + errors[..., 0]
    return np.where(z <= space.zero, 0.0, space.scaled(z, thetas, back=True))


def counted(
    space: Space, states: Floats, own: Floats, counting: Floats, rng: np.random.Generator
) -> Floats:
    """(n, lines) a census of true states (n, d). See Space.counting for the rest."""
    found, shapes = space.counting(states, own, counting)
    for e in np.flatnonzero(~space.plan.pinned):
        found[:, e] = Law(LAW_NAMES[space.plan.law[e]], shapes[:, e]).draw(found[:, e], rng)
    return found


@dataclass(frozen=True, eq=False, kw_only=True)
class StateGrower(Grower):
    """Each run starts from a draw of its first state. Counts that set a state stay as they were."""

    space: Space
    point: Point
    places: Ints  # of the observations' rows
    means: Floats  # (places, d) the beliefs from which a run starts, or starts again
    covs: Floats
    rounded: Flags  # (lines,)

    @property
    def cost(self) -> int:
        return int(self.space.counts.values.size * _REFIT * len(self.point.theta))

    def _step(self, states: Floats, places: Ints, rng: np.random.Generator) -> Floats:
        """From the states (n, d) a step before `places` (n,)."""
        space, p, theta = self.space, self.space.plan, self.point.theta
        f = evaluate(space.kernels[0], states, filled(p.inputs[places], p.slots[places], theta))[0]
        factor = factor_of(self.point.sigma)[p.group[places]]
        if p.animals >= 0:
            moved = Law(LAW_NAMES[p.animals], theta[p.kappa] if p.kappa >= 0 else 0.0).draw(f, rng)
        else:
            errors = (factor @ rng.standard_normal((*f.shape, 1)))[..., 0]
            moved = space.scaled(space.scaled(f, theta) + errors, theta, back=True)
        noisy = factor.any(axis=2)
        return np.where(absent(space.model, states), 0.0, np.where(noisy, moved, np.maximum(f, 0)))

    @np.errstate(all="ignore")
    def grow(self, rng: np.random.Generator, count: int) -> Floats:
        space, p, theta = self.space, self.space.plan, self.point.theta
        roles, values = space.counts.roles[0], space.counts.values[0]
        # An exact stage follows the replicate, even where its count had no term.
        foreseen = (roles == TRUTH) & ~space.counts.gone[0] @ space.roles.reads.T
        foreseen &= space.roles.foreseen @ space.roles.reads.T
        kept = (roles >= TAKE) & ~foreseen
        restart = kept @ space.roles.reads
        restart[space.runs.first] = True
        states = np.zeros((len(values), count, self.means.shape[1]))
        for depth, layer in enumerate(space.runs.layers()):
            places = np.repeat(layer, count)
            found = states[layer - 1].reshape(len(places), -1)
            if depth:
                found = self._step(found, places, rng)
            if restart[layer].any():
                fresh = drawn(space, self.means[places], self.covs[places], theta, rng)
                found = np.where(restart[places], fresh, found)
            for k in p.entry[p.pinned & self.rounded]:
                found[:, k] = np.rint(found[:, k])
            states[layer] = found.reshape(len(layer), count, -1)
        places = np.repeat(self.places, count)
        own = filled(p.own[places], p.own_slots[places], theta)
        counting = filled(p.counting[places], p.counting_slots[places], theta)
        found = counted(space, states[self.places].reshape(len(places), -1), own, counting, rng)
        found = np.where(self.rounded, np.rint(found), found)
        grown = (np.isin(space.roles.usual, (TERM, QUIET)) | foreseen) & ~kept
        found = np.where(grown[places], found, values[places])
        return np.ascontiguousarray(found.reshape(len(self.places), count, -1).swapaxes(0, 1))
