"""Whether cultures that were kept alike pull the estimates apart more than the model expects.

A culture's pull is how far its residuals move each estimate. Resampling whole cultures measures the
spread of the pulls; resampling residuals gives the spread that the model expects. The test is the
ratio of the two, averaged over the estimates. Unlike fitting each culture apart, it is not misled
by short or slowly changing series.
"""

import numpy as np

from lpafit.diagnostics.linear import Linear
from lpafit.diagnostics.residual_tests import Outcome
from lpafit.engine.lanes import Floats, Ints
from lpafit.engine.workers import stream
from lpafit.estimation.experiment.levels import classes
from lpafit.estimation.optimising.precision import invert
from lpafit.estimation.result import Fit

_ROUNDS, _DRAWS = 10, 200
_ENOUGH = 40  # draws as extreme as the census, after which more change nothing
_FEWEST_ROWS = 3  # in a culture
_MOST_CULTURES, _MOST_ROWS = 300, 20_000  # of a larger census, the first are enough


def spread(fit: Fit, linear: Linear) -> tuple[int, Outcome | None]:
    """How many cultures have a like one, and the test. Its effect is the largest ratio of the
    standard deviations."""
    likelihood, seen = fit._likelihood, ~np.isnan(linear.z[:_MOST_ROWS])
    codes = likelihood.observed.culture.codes[: len(seen)]
    sizes, treatment = np.bincount(codes, seen.any(axis=1)), np.zeros(codes.max() + 1, np.int64)
    treatment[codes] = likelihood.treatment[: len(seen)]
    cultures = np.flatnonzero(sizes >= _FEWEST_ROWS)[:_MOST_CULTURES]
    cultures = cultures[np.bincount(treatment[cultures])[treatment[cultures]] > 1]
    if not len(cultures):
        return 0, None
    alike = treatment[cultures, None] == treatment[cultures]
    rows = [np.flatnonzero(codes == c) for c in cultures]
    moves, z, rng = _moves(fit, linear), np.nan_to_num(linear.z), stream(0)
    # A residual vector stands in for another of its noise group that has the same stages.
    kind = classes([likelihood.observed.group[: len(seen)], *seen.T], len(seen))[0]
    order, many = np.argsort(kind, kind="stable"), np.bincount(kind)
    first = np.cumsum(many) - many
    events, trials, rates = _tallies(fit, cultures)

    def spreads(picks: list[Ints], counted: Floats) -> Floats:
        """(sets, estimates) for sets of residuals, by their rows, and of counted events."""
        pulls = [
            z[chosen].reshape(len(chosen), -1) @ np.concatenate(moves[own])
            for own, chosen in zip(rows, picks, strict=True)
        ]
        found = [_between(np.stack(pulls, axis=1), sizes[cultures].astype(float), alike)]
        found += [_between(counted[..., [r]], trials[:, r], alike) for r in range(len(rates))]
        return np.hstack(found)

    def drawn() -> Floats:
        picks = [
            order[first[kind[own]] + rng.integers(many[kind[own]], size=(_DRAWS, len(own)))]
            for own in rows
        ]
        normal = rng.standard_normal((_DRAWS, *trials.shape))
        return spreads(picks, normal * np.sqrt(trials * rates * (1 - rates)))

    found, expected = spreads([own[None] for own in rows], events[None])[0], drawn()
    if not (on := expected.mean(axis=0) > 1e-12 * np.append(_totals(moves), 0 * rates)).any():
        return len(cultures), None
    for last in reversed(range(_ROUNDS)):
        usual = expected[:, on].mean(axis=0)
        ratios = found[on] / usual
        above = ((expected[:, on] / usual).mean(axis=1) >= ratios.mean()).sum()
        if above >= _ENOUGH or not last:
            break
        expected = np.vstack([expected, drawn()])
    pvalue = (1 + above) / (1 + len(expected))
    return len(cultures), Outcome(ratios.mean(), pvalue, np.sqrt(ratios.max()))


def _moves(fit: Fit, linear: Linear) -> Floats:
    """(rows, columns, estimates) how far a standardised residual of 1 moves each estimate."""
    sd = linear.sd[..., None]
    if fit._likelihood.objective.is_likelihood:
        slopes = weighted = linear.slopes / sd
    else:
        slopes, weighted = linear.slopes, linear.slopes * np.where(np.isinf(sd), 0, sd)
    if not slopes.size:
        return slopes
    flat = np.concatenate(slopes)
    return np.asarray(weighted @ invert(flat.T @ flat)[0])


def _totals(moves: Floats) -> Floats:
    """Each estimate's variance."""
    return np.asarray((moves**2).sum(axis=(0, 1)))


def _tallies(fit: Fit, cultures: Ints) -> tuple[Floats, Floats, Floats]:
    """The events and the trials (cultures, rates) of the counted rates, and their estimates."""
    design = fit._likelihood.design
    rates = [s for s, slot in enumerate(design.slots) if slot.tally]
    found = np.zeros((len(cultures), len(rates), 2))
    for i, c in enumerate(cultures if rates else ()):
        name = fit._likelihood.observed.culture.names[c]
        own = np.array(design.culture.names)[design.culture.codes] == name
        found[i] = design.tallies(own.astype(np.int64))[rates]
    return found[..., 0], found[..., 1], fit._point.theta[rates]


def _between(pulls: Floats, sizes: Floats, alike: np.ndarray) -> Floats:
    """For pulls (sets, cultures, estimates): the sum of their squared departures from their
    treatment's, of which each has a share by its size."""
    shares = alike * (sizes / np.maximum(alike @ sizes, 1e-300))[:, None]
    return np.asarray(((pulls - shares @ pulls) ** 2).sum(axis=1))
