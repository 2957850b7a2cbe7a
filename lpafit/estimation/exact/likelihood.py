"""Exact counts behind the seam: least squares, the normal likelihood, and that of whole counts."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from lpafit.common.errors import LpafitError
from lpafit.common.text import counted, listing
from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.estimation.exact import admissible
from lpafit.estimation.exact.leverage import Leverage
from lpafit.estimation.exact.objective import StepLoss, objective_of
from lpafit.estimation.exact.predictive import NormalErrors
from lpafit.estimation.exact.replicates import StepGrower, grower
from lpafit.estimation.exact.starts import search, search_from, with_spreads
from lpafit.estimation.exact.steps import Steps, predicts_none, steps_of
from lpafit.estimation.exact.suspects import find_suspects
from lpafit.estimation.experiment.design import Design
from lpafit.estimation.likelihood import Likelihood, Optimum, Point, Predictive, Suspect
from lpafit.estimation.optimising.objective import Objective, Solution
from lpafit.estimation.optimising.precision import Corrections, Precision, precision
from lpafit.estimation.options import METHODS
from lpafit.models.noise import Scale

_NOISELESS = 1e4  # a variance within this factor of the floor is no variance
_COLLINEAR = 1e-8  # the least eigenvalue of a correlation matrix that is not singular


class ExactCounts(Likelihood):
    design: Steps
    has_residuals = has_methods = True

    def __init__(self, design: Design) -> None:
        self.design = steps = design if isinstance(design, Steps) else steps_of(design)
        self.observed, self.noisy = steps.observed, steps.sizes > 0
        self.informative = np.asarray(steps.terms.any(axis=1))
        self.method, self.measure = METHODS[design.options.method], "square roots"
        if design.options.method == "counts":
            self.measure = "counts"
        elif design.options.noise == "environmental":
            self.measure = "logarithms"

    @cached_property
    def meets_zero(self) -> bool:  # type: ignore[override]
        steps = self.design
        return bool((steps.terms & ((steps.y == 0) | predicts_none(steps))).any())

    @cached_property
    def objective(self) -> StepLoss:
        return objective_of(self.design)

    def maximise(self, near: pd.Series | None) -> Optimum:
        design = self.design
        admissible.check(design)
        objective, names = self.objective, list(self.objective.names)
        if near is not None and set(names) <= set(near.index):
            start = np.clip(0.0, objective.lower, objective.upper)
            start[: len(names)] = near[names]
            start = with_spreads(objective, objective.with_rates(start))
            found, *others = search_from(design, objective, start)
        else:
            found, *others = search(design, objective)
        errors = self._precision(found.theta)
        if not found.converged and errors.unidentified.any():
            # Drifting along a flat direction is no failure of the rest.
            found = objective.holding(errors.unidentified).solve(found.theta)
            errors = self._precision(found.theta)
        final = objective.likelihood().evaluate(found.theta)
        degenerate, notes = self._degenerate(Point(found.theta, final.sigma)), self._cautions()
        if degenerate and objective.is_likelihood:
            raise LpafitError(
                f"The likelihood has no maximum. {degenerate} Or use method='cls' (--method cls)."
            )
        if degenerate:
            notes.append(f"There is no log-likelihood. {degenerate}")
        return Optimum(
            point=Point(found.theta, final.sigma),
            llf=math.nan if degenerate or not math.isfinite(final.loss) else -final.loss,
            converged=bool(found.converged and errors.curved),
            precision=errors,
            notes=notes,
            others=tuple(others),
        )

    def _cautions(self) -> list[str]:
        """Notes on the counts that are left out, where the user can do something about it."""
        design, notes = self.design, []
        arrivals = design.arrivals
        arrivals[:, len(design.model.stages) :] = False
        if arrivals.any():
            notes.append(
                f"{counted(arrivals.sum(), 'count')} ended an absence, which the equations cannot "
                f"do: {design.place(arrivals, most=5)}. Such a count is not fitted, and the "
                "culture goes on from it. If it is a slip, correct it; if animals were missed, "
                "allow for counting error with observation='poisson' (--observation poisson); if "
                "they arrive, add that to the model."
            )
        return notes + self.advice()

    def advice(self) -> list[str]:
        said = admissible.bridging(self.design).strip()
        return [said] if said else []

    def only(self, fitted: Flags) -> Self:
        eligible = self.design.eligible.copy()
        eligible[:, : fitted.shape[1]] &= fitted
        return type(self)(replace(self.design, eligible=eligible))

    def search(self, objective: Objective, base: Floats) -> list[Solution]:
        assert isinstance(objective, StepLoss)
        try:
            return search(self.design, objective, base)
        except LpafitError:  # the loss is undefined at every start
            return []

    def resampled(self, cultures: Ints) -> StepLoss:
        codes, names = self.design.culture
        times = np.bincount(cultures, minlength=len(names))[codes]
        tallies, rates = self.objective.tallies.copy(), self.design.tallies(times)
        tallies[: len(rates)] = rates
        own = np.repeat(np.arange(len(times)), times)
        if not self.design.terms[own].any():
            raise LpafitError("These cultures have no usable count.")
        return self.objective.on(own).with_tallies(tallies)

    def _leverage(self, point: Point, on: Flags | None = None) -> Leverage:
        objective, theta = self.objective, point.theta
        if on is None:
            on = objective.free & (objective.lower < theta) & (theta < objective.upper)
        variances = np.diagonal(point.sigma, axis1=1, axis2=2) if objective.is_likelihood else None
        return Leverage(self.design, objective.scale(theta), theta, on, variances)

    def _precision(self, theta: Floats) -> Precision:
        objective = self.objective
        point = Point(theta, objective.evaluate(theta).sigma)

        def corrections(on: Flags) -> Corrections:
            found = self._leverage(point, on)
            sandwich = None if objective.is_likelihood else (found.bread, found.meat)
            return Corrections(found.widening(), sandwich)

        return precision(objective, theta, corrections)

    def freedom(self, point: Point) -> Floats:
        return self._leverage(point).freedom()

    def widening(self, point: Point) -> Floats:
        return self._leverage(point).widening()

    def inflation(self, point: Point) -> Floats:
        return self._leverage(point).inflation()

    def scale(self, theta: Floats) -> Scale:
        options, kappa = self.design.options, len(self.design.slots)
        shape = float(theta[kappa]) if options.noise == "mixed" else options.offset
        return Scale(options.noise, shape)

    def _predicted(self, theta: Floats) -> dict[str, Any]:
        """The fields that every Predictive of exact counts has."""
        design, stages = self.design, len(self.design.model.stages)
        return {
            "observed": self.observed,
            "centre": design.predict(theta)[:, :stages],
            "scale": self.scale(theta),
            "shaken": ~(design.exact | design.absent)[:, :stages],
        }

    def predictive(self, point: Point) -> Predictive:
        return self._normal(point)

    def _normal(self, point: Point) -> NormalErrors:
        admissible.check_zeros(self.design)
        stages = len(self.design.model.stages)
        return NormalErrors(
            **self._predicted(point.theta),
            randomised=self.design.options.method == "counts",
            sigma=point.sigma[:, :stages, :stages],
            noiseless=_NOISELESS * self.design.floor,
        )

    def grower(
        self, point: Point, *, rounded: bool = False, resample: np.random.Generator | None = None
    ) -> StepGrower:
        predictive, pool = self._normal(point), None
        if resample is not None:
            pool = np.sqrt(self.inflation(point))[self.design.group]
            stages = len(self.observed.columns)
            pool[:, :stages] *= predictive.latent(resample)
            pool[:, stages:] = np.nan
        rounded = rounded or predictive.randomised
        return grower(
            self.design, self.unshrunk(point), predictive.scale, rounded=rounded, pool=pool
        )

    def last_rows(self) -> Ints:
        whole = self.design.census.table[~np.isnan(self.design.states).any(axis=1)]
        return np.asarray(whole.groupby("culture", sort=False, observed=True).tail(1).index)

    def states_at(
        self, row: int, thetas: Floats, sigmas: Floats, rng: np.random.Generator
    ) -> Floats:
        return np.tile(self.design.states[row], (len(thetas), 1))

    def suspects(self, point: Point, most: int) -> list[Suspect]:
        return find_suspects(self.design, point.theta, self.scale(point.theta), None, most)

    def left_out(self) -> list[str]:
        return self.design.left_out()

    def _degenerate(self, point: Point) -> str:
        return _singular(self.design, point.theta, point.sigma)


def _singular(design: Steps, theta: Floats, sigma: Floats) -> str:
    """Why a Σ is singular, if one is."""
    variances = np.diagonal(sigma, axis1=1, axis2=2)
    noiseless: Flags = (design.sizes > 0) & (variances < _NOISELESS * design.floor)
    if design.options.method == "counts":
        # σ can shrink without limit when every count is its prediction, rounded.
        missed = design.terms & ~(np.abs(design.y - design.predict(theta)) < 0.5)
        for k in range(missed.shape[1]):
            noiseless[:, k] = np.bincount(design.group, missed[:, k], len(sigma)) == 0
        noiseless &= design.sizes > 0
    for group, matrix, silent, sizes in zip(
        design.groups, sigma, noiseless, design.sizes, strict=True
    ):
        where = f" in the group {group.name!r}" if len(sigma) > 1 else ""
        if silent.any():
            stages = listing(np.array(design.model._states)[silent])
            return (
                f"The model predicts {stages}{where} without error, so the variance is 0. Declare "
                "such a stage with `exact` (--exact), and fix the parameters that only it holds."
            )
        own = matrix[np.ix_(sizes > 0, sizes > 0)]
        root = np.sqrt(np.diag(own))
        if np.linalg.eigvalsh(own / root / root[:, None]).min(initial=1) < _COLLINEAR:
            return (
                f"The residuals{where} are too few, or too closely correlated, for a full Σ. Use a "
                "diagonal covariance (--covariance diagonal)."
            )
    return ""
