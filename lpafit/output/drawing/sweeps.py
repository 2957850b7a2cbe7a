"""Parameter space: orbit diagrams, regime maps and bifurcation curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lpafit.common.checks import instance
from lpafit.common.errors import LpafitError
from lpafit.common.text import listing
from lpafit.dynamics.attractors.attractor import name_of
from lpafit.dynamics.bifurcations.curves import BifurcationCurve
from lpafit.dynamics.bifurcations.regimes import RegimeMap
from lpafit.dynamics.bifurcations.sweeps import OrbitDiagram
from lpafit.dynamics.stages import persisting
from lpafit.output.drawing import style
from lpafit.output.drawing.style import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    KIND_COLOURS,
    ORANGE,
    RED,
    literal,
)

TOTAL = "total"
# Paul Tol's muted and light colours, for the commonest periods.
_PERIODS = ("#88CCEE", "#332288", "#DDCC77", "#AA4499", "#44BB99", "#882255", "#FFAABB", "#999933")
_DASHES = {"fold": "-", "flip": "--", "neimark-sacker": ":"}
_MARKERS = {"fold": "s", "flip": "o", "neimark-sacker": "^", "branch-point": "D"}
_HATCHES = ("///", "\\\\\\", "|||", "---", "xxx", "+++")
_THRESHOLD = "or extinction if rare"


def _heights(table: pd.DataFrame, stage: str, stages: tuple[str, ...]) -> pd.Series:
    return table[stage] if stage in stages else table[list(stages)].sum(axis=1)


def _roles(result: OrbitDiagram) -> tuple[np.ndarray, dict[str, str]]:
    """What each row of the table is called in the legend, and the colour of each such name."""
    table, model = result.table, result.system.model
    extinct = (table["kind"] == "extinction").to_numpy()
    # Among the living, so that a branch keeps its colour however many starts die out.
    first = table["attractor"].mask(extinct).groupby(table["value"]).transform("min")
    roles = np.where(table["attractor"] == first, "most reached", "coexisting").astype(object)
    roles[extinct] = "extinction"
    colours = {"most reached": BLUE, "coexisting": ORANGE}
    partial = [absent for absent in table["absent"].unique() if persisting(model, absent)]
    for i, absent in enumerate(partial):
        name = literal(f"{listing(persisting(model, absent))} alone")
        roles[table["absent"] == absent], colours[name] = name, COLOURS[2 + i % (len(COLOURS) - 2)]
    if partial and not (roles == "coexisting").any():
        roles[roles == "most reached"], colours = "all stages", {"all stages": BLUE, **colours}
    roles[table["kind"] == "undetermined"] = "not settled"
    return roles, {**colours, "extinction": INK, "not settled": GREY}


def _draw_branches(ax: Any, result: OrbitDiagram, stage: str) -> list[tuple[Any, str]]:
    """The unstable stretches of the branches, and the bifurcations."""
    if result.branches is None or result.bifurcations is None:
        return []
    stages, entries = result.system.model.stages, dict[str, Any]()
    for _, own in result.branches.groupby(["branch", "step"]):
        unstable = ~own["stable"].to_numpy()
        # One point further each way, which is the bifurcation if that was counted as stable.
        near = own["value"].isin(result.bifurcations["value"]).to_numpy()
        shown = unstable | near & (np.r_[unstable[1:], False] | np.r_[False, unstable[:-1]])
        heights = _heights(own, stage, stages).where(shown)
        if shown.sum() > 1:
            # A cycle is traced once in each phase, and dashes laid over dashes would look solid.
            look = {"color": INK, "gapcolor": "white", "linewidth": 0.8}
            [entries["unstable"]] = ax.plot(own["value"], heights, "--", **look)
    look = {"markerfacecolor": "white", "color": RED, "markersize": 5, "zorder": 4}
    for kind, own in result.bifurcations.groupby("kind"):
        heights = _heights(own, stage, stages)
        [entries[kind]] = ax.plot(own["value"], heights, _MARKERS[kind], **look)
    return [(handle, label) for label, handle in entries.items()]


def orbit_diagram(
    result: OrbitDiagram, *, stage: str | None = None, marks: Any = (), ax: Any = None
) -> Any:
    """The attractors along a parameter, over their largest Lyapunov exponents.

    A diagram made with `unstable` also shows those branches, and the bifurcations on them.

    Parameters
    ----------
    result : OrbitDiagram
    stage : str, optional
        A stage, or "total" for their sum; by default the first.
    marks : sequence of float, or a mapping of labels to floats
        Values to draw a line at, such as those of the treatments.
    ax : Axes, or two of them, optional
        A single Axes gets no exponents.
    """
    instance("result", result, OrbitDiagram)
    model, points, table = result.system.model, result.points, result.table
    stage = style.chosen_stage(stage, [*model.stages, TOTAL])
    own, counts = stage in model.stages, _heights(points, stage, model.stages)
    options = {"sharex": True, "height_ratios": (3, 1)}
    axes = style.panels(ax, 1 if style.is_one(ax) else 2, 1, (7.5, 2.7), **options).ravel()
    roles, colours = _roles(result)
    table = table.assign(role=roles)
    points = points[["value", "attractor"]].merge(table, "left")
    entries: list[tuple[Any, str]] = []
    for role, colour in reversed(colours.items()):
        rows, found = points["role"] == role, table[table["role"] == role]
        look: dict[str, Any] = {"linewidths": 0, "rasterized": True}
        # The few points of a cycle would vanish beside the many of chaos.
        sizes = np.where(points["period"][rows].between(1, 100), 1.8, 0.6)
        axes[0].scatter(points["value"][rows], counts[rows], sizes, colour, **look)
        if rows.any():
            entries.insert(0, (style.dot(colour), role))
        for below in axes[1:]:
            below.scatter(found["value"], found["lyapunov"], 3, colour, **look)
    entries += _draw_branches(axes[0], result, stage)
    for below in axes[1:]:
        finite = table["lyapunov"][np.isfinite(table["lyapunov"])]
        below.axhline(0, color=INK, linewidth=0.7)
        below.set_ylabel("exponent")
        if len(finite) and finite.min() < -1 < finite.quantile(0.1):
            below.set_ylim(bottom=-1)
    named = marks if isinstance(marks, Mapping) else {f"{at:g}": at for at in np.ravel(marks)}
    for label, at in named.items():
        for panel in axes:
            panel.axvline(at, color=GREY, linestyle="--", linewidth=0.8, zorder=0)
        look = {"rotation": 90, "ha": "right", "va": "top", "fontsize": "small", "color": INK}
        axes[0].text(at, 1, literal(label, 24), transform=axes[0].get_xaxis_transform(), **look)
    if len(counts) and counts.max() > counts.min():
        # Counts that run away at one end of the range must not flatten all the rest.
        most = 3 * counts.groupby(points["value"]).max().quantile(0.95) or np.inf
        if result.branches is not None and len(result.branches):
            counts = pd.concat([counts, _heights(result.branches, stage, model.stages)])
        top = min(counts.max(), most)
        room = (top - counts.min()) * np.array([-0.03, 0.15 if named else 0.03])
        axes[0].set_ylim(np.array([counts.min(), top]) + room)
    axes[0].set_ylabel(style.stage_label(model, stage) if own else "all stages together")
    axes[-1].set_xlabel(literal(result.parameter))
    if [label for _, label in entries if label != "most reached"]:
        style.key(axes[0], entries)
    return style.drawn_on(axes)


def _regimes(table: pd.DataFrame) -> tuple[np.ndarray, dict[str, str]]:
    """A colour for each point, and the legend."""
    from matplotlib.colors import to_rgba_array

    cycles = (table["kind"] == "cycle").to_numpy()
    common = table["period"][cycles].value_counts().index[: len(_PERIODS)]
    known = {name_of("cycle", p): c for p, c in sorted(zip(common, _PERIODS, strict=False))}
    names = table["kind"].astype(str).mask(cycles, "other cycles")
    names = names.mask(
        cycles & table["period"].isin(common), table["period"].astype(str) + "-cycle"
    )
    known = {"equilibrium": "#CFE8D8", **known, "other cycles": BLUE}
    known |= {kind: colour for kind, colour in KIND_COLOURS.items() if kind not in known}
    codes = pd.Index(list(known)).get_indexer(names)
    used = {name: known[name] for name in np.array(list(known))[np.unique(codes)]}
    return to_rgba_array(list(known.values()))[codes], used


def _draw_hatches(ax: Any, result: RegimeMap) -> list[tuple[Any, str]]:
    """Hatch where only some stages persist, and dot where a small population dies out."""
    model, absent = result.system.model, result._column("absent")
    across, up = result.axes.values()
    regions = {_THRESHOLD: (result._column("threshold"), "..")}
    partial = [name for name in absent.value_counts().index if persisting(model, name)]
    for name, hatch in zip(partial, _HATCHES, strict=False):
        regions[literal(f"{listing(persisting(model, name))} alone")] = absent == name, hatch
    if len(partial) > len(_HATCHES):
        regions["others alone"] = absent.isin(partial[len(_HATCHES) :]), "oo"
    entries = []
    for label, (inside, hatch) in regions.items():
        if inside.any():
            grid = inside.to_numpy(float).reshape(len(up), len(across))
            ax.contourf(across, up, grid, [0.5, 1.5], colors="none", hatches=[hatch])
            entries.append((style.patch("white", hatch=hatch, edgecolor=INK), label))
    return entries


def _draw_curves(ax: Any, curves: Any, names: list[str], coloured: bool) -> list[tuple[Any, str]]:
    entries, cusps = dict[str, Any](), []
    for i, curve in enumerate(curves):
        if set(curve.parameters) != set(names):
            raise LpafitError(
                f"A curve in {curve.parameters} cannot be drawn in a plane of {names}."
            )
        look = {"color": COLOURS[i % len(COLOURS)] if coloured else INK, "linewidth": 1.3}
        lines = [
            ax.plot(*(own[name] for name in names), _DASHES[curve.kind], **look)[0]
            for _, own in curve.table.groupby("curve")
        ]
        label = f"{curve.kind}, period {curve.period}" if coloured else curve.kind
        if lines:
            entries[label] = lines[0]
        if len(curve.cusps):
            marks = ax.plot(*(curve.cusps[name] for name in names), "*", color=INK, markersize=9)
            cusps = [(marks[0], "cusp")]
    return [(line, label) for label, line in entries.items()] + cusps


def _as_curves(given: Any) -> list[BifurcationCurve]:
    curves = list(given) if isinstance(given, list | tuple) else [given]
    for curve in curves:
        instance("Each curve", curve, BifurcationCurve)
    return curves


def regime_map(result: RegimeMap, *, curves: Any = (), ax: Any = None) -> Any:
    """The attractor at each point of a plane of two parameters, with bifurcation curves over it.

    Hatching says which stages persist where not all do, and dots that a small population dies out.

    Parameters
    ----------
    result : RegimeMap
    curves : BifurcationCurve or a list of them
    ax : Axes, optional
    """
    instance("result", result, RegimeMap)
    ax, (across, up), names = style.single(ax, (7.6, 5.4)), result.axes.values(), list(result.axes)
    colours, legend = _regimes(result.table)
    box = (across[0], across[-1], up[0], up[-1])
    look = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    ax.imshow(colours.reshape(len(up), len(across), 4), extent=box, **look)
    lines = _draw_hatches(ax, result) + _draw_curves(ax, _as_curves(curves), names, coloured=False)
    ax.set(xlim=box[:2], ylim=box[2:], xlabel=literal(names[0]), ylabel=literal(names[1]))
    style.key(ax, [(style.patch(c), name) for name, c in legend.items()] + lines, beside=True)
    return ax


def bifurcation_curve(result: Any, *, ax: Any = None) -> Any:
    """One BifurcationCurve, or a list of them in the same two parameters, with any cusps."""
    curves = _as_curves(result or None)
    ax, names = style.single(ax), list(curves[0].parameters)
    if entries := _draw_curves(ax, curves, names, coloured=True):
        style.key(ax, entries)
    ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    return ax
