"""Placing a figure's panels in one pass.

matplotlib's layout engines work out every tick a dozen times and draw the figure twice, which
doubles the time of a page. The page's figures are plain grids, and need none of that.
"""

from typing import Any

import numpy as np

# In points, which are pixels at the figure's 72 dots an inch.
DPI = 72
_TICK = 7  # from the axis to a tick's label
_GAP = 4
_APART = {"x": 52, "y": 26}  # ticks, at the least
_MOST_BINS = 7


def lay_out(figure: Any) -> None:
    """Fix the ticks, and give each panel of the grid the room that its labels leave."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    renderer = FigureCanvasAgg(figure).get_renderer()  # type: ignore[no-untyped-call]
    shown = [ax for ax in figure.axes if ax.get_visible()]
    grid = shown[0].get_gridspec()
    # For each column the margins to its left and right, and for each row those above and below.
    across, down = np.zeros((grid.ncols, 2)), np.zeros((grid.nrows, 2))
    places = [(ax.get_subplotspec().rowspan[0], ax.get_subplotspec().colspan[0]) for ax in shown]
    for ax, (row, column) in zip(shown, places, strict=True):
        left, right, above, below = _margins(ax, renderer)
        across[column] = np.maximum(across[column], (left, right))
        down[row] = np.maximum(down[row], (above, below))
    lefts, widths = _shared_out(figure.bbox.width, across, grid.get_width_ratios())
    tops, heights = _shared_out(figure.bbox.height, down, grid.get_height_ratios())
    for ax, (row, column) in zip(shown, places, strict=True):
        ax.set_position((lefts[column], 1 - tops[row] - heights[row], widths[column], heights[row]))
        _place_labels(ax, across[column, 0], down[row, 1], renderer)


def _shared_out(length: float, margins: Any, ratios: Any) -> tuple[Any, Any]:
    """Where each panel starts along one side, and its size, as shares of that side."""
    sizes = max(length - margins.sum(), 0.2 * length) * np.divide(ratios, np.sum(ratios))
    ends = np.cumsum(sizes + margins.sum(axis=1))
    return (ends - margins[:, 1] - sizes) / length, sizes / length


def _margins(ax: Any, renderer: Any) -> tuple[float, float, float, float]:
    """Left, right, above and below."""
    _fix_ticks(ax.xaxis, ax.bbox.width / _APART["x"])
    _fix_ticks(ax.yaxis, ax.bbox.height / _APART["y"])
    (wide, high), (left, _) = (_largest_label(axis, renderer) for axis in (ax.xaxis, ax.yaxis))
    above = 2 * _GAP
    if ax.get_title("left"):
        above += ax.xaxis.label.get_size()
    if (legend := ax.get_legend()) is not None and legend.get_in_layout():
        above = max(above, legend.get_window_extent(renderer).y1 - ax.bbox.y1 + _GAP)
    left, below = (
        _TICK + ticks + (axis.label.get_size() + 2 * _GAP if axis.get_label_text() else 0)
        for axis, ticks in ((ax.yaxis, left), (ax.xaxis, high))
    )
    return max(left + 1, wide / 2), max(_GAP, wide / 2), above, below


def _fix_ticks(axis: Any, room: float) -> None:
    """Choose the ticks once, and write each number in full, with no offset in a corner."""
    from matplotlib import ticker

    locator, formatter = axis.get_major_locator(), axis.get_major_formatter()
    if isinstance(locator, ticker.MaxNLocator):
        locator.set_params(nbins=int(np.clip(room, 3, _MOST_BINS)))
    values = np.asarray(locator(), float)
    labels = formatter.format_ticks(values)
    if isinstance(formatter, ticker.ScalarFormatter):
        largest = np.abs(values).max(initial=0)
        if formatter.get_offset() or largest >= 10_000:  # years stay without a comma
            exact = np.where(np.abs(values) < 1e-12 * largest, 0, values)
            labels = [formatter.fix_minus(f"{value:,.10g}") for value in exact]
    low, high = sorted(axis.get_view_interval())
    inside = np.abs(values - values.clip(low, high)) <= 1e-9 * (high - low)
    axis.set_major_locator(ticker.FixedLocator(values[inside].tolist()))
    axis.set_major_formatter(ticker.FixedFormatter(np.array(labels, object)[inside].tolist()))


def _largest_label(axis: Any, renderer: Any) -> tuple[float, float]:
    """The width and the height that an axis's tick labels need."""
    longest = sorted(axis.get_ticklabels(), key=lambda label: len(label.get_text()))[-3:]
    sizes = [label.get_window_extent(renderer).size for label in longest]
    width, height = np.max([(0, 0), *sizes], axis=0)
    return width, height


def _place_labels(ax: Any, left: float, below: float, renderer: Any) -> None:
    """Line the axes' labels up at the edge of the margins, and keep a legend within the figure."""
    inset = ax.xaxis.label.get_size() + _GAP
    ax.xaxis.set_label_coords(0.5, (inset - below) / ax.bbox.height)
    ax.yaxis.set_label_coords((inset - left) / ax.bbox.width, 0.5)
    if (legend := ax.get_legend()) is not None and legend.get_in_layout():
        beyond = legend.get_window_extent(renderer).x1 + _GAP - ax.figure.bbox.x1
        if beyond > 0:
            x, y = legend.get_bbox_to_anchor().p0 - (min(beyond, ax.bbox.x0), 0)
            legend.set_bbox_to_anchor(ax.transAxes.inverted().transform((x, y)))
