"""What is done with each count, and which stages are absent."""

from dataclasses import dataclass

import numpy as np

from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.estimation.experiment.design import Design
from lpafit.estimation.filtering.kernels.plan import QUIET, SKIP, TAKE, TERM, TRUTH, Counts
from lpafit.estimation.filtering.setup.lines import Column
from lpafit.estimation.filtering.setup.runs import Runs
from lpafit.models.absence import absent_sets

# A normal belief cannot die out. So after this many zeros that no count follows, the deterministic
# filter takes it that the population has. The particle filter needs no such rule.
PATIENCE = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class Roles:
    """Turns the values of a census, or of replicates with the same blanks, into Counts."""

    runs: Runs
    usual: Ints  # (places, lines) each count's role while its stages are present
    sure: Flags  # (places, d) the states that are known without error
    foreseen: Flags  # those that were so before their count
    reads: Flags  # (lines, d)
    direct: Flags
    pinned: Flags
    sets: Flags  # (sets, d) those that can be absent
    lags: tuple[tuple[int, int, int], ...]  # each helper, its stage, and the steps back
    given: Floats  # (runs, d) first states that the user gave, or NaN
    vague: Flags  # (d,) the stages whose first state is, in some run, neither given nor counted
    mortal: bool  # whether the noise can reach 0

    def counts(self, values: Floats, patience: float = PATIENCE) -> Counts:
        """`values` is (censuses, places, lines)."""
        roles = np.tile(self.usual, (len(values), 1, 1))
        gone = np.zeros((*values.shape[:2], self.reads.shape[1]), bool)
        if (values == 0).any() or (self.given == 0).any():
            gone = self._gone(np.where(roles == SKIP, np.nan, values), patience)
            idle = ~(~gone @ self.reads.T) & self.reads.any(axis=1)
            arrival = np.where(self.pinned, TRUTH, np.where(self.direct, TAKE, SKIP))
            roles = np.where(idle, np.where((values > 0) & (roles != SKIP), arrival, SKIP), roles)
        return Counts(np.ascontiguousarray(values), roles, gone)

    def _gone(self, values: Floats, patience: float) -> Flags:
        """Arrays here are (censuses, places, sets)."""
        runs, members = self.runs, self.sets.T
        place, start = np.arange(len(runs.row))[:, None], runs.first[runs.run, None]
        seen, none = (values > 0) @ self.reads, (values == 0) @ self.reads
        certain = ((values == 0) & (self.pinned | (self.usual == TRUTH))) @ self.reads
        seen[:, runs.first] |= self.given > 0
        certain[:, runs.first] |= self.given == 0
        for helper, stage, lag in self.lags:
            late = np.flatnonzero(runs.depth >= lag)
            certain[:, late, helper] = certain[:, late - lag, stage]
        alive = seen @ members
        empty, dead = none @ members & ~alive, ~(~certain @ members) & ~alive

        def latest(flags: Flags) -> Ints:
            """The last flagged place before each, or one before its run."""
            so_far = np.maximum.accumulate(np.where(flags, place, -1), axis=1)
            return np.asarray(np.maximum(np.roll(so_far, 1, axis=1) * (place > 0), start - 1))

        gone = (latest(dead) > latest(alive)) & (place > start)
        last = np.maximum.reduceat(np.where(alive, place, -1), runs.first, axis=1)[:, runs.run]
        gone |= (last < 0) & (empty | dead)[:, start[:, 0]]
        if self.mortal:
            zeros = empty & (place > last)
            earlier = np.cumsum(zeros, axis=1) - zeros
            gone |= earlier - earlier[:, start[:, 0]] >= patience
        return np.asarray(gone @ self.sets)


def _quieten(design: Design, runs: Runs, usual: Ints, reads: Flags, vague: Flags) -> None:
    """Take the terms from the counts that merely tell a first state that was not counted: one for
    each such stage in `vague` (runs, d). Their chance would rest on a guess at that state, and
    with many cultures the guess would bend the estimates."""
    alone = reads.sum(axis=1) == 1
    owed = vague.sum(axis=1) - (usual[runs.first] == QUIET)[:, ~alone].sum(axis=1)
    for depth in range(1, runs.length.max()):
        if not len(on := np.flatnonzero((owed > 0) & vague.any(axis=1) & (runs.length > depth))):
            break
        places, vague[on] = runs.first[on] + depth, design.reading(vague[on])
        for e, own in enumerate(reads):
            hit = (usual[places, e] == TERM) & vague[on][:, own].any(axis=1) & (owed[on] > 0)
            usual[places[hit], e] = QUIET
            owed[on[hit]] -= 1


def roles_of(design: Design, runs: Runs, columns: tuple[Column, ...], values: Floats) -> Roles:
    model, options, states = design.model, design.options, design.model._states
    reads = np.array([np.isin(np.arange(len(states)), column.reads) for column in columns])
    direct = np.array([column.direct for column in columns])
    pinned = np.array([column.law == "exact" for column in columns])
    lags = tuple(
        (states.index(helper), states.index(stage), lag)
        for helper, (stage, lag) in model._definition.lags.items()
    )
    given = np.full((len(runs.first), len(states)), np.nan)
    if isinstance(options.initial, dict):
        given[runs.opening, : len(model.stages)] = [
            options.initial.get(stage, np.nan) for stage in model.stages
        ]
        for helper, stage, _ in lags:
            given[:, helper] = given[:, stage]
    # What the filter is told of a first state; the rest it must take from the counts.
    told = ~np.isnan(given) | (runs.opening[:, None] & (options.initial == "stationary"))
    untold = np.zeros((len(runs.row), len(states)), bool)
    untold[runs.first] = ~told
    # A step that reads a history from before the first census is no prediction either.
    unknown = untold & (np.arange(len(states)) >= len(model.stages))
    counted = ~np.isnan(values)
    for depth in range(1, 1 + max((lag for _, _, lag in lags), default=0)):
        places = np.flatnonzero(runs.depth == depth)
        untold[places] = design.reading(unknown[places - 1])
        unknown[places] = untold[places] & ~((counted[places] & direct) @ reads)
    taken = np.where(pinned | (options.initial == "exact"), TRUTH, TAKE)
    usual = np.where(untold @ reads.T, np.where(direct, taken, QUIET), TERM)
    usual[~counted] = SKIP
    # Of two counts of one stage, the first sets it and the second refines it.
    for e in np.flatnonzero(direct).tolist():
        alike = direct & (reads[:, columns[e].reads[0]]) & (np.arange(len(columns)) != e)
        leads = alike & (pinned | ((np.arange(len(columns)) < e) & ~pinned[e]))
        usual[(usual[:, e] >= TAKE) & (usual[:, leads] >= TAKE).any(axis=1), e] = QUIET
    sure = ((counted & pinned) | (usual == TRUTH)) @ reads
    sure[runs.first] |= ~np.isnan(given)
    foreseen, exact = np.zeros_like(sure), design.exact[runs.step]
    foreseen[runs.first] = ~np.isnan(given)
    later = np.flatnonzero(runs.depth > 0)
    for _ in states:
        foreseen[later] = exact[later] & ~design.reading(~sure[later - 1])
        sure |= foreseen
    if options.by_law:
        foreseen |= exact
    # An exact count of what was known already has no density.
    usual[(usual == TERM) & pinned & (foreseen @ reads.T)] = TRUTH
    vague = ~told & ~((usual[runs.first] >= TAKE) @ reads)
    vague[:, len(model.stages) :] = False
    _quieten(design, runs, usual, reads, vague.copy())
    if options.by_law:
        usual[(usual == QUIET) & pinned] = TRUTH
    return Roles(
        runs=runs,
        usual=usual.astype(np.int64),
        sure=sure,
        foreseen=foreseen,
        reads=reads,
        direct=direct,
        pinned=pinned,
        sets=absent_sets(model),
        lags=lags,
        given=given,
        vague=vague.any(axis=0),
        mortal=options.noise != "environmental" or options.offset > 0,
    )
