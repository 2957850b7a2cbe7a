"""Where a restricted fit lies within a fuller one."""

from typing import Any, NamedTuple

import numpy as np

from lpafit.common.errors import LpafitError
from lpafit.dynamics.counting import Line, lines_of
from lpafit.engine.lanes import Floats, Ints
from lpafit.estimation.inference.footing import difference
from lpafit.estimation.optimising.objective import Objective
from lpafit.estimation.result import Fit

# Noises and laws of counting: the second becomes the first when its kappa or its error is 0.
_WITHIN = {("demographic", "mixed"), ("poisson", "negative-binomial"), ("exact", "lognormal")}


class Embedding(NamedTuple):
    """A restricted θ as a full one: each entry copies `source`, or where that is -1 is `value`."""

    source: Ints
    value: Floats

    def of(self, thetas: Floats) -> Floats:
        padded = np.concatenate([thetas, np.zeros((len(thetas), 1))], axis=1)
        return np.where(self.source >= 0, padded[:, self.source], self.value)


def _not_nested(reason: str) -> LpafitError:
    return LpafitError(
        f"The fits are not nested: {reason}. Give the restricted fit first (or to --against), or "
        "use lpafit.compare."
    )


def check_comparable(restricted: Fit, full: Fit) -> None:
    small, large = restricted._likelihood.design, full._likelihood.design
    if problem := difference(restricted._likelihood.observed, full._likelihood.observed):
        raise LpafitError(f"The fits are not of the same observations: {problem}. Fit one census.")
    if restricted.model._definition.equations.key != full.model._definition.equations.key:
        raise _not_nested("their equations differ; state a special case with `fixed` (--fix)")
    a, b = small.options, large.options
    if a.offset != b.offset or (a.noise != b.noise and (a.noise, b.noise) not in _WITHIN):
        raise _not_nested("their noise scales differ")
    _check_counting(restricted, full)
    if not np.array_equal(small.x, large.x, equal_nan=True):
        raise LpafitError("The fits' steps start from different counts. Fit one census.")
    weather = slice(len(small.model.parameters), -1)
    if not np.array_equal(small.inputs[:, weather], large.inputs[:, weather], equal_nan=True):
        raise LpafitError("The fits' covariates differ. Fit one census.")
    if (large.exact & ~small.exact)[restricted._likelihood.informative].any():
        raise _not_nested("the full fit takes a stage as exact where the restricted one does not")
    if (a.method == "counts") != (b.method == "counts"):
        raise _not_nested("only one uses the likelihood of whole counts")
    if a.correlated and not b.correlated and restricted._likelihood.noisy.sum(axis=1).max() > 1:
        raise _not_nested("only the restricted one has correlated noise")


def _lines(fit: Fit) -> dict[str, Line]:
    """How each stage was counted, unless an [observe] table says."""
    options = fit._likelihood.design.options
    found = lines_of(fit.model, options.observation, options.detection, options.hidden)
    return {line.stage: line for line in found}


def _counting_values(fit: Fit) -> dict[str, Any]:
    """The error, kappa and detection of each stage, where they are not estimated."""
    fixed, found = fit._likelihood.design.options.fixed, dict[str, Any]()
    for stage, line in _lines(fit).items():
        found |= {name: fixed.get(name, 0.0) for name in (f"{stage}.error", f"{stage}.kappa")}
        found[f"{stage}.detection"] = line.detection
    return {k: v for k, v in found.items() if k not in fit._likelihood.objective.names}


def _check_counting(restricted: Fit, full: Fit) -> None:
    small, large = _lines(restricted), _lines(full)
    if bool(small) != bool(large):
        raise _not_nested(
            "only one has a law of counting; give the other observation='exact' (--observation)"
        )
    if restricted.options["initial"] != full.options["initial"]:
        raise _not_nested("their first states differ")
    laws = {(small[stage].law, large[stage].law) for stage in small.keys() & large.keys()}
    tables = [
        [(name, line.law) for name, line in fit.model._definition.observe.items()]
        for fit in (restricted, full)
    ]
    if (
        small.keys() != large.keys()
        or tables[0] != tables[1]
        or any(one != other and (one, other) not in _WITHIN for one, other in laws)
        or (laws and restricted._likelihood.measure != full._likelihood.measure)
    ):
        raise _not_nested("their laws of counting error differ")
    held, also = _counting_values(restricted), _counting_values(full)
    for name, value in also.items():
        if held.get(name) != value:
            raise _not_nested(f"the full fit holds {name} where the restricted one does not")
    for name, value in held.items():
        if isinstance(value, str) and name not in also:
            raise _not_nested(f"{name} varies more in the restricted fit than in the full one")


def embed(restricted: Fit, full: Fit) -> Embedding:
    """Where the restricted fit lies within the full one; an error if it does not."""
    small, large = restricted._likelihood.design, full._likelihood.design
    p, q = restricted._likelihood.objective, full._likelihood.objective
    source, value = np.full(len(full._point.theta), -1), np.zeros(len(full._point.theta))
    used = restricted._likelihood.informative
    for j, name in enumerate(large.model.parameters):
        for s in np.unique(large.slot[used, j]):
            rows = used & (large.slot[:, j] == s)
            slots, values = np.unique(small.slot[rows, j]), small.inputs[rows, j]
            if s < 0 and not np.array_equal(values, large.inputs[rows, j]):
                raise _not_nested(f"the full fit holds {name} where the restricted one does not")
            if s >= 0 and (len(slots) > 1 or np.ptp(values) > 0):
                raise _not_nested(f"{name} varies more in the restricted fit than in the full one")
            if s >= 0:
                source[s], value[s] = slots[0], np.nan_to_num(values[0])
    for name, a in q.extras.items():
        if (b := p.extras.get(name)) is not None:  # one that is left out is 0
            source[a], value[a] = b if p.free[b] else -1, restricted._point.theta[b]
        if not q.free[a] and (source[a] >= 0 or value[a] != q.lower[a]):
            raise _not_nested(f"the full fit holds {name} where the restricted one does not")
    held = _counting_values(restricted)
    for a, name in enumerate(q.names):
        if name in held:
            source[a], value[a] = -1, held[name]
        elif a >= len(large.slots) and name in p.names:
            source[a] = p.names.index(name)
    for g in np.unique(large.group[used]):
        groups = np.unique(small.group[used & (large.group == g)])
        if len(groups) > 1:
            raise _not_nested("the restricted fit has noise groups that the full one joins")
        source[q.spreads[g][q.spreads[g] >= 0]] = p.spreads[groups[0]][q.spreads[g] >= 0]
    return Embedding(source, value)


def objectives(restricted: Fit, full: Fit, embedding: Embedding) -> tuple[Objective, Objective]:
    """The likelihoods to compare. If a counted rate is under test, its count is evidence too."""
    small, large = restricted._likelihood.objective, full._likelihood.objective
    rates = embedding.source[large.tallies[:, 1] > 0]
    if (rates >= 0).all() and len(set(rates)) == len(rates):
        return small, large
    if (rates < 0).any():
        raise LpafitError(
            "A counted rate cannot be tested against a fixed value here. See whether the value "
            "lies in its profile interval."
        )
    return small.joint(), large.joint()
