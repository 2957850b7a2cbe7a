"""The global search: guesses scaled to the counts, and starts along the split between the noise of
the process and that of the counting, each of whose ends often holds an optimum."""

import math
from dataclasses import replace

import numpy as np

from lpafit.engine.lanes import Flags, Floats
from lpafit.engine.workers import stream
from lpafit.estimation.experiment.design import Design, typical_values
from lpafit.estimation.filtering.objective import FilterLoss, solutions
from lpafit.estimation.filtering.solver import Minima
from lpafit.estimation.optimising.guesses import CANDIDATES, guesses
from lpafit.estimation.optimising.objective import Solution
from lpafit.estimation.optimising.optima import mirrors
from lpafit.estimation.optimising.precision import invert
from lpafit.estimation.options import KAPPA, parameter_of
from lpafit.models.entries import Parameter

_SAMPLE = 300  # places, on about which many the guesses and first steps are judged
_STARTS, _HIDDEN_STARTS = 4, 12  # the best guesses; hidden cycles have many more optima
_NEEDLE = 1e4  # times the information that there is with some process noise
_LUCK = 0.6  # in log-likelihood, for each count
_STILL = 0.02  # of the usual size of a process noise, below which it is as good as none
_PROFILES = 3
_REACH, _USUAL_REACH = np.linspace(10, 0.25, 40), 4.5  # standard errors
_EDGE = 1e-3  # a share of an estimate, within which the end of stability is a bound
_FOLLOWED = 5  # of the rough optima
_BEHIND = 6.0  # in log-likelihood: a rough optimum that is further behind is dropped


def plain_start(design: Design, objective: FilterLoss) -> Floats:
    """θ with the model's own starting values, and noises of about half the counts' spread."""
    theta = objective.magnitudes.copy()
    own = np.flatnonzero(objective.errors[: len(design.slots)] < 0)
    theta[own] = typical_values(design)[own]
    below = np.tril(objective.space.spreads + 1, -1)
    theta[below[below > 0] - 1] = 0.0
    return objective.with_rates(np.clip(theta, objective.lower, objective.upper))


def _candidates(design: Design, objective: FilterLoss, base: Floats) -> Floats:
    model, rng = design.model, stream(0)
    count = float(objective.space.levels(base[None]).mean())
    ratio = count / (float(np.mean([s.start for s in model._definition.stages.values()])) or 1.0)
    drawn = {name: guesses(p, ratio, count, rng) for name, p in model.parameters.items()}
    shares = guesses(Parameter(start=0.5, min=0.0, max=math.inf), ratio, count, rng)
    found = np.tile(base, (CANDIDATES, 1))
    for a, name in enumerate(objective.names):
        if not objective.free[a] or objective.errors[a] >= 0:
            continue
        if a < len(design.slots):
            found[:, a] = drawn[design.slots[a].parameter]
        elif name != KAPPA:
            # A detection is most often a share, but an index can have any scale.
            found[:, a] = np.where(np.arange(CANDIDATES) % 2, shares, base[a])
    return np.clip(found, objective.lower, objective.upper)


def _sample(objective: FilterLoss) -> FilterLoss:
    """The loss of a few runs, evenly spread, among which every entry of θ has its say."""
    space, runs = objective.space, np.flatnonzero(objective.times)
    stride = max(1, round(space.runs.length[runs].sum() / _SAMPLE))
    chosen = np.zeros(len(objective.times), bool)
    chosen[runs[::stride]] = True
    for own in space.depends & (objective.times > 0):
        if own.any() and not (own & chosen).any():
            chosen[np.argmax(own)] = True
    return replace(objective, times=objective.times * chosen, tilt=None)


def _unlike(found: Minima, most: int, behind: float) -> Floats:
    """The best θ, without those whose losses show them to be the same."""
    order = np.argsort(found.loss, kind="stable")
    order = order[found.loss[order] < found.loss[order[0]] + behind]
    return np.asarray(found.x[order[np.diff(found.loss[order], prepend=-np.inf) > 0.01][:most]])


def _far_along(objective: FilterLoss, theta: Floats, size: int) -> tuple[Floats, Floats]:
    """Points a few standard errors either way along the profile of each of the first `size`
    entries. With the process noise small, another optimum often lies out there. And the last
    points before the loss ends, as it does where a stationary model stops being stable."""
    on = np.flatnonzero((objective.free & (objective.errors < 0))[:size])
    covariance = invert(objective.evaluate(theta).curvature[np.ix_(on, on)])[0]
    errors = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    alike = np.tril(np.abs(covariance / errors / errors[:, None]) > 0.95, -1).any(axis=1)
    steps = (covariance / errors[:, None])[~alike][:_PROFILES]
    tries = np.tile(theta, (2 * len(steps), len(_REACH), 1))
    tries[..., on] += _REACH[:, None] * np.vstack([steps, -steps])[:, None]
    tries = np.clip(tries, objective.lower, objective.upper)
    finite = np.isfinite(objective.losses(tries.reshape(-1, len(theta)))).reshape(tries.shape[:2])
    usual, each = np.argmax(finite & (_REACH <= _USUAL_REACH), axis=1), np.arange(len(tries))
    walled = finite.any(axis=1) & ~finite[:, 0]
    return tries[each, usual], tries[each, np.argmax(finite, axis=1)][walled]


def _still(objective: FilterLoss, theta: Floats) -> Flags:
    """The entries of the process noise that are as good as none."""
    return objective.process_noise & (np.abs(theta) < _STILL * objective.magnitudes)


def _along_split(objective: FilterLoss, thetas: Floats, base: Floats, size: int) -> Floats:
    """From each θ, the rough optima with no counting error, and with little process noise."""
    error = objective.free & (objective.errors >= 0)
    noise = objective.free & objective.process_noise
    if not noise.any():
        return thetas[:0]
    far, last = _far_along(objective, thetas[0], size)
    if not error.any():
        return np.where(noise, 0.3 * base, far)
    exact = np.where(error, objective.lower, np.where(noise, base, thetas))
    if objective.space.period and _still(objective, thetas[0])[noise].all():
        # A stationary state with no noise stays put, and shows nothing of where stability ends.
        last = _far_along(objective, _rough(objective, exact[:1], error[None], 6).x[0], size)[1]
    smooth = np.where(noise, 0.2 * base, np.where(error, 2 * base, np.vstack([thetas, far])))
    smooth = np.vstack([smooth, np.where(noise, 0.03 * base, np.where(error, 2 * base, last))])
    held = np.repeat([error, noise], [len(exact), len(smooth)], axis=0)
    return _rough(objective, np.vstack([exact, smooth]), held, steps=6).x


def _rough(
    objective: FilterLoss, starts: Floats, held: Flags | None = None, steps: int = 12
) -> Minima:
    return objective.solve_all(starts, tolerance=1e-2, steps=steps, held=held)


def without_needles(objective: FilterLoss, found: list[Solution]) -> list[Solution]:
    """The solutions, less any that fit by chance. With no process noise a chaotic map has so many
    orbits that one may follow the counts, in a peak that is far too narrow to mean anything."""
    noise = objective.process_noise
    named = ~noise & (objective.errors < 0)

    def is_needle(theta: Floats) -> bool:
        if not noise.any() or not _still(objective, theta)[noise].all():
            return False
        noisier = np.where(noise, 0.2 * objective.magnitudes, theta)
        sharp, usual = (np.diag(objective.evaluate(own).curvature) for own in (theta, noisier))
        return bool((sharp > _NEEDLE * usual)[named].any())

    if len(found) < 2:
        return found
    kept = [one for one in found if not is_needle(one.theta)]
    # Counts that truly have no process noise are fitted far better by it than chance could.
    reach = _LUCK * objective.space.counts.values.size
    return kept if kept and kept[0].converged and kept[0].loss < found[0].loss + reach else found


def at_edge(objective: FilterLoss, theta: Floats) -> tuple[Flags, Floats]:
    """The entries that have come to where a linear model stops being stable, and θ with those far
    enough inside that rounding cannot take it over. If the noise vanishes on the way to that edge,
    the stationary variance stays finite, and the likelihood may rise to the end."""
    space = objective.space
    found = objective.free & ~objective.process_noise & (objective.errors < 0)
    if not (space.period and space.linear and _still(objective, theta).any()):
        return np.zeros_like(found), theta
    moves = np.diag(_EDGE * np.abs(theta))[found]
    tries = np.clip(np.vstack([theta + moves, theta - moves]), objective.lower, objective.upper)
    above, below = np.isinf(objective.losses(tries)).reshape(2, -1)
    inside = theta + _EDGE * (1.0 * below - above) @ moves
    found[found] = above | below
    return found, np.clip(inside, objective.lower, objective.upper)


def search(design: Design, objective: FilterLoss, base: Floats) -> list[Solution]:
    """Where the search's starts end, best first. Entries that are not free stay as in `base`."""
    space, sample = objective.space, _sample(objective)
    plain = np.where(objective.free, plain_start(design, objective), base)
    own, given = base.copy(), design.options.start
    for a, name in enumerate(objective.names):
        if objective.free[a]:
            own[a] = given.get(name, given.get(parameter_of(name), base[a]))
    candidates = _candidates(design, objective, plain)
    hidden = not space.roles.reads[space.roles.direct, : len(design.model.stages)].any(axis=0).all()
    best = np.argsort(sample.losses(candidates), kind="stable")
    best = best[: _HIDDEN_STARTS if hidden else _STARTS]
    rough = _rough(sample, np.unique([own, plain, *candidates[best]], axis=0))
    if not np.isfinite(rough.loss).any():
        return []
    leading = _unlike(rough, _FOLLOWED, 5 * _BEHIND)
    images = np.reshape(mirrors(sample, leading[0], 2), (-1, len(base)))
    starts = np.vstack([leading, images])
    thinned = sample.times.sum() < objective.times.sum()
    if not thinned or (objective.errors >= 0).any():
        starts = np.vstack([starts, _along_split(sample, leading[:2], plain, len(design.slots))])
    if thinned:
        starts = _unlike(_rough(sample, starts), _FOLLOWED, 2 * _BEHIND)
        starts = np.vstack([starts, own]) if given else starts
        starts = _unlike(_rough(objective, starts), _FOLLOWED, _BEHIND)
    starts = sample.upright(starts)
    found = solutions(objective.solve_all(starts, tolerance=1e-5, behind=_BEHIND))
    if objective.tilt is None:
        found = [one._replace(theta=objective.upright(one.theta[None])[0]) for one in found]
    return sorted((one for one in found if math.isfinite(one.loss)), key=lambda one: one.loss)
