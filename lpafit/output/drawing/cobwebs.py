"""The graphs of one-stage maps: cobwebs and the seasonal phase plane."""

from typing import Any

import numpy as np

from lpafit.common.checks import whole
from lpafit.common.errors import LpafitError
from lpafit.dynamics.attractors.coexistence import find_attractors
from lpafit.dynamics.kernels.stepping import advance, copies
from lpafit.dynamics.simulation import orbits
from lpafit.dynamics.starts import ground
from lpafit.engine.lanes import Floats
from lpafit.estimation.experiment.settings import At
from lpafit.models.system import System
from lpafit.output.drawing import style
from lpafit.output.drawing.portraits import successive, unpacked
from lpafit.output.drawing.style import COLOURS, GREY, INK, PALE


def _check_one_stage(system: System) -> None:
    if len(system.model._states) > 1:
        raise LpafitError(
            "This plot is for a model with one stage and no lags, whose next count is a function "
            "of the present one. Use phase_portrait."
        )


def _graphs(system: System, top: float) -> tuple[Floats, list[Floats]]:
    """Counts from 0 to `top`, and a one-stage map's value at each, for each phase."""
    x = np.linspace(0, top, 400)
    batch = copies(system._batch(), len(x))
    return x, [advance(batch, x[:, None], 1, phase=t)[:, 0] for t in range(system.period)]


def _reach(system: System, counts: Any) -> float:
    seen = np.asarray(counts, dtype=float)
    corner = ground(system._batch()).corners[0, 0]
    return float(max(1.1 * seen[np.isfinite(seen)].max(initial=0), 0.6 * corner))


def cobweb(
    result: Any, *, at: At = None, start: Any = None, steps: int = 30, ax: Any = None
) -> Any:
    """A one-stage map's graph at each phase, and an orbit that steps between it and the diagonal.

    Parameters
    ----------
    result : System, Fit or Attractor
        A Fit brings its counts.
    at, start : optional
        As for `phase_portrait`.
    steps : int
    ax : Axes, optional
    """
    system, state, data = unpacked(result, at, start)
    _check_one_stage(system)
    stage, steps = system.model.stages[0], whole("steps", steps, least=0, most=1e5)
    orbit = orbits(system._batch(), state[None], steps)[0, :, 0]
    counts = np.empty((0, 2)) if data is None or data.empty else successive(data, stage)
    top = _reach(system, [*counts.ravel(), *orbit[np.abs(orbit) <= 1e3 * orbit[0]]])
    x, graphs = _graphs(system, top)
    ax, entries = style.single(ax, (5, 5)), []
    ax.axline((0, 0), slope=1, color=PALE, zorder=0)
    for t, graph in enumerate(graphs):
        [line] = ax.plot(x, graph, color=COLOURS[t % len(COLOURS)])
        if t < len(COLOURS):
            entries.append((line, f"map at phase {t}" if len(graphs) > 1 else "map"))
    corners = np.repeat(orbit, 2)
    entries.append((ax.plot(corners[:-1], corners[1:], color=INK, linewidth=0.7)[0], "orbit"))
    if len(counts):
        marks = ax.scatter(*counts.T, s=16, facecolors="none", edgecolors=GREY)
        entries.append((marks, "simulated counts" if data.attrs["simulated"] else "counts"))  # type: ignore[union-attr]
    label = style.stage_label(system.model, stage)
    ax.set(xlim=(0, top), ylim=(0, top), xlabel=label, ylabel=f"{label}, a step later")
    style.key(ax, entries)
    return ax


def seasonal_plane(result: Any, *, at: At = None, ax: Any = None) -> Any:
    """The phase plane of a one-stage map with two seasons, after Kot and Schaffer (1984).

    Counts at even steps run across and those at odd steps up. An orbit goes from one season's
    curve to the other's, and the curves cross at the 2-cycles. Every attractor is drawn.

    Parameters
    ----------
    result : System, Fit or Attractor
    at : mapping or str, optional
        For a Fit, as in `Fit.system`.
    ax : Axes, optional
    """
    system = unpacked(result, at, None)[0]
    if system.period > 2 or len(system.model._states) > 1:
        raise LpafitError(
            "This plot is for one stage, two seasons and no lags. Use cobweb or phase_portrait."
        )
    found = find_attractors(system, progress=False)
    top = _reach(system, [one.points.to_numpy().max() for one in found])
    x, graphs = _graphs(system, top)
    ax = style.single(ax, (5, 5))
    entries = [
        (ax.plot(x, graphs[0], color=GREY)[0], "even to odd"),
        (ax.plot(graphs[-1], x, "--", color=GREY)[0], "odd to even"),
    ]
    for i, one in enumerate(found[: len(COLOURS)]):
        counts = np.resize(one.points.to_numpy()[:, 0], min(2 * len(one.points), 300) + 2)
        even, odd = np.repeat(counts[::2], 2)[1:], np.repeat(counts[1::2], 2)[:-1]
        look = {"color": COLOURS[i], "linewidth": 0.9 if one.period else 0.3}
        ax.plot(even, odd, marker="o", markersize=5 if one.period else 1, **look)
        entries.append((style.dot(COLOURS[i]), one._label))
    label = style.stage_label(system.model, system.model.stages[0])
    ax.set(
        xlim=(0, top), ylim=(0, top), xlabel=f"{label}, even steps", ylabel=f"{label}, odd steps"
    )
    style.key(ax, entries)
    return ax
