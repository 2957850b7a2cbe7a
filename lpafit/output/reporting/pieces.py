"""What a section of the page is made of. Each piece names the macro of page.html that shows it."""

import base64
import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import pandas as pd
from markupsafe import Markup

from lpafit.common import text
from lpafit.common.results import Block
from lpafit.output.attempts import reason
from lpafit.output.drawing.style import literal, stage_label
from lpafit.output.findings.long_run import attractor_name
from lpafit.output.findings.words import Words
from lpafit.output.reporting import layout

MOST_ROWS = 200
_WIDTH = 110  # characters of a table that fit the page; more columns go on to another
LONG = 24  # a cell of more characters than this may break anywhere, and others between words
_BROKEN = 14  # characters that such a cell is given at the least
_CODE = re.compile(r"(`\w{1,24}`|(?<![\w-])--[a-z][a-z-]{1,22}\b)")
_words: ContextVar[Words | None] = ContextVar("words", default=None)
# Text stays text, so the browser's fonts show any script; the salt makes the bytes repeatable.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "lpafit", "font.size": 9.5}


class Piece(NamedTuple):
    """A `paragraph`, `note`, `points`, `code`, `equations`, `terms`, `table`, `picture`, `gallery`
    or `folded` piece."""

    kind: str
    text: str
    content: Any = None


@contextmanager
def worded(words: Words) -> Iterator[None]:
    """Within this, pictures and tables label times and series with the census's own words."""
    token = _words.set(words)
    try:
        yield
    finally:
        _words.reset(token)


def _label(label: str) -> str:
    if (words := _words.get()) is None:
        return label
    return words.time if label == "time" else words.own(label)


def _relabel(figure: Any) -> None:
    """Give a plot the page's words: for the time, the counts, the series and the attractors."""
    if (words := _words.get()) is None:
        return
    for ax in figure.axes:
        if re.match(r"time($|,| \()", label := ax.get_xlabel()):
            ax.set_xlabel(literal(words.time) + words.own(label.removeprefix("time")))
        for stage, heading in words.headings.items():
            ours, theirs = stage_label(words.model, stage), literal(heading, 24)
            for own in (ax.xaxis.label, ax.yaxis.label):
                if own.get_text().startswith(ours):
                    own.set_text(theirs + own.get_text().removeprefix(ours))
        for entry in ax.get_legend().get_texts() if ax.get_legend() else ():
            entry.set_text(attractor_name(words.own(entry.get_text())))


def with_code(prose: str) -> Markup:
    """Escaped, with flags and `names` set as code, so that no line breaks within them."""
    parts = _CODE.split(text.plain(prose))
    code = [Markup("<code>{}</code>").format(part.strip("`")) for part in parts[1::2]]
    return Markup("").join(itertools.chain(*zip(parts[::2], [*code, ""], strict=True)))


def paragraph(words: str) -> Piece:
    return Piece("paragraph", words)


def notes(said: Any) -> list[Piece]:
    return [Piece("note", words) for words in said]


def points(said: Any) -> Piece:
    return Piece("points", "", list(said))


def table(caption: str, frame: pd.DataFrame) -> Piece:
    """A table, cut to a length that a page can hold, and in several parts if it is too wide."""
    if (words := _words.get()) is not None:
        frame = _in_their_words(text.labelled(frame), words)
    if len(frame) > MOST_ROWS:
        caption += f" The first {MOST_ROWS} of {len(frame):,} rows; --export writes them all."
    headings, rows, numeric = text.cells(frame.head(MOST_ROWS))
    parts = [
        {
            "headings": [_label(headings[k]) for k in part],
            "rows": [[row[k] for k in part] for row in rows],
            "numeric": [numeric[k] for k in part],
        }
        for part in _parts(headings, rows, numeric)
    ]
    return Piece("table", caption, parts)


def _in_their_words(frame: pd.DataFrame, words: Words) -> pd.DataFrame:
    """The frame with short names of treatments, and no column that could only name the one."""
    if not frame.columns.is_unique:
        return frame
    if "culture" in frame and (words.series == 1 or (frame["culture"] == "all").all()):
        frame = frame.drop(columns="culture")
    if "treatment" not in frame:
        return frame
    if (frame["treatment"] == "all").all():
        return frame.drop(columns="treatment")
    return frame.assign(treatment=[words.treatments.get(k, k) for k in frame["treatment"]])


def _needs(cell: str) -> int:
    return _BROKEN if len(cell) > LONG else max(map(len, cell.split()), default=0)


def _parts(headings: list[str], rows: list[list[str]], numeric: list[bool]) -> list[list[int]]:
    """The columns of each part of a table. Every part starts with the first."""
    widths = []
    for heading, cells, figures in zip(headings, zip(*rows, strict=True), numeric, strict=False):
        needed = map(len, cells) if figures else map(_needs, cells)
        widths.append(2 + max(_needs(heading), *needed))
    parts = [[0]] if widths else [list(range(len(headings)))]
    for k in range(1, len(widths)):
        if len(parts[-1]) > 1 and sum(widths[j] for j in [*parts[-1], k]) > _WIDTH:
            parts.append([0])
        parts[-1].append(k)
    return parts


def blocks(described: list[Block]) -> list[Piece]:
    """A result's own paragraphs and tables."""
    pieces: list[Piece] = []
    for block in described:
        if isinstance(block, str):
            pieces.append(paragraph(block))
        else:
            captioned = pieces and pieces[-1].text.endswith(":")
            pieces.append(table(f"{pieces.pop().text[:-1]}." if captioned else "", block))
    return pieces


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
        with style.context(["default", _STYLE]), warnings.catch_warnings():
            # The browser has the letters that DejaVu lacks.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not supp")
            figure = Figure(figsize=size, dpi=layout.DPI)
            draw(figure.subplots(*shape, **options))
            _relabel(figure)
            layout.lay_out(figure)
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
