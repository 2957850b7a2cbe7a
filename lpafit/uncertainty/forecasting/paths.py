"""The paths of a forecast: of one fit, or of several that share them by weight."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lpafit.common.errors import LpafitError
from lpafit.common.text import listing
from lpafit.dynamics import simulation
from lpafit.engine.lanes import Floats
from lpafit.engine.workers import Pool, spans, stream
from lpafit.estimation.experiment.settings import At
from lpafit.estimation.result import Fit
from lpafit.models.batch import Batch
from lpafit.uncertainty.draws import Draws
from lpafit.uncertainty.forecasting.covariates import Covariates, Future
from lpafit.uncertainty.forecasting.origins import Origin, origins
from lpafit.uncertainty.forecasting.systems import Systems, systems_of
from lpafit.uncertainty.weighted import REPLICATES, Weighted, apportioned, fit_of, shared_out

_CHUNK = 4_096  # paths in one chunk of work


@dataclass(frozen=True, kw_only=True)
class Asked:
    """The arguments of `forecast` that shape a path."""

    steps: int
    start: Any
    at: At
    noise: str | None
    integer: bool | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Part:
    """The paths of one fit."""

    systems: Systems
    covariates: Covariates
    starts: list[Origin]
    rounded: bool
    seed: int

    @classmethod
    def of(cls, source: Fit | Draws, asked: Asked, n: int, seed: int, notes: list[str]) -> "Part":
        fit = fit_of(source)
        covariates = Covariates(fit, asked.at, asked.steps)
        systems = systems_of(source, asked.noise, n, stream(seed, 0, 0))
        notes += [*systems.notes, *covariates.notes()]
        points = systems.thetas[systems.picks], systems.sigmas[systems.picks]
        starts = origins(fit, asked.start, covariates.rest, points, seed, notes)
        rounded = asked.integer
        if rounded is None:
            rounded = fit._likelihood.observed.whole and fit._likelihood.counts_are_true
        return cls(
            systems=systems, covariates=covariates, starts=starts, rounded=rounded, seed=seed
        )

    def slabs(self, o: int, slabs: list[slice], pool: Pool) -> Iterator[Floats]:
        origin = self.starts[o]
        future = self.covariates.future(origin, (self.seed, o, 1))
        batch = self.systems.at(origin.setting)
        return _slabs(batch, origin, future, slabs, self.rounded, (self.seed, o), pool)


def pooled(parts: Sequence[Floats], d: int) -> Floats:
    """The first d states of the paths of all the parts."""
    return parts[0] if len(parts) == 1 else np.concatenate([own[..., :d] for own in parts])


def parts_of(
    source: Weighted, asked: Asked, n: int, seed: int, pool: Pool, notes: list[str]
) -> list[Part]:
    """The n paths, shared by weight among the fits that start where the best does."""
    best = fit_of(source)

    def places(fit: Fit) -> list[tuple[str, float]]:
        return [(own.culture, own.time) for own in Part.of(fit, asked, 2, seed, []).starts]

    wanted = places(best)

    def check(fit: Fit) -> None:
        stages, others = best.model.stages, fit.model.stages
        if stages != others:
            raise LpafitError(f"Its stages are {listing(others)}, not {listing(stages)}.")
        if places(fit) != wanted:
            raise LpafitError("It cannot start from the same censuses as the best fit.")

    drawn, said = shared_out(source, min(n, REPLICATES), seed, pool, check)
    notes += said
    sizes = apportioned(np.array([len(draws) for draws in drawn.values()]), n).tolist()
    pairs = zip(drawn.values(), sizes, strict=True)
    return [Part.of(draws, asked, size, draws.seed, notes) for draws, size in pairs]


def _piece(batch: Batch, states: Floats, steps: int, t: int, integer: bool, *key: int) -> Floats:
    return simulation.paths(batch, states, steps, stream(*key), phase=t, integer=integer)[:, 1:]


def _slabs(
    batch: Batch,
    origin: Origin,
    future: Future | None,
    slabs: list[slice],
    integer: bool,
    key: tuple[int, int],
    pool: Pool,
) -> Iterator[Floats]:
    """All paths (n, some steps, d), a few steps at a time, from step 1 on."""
    states = origin.states
    for slab in slabs:
        own, phase = batch, origin.t + slab.start
        if future is not None:
            own, phase = future.during(batch, origin.t, slab), 0
        when = (slab.stop - slab.start, phase, integer)
        chunks = [
            (own.take(rows), states[rows], *when, *key, 0, slab.start, rows.start)
            for rows in spans(len(batch), _CHUNK)
        ]
        found = np.concatenate(list(pool.each(_piece, chunks)))
        states = found[:, -1]
        yield found
