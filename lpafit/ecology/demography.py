"""`demography`: growth at low density, the equilibrium, invasions and elasticities."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance, share
from lpafit.common.errors import LpafitError
from lpafit.common.results import Block, Result
from lpafit.common.text import figure, listing
from lpafit.diagnostics.density import density_dependence
from lpafit.dynamics.starts import usual_start
from lpafit.ecology.carrying import Carrier, setting_doubts
from lpafit.ecology.treatment import Account
from lpafit.engine.lanes import Floats
from lpafit.estimation.experiment.settings import At, Setting
from lpafit.estimation.result import Fit
from lpafit.models.absence import absent
from lpafit.models.model import Model
from lpafit.models.system import System, describe
from lpafit.uncertainty.draws import Draws

_MOST_TREATMENTS = 100
_ENDS = ["estimate", "lower", "upper"]
_WIDTH = 100  # of a terminal


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Demography(Result):
    """What a model says about the population, made by `demography`.

    Each table ends in the columns `estimate`, `lower` and `upper`. What is undefined is NaN, with
    the reason in `notes`. docs/demography.md defines every quantity.

    Attributes
    ----------
    table : DataFrame
        A row for each `treatment` and `quantity`. At low density: growth_rate, R0, and by stage
        stable_stage[L] and reproductive_value[L]; with several species, growth_rate[X] and R0[X]
        for each. At the positive equilibrium: equilibrium[L], multiplier, return_time and
        reactivity. Where a cycle takes its place: mean[L].
    elasticities : DataFrame
        For each `treatment`, the elasticity of a `quantity` (the growth rate, equilibrium[L] or
        mean[L]) to each `parameter`.
    invasions : DataFrame
        For each `treatment`, the log growth a step of a rare `invader` among `residents` on their
        `attractor`. It can invade if that is positive. With one species there are no rows.
    alpha : float
    notes : tuple of str
    """

    table: pd.DataFrame
    elasticities: pd.DataFrame
    invasions: pd.DataFrame
    alpha: float
    notes: tuple[str, ...]
    _model: Model
    _title: str
    _method: str  # of the intervals, such as "by the delta method"; "" for a System

    @property
    def _intervals(self) -> str:
        return self._method and f"{100 * (1 - self.alpha):g}% intervals {self._method}"

    @property
    def _treatments(self) -> list[str]:
        return list(dict.fromkeys(self.table["treatment"]))

    def _quantities(self) -> pd.DataFrame:
        """The table as text, a column a treatment, without the shares of a lone stage."""
        table = self.table
        by_stage = table["quantity"].str.startswith(("stable_stage", "reproductive_value"))
        lone = [f"[{stage}]" for stage in self._model.stages if self._is_alone(stage)]
        kept = table[~(by_stage & table["quantity"].str.endswith(tuple(lone)))]
        return _crossed(kept, "quantity", "treatment")

    def _is_alone(self, stage: str) -> bool:
        own = f"growth_rate[{stage}]"
        return len(self._model.stages) == 1 or bool((self.table["quantity"] == own).any())

    def _elasticities(self, treatment: str) -> pd.DataFrame:
        """One treatment's elasticities as text, a column a quantity."""
        return _crossed(self._telling(treatment), "parameter", "quantity", digits=3)

    def _telling(self, treatment: str) -> pd.DataFrame:
        """One treatment's elasticities, less the undefined and the parameters that move nothing."""
        own = self.elasticities[self.elasticities["treatment"] == treatment]
        own = own[own["estimate"].notna()]
        moving = own["parameter"][own[_ENDS].fillna(0).any(axis=1)]
        return own[own["parameter"].isin(moving)]

    def _invasions(self) -> pd.DataFrame:
        """Who can invade whom, as text."""
        table = self.invasions
        verdict = np.where(table["estimate"] > 0, "yes", "no")
        unsure = (table["lower"] <= 0) & (table["upper"] > 0) | table["estimate"].isna()
        shown = table.drop(columns=_ENDS).assign(
            exponent=_as_text(table), invades=np.where(unsure, "uncertain", verdict)
        )
        return shown.drop(columns="treatment") if len(self._treatments) == 1 else shown

    def _blocks(self) -> list[Block]:
        intervals = f", with {self._intervals}" if self._intervals else ""
        blocks: list[Block] = [f"Demography of the {self._title}{intervals}:"]
        blocks += _in_slices(self._quantities())
        if len(self.invasions):
            blocks += [
                "Who can invade whom, by the log growth a step when rare:",
                self._invasions(),
            ]
        first, *others = self._treatments
        if len(elasticities := self._elasticities(first)):
            where = f" at {first} (the table `elasticities` has every treatment)" if others else ""
            blocks += [f"Elasticities{where}:", *_in_slices(elasticities)]
        return blocks


def _as_text(table: pd.DataFrame, digits: int = 4) -> list[str]:
    """'2.31 (2.10, 2.55)', or the estimate alone where there is no more to say."""
    cells = []
    for row in table[_ENDS].to_numpy():
        estimate, lower, upper = (figure(value, digits) for value in row)
        bare = np.isnan(row[1:]).all() or row[0] == row[1] == row[2]
        cells.append(estimate if bare else f"{estimate} ({lower}, {upper})")
    return cells


def _crossed(table: pd.DataFrame, rows: str, columns: str, digits: int = 4) -> pd.DataFrame:
    wide = table.assign(text=_as_text(table, digits)).pivot(
        index=rows, columns=columns, values="text"
    )
    ordered = wide.reindex(index=table[rows].unique(), columns=table[columns].unique())
    return ordered.fillna("-").rename_axis(index=rows, columns=None)


def _in_slices(table: pd.DataFrame) -> list[Block]:
    """A table of text, cut into parts that fit a terminal."""
    widths = [2 + max(map(len, [name, *column])) for name, column in table.reset_index().items()]
    size = max(1, (_WIDTH - widths[0]) // max(widths[1:]))
    return [table.iloc[:, first : first + size] for first in range(0, table.shape[1], size)]


def _start(fit: Fit, setting: Setting) -> Floats:
    """Where `classify` starts, so that both find one attractor; unless a stage is missing there."""
    return setting.start if (setting.start > 0).all() else usual_start(fit._system(setting))


def _of_treatment(carrier: Carrier, setting: Setting) -> Account:
    fit, thetas = carrier.fit, carrier.thetas
    sigmas = np.broadcast_to(fit._point.sigma, (len(thetas), *fit._point.sigma.shape))
    batch = fit._batch(setting, thetas, sigmas)
    # A setting that is no treatment borrows a start, which may be a monoculture's.
    lacking = absent(fit.model, setting.start) & setting.name.startswith(tuple(fit.treatments))
    account = Account(batch, carrier, cache(partial(_start, fit, setting)), lacking)
    account.notes[:0] = setting_doubts(setting)
    unread = fit.model._definition.observe_only
    if held := {k: setting.values[k] for k in fit.model.covariates if k not in unread}:
        account.notes.append(f"Covariates are held at {describe(held)}.")
    return account


def _notes(accounts: dict[str, Account]) -> tuple[str, ...]:
    """Each note once, with the treatments that it is about unless it is about all."""
    places: dict[str, list[str]] = {}
    for name, account in accounts.items():
        for note in dict.fromkeys(account.notes):
            places.setdefault(note, []).append(name)
    general = [note for note, names in places.items() if len(names) == len(accounts)]
    own: dict[str, list[str]] = {}
    for note, names in places.items():
        if note not in general:
            own.setdefault(listing(map(repr, names)), []).append(note)
    return (*general, *(f"At {where}: {' '.join(notes)}" for where, notes in own.items()))


def _result(
    accounts: dict[str, Account], model: Model, title: str, alpha: float, method: str = ""
) -> Demography:
    def frame(part: str, *labels: str) -> pd.DataFrame:
        rows = [(name, *row) for name, own in accounts.items() for row in getattr(own, part)]
        table = pd.DataFrame(rows, columns=["treatment", *labels, *_ENDS])
        return table.astype(dict.fromkeys(_ENDS, float))

    return Demography(
        table=frame("quantities", "quantity"),
        elasticities=frame("elasticities", "quantity", "parameter"),
        invasions=frame("invasions", "invader", "residents", "attractor"),
        alpha=alpha,
        notes=_notes(accounts),
        _model=model,
        _title=title,
        _method=method,
    )


def _of_system(system: System, at: Any, alpha: float) -> Demography:
    if at is not None and not hasattr(at, "items"):
        raise LpafitError(
            f'A System has no treatments, so at must be a mapping like {{"b": 7}}, not {at!r}.'
        )
    given = {} if at is None else dict(at.items())
    system = system.at(given)
    lacking = np.zeros(len(system.model._states), bool)
    account = Account(system._batch(), None, cache(partial(usual_start, system)), lacking)
    name = describe({k: v for k, v in system.params.items() if k in given}) or "all"
    title = f"model {system.model.name} with {describe(system.params) or 'no parameters'}"
    return _result({name: account}, system.model, title, alpha)


def demography(source: System | Fit | Draws, at: At = None, *, alpha: float = 0.05) -> Demography:
    """Growth at low density, the positive equilibrium, who can invade whom, and elasticities.

    All are of the skeleton, the model without its noise.

    Parameters
    ----------
    source : System, Fit or Draws
        Estimates are at the fit's own. A Fit gives intervals by the delta method, Draws give them
        as `Draws.conf_int` does, and a System gives none.
    at : mapping or str, optional
        As for `Fit.system`. By default, every treatment of the census.
    alpha : float

    Returns
    -------
    Demography
    """
    instance("The first argument of demography", source, System, Fit, Draws)
    alpha = share("alpha", alpha)
    if isinstance(source, System):
        return _of_system(source, at, alpha)
    carrier = Carrier(source, alpha)
    fit = carrier.fit
    wanted = list(fit.treatments) if at is None else [at]
    if len(wanted) > _MOST_TREATMENTS:
        raise LpafitError(
            f"The census has {len(wanted):,} treatments, and the limit is {_MOST_TREATMENTS}. "
            "Choose one with `at` (--at)."
        )
    accounts = {own.name: _of_treatment(carrier, own) for own in map(fit._setting, wanted)}
    found = _result(accounts, fit.model, fit._title, alpha, carrier.method)
    doubts = carrier.doubts()
    if found.table.query("quantity == 'multiplier'")["estimate"].notna().any():
        # A fit to a random walk nearly always has an equilibrium, and a stable one.
        density = density_dependence(fit)
        doubts.insert(0, density.caveat if density.shown else density.verdict)
    return replace(found, notes=(*filter(None, doubts), *found.notes))
