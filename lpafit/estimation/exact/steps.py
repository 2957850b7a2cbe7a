"""A design in which each transition joins two exact counts."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from lpafit.common.text import counted, listing
from lpafit.engine.lanes import Flags, Floats, Ints, evaluate
from lpafit.estimation.experiment.design import Design, typical_values
from lpafit.estimation.likelihood import Observed
from lpafit.models.absence import absent


@dataclass(frozen=True, eq=False, kw_only=True)
class Steps(Design):
    """Arrays (n, d) are by transition and state. The helpers of lags are never terms."""

    y: Floats  # the counts that each transition reaches
    known: Flags  # the state's equation has all the counts and covariates that it reads
    absent: Flags  # at the start of the transition
    # What would be a term if nothing were absent. A replicate dies out at times of its own.
    eligible: Flags

    @cached_property
    def terms(self) -> Flags:
        """The observations that are fitted."""
        return self.eligible & ~self.absent

    @cached_property
    def fractions(self) -> Flags:
        """The terms that are not whole numbers."""
        return self.terms & (self.y % 1 != 0)

    @property
    def arrivals(self) -> Flags:
        """The counts that end an absence, which the equations cannot do."""
        return self.absent & (self.y > 0)

    @cached_property
    def observed(self) -> Observed:
        stages = len(self.model.stages)
        return Observed(
            columns=self.model.stages,
            index=self.index,
            culture=self.culture,
            group=self.group,
            previous=self.previous,
            values=self.y[:, :stages],
            before=self.x[:, :stages],
            fitted=self.terms[:, :stages],
        )

    @cached_property
    def sizes(self) -> Ints:
        """(groups, d): how many observations each variance rests on."""
        columns = [np.bincount(self.group, own, len(self.groups)) for own in self.terms.T]
        return np.stack(columns, axis=1).astype(np.int64)

    @cached_property
    def typical(self) -> float:
        """The mean count."""
        fitted = self.y[self.terms]
        return (float(fitted.mean()) if len(fitted) else 0.0) or float(np.nanmean(self.x))

    @property
    def floor(self) -> float:
        """What is added to every variance, so that a perfect fit has a finite likelihood."""
        return 1e-18 * (1.0 if self.options.noise == "environmental" else self.typical)

    def predict(self, estimates: Floats) -> Floats:
        """(n, d) f(x), or NaN where something that it needs is missing."""
        found, _ = evaluate(self.model._kernel("step"), self.x, self.inputs_at(estimates))
        return np.where(self.absent, 0.0, np.where(self.known, found, np.nan))

    def left_out(self) -> list[str]:
        """The counts that give no term, by their first cause."""
        stages, lags = self.model.stages, self.model._definition.lags
        is_lag = np.array([state in lags for state in self.model._states])
        dead = self.absent[:, : len(stages)].all(axis=1, keepdims=True)
        causes = {
            "missing": np.isnan(self.y),
            "that ended an absence": self.arrivals,
            "after a culture had died out": dead,
            "of a stage that was absent": self.absent,
            "following a missing count": self.reading(np.isnan(self.x) & ~is_lag),
            "without the earlier counts that a lag needs": self.reading(np.isnan(self.x)),
            "with a blank covariate": self.unread,
            "dropped for a zero": ~self.terms,
        }
        said, left = self.transitions.losses(), ~self.exact & ~self.terms
        for cause, flags in causes.items():
            if (own := left & flags).any():
                said.append(f"{counted(own.sum(), 'count')} {cause} ({self.by_stage(own)})")
            left &= ~flags
        if n := self.exact.all(axis=1).sum():
            said.append(f"{counted(n, 'transition')} in which every stage is exact")
        return said

    def by_stage(self, flags: Flags) -> str:
        """'L 3, A 1'."""
        pairs = zip(self.model.stages, flags.sum(axis=0), strict=False)
        return listing(f"{stage} {n}" for stage, n in pairs if n)


def steps_of(design: Design) -> Steps:
    y, gone = design.states[design.transitions.target], absent(design.model, design.x)
    known = ~design.reading(np.isnan(design.x)) & ~design.unread
    eligible = known & ~design.exact & ~np.isnan(y) & ~(gone & (y > 0))
    shared = {field.name: getattr(design, field.name) for field in fields(design)}
    steps = Steps(**shared, y=y, known=known, absent=gone, eligible=eligible)
    return replace(steps, eligible=without_zeros(steps)) if design.options.drop_zeros else steps


def without_zeros(steps: Steps) -> Flags:
    """(n, d) what `drop_zeros` leaves of the eligible counts."""
    return steps.eligible & (steps.y > 0) & ~predicts_none(steps)


def predicts_none(steps: Steps) -> Flags:
    """(n, d) where f(x) = 0 because of zeros in x, as with larvae after a census of no adults."""
    # Counts are shrunk, so that an exponential that underflows is not mistaken for a zero. But a
    # model with a threshold, or in logarithms, may predict none from the shrunk counts alone.
    shrunk, values = replace(steps, x=np.where(steps.x > 0, 1e-3, steps.x)), typical_values(steps)
    return np.asarray((shrunk.predict(values) == 0) & steps.reading(steps.x == 0))
