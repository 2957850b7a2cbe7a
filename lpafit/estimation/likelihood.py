"""The seam: all that the rest of the package may ask of a fit.

A Likelihood is a model, a census and options. Its `objective` gives the loss at θ and the optimum
from a start; `grower`, new data; `predictive`, each observation's distribution; and `states_at`,
where a culture stands. `exact/` and `filtering/` implement it. Only `estimation` imports them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from lpafit.common.results import Block
from lpafit.engine.lanes import LANES, Flags, Floats, Ints
from lpafit.engine.workers import spans
from lpafit.estimation.experiment.design import Design
from lpafit.estimation.experiment.levels import Levels
from lpafit.estimation.experiment.settings import Setting
from lpafit.estimation.experiment.treatments import Treatment, find_treatments, treatment_of
from lpafit.estimation.optimising.objective import Objective, Solution
from lpafit.estimation.optimising.precision import Precision
from lpafit.models.noise import Scale

_CHUNK_TERMS = 600_000  # observations in one chunk of replicates, to bound its time and memory


class Point(NamedTuple):
    """One value of all that is estimated."""

    theta: Floats
    sigma: Floats  # (groups, d, d) of the process noise


class Optimum(NamedTuple):
    point: Point
    llf: float  # NaN if there is none
    converged: bool
    precision: Precision
    notes: list[str]  # the doubts that only this kind of likelihood knows
    others: tuple[Solution, ...] = ()  # where the search's other starts ended
    record: dict[str, Any] | None = None  # for `Likelihood.restored`


class Suspect(NamedTuple):
    """A cell of the census that another value would fit far better."""

    row: int
    column: int
    expected: float
    gain: float  # about chi-square on one degree of freedom, for a sound cell


@dataclass(frozen=True, eq=False, kw_only=True)
class Observed:
    """What is predicted: a row for each census, and a column for each thing counted."""

    columns: tuple[str, ...]
    index: pd.MultiIndex  # each row's culture and time
    culture: Levels
    group: Ints  # each row's noise group
    previous: Ints  # the row a step earlier in the same unbroken run, or -1
    values: Floats
    before: Floats  # the values a step earlier
    fitted: Flags  # those that give a term to the likelihood

    @property
    def whole(self) -> bool:
        """Whether every fitted observation is a whole number."""
        return bool((self.values[self.fitted] % 1 == 0).all())

    @property
    def zeros(self) -> int:
        """How many fitted observations are 0."""
        return int((self.values[self.fitted] == 0).sum())

    def frame(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, index=self.index, columns=list(self.columns))


@dataclass(frozen=True, eq=False, kw_only=True)
class Predictive(ABC):
    """Each observation's distribution, given all before it. Arrays are laid out as Observed's."""

    observed: Observed
    centre: Floats  # the prediction, as a count; NaN where there is none
    scale: Scale  # on which errors and R² are taken
    randomised: bool  # whether `standardised` draws random numbers

    def errors(self) -> Floats:
        """g(count) - g(prediction); NaN for a count that is not fitted, or is off the scale."""
        with np.errstate(invalid="ignore"):
            found = self.scale.forward(self.observed.values) - self.scale.forward(self.centre)
        return np.where(self.observed.fitted & np.isfinite(found), found, np.nan)

    def rsquared(self) -> Floats:
        return explained(self.scale.forward(self.observed.values), self.errors())

    @abstractmethod
    def standardised(self, rng: np.random.Generator) -> Floats:
        """Residuals that are standard normal under the model; NaN where there is none."""

    @abstractmethod
    def log_likelihoods(self) -> Floats:
        """Each row's part of the llf."""

    @abstractmethod
    def log_jacobians(self) -> Floats:
        """For each row, what turns that into the log density of the counts themselves."""

    @abstractmethod
    def log_scores(self) -> Floats:
        """Each count's own log probability; its log density, unless all are whole."""

    @abstractmethod
    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """The ends of each count's central interval; NaN where there is none."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Floats:
        """A new value for each count."""


class Grower(ABC):
    """Makes replicates of the observations, under the census's own settings."""

    @property
    @abstractmethod
    def cost(self) -> int:
        """Of growing and fitting one, in observations of least squares."""

    @abstractmethod
    def grow(self, rng: np.random.Generator, count: int) -> Floats:
        """(count, rows, columns), for a count of at most 64."""

    def chunks(self, n: int) -> list[tuple[int, int]]:
        """(number, size) of the chunks that n replicates are made in."""
        size = int(np.clip(_CHUNK_TERMS // self.cost, 1, LANES))
        return [(c, span.stop - span.start) for c, span in enumerate(spans(n, size))]


class Likelihood(ABC):
    """A census laid out for one kind of likelihood. Making one demands nothing of the data."""

    design: Design
    observed: Observed
    noisy: Flags  # (groups, d) the stages whose process noise is estimated
    informative: Flags  # the design's transitions that bear on the likelihood
    method: str  # in words, as in "fitted by ..."
    measure: str  # what the llf is the probability or density of, in words
    meets_zero: bool  # whether the log scale would need an offset
    record: dict[str, Any] | None = None  # what `maximise` found besides the point, as plain JSON
    unit: tuple[str, str] = ("transition", "transitions")  # what a row of `observed` is
    has_residuals: bool = False  # whether `grower` can resample; if not, it draws the model's own
    has_methods: bool = False  # whether it can be fitted again by "ml" or by "counts", at will

    @property
    def counts_are_true(self) -> bool:
        """Whether every stage is taken as counted, and without error."""
        options = self.design.options
        given = options.observation
        laws = set(given.values()) if isinstance(given, dict) else {given}
        unseen = options.hidden or self.design.model._definition.observe
        return laws <= {None, "exact"} and not unseen

    @property
    @abstractmethod
    def objective(self) -> Objective:
        """The loss that the fit minimises."""

    @abstractmethod
    def maximise(self, near: pd.Series | None) -> Optimum:
        """The fit, from the data alone or from the estimates of a like fit; or an LpafitError."""

    @abstractmethod
    def scale(self, theta: Floats) -> Scale:
        """That of the process noise."""

    @abstractmethod
    def predictive(self, point: Point) -> Predictive:
        """The one-step predictions; an LpafitError if the noise cannot give the counts."""

    @abstractmethod
    def grower(
        self, point: Point, *, rounded: bool = False, resample: np.random.Generator | None = None
    ) -> Grower:
        """A Grower with the model's own errors, or with resampled residuals if `resample` is given.

        Its noise is `unshrunk`. Its counts are whole where the likelihood needs that; if
        `rounded`, wherever the data are.
        """

    def for_replicates(self, point: Point) -> Objective:
        """The loss that refits censuses grown from the fit's point."""
        return self.objective

    @abstractmethod
    def last_rows(self) -> Ints:
        """The row of the census from which each culture goes on, if it has one."""

    @abstractmethod
    def states_at(
        self, row: int, thetas: Floats, sigmas: Floats, rng: np.random.Generator
    ) -> Floats:
        """(n, d) for each θ and Σ, a draw of the true state at one of the `last_rows`."""

    @abstractmethod
    def suspects(self, point: Point, most: int) -> list[Suspect]:
        """Cells that look like recording errors, worst first; a few over `most` at the most."""

    @abstractmethod
    def left_out(self) -> list[str]:
        """What the fit could not use, in words."""

    @abstractmethod
    def resampled(self, cultures: Ints) -> Objective:
        """The loss of these cultures (places in `observed.culture.names`, with repeats)."""

    @abstractmethod
    def search(self, objective: Objective, base: Floats) -> list[Solution]:
        """The distinct solutions, best first, of an Objective made from this one's. Entries that
        are not free stay as in `base`."""

    @abstractmethod
    def freedom(self, point: Point) -> Floats:
        """(P,) the degrees of freedom of each entry's standard error."""

    @abstractmethod
    def widening(self, point: Point) -> Floats:
        """(P,) the factor by which each entry's variance exceeds the inverse information."""

    @abstractmethod
    def inflation(self, point: Point) -> Floats:
        """(groups, d) the factor by which fitting has made each variance too small."""

    def unshrunk(self, point: Point) -> Point:
        """The point with its noise as large as it was before fitting absorbed some of it."""
        wider = np.sqrt(self.inflation(point))
        return Point(point.theta, point.sigma * wider[:, :, None] * wider[:, None, :])

    def states(self, point: Point) -> pd.DataFrame:
        """The table of `Fit.states`. Unless this is overridden, the counts are the truth."""
        table, stages = self.design.census.table, list(self.design.model.stages)
        found = table[["culture", "time"]].iloc[np.repeat(np.arange(len(table)), len(stages))]
        counts = table[stages].to_numpy(float, na_value=np.nan).ravel()
        ends = dict.fromkeys(("estimate", "lower", "upper"), counts)
        return found.reset_index(drop=True).assign(stage=np.tile(stages, len(table)), **ends)

    def raised_counts(self, point: Point) -> Floats:
        """For each row of `states`, its stage's own count over its detection; NaN if none."""
        return np.asarray(self.states(point)["estimate"])

    def only(self, fitted: Flags) -> Self:
        """The same with no term outside `fitted`, where this kind can; the other counts are still
        conditioned on. Sum `log_likelihoods` over the rows that you want."""
        return self

    def restored(self, record: dict[str, Any] | None) -> Self:
        """The same likelihood with the record that `maximise` gave, which is saved with a fit."""
        return self

    def described(self, point: Point) -> str:
        """What this kind of fit adds to a paragraph of methods."""
        return ""

    def advice(self) -> list[str]:
        """Those of a fit's notes that only say how more of the counts could be used."""
        return []

    def remarks(self, point: Point) -> list[Block]:
        """What this kind of fit adds to its summary."""
        return []

    def as_counted(
        self, states: Floats, point: Point, setting: Setting, rng: np.random.Generator
    ) -> Floats:
        """What a census of these true states (..., d) would record (..., columns)."""
        return states

    @cached_property
    def treatments(self) -> tuple[Treatment, ...]:
        return find_treatments(self.design)

    @cached_property
    def treatment(self) -> Ints:
        """The place in `treatments` of each row of the observations."""
        return treatment_of(self.treatments, self.observed.culture)


def explained(values: Floats, errors: Floats) -> Floats:
    """R² for each column, over the rows that have an error; NaN for one that does not vary."""
    found = np.full(values.shape[1], np.nan)
    for k in range(len(found)):
        seen: Flags = ~np.isnan(errors[:, k])
        if seen.any() and np.ptp(values[seen, k]) > 0:
            found[k] = 1 - np.mean(errors[seen, k] ** 2) / np.var(values[seen, k])
    return found
