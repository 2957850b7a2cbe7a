"""The demography of one treatment: its rows of each table, and what must be said about them."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from lpafit.common.text import figure, listing
from lpafit.dynamics.attractors.attractor import label_of, name_of
from lpafit.dynamics.attractors.settling import CYCLE, EQUILIBRIUM, KINDS
from lpafit.dynamics.kernels.composite import radius
from lpafit.dynamics.search.scales import measured
from lpafit.dynamics.stages import flagged, named
from lpafit.ecology import balance
from lpafit.ecology.carrying import USE_DRAWS, Carrier, Intervals, left_out, without_intervals
from lpafit.ecology.invasions import MOST_COMBINED, invaders, invasions
from lpafit.ecology.low_density import has_inflow, knows_births, low_density, species_of
from lpafit.engine.lanes import Flags, Floats, Ints
from lpafit.models.batch import Batch

_DECIMALS = 9  # of an elasticity; those beyond are rounding, and would hide an exact 0 or 1
_LISTED = 4  # other equilibria in a note


class Account:
    """Works out one treatment. The batch has a system for each row of the carrier's θ, or just one.

    Each row of `quantities`, `elasticities` and `invasions` is its labels, then an estimate and the
    ends of its interval. `usual_start` gives a state (d,) from which the population persists,
    and `lacking` (d,) flags the states that the treatment never has, as in a monoculture.
    """

    def __init__(
        self,
        batch: Batch,
        carrier: Carrier | None,
        usual_start: Callable[[], Floats],
        lacking: Flags,
    ) -> None:
        self._batch, self._carrier, self._usual_start = measured(batch), carrier, usual_start
        self._model = model = batch.model
        self._by_delta = carrier is not None and carrier.draws is None
        self._species = species_of(batch)
        there = [own for own in self._species if not lacking[own].all()]
        self._community = balance.Community(there, lacking)
        self._parameters = [k for k in model.parameters if k not in model._definition.observe_only]
        self._columns = np.array([model._inputs.index(k) for k in self._parameters], np.int64)
        self.quantities: list[tuple[object, ...]] = []
        self.elasticities: list[tuple[object, ...]] = []
        self.invasions: list[tuple[object, ...]] = []
        self.notes: list[str] = []
        self._frame()
        for own in there:
            self._when_rare(own)
        self._in_balance()
        self._among_others()

    def _stages(self, own: Ints) -> list[str]:
        return [self._model.stages[k] for k in own if k < len(self._model.stages)]

    def _intervals(self, values: Floats, lack: str = "") -> Intervals:
        """Those of `values` (n, q). `lack` says what is wrong with a draw at which they are NaN."""
        if self._carrier is None:
            return without_intervals(values[0])
        found = self._carrier.intervals(values)
        self.notes += found.notes
        if lack and found.undefined.any():
            self.notes.append(f"{lack} in {left_out(found.undefined.max())}")
        return found

    def _add(
        self, names: Sequence[str], found: Intervals, least: float = 0.0, most: float = math.inf
    ) -> None:
        """Add quantities, with their intervals cut to the range that they can have."""
        lower, upper = np.clip([found.lower, found.upper], least, most)
        if self._by_delta and ((found.lower < least) | (found.upper > most)).any():
            self.notes.append(
                "An interval passed the range of its quantity and is cut there, so the delta "
                f"method is rough. Use {USE_DRAWS}."
            )
        self.quantities += zip(names, found.estimate, lower, upper, strict=True)

    def _add_elasticities(self, quantities: Sequence[str], values: Floats) -> None:
        """`values` is (n, quantities, parameters)."""
        found = self._intervals(values.reshape(len(values), -1).round(_DECIMALS) + 0.0)
        labels = [(quantity, name) for quantity in quantities for name in self._parameters]
        self.elasticities += [(*a, *b) for a, *b in zip(labels, *found[:3], strict=True)]

    def _frame(self) -> None:
        """Say what the figures mean, where that is not the plain case."""
        if len(self._species) > 1:
            names = "; ".join(listing(self._stages(own)) for own in self._species)
            self.notes.append(
                f"These do not give rise to one another, and count as separate species: {names}. "
                "Figures at low density are for each alone, and stage shares sum to 1 within each."
            )
        if self._batch.period > 1:
            self.notes.append(
                f"The forcing repeats every {self._batch.period} steps. The growth rate is the "
                "geometric mean for one step, and the equilibrium is the mean over the forced "
                "cycle. Its multiplier and reactivity are for a whole period. Reactivity, stage "
                "shares and reproductive values are those at t = 0."
            )

    def _when_rare(self, own: Ints) -> None:
        stages, found = self._stages(own), low_density(self._batch, own, self._columns)
        whose = f"[{', '.join(stages)}]" if len(self._species) > 1 else ""
        of = f" of {listing(stages)}" if whose else ""
        rates = np.column_stack([found.growth, found.r0])
        lack = f"The growth rate or R0{of} is undefined"
        self._add([f"growth_rate{whose}", f"R0{whose}"], self._intervals(rates, lack))
        self._add_elasticities([f"growth_rate{whose}"], found.elasticities[:, None])
        lack = f"The stage distribution{of} is undefined"
        self._add(
            [f"stable_stage[{k}]" for k in stages], self._intervals(found.stable, lack), most=1
        )
        with np.errstate(all="ignore"):
            worth = found.worth / found.worth[:, [np.argmax(found.worth[0] > 0)]]
        self._add([f"reproductive_value[{k}]" for k in stages], self._intervals(worth))

        growth = found.growth[0]
        if not knows_births(self._model, own):
            which = of if self._model._definition.has_births else ""
            self.notes.append(
                f"R0{which} cannot be known, since the model does not say which terms are births. "
                "Name them in a [births] table of its file."
            )
        elif np.isinf(found.r0[0]) and np.isfinite(growth):
            self.notes.append(
                f"R0{of} is infinite: without the terms that are births, the population would "
                "still not decline."
            )
        elif np.isnan(found.r0[0]) and np.isfinite(growth):
            self.notes.append(
                f"R0{of} is undefined: the model's births come to more than their equation. Give "
                "in [births] only those that live to be counted."
            )
        if np.isinf(growth):
            self.notes.append(
                f"The growth rate{of} rises without limit as the count falls to 0, as in a "
                "Gompertz model. It is infinite, and has no elasticities."
            )
        elif np.isnan(growth):
            self.notes.append(f"The equations give no growth rate{of} at low density.")
        elif growth == 0:
            self.notes.append(
                f"The growth rate{of} falls to 0 with the count, so has no elasticities."
            )
        elif np.isnan(found.stable[0]).any() or np.isnan(found.elasticities[0]).any():
            self.notes.append(
                f"No single stage distribution{of} takes over at low density: parts of the "
                "population grow equally fast, or some rates are negative."
            )
        elif found.cyclic[0]:
            self.notes.append(
                f"At low density the cohorts{of} do not mix, so they cycle around the stable stage "
                "distribution and never approach it."
            )
        if has_inflow(self._batch, own):
            self.notes.append(
                f"Some individuals{of} arrive even when there are none. The figures at low density "
                "are for those already there, and leave that inflow out."
            )

    def _in_balance(self) -> None:
        batch, stages = self._batch, self._model.stages
        rest = balance.positive_equilibria(batch.take([0]), self._community)[0]
        states = np.full((len(batch), len(self._model._states)), np.nan)
        if len(rest.states):
            states = balance.follow_equilibrium(batch, rest.states[0], self._community)
        orbit = balance.orbit_through(
            batch, states, batch.period, self._columns, self._community.lacking
        )
        self._add_means("equilibrium", orbit, "There is no positive equilibrium")
        multiplier = self._intervals(radius(orbit.slopes)[:, None])
        self._add(["multiplier"], multiplier)
        # The return time rises with the multiplier, and so has its interval.
        time, lower, upper = balance.return_time(np.maximum(multiplier[:3], 0), batch.period)
        self._add(["return_time"], Intervals(time, lower, upper, multiplier.undefined))
        stretch = balance.reactivity(orbit.slopes, len(stages))
        self._add(["reactivity"], self._intervals(stretch[:, None]), least=-math.inf)
        if not len(rest.states):
            among = " with every species" if len(self._community.species) > 1 else ""
            self.notes.append(f"No isolated positive equilibrium{among} was found.")
        if len(rest.states) > 1:
            self._tell_apart(rest)
        if not rest.stable.any():
            self._in_motion(rest.states[:1])

    def _add_means(self, name: str, orbit: balance.Orbit, lack: str) -> None:
        names = [f"{name}[{stage}]" for stage in self._model.stages]
        found = self._intervals(orbit.means[:, : len(names)], lack)
        self._add(names, found)
        self._add_elasticities(names, orbit.elasticities[:, : len(names)])

    def _tell_apart(self, rest: balance.Rest) -> None:
        def shown(state: Floats, stable: bool) -> str:
            counts = listing(f"{k} {figure(v)}" for k, v in named(self._model, state).items())
            return f"{counts} ({'stable' if stable else 'unstable'})"

        meant, *others = map(shown, rest.states[: _LISTED + 1], rest.stable)
        phase = " at t = 0" if self._batch.period > 1 else ""
        self.notes.append(
            f"There are {len(rest.states)} positive equilibria. The figures are for the greatest"
            f"{' stable one' if rest.stable[0] else ''}, with {meant}{phase}. Besides it: "
            f"{'; '.join(others)}."
        )

    def _in_motion(self, equilibrium: Floats) -> None:
        """The mean over the cycle that takes the place of a stable equilibrium."""
        batch = self._batch
        beside = equilibrium * (1 + 1e-3 * np.sqrt(np.arange(equilibrium.shape[1]) + 2))
        starts = np.where(self._community.lacking, 0.0, np.vstack([self._usual_start(), beside]))
        fate, persists = balance.attractor_of(batch.take([0]), starts, self._community)
        kind, period = int(fate.kind[0]), int(fate.period[0])
        name = name_of(KINDS[kind], period)
        if kind == CYCLE and persists and period <= balance.LONGEST_CYCLE * batch.period:
            states = balance.follow_cycle(batch, fate.states[0], period, self._community)
            steps = math.lcm(period, batch.period)
            orbit = balance.orbit_through(
                batch, states, steps, self._columns, self._community.lacking
            )
            self.notes.append(f"No equilibrium is stable. The means are over the stable {name}.")
            self._add_means("mean", orbit, f"The {name} is not found stable")
        elif persists and kind != EQUILIBRIUM:
            self.notes.append(
                f"No equilibrium is stable, and the attractor ({name}) is no short cycle, so no "
                "mean is given."
            )
        elif fate.repelled[0]:
            self.notes.append("No stable equilibrium or other attractor was found.")
        else:
            outcome = label_of(
                self._model, KINDS[kind], period, flagged(self._model, fate.absent[0])
            )
            unstable = "No positive equilibrium is stable. " if len(equilibrium) else ""
            self.notes.append(f"{unstable}The long run from the usual start: {outcome}.")

    def _among_others(self) -> None:
        count = len(invaders(self._model))
        if not count:
            return
        found, restless = invasions(self._batch, self._usual_start(), self._community.lacking)
        for one in found:
            invader, residents = (
                ", ".join(flagged(self._model, own)) for own in (one.invader, one.residents)
            )
            lack = f"The residents {residents} do not settle, or do not all persist,"
            ends = self._intervals(one.exponents[:, None], lack)
            if not one.period and self._by_delta:
                ends = without_intervals(ends.estimate)
                self.notes.append(
                    "An invasion exponent on a loop or on chaos is too rough a function for the "
                    f"delta method. For its interval use {USE_DRAWS}."
                )
            attractor = name_of(KINDS[one.kind], one.period)
            self.invasions.append((invader, residents, attractor, *np.ravel(ends[:3])))
        for residents in (listing(flagged(self._model, own)) for own in restless):
            self.notes.append(
                f"Without the others, the counts of {residents} grow without bound or do not "
                "settle, so nobody has an invasion exponent there."
            )
        if count > MOST_COMBINED:
            self.notes.append(
                f"With over {MOST_COMBINED} species, residents are tried only alone and all but "
                "one together."
            )
