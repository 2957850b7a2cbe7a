"""Counts with error behind the seam."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lpafit.census.table import Census
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block
from lpafit.common.text import listing
from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.estimation.experiment.design import Design, lay_out
from lpafit.estimation.experiment.levels import cultures_of
from lpafit.estimation.experiment.settings import Setting
from lpafit.estimation.experiment.treatments import Treatment, find_treatments
from lpafit.estimation.filtering import starts, wording
from lpafit.estimation.filtering.kernels.plan import QUIET, TERM, Jobs
from lpafit.estimation.filtering.objective import FilterLoss, solutions
from lpafit.estimation.filtering.particles.correction import averaged, tilt_of
from lpafit.estimation.filtering.polishing import polished
from lpafit.estimation.filtering.precision import leverage
from lpafit.estimation.filtering.predictive import Foreseen, mixtures
from lpafit.estimation.filtering.replicates import StateGrower, counted, drawn, long_run
from lpafit.estimation.filtering.setup.layout import layout_of, loss_of
from lpafit.estimation.filtering.setup.lines import Column, columns_of
from lpafit.estimation.filtering.setup.runs import bridged
from lpafit.estimation.filtering.setup.space import LongRun, filled
from lpafit.estimation.filtering.smoothing import find_suspects, smoothed
from lpafit.estimation.likelihood import Likelihood, Observed, Optimum, Point, Suspect
from lpafit.estimation.optimising.corners import at_corner, scanned
from lpafit.estimation.optimising.objective import Objective, Solution
from lpafit.estimation.optimising.optima import distinct
from lpafit.estimation.options import Options
from lpafit.models.laws import BINOMIAL
from lpafit.models.model import Model
from lpafit.models.noise import Scale


def filtered(census: Census, model: Model, options: Options, first_t: int = 0) -> "StateSpace":
    """The likelihood of a census whose true counts are unknown. Nothing is fitted."""
    if options.drop_zeros:
        raise LpafitError(
            "With counting error or hidden stages, drop_zeros (--drop-zeros) has no use: a zero is "
            "a count like any other. Leave it out, and blank any zero that stands for no count."
        )
    if model._definition.observe and options.hidden:
        options = replace(options, hidden=None)  # the reader has checked that the two agree
    columns = columns_of(model, options)
    census, notes = bridged(census, model, options.step)
    # A rate is counted out of a stage only if that stage's count is the truth.
    exact = {column.name for column in columns if column.law == "exact"}
    unusable = [
        rate.column
        for rate in model._definition.counted.values()
        if rate.column in census.table and rate.out_of not in exact
    ]
    if unusable:
        notes.append(
            f"The column {listing(unusable)} is not used, since it is counted out of a stage whose "
            "true count is unknown. Its rate is estimated from the stages alone."
        )
    plain = replace(census, table=census.table.drop(columns=unusable))
    design = lay_out(plain, model, options, first_t=first_t)
    return StateSpace(replace(design, census=census, notes=(*design.notes, *notes)), columns)


class StateSpace(Likelihood):
    method = "maximum likelihood, as a state-space model"
    unit = ("census", "censuses")

    def __init__(self, design: Design, columns: tuple[Column, ...]) -> None:
        self.columns, self._layout = columns, layout_of(design, columns)
        self.space, self.noisy, self.design = self._layout.space, self._layout.noisy, design
        runs, fitted = self.space.runs, self.space.counts.roles[0] == TERM
        self.places = places = np.flatnonzero((runs.depth > 0) | fitted.any(axis=1))
        values = self.space.counts.values[0]
        later, rows = runs.depth[places] > 0, np.full(len(runs.row), -1)
        rows[places] = np.arange(len(places))
        self.observed = Observed(
            columns=tuple(column.name for column in columns),
            index=design.census.index(runs.row[places]),
            culture=cultures_of(design.census, runs.row[places]),
            group=self.space.plan.group[places],
            previous=np.where(later, rows[places - 1], -1),
            values=values[places],
            before=np.where(later[:, None], values[places - 1], np.nan),
            fitted=fitted[places],
        )
        self.informative = np.isin(np.arange(len(design)), runs.step)
        exact = self.space.roles.pinned
        self.meets_zero = bool((fitted & (values == 0))[:, exact].any())
        self.measure = " and ".join(dict.fromkeys(map(self._measure, columns)))
        self.design = self._with_states(self._rough_states())

    def _measure(self, column: Column) -> str:
        options = self.design.options
        if column.law == "exact" and not options.by_law:
            return "logarithms" if options.noise == "environmental" else "square roots"
        return "logarithms" if column.law == "lognormal" else "counts"

    def _rough_states(self) -> Floats:
        """(places, d) the counts over their detection, and typical values where there are none."""
        space, theta = self.space, starts.plain_start(self.design, self.objective)
        levels, roles = space.levels(theta[None])[0], space.roles
        found = np.tile(levels, (len(space.runs.row), 1))
        for e in np.flatnonzero(roles.direct):
            k, own = space.plan.entry[e], space.counts.values[0, :, e] / space.typical[e]
            found[:, k] = np.where(np.isnan(own), found[:, k], np.maximum(own, 0) * levels[k])
        found[space.runs.first] = np.where(
            np.isnan(roles.given), found[space.runs.first], roles.given
        )
        return np.where(space.counts.gone[0], 0.0, found)

    def _with_states(self, found: Floats) -> Design:
        """The design, with these true states (places, d) as those that its transitions leave."""
        states = np.full(self.design.states.shape, np.nan)
        states[self.space.runs.row] = found
        return replace(self.design, x=states[self.design.transitions.source])

    @cached_property
    def treatments(self) -> tuple[Treatment, ...]:  # type: ignore[override]
        """Once there is a fit, they start from its true states."""
        if not self.record:
            return find_treatments(self.design)
        theta = np.array(self.record["theta"], float)
        means = smoothed(self.space, Point(theta, self.space.sigmas(theta)))[0]
        # A stage that is present must not look absent for an estimate that was clipped to 0.
        least = np.where(means == self.space.zero, 0.0, 1e-3 * self.space.levels(theta[None]))
        return find_treatments(self._with_states(np.maximum(self._counts(means, theta), least)))

    def _counts(self, z: Floats, theta: Floats) -> Floats:
        return np.where(z <= self.space.zero, 0.0, self.space.scaled(z, theta, back=True))

    @cached_property
    def objective(self) -> FilterLoss:
        return loss_of(self.design, self._layout, self.places)

    def restored(self, record: dict[str, Any] | None) -> Self:
        found = copy.copy(self)
        found.record = record
        if own := (record or {}).get("long_run"):
            runs, d = self.space.roles.given.shape
            ends, correlations = (np.array(part, float).reshape(runs, -1, d) for part in own)
            found.space = replace(self.space, long_run=LongRun(ends, correlations))
        tilt = tilt_of(record, len(self.objective))
        found.objective = replace(self.objective, space=found.space, tilt=tilt)
        for name in ("treatments", "treatment"):
            vars(found).pop(name, None)
        return found

    def search(self, objective: Objective, base: Floats) -> list[Solution]:
        assert isinstance(objective, FilterLoss)
        found = starts.search(self.design, objective, base)
        if found and (objective.switching & objective.free).any():
            found[0] = scanned(objective, at_corner(objective, found[0]))
        return distinct(objective, found)

    def _solutions(self, objective: FilterLoss, near: pd.Series | None) -> list[Solution]:
        base, names = starts.plain_start(self.design, objective), list(objective.names)
        if near is not None and set(names) <= set(near.index):
            start = np.clip(
                np.append(near[names], base[len(names) :]), objective.lower, objective.upper
            )
            # The noise is not among the estimates that were given, so it is found first.
            named = np.arange(len(start)) < len(names)
            start = objective.holding(named).solve(objective.with_rates(start)).theta
            if (found := objective.solve(start)).converged:
                return [found]
        return self.search(objective, base)

    def maximise(self, near: pd.Series | None) -> Optimum:
        objective = replace(self.objective, tilt=None)
        wording.check_counts(self.design, self.space, self.columns)
        wording.check_size(self.design, objective)
        every = self._solutions(objective, near)
        if not every:
            raise wording.no_likelihood(self.design)
        found = starts.without_needles(objective, every)
        best = self._settled(found)
        if found[0] is not every[0]:
            best.notes.append(wording.needle(found[0].loss - every[0].loss))
        return best

    def _settled(self, found: list[Solution]) -> Optimum:
        if not self.space.period or self.space.linear:
            return polished(self, self.objective, found, {})
        # A nonlinear model's stationary state is simulated at the estimates, which it hardly moves.
        for _ in range(2):
            point = Point(found[0].theta, self.space.sigmas(found[0].theta))
            if not (state := long_run(self.space, point)):
                raise wording.no_long_run(self.design)
            record = {"long_run": [part.tolist() for part in state]}
            settled = self.restored(record)
            found = solutions(settled.objective.solve_all(np.array([one.theta for one in found])))
            found.sort(key=lambda one: one.loss)
        return polished(settled, settled.objective, found, record)

    def freedom(self, point: Point) -> Floats:
        _, left, shares = leverage(self.design, self.objective, point.theta)
        return np.asarray(1 / ((1 / left) @ shares**2))

    def widening(self, point: Point) -> Floats:
        sizes, left, shares = leverage(self.design, self.objective, point.theta)
        return np.where(self.objective.free, np.maximum(sizes / left @ shares, 1.0), 1.0)

    def inflation(self, point: Point) -> Floats:
        """A stage goes by the lines that count it, and a hidden one by all."""
        sizes, left, _ = leverage(self.design, self.objective, point.theta)
        weights, groups = self.space.roles.reads + 1e-9, len(self.design.groups)
        found = (
            sizes.reshape(groups, -1)
            @ weights
            / ((left * (sizes > 0)).reshape(groups, -1) @ weights + 1e-300)
        )
        return np.where(self.noisy, np.maximum(found, 1.0), 1.0)

    def resampled(self, cultures: Ints) -> FilterLoss:
        codes, names = self.observed.culture
        each, runs = np.bincount(cultures, minlength=len(names)), self.space.runs
        times, steps = np.zeros(len(runs.first)), np.zeros(len(self.design), np.int64)
        times[runs.run[self.places]] = steps[runs.step[self.places]] = each[codes]
        tallies, rates = self.objective.tallies.copy(), self.design.tallies(steps)
        tallies[: len(rates)] = rates * (tallies[: len(rates), 1:] > 0)
        return replace(self.objective, times=times).with_tallies(tallies)

    def scale(self, theta: Floats) -> Scale:
        options = self.design.options
        if options.by_law:
            return Scale("demographic")
        kappa = self.space.plan.kappa
        return Scale(options.noise, float(theta[kappa]) if kappa >= 0 else options.offset)

    def predictive(self, point: Point) -> Foreseen:
        wording.check_counts(self.design, self.space, self.columns)
        (history, terms), p, places = self.space.trace(*point), self.space.plan, self.places
        means, covs, bend = history.means[places, 0], history.covs[places, 0], p.offset
        if p.kappa >= 0:
            bend = float(point.theta[p.kappa])
        lines = mixtures(p, bend, point.sigma.shape[-1], means, covs, history.counting[places])
        centre, scale = np.column_stack([line.centre for line in lines]), self.scale(point.theta)
        if not self.space.roles.mortal and (self.observed.values[self.observed.fitted] <= 0).any():
            scale = Scale(scale.name, 0.5)  # so that a zero has a residual
        return Foreseen(
            observed=self.observed,
            centre=np.where(centre < 1e-90, np.minimum(centre, 0.0), centre),
            scale=scale,
            randomised=any(
                c.discrete or (c.law == "exact" and p.animals >= 0) for c in self.columns
            ),
            lines=lines,
            covs=covs[:, p.entry][:, :, p.entry],
            terms=terms[0, places],
        )

    def grower(
        self, point: Point, *, rounded: bool = False, resample: np.random.Generator | None = None
    ) -> StateGrower:
        space, d = self.space, point.sigma.shape[-1]
        history, _ = space.trace(*point)
        # A first census whose counts give no term is part of what every replicate is given.
        given = ~(space.counts.roles[0] == TERM).any(axis=1) & (space.runs.depth == 0)
        at = (np.arange(len(given)), given.astype(int))
        means, covs = history.means[at][:, :d], history.covs[at][:, :d, :d]
        # A first state that was not counted is known only from the censuses after it.
        runs, quiet = space.runs, (space.counts.roles[0] == QUIET).any(axis=1)
        if len(first := runs.first[np.unique(runs.run[quiet])]):
            means[first], covs[first] = (own[first] for own in smoothed(space, point))
        whole: Flags = ~(space.counts.values[0] % 1 > 0).any(axis=0)
        # Rounding would give a lognormal count zeros, and an exact one on the log scale too.
        whole &= [
            c.law == "normal" or (c.law == "exact" and space.roles.mortal) for c in self.columns
        ]
        return StateGrower(
            space=space,
            point=self.unshrunk(point),
            places=self.places,
            means=means,
            covs=covs,
            rounded=whole & rounded,
        )

    def for_replicates(self, point: Point) -> FilterLoss:
        return averaged(self.objective, point.theta, replace(self.grower(point), point=point))

    def last_rows(self) -> Ints:
        rows = self.space.runs.row[self.space.runs.first + self.space.runs.length - 1]
        table = self.design.census.table.iloc[np.sort(rows)]
        return np.asarray(table.groupby("culture", sort=False, observed=True).tail(1).index)

    def states_at(
        self, row: int, thetas: Floats, sigmas: Floats, rng: np.random.Generator
    ) -> Floats:
        runs, size = self.space.runs, thetas.shape[1]
        run = runs.run[np.flatnonzero(runs.row == row)[0]]
        # Many paths share a θ, and each is filtered once.
        points = np.hstack([thetas, sigmas.reshape(len(thetas), -1)])
        points, which = np.unique(points, axis=0, return_inverse=True)
        each = np.arange(len(points))
        own = points[:, :size], points[:, size:].reshape(-1, *sigmas.shape[1:])
        _, means, covs = self.space.filter(*own, Jobs(np.full(len(each), run), each, 0 * each))
        found = drawn(self.space, means[which.ravel()], covs[which.ravel()], thetas, rng)
        # What was counted exactly comes back as it was, not through the scale.
        place = runs.first[run] + runs.length[run] - 1
        for e in np.flatnonzero(self.space.roles.pinned):
            if not np.isnan(count := self.space.counts.values[0, place, e]):
                found[:, self.space.plan.entry[e]] = count
        return np.rint(found) if self.design.options.by_law else found

    def as_counted(
        self, states: Floats, point: Point, setting: Setting, rng: np.random.Generator
    ) -> Floats:
        """With the usual detection of each column, unless the setting gives what it rests on."""
        space, model, p = self.space, self.design.model, self.space.plan
        flat = np.zeros((math.prod(states.shape[:-1]), len(model._states)))
        flat[:, : states.shape[-1]] = states.reshape(len(flat), -1)
        usual = (np.repeat(space.usual, 2), np.arange(p.counting.shape[1]))
        counting = filled(p.counting[usual], p.counting_slots[usual], point.theta)
        own = filled(p.own[space.usual], p.own_slots[space.usual], point.theta)
        own = np.ma.masked_invalid(own).mean(axis=0).filled(np.nan)
        for j, name in enumerate(model._inputs[: len(own)]):
            if name in setting.slots:
                own[j] = point.theta[setting.slots[name]]
            elif name in setting.values and np.isfinite(value := np.mean(setting.values[name])):
                own[j] = value
        return counted(space, flat, own, counting, rng).reshape(*states.shape[:-1], -1)

    def states(self, point: Point) -> pd.DataFrame:
        runs, stages = self.space.runs, list(self.design.model.stages)
        order = np.argsort(runs.row)
        means, covs = smoothed(self.space, point)
        sds = np.sqrt(np.abs(covs.diagonal(0, 1, 2)))
        means, sds = means[order, : len(stages)], sds[order, : len(stages)]
        ends = {
            name: self._counts(means + ndtri(share) * sds, point.theta)
            for name, share in (("estimate", 0.5), ("lower", 0.025), ("upper", 0.975))
        }
        for e in np.flatnonzero(self.space.roles.pinned):
            count, k = self.space.counts.values[0, order, e], self.space.plan.entry[e]
            for own in ends.values():
                own[:, k] = np.where(np.isnan(count), own[:, k], count)
        table = self.design.census.table[["culture", "time"]]
        table = table.iloc[np.repeat(runs.row[order], len(stages))].reset_index(drop=True)
        flat = {name: own.ravel() for name, own in ends.items()}
        return table.assign(stage=np.tile(stages, len(order)), **flat)

    def raised_counts(self, point: Point) -> Floats:
        space, p, counting = self.space, self.space.plan, self.space.trace(*point)[0].counting
        found = np.full((len(counting), len(self.design.model.stages)), np.nan)
        for e in np.flatnonzero(space.roles.direct)[::-1]:
            gain = counting[:, e, 0] * (counting[:, e, 1] if p.law[e] == BINOMIAL else 1.0)
            own = space.counts.values[0, :, e] / np.where(gain > 0, gain, np.nan)
            found[:, p.entry[e]] = np.where(np.isnan(own), found[:, p.entry[e]], own)
        return found[np.argsort(space.runs.row)].ravel()

    def suspects(self, point: Point, most: int) -> list[Suspect]:
        return find_suspects(self.space, point, most)

    def left_out(self) -> list[str]:
        return wording.left_out(self.design, self.space, self.columns)

    def remarks(self, point: Point) -> list[Block]:
        said = wording.counting(self.design, self.space, self.columns), wording.checked(self.record)
        return [sentence for sentence in said if sentence]

    def described(self, point: Point) -> str:
        return (
            f"{wording.counting(self.design, self.space, self.columns)} The likelihood came from a "
            "Gaussian filter on the noise scale, with sigma points for each step and quadrature "
            f"for each count. {wording.checked(self.record)}"
        ).strip()
