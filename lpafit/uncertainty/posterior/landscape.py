"""The lie of the posterior before it is sampled: its optima, and whether its mass is finite."""

import math

import numpy as np

from lpafit.engine.lanes import Floats
from lpafit.estimation.optimising.objective import Objective, Solution
from lpafit.estimation.optimising.optima import distinct
from lpafit.estimation.optimising.precision import runs_off
from lpafit.estimation.result import Fit
from lpafit.uncertainty.posterior.density import Posterior

_REACH = 12.0  # a drop in log density small enough to hold mass, or for walkers to get out along
_MOST_OPTIMA = 8
_SURE = 10.0  # standard errors from 0, beyond which an estimate is on no ridge to infinity
_STRIDE, _STRIDES = 3.0, 9  # a ridge is followed to some ten thousand times its start
_FALLING = 0.5  # the least power of the distance by which a finite tail's mass is seen to fall


def optima(fit: Fit, posterior: Posterior) -> Floats:
    """θ at every optimum that may hold a share of the posterior, the fit's own first.

    The fit's rivals are not enough: a lower optimum may be broader, or favoured by a prior.
    """
    objective = posterior.objective
    own = Solution(posterior.base, float(objective.losses(posterior.base[None])[0]), True)
    found = [objective.solve(theta) for theta in fit._optima[1:]]
    if not fit.unidentified:  # or else every point of a ridge would pass for one
        found += [one for one in fit._likelihood.search(objective, own.theta) if one.converged]
    # Given the least loss, the fit's own leads, and stands for any that are the same as it.
    leader = own._replace(loss=min(one.loss for one in [own, *found]) - 1)
    found = [own, *distinct(objective, [leader, *found])[1:]]
    thetas, losses = np.array([one.theta for one in found]), np.array([one.loss for one in found])
    with_prior = losses - posterior.log_prior(thetas)
    kept = (losses < losses.min() + _REACH) | (with_prior < with_prior.min() + _REACH)
    kept[0] = True
    return np.asarray(thetas[kept][:_MOST_OPTIMA])


def improper(fit: Fit, posterior: Posterior, thetas: Floats, sizes: Floats) -> tuple[str, ...]:
    """The estimates with a flat prior in which the posterior has no end, seen from the optima."""
    objective, found = posterior.objective, []
    plateau, errors = runs_off(objective, posterior.base, _REACH), fit.bse.to_numpy()
    # A prior may end a ridge at its best, and leave another along which that estimate stays put.
    views = [objective]
    if posterior.priors:
        views.append(objective.holding(np.isin(np.arange(len(objective)), list(posterior.priors))))
    for a, name in enumerate(objective.names):
        ends = {-1: objective.lower[a], 1: objective.upper[a]}
        signs = [sign for sign, end in ends.items() if math.isinf(end)]
        if a in posterior.priors or not signs or objective.dispersion[a]:
            continue
        level = plateau[a] or (name in fit.unidentified and not posterior.priors)
        ridges = (
            _endless(posterior, view, theta, a, sign * max(abs(theta[a]), sizes[a]), sizes)
            for theta in thetas
            for sign in signs
            for view in views
        )
        if level or (not abs(posterior.base[a]) > _SURE * errors[a] and any(ridges)):
            found.append(name)
    return tuple(found)


def _endless(
    posterior: Posterior, view: Objective, theta: Floats, a: int, step: float, sizes: Floats
) -> bool:
    """Whether the ridge that entry a's profile follows from θ keeps its height and its mass."""

    def depth(at: Floats) -> float:
        return float(view.losses(at[None])[0] - posterior.log_prior(at[None])[0])

    held, path = view.holding(a), [posterior.allowed(theta)]
    floor = min(depth(posterior.allowed(posterior.base)), depth(path[0]))
    for k in range(_STRIDES):
        guesses = _onward(held, path, a, theta[a] + step * _STRIDE**k)
        path.append(held.solve(guesses[np.argmin(held.losses(guesses))]).theta)
        if not depth(path[-1]) < floor + _REACH:
            return False
    # A ridge that narrows fast enough holds a finite mass, however level it is.
    near, far = (_log_width(held, at, sizes) - depth(at) for at in (path[-3], path[-1]))
    return bool(far - near > -2 * (1 + _FALLING) * math.log(_STRIDE))


def _onward(objective: Objective, path: list[Floats], a: int, value: float) -> Floats:
    """Guesses at the ridge's next point: level, straight on, and as a power of entry a."""
    last, before = path[-1], path[-2:][0]
    with np.errstate(all="ignore"):
        straight = last + (last - before) * (value - last[a]) / (last[a] - before[a])
        power = last * (last / before) ** (np.log(value / last[a]) / np.log(last[a] / before[a]))
    guesses = np.array([last, straight, power])
    guesses = np.where(np.isfinite(guesses) & objective.free, guesses, last)
    guesses[:, a] = value
    return np.clip(guesses, objective.lower, objective.upper)


def _log_width(objective: Objective, theta: Floats, sizes: Floats) -> float:
    """Of the ridge across the free entries, none of which is vaguer than its own size."""
    free = objective.free
    scale = np.maximum(np.abs(theta), sizes)[free]
    curvature = np.nan_to_num(objective.evaluate(theta).curvature[np.ix_(free, free)])
    values = np.linalg.eigvalsh(curvature * scale * scale[:, None])
    return float(np.log(scale).sum() - 0.5 * np.log1p(np.maximum(values, 0)).sum())
