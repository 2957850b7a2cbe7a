"""What an estimator minimises, as an object for Python: θ, its bounds, the loss and the solver."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lpafit.engine.jit import compiled, helper
from lpafit.engine.lanes import LANES, Flags, Floats, Ints, Kernel
from lpafit.estimation.exact.kernels.packing import COUNTS, MODES, NORMAL, Packed, pack
from lpafit.estimation.exact.kernels.solver import loss_at, solve
from lpafit.estimation.experiment.design import Design
from lpafit.estimation.options import KAPPA
from lpafit.models.model import Model
from lpafit.models.noise import LOG, ROOT, Scale, forward

# At its upper bound, kappa m² is this many times m for the smaller counts: environmental noise.
_KAPPA_REACH = 1e3
_LOG_SD_BOUNDS = (-25.0, 25.0)


class Evaluation(NamedTuple):
    loss: float
    gradient: Floats
    curvature: Floats
    sigma: Floats  # (groups, d, d), with zeros for stages that a group does not observe


class Solution(NamedTuple):
    theta: Floats
    loss: float
    converged: bool


class Replicates(NamedTuple):
    """Other counts for the same design."""

    counts: Floats  # (replicates, n, d) what each transition reaches
    previous: Ints  # see Design.previous


_NONE = Replicates(np.zeros((0, 0, 0)), np.zeros(0, np.int64))


@helper
def _refill(p: Packed, counts: Floats, previous: Ints) -> None:
    rows, y, gy, transition = p.rows, p.y, p.gy, p.transition
    for b in range(len(p.cell)):
        for k in range(counts.shape[1]):
            for i in range(LANES):
                y[b, k, i] = counts[transition[b, i], k]
                if previous[transition[b, i]] >= 0:
                    rows[b, k, i] = counts[previous[transition[b, i]], k]
            if p.observed[p.cell[b], k] and p.code == ROOT:
                for i in range(LANES):
                    gy[b, k, i] = forward(ROOT, y[b, k, i], 0.0)
            elif p.observed[p.cell[b], k] and p.code == LOG:
                for i in range(LANES):
                    gy[b, k, i] = forward(LOG, y[b, k, i], p.offset)


# One entry point for every job, since each would spend seconds compiling the same loss.
@compiled
def _drive(
    p: Packed,
    kernel: Kernel,
    thetas: Floats,
    mode: int,
    tolerance: float,
    free: Flags,
    given: Flags,
    sigmas: Floats,
    gradient: Floats,
    curvature: Floats,
    others: Replicates,
) -> tuple:
    losses, found = np.zeros(len(thetas)), np.zeros(len(thetas), np.bool_)
    for i in range(len(thetas)):
        if len(others.counts):
            _refill(p, others.counts[i], others.previous)
        if tolerance > 0.0:
            losses[i], found[i] = solve(p, kernel, thetas[i], free, mode, tolerance, sigmas[i])
        else:
            losses[i] = loss_at(p, kernel, thetas[i], mode, given, sigmas[i], gradient, curvature)
    return losses, found


@dataclass(frozen=True, eq=False)
class Objective:
    """A loss over θ: the design's slots, then kappa (mixed noise), then each ln σ (counts).

    It holds arrays and the model only, so it is cheap to send to a worker.
    """

    model: Model
    noise: str
    packed: Packed
    mode: int
    names: tuple[str, ...]  # of the entries that users see: all but ln σ and a fixed kappa
    free: Flags  # false for a counted rate, and for a fixed kappa
    tallies: Floats  # (P, 2) of the counted rates
    switching: Flags  # the entries in which the loss may have corners or jumps

    def __len__(self) -> int:
        return len(self.free)

    @property
    def tolerance(self) -> float:
        """As tight as rounding in a sum of that many terms allows."""
        return 1e-13 * max(1e3, float(self.packed.sizes.sum()))

    def scale(self, theta: Floats) -> Scale:
        p = self.packed
        return Scale(self.noise, float(theta[p.kappa]) if p.kappa >= 0 else p.offset)

    def likelihood(self) -> "Objective":
        """The same, with least squares replaced by the normal likelihood."""
        return replace(self, mode=COUNTS if self.mode == COUNTS else NORMAL)

    def joint(self) -> "Objective":
        """The likelihood with the counted rates free, and their binomial terms included."""
        packed, free = (
            self.packed._replace(tally=self.tallies),
            self.free | self.tallies.any(axis=1),
        )
        return replace(self.likelihood(), packed=packed, free=free)

    def holding(self, held: Flags | int) -> "Objective":
        """The same, with these entries of θ not free."""
        free = self.free.copy()
        free[held] = False
        return replace(self, free=free)

    def with_tallies(self, tallies: Floats) -> "Objective":
        """The same, with other counts behind the counted rates."""
        changed = replace(self, tallies=tallies)
        return changed.joint() if self.packed.tally.any() else changed

    def with_rates(self, theta: Floats) -> Floats:
        """θ with each counted rate at its observed share."""
        events, trials = self.tallies.T
        return np.where(trials > 0, events / np.where(trials > 0, trials, 1), theta)

    def blank_sigmas(self, n: int) -> Floats:
        groups, d = self.packed.sizes.shape
        return np.zeros((n, groups, d, d))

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
        losses, found = _drive(self.packed, kernel, thetas, *arguments)
        return losses, found, gradient, curvature

    def losses(
        self, thetas: Floats, sigmas: Floats | None = None, given: Flags | None = None
    ) -> Floats:
        """The loss at many θ. `sigmas` is read for the groups in `given`, and set for the rest."""
        sigmas = self.blank_sigmas(len(thetas)) if sigmas is None else sigmas
        thetas = np.array(thetas, dtype=float, order="C")
        return self._run(thetas, sigmas, sloped=False, given=given)[0]

    def evaluate(self, theta: Floats) -> Evaluation:
        """The loss with its exact gradient and its Gauss-Newton curvature."""
        sigmas = self.blank_sigmas(1)
        losses, _, gradient, curvature = self._run(np.array([theta]), sigmas)
        return Evaluation(float(losses[0]), gradient, curvature, sigmas[0])

    def solve(self, start: Floats) -> Solution:
        """The optimum near `start`, by the compiled solver."""
        thetas = np.array([start])
        losses, found, _, _ = self._run(thetas, self.blank_sigmas(1), tolerance=self.tolerance)
        return Solution(thetas[0], float(losses[0]), bool(found[0]))

    def _writable(self) -> "Objective":
        copies = {name: getattr(self.packed, name).copy() for name in ("rows", "y", "gy")}
        return replace(self, packed=self.packed._replace(**copies))

    def solve_each(
        self, others: Replicates, thetas: Floats, tolerance: float
    ) -> tuple[Floats, Floats, Flags]:
        """Move each row of `thetas` to its replicate's optimum. Give Σ, losses and convergence."""
        sigmas = self.blank_sigmas(len(thetas))
        found = self._writable()._run(thetas, sigmas, tolerance=tolerance, others=others)
        return sigmas, found[0], found[1]

    def of_replicate(self, others: Replicates, i: int, theta: Floats) -> "Objective":
        """The objective of one replicate."""
        own, one = self._writable(), others._replace(counts=others.counts[i : i + 1])
        own._run(np.array([theta]), self.blank_sigmas(1), others=one)
        return own


def objective_of(design: Design, terms: Flags | None = None) -> Objective:
    """The objective of the design's own method, on all its observations or on some."""
    options, parameters = design.options, design.model.parameters
    names = [slot.name for slot in design.slots]
    bounds = [(parameters[s.parameter].min, parameters[s.parameter].max) for s in design.slots]
    tallies = [slot.tally or (0.0, 0.0) for slot in design.slots]
    free, kappa = [slot.tally is None for slot in design.slots], -1
    if options.noise == "mixed":
        kappa, positive = len(bounds), design.y[design.terms & (design.y > 0)]
        reach = _KAPPA_REACH / (np.quantile(positive, 0.05) if len(positive) else 1.0)
        fixed = options.fixed.get(KAPPA)
        bounds.append((0.0, reach) if fixed is None else (fixed, fixed))  # type: ignore[arg-type]
        free.append(fixed is None)
        names += [KAPPA] if fixed is None else []
    spread = np.full(design.sizes.shape, -1, np.int64)
    if options.method == "counts":
        n = np.count_nonzero(design.sizes)
        spread[design.sizes > 0] = len(bounds) + np.arange(n)
        bounds, free = bounds + [_LOG_SD_BOUNDS] * n, free + [True] * n
    tallies += [(0.0, 0.0)] * (len(bounds) - len(tallies))
    terms = design.terms if terms is None else terms
    packed = pack(design, terms, spread, kappa, np.reshape(bounds, (-1, 2)).astype(float))
    switching = [slot.parameter in design.model._definition.switching for slot in design.slots]
    return Objective(
        model=design.model,
        noise=options.noise,
        packed=packed,
        mode=MODES[options.method],
        names=tuple(names),
        free=np.array(free, dtype=bool),
        tallies=np.reshape(tallies, (-1, 2)).astype(float),
        switching=np.array(switching + [False] * (len(free) - len(switching)), dtype=bool),
    )
