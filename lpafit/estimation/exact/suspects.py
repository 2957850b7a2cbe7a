"""Exact counts that look like recording errors.

A wrong cell disturbs two transitions: the one that reaches it, and the one that leaves it. So each
cell is tried at other values, and scored by how much the best of them lowers the sum of squared
standardised residuals of both. That gain is about chi-square on one degree of freedom for a sound
cell. A real but rare event scores low, since the next census bears it out.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from lpafit.engine.lanes import Flags, Floats, Ints, evaluate
from lpafit.estimation.exact.steps import Steps
from lpafit.estimation.likelihood import Suspect
from lpafit.models.noise import Scale

_FALSE_ALARM = 0.05  # the chance of any suspect in a sound census
_MOST_TRIED = 1_500  # cells tried at other values: those with the worst residuals
_GRID, _ZOOM = 241, 41
_OUTLYING = 4.5  # residuals beyond this many standard deviations do not count towards one
_OFF_SCALE = 1e12  # the squared residual of what the noise cannot reach at all


@dataclass(frozen=True, eq=False)
class _Judge:
    """A fitted model that scores a census, in which it can try other values."""

    design: Steps
    inputs: Floats
    scale: Scale
    sd: Floats  # (n, d); NaN where there is nothing to judge
    counts: Floats  # (rows, d) the census, with the suspects found so far put right
    reaching: Ints  # for each row, the transition that reaches it, or -1
    leaving: Ints

    def predict(self, t: Ints, x: Floats) -> Floats:
        """(len(t), d) f(x) under the settings of transitions t."""
        return evaluate(self.design.model._kernel("step"), x, self.inputs[t])[0]

    def squares(self, t: Ints, x: Floats, y: Floats) -> Floats:
        """(len(t), d) the squared standardised residuals of transitions t, with these counts."""
        f = self.predict(t, x)
        with np.errstate(invalid="ignore", over="ignore"):
            noisy = self.scale.forward(y) - self.scale.forward(f)
            found = (np.where(self.design.exact[t], y - f, noisy) / self.sd[t]) ** 2
            # Departures from a protocol are far from normal. Squared, slips of a few animals would
            # outrank a lost digit in a noisy stage, so beyond a point they count in proportion.
            linear = _OUTLYING * (2 * np.sqrt(found) - _OUTLYING)
        found = np.where(self.design.exact[t] & (found > _OUTLYING**2), linear, found)
        return np.where(np.isnan(self.sd[t]), 0.0, np.fmin(found, _OFF_SCALE))

    def misfit(self, rows: Ints, stages: Ints, values: Floats) -> Floats:
        """(cells, tries) the misfit of both transitions, with each cell at each of its values."""
        pairs, total = self.design.transitions, np.zeros(values.size)
        row, stage = np.repeat(rows, values.shape[1]), np.repeat(stages, values.shape[1])
        changed = self.counts[row]
        changed[np.arange(len(row)), stage] = values.ravel()
        into, on = self.reaching[row], self.reaching[row] >= 0
        found = self.squares(into[on], self.counts[pairs.source[into[on]]], changed[on])
        total[on] += found[np.arange(on.sum()), stage[on]]
        out, on = self.leaving[row], self.leaving[row] >= 0
        total[on] += self.squares(out[on], changed[on], self.counts[pairs.target[out[on]]]).sum(
            axis=1
        )
        return total.reshape(values.shape)

    def best(self, rows: Ints, stages: Ints, whole: Flags) -> tuple[Floats, Floats]:
        """Each cell's most fitting value, and how much better that fits than the present one."""
        top = 3 * np.nanmax(np.nan_to_num(self.counts), axis=0)[stages, None] + 1
        roots = np.sqrt(top) * np.linspace(0, 1, _GRID)
        for _ in range(3):
            at = np.argmin(self.misfit(rows, stages, roots**2), axis=1)
            centre, width = roots[np.arange(len(rows)), at, None], roots[:, -1:] - roots[:, -2:-1]
            roots = np.maximum(centre + width * np.linspace(-1, 1, _ZOOM), 0)
        into = self.reaching[rows]
        f = self.predict(into, self.counts[self.design.transitions.source[into]])
        predicted = np.where(into >= 0, f[np.arange(len(rows)), stages], np.nan)
        values = np.column_stack([centre[:, 0] ** 2, np.maximum(predicted, 0)])
        values = np.where(whole[stages, None], np.rint(values), values)
        tries = np.column_stack([self.counts[rows, stages], values])
        now, least, plain = self.misfit(rows, stages, tries).T
        # A user can check the prediction by hand, so it is given unless the next census objects.
        agrees = np.isfinite(predicted) & (plain <= least + 1)
        return np.where(agrees, values[:, 1], values[:, 0]), now - least


def _trimmed_sd(errors: Floats) -> float:
    """The root mean square, without the outliers that it is meant to show up."""
    kept = np.abs(errors[np.isfinite(errors)])
    # Judged first against the smaller nine tenths, since gross errors can hide one another.
    bulk = np.sort(kept)[: max(1, int(0.9 * len(kept)))]
    sd = np.sqrt(np.mean(bulk**2)) / 0.79 if len(kept) > 20 else np.inf
    for _ in range(20):
        sd = np.sqrt(np.mean(kept[kept <= _OUTLYING * sd] ** 2)) if len(kept) else np.nan
    return float(sd)


def _judge(design: Steps, theta: Floats, scale: Scale, whole: Flags) -> _Judge:
    f = design.predict(theta)
    if scale.name == "environmental" and (design.y[design.terms] == 0).any():
        scale = Scale(scale.name, max(scale.shape, 0.5))
    with np.errstate(invalid="ignore"):
        errors = np.where(design.exact, design.y - f, scale.forward(design.y) - scale.forward(f))
    judged = design.terms | (design.exact & ~np.isnan(design.y + f))
    sd, resolution = np.full(f.shape, np.nan), 1e-3 * np.nanmean(design.x)
    for g, k in np.argwhere(np.ones(design.sizes.shape)):
        if (own := judged[:, k] & (design.group == g)).any():
            # No count is finer than half an animal, and no protocol is kept to better than one.
            least = 0.5 if whole[k] else resolution
            steep = np.where(design.exact[own, k], 2.0, scale.slope(np.maximum(f[own, k], least)))
            sd[own, k] = np.fmax(_trimmed_sd(errors[own, k]), least * steep)
    table, pairs = design.census.table, design.transitions
    reaching, leaving = np.full((2, len(table)), -1)
    reaching[pairs.target] = leaving[pairs.source] = np.arange(len(pairs))
    counts = table[list(design.model.stages)].to_numpy(dtype=float, na_value=np.nan, copy=True)
    return _Judge(
        design=design,
        inputs=design.inputs_at(theta),
        scale=scale,
        sd=sd,
        counts=counts,
        reaching=reaching,
        leaving=leaving,
    )


def find_suspects(design: Steps, theta: Floats, scale: Scale, most: int) -> list[Suspect]:
    """Worst first. Each is put right before the next is sought."""
    whole = np.asarray(~(design.y % 1 > 0).any(axis=0))
    judge, pairs = _judge(design, theta, scale, whole), design.transitions
    rows, stages = np.nonzero(~np.isnan(judge.counts))
    threshold = NormalDist().inv_cdf(_FALSE_ALARM / 2 / len(rows)) ** 2
    misfit = judge.misfit(rows, stages, judge.counts[rows, stages, None])[:, 0]
    worst = np.argsort(-misfit, kind="stable")[: min(_MOST_TRIED, (misfit > threshold).sum())]
    rows, stages = rows[worst], stages[worst]
    found: list[Suspect] = []
    if not len(rows):
        return []
    values, gains = judge.best(rows, stages, whole)
    while len(found) <= most and gains.max() > threshold:
        i = int(np.argmax(gains))
        found.append(Suspect(int(rows[i]), int(stages[i]), float(values[i]), float(gains[i])))
        judge.counts[rows[i], stages[i]], gains[i] = values[i], -np.inf
        before, after = pairs.source[judge.reaching[rows[i]]], pairs.target[judge.leaving[rows[i]]]
        if (near := np.isin(rows, [before, rows[i], after]) & (gains > -np.inf)).any():
            values[near], gains[near] = judge.best(rows[near], stages[near], whole)
    return sorted(found, key=lambda suspect: -suspect.gain)
