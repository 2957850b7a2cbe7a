"""The loss of exact counts as an Objective, over the compiled solver."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lpafit.census.history import back
from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.estimation.exact.kernels.driver import Replicates, drive
from lpafit.estimation.exact.kernels.packing import (
    LAW,
    LEAST_SQUARES,
    MODES,
    NORMAL,
    Packed,
    Rows,
    pack,
)
from lpafit.estimation.exact.steps import Steps, without_zeros
from lpafit.estimation.optimising.objective import Evaluation, Objective, Profiled, Refits, Solution
from lpafit.estimation.optimising.search import minimise
from lpafit.estimation.options import KAPPA, WITH_KAPPA
from lpafit.models.absence import absent
from lpafit.models.model import Model
from lpafit.models.noise import Scale

# At its upper bound, kappa m² is this many times m for the smaller counts: environmental noise.
_KAPPA_REACH = 1e3
_LOG_SD_BOUNDS = (-25.0, 25.0)

# A replicate is solved to 0.01 standard errors, and one more Gauss-Newton step is then taken.
_REFIT_TOLERANCE = 1e-4


_NONE = Replicates(np.zeros((0, 0, 0)), np.zeros((0, 0), np.int64), np.zeros(0, np.int64))


@dataclass(frozen=True, eq=False, kw_only=True)
class StepLoss(Objective):
    """θ is the design's slots, then kappa (mixed noise), then each ln σ (counts)."""

    model: Model
    noise: str
    packed: Packed
    mode: int
    rows: Rows  # what is packed
    eligible: Flags  # see Steps
    lineage: Replicates  # without counts
    dropping: Steps | None  # the design, if it drops zeros: a replicate must drop its own
    tolerance: float  # of `solve`

    def over(self, rows: Rows) -> Self:
        """The same loss, with the same θ, of other transitions."""
        p = self.packed
        found = pack(rows, self.model, Scale(self.noise, p.offset), p.spread, p.kappa)
        return replace(self, packed=p._replace(**found), rows=rows)

    def on(self, transitions: Ints) -> Self:
        """The loss of a replicate of these transitions, which may repeat. It cannot `refit`."""
        found = self.over(Rows._make(part[transitions] for part in self.rows))
        return replace(found, tolerance=_REFIT_TOLERANCE)

    def scale(self, theta: Floats) -> Scale:
        p = self.packed
        return Scale(self.noise, float(theta[p.kappa]) if p.kappa >= 0 else p.offset)

    def likelihood(self) -> Self:
        return replace(self, mode=max(self.mode, NORMAL), is_likelihood=True)

    def squares(self) -> Self:
        """Least squares on the same scale."""
        return replace(self, mode=LEAST_SQUARES, is_likelihood=False)

    def joint(self) -> Self:
        packed = self.packed._replace(tally=self.tallies)
        return replace(self.likelihood(), packed=packed, free=self.free | self.tallies.any(axis=1))

    def _run(
        self,
        thetas: Floats,
        sigmas: Floats,
        *,
        sloped: bool = True,
        tolerance: float = 0.0,
        given: Flags | None = None,
        others: Replicates = _NONE,
    ) -> tuple[Floats, Flags, Floats, Floats]:
        kernel, n = self.model._kernel("gradient" if sloped else "step"), len(self) * sloped
        given = np.zeros(sigmas.shape[1], bool) if given is None else given
        gradient, curvature = np.zeros(n), np.zeros((n, n))
        arguments = (self.mode, tolerance, self.free, given, sigmas, gradient, curvature, others)
        losses, found = drive(self.packed, kernel, thetas, *arguments)
        return losses, found, gradient, curvature

    def losses(
        self, thetas: Floats, sigmas: Floats | None = None, given: Flags | None = None
    ) -> Floats:
        sigmas = self.blank_sigmas(len(thetas)) if sigmas is None else sigmas
        thetas = np.array(thetas, dtype=float, order="C")
        return self._run(thetas, sigmas, sloped=False, given=given)[0]

    def evaluate(self, theta: Floats) -> Evaluation:
        sigmas = self.blank_sigmas(1)
        losses, _, gradient, curvature = self._run(np.array([theta]), sigmas)
        return Evaluation(float(losses[0]), gradient, curvature, sigmas[0])

    def solve(self, start: Floats) -> Solution:
        return self.solutions([start])[0]

    def solutions(self, starts: Sequence[Floats]) -> list[Solution]:
        thetas, sigmas = np.array(starts), self.blank_sigmas(len(starts))
        losses, found, _, _ = self._run(thetas, sigmas, tolerance=self.tolerance)
        return list(map(Solution, thetas, losses.tolist(), found.tolist()))

    def _writable(self) -> Self:
        copies = {name: getattr(self.packed, name).copy() for name in ("rows", "y", "gy")}
        return replace(self, packed=self.packed._replace(**copies))

    def solve_each(self, counts: Floats, thetas: Floats) -> tuple[Floats, Floats, Flags]:
        """Move each row of `thetas` to its replicate's optimum. Give Σ, losses and convergence."""
        sigmas, others = self.blank_sigmas(len(thetas)), self.lineage._replace(counts=counts)
        found = self._writable()._run(thetas, sigmas, tolerance=_REFIT_TOLERANCE, others=others)
        return sigmas, found[0], found[1]

    def _rows_of(self, counts: Floats) -> Rows:
        """One replicate's transitions, with terms for the stages that are present in it."""
        _, sources, stages = self.lineage
        x, y = np.where(sources >= 0, counts[sources, stages], self.rows.x), self.rows.y.copy()
        y[:, : counts.shape[1]] = counts
        terms = self.eligible & ~absent(self.model, x)
        if self.dropping is not None:
            terms &= without_zeros(replace(self.dropping, x=x, y=y))
        return Rows.of(x, y, self.rows.inputs, self.rows.slot, self.rows.group, terms)

    def _may_differ(self, counts: Floats) -> bool:
        """A quick test of whether any replicate can have other terms than the census."""
        if self.dropping is not None and not counts[:, self.eligible[:, : counts.shape[2]]].all():
            return True
        lowest = np.array([counts[..., k].all() for k in self.lineage.stages], float)
        return bool((self.eligible != self.rows.terms).any() or absent(self.model, lowest).any())

    def refit(self, counts: Floats, starts: Floats, flat: Flags | None = None) -> Refits:
        """A replicate that has other terms than the census is packed anew."""
        counts, n = np.ascontiguousarray(counts), len(counts)
        if not self._may_differ(counts):
            return self._refit(counts, starts, flat)
        every = [self._rows_of(one) for one in counts]
        alike = np.array([np.array_equal(rows.terms, self.rows.terms) for rows in every])
        parts = [(np.flatnonzero(alike), self)] if alike.any() else []
        parts += [
            (np.array([i]), self.over(every[i]))
            for i in np.flatnonzero(~alike)
            if every[i].terms.sum() > self.free[: len(self.names)].sum()
        ]
        found = Refits(
            np.array(starts), self.blank_sigmas(n), np.full(n, np.inf), np.zeros(n, bool)
        )
        for which, objective in parts:
            own = objective._refit(counts[which], starts[which], flat)
            for whole, part in zip(found, own, strict=True):
                whole[which] = part
        return found

    def _refit(self, counts: Floats, starts: Floats, flat: Flags | None) -> Refits:
        """In compiled code, and then with SciPy for those that fail."""
        thetas, objective = np.array(starts, order="C"), self
        sigmas, losses, converged = self.solve_each(counts, thetas)
        if flat is not None and flat.any():
            objective = self.holding(flat)
            sigmas, losses, converged = objective.solve_each(counts, thetas)
        for i in np.flatnonzero(~converged).tolist():
            own, one = objective._writable(), self.lineage._replace(counts=counts[i : i + 1])
            own._run(np.array([starts[i]]), self.blank_sigmas(1), others=one)
            thetas[i], losses[i], converged[i] = minimise(own, starts[i])
            sigmas[i] = own.evaluate(thetas[i]).sigma
        return Refits(thetas, sigmas, losses, converged)


def _profiled(p: Packed) -> tuple[Profiled, ...]:
    found = []
    for g, sizes in enumerate(p.sizes):
        noisy = np.flatnonzero(sizes)
        holes = p.correlated and bool((p.observed[p.group == g] != (sizes > 0)).any())
        for block in [noisy] if p.correlated and len(noisy) else noisy[:, None]:
            found.append(Profiled(g, block, sizes[block], holes))
    return tuple(found)


def _lineage(design: Steps) -> Replicates:
    model = design.model
    origins = [model._definition.lags.get(state, (state, 0)) for state in model._states]
    sources = np.column_stack([back(design.previous, lag + 1) for _, lag in origins])
    stages = np.array([model.stages.index(stage) for stage, _ in origins], np.int64)
    return _NONE._replace(sources=sources.astype(np.int64), stages=stages)


def objective_of(design: Steps) -> StepLoss:
    """The objective of the design's own method."""
    options, parameters = design.options, design.model.parameters
    names = [slot.name for slot in design.slots]
    bounds = [(parameters[s.parameter].min, parameters[s.parameter].max) for s in design.slots]
    tallies = [slot.tally or (0.0, 0.0) for slot in design.slots]
    free, kappa = [slot.tally is None for slot in design.slots], -1
    is_law, by_counts = options.by_law, options.method == "counts"
    if options.noise in WITH_KAPPA:
        kappa, positive = len(bounds), design.y[design.terms & (design.y > 0)]
        reach = _KAPPA_REACH / (np.quantile(positive, 0.05) if len(positive) else 1.0)
        reach = max(reach, _KAPPA_REACH) if is_law else reach
        fixed = options.fixed.get(KAPPA)
        bounds.append((0.0, reach) if fixed is None else (fixed, fixed))  # type: ignore[arg-type]
        free.append(fixed is None)
        names += [KAPPA] if fixed is None else []
    spread = np.full(design.sizes.shape, -1, np.int64)
    if by_counts and not is_law:
        n = np.count_nonzero(design.sizes)
        spread[design.sizes > 0] = len(bounds) + np.arange(n)
        bounds, free = bounds + [_LOG_SD_BOUNDS] * n, free + [True] * n
    tallies += [(0.0, 0.0)] * (len(bounds) - len(tallies))
    # Least squares, which starts the search under a law, is on a scale that steadies its variance.
    noise = {"poisson": "demographic", "negative-binomial": "mixed"}.get(
        options.noise, options.noise
    )
    rows = Rows.of(design.x, design.y, design.inputs, design.slot, design.group, design.terms)
    scale, (lower, upper) = Scale(noise, options.offset), np.reshape(bounds, (-1, 2)).T
    packed = Packed(
        **pack(rows, design.model, scale, spread, kappa),
        spread=spread,
        tally=np.zeros((len(bounds), 2)),
        lower=lower.astype(float),
        upper=upper.astype(float),
        code=scale.code,
        offset=options.offset,
        kappa=kappa,
        typical=design.typical,
        floor=design.floor,
        correlated=options.correlated,
    )
    switching = [slot.parameter in design.model._definition.switching for slot in design.slots]
    return StepLoss(
        rows=rows,
        eligible=design.eligible,
        lineage=_lineage(design),
        dropping=design if options.drop_zeros else None,
        # As tight as rounding in a sum of that many terms allows.
        tolerance=1e-13 * max(1e3, float(packed.sizes.sum())),
        extras={KAPPA: kappa} if kappa >= 0 else {},
        spreads=spread,
        lower=packed.lower,
        upper=packed.upper,
        dispersion=np.where(np.arange(len(free)) == kappa, packed.typical, 0.0),
        sigma_shape=(*design.sizes.shape, design.sizes.shape[1]),
        cost=(packed.sizes.sum() + 2_000) * (15 if by_counts else 1),
        is_likelihood=options.method != "cls",
        profiled=() if by_counts else _profiled(packed),
        model=design.model,
        noise=noise,
        packed=packed,
        mode=LAW if is_law else MODES[options.method],
        names=tuple(names),
        free=np.array(free, dtype=bool),
        tallies=np.reshape(tallies, (-1, 2)).astype(float),
        switching=np.array(switching + [False] * (len(free) - len(switching)), dtype=bool),
    )
