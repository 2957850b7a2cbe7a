"""The null distribution of a likelihood ratio: when chi-square is doubtful, and how to simulate."""

from dataclasses import dataclass

import numpy as np

from lpafit.common.text import listing
from lpafit.engine.lanes import LANES, Flags, Floats
from lpafit.engine.workers import stream
from lpafit.estimation.inference.nesting import Embedding
from lpafit.estimation.likelihood import Grower
from lpafit.estimation.optimising.objective import Objective
from lpafit.estimation.optimising.precision import invert
from lpafit.estimation.result import Fit

_LARGEST_SIZE = 0.06  # of a chi-square test at 5%
_FEWEST_FREEDOM = 20
_FEWEST_INDEPENDENT = 20  # counts, for each level of a parameter


def doubts(restricted: Fit, full: Fit, embedding: Embedding) -> list[str]:
    """Each reason not to trust chi-square here, as a clause."""
    objective, found = full._likelihood.objective, []
    names, value = np.array(objective.names, dtype=object), embedding.value
    edge = (embedding.source < 0) & ((value == objective.lower) | (value == objective.upper))
    edge &= objective.free
    on_edge = [*names[edge[: len(names)]], *restricted.at_bound]
    if edge[len(names) :].any():
        on_edge.append("a variance")
    if on_edge:
        found.append(f"the restricted fit has {listing(on_edge)} at a bound")
    if len(lost := names[undetermined(restricted, full, embedding)[: len(names)]]):
        found.append(f"{listing(lost)} cannot be identified")
    if len(full._optima) > 1:
        found.append("the full fit has several optima")
    if _too_few(restricted, full):
        found.append("there are few observations for each estimate")
    if _persistent(restricted, full):
        found.append("the restricted model is near a random walk, or slow to forget its past")
    return found


def undetermined(restricted: Fit, full: Fit, embedding: Embedding) -> Flags:
    """The full fit's entries that the data do not identify, or would not if the restriction held:
    a carrying capacity means nothing once the growth rate is 0."""
    objective = full._likelihood.objective
    found = np.zeros(len(objective), bool)
    found[: len(objective.names)] = np.isin(objective.names, full.unidentified)
    curvature = objective.evaluate(embedding.of(restricted._point.theta[None])[0]).curvature
    on = objective.free & ~objective.switching
    on[len(full._likelihood.design.slots) :] = False
    if on.any() and np.isfinite(own := curvature[np.ix_(on, on)]).all():
        found[on] |= invert(own)[1]
    return found | (objective.switching & objective.free & (embedding.source < 0))


def _too_few(restricted: Fit, full: Fit) -> bool:
    """By Bartlett's factor for a linear model, by which the statistic is too large."""
    from scipy.special import chdtrc, chdtri

    df = full._size - restricted._size
    factor = 1 + (restricted._size + df / 2) / full.nobs
    size = chdtrc(df, chdtri(df, 0.05) / factor)
    return bool(size > _LARGEST_SIZE or full._freedom.min(initial=np.inf) < _FEWEST_FREEDOM)


def _persistent(restricted: Fit, full: Fit) -> bool:
    """Whether the restricted model's counts are worth only a few independent ones.

    That is asked of its replicates, since the walks that chi-square wrongly rejects are the very
    ones that look steady. A walk of any length is worth under two.
    """
    observed = restricted._likelihood.observed
    if (observed.previous < 0).all():
        return False
    source = restricted._likelihood.grower(restricted._point)
    count = max(source.chunks(LANES)[0][1], LANES // 4)
    counts = np.nan_to_num(source.grow(stream(0), count), nan=np.inf)
    ranks = counts.argsort(axis=0, kind="stable").argsort(axis=0)
    varies = counts.min(axis=0) < counts.max(axis=0)
    parameters = [slot.parameter for slot in full._likelihood.design.slots]
    levels = max(map(parameters.count, parameters), default=1)
    for k, on in enumerate((observed.fitted & varies).T):
        if on.any():
            own = ranks[:, on, k]
            if own.var() < _FEWEST_INDEPENDENT * levels * own.mean(axis=1).var():
                return True
    return False


@dataclass(frozen=True, eq=False, kw_only=True)
class Null:
    """Grows censuses from the restricted fit, and fits both models to each."""

    source: Grower
    theta: Floats  # the restricted estimates
    small: Objective
    large: Objective
    embedding: Embedding
    flat: Flags  # the entries of the full θ that may drift without end
    # Other starts for the full model. The census had a global search, and so must a replicate.
    starts: Floats
    seed: int


def statistics(null: Null, number: int, count: int) -> Floats:
    """(count, 2) each replicate's statistic, or NaN; and 1 if both its fits converged."""
    rng, small, large = stream(null.seed, number), null.small, null.large
    replicates, starts = null.source.grow(rng, count), np.tile(null.theta, (count, 1))
    rates = large.tallies[:, 1] > 0
    if not rates.any():
        return _ratios(null, small, large, replicates, starts)
    events, found = large.draw_events(null.embedding.of(starts)[0], rng, count), []
    for i in range(count):
        fine = np.column_stack([events[i], large.tallies[:, 1]])
        coarse = np.zeros_like(small.tallies)
        np.add.at(coarse, null.embedding.source[rates], fine[rates])
        own = small.with_tallies(coarse)
        start = own.with_rates(starts[i])[None]
        found.append(_ratios(null, own, large.with_tallies(fine), replicates[i : i + 1], start))
    return np.concatenate(found)


def _ratios(
    null: Null, small: Objective, large: Objective, replicates: Floats, starts: Floats
) -> Floats:
    flat = np.zeros(len(small), bool)
    flat[null.embedding.source[null.flat & (null.embedding.source >= 0)]] = True
    restricted = small.refit(replicates, starts)
    if flat.any() and not restricted.converged.all():
        restricted = small.refit(replicates, restricted.thetas, flat)
    tries = [large.refit(replicates, null.embedding.of(restricted.thetas))]
    for start in null.starts:
        tries.append(large.refit(replicates, np.tile(large.with_rates(start), (len(starts), 1))))
    least = np.fmin.reduce([one.losses for one in tries])
    # Along a flat direction a search never settles, but the loss that it reaches is right.
    settled = np.any([one.converged for one in tries], axis=0) | null.flat.any()
    with np.errstate(invalid="ignore"):
        found = 2 * (restricted.losses - least)
    usable = restricted.converged & np.isfinite(found)
    return np.column_stack([np.where(usable, np.maximum(found, 0), np.nan), usable & settled])
