"""The true states given all the counts, and the counts that they cannot explain."""

from statistics import NormalDist

import numpy as np

from lpafit.engine.lanes import Floats
from lpafit.estimation.filtering.kernels.beliefs import ANIMAL_VARIANCE
from lpafit.estimation.filtering.kernels.plan import SKIP, TAKE, TERM, Counts, Jobs
from lpafit.estimation.filtering.setup.space import Space
from lpafit.estimation.likelihood import Point, Suspect
from lpafit.models.laws import BINOMIAL, LOGNORMAL

_FALSE_ALARM = 0.05  # the chance of any suspect in a sound census
_GRID = np.linspace(0, 1, 32)
_MOST_TRIED = 12  # cells, for each suspect


def smoothed(space: Space, point: Point) -> tuple[Floats, Floats]:
    """The means (places, d) and covariances of the states on the noise scale, by Rauch, Tung and
    Striebel's backward pass."""
    (history, terms), p, d = space.trace(*point), space.plan, point.sigma.shape[-1]
    roles, reads = space.counts.roles[0], space.roles.reads
    means, covs = history.means[:, 1, :d].copy(), history.covs[:, 1, :d, :d].copy()
    expected, spread = history.means[:, 0, :d], history.covs[:, 0, :d, :d].copy()
    # Where an exact count became the state, the error that it was allowed is part of the step.
    for e in np.flatnonzero(p.pinned):
        on, k = roles[:, e] == TERM, p.entry[e]
        if not p.closed[e]:
            spread[on, k, k] += ANIMAL_VARIANCE
        elif (on := on & (history.counting[:, e, 1] > 0)).any():
            spread[on, k, k] = np.maximum(spread[on, k, k], terms[2, on, e])
    restarted = (roles >= TAKE) @ reads | space.counts.gone[0]
    unit = 1 / np.sqrt(np.abs(spread.diagonal(0, 1, 2)) + 1e-14)
    unit = unit[:, :, None] * unit[:, None]
    inverse = np.linalg.pinv(np.nan_to_num(spread * unit), 1e-10, hermitian=True) * unit
    gains = np.where(restarted[:, None], 0.0, history.cross) @ inverse
    for layer in reversed(space.runs.layers()[1:]):
        gain = gains[layer]
        means[layer - 1] += (gain @ (means[layer] - expected[layer])[..., None])[..., 0]
        covs[layer - 1] += gain @ (covs[layer] - spread[layer]) @ gain.swapaxes(1, 2)
    return means, np.where(np.abs(covs) > 1e-14, covs, 0.0)


def _best_value(
    space: Space, point: Point, values: Floats, place: int, e: int
) -> tuple[float, float]:
    """The value of one cell that its run fits best, and twice the gain in log-likelihood."""
    law, column = space.plan.law[e], values[:, e]
    whole, top = law <= BINOMIAL or not (column % 1 > 0).any(), np.nanmax(column)
    positive = law == LOGNORMAL or (space.plan.pinned[e] and not space.roles.mortal)
    least = 0.3 * np.nanmin(column[column > 0]) if positive else min(np.nanmin(column), 0.0)
    roots = np.sqrt(3 * top + 1 - least) * _GRID
    for _ in range(3):
        tries = least + roots**2
        tries = np.append(np.maximum(np.rint(tries), positive) if whole else tries, column[place])
        changed = np.repeat(values[None], len(tries), axis=0)
        changed[:, place, e] = tries
        # Roles stay as they are, or a value could gain by having terms left out.
        roles = np.repeat(space.counts.roles, len(tries), axis=0)
        counts = Counts(changed, roles, np.repeat(space.counts.gone, len(tries), axis=0))
        which = np.arange(len(tries))
        jobs = Jobs(np.full(len(tries), space.runs.run[place]), 0 * which, which)
        llf = space.filter(point.theta[None], point.sigma[None], jobs, counts=counts).llf
        best = int(np.argmax(np.nan_to_num(llf[:-1], nan=-np.inf)))
        low, high = roots[max(best - 1, 0)], roots[min(best + 1, len(roots) - 1)]
        roots = low + (high - low) * _GRID
    return float(tries[best]), float(2 * (llf[best] - llf[-1]))


@np.errstate(all="ignore")
def find_suspects(space: Space, point: Point, most: int) -> list[Suspect]:
    """Worst first; each is put right before the next is sought. A wrong cell shows as a surprise
    at its own census or the next, so those are tried at other values."""
    roles, values = space.counts.roles[0], space.counts.values[0].copy()
    threshold = NormalDist().inv_cdf(_FALSE_ALARM / 2 / (roles != SKIP).sum()) ** 2
    found: list[Suspect] = []
    tried: dict[tuple[int, int], tuple[float, float]] = {}
    runs = np.arange(len(space.runs.first))
    while len(found) <= most:
        terms, counts = np.zeros((3, 1, *values.shape)), space.counts._replace(values=values[None])
        jobs = Jobs(runs, 0 * runs, 0 * runs)
        space.filter(point.theta[None], point.sigma[None], jobs, counts=counts, terms=terms)
        # Twice the log density below what is usual for its column.
        usual = np.where(roles == TERM, terms[0, 0], np.nan)
        usual = np.ma.median(np.ma.masked_invalid(usual), axis=0).filled(0.0)
        surprise = np.where(roles == TERM, 2 * (usual - terms[0, 0]), 0.0)
        following = np.where(space.runs.depth > 0, surprise.max(axis=1), 0.0)
        surprise = np.where(roles == SKIP, 0.0, surprise + 0.7 * np.roll(following, -1)[:, None])
        for cell in np.argsort(-surprise, axis=None, kind="stable")[:_MOST_TRIED]:
            place, e = divmod(int(cell), values.shape[1])
            if surprise[place, e] > threshold / 2 and (place, e) not in tried:
                tried[place, e] = _best_value(space, point, values, place, e)
        gains = {cell: gain for cell, (_, gain) in tried.items() if gain > threshold}
        if not gains:
            break
        place, e = max(gains, key=lambda cell: gains[cell])
        values[place, e], gain = tried[place, e]
        found.append(Suspect(int(space.runs.row[place]), e, float(values[place, e]), gain))
        run = space.runs.run
        tried = {cell: own for cell, own in tried.items() if run[cell[0]] != run[place]}
    return sorted(found, key=lambda suspect: -suspect.gain)
