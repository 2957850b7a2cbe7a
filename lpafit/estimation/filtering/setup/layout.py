"""From a design to a Space, and the layout of θ.

θ is the design's slots; kappa, if it is estimated; for each counted stage in turn its `error` or
`kappa` and then its `detection`, if they are estimated; kappa, if it is fixed; and for each noise
group in turn the Cholesky factor of Σ over its noisy stages, row by row (the diagonal alone, for a
diagonal Σ), times Space.stretch. Saved results rest on this order.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpafit.common.errors import LpafitError
from lpafit.dynamics.counting import ESTIMATE
from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.estimation.experiment.design import Design
from lpafit.estimation.filtering.kernels.plan import EXACT, PLAIN, SKIP, Plan, sigma_points
from lpafit.estimation.filtering.objective import FilterLoss
from lpafit.estimation.filtering.setup import lines
from lpafit.estimation.filtering.setup.lines import Column
from lpafit.estimation.filtering.setup.roles import Roles, roles_of
from lpafit.estimation.filtering.setup.runs import Runs, runs_of
from lpafit.estimation.filtering.setup.space import Space
from lpafit.estimation.options import KAPPA, WITH_KAPPA
from lpafit.models.laws import COUNT_NOISES, LAWS, LOGNORMAL, NORMAL
from lpafit.models.noise import LOG, MIXED, ROOT, SCALES

_KAPPA_REACH = 1e3  # as for exact counts: at this kappa m, mixed noise is environmental
_COST = 30  # of filtering one count, in terms of least squares
_SUREST = 0.99  # the highest binomial detection that is estimated
# An exact stage is counted exactly, but from stages that are uncertain. Its protocol is then taken
# as kept to within this many animals, since a density without error could be infinite.
_ROUNDING = 1.0


class Entry(NamedTuple):
    """One entry of θ."""

    name: str  # empty for one that users do not see
    lower: float
    upper: float
    size: float  # its rough magnitude
    squared: bool = False  # a standard deviation, of which only the square matters
    line: int = -1  # the line whose sd or kappa it is


class Layout(NamedTuple):
    space: Space
    entries: list[Entry]
    noisy: Flags  # (groups, d)


def _named(design: Design, columns: tuple[Column, ...], values: Floats) -> list[Entry]:
    model, options, found = design.model, design.options, []
    for slot in design.slots:
        p = model.parameters[slot.parameter]
        own = [e for e, column in enumerate(columns) if column.shape == slot.parameter]
        entry = Entry(slot.name, p.min, p.max, abs(p.start) or 1.0)
        if own and slot.parameter in model._definition.observe_only and p.max > 0:
            squared = not columns[own[0]].discrete
            entry = entry._replace(lower=max(p.min, 0.0), squared=squared, line=own[0])
        found.append(entry)
    kappa = []
    if options.noise in WITH_KAPPA:
        positive = values[values > 0]
        small = float(np.quantile(positive, 0.05)) if len(positive) else 1.0
        reach = math.inf if options.by_law else _KAPPA_REACH / small
        kappa = [Entry(KAPPA, 0.0, reach, 1 / small)]
        if KAPPA in options.fixed:
            held = float(np.mean(options.fixed[KAPPA]))
            kappa = [Entry("", held, held, 1.0)]
    found += [entry for entry in kappa if entry.name]
    for e, column in enumerate(columns):
        for name in column.estimates:
            if name in options.fixed:
                continue
            if name == column.shape:
                found.append(Entry(name, 0.0, math.inf, 1.0, not column.discrete, e))
            else:
                found.append(
                    Entry(name, 1e-12, _SUREST if column.law == "binomial" else math.inf, 0.5)
                )
    return found + [entry for entry in kappa if not entry.name]


def _counting(
    design: Design, runs: Runs, columns: tuple[Column, ...], values: Floats, names: list[str]
) -> tuple[Floats, Ints]:
    """Each line's share and shape at each place. A count with a detection of 0 is blanked."""
    table = np.tile([1.0, 0.0], (len(values), len(columns)))
    slots, fixed = np.full(table.shape, -1, np.int64), design.options.fixed

    def put(j: int, name: str) -> None:
        if name in fixed:
            table[:, j] = fixed[name]
        else:
            slots[:, j] = names.index(name)

    for e, column in enumerate(columns):
        binomial = column.law == "binomial"
        share = 2 * e + 1 if binomial else 2 * e
        if column.tabled:
            continue
        if column.law == "exact" and design.options.noise == "negative-binomial":
            slots[:, 2 * e + 1] = names.index(KAPPA if KAPPA in names else "")
        elif column.law == "exact":
            seen = values[~np.isnan(values[:, e]), e]
            rounding = _ROUNDING if not (seen % 1).any() else min(_ROUNDING, 0.01 * seen.mean())
            table[:, 2 * e + 1] = np.where(design.exact[runs.step, column.reads[0]], rounding, 0)
        if column.shape:
            put(2 * e + 1, column.shape)
        if column.detection == ESTIMATE:
            put(share, f"{column.name}.detection")
        elif isinstance(column.detection, str):
            most = 1 if binomial else np.finfo(float).max
            own = lines.detections(design, column.detection, runs.row, values[:, e], most)
            values[own == 0, e] = np.nan
            table[:, share] = np.where((own > 0) & (own <= most), own, 0.5)
        elif column.law != "exact":
            table[:, share] = column.detection
    return table, slots


def _plan(
    design: Design,
    roles: Roles,
    columns: tuple[Column, ...],
    tables: dict[str, np.ndarray],
    kappa: int,
) -> Plan:
    options, d, step = design.options, len(design.model._states), roles.runs.step
    code = SCALES.get(options.noise, MIXED if kappa >= 0 else ROOT)
    animals = COUNT_NOISES.get(options.noise, -1)
    law = np.array([LAWS.get(c.law, animals if options.by_law else EXACT) for c in columns])
    further = np.select(
        [law == NORMAL, law == LOGNORMAL], [PLAIN, LOG], LOG if code == LOG else ROOT
    )
    scale = np.where(roles.direct, code, further)
    logarithmic = (scale == LOG) & ~(roles.direct & (options.offset > 0))
    own = [column.reads[0] if column.direct else 0 for column in columns]
    points, weights = sigma_points(d)
    return Plan(
        inputs=design.inputs[step],
        slots=design.slot[step],
        **tables,
        group=design.group[step],
        law=law,
        entry=np.where(roles.direct, own, d - 1 + np.cumsum(~roles.direct)),
        scale=scale,
        closed=(law == EXACT) | (scale == PLAIN) | ((law == LOGNORMAL) & logarithmic),
        pinned=roles.pinned,
        tabled=np.array([column.tabled for column in columns]),
        points=points,
        weights=weights,
        sets=roles.sets,
        code=code,
        offset=float(options.offset),
        kappa=kappa,
        animals=animals,
    )


def _spreads(noisy: Flags, correlated: bool, entries: list[Entry]) -> Ints:
    """Add each Σ's entries. One with others below it may change sign, so that it never sticks."""
    found = np.full((*noisy.shape, noisy.shape[1]), -1, np.int64)
    for g, on in enumerate(noisy):
        stages = np.flatnonzero(on)
        for k in stages:
            for j in stages[stages <= k] if correlated else [k]:
                found[g, k, j] = len(entries)
                alone = bool(j == k and (k == stages[-1] or not correlated))
                entries.append(Entry("", 0.0 if alone else -math.inf, math.inf, 1.0, alone))
    return found


def _depends(plan: Plan, runs: Runs, spreads: Ints, size: int, usual: Ints) -> Flags:
    found = np.zeros((size + 1, len(runs.first)), bool)
    by_group = spreads[plan.group].reshape(len(runs.row), -1)
    for slots in (plan.slots, plan.own_slots, plan.counting_slots, by_group):
        found[slots, runs.run[:, None]] = True
    # These also set the scale, or the vague first states, of every run.
    found[plan.kappa] = found[plan.own_slots[usual]] = found[plan.counting_slots[usual]] = True
    return found[:size]


def _period(design: Design, runs: Runs) -> int:
    if design.options.initial != "stationary":
        return 0
    period = design.options.period(design.model)
    if (runs.length[runs.opening] <= period).any():
        raise LpafitError(
            f"A stationary first state needs a whole period of {period} steps in each culture, "
            'and some have fewer. Use initial="census" (--initial census).'
        )
    return period


def layout_of(design: Design, columns: tuple[Column, ...]) -> Layout:
    model, options, table = design.model, design.options, design.census.table
    values = table[[column.name for column in columns]].to_numpy(float, na_value=np.nan)
    runs = runs_of(design, ~np.isnan(values).all(axis=1), given=isinstance(options.initial, dict))
    if not len(runs.row):
        raise LpafitError(
            f"There are too few transitions in {design.census.name}: no count has another a whole "
            "number of steps after it, with the covariates between them. Add censuses."
        )
    values = values[runs.row]
    entries = _named(design, columns, values)
    names = [entry.name for entry in entries]
    counting, counting_slots = _counting(design, runs, columns, values, names)
    own, own_slots = np.zeros((len(values), 0)), np.zeros((len(values), 0), np.int64)
    if any(column.tabled for column in columns):
        own, own_slots = lines.own_inputs(design, runs.row, runs.step, values)
    tables = {"own": own, "own_slots": own_slots, "counting": counting}
    kappa = names.index(KAPPA if KAPPA in names else "") if options.noise in WITH_KAPPA else -1
    roles = roles_of(design, runs, columns, values)
    plan = _plan(design, roles, columns, tables | {"counting_slots": counting_slots}, kappa)
    counts = roles.counts(values[None])

    d, later = len(model._states), runs.depth > 0
    noisy = np.zeros((len(design.groups), d), bool)
    np.logical_or.at(noisy, plan.group[later], (~design.exact[runs.step] & ~counts.gone[0])[later])
    steady = np.zeros((*noisy.shape, d))
    if options.by_law:
        steady, noisy = noisy[:, :, None] * np.eye(d), np.zeros_like(noisy)
    spreads = _spreads(noisy, options.correlated, entries)

    typical, usual = np.ones(len(columns)), np.zeros(len(columns), np.int64)
    for e in range(len(columns)):
        if len(places := np.flatnonzero((counts.roles[0, :, e] > 0) & ~np.isnan(values[:, e]))):
            typical[e] = np.abs(values[places, e]).mean() or 1.0
            usual[e] = places[np.argsort(counting[places, 2 * e], kind="stable")[len(places) // 2]]
    starts, bulk = np.array([s.start for s in model._definition.stages.values()]), np.ones(d)
    if (seen := roles.reads[:, : len(starts)].any(axis=0)).any() and starts[seen].mean() > 0:
        bulk[: len(starts)] = np.where(seen, 1.0, np.maximum(starts / starts[seen].mean(), 1.0))
    space = Space(
        model=model,
        plan=plan,
        roles=roles,
        counts=counts,
        spreads=spreads,
        steady=steady,
        depends=_depends(plan, runs, spreads, len(entries), usual),
        typical=typical,
        usual=usual,
        bulk=bulk,
        period=_period(design, runs),
    )
    # Values at which nothing special happens, and states far and wide, so that a bend cannot hide.
    trial = [min(max(0.37 * e.size, e.lower), e.upper) for e in entries]
    if space.is_linear(np.array(trial, float), reach=8.0):
        points, weights = sigma_points(d, linear=bool(roles.direct.all()))
        space = replace(space, linear=True, plan=plan._replace(points=points, weights=weights))
    return Layout(space, entries, noisy)


def _magnitudes(space: Space, theta: Floats, errors: Ints) -> Floats:
    """`theta`, with the sizes of both noises taken from the spread of the counts."""
    values = np.where(space.counts.roles[0] == SKIP, np.nan, space.counts.values[0])
    found, relative = theta.copy(), np.full(len(space.typical), 0.3)
    for e, own in enumerate(values.T):
        if (changes := np.diff(own[~np.isnan(own)])).any():
            relative[e] = np.clip(0.4 * changes.std() / space.typical[e], 1e-3, 0.7)
    for a in np.flatnonzero(errors >= 0):
        e = errors[a]
        sizes = {LOGNORMAL: relative[e], NORMAL: relative[e] * space.typical[e]}
        found[a] = sizes.get(space.plan.law[e], relative[e] ** 2)
    weights, levels = space.roles.reads + 1e-9, space.levels(found[None])
    wider = levels * np.exp(relative @ weights / weights.sum(axis=0))
    sds = (space.scaled(wider, found) - space.scaled(levels, found))[0]
    estimated = space.spreads >= 0
    found[space.spreads[estimated]] = np.broadcast_to(sds[:, None], estimated.shape)[estimated]
    return found


def loss_of(design: Design, layout: Layout, places: Ints) -> FilterLoss:
    """The objective, for observations whose rows are at these places."""
    space, entries, slots = layout.space, layout.entries, design.slots
    names, lower, upper, sizes, squared, errors = (
        np.array(own) for own in zip(*entries, strict=True)
    )
    tallies, switching = np.zeros((len(entries), 2)), np.zeros(len(entries), bool)
    for s, slot in enumerate(slots):
        tallies[s] = slot.tally or (0.0, 0.0)
        switching[s] = slot.parameter in design.model._definition.switching
    extras = {name: a for a, name in enumerate(names.tolist()) if name and a >= len(slots)}
    typical, dispersion = float(space.typical.mean()), np.zeros(len(entries))
    if (kappa := space.plan.kappa) >= 0:
        extras[KAPPA], dispersion[kappa], sizes[kappa] = kappa, typical, 1 / typical
    free = (tallies[:, 1] == 0) & (lower < upper)
    return FilterLoss(
        names=tuple(name for name in names.tolist() if name),
        extras=extras,
        spreads=space.spreads.reshape(len(space.spreads), -1),
        free=free,
        lower=lower,
        upper=upper,
        dispersion=dispersion,
        switching=switching,
        tallies=tallies,
        sigma_shape=space.steady.shape,
        cost=_COST * (space.counts.values.size + 100),
        space=space,
        squared=squared,
        magnitudes=_magnitudes(space, sizes, errors),
        errors=errors,
        places=places,
        times=np.ones(len(space.runs.first)),
    )
