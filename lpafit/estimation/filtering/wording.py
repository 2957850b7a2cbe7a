"""What a state-space fit refuses, what it doubts, and how it describes itself."""

from typing import Any

import numpy as np

from lpafit.common.errors import LpafitError
from lpafit.common.text import counted, listing
from lpafit.dynamics.counting import ESTIMATE
from lpafit.engine.lanes import Flags
from lpafit.estimation.experiment.design import Design
from lpafit.estimation.filtering.kernels.plan import QUIET, SKIP, TAKE, TERM
from lpafit.estimation.filtering.objective import FilterLoss
from lpafit.estimation.filtering.particles.correction import CLEAR
from lpafit.estimation.filtering.setup.lines import Column, where
from lpafit.estimation.filtering.setup.roles import PATIENCE
from lpafit.estimation.filtering.setup.space import Space
from lpafit.estimation.likelihood import Point
from lpafit.estimation.optimising.precision import Precision

_VAGUE_DETECTION = 0.5  # a standard error above this share of the estimate says little
_SHORT = 100  # transitions, below which two variances are poorly told apart
_FIRST_STATES = {
    "census": "is as its count says",
    "exact": "is its count, taken as the truth",
    "stationary": "is drawn from the model's stationary distribution, taken as normal",
}


def check_counts(design: Design, space: Space, columns: tuple[Column, ...]) -> None:
    """Refuse counts that their law, or the noise, cannot give."""
    name, values, used = design.census.name, space.counts.values[0], space.counts.roles[0] != SKIP
    for e, column in enumerate(columns):
        y, rows = values[used[:, e], e], space.runs.row[used[:, e]]
        exact = column.law == "exact"
        if (column.discrete or (exact and design.options.by_law)) and (wrong := y % 1 != 0).any():
            raise LpafitError(
                f"The law {design.options.noise if exact else column.law!r} is of whole numbers, "
                f"but {column.name} is {y[wrong][0]:g} at {where(design, rows[wrong][0])} of "
                f"{name}. Give the counts as they were made, and the share counted as detection "
                "(--detection); or use observation='lognormal' (--observation lognormal)."
            )
        if column.law != "normal" and (y < 0).any():
            raise LpafitError(
                f"{column.name} is below 0 at {where(design, rows[y < 0][0])} of {name}, which "
                "only the law 'normal' can give. Correct it, or blank it."
            )
        if column.law == "lognormal" and not y.all():
            raise LpafitError(
                f"A lognormal count cannot be 0, but {name} has {counted((y == 0).sum(), 'zero')} "
                f"of {column.name}, the first at {where(design, rows[y == 0][0])}. Use "
                "observation='negative-binomial' (--observation negative-binomial), 'poisson' or "
                "'normal'; or blank them if they stand for missing counts."
            )
        zeros = (y == 0) & (space.counts.roles[0, used[:, e], e] == TERM)
        if exact and not space.roles.mortal and zeros.any():
            raise LpafitError(
                f"Environmental noise takes logarithms, but {column.name} is counted exactly and "
                f"is 0 at {where(design, rows[zeros][0])} of {name}. Add a constant with offset=1 "
                "(--offset 1), give the counts an error with observation='poisson' (--observation "
                "poisson), or use demographic noise."
            )


def check_size(design: Design, objective: FilterLoss) -> None:
    counts, unknowns = objective.space.counts, int(objective.free.sum())
    if (terms := int((counts.roles == TERM).sum())) < max(unknowns, 1):
        raise LpafitError(
            f"There are too few transitions in {design.census.name}: "
            f"{counted(terms, 'usable count')}, for {counted(unknowns, 'estimate')} with those of "
            "the noise. Add censuses, or fix some parameters."
        )
    if not (counts.values[counts.roles != SKIP] > 0).any():
        raise LpafitError(f"Every count in {design.census.name} is 0: there is nothing to fit.")


def no_long_run(design: Design) -> LpafitError:
    return LpafitError(
        f"As fitted to {design.census.name}, the model {design.model.name!r} has no stationary "
        'distribution: it grows without limit, or dies out. Use initial="census" (--initial '
        "census)."
    )


def no_likelihood(design: Design) -> LpafitError:
    stationary = design.options.initial == "stationary"
    return LpafitError(
        f"The model {design.model.name!r} gives {design.census.name} no finite likelihood from any "
        "start. "
        + (
            "It may have no stationary distribution, as when nothing checks its growth: use "
            'initial="census" (--initial census). Otherwise look'
            if stationary
            else "Look"
        )
        + " for a division by zero, or a root or logarithm of a number below 0; check that the "
        "counts are in the model's units; or give starting values with `start` (--start)."
    )


def left_out(design: Design, space: Space, columns: tuple[Column, ...]) -> list[str]:
    names, runs = [column.name for column in columns], space.runs
    roles, there = space.counts.roles[0], ~np.isnan(space.counts.values[0])
    outside = design.census.table[names].notna().to_numpy(copy=True)
    outside[runs.row] = False
    causes = {
        "with no other a whole number of steps away": outside,
        "of 0 while the stage was absent": there & (roles == SKIP),
        "taken as the state, with no term": (roles >= TAKE) & (runs.depth > 0)[:, None],
        "used only to tell an uncounted first state": (roles == QUIET) & (runs.depth > 0)[:, None],
    }
    said = []
    for cause, flags in causes.items():
        if flags.any():
            by_column = listing(
                f"{k} {n}" for k, n in zip(names, flags.sum(axis=0), strict=True) if n
            )
            said.append(f"{counted(flags.sum(), 'count')} {cause} ({by_column})")
    if breaks := int((~runs.opening).sum()):
        said.append(
            f"{counted(breaks, 'break')}, at a manipulation, a blank covariate or an interval that "
            "is no whole number of steps, after which the state is taken from the next count"
        )
    return said


def _law(column: Column) -> str:
    if column.law == "exact":
        return "exact"
    said = column.law
    if isinstance(column.detection, str):
        known = f"the detection in the column {column.detection}"
        said += f", with {'an estimated detection' if column.detection == ESTIMATE else known}"
    elif column.detection != 1:
        said += f", with a detection of {column.detection:g}"
    return said


def counting(design: Design, space: Space, columns: tuple[Column, ...]) -> str:
    """How the census was counted, and how its cultures start."""
    model, options, laws = design.model, design.options, dict[str, list[str]]()
    for column in columns:
        laws.setdefault(_law(column), []).append(column.name)
    said = "; ".join(f"those of {listing(names, 30)} are {law}" for law, names in laws.items())
    said = f"The counts{said.removeprefix('those')}."
    read = np.asarray(space.roles.reads.any(axis=0))
    if hidden := [stage for stage, on in zip(model.stages, read, strict=False) if not on]:
        said += f" Never counted: {listing(hidden, 30)}."
    if missing := int(np.isnan(space.counts.values).sum()):
        said += f" The filter bridges {counted(missing, 'missing count')}."
    if isinstance(options.initial, dict):
        given = listing(f"{stage} = {value:g}" for stage, value in options.initial.items())
        return f"{said} The first state has {given}."
    return f"{said} The first state {_FIRST_STATES[options.initial]}."


def checked(record: dict[str, Any] | None) -> str:
    """Both likelihoods, and what was done about their difference."""
    if not record:
        return ""
    verdicts = {
        "exact": "The deterministic filter is exact for this model.",
        "agrees": "Its approximation was not found to move any estimate by a quarter of a standard "
        f"error (the check's own error is {max(record['noise'], 0.01):.2f} of one).",
        "corrected": f"Its approximation moved the estimates by up to {record['move']:.2f} "
        "standard errors, and they were corrected for that.",
    }
    particles = "gives no estimate"
    if record["llf"] is not None:
        particles = f"{record['llf']:.2f} (standard error {record['stderr']:.2g})"
    return (
        f"By a particle filter the log-likelihood is {particles}, and by the deterministic filter "
        f"{record['filter_llf']:.2f}. {verdicts.get(record['verdict'], '')}"
    ).strip()


def _unchecked(record: dict[str, Any]) -> list[str]:
    remedy = (
        "The usual causes are counts that the model cannot explain (--diagnose), counts near "
        "0, and a stage with neither noise nor counting error. The bootstrap measures any bias."
    )
    notes = {
        "unsettled": "The filter's normal approximation is poor here, and correcting it by a "
        "particle filter did not settle. The estimates may be a standard error or more off. "
        f"{remedy}",
        "imprecise": "The particle filter was too imprecise to show whether the filter's normal "
        f"approximation moves the estimates, so they were not corrected for it. {remedy}",
        "unchecked": "There are too many counts and estimates for the particle filter to check "
        "whether the filter's normal approximation moves them. The bootstrap measures any bias.",
    }
    if record["verdict"] == "corrected" and record["noise"] > 0.35:
        return [
            "The particle filter's correction is itself uncertain, by about "
            f"{record['noise']:.1f} standard errors, which the intervals leave out. {remedy}"
        ]
    return [notes[record["verdict"]]] if record["verdict"] in notes else []


def _rough_llf(record: dict[str, Any]) -> list[str]:
    """For a gap between the two likelihoods that is clear, but too badly known to be closed."""
    if record["llf"] is None or (record["tilt"] or {}).get("constant"):
        return []
    gap = record["filter_llf"] - record["llf"]
    if record["verdict"] == "exact" or abs(gap) < max(1.0, CLEAR * record["stderr"]):
        return []
    return [
        f"The llf is the deterministic filter's, and the particle filter's is about {abs(gap):.0f} "
        f"{'lower' if gap > 0 else 'higher'}, though too imprecise to replace it. Before comparing "
        "models by AIC, run `particle_filter` on each with many particles."
    ]


def _variances(design: Design, objective: FilterLoss, point: Point, noisy: Flags) -> list[str]:
    notes, n = [], len(objective.names)
    gone = objective.free[:n] & (objective.errors[:n] >= 0) & (point.theta[:n] == 0)
    for a in np.flatnonzero(gone):
        meaning = "without error" if objective.squared[a] else "with no more than Poisson error"
        notes.append(
            f"{objective.names[a]} is estimated as 0: the counts fit best {meaning}. That is "
            "common in a short series, and does not show that there is none. Its profile says how "
            f"large it could be; if you know its size, fix it (--fix {objective.names[a]}=VALUE)."
        )
    if (still := (noisy & (point.sigma.diagonal(0, 1, 2) == 0)).any(axis=0)).any():
        notes.append(
            f"The process variance of {listing(np.array(design.model._states)[still])} is "
            "estimated as 0: all the scatter is put down to counting error, or to other stages. "
            "That is common in a short series, and makes forecasts and risks look far too certain. "
            "If you know the size of the counting error, fix it; otherwise use the posterior "
            "(--mcmc)."
        )
    errors = np.flatnonzero(objective.free[:n] & (objective.errors[:n] >= 0))
    if len(errors) and noisy.any() and len(design) < _SHORT:
        name = objective.names[errors[0]]
        notes.append(
            "So few censuses can hardly tell counting error from process noise, and the t "
            "intervals are then too narrow: in simulated series of 30 they cover about 70%. Look "
            f"at the profiles (--profile all), or fix the error if known (--fix {name}=VALUE)."
        )
    return notes


def _detections(
    design: Design, objective: FilterLoss, point: Point, errors: Precision
) -> list[str]:
    only, doubtful = design.model._definition.observe_only, []
    for a, name in enumerate(objective.names):
        own = name.endswith(".detection") if a >= len(design.slots) else False
        own |= a < len(design.slots) and design.slots[a].parameter in only
        vague = errors.covariance[a, a] ** 0.5 > _VAGUE_DETECTION * abs(point.theta[a])
        if own and objective.errors[a] < 0 and (errors.unidentified[a] or vague):
            doubtful.append(name)
    if not doubtful:
        return []
    return [
        f"The data cannot tell {listing(doubtful)} from density: many animals seldom seen look "
        "like few that are seen often. So the true counts, and any parameter in their units, are "
        "known only up to a factor. Give the detection (--detection), or fix such a parameter."
    ]


def _states(design: Design, space: Space) -> list[str]:
    notes, runs = [], space.runs
    idle = ~(~space.counts.gone[0] @ space.roles.reads.T) & space.roles.reads.any(axis=1)
    if len(places := np.flatnonzero((idle & (space.counts.values[0] > 0)).any(axis=1))):
        notes.append(
            f"{counted(len(places), 'census', 'censuses')} ended an absence, which the equations "
            f"cannot do; the first is at {where(design, runs.row[places[0]])}. Such counts are not "
            "fitted, and the culture goes on from them. If animals arrive, add that to the model."
        )
    unsure = space.roles.counts(space.counts.values, np.inf).gone[0] != space.counts.gone[0]
    if unsure.any():
        notes.append(
            f"In {counted(len(np.unique(runs.run[unsure.any(axis=1)])), 'culture')} a stage is "
            f"taken to have died out, after {PATIENCE} zeros that no count follows."
        )
    return notes


def needle(gain: float) -> str:
    return (
        f"With no process noise, one chaotic orbit follows the counts with an llf {gain:.1f} "
        "higher. Among so many orbits that happens by chance, and its standard errors would be "
        "absurdly small, so it was set aside. A profile may come upon it."
    )


def edge(objective: FilterLoss, flags: Flags) -> list[str]:
    if not flags.any():
        return []
    names = np.array(objective.names)[flags[: len(objective.names)]]
    return [
        f"The bound of {listing(names)} is where the model stops being stable. The fit is then a "
        "pattern that never fades, such as high and low counts in turn, with next to no process "
        "noise. That often fits a short series by chance, and makes the intervals and forecasts "
        'look far too certain. Look at the profiles, or use initial="census" (--initial census).'
    ]


def guessed(stages: np.ndarray, leaning: np.ndarray) -> str:
    """On first states that were not counted, and the estimates that rest on a guess at them."""
    said = (
        f"The first census does not count {listing(stages)}, so that first state is only guessed "
        "to be of the usual size."
    )
    if len(leaning):
        said += (
            f" The data alone hardly identify {listing(leaning, 30)}: their estimates rest on that "
            "guess. The standard errors allow for it, but profiles, the bootstrap and the "
            "posterior do not. A product or ratio of them may be well known (--derive)."
        )
    return (
        f"{said} If you know the first state, as in a culture that you set up, give it, as in "
        f"initial={{'{stages[0]}': 5}} (--initial {stages[0]}=5)."
    )


def doubts(
    design: Design,
    objective: FilterLoss,
    point: Point,
    errors: Precision,
    noisy: Flags,
    record: dict[str, Any],
) -> list[str]:
    return [
        *_variances(design, objective, point, noisy),
        *_detections(design, objective, point, errors),
        *_unchecked(record),
        *_rough_llf(record),
        *_states(design, objective.space),
    ]
