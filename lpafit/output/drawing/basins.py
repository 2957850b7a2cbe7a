"""Basins over a plane through state space."""

from typing import Any

import numpy as np
import pandas as pd

from lpafit.census.history import shifted
from lpafit.census.transitions import pair
from lpafit.common.checks import instance
from lpafit.common.errors import LpafitError
from lpafit.dynamics.basins.basins import Basins
from lpafit.output.drawing import style
from lpafit.output.drawing.series import counts_of
from lpafit.output.drawing.style import COLOURS, GREY, INK, RED, literal


def _tints(legend: pd.DataFrame) -> dict[int, Any]:
    """A colour for each basin: one hue an attractor, or a hue a phase if there is only one."""
    from matplotlib.colors import to_rgb

    found, alone = {}, legend["attractor"].nunique() == 1
    for basin, kind, attractor_ in legend[["kind", "attractor"]].itertuples():
        if pd.isna(attractor_):
            found[basin] = to_rgb(style.KIND_COLOURS.get(kind, GREY))
            continue
        fellows = legend.index[legend["attractor"].fillna(-1) == attractor_]
        place, by_hue = fellows.get_loc(basin), alone and len(fellows) <= len(COLOURS)
        strength = 0.45 if by_hue else 0.7 - 0.5 * (place + 0.5) / len(fellows)
        hue = np.array(to_rgb(COLOURS[(place if by_hue else attractor_) % len(COLOURS)]))
        found[basin] = tuple(1 - strength * (1 - hue))
    return found


def basins(result: Basins, *, data: Any = None, culture: Any = None, ax: Any = None) -> Any:
    """Basins over a plane, with the attractors' points at that phase and a culture's path.

    The path is that of the composite map: it joins the censuses that stand a whole period apart.
    Points and path are projected onto the plane, so one that lies off it may seem misplaced.

    Parameters
    ----------
    result : Basins
        Made with `plane`.
    data : DataFrame, Fit or PhaseSwitches, optional
    culture : str, optional
        By default the first.
    ax : Axes, optional
    """
    instance("result", result, Basins)
    if not result.axes:
        raise LpafitError("These basins are of single points. Give `basins` a plane to draw.")
    stages, tints, model = list(result.axes), _tints(result.legend), result.system.model
    ax = style.single(ax, (7.2, 4.6))
    across, up = [*result.axes.values(), np.array([0.0, 1.0])][:2]
    picture = np.array([tints[basin] for basin in result.table["basin"]])
    box = (across[0], across[-1], up[0], up[-1])
    ax.imshow(picture.reshape(-1, len(across), 3), extent=box, origin="lower", aspect="auto")
    shown = result.legend[result.legend["share"] > 0].head(16)
    entries = [(style.patch(tints[i]), literal(label, 60)) for i, label in shown["label"].items()]

    def on_plane(table: pd.DataFrame) -> list[Any]:
        return [*(table[stage] for stage in stages), np.linspace(0.1, 0.9, len(table))][:2]

    if len(fixed := result.legend.dropna(subset=stages)):
        look = {"marker": "D", "edgecolors": "white", "zorder": 4, "color": INK, "clip_on": False}
        entries.append((ax.scatter(*on_plane(fixed), **look), "attractor"))
    if data is not None:
        table, _, _, simulated = counts_of(data)
        name = style.chosen_names("culture", culture, pd.unique(table["culture"]))[0]
        t = table["step"] if "basin" in table else pair(table).clock
        lags = {name: lag for name, lag in model._definition.lags.items() if name in stages}
        table = table.assign(
            **{k: shifted(table, pair(table), s, -n) for k, (s, n) in lags.items()}
        )
        period = np.lcm.reduce([a.pieces * result.system.period for a in result.attractors] or [1])
        path = table[(table["culture"] == name) & ((t - result.phase) % period == 0)]
        look = {
            "color": INK,
            "linewidth": 0.8,
            "markersize": 4,
            "markerfacecolor": "white",
            "clip_on": False,
        }
        label = literal(f"culture {name}", 24) + (", simulated" if simulated else "")
        entries.append((ax.plot(*on_plane(path), "o-", **look)[0], label))
        entries.append(
            (
                ax.plot(*(v[:1] for v in on_plane(path)), "s", color=RED, clip_on=False)[0],
                "its start",
            )
        )
    held = result.table.iloc[0][[stage for stage in model.stages if stage not in stages]]
    where = [f"{literal(stage)} = {value:g}" for stage, value in held.items()]
    style.heading(ax, ", ".join([f"phase {result.phase}", *where]))
    labels = [style.stage_label(model if k in model.stages else None, k) for k in stages]
    labels.append("order of the points")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.yaxis.set_visible(len(stages) == 2)
    style.key(ax, entries, beside=True)
    return ax
