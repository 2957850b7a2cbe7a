"""Density dependence against a random walk with drift (Dennis and Taper 1994).

The growth of each population's total is regressed on its size, and the t of that slope is set
beside those of simulated walks. It rests on the census alone, so it costs the same for any model.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from lpafit.common.text import listing
from lpafit.diagnostics.growth import Growth, growths
from lpafit.diagnostics.residual_tests import t_of
from lpafit.engine.lanes import Floats
from lpafit.engine.workers import stream
from lpafit.estimation.options import parameter_of
from lpafit.estimation.result import Fit

_ROUNDS, _WALKS = 10, 200  # the simulations stop after the round that settles the verdict
_ENOUGH = 50  # walks as extreme as the census; the p-value is then good to a seventh of itself
# With this many intervals the walks' statistic is near normal, and none lies so many sd out.
_MANY, _BEYOND = 100, 5.0
_LONG = 50  # intervals
_FREEDOM = 3  # the fewest residual degrees of freedom that are tested
_ERROR_SHARES = np.linspace(0, 1, 21)  # of the variance of a step's growth
_TRIALS = 2_000  # counts drawn to measure a fit's counting error
_COLUMNS = ["population", "n", "statistic", "pvalue", "shown", "error", "pvalue_with_error"]


class DensityDependence(NamedTuple):
    """The test's table, and its meaning in words."""

    table: pd.DataFrame
    shown: bool  # in every population
    verdict: str
    caveat: str  # where it is shown, but counting error could have faked it; otherwise empty


class _Walk(NamedTuple):
    """A random walk of the log total."""

    drift: Floats  # over each interval
    sd: float  # of one step
    error: float  # the sd of a log count


# Diagnostics, classifications, forecasts and the report all ask.
_TESTED: WeakKeyDictionary[Fit, dict[float, DensityDependence]] = WeakKeyDictionary()


def density_dependence(fit: Fit, *, alpha: float = 0.05) -> DensityDependence:
    """Test each population of a fit's census, with a fixed seed. It never raises.

    The walk has the counting error that the fit has. If that is none, a second p-value allows
    for as much as the census could hold, since an error in a count looks like a return from it.
    """
    known = _TESTED.setdefault(fit, {})
    if alpha not in known:
        known[alpha] = _tested(fit, alpha)
    return known[alpha]


def _tested(fit: Fit, alpha: float) -> DensityDependence:
    likelihood, rows = fit._likelihood, []
    alpha = max(alpha, 2 / (_ROUNDS * _WALKS))  # a smaller p-value cannot be measured
    for p, growth in enumerate(growths(likelihood)):
        name = " + ".join(likelihood.observed.columns[k] for k in growth.columns)
        test, rng = _Regression.of(growth, _lags(fit)), stream(0, p)
        statistic = pvalue = error = with_error = math.nan
        if test is not None:
            statistic = float(test.statistics(growth.start[None], growth.end[None])[0])
        if test is not None and not math.isnan(statistic):
            walk = test.walk(_counting_error(fit, growth, rng))
            pvalue = with_error = test.pvalue(statistic, walk, rng)
            if likelihood.counts_are_true and pvalue <= alpha:
                walk = test.walk(None)
                with_error = max(test.pvalue(statistic, walk, rng), pvalue)
            error = walk.error
        rows.append((name, len(growth), statistic, pvalue, pvalue <= alpha, error, with_error))
    table = pd.DataFrame(rows, columns=_COLUMNS).astype({"shown": bool})
    shown = bool(len(table) and table["shown"].all())
    caveat = _caveat(table[table["pvalue_with_error"] > alpha]) if shown else ""
    return DensityDependence(table, shown, _verdict(table, likelihood.design.census.pairs), caveat)


def _lags(fit: Fit) -> int:
    """How many steps back the model looks."""
    definition = fit.model._definition
    own_copies = definition.copies - set(definition.lags)
    return max((back for _, back in definition.lags.values()), default=0) + len(own_copies)


def _counting_error(fit: Fit, growth: Growth, rng: np.random.Generator) -> float | None:
    """The sd of a log total under the fit's counting error; None if it must be estimated anew.

    An error whose size was fitted along with density dependence is too small for a random walk.
    Uncounted stages disturb a total much as an error does, as may a column that [observe] reads.
    """
    likelihood, point, model = fit._likelihood, fit._point, fit.model
    if likelihood.counts_are_true:
        return 0.0
    design = likelihood.design
    varying = {*(slot.parameter for slot in design.slots), *design.census.table.columns}
    of_counting = [name for name in likelihood.objective.names if "." in parameter_of(name)]
    hidden = set(model.stages) - set(likelihood.observed.columns) - model._definition.copies
    if of_counting or varying & model._definition.observe_only or hidden:
        return None
    setting = fit._setting(likelihood.treatments[0].name)

    def totals(states: Floats) -> Floats:
        counts = likelihood.as_counted(states, point, setting, rng)
        return np.asarray(counts[:, growth.columns].sum(axis=1))

    states = np.tile(np.maximum(setting.start, 1e-3 * np.max(setting.start)), (_TRIALS, 1))
    if not (typical := totals(states).mean()) > 0:
        return None
    states *= np.resize(np.exp(growth.start), _TRIALS)[:, None] / typical
    least = np.exp(growth.start.min()) / 2
    one, other = (np.log(np.maximum(totals(states), least)) for _ in range(2))
    return float(np.sqrt(np.mean((one - other) ** 2) / 2))


@dataclass(frozen=True, eq=False)
class _Regression:
    """Growth on size, with each interval weighted by its length."""

    growth: Growth
    basis: Floats  # (n, rank) orthonormal, of the treatments' drifts and the drivers
    # The alternatives: a basis, and how many earlier growth rates are allowed for beside it.
    views: list[tuple[Floats, int]]

    @classmethod
    def of(cls, growth: Growth, lags: int) -> "_Regression | None":
        """None if there are too few intervals."""
        from scipy.linalg import orth

        if len(growth) < _FREEDOM + 2:
            return None
        drifts = np.eye(growth.treatment.max() + 1)[growth.treatment]
        known = np.hstack([drifts, growth.drivers]) * np.sqrt(growth.steps)[:, None]
        basis = orth(known, rcond=1e-9)
        views = [(basis, 0)]
        if growth.others.size:
            # Regulation through another species acts at once, or shows as a delay.
            views.append((orth(np.hstack([known, growth.others]), rcond=1e-9), 0))
            lags = max(lags, 1)
        if lags and growth.follows.any():
            views.append((basis, lags))
        views = [(own, k) for own, k in views if len(growth) - own.shape[1] - k > _FREEDOM]
        return cls(growth, basis, views) if views else None

    def statistics(self, start: Floats, end: Floats) -> Floats:
        """For each row of log totals, the least t of any alternative, in Ricker's form or in
        Gompertz's; of another species; or of a hump. NaN if growth does not vary."""
        growth, root = self.growth, np.sqrt(self.growth.steps)
        rates, found = (end - start) / root, np.full(len(start), np.nan)
        sizes = [np.exp(start - start.max(axis=1, keepdims=True)), start]
        for basis, lags in self.views:
            earlier = []
            for lag in range(1, lags + 1):
                within = np.arange(len(growth)) - lag >= growth.first
                earlier.append(np.where(within, np.roll(rates, lag, axis=1), 0.0))
            y, *levels = _partial([rates, *(root * size for size in sizes)], basis, earlier)
            freedom = len(growth) - basis.shape[1] - lags - 1
            for x in levels:
                found = np.fmin(found, _t(x, y, freedom))
        for other in growth.others.T:
            # Growth that another species drives, in either direction, is no random walk.
            y, x = _partial([rates, np.tile(root * other, (len(rates), 1))], self.basis, [])
            found = np.fmin(found, -np.abs(_t(x, y, len(growth) - self.basis.shape[1] - 1)))
        # One short series stays near one state, and has no power to spare for the hump of two.
        if len(growth) >= _LONG or (growth.follows.any() and not growth.follows[1:].all()):
            linear, square = root * sizes[0], root * sizes[0] ** 2
            y, x = _partial([rates, square], self.basis, [linear])
            found = np.fmin(found, _t(x, y, len(growth) - self.basis.shape[1] - 2))
        return found

    def walk(self, error: float | None) -> _Walk:
        """The walk that fits best, with this counting error or with one estimated by REML."""
        from scipy.linalg import cho_solve_banded, cholesky_banded

        growth, root = self.growth, np.sqrt(self.growth.steps)
        y, x = growth.end - growth.start, self.basis * root[:, None]
        freedom, best = len(y) - x.shape[1], None
        # Unless intervals share a census, the two noises cannot be told apart: take the worst.
        shares = _ERROR_SHARES if growth.follows.any() else np.ones(1)
        for share in shares if error is None else np.zeros(1):
            bands = np.array([-share / 2 * growth.follows, (1 - share) * growth.steps + share])
            factor = cholesky_banded(bands)
            weighted = cho_solve_banded((factor, False), x)
            information = x.T @ weighted
            drift = x @ np.linalg.solve(information, weighted.T @ y)
            variance = (y - drift) @ cho_solve_banded((factor, False), y - drift) / freedom
            loss = freedom * np.log(variance) + 2 * np.log(factor[1]).sum()
            loss += np.linalg.slogdet(information)[1]
            if best is None or loss < best[0]:
                best = (loss, drift, variance * (1 - share), variance * share / 2)
        assert best is not None
        _, drift, variance, of_counts = best
        if error is not None:
            of_counts = error**2
            variance = max(variance - 2 * of_counts * np.mean(1 / growth.steps), 0.0)
        return _Walk(drift, math.sqrt(variance), math.sqrt(of_counts))

    def simulate(self, walk: _Walk, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The starts and ends of the intervals in many walks, each from the first censuses."""
        growth, shape = self.growth, (_WALKS, len(self.growth))
        moves = walk.drift + walk.sd * np.sqrt(growth.steps) * rng.standard_normal(shape)
        before = np.cumsum(moves, axis=1) - moves
        start = growth.start[growth.first] + before - before[:, growth.first]
        end = start + moves
        if walk.error:
            end += walk.error * rng.standard_normal(shape)
            start += walk.error * rng.standard_normal(shape)
            start = np.where(growth.follows, np.roll(end, 1, axis=1), start)
        return np.maximum(start, growth.floor), np.maximum(end, growth.floor)

    def pvalue(self, statistic: float, walk: _Walk, rng: np.random.Generator) -> float:
        """The share of walks with as low a statistic, the census itself counted among them."""
        found = np.zeros(0)
        for _ in range(_ROUNDS):
            found = np.append(found, np.nan_to_num(self.statistics(*self.simulate(walk, rng))))
            if (found <= statistic).sum() >= _ENOUGH:
                break
            reach = min(found.min(), found.mean() - _BEYOND * found.std())
            if len(self.growth) >= _MANY and statistic < reach:
                return 1 / (1 + _ROUNDS * _WALKS)
        return float((1 + (found <= statistic).sum()) / (1 + len(found)))


def _dot(one: Floats, other: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", one, other))


def _t(x: Floats, y: Floats, freedom: int) -> Floats:
    """Student's t of each row's slope, from rows of unit length."""
    r = _dot(x, y)
    return np.where(r != 0, t_of(r, freedom), np.nan)


def _partial(wanted: list[Floats], basis: Floats, earlier: list[Floats]) -> list[Floats]:
    """Each of `wanted` (replicates, n) less its part in `basis` and in its own replicate's
    `earlier`, at unit length; 0 where nothing but rounding is left."""
    done: list[Floats] = []
    for raw in [*earlier, *wanted]:
        rest = raw - raw @ basis @ basis.T
        for unit in done[: len(earlier)]:
            rest -= _dot(rest, unit)[:, None] * unit
        length = np.sqrt(_dot(rest, rest))
        done.append(rest / np.where(length**2 > 1e-20 * _dot(raw, raw), length, np.inf)[:, None])
    return done[len(earlier) :]


def _pvalues(table: pd.DataFrame, column: str, named: bool) -> str:
    def one(name: str, p: float) -> str:
        said = "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
        said = "too few censuses that differ" if math.isnan(p) else said
        return f"{name}: {said}" if named else said

    return "; ".join(map(one, table["population"], table[column])) or "nothing to test"


def _verdict(table: pd.DataFrame, pairs: bool) -> str:
    several, lacking = len(table) > 1, table[~table["shown"]]
    if len(table) and lacking.empty:
        return f"Density dependence is shown ({_pvalues(table, 'pvalue', several)})."
    counts = f"The counts of {listing(lacking['population'])}" if several else "The counts"
    null = "growth that ignores density" if pairs else "a random walk with drift"
    return (
        f"{counts} cannot be told from {null}: density dependence is not shown "
        f"({_pvalues(lacking, 'pvalue', len(lacking) > 1)}). Any equilibrium or cycle of the fit "
        "may be an artefact, and long forecasts may be far too narrow."
    )


def _caveat(doubtful: pd.DataFrame) -> str:
    if doubtful.empty:
        return ""
    return (
        f"The density dependence of {listing(doubtful['population'])} is shown only if the counts "
        f"are near exact. Counting errors of about {doubtful['error'].min():.0%} would give the "
        f"same sign without it ({_pvalues(doubtful, 'pvalue_with_error', len(doubtful) > 1)}). If "
        "they can be so large, fit with observation='lognormal' (--observation lognormal)."
    )
