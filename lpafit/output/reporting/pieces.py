"""What a section of the page is made of. Each piece names the macro of page.html that shows it."""

import base64
import io
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from lpafit.common import text
from lpafit.output.attempts import reason

MOST_ROWS = 200
# Text stays text, so the browser's fonts show any script; the salt makes the bytes repeatable.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "lpafit", "font.size": 9.5}


class Piece(NamedTuple):
    """A `paragraph`, `note`, `points`, `code`, `table`, `picture`, `gallery` or `folded` piece."""

    kind: str
    text: str
    content: Any = None


def paragraph(words: str) -> Piece:
    return Piece("paragraph", words)


def notes(said: Any) -> list[Piece]:
    return [Piece("note", words) for words in said]


def table(caption: str, frame: pd.DataFrame) -> Piece:
    """A table, cut to a length that a page can hold."""
    if len(frame) > MOST_ROWS:
        caption += f" The first {MOST_ROWS} of {len(frame):,} rows; --export writes them all."
    headings, rows, numeric = text.cells(frame.head(MOST_ROWS))
    return Piece("table", caption, {"headings": headings, "rows": rows, "numeric": numeric})


def plotted(plot: Callable[..., Any], result: Any, **options: Any) -> Callable[[Any], Any]:
    """A function of `lpafit.plots` as `picture` takes it."""
    return lambda ax: plot(result, ax=ax, **options)


def picture(
    caption: str,
    draw: Callable[[Any], Any],
    size: tuple[float, float] = (4.4, 3.2),
    shape: tuple[int, int] = (1, 1),
    **options: Any,
) -> Piece:
    """A figure of `size` inches that `draw` makes on its Axes; or a note on why there is none."""
    from matplotlib import style
    from matplotlib.figure import Figure

    svg = io.BytesIO()
    try:
        with style.context(["default", _STYLE]):
            figure = Figure(figsize=size, layout="constrained")
            draw(figure.subplots(*shape, **options))
            figure.savefig(svg, format="svg", dpi=170, metadata={"Date": None, "Creator": None})
    except Exception as error:  # one figure is not worth the page
        return Piece("note", f"A figure could not be drawn ({caption}). {reason(error)}")
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return Piece("picture", caption, {"source": source, "inches": size[0]})


def gallery(caption: str, pictures: list[Piece]) -> Piece:
    """Small figures, which stand side by side where the screen is wide enough."""
    return Piece("gallery", caption, pictures)


def folded(summary: str, pieces: list[Piece]) -> Piece:
    """Detail that is shown on a click."""
    return Piece("folded", summary, pieces)
