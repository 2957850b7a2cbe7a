"""One simulated experiment of a plan: grow it, count it, and fit it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpafit.census.reader import as_census
from lpafit.common.errors import LpafitError
from lpafit.dynamics.simulation import simulate
from lpafit.engine.lanes import Floats
from lpafit.engine.workers import stream
from lpafit.estimation.fitting import estimate, likelihood_of
from lpafit.estimation.options import checked_options, parameter_of
from lpafit.estimation.result import Fit
from lpafit.models.system import System
from lpafit.studies.arguments import reason
from lpafit.studies.fates import fate_of

_ARM = "arm of the plan"  # the column that tells two treatments apart; no model can have this name


class Layout(NamedTuple):
    """One design."""

    cultures: int
    censuses: int
    detection: float | None  # if the designs differ in it, or it is one number


class Trial(NamedTuple):
    estimates: pd.DataFrame | None = None  # estimate, lower, upper, by parameter
    attractor: str = ""
    pvalue: float = np.nan  # of the two treatments being alike
    error: str = ""
    test_error: str = ""
    died: bool = False  # whether some culture's last census was empty or missing


@dataclass(frozen=True, kw_only=True)
class World:
    """What is true, and how it is counted and fitted."""

    system: System
    other: System | None  # the second treatment
    differing: tuple[str, ...]  # the parameters that are tested between the two
    start: Floats  # (d,)
    integer: bool
    errors: dict[str, Any]  # the true sizes of the counting errors
    given: dict[str, Any]  # the options of `fit`
    weather: dict[str, float]  # the covariates' values at which attractors are named
    alpha: float
    seed: int

    def options(self, layout: Layout) -> dict[str, Any]:
        if layout.detection is None:
            return self.given
        return self.given | {"detection": layout.detection}

    def grown(self, layout: Layout, number: int, arm: int) -> pd.DataFrame:
        """A census. Designs that differ only in the share counted have the same true counts."""
        system, options = self.other if arm else self.system, self.options(layout)
        assert system is not None
        rng = stream(self.seed, layout.cultures, layout.censuses, number, arm)
        return simulate(
            system,
            dict(zip(system.model._states, self.start.tolist(), strict=True)),
            layout.censuses - 1,
            n=layout.cultures,
            integer=self.integer,
            errors=self.errors,
            seed=int(rng.integers(2**62)),
            workers=1,
            progress=False,
            **{name: options.get(name) for name in ("observation", "detection", "hidden")},
        )

    def fitted(self, table: pd.DataFrame, given: dict[str, Any]) -> Fit:
        model = self.system.model
        options = checked_options(model, **given)
        census = as_census(table, model, hidden=options.hidden)
        return estimate(likelihood_of(replace(census, name="the simulated census"), model, options))


def trials(world: World, layout: Layout, numbers: range) -> list[Trial]:
    return [_trial(world, layout, number) for number in numbers]


def _trial(world: World, layout: Layout, number: int) -> Trial:
    table, trial = world.grown(layout, number, 0), Trial()
    columns = list(world.system.model._definition.observe or world.system.model.stages)
    last = table[table["time"] == layout.censuses - 1].filter(items=columns)
    try:
        fit = world.fitted(table, world.options(layout))
        if fit.converged:
            estimates = pd.concat([fit.params, fit.conf_int(world.alpha)], axis=1)
            estimates.loc[list(fit.unidentified)] = np.nan  # they stay where the search began
            treatment = next(iter(fit.treatments))
            at = world.weather if world.weather else treatment
            trial = Trial(estimates=estimates, attractor=fate_of(fit, at, world.start)[0])
        else:
            trial = Trial(error="The fit did not converge.")
    except Exception as error:  # a design that often cannot be fitted is a finding
        trial = Trial(error=reason(error))
    trial = trial._replace(died=not (last > 0).any(axis=1).all())
    if world.other is None:
        return trial
    try:
        return trial._replace(pvalue=_pvalue(world, layout, table, world.grown(layout, number, 1)))
    except Exception as error:
        return trial._replace(test_error=reason(error))


def _pvalue(world: World, layout: Layout, first: pd.DataFrame, second: pd.DataFrame) -> float:
    """Wald's F test that the differing parameters are alike, in one fit of both treatments."""
    from scipy.special import fdtrc

    arms = [
        table.assign(culture=arm + table["culture"].astype(str), **{_ARM: arm})
        for arm, table in (("a", first), ("b", second))
    ]
    given = world.options(layout)
    fixed = {k: v for k, v in given.get("fixed", {}).items() if k not in world.differing}
    vary = given.get("vary", {}) | dict.fromkeys(world.differing, _ARM)
    fit = world.fitted(pd.concat(arms, ignore_index=True), given | {"fixed": fixed, "vary": vary})
    a, b = (fit._names.get_indexer([f"{k}[{arm}]" for k in world.differing]) for arm in "ab")
    if lost := [name for name in fit.unidentified if parameter_of(name) in world.differing]:
        raise LpafitError(f"The counts do not identify {parameter_of(lost[0])}.")
    if not fit.converged or min(*a, *b) < 0:
        return np.nan
    theta, covariance = fit._point.theta, fit._covariance
    across = covariance[np.ix_(a, b)]
    spread = covariance[np.ix_(a, a)] + covariance[np.ix_(b, b)] - across - across.T
    if not np.isfinite(spread).all():
        return np.nan
    gap, freedom = theta[a] - theta[b], min(fit._freedom[[*a, *b]].min(), 1e9)
    return float(fdtrc(len(a), freedom, gap @ np.linalg.solve(spread, gap) / len(a)))
