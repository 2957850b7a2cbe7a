"""Exact counts that look like recording errors.

A wrong cell disturbs the transition that reaches it, and those that read it. So each cell is tried
at other values, and scored by how much the best of them lowers the sum of their squared
standardised residuals. That gain is about chi-square on one degree of freedom for a sound cell. A
real but rare event scores low, since the next census bears it out.

A zero, and any count under a law, has the residual of a normal variable that is just as probable.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lpafit.census.history import recorded_states
from lpafit.engine.lanes import Flags, Floats, Ints, evaluate
from lpafit.estimation.exact.steps import Steps
from lpafit.estimation.likelihood import Suspect
from lpafit.models.absence import absent
from lpafit.models.laws import Law
from lpafit.models.noise import Scale

_FALSE_ALARM = 0.05  # the chance of any suspect in a sound census
_MOST_TRIED = 1_500  # cells tried at other values: those with the worst residuals
_GRID, _ZOOM = 241, 41
_OUTLYING = 4.5  # residuals beyond this many standard deviations do not count towards one
_OFF_SCALE = 1e12  # the squared residual of what the noise cannot reach at all
_ARRIVAL = 100.0  # that of a count that ends an absence: a sure fault, but seldom the worst
_REMOTE = 1e-12  # a tail below this has lost its digits


@dataclass(frozen=True, eq=False)
class _Judge:
    """A fitted model that scores a census, in which it can try other values.

    Cells are numbered row by row. Arrays (n, stages) are by transition.
    """

    design: Steps
    inputs: Floats
    scale: Scale
    law: Law | None  # of the noise, unless it is normal on the scale
    whole: Flags  # (stages,)
    sd: Floats  # (n, stages); NaN where there is nothing to judge
    counts: Floats  # the cells, with the suspects found so far put right; then a NaN, for cell -1
    sources: Ints  # (n, d) the cell of each state that a transition leaves
    targets: Ints  # (n, stages) the cells that it reaches
    touching: Ints  # (cells, any) the transition that reaches each, then those that read it; or -1

    def predict(self, t: Ints, x: Floats) -> Floats:
        """(len(t), stages) f(x) under the settings of transitions t."""
        found = evaluate(self.design.model._kernel("step"), x, self.inputs[t])[0]
        return np.where(absent(self.design.model, x), 0.0, found)[:, : len(self.whole)]

    @np.errstate(all="ignore")
    def squares(self, t: Ints, x: Floats, y: Floats) -> Floats:
        """(len(t), stages) the squared standardised residuals of transitions t, at these counts."""
        f, sd, stages = self.predict(t, x), self.sd[t], slice(len(self.whole))
        noisy = _by_law(self.law, y, f) if self.law else self._by_scale(y, f, sd)
        # Departures from a protocol are far from normal. Squared, slips of a few animals would
        # outrank a lost digit in a noisy stage, so beyond a point they count in proportion.
        off = np.abs(y - f) / sd
        exact = np.where(off > _OUTLYING, _OUTLYING * (2 * off - _OUTLYING), off**2)
        found = np.where(self.design.exact[t, stages], exact, noisy)
        found = np.where(absent(self.design.model, x)[:, stages], _ARRIVAL * (y > 0), found)
        return np.where(np.isnan(sd), 0.0, np.fmin(found, _OFF_SCALE))

    def _by_scale(self, y: Floats, f: Floats, sd: Floats) -> Floats:
        from scipy.special import log_ndtr, ndtri_exp

        found = (
            self.scale.forward(np.where(y == 0, self.whole / 2, y)) - self.scale.forward(f)
        ) / sd
        # A zero holds all the errors below its top, and stands at the middle of their chance.
        found[y == 0] = ndtri_exp(log_ndtr(found[y == 0]) - np.log(2))
        return np.asarray(found**2)

    def misfit(self, cells: Ints, values: Floats) -> Floats:
        """(cells, tries) the misfit of the transitions that each cell touches, at each value."""
        cell, value = np.repeat(cells, values.shape[1]), values.ravel()
        total = np.zeros(len(cell))
        for hop, transitions in enumerate(self.touching[cell].T):
            t, on = transitions[transitions >= 0], transitions >= 0
            if not len(t):
                continue
            x, y = (
                np.where(places == cell[on, None], value[on, None], self.counts[places])
                for places in (self.sources[t], self.targets[t])
            )
            found = self.squares(t, x, y)
            total[on] += found[self.targets[t] == cell[on, None]] if hop == 0 else found.sum(axis=1)
        return total.reshape(values.shape)

    def best(self, cells: Ints) -> tuple[Floats, Floats]:
        """Each cell's most fitting value, and how much better that fits than the present one."""
        stages, each = cells % len(self.whole), np.arange(len(cells))
        whole = self.whole[stages, None]
        largest = np.nan_to_num(self.counts[:-1]).reshape(-1, len(self.whole)).max(axis=0)
        roots = np.sqrt(3 * largest[stages, None] + 1) * np.linspace(0, 1, _GRID)
        for _ in range(3):
            values = np.where(whole, np.rint(roots**2), roots**2)
            at = np.argmin(self.misfit(cells, values), axis=1)
            centre, width = roots[each, at, None], roots[:, -1:] - roots[:, -2:-1]
            roots = np.maximum(centre + width * np.linspace(-1, 1, _ZOOM), 0)
        into = self.touching[cells, 0]
        f = self.predict(into, self.counts[self.sources[into]])
        predicted = np.where(into >= 0, f[each, stages], np.nan)
        values = np.column_stack([centre[:, 0] ** 2, np.maximum(predicted, 0)])
        values = np.where(whole, np.rint(values), values)
        now, least, plain = self.misfit(cells, np.column_stack([self.counts[cells], values])).T
        # A user can check the prediction by hand, so it is given unless the next census objects.
        agrees = np.isfinite(predicted) & (plain <= least + 1)
        return np.where(agrees, values[:, 1], values[:, 0]), now - least

    def thresholds(self, cells: Ints) -> Floats:
        """The gain that each cell must pass, for the census's chance of a false alarm."""
        from scipy.special import betainccinv, chdtri

        chance = _FALSE_ALARM / len(cells)
        if self.law:
            return np.full(len(cells), chdtri(1, chance))
        # A variance that was estimated from n residuals holds the suspect's too, which makes the
        # gain n times a beta variable.
        n = np.maximum(self.design.sizes.sum(axis=1), 3)
        by_group = n * betainccinv(0.5, (n - 1) / 2, chance)
        return np.asarray(by_group[self.design.group[self.touching[cells].max(axis=1)]])


def _by_law(law: Law, y: Floats, f: Floats) -> Floats:
    """The squared normal quantile at the middle of each count's chance; far out, its deviance."""
    from scipy.special import ndtri

    log = law.log_density(y, f)
    below = law.cdf(y, f) - np.exp(log) / 2
    tail = np.minimum(below, 1 - below)
    far = np.maximum(2 * (law.log_density(y, y) - log), ndtri(_REMOTE) ** 2)
    return np.where(tail > _REMOTE, ndtri(tail) ** 2, far)


def _trimmed_sd(errors: Floats) -> float:
    """The root mean square, without the outliers that it is meant to show up."""
    kept = np.abs(errors[np.isfinite(errors)])
    # Judged first against the smaller nine tenths, since gross errors can hide one another.
    bulk = np.sort(kept)[: max(1, int(0.9 * len(kept)))]
    sd = np.sqrt(np.mean(bulk**2)) / 0.79 if len(kept) > 20 else np.inf
    for _ in range(20):
        sd = np.sqrt(np.mean(kept[kept <= _OUTLYING * sd] ** 2)) if len(kept) else np.nan
    return float(sd)


def _spreads(design: Steps, theta: Floats, scale: Scale, whole: Flags) -> Floats:
    """(n, stages) the standard deviation of each count: on the scale, or if exact as a count."""
    f = design.predict(theta)
    with np.errstate(invalid="ignore"):
        errors = np.where(design.exact, design.y - f, scale.forward(design.y) - scale.forward(f))
    usable = design.known & ~np.isnan(design.y)
    measured = design.terms | (design.exact & usable & ~design.absent)
    # An absent stage is judged too, since it is absent only as long as a zero is believed.
    judged = measured | (usable & design.absent)
    sd, resolution = np.full((len(f), len(whole)), np.nan), 1e-3 * np.nanmean(design.x)
    for g, k in np.ndindex(len(design.groups), len(whole)):
        own, spread = judged[:, k] & (design.group == g), np.nan
        if (own & measured[:, k]).any():
            spread = _trimmed_sd(errors[own & measured[:, k], k])
        # No count is finer than half an animal, and no protocol is kept to better than one.
        least = 0.5 if whole[k] else resolution
        level = np.where(design.absent[own, k], design.typical, np.maximum(f[own, k], least))
        sd[own, k] = np.fmax(
            spread, least * np.where(design.exact[own, k], 2.0, scale.slope(level))
        )
    return sd


def _judge(design: Steps, theta: Floats, scale: Scale, law: Law | None) -> _Judge:
    model, table, pairs = design.model, design.census.table, design.transitions
    stages = list(model.stages)
    whole = np.asarray(~(design.y[:, : len(stages)] % 1 > 0).any(axis=0))
    if scale.name == "environmental" and (design.y[design.terms] == 0).any():
        scale = Scale(scale.name, max(scale.shape, 0.5))
    cells = np.arange(len(table) * len(stages)).reshape(len(table), len(stages))
    numbered = pd.concat([table.drop(columns=stages), pd.DataFrame(cells, columns=stages)], axis=1)
    sources = np.nan_to_num(recorded_states(numbered, pairs, model)[pairs.source], nan=-1).astype(
        int
    )
    # The transition that leaves a cell's row reads it, and so does one for each lag of its stage.
    hops = [1 + model._definition.lags.get(state, (state, 0))[1] for state in model._states]
    touching = np.full((cells.size + 1, 1 + max(hops)), -1)
    touching[cells[pairs.target], 0] = touching[sources, hops] = np.arange(len(pairs))[:, None]
    return _Judge(
        design=design,
        inputs=design.inputs_at(theta),
        scale=scale,
        law=law,
        whole=whole,
        sd=_spreads(design, theta, scale, whole),
        counts=np.append(design.states[:, : len(stages)], np.nan),
        sources=sources,
        targets=cells[pairs.target],
        touching=touching[:-1],
    )


def _arrivals(judge: _Judge) -> Ints:
    """The cells that end an absence."""
    gone = absent(judge.design.model, judge.counts[judge.sources])[:, : len(judge.whole)]
    return judge.targets[gone & (judge.counts[judge.targets] > 0)]


def find_suspects(
    design: Steps, theta: Floats, scale: Scale, law: Law | None, most: int
) -> list[Suspect]:
    """Worst first. Each is put right before the next is sought."""
    judge, found = _judge(design, theta, scale, law), dict[int, tuple[float, float]]()
    # The sd of a transition that is not judged is NaN, and its misfit 0.
    judged = np.append(
        (~np.isnan(judge.sd) & ~design.absent[:, : len(judge.whole)]).any(axis=1), False
    )
    cells = np.flatnonzero(~np.isnan(judge.counts[:-1]) & judged[judge.touching].any(axis=1))
    thresholds = judge.thresholds(cells)
    misfit = judge.misfit(cells, judge.counts[cells, None])[:, 0]
    worst = np.argsort(thresholds - misfit, kind="stable")
    worst = worst[: min(_MOST_TRIED, (misfit > thresholds).sum())]
    cells, thresholds = cells[worst], thresholds[worst]
    values, gains = judge.best(cells) if len(cells) else (thresholds, thresholds)
    while len(found) <= most and (gains > thresholds).any():
        i = int(np.argmax(np.where(gains > thresholds, gains, -np.inf)))
        found[cells[i]] = values[i], gains[i]
        judge.counts[cells[i]], gains[i] = values[i], -np.inf
        touched = judge.touching[cells[i]]
        near = np.isin(judge.touching[cells], touched[touched >= 0]).any(axis=1) & (gains > -np.inf)
        if near.any():
            values[near], gains[near] = judge.best(cells[near])
    # No one cell can mend an arrival that the later censuses bear out, but it is named too.
    for cell in _arrivals(judge)[: most + 1]:
        found.setdefault(cell, (0.0, _ARRIVAL))
    suspects = [
        Suspect(*divmod(int(cell), len(judge.whole)), expected=float(value), gain=float(gain))
        for cell, (value, gain) in found.items()
    ]
    return sorted(suspects, key=lambda suspect: -suspect.gain)
