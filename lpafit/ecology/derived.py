"""`derive`: any expression in the parameters, with its interval."""

import ast
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance, share
from lpafit.common.errors import LpafitError, warn
from lpafit.common.results import Block, Result
from lpafit.common.text import figure
from lpafit.ecology.carrying import USE_DRAWS, Carrier, Intervals, left_out, setting_doubts
from lpafit.engine.expressions import names_in, parse, translate
from lpafit.engine.lanes import Floats
from lpafit.estimation.experiment.settings import At, Setting
from lpafit.estimation.result import Fit
from lpafit.uncertainty.draws import Draws

_PLACE = "derive (--derive)"
_BENT = 0.5  # the share of an interval's reach by which a straight line may miss the expression
_COLUMNS = ["estimate", "lower", "upper"]


def _comparison(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


# What is undefined stays so through a comparison, where NumPy would call it false.
_ON_ARRAYS: dict[str, Callable[..., Any]] = {
    "number": np.float64,
    "**": np.power,
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    "==": _comparison(np.equal),
    "where": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test, yes, no)),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tanh")},
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Derived(Result):
    """Several expressions: `table` has a row for each, with `estimate`, `lower` and `upper`."""

    table: pd.DataFrame
    notes: tuple[str, ...]
    _title: str

    def _blocks(self) -> list[Block]:
        return [f"{self._title}:", self.table]


@dataclass(frozen=True)
class _Formula:
    """An expression, and where each of its names gets a value."""

    tree: ast.expr
    slots: dict[str, int]  # the place in θ
    values: dict[str, float]

    def at(self, thetas: Floats) -> Floats:
        names = {name: np.float64(value) for name, value in self.values.items()}
        columns = {name: thetas[:, slot] for name, slot in self.slots.items()}
        with np.errstate(all="ignore"):
            return translate(self.tree, names | columns, _ON_ARRAYS) + np.zeros(len(thetas))


def _with_plain_names(text: Any, fit: Fit, taken: Collection[str]) -> tuple[Any, dict[str, int]]:
    """The text with estimates such as b[wheat] and N.error renamed, and each one's place in θ."""
    slots = {name: s for s, name in enumerate(fit._names) if name.isidentifier()}
    for s, name in sorted(enumerate(fit._names), key=lambda one: -len(one[1])):
        if isinstance(text, str) and not name.isidentifier() and name in text:
            plain = re.sub(r"\W", "_", name, flags=re.ASCII)
            while plain in slots or plain in taken or plain in text:
                plain += "_"
            text, slots[plain] = re.sub(rf"(?<![\w.]){re.escape(name)}(?!\w)", plain, text), s
    return text, slots


def _shared_setting(fit: Fit, names: Collection[str]) -> Setting:
    """The controls; or, where there are none, a treatment if all agree on these names."""
    try:
        return fit._setting(None)
    except LpafitError:
        settings = [fit._setting(treatment) for treatment in fit.treatments]
        if len({tuple((s.slots.get(k), s.values.get(k)) for k in names) for s in settings}) > 1:
            raise
        return settings[0]


def _read(text: Any, fit: Fit, at: At) -> tuple[_Formula, list[str]]:
    """The expression at that setting, and what to know about it."""
    model = fit.model
    inputs = [*model.parameters, *model.covariates]
    text, estimates = _with_plain_names(text, fit, inputs)
    if isinstance(text, str) and (odd := re.search(r"\w+\[[^\]]*\]", text)):
        raise LpafitError(
            f"{_PLACE}: {odd[0]!r} is no estimate of this fit. The estimates are "
            f"{', '.join(fit._names)}."
        )
    tree = parse(text, list(dict.fromkeys([*inputs, *estimates])), _PLACE)
    used = list(dict.fromkeys(names_in(tree)))
    if at is None and all(name in estimates for name in used):
        return _Formula(tree, {name: estimates[name] for name in used}, {}), []
    own = [name for name in used if name in inputs]
    setting = _shared_setting(fit, own) if at is None else fit._setting(at)
    slots, values, notes = {}, {}, setting_doubts(setting)
    for name in used:
        value = setting.values.get(name)
        if name in setting.slots or name not in inputs:
            slots[name] = (estimates | setting.slots)[name]
        elif value is None or np.ptp(value) > 0:
            raise LpafitError(
                f"{_PLACE}: {name} has no single value at {setting.name}. Give one, as in "
                f"at={{{name!r}: 1}} (--at {name}=1)."
            )
        else:
            values[name] = float(np.ravel(value)[0])
            if name in model.covariates:
                notes.append(f"The covariate {name} is held at {figure(values[name])}.")
    return _Formula(tree, slots, values), notes


def _delta_doubts(
    carrier: Carrier, formula: _Formula, values: Floats, found: Intervals, shown: str
) -> list[str]:
    """Whether the delta method failed, or the expression is far from the interval's ends at the θ
    that should give them."""
    slopes, reach = carrier.slopes(values)[:, 0], (found.upper - found.estimate)[0]
    if not reach > 0:
        flat = f"{shown} is flat or has no slope at the estimates, so the delta method fails."
        return [] if found.notes else [f"{flat} Use {USE_DRAWS}."]
    towards = carrier.covariance @ slopes
    thetas = np.tile(carrier.thetas[0], (2, 1))
    thetas[:, : len(slopes)] += np.outer([-reach, reach], towards / (slopes @ towards))
    misses = formula.at(thetas) - np.concatenate([found.lower, found.upper])
    if (np.abs(misses) <= _BENT * reach).all():
        return []
    bent = f"{shown} is far from linear across its interval, so the delta method is rough."
    return [f"{bent} Use {USE_DRAWS}."]


def _interval(carrier: Carrier, formula: _Formula, shown: str) -> tuple[list[float], list[str]]:
    """The estimate and both ends, and every reason to doubt them."""
    values = formula.at(carrier.thetas)[:, None]
    found = carrier.intervals(values)
    estimate, ends, notes = found.estimate[0], [found.lower[0], found.upper[0]], list(found.notes)
    if not np.isfinite(estimate):
        what = "undefined" if np.isnan(estimate) else "infinite"
        notes.append(f"{shown} is {what} at the estimates.")
    elif found.undefined[0]:
        notes.append(f"{shown} is undefined at {left_out(found.undefined[0])}")
    elif formula.slots and isinstance(formula.tree, ast.Name):
        # An estimate's own interval knows the bounds, and is a profile where that is better.
        ends = list(carrier.source.conf_int(carrier.alpha).iloc[formula.slots[formula.tree.id]])
    elif formula.slots and carrier.draws is None:
        notes += _delta_doubts(carrier, formula, values, found, shown)
        if ends[0] == ends[1]:
            ends = [np.nan, np.nan]
    return [estimate, *ends], notes


def derived(
    source: Fit | Draws, expressions: Sequence[str], at: At = None, *, alpha: float = 0.05
) -> Derived:
    """`derive` for several expressions, with notes in place of warnings."""
    instance("The first argument of derive", source, Fit, Draws)
    carrier = Carrier(source, share("alpha", alpha))
    rows, notes = [], carrier.doubts()
    for text in expressions:
        formula, remarks = _read(text, carrier.fit, at)
        row, doubts = _interval(carrier, formula, repr(text))
        rows.append(row)
        notes += remarks + doubts
    where = "" if at is None else f" at {carrier.fit._setting(at).name}"
    return Derived(
        table=pd.DataFrame(rows, pd.Index(expressions, name="expression"), _COLUMNS, float),
        notes=tuple(dict.fromkeys(notes)),
        _title=(
            f"Derived from the {carrier.fit._title}{where}, with {100 * (1 - alpha):g}% intervals "
            f"{carrier.method}"
        ),
    )


def derive(
    source: Fit | Draws, expression: str, at: At = None, *, alpha: float = 0.05
) -> pd.Series:
    """An expression in the parameters, with its interval.

    Parameters
    ----------
    source : Fit or Draws
        A Fit gives a t interval by the delta method. Draws give the interval that
        `Draws.conf_int` would, if the expression were a parameter.
    expression : str
        In the language of model files, such as ``"b * (1 - mu_l) / mu_a"``. It may name
        parameters, covariates, and any estimate as `Fit.params` does: ``"b[wheat] / b[rice]"``.
    at : mapping or str, optional
        The treatment, levels or values that the parameters are taken at, as for `Fit.system`.
    alpha : float

    Returns
    -------
    Series
        `estimate`, the value at the fit's estimates, and `lower` and `upper`. Each reason to doubt
        them is a warning, and is kept in ``attrs["notes"]``.
    """
    found = derived(source, [expression], at, alpha=alpha)
    for note in found.notes:
        warn(note)
    row = found.table.iloc[0].copy()
    row.attrs["notes"] = found.notes
    return row
