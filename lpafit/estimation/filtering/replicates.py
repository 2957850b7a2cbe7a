"""Regrowing true states and their counts from a state-space fit."""

from dataclasses import dataclass

import numpy as np

from lpafit.engine.lanes import Flags, Floats, Ints, evaluate
from lpafit.engine.workers import stream
from lpafit.estimation.filtering.kernels.plan import QUIET, TAKE, TERM, TRUTH
from lpafit.estimation.filtering.predictive import LAW_NAMES
from lpafit.estimation.filtering.setup.space import LongRun, Space, filled
from lpafit.estimation.likelihood import Grower, Point
from lpafit.models.absence import absent
from lpafit.models.batch import factor_of
from lpafit.models.laws import Law

_PATHS, _STEPS = 128, 90  # of the simulation of a stationary state
_REFIT = 12  # the cost of refitting one count, in observations of least squares, for each entry


def drawn(
    space: Space, means: Floats, covs: Floats, thetas: Floats, rng: np.random.Generator
) -> Floats:
    """True states (n, d) from normal beliefs, under one θ or one for each."""
    errors = factor_of(np.nan_to_num(covs)) @ rng.standard_normal((*means.shape, 1))
    z = means + errors[..., 0]
    return np.where(z <= space.zero, 0.0, space.scaled(z, thetas, back=True))


def stepped(
    space: Space, point: Point, states: Floats, places: Ints, rng: np.random.Generator
) -> Floats:
    """The true states (n, d) at `places` (n,), from those a step before."""
    p, theta = space.plan, point.theta
    f = evaluate(space.kernels[0], states, filled(p.inputs[places], p.slots[places], theta))[0]
    factor = factor_of(point.sigma)[p.group[places]]
    if p.animals >= 0:
        moved = Law(LAW_NAMES[p.animals], theta[p.kappa] if p.kappa >= 0 else 0.0).draw(f, rng)
    else:
        errors = (factor @ rng.standard_normal((*f.shape, 1)))[..., 0]
        moved = space.scaled(space.scaled(f, theta) + errors, theta, back=True)
    moved = np.where(factor.any(axis=2), moved, np.maximum(f, 0))
    return np.where(absent(space.model, states), 0.0, moved)


@np.errstate(all="ignore")
def long_run(space: Space, point: Point) -> LongRun | None:
    """Where the paths that live settle, under each run's first conditions; None if they do not."""
    first, theta, rng = space.runs.first, point.theta, stream(0)
    paths, levels = max(16, _PATHS // len(first)), space.levels(theta[None])[0]
    present = np.repeat(~space.counts.gone[0, first], paths, axis=0)
    states, kept = levels * np.exp(rng.normal(0, 0.3, present.shape)) * present, []
    for _ in range(max(_STEPS // space.period, 12)):
        for phase in range(1, space.period + 1):
            places = np.repeat(np.minimum(first + phase, len(space.runs.row) - 1), paths)
            states = stepped(space, point, states, places, rng)
        kept.append(states.reshape(len(first), paths, -1))
    d, kept = len(levels), kept[len(kept) // 3 :]
    found = LongRun(np.ones((len(first), 2, d)), np.zeros((len(first), d, d)))
    for r in np.flatnonzero(space.runs.opening & ~space.counts.gone[0, first].all(axis=1)):
        own = np.array([states[r] for states in kept])
        alive = own.any(axis=2)
        if not np.isfinite(own).all() or alive.sum() < 10 * d:
            return None
        z = space.scaled(own[alive], theta)
        mean, sd = z.mean(axis=0), z.std(axis=0)
        early, late = z[: len(z) // 4], z[-len(z) // 4 :]
        # A state that settles on one value has no spread to judge its drift by.
        usual = early.std(axis=0) + 0.1 * np.diff(
            space.scaled(np.outer([1, 3], levels), theta), axis=0
        )
        if (np.abs(late.mean(axis=0) - early.mean(axis=0)) > 2 * usual).any():
            return None
        found.ends[r] = space.scaled(np.array([mean, mean + sd]), theta, back=True) / levels
        found.correlations[r] = np.nan_to_num(np.corrcoef(z.T))
    return found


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
                found = stepped(space, self.point, found, places, rng)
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
