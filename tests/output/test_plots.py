import io
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import lpafit
from lpafit import LpafitError, plots

RICKER = lpafit.published("franke-yakubu-2005")
NOISY = lpafit.System("ricker", {"b": 3, "c": 0.01}, noise="environmental", sigma=0.04)
PLANE = {"r": (1.8, 2.4), "alpha": (-0.1, 0.1)}


@pytest.fixture(scope="module")
def results(marked_up, names):
    """For each plot, a result and its options."""
    fit, draws = marked_up, lpafit.bootstrap(marked_up, 50, seed=0)
    odds, curve = lpafit.classify(draws), lpafit.bifurcation_curve(RICKER, "fold", PLANE)
    plane = {"L": (0, 400), "P": 30, "A": (0, 200)}
    return {
        "series": (fit, {}),
        "residuals": (lpafit.diagnose(fit), {}),
        "profile": (lpafit.profile(fit, f"b[{names[1]}]"), {}),
        "pairs": (draws, {"parameters": fit.params.index[:4]}),
        "shares": (odds, {}),
        "exponents": (odds, {}),
        "phase_portrait": (fit, {"at": f"<b>$x$={names[1]}", "local": True, "roots": True}),
        "spectra": (lpafit.probe(fit, 50, seed=0), {}),
        "orbit_diagram": (
            lpafit.orbit_diagram(RICKER, "r", (1.8, 2.4), size=20),
            {"marks": {"$a^^b$": 2}},
        ),
        "regime_map": (lpafit.regime_map(RICKER, PLANE, size=10), {"curves": curve}),
        "bifurcation_curve": (curve, {}),
        "basins": (
            lpafit.basins(lpafit.published("henson-1998"), plane=plane, size=12),
            {"data": fit},
        ),
        "cobweb": (RICKER, {}),
        "seasonal_plane": (RICKER, {}),
        "forecast": (lpafit.forecast(draws, 4, n=100, seed=0), {}),
        "risk": (lpafit.forecast(draws, 4, n=100, above={fit.model.stages[0]: 1}, seed=0), {}),
        "states": (fit, {}),
        "demography": (lpafit.demography(draws), {}),
        "plan": (lpafit.plan(NOISY, cultures=1, censuses=[10, 20], n=10, seed=0, workers=1), {}),
    }


def texts(figure):
    """What the figure says once it is drawn. Mathematics would come out letter by letter."""
    svg = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg, format="svg")
    nodes = ElementTree.fromstring(svg.getvalue()).iter("{http://www.w3.org/2000/svg}text")
    return " | ".join(node.text or "" for node in nodes)


@pytest.mark.filterwarnings("ignore:Glyph")
def test_every_plot_draws_on_its_own_figure_or_on_the_given_axes(results, names):
    assert sorted(results) == plots.__all__
    said = {}
    for name, (result, options) in results.items():
        axes = np.ravel(getattr(plots, name)(result, **options))
        assert any(ax.get_xlabel() for ax in axes), name
        assert any(ax.get_ylabel() for ax in axes), name
        said[name] = texts(axes[0].figure)
        given = pyplot.subplots()[1]
        assert getattr(plots, name)(result, **options, ax=given) is given, name
        assert given.has_data(), name
        assert given.get_xlabel(), name
        assert len(pyplot.get_fignums()) == 2, name
        pyplot.close("all")
    assert all(name in said["forecast"] for name in names[1:])
    for plot in ("series", "profile", "pairs", "shares", "exponents", "phase_portrait", "spectra"):
        assert names[1] in said[plot], plot
    assert "$a^^b$" in said["orbit_diagram"]


def test_series_shows_the_counts_and_predictions_and_breaks_at_gaps(birds):
    table = birds(0).drop(index=10)
    fit = lpafit.fit(table, "ricker")
    counts, predicted = plots.series(fit).lines
    np.testing.assert_array_equal(counts.get_ydata(), np.insert(table["N"].to_numpy(), 10, np.nan))
    np.testing.assert_array_equal(predicted.get_xdata(), [*range(1, 10), *range(12, 41)])
    np.testing.assert_array_equal(predicted.get_ydata(), fit.fittedvalues["N"])


def test_fifty_cultures_get_panels_that_do_not_overlap(beetles):
    axes = plots.series(lpafit.fit(beetles(0, n=50, steps=10)))
    axes[0].figure.draw_without_rendering()
    boxes = [ax.get_tightbbox() for ax in axes]
    assert len(axes) == 50
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert min(ax.bbox.height for ax in axes) > 0.9 * axes[0].figure.dpi
    with pytest.raises(LpafitError, match="70 panels"):
        plots.series(beetles(0, n=70, steps=3))


def test_bars_are_the_shares_and_simulated_data_are_labelled(example):
    found = lpafit.classify(lpafit.bootstrap(example, 50, seed=0), {"c_pa": 0.35, "mu_a": 0.96})
    ax = plots.shares(found)
    assert ax.patches[0].get_width() == pytest.approx(found.treatments["chaos"].item())
    assert sum(bar.get_width() for bar in ax.patches) == pytest.approx(1)
    for drawn in (
        ax,
        plots.series(example, cultures=4),
        plots.phase_portrait(example, at="control"),
    ):
        assert "simulated" in texts(drawn.figure)


def test_a_basins_picture_has_the_first_axis_across():
    plane = {"L": (0, 400), "P": 30, "A": (90, 110)}
    picture = plots.basins(lpafit.basins(lpafit.published("henson-1998"), plane=plane, size=9))
    colours = picture.images[0].get_array()
    assert (colours[:, 1] == colours[0, 1]).all()
    assert (colours[0, 1] != colours[0, -1]).any()


def test_mistakes(example):
    for plot, result, options, message in [
        (plots.profile, example, {}, "must be a Profile"),
        (plots.series, example, {"stage": "X"}, "Unknown stage"),
        (plots.series, pd.DataFrame({"a": [1]}), {}, "read_census"),
        (plots.series, example, {"ax": pyplot.subplots(2)[1]}, "24 of them"),
        (plots.cobweb, example, {}, "one stage"),
    ]:
        with pytest.raises(LpafitError, match=message):
            plot(result, **options)


def test_results_are_escaped_tables_in_a_notebook(marked_up):
    shown = marked_up._repr_html_()
    assert "<table>" in shown
    assert "&lt;script&gt;" in shown
    assert "<script>" not in shown
