"""What every result shares: one description, shown as text or as HTML."""

import html
import textwrap
from typing import TYPE_CHECKING, TypeAlias

from lpafit.common import text

if TYPE_CHECKING:
    import pandas as pd

Block: TypeAlias = "str | pd.DataFrame"


class Summary(str):
    """A string that shows as itself, not in quotes, at a prompt."""

    def __repr__(self) -> str:
        return str(self)


class Result:
    """Base of results. Subclasses are `@dataclass(frozen=True, eq=False, repr=False)`.

    A subclass gives `_blocks`, and has a field `notes` if there can be reasons to doubt it.
    """

    def _blocks(self) -> list[Block]:
        """A title, then paragraphs and tables. A string that ends in ':' captions what follows."""
        raise NotImplementedError

    def _described(self) -> list[Block]:
        return [*self._blocks(), *(f"Note: {note}" for note in getattr(self, "notes", ()))]

    def summary(self) -> str:
        """The result as readable text, with every reason to doubt it."""
        return Summary(as_text(self._described()))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return as_html(self._described())


def as_text(blocks: list[Block]) -> str:
    """Paragraphs and tables for a terminal."""
    parts = []
    for block in blocks:
        if isinstance(block, str):
            wrapped = textwrap.fill(text.plain(block), 100, break_on_hyphens=False)
            parts.append(wrapped + ("\n" if block.endswith(":") else "\n\n"))
        else:
            parts.append(textwrap.indent(text.table(block), "  ") + "\n\n")
    return "".join(parts).rstrip()


def as_html(blocks: list[Block]) -> str:
    """Paragraphs and tables for a notebook, escaped, and marked as holding no TeX."""
    parts = [
        f"<p>{html.escape(text.plain(block))}</p>" if isinstance(block, str) else _table(block)
        for block in blocks
    ]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _table(frame: "pd.DataFrame") -> str:
    headings, rows, numeric = text.cells(frame)

    def line(tag: str, row: list[str]) -> str:
        sides = ("right" if right else "left" for right in numeric)
        inner = "".join(
            f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
            for cell, side in zip(row, sides, strict=True)
        )
        return f"<tr>{inner}</tr>"

    body = "".join(line("td", row) for row in rows)
    return f"<table><thead>{line('th', headings)}</thead><tbody>{body}</tbody></table>"
