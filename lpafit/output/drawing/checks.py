"""How well a fit holds: predictions of pairs, residual panels and power spectra."""

from typing import Any

import numpy as np
import pandas as pd

from lpafit.census.transitions import pair
from lpafit.common.checks import instance
from lpafit.common.errors import LpafitError
from lpafit.diagnostics.diagnosis import Diagnostics, diagnose
from lpafit.diagnostics.probes import FREQUENCIES, Probe, power_spectra
from lpafit.diagnostics.runs import runs
from lpafit.estimation.result import Fit
from lpafit.output.drawing import style
from lpafit.output.drawing.series import counts_of
from lpafit.output.drawing.style import BLUE, COLOURS, GREY, INK, ORANGE, PALE, literal


def _points(ax: Any, x: pd.Series, y: pd.Series, colour: str = BLUE) -> None:
    many = len(x) > 200
    look = {"s": 6 if many else 14, "alpha": 0.45 if many else 0.8, "linewidths": 0}
    ax.scatter(x, y, color=colour, rasterized=many, **look)


def _against_fitted(ax: Any, own: pd.DataFrame, what: str, title: str, colour: str = BLUE) -> None:
    ax.axhline(0, color=INK, linewidth=0.8)
    _points(ax, own["fitted"], own["residual"], colour)
    ax.set(xlabel=style.sourced(f"predicted {what}", title), ylabel="standardised residual")


def _quantiles(ax: Any, own: pd.DataFrame, stage: str) -> None:
    ax.axline((0, 0), slope=1, color=INK, linewidth=0.8)
    _points(ax, own["normal"], own["residual"])
    ax.set(xlabel="normal quantile", ylabel=f"residual of {stage}")


def _correlogram(ax: Any, own: pd.DataFrame, stage: str) -> None:
    ax.bar(own["lag"], 2 * own["limit"], 1, -own["limit"], color=PALE)
    ax.bar(own["lag"], own["value"], 0.35, color=BLUE)
    ax.axhline(0, color=INK, linewidth=0.8)
    ax.use_sticky_edges = False
    ax.set(xlabel="lag, in steps", ylabel=f"autocorrelation of {stage}", xticks=own["lag"][::2])
    if own.empty:
        ax.text(0.5, 0.7, "too few pairs", ha="center", color=GREY, transform=ax.transAxes)


def residuals(result: Fit | Diagnostics, *, stage: Any = None, ax: Any = None) -> Any:
    """For each stage: residuals against predictions, a normal Q-Q plot, and autocorrelations.

    The grey band holds 95% of the autocorrelations of independent residuals.

    Parameters
    ----------
    result : Fit or Diagnostics
    stage : str or sequence, optional
    ax : Axes, or three for each stage, optional
        A single Axes gets the residuals against predictions.
    """
    instance("result", result, Fit, Diagnostics)
    found = diagnose(result) if isinstance(result, Fit) else result
    by_stage = dict(iter(found.residuals.groupby("stage", sort=False)))
    if not by_stage:
        raise LpafitError("The fit has no error in any stage, so there are no residuals to draw.")
    stages = style.chosen_names("stage with residuals", stage, by_stage)
    if style.is_one(ax):
        ax, colours = style.single(ax), np.resize(COLOURS, len(stages))
        for name, colour in zip(stages, colours, strict=True):
            _against_fitted(ax, by_stage[name], "count", found._title, colour)
        style.key(ax, [(style.dot(c), literal(k)) for k, c in zip(stages, colours, strict=True)])
        return ax
    axes = style.panels(ax, len(stages), 3, (3.2, 2.5))
    for (first, second, third), name in zip(axes, stages, strict=True):
        lags = found.autocorrelation[found.autocorrelation["stage"] == name]
        _against_fitted(first, by_stage[name], literal(name), found._title)
        _quantiles(second, by_stage[name], literal(name))
        _correlogram(third, lags, literal(name))
    return axes


def _own_spectrum(table: pd.DataFrame, stage: str) -> np.ndarray:
    pairs, counts = pair(table), table[stage].to_numpy(float)
    previous = np.full(len(table), -1)
    previous[pairs.target] = pairs.source
    order, run = runs(previous, ~np.isnan(counts))
    return np.asarray(power_spectra(counts[None, order], run)[0])


def spectra(
    result: Any, *, stage: str | None = None, treatments: Any = None, ax: Any = None
) -> Any:
    """Power spectra of one stage's counts.

    Parameters
    ----------
    result : Probe, Fit or DataFrame
        A Probe gives a panel for each treatment, with the data over the range of its simulations.
        Otherwise the cultures of the census are pooled.
    stage : str, optional
    treatments : str or sequence, optional
        For a Probe.
    ax : Axes, or one for each treatment, optional
        A single Axes gets the first treatment.
    """
    x = "frequency, cycles a step"
    instance("result", result, Probe, Fit, pd.DataFrame)
    if not isinstance(result, Probe):
        table, model, stages, simulated = counts_of(result)
        stage, ax = style.chosen_stage(stage, stages), style.single(ax, (6.4, 3.2))
        power = _own_spectrum(table, stage)
        ax.plot(FREQUENCIES, power, color=BLUE)
        if power.any():
            style.heading(ax, f"peak at a period of {1 / FREQUENCIES[power.argmax()]:.2g} steps")
        ax.set(xlabel=x, ylabel=f"power of {style.stage_label(model, stage, simulated)}")
        return ax
    stage = style.chosen_stage(stage, list(pd.unique(result.spectra["stage"])))
    rows = result.spectra[result.spectra["stage"] == stage]
    known = dict(iter(rows.groupby("treatment", sort=False)))
    names = style.chosen_names("treatment", treatments, known)[: 1 if style.is_one(ax) else None]
    axes = style.wrapped(ax, len(names))
    for panel, name in zip(axes, names, strict=True):
        own = known[name]
        band = panel.fill_between(own["frequency"], own["lower"], own["upper"], color=ORANGE)
        band.set(alpha=0.35, linewidth=0)
        [line] = panel.plot(own["frequency"], own["observed"], color=BLUE)
        panel.set_yscale("log" if (own["observed"] > 0).all() else "linear")
        if len(known) > 1:
            style.heading(panel, literal(name))
    style.label_outer(axes, x, style.sourced(f"power of {literal(stage)}", result._title))
    style.key(axes[0], [(line, "counts"), (band, f"{1 - result.alpha:.0%} of simulations")])
    return style.drawn_on(axes)


def transitions(result: Fit, *, stage: str | None = None, ax: Any = None) -> Any:
    """One stage's counts against its counts a step earlier, with the predictions and their band."""
    likelihood, ax = result._likelihood, style.single(ax)
    observed, predictive = likelihood.observed, likelihood.predictive(result._point)
    stage = style.chosen_stage(stage, observed.columns)
    k = observed.columns.index(stage)
    order = np.argsort(observed.before[:, k])
    order = order[~np.isnan(observed.before[order, k] + predictive.centre[order, k])]
    start, centre = observed.before[order, k], predictive.centre[order, k]
    look = {"markersize": 3.5, "alpha": 0.7, "rasterized": len(order) > style.DENSE}
    entries = [(ax.plot(start, observed.values[order, k], "o", color=BLUE, **look)[0], "counts")]
    # The predictions lie on one curve only if nothing but this count bears on them.
    if len(result.model._states) == len(result.treatments) == 1 and not result.model.covariates:
        low, high = (end[order, k] for end in predictive.interval(0.05))
        entries.append((ax.plot(start, centre, color=ORANGE)[0], "predicted"))
        band = ax.fill_between(start, low, high, color=ORANGE, alpha=0.2, linewidth=0)
        entries.append((band, "95% band"))
    else:
        entries.append((ax.plot(start, centre, "x", color=ORANGE, **look)[0], "predicted"))
    entries.append((ax.axline((0, 0), slope=1, color=GREY, linestyle=":"), "no change"))
    label = style.stage_label(result.model, stage, likelihood.design.census.simulated)
    ax.set(xlabel=f"{label} at the start", ylabel="at the end", xlim=(0, None), ylim=(0, None))
    style.key(ax, entries)
    return ax
