import pytest

import lpafit


@pytest.fixture(scope="session")
def names():
    """Names that a page, a plot, a terminal or a spreadsheet might act on."""
    return ["<script>alert(1)</script>", r"$\nosuch{$", "[bold]x[/red]", "=1+1", "_a {{7*7}} 甲"]


@pytest.fixture(scope="session")
def marked_up(beetles, names):
    """A fit whose cultures, levels and a heading all hold markup."""
    table = beetles(0, n=len(names), steps=12, whole=True)
    table["culture"] = table["culture"].map({f"c{i}": name for i, name in enumerate(names)})
    table["<b>$x$"] = table["culture"].where(table["culture"].isin(names[:2]), names[3])
    table.attrs["name"] = "<i>$1 & $2</i>"
    return lpafit.fit(table, vary={"b": "<b>$x$"})
