"""Ranking candidates on the counts that they share, and scoring some on counts held out."""

import contextlib
from collections.abc import Mapping

import numpy as np
import pandas as pd

from lpafit.common.errors import LpafitError
from lpafit.diagnostics.validation import cross_validate
from lpafit.estimation.inference.footing import ranked, shared
from lpafit.estimation.result import Fit

_KEPT = 2 / 3  # of the first candidate's counts, which another must predict to be ranked
_SPARE = 2  # censuses beyond a fit's estimates, without which it has no AICc


def by_aicc(fits: Mapping[str, Fit]) -> tuple[pd.DataFrame, dict[str, str], list[str]]:
    """The fits that can be ranked, best first; why each other cannot; and notes."""
    failures = _unsuited(fits)
    fits = {name: fit for name, fit in fits.items() if name not in failures}
    if not fits:
        return pd.DataFrame(), failures, []
    try:
        table, notes = ranked(fits, by_name=False)  # `choose` says it without dozens of names
    except LpafitError:
        fits = _compatible(fits, failures)
        table, notes = ranked(fits, by_name=False) if fits else (pd.DataFrame({"aicc": []}), [])
    for name in table.index[table["aicc"].isna()]:
        failures[name] = _too_few(fits[name])
    table = table.dropna(subset="aicc").sort_values("aicc", kind="stable")
    table["delta"] = table["aicc"] - table["aicc"].min()
    odds = np.exp(-table["delta"] / 2)
    return table.assign(weight=odds / odds.sum()), failures, notes


def roughly(fits: Mapping[str, Fit]) -> list[str]:
    """The names in about the order of `by_aicc`, without fitting any again on the shared counts."""
    failures = _unsuited(fits)
    fits = {name: fit for name, fit in fits.items() if name not in failures}
    kept = shared([fit._likelihood.observed for fit in fits.values()]) if fits else []
    losses = {}
    for (name, fit), on in zip(fits.items(), kept, strict=True):
        with contextlib.suppress(LpafitError):
            predictive, k = fit._likelihood.predictive(fit._point), fit._size
            terms = predictive.log_likelihoods() + predictive.log_jacobians()
            losses[name] = k * fit.nobs / (fit.nobs - k - 1) - terms[on.any(axis=1)].sum()
    return list(pd.Series(losses, dtype=float).sort_values(kind="stable").index)


def _too_few(fit: Fit) -> str:
    return f"There are too few censuses for an AICc with {fit._size} estimates, noise included."


def _unsuited(fits: Mapping[str, Fit]) -> dict[str, str]:
    """Those that have no AICc, or that would cost all the others too many counts."""
    failures = {name: _too_few(f) for name, f in fits.items() if f.nobs < f._size + _SPARE}
    rest = {name: fit._likelihood.observed for name, fit in fits.items() if name not in failures}
    first = next(iter(rest.values()), None)
    for name, observed in rest.items():
        assert first is not None
        both = shared([first, observed])
        # The stages of a census have one likelihood, so a census is shared whole or not at all.
        whole = (both[1] == observed.fitted).all(axis=1, keepdims=True)
        kept, size = int((both[1] & whole).sum()), int(first.fitted.sum())
        if kept < _KEPT * size:
            failures[name] = (
                f"It shares only {kept:,} of the {size:,} counts that the first candidate "
                "predicts, because of its lags or its exact stages. To rank it too, give all the "
                "same exact stages (--exact), or put the model with most lags first (--model)."
            )
    return failures


def _compatible(fits: Mapping[str, Fit], failures: dict[str, str]) -> dict[str, Fit]:
    """Those that can be ranked beside the first that can be ranked at all."""
    kept: dict[str, Fit] = {}
    for name, fit in fits.items():
        try:
            ranked({**dict(list(kept.items())[:1]), name: fit})
            kept[name] = fit
        except LpafitError as error:
            failures[name] = str(error)
    return kept


def common_counts(fits: list[Fit]) -> pd.DataFrame:
    """The counts that all predict: `culture`, `time`, `column` (its place) and the one `before`."""
    every = [fit._likelihood.observed for fit in fits]
    rows, columns = np.nonzero(shared(every)[0])
    table = every[0].index[rows].to_frame(index=False).astype({"culture": str, "time": float})
    return table.assign(column=columns, before=every[0].before[rows, columns])


def held_out(fit: Fit) -> pd.DataFrame | str:
    """The fit's predictions of counts that were hidden from it, or why there are none."""
    try:
        table = cross_validate(fit, workers=1, progress=False).table
    except LpafitError as error:
        return str(error)
    table = table.astype({"culture": str, "time": float})
    return table.assign(column=pd.Index(fit._likelihood.observed.columns).get_indexer(table.stage))


def skills(predictions: Mapping[str, pd.DataFrame], counts: pd.DataFrame) -> pd.Series:
    """1 - (squared error) / (that of predicting no change), averaged over the stages.

    `Validation.skill` is on each fit's own scale and counts. This is on the counts that all these
    fits predict, and on one scale: that of logarithms, or of square roots if there are zeros.
    """
    keys = ["culture", "time", "column"]
    tables = {name: own.set_index(keys) for name, own in predictions.items()}
    table = pd.concat({name: own["predicted"] for name, own in tables.items()}, axis=1)
    table[0], table[1] = next(iter(tables.values()))["observed"], counts.set_index(keys)["before"]
    table = table.dropna().clip(lower=0)
    table = np.log(table) if (table > 0).all(axis=None) else np.sqrt(table)
    errors = (table.sub(table.pop(0), axis=0) ** 2).groupby("column").sum()
    naive = errors.pop(1)
    return (1 - errors.div(naive.where(naive > 0), axis=0)).mean()
