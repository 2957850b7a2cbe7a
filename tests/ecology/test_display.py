"""The summary, the plot and the report's section."""

import numpy as np
import pytest
from matplotlib import pyplot

from lpafit import LpafitError, System, demography, plots
from lpafit.output.findings.found import Analysis
from lpafit.output.reporting.sections.demography import section


@pytest.fixture(scope="module")
def result(example):
    return demography(example)


def test_the_summary_has_every_treatment_and_fits_a_terminal(example, result):
    summary = result.summary()
    assert all(name in summary for name in example.treatments) and "95% intervals" in summary
    assert max(map(len, summary.splitlines())) <= 100


def test_the_plot_shows_the_tables(result):
    axes = plots.demography(result)
    rates = result.table.query("quantity == 'growth_rate'")["estimate"]
    assert np.array_equal(axes[0, 0].lines[-1].get_xdata(), rates)
    last = result.table["treatment"].iloc[-1]
    ax = pyplot.subplots()[1]
    assert plots.demography(result, treatment=last, ax=ax) is ax and last in ax.get_xlabel()
    with pytest.raises(LpafitError, match="Unknown treatment"):
        plots.demography(result, treatment="none")


@pytest.mark.parametrize(("c", "words"), [(0.5, "infinite →"), (1.0, "none")])
def test_the_plot_says_what_it_cannot_draw(c, words):
    axes = plots.demography(demography(System("gompertz", {"a": 1.0, "c": c})))
    assert words in [text.get_text() for ax in axes.flat for text in ax.texts]


def test_the_section_has_tables_and_pictures(example, result):
    pieces = section(Analysis(example, 1, results={"demography": result}))
    rates = next(piece for piece in pieces if piece.kind == "table").content[0]
    assert rates["headings"] == ["treatment", "growth rate", "R0"]
    assert len(rates["rows"]) == len(example.treatments)
    pictures = next(piece for piece in pieces if piece.kind == "gallery").content
    assert {piece.kind for piece in pictures} == {"picture"}
    assert not any("could not" in piece.text for piece in pieces)
