"""What may happen to a path: extinction, of all or of one species, and crossing a threshold."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lpafit.common.checks import number, one_of
from lpafit.common.errors import LpafitError
from lpafit.engine.lanes import Flags, Floats
from lpafit.models.absence import absent, absent_sets
from lpafit.models.model import Model

EXTINCT, TOTAL = "extinct", "total"
_MOST_SPECIES = 40


class Threshold(NamedTuple):
    name: str
    stages: list[int]  # whose sum is watched
    value: float
    sign: int


@dataclass(frozen=True, eq=False)
class Events:
    """Extinction of all comes first, then that of each species, then the thresholds."""

    model: Model
    species: dict[str, Flags]  # the states of each set that can die out while others live
    thresholds: list[Threshold]

    @property
    def names(self) -> list[str]:
        own = [f"{name} {EXTINCT}" for name in self.species]
        return [EXTINCT, *own, *(threshold.name for threshold in self.thresholds)]

    @property
    def extinctions(self) -> int:
        """How many of the events are extinctions."""
        return 1 + len(self.species)

    def holding(self, states: Floats) -> Flags:
        """(events, ...) which hold in each of the states (..., d)."""
        none, living = states <= 0, _living(self.model)
        empty = np.asarray(none[..., living].all(axis=-1))
        if not living.all():
            # An empty census is not the end if an earlier one, such as a seed bank, can refill it.
            for_good = absent(self.model, states[empty])[:, living].all(axis=1)
            empty[empty] = for_good | none[empty].all(axis=1)
        found = [empty, *(none[..., own].all(axis=-1) for own in self.species.values())]
        for _, stages, value, sign in self.thresholds:
            found.append(sign * states[..., stages].sum(axis=-1) > sign * value)
        return np.stack(found)

    def fewest(self, states: Floats) -> Floats:
        """(...) the animals of the rarest species that has any; inf if there are none."""
        living = _living(self.model)
        sets = [living, *(own & living for own in self.species.values())]
        found = np.array([states[..., own].sum(axis=-1) for own in sets])
        return np.asarray(np.where(found > 0, found, np.inf).min(axis=0))


def _living(model: Model) -> Flags:
    """The states that hold animals, rather than a copy of an earlier count."""
    return np.array([state not in model._definition.copies for state in model._states])


def events_of(
    model: Model, above: Mapping[str, float] | None, below: Mapping[str, float] | None
) -> Events:
    states, living, species = np.array(model._states), _living(model), dict[str, Flags]()
    for own in absent_sets(model)[:_MOST_SPECIES]:
        if own[living].any() and not own[living].all():
            species.setdefault(" + ".join(states[own & living]), own)
    limits = [*_thresholds(model, "above", above), *_thresholds(model, "below", below)]
    return Events(model, species, limits)


def _thresholds(model: Model, side: str, given: Mapping[str, float] | None) -> list[Threshold]:
    stages, found = model.stages, []
    if given is not None and not hasattr(given, "items"):
        raise LpafitError(f"{side} must be a mapping such as {{{stages[0]!r}: 100}}: {given!r}.")
    watched = {stage: [k] for k, stage in enumerate(stages)}
    watched.setdefault(TOTAL, np.flatnonzero(_living(model)).tolist())
    for name, value in ({} if given is None else given).items():
        own, limit = watched[one_of("stage", name, watched)], number(f"{side}: {name}", value)
        found.append(
            Threshold(f"{name} {side} {limit:g}", own, limit, 1 if side == "above" else -1)
        )
    return found
