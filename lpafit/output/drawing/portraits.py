"""Phase portraits: an attractor, the noisy cloud around it, and the counts."""

from typing import Any

import numpy as np
import pandas as pd

from lpafit.census.transitions import pair
from lpafit.common.checks import instance
from lpafit.common.errors import LpafitError
from lpafit.dynamics.attractors.attractor import Attractor, attractor
from lpafit.dynamics.attractors.settling import HUGE
from lpafit.dynamics.lyapunov.exponents import one_step_exponents, stationary_path
from lpafit.dynamics.starts import usual_start
from lpafit.engine.lanes import Floats
from lpafit.engine.workers import resolve_seed
from lpafit.estimation.experiment.settings import At
from lpafit.estimation.result import Fit
from lpafit.models.system import System, as_state
from lpafit.output.drawing import style
from lpafit.output.drawing.series import counts_of
from lpafit.output.drawing.style import BLUE, INK, ORANGE, RED

_CLOUD = 5_000
_FEW = 200  # an attractor of fewer points is drawn with large ones


def unpacked(result: Any, at: At, start: Any) -> tuple[System, Floats, pd.DataFrame | None]:
    """The system that a result stands for, a start, and the cultures that were kept under it."""
    instance("result", result, System, Fit, Attractor)
    data = None
    if isinstance(result, Fit):
        setting = result._setting(at)
        system, usual, data = result.system(at), setting.start, result.data
        data = data[data["culture"].isin(result.treatments.get(setting.name, []))]
    elif at is not None:
        raise LpafitError("`at` chooses among the treatments of a Fit. Use system.at(...) instead.")
    else:
        system = result if isinstance(result, System) else result.system
        own = isinstance(result, Attractor) and len(result.points)
        usual = result._orbit[0].clip(0) if own else usual_start(system)
    return system, usual if start is None else as_state(system.model, start), data


def successive(table: pd.DataFrame, stage: str) -> Floats:
    """(n, 2): each count and the one a step later."""
    pairs, counts = pair(table), table[stage].to_numpy(float)
    return np.column_stack([counts[pairs.source], counts[pairs.target]])


def _coordinates(orbit: Floats, places: list[int], closed: bool) -> Floats:
    """An orbit's points in some stages; in one stage, each count and the next."""
    if len(places) > 1:
        return orbit[:, places]
    counts = orbit[:, places[0]]
    return np.column_stack([counts, np.append(counts[1:], counts[0] if closed else np.nan)])


def _on_root_scale(ax: Any) -> None:
    functions = (lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x))
    ax.set_xscale("function", functions=functions)
    ax.set_yscale("function", functions=functions)
    for axis in (ax.xaxis, ax.yaxis):
        low, high = axis.get_data_interval()
        if low < 0.1 * high:
            ticks = [0.0]
            for tick in np.outer(10.0 ** (np.arange(-3, 1) + int(np.log10(high))), (1, 2, 5)).flat:
                if 0.13 * high**0.5 < tick**0.5 - ticks[-1] ** 0.5 and tick < high:
                    ticks.append(tick)
            axis.set_ticks(ticks)
            axis.set_major_formatter("{x:g}")


def phase_portrait(
    result: Any,
    *,
    at: At = None,
    start: Any = None,
    data: pd.DataFrame | None = None,
    stages: Any = None,
    local: bool = False,
    roots: bool = False,
    seed: int | None = 0,
    ax: Any = None,
) -> Any:
    """The skeleton's attractor, over the noisy system's stationary cloud, with the counts.

    Parameters
    ----------
    result : System, Fit or Attractor
        A Fit brings the counts of the treatment.
    at : mapping or str, optional
        For a Fit, as in `Fit.system`.
    start : sequence or mapping, optional
    data : DataFrame, optional
        A census to draw, in place of a Fit's own.
    stages : sequence of str, optional
        Two, by default the first and the last; or three; or one, against itself a step later.
    local : bool
        Colour the points by their one-step local Lyapunov exponent.
    roots : bool
        Put flat axes on a square-root scale, which spreads out the small counts.
    seed : int
        Of the cloud.
    ax : Axes, optional
        For three stages, one with ``projection="3d"``.
    """
    system, state, kept = unpacked(result, at, start)
    model, data = system.model, kept if data is None else data
    usual = dict.fromkeys([model.stages[0], model.stages[-1]])
    stages = style.chosen_names("stage", usual if stages is None else stages, model.stages)
    places, deep = [model.stages.index(stage) for stage in stages], len(stages) == 3
    ax = style.single(ax, (6.4, 5), **({"projection": "3d"} if deep else {}))
    if len(stages) > 3 or deep != (ax.name == "3d"):
        raise LpafitError('Give one or two stages, or three with an ax of projection="3d".')
    found = attractor(system, state)
    small = {"linewidths": 0, "rasterized": True}
    large = {"s": 45, "marker": "D", "edgecolors": "white", "linewidths": 0.6, "zorder": 4}
    layers: list[tuple[Floats, str, str, dict[str, Any]]] = []
    look: dict[str, Any]
    if system.noise:
        cloud = stationary_path(system, state, _CLOUD, resolve_seed(seed))
        look = {"s": 5, "alpha": 0.5 if local else 0.35, **small}
        if found.kind != "diverged" and (np.abs(cloud) < HUGE).all():
            layers.append((cloud, "model with noise", ORANGE, look))
        elif found.kind != "diverged":
            layers.append((cloud[:0], "model with noise: diverged", ORANGE, look))
    look = large if len(found.points) < _FEW else {"s": 4, "zorder": 4, **small}
    layers.append((found._orbit, style.literal(f"skeleton: {found._label}", 60), INK, look))
    values = [
        one_step_exponents(system._batch(), orbit) if local else np.empty(0) for orbit, *_ in layers
    ]
    finite = np.concatenate([own[np.isfinite(own)] for own in values])
    entries = []
    for (orbit, name, colour, look), own in zip(layers, values, strict=True):
        paint: dict[str, Any] = {"color": colour}
        if local and len(finite) and not (system.noise and colour == INK):
            paint = {"c": own, "cmap": "viridis", "vmin": finite.min(), "vmax": finite.max()}
            colour = "#21918C"
        if len(orbit):
            points = _coordinates(orbit, places, closed=len(orbit) == found.period)
            marks = ax.scatter(*points.T, **paint, **look)
            if "c" in paint:
                ax.figure.colorbar(
                    marks, ax=ax, label="local Lyapunov exponent", shrink=0.7, pad=0.1
                )
        entries.append((style.dot(colour, look.get("marker", "o")), name))
    if data is not None and len(data):
        table, _, _, simulated = counts_of(data)
        points = successive(table, stages[0]) if len(stages) == 1 else table[stages].to_numpy()
        look = {"s": 16, "linewidths": 0.9, "zorder": 3, "rasterized": len(points) > style.DENSE}
        marks = ax.scatter(*points.T, facecolors="none", edgecolors=RED if local else BLUE, **look)
        entries.append((marks, "simulated counts" if simulated else "counts"))
    labels = [style.stage_label(model, stage) for stage in stages]
    if len(stages) == 1:
        labels.append(f"{labels[0]}, a step later")
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), labels, strict=False)))
    if isinstance(at, str) and data is kept:
        style.heading(ax, style.literal(at))
    if roots and not deep:
        _on_root_scale(ax)
    style.key(ax, entries)
    return ax
