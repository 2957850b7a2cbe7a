"""A census as the growth of whole populations, with no model of how growth depends on density."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from lpafit.census.table import AFTER
from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.estimation.experiment.design import Design
from lpafit.estimation.likelihood import Likelihood
from lpafit.models.absence import absent_sets

_MOST_INTERVALS = 20_000  # of a larger census, the first are enough
_HARMONICS = 3  # of the model's period


@dataclass(frozen=True, eq=False, kw_only=True)
class Growth:
    """One population's log totals. Arrays have a row for each interval between two censuses."""

    columns: list[int]  # of the observations, which add up to the total
    start: Floats
    end: Floats
    floor: float  # what stands for the logarithm of 0; -inf if there is no zero
    steps: Floats  # more than 1 across a gap
    follows: Flags  # whether it starts where the interval before it ended
    treatment: Ints
    drivers: Floats  # (n, any) what may change the growth of a step without density dependence
    others: Floats  # (n, any) the totals of the other populations

    def __len__(self) -> int:
        return len(self.start)

    @cached_property
    def first(self) -> Ints:
        """The first interval of each one's series."""
        return np.maximum.accumulate(np.where(self.follows, 0, np.arange(len(self))))


def populations(likelihood: Likelihood) -> list[list[int]]:
    """The columns of each species: stages that can be absent only together are one.

    The stages of a matrix model pull one another back towards a stable structure, which in any
    one of them would look like density dependence.
    """
    model, observed = likelihood.design.model, likelihood.observed
    label = {name: k for k, name in enumerate(observed.columns)}
    for flags in absent_sets(model):
        joined = {label[name] for name in np.array(model._states)[flags] if name in label}
        label = {name: min(joined) if k in joined else k for name, k in label.items()}
    found: dict[int, list[int]] = {}
    for k, name in enumerate(observed.columns):
        if name not in model._definition.copies and (observed.values[:, k] > 0).any():
            found.setdefault(label[name], []).append(k)
    return [own for own in found.values() if observed.fitted[:, own].any()]


def growths(likelihood: Likelihood) -> list[Growth]:
    """The growth of each population."""
    table, every = likelihood.design.census.table, populations(likelihood)
    counts = table[list(likelihood.observed.columns)].to_numpy(dtype=float, na_value=np.nan)
    counts = counts / _effort(likelihood)
    totals = [counts[:, own].sum(axis=1) for own in every]
    return [
        _growth(likelihood, own, counts[:, own], totals[:p] + totals[p + 1 :])
        for p, own in enumerate(every)
    ]


def _effort(likelihood: Likelihood) -> Floats:
    """(rows, columns) a detection that a column gives, over its mean; otherwise 1. Counts that
    rise and fall with the effort would look as if they returned to a level."""
    table, given = likelihood.design.census.table, likelihood.design.options.detection
    found = np.ones((len(table), len(likelihood.observed.columns)))
    for k, name in enumerate(likelihood.observed.columns):
        if (column := given.get(name) if isinstance(given, dict) else given) in table:
            shares = table[column].astype(float).where(lambda share: share > 0)
            found[:, k] = shares / shares.mean()
    return found


def _growth(
    likelihood: Likelihood, columns: list[int], counts: Floats, others: list[Floats]
) -> Growth:
    design, total = likelihood.design, counts.sum(axis=1)
    # Without density dependence a species grows alike, whatever others are with it.
    conditions = [own.at for own in likelihood.treatments]
    place = {
        name: conditions.index(own.at) for own in likelihood.treatments for name in own.cultures
    }
    treatment = design.census.table["culture"].astype(str).map(place).fillna(-1).to_numpy(int)
    dropped = (treatment < 0) | ((total == 0) & design.options.drop_zeros)
    source, target = _intervals(design, np.where(dropped, np.nan, total))
    follows = source == np.append(-1, target[:-1])[: len(source)]
    if design.census.pairs and len(source) and (total[source[1:]] == total[target[:-1]]).all():
        follows[1:] = True  # the pairs were cut from one series
    least = total[total > 0].min(initial=np.inf) / 2
    start, end = (np.log(np.maximum(total[rows], least)) for rows in (source, target))
    steps = np.maximum(np.diff(design.transitions.clock[[source, target]], axis=0)[0], 1.0)
    drivers = [*_conditions(design)[source].T, *_structure(counts[source], end - start, steps)]
    return Growth(
        columns=columns,
        start=start,
        end=end,
        floor=float(np.log(least)) if (total[target] == 0).any() else -np.inf,
        steps=steps,
        follows=follows,
        treatment=np.unique(treatment[source], return_inverse=True)[1],
        drivers=_centred(drivers, len(source)),
        others=_centred([other[source] for other in others], len(source)),
    )


def _intervals(design: Design, total: Floats) -> tuple[Ints, Ints]:
    """The rows that each interval joins, from a population's arrival to its end."""
    table = design.census.table
    fresh = np.diff(pd.factorize(table["culture"])[0], prepend=-1) != 0
    if AFTER in table:
        fresh |= table[AFTER].to_numpy(dtype=bool)
    series, rows = np.cumsum(fresh), np.flatnonzero(~np.isnan(total))
    alive = pd.Series(total[rows] > 0).groupby(series[rows])
    so_far = alive.cumsum().to_numpy()
    present = (total[rows] > 0) | ((so_far > 0) & (so_far < alive.transform("sum").to_numpy()))
    kept = present[:-1] & (series[rows[:-1]] == series[rows[1:]])
    return rows[:-1][kept][:_MOST_INTERVALS], rows[1:][kept][:_MOST_INTERVALS]


def _conditions(design: Design) -> Floats:
    """(rows, any) the covariates, settings and season of the step that leaves each row."""
    known, phase = design.inputs[:, :-1], design.inputs[:, -1]
    harmonics = np.arange(1, min(design.model.period // 2, _HARMONICS) + 1)
    angles = 2 * np.pi * np.outer(phase, harmonics) / design.model.period
    columns = np.hstack([known, np.cos(angles), np.sin(angles)]).round(12)
    found = np.full((len(design.census.table), columns.shape[1]), np.nan)
    found[design.transitions.source] = columns
    return found


def _structure(counts: Floats, growth: Floats, steps: Floats) -> list[Floats]:
    """The stages' shares, and the growth that a matrix model would get from them."""
    alive = counts.sum(axis=1) > 0
    if counts.shape[1] == 1 or not alive.any():
        return []
    shares = np.full(counts.shape, np.nan)
    shares[alive] = counts[alive] / counts[alive].sum(axis=1, keepdims=True)
    factors = np.exp(growth / steps)[alive]
    # Weighted, since the errors of a growth factor are in proportion to it.
    weights = np.linalg.lstsq(shares[alive] / factors[:, None], np.ones(len(factors)))[0]
    return [*shares.T[1:], np.log(np.maximum(shares @ weights, factors.min()))]


def _centred(columns: list[Floats], n: int) -> Floats:
    """(n, any) those that vary, standardised; a blank stands at the mean."""
    found = [
        np.nan_to_num((column - seen.mean()) / seen.std())
        for column in columns
        if len(seen := column[~np.isnan(column)]) and np.ptp(seen) > 0
    ]
    return np.reshape(found, (len(found), n)).T
