"""`plan`: how many cultures, for how long, counting what share?"""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance, number, share, whole
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block, Result
from lpafit.common.text import counted, figure, listing
from lpafit.dynamics.stages import named
from lpafit.engine.lanes import Floats
from lpafit.engine.workers import Pool, resolve_seed, spans
from lpafit.estimation.experiment.settings import At
from lpafit.estimation.options import checked_options, parameter_of
from lpafit.estimation.result import Fit
from lpafit.models.system import System, describe
from lpafit.studies import arguments
from lpafit.studies.experiments.trials import Layout, Trial, World, trials
from lpafit.studies.experiments.worlds import truths, world_of
from lpafit.studies.fates import fate
from lpafit.studies.processes import in_processes
from lpafit.uncertainty.limits import within

_MOST_DESIGNS = 200
_MOST_TRIALS = 200_000  # over all the designs
_MOST_CENSUSES = 1_000_000  # of all the cultures in one design
_CHUNK = 8  # plain fits in a chunk of work
_NOTABLE = 0.05  # a share of the trials
_MEASURES = ("bias", "stderr", "width", "coverage")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan(Result):
    """What each design of an experiment would find, made by `plan`.

    Each figure has its Monte Carlo standard error beside it, in a column such as `bias_mc_error`.
    If a share is counted, both tables have a column `detection` too.

    Attributes
    ----------
    table : DataFrame
        A row for each `cultures`, `censuses` and `parameter`: the `bias` and the standard deviation
        `stderr` of its estimates, the median `width` of its intervals, their `coverage`, and the
        `truth`. These are of the trials that could be fitted.
    designs : DataFrame
        A row for each `cultures` and `censuses`: the share of trials that `failed`, the chance of
        naming the right `attractor`, and with two treatments the `power` to tell them apart. A
        trial that fails counts against both chances.
    system : System
        The truth.
    attractor : str
        Its attractor.
    alpha : float
    n : int
    seed : int
    notes : tuple of str
    """

    table: pd.DataFrame
    designs: pd.DataFrame
    system: System
    attractor: str
    alpha: float
    n: int
    seed: int
    notes: tuple[str, ...]
    _start: str  # the first state of every culture
    _against: str  # the second treatment's values, or nothing

    def _blocks(self) -> list[Block]:
        power = ""
        if self._against:
            power = (
                f", and the power of a test at {100 * self.alpha:g}% against as many cultures with "
                f"{self._against}"
            )
        values = {k: v for k, v in self.system.params.items() if not isinstance(v, tuple)}
        return [
            f"Plan for the model {self.system.model.name} with {describe(values)} and "
            f"{self.system.noise} noise, from {self._start}: "
            f"{counted(self.n, 'simulated experiment')} for each design (seed {self.seed}). Monte "
            "Carlo errors follow each figure.",
            f"The chance of naming the true attractor ({self.attractor}){power}:",
            _with_errors(self.designs),
            f"The estimates, with {100 * (1 - self.alpha):g}% intervals:",
            _with_errors(self.table),
        ]


def _with_errors(table: pd.DataFrame) -> pd.DataFrame:
    table = table.copy()
    for name in [name for name in table if f"{name}_mc_error" in table]:
        pairs = zip(table[name], table.pop(f"{name}_mc_error"), strict=True)
        table[name] = [
            figure(value, 3) + ("" if math.isnan(error) else f" (+-{figure(error, 2)})")
            for value, error in pairs
        ]
    return table


def plan(
    system_or_fit: System | Fit,
    *,
    cultures: int | Sequence[int],
    censuses: int | Sequence[int],
    start: Any = None,
    at: At = None,
    n: int = 200,
    against: At = None,
    errors: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Plan:
    """Simulate an experiment many times under each design, and fit it as you would the real one.

    Parameters
    ----------
    system_or_fit : System or Fit
        The truth. A fit also gives the options of the refits, and its counting errors.
    cultures, censuses : int or sequence of int
        How many cultures, and how many censuses of each, the first included. Every mix is a
        design; there may be 200, each of up to 1,000,000 censuses in all.
    start : sequence or mapping, optional
        The first state of every culture; by default a fit's median first census, or a state that
        suits the system.
    at : mapping or str, optional
        As for `Fit.system`; for a System, other values of its parameters.
    n : int
        How many experiments for each design; at most 200,000 over all designs.
    against : mapping or str, optional
        A second treatment, with as many cultures: other values of some parameters, or the name of
        a fit's treatment. It adds the power to tell the two apart.
    errors : mapping, optional
        The true sizes of the counting errors, as for `simulate`: ``{"N.error": 0.2}``.
    alpha : float
        The intervals are meant to cover 1 - alpha, and the test has the level alpha.
    seed, executor, progress
        As for `bootstrap`.
    workers : int, optional
        How many processes; by default, one for each core.
    **options
        Those of `fit`. `observation`, `detection` and `hidden` also say how the simulated cultures
        are counted, and `detection` may list several shares to compare. The noise is by default
        the system's.

    Returns
    -------
    Plan
    """
    instance("system_or_fit", system_or_fit, System, Fit)
    reading, given = arguments.split("plan", options)
    if reading:
        raise LpafitError(f"plan reads no census, so {listing(reading)} cannot apply.")
    if "step" in given:
        raise LpafitError("The planned censuses are one step of the model apart. Leave step out.")
    n = whole("n (--trials)", n, least=2, most=_MOST_TRIALS)
    pool = Pool(workers, executor, progress)
    world, notes = world_of(
        system_or_fit,
        start=start,
        at=at,
        against=against,
        errors=errors,
        given=given,
        alpha=share("alpha", alpha),
        seed=resolve_seed(seed),
    )
    layouts = _layouts(cultures, censuses, world.given.get("detection"))
    within(n * len(layouts), _MOST_TRIALS, "experiments", "Ask for a smaller n (--trials).")
    for layout in layouts:
        options_ = checked_options(world.system.model, **world.options(layout))
    cost = (10 if options_.filtered(world.system.model) else 1) * (1 if world.other is None else 2)
    groups = [range(n)[span] for span in spans(n, max(1, _CHUNK // cost))]
    chunks = [(world, layout, numbers) for layout in layouts for numbers in groups]
    with in_processes(pool, n * len(layouts) * cost) as pool:
        world.grown(layouts[0], 0, 0)  # a slip in the counting is refused here, and not n times
        done = list(itertools.chain.from_iterable(pool.map(trials, chunks, "Plan")))
    if all(trial.error for trial in done):
        raise LpafitError(f"No simulated experiment could be fitted. {done[-1].error}")
    found = {layout: done[k * n : (k + 1) * n] for k, layout in enumerate(layouts)}
    attractor = fate(world.system.at(world.weather)._batch(), world.start)[0]
    table = pd.DataFrame(
        [row for item in found.items() for row in _estimates(*item, truths(world))]
    )
    designs = pd.DataFrame([_chances(*item, attractor, world) for item in found.items()])
    if layouts[0].detection is None:
        table, designs = table.drop(columns="detection"), designs.drop(columns="detection")
    notes += _doubts(done, world, attractor)
    notes += _uncounted(world, {parameter_of(name) for name in table["parameter"]})
    if isinstance(system_or_fit, Fit):
        notes.append(
            "The estimates are taken as the truth. If they are uncertain, plan for other values "
            "too, with `at` (--at)."
        )
    other = {} if world.other is None else {k: world.other.params[k] for k in world.differing}
    return Plan(
        table=table,
        designs=designs,
        system=world.system,
        attractor=attractor,
        alpha=world.alpha,
        n=n,
        seed=world.seed,
        notes=tuple(notes),
        _start=describe(named(world.system.model, world.start)),
        _against=describe(other),
    )


def _layouts(cultures: Any, censuses: Any, detection: Any) -> list[Layout]:
    def each(what: str, given: Any) -> list[Any]:
        several = np.iterable(given) and not isinstance(given, str)
        values = list(itertools.islice(given, _MOST_DESIGNS + 1)) if several else [given]
        whole(f"The number of values of {what}", len(values), most=_MOST_DESIGNS)
        return values

    sizes = [
        sorted({whole(f"{what} (--{what})", one, least=least) for one in each(what, given)})
        for what, given, least in (("cultures", cultures, 1), ("censuses", censuses, 2))
    ]
    shares: list[Any] = [None]
    if detection is not None and not isinstance(detection, str | Mapping):
        shares = sorted({number("detection", one) for one in each("detection", detection)})
    within(len(sizes[0]) * len(sizes[1]) * len(shares), _MOST_DESIGNS, "designs", "List fewer.")
    within(sizes[0][-1] * sizes[1][-1], _MOST_CENSUSES, "censuses in a design", "Plan for fewer.")
    return list(itertools.starmap(Layout, itertools.product(*sizes, shares)))


def _chance(name: str, hits: Any) -> dict[str, float]:
    # One more hit and one more miss keep the error above 0 at a share of 0 or 1.
    p = (np.sum(hits) + 1) / (len(hits) + 2)
    return {name: float(np.mean(hits)), f"{name}_mc_error": math.sqrt(p * (1 - p) / len(hits))}


def _estimates(layout: Layout, done: list[Trial], true: dict[str, float]) -> list[dict[str, Any]]:
    tables = [trial.estimates for trial in done if trial.estimates is not None]
    if not tables:
        return []
    rows = []
    for name, own in pd.concat(tables).groupby(level=0, sort=False):
        truth = true.get(parameter_of(name), np.nan)
        found = _precision(own, truth) | _accuracy(own["estimate"].dropna().to_numpy(), truth)
        row = {k: found.get(k, np.nan) for k in _MEASURES} | {"truth": truth}
        row |= {f"{k}_mc_error": found.get(f"{k}_mc_error", np.nan) for k in _MEASURES}
        rows.append(layout._asdict() | {"parameter": name} | row)
    return rows


@np.errstate(over="ignore", invalid="ignore")
def _accuracy(values: Floats, truth: float) -> dict[str, float]:
    if (n := len(values)) < 2:
        return {}
    sd, squares = float(np.std(values, ddof=1)), (values - values.mean()) ** 2
    return {
        "bias": values.mean() - truth,
        "bias_mc_error": np.nan if math.isnan(truth) else sd / math.sqrt(n),
        "stderr": sd,
        "stderr_mc_error": squares.std(ddof=1) / (2 * sd * math.sqrt(n)) if sd else 0.0,
    }


@np.errstate(invalid="ignore")
def _precision(intervals: pd.DataFrame, truth: float) -> dict[str, float]:
    lower, upper = intervals[["lower", "upper"]].to_numpy().T
    # A missing interval says nothing of the parameter: it has no end, and is not counted as a hit.
    widths = np.where(np.isnan(upper - lower), np.inf, upper - lower)
    # The median's error, from the order statistics two standard errors to either side of it.
    levels = np.clip(0.5 + np.array([-1, 1]) / math.sqrt(len(widths)), 0, 1)
    low, high = np.quantile(widths, levels, method="nearest")
    found = {"width": float(np.median(widths))}
    if len(widths) > 1:
        found["width_mc_error"] = (high - low) / 4
    if math.isnan(truth):
        return found
    return found | _chance("coverage", (lower <= truth) & (truth <= upper))


def _chances(layout: Layout, done: list[Trial], attractor: str, world: World) -> dict[str, Any]:
    row = layout._asdict() | {"failed": np.mean([bool(trial.error) for trial in done])}
    row |= _chance("attractor", [trial.attractor == attractor for trial in done])
    if world.other is not None:
        row |= _chance("power", [trial.pvalue <= world.alpha for trial in done])
        if all(math.isnan(trial.pvalue) for trial in done):
            row |= {"power": np.nan, "power_mc_error": np.nan}
    return row


def _uncounted(world: World, estimated: set[str]) -> list[str]:
    return [
        f"The column {rate.column} is not simulated, so {name} is estimated from the stages alone. "
        f"An experiment that counts {rate.column} will know {name} better than this."
        for name, rate in world.system.model._definition.counted.items()
        if name in estimated
    ]


def _doubts(done: list[Trial], world: World, attractor: str) -> list[str]:
    notes, n = [], len(done)
    if failures := [trial.error for trial in done if trial.error]:
        notes.append(
            f"{len(failures):,} of {n:,} experiments could not be fitted, and bias, width and "
            f"coverage are of the others. For one: {Counter(failures).most_common(1)[0][0]}"
        )
    if (died := np.mean([trial.died for trial in done])) >= _NOTABLE:
        notes.append(f"In {died:.0%} of the experiments a culture ends with no count above 0.")
    tables = pd.concat([trial.estimates for trial in done if trial.estimates is not None])
    lacking = tables["lower"].isna().groupby(level=0, sort=False).mean()
    if len(lacking := lacking[lacking > 0]):
        notes.append(
            f"Some estimates have no interval, being at a bound or not identified: "
            f"{listing(f'{name} in {part:.1%}' for name, part in lacking.items())} of the fits. "
            "These count as infinitely wide, and as not covering. Bias and stderr leave out those "
            "that are not identified."
        )
    untested = [trial for trial in done if math.isnan(trial.pvalue)]
    if world.other is not None and untested:
        why = next((trial.test_error for trial in untested if trial.test_error), "")
        notes.append(
            f"In {len(untested):,} of {n:,} experiments the treatments could not be compared, "
            f"which counts as not telling them apart. {why or 'There was no standard error.'}"
        )
    if attractor == "undetermined":
        notes.append("The true orbit had not settled, so the chance of naming it means little.")
    return notes
