"""A design in which each transition joins two exact counts."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from lpafit.engine.lanes import Flags, Floats, Ints, evaluate
from lpafit.estimation.experiment.design import Design, typical_values
from lpafit.estimation.likelihood import Observed


@dataclass(frozen=True, eq=False, kw_only=True)
class Steps(Design):
    y: Floats  # (n, d) the counts that each transition reaches
    known: Flags  # (n, d) the stage's equation has all the counts that it reads
    terms: Flags  # (n, d) the observations that are fitted

    @cached_property
    def observed(self) -> Observed:
        return Observed(
            columns=self.model.stages,
            index=self.index,
            culture=self.culture,
            group=self.group,
            previous=self.previous,
            values=self.y,
            before=self.x,
            fitted=self.terms,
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

    @cached_property
    def extinct(self) -> Flags:
        """The transitions of cultures that had died out for good: they say nothing of noise."""
        empty = (self.x == 0).all(axis=1)
        if not empty.any() or self.observed.revives:
            return np.zeros(len(self), bool)
        return np.asarray(empty & predicts_none(self).all(axis=1))

    def predict(self, estimates: Floats) -> Floats:
        """(n, d) f(x), or NaN where a count that it needs is missing."""
        found, _ = evaluate(self.model._kernel("step"), self.x, self.inputs_at(estimates))
        return np.where(self.known, found, np.nan)


def steps_of(design: Design) -> Steps:
    model, uses = design.model, design.model._definition.uses
    counts = design.census.table[list(model.stages)].to_numpy(dtype=float, na_value=np.nan)
    y = counts[design.transitions.target]
    reads = [[j for j, other in enumerate(model.stages) if other in uses[k]] for k in model.stages]
    known = np.stack([~np.isnan(design.x[:, own]).any(axis=1) for own in reads], axis=1)
    shared = {field.name: getattr(design, field.name) for field in fields(design)}
    steps = Steps(**shared, y=y, known=known, terms=known & ~design.exact & ~np.isnan(y))
    terms = steps.terms & ~steps.extinct[:, None]
    if design.options.drop_zeros:
        terms &= (y > 0) & ~predicts_none(steps)
    return replace(steps, terms=terms)


def predicts_none(steps: Steps) -> Flags:
    """(n, d) where f(x) = 0 because of zeros in x, as with larvae after a census of no adults."""
    # Counts are shrunk, so that an exponential that underflows is not mistaken for a zero.
    shrunk = replace(steps, x=np.where(steps.x > 0, 1e-3, steps.x))
    return np.asarray(shrunk.predict(typical_values(steps)) == 0)
