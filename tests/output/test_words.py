"""The report's words and equations, which need no page."""

import ast
import base64
import re
import xml.etree.ElementTree as ET
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lpafit
from lpafit.census.reader import as_census
from lpafit.output.drawing import style
from lpafit.output.findings import long_run
from lpafit.output.findings.answer import findings
from lpafit.output.findings.found import Analysis
from lpafit.output.findings.words import Words, shortened
from lpafit.output.reporting import layout, pieces
from lpafit.output.reporting.sections import opening
from lpafit.output.reporting.sections.equations import Typesetter
from lpafit.output.reporting.sections.methods import scope


@pytest.mark.parametrize(
    ("expression", "reading"),
    [
        ("a - (b + c)", "a−(b+c)"),
        ("a - b - c", "a−b−c"),
        ("(a - b) * c", "(a−b)c"),
        ("a * -b", "a(−b)"),
        ("a + -b * c", "a+(−bc)"),
        ("-(a + b) * c", "−(a+b)c"),
        ("(a + b) / (c * N)", "{a+b/cN_t}"),
        ("(a / b) ** c", "({a/b})^c"),
        ("(-a) ** 2", "(−a)^2"),
        ("(a ** b) ** c", "(a^b)^c"),
        ("2 * 3 * mu_l", "2·3μ_l"),
        ("a * 2.5e-7 ** 2", "a(2.5×10^−7)^2"),
        ("N * exp(-rain * a11)", "N_t·exp(−rain_t·a_11)"),
        ("a * where(N < 3, 0, 1)", "a(0 if N_t<3 else 1)"),
    ],
)
def test_an_equation_reads_as_it_is_computed(expression, reading):
    def read(node):
        inner = [read(child) for child in node]
        forms = {"mfrac": "{{{}/{}}}", "msup": "{}^{}", "msub": "{}_{}"}
        return forms[node.tag].format(*inner) if node.tag in forms else node.text or "".join(inner)

    markup = Typesetter(["N", "rain"]).equation("N[t+1]", ast.parse(expression, mode="eval").body)
    assert read(ET.fromstring(markup)).replace("\xa0", " ") == f"N_t+1={reading}"


@pytest.mark.parametrize(
    ("names", "short", "shared"),
    [
        (["control", "a=1, m=2", "a=3, m=2"], ["control", "a=1", "a=3"], "but the control has m=2"),
        (["V=[1, 2], m=2", "V=[3, 2], m=2"], ["V=[1, 2]", "V=[3, 2]"], "treatment has m=2"),
        (["control", "a=1, m=2"], ["control", "a=1, m=2"], ""),
        (["m=2", "a=1, m=2"], ["m=2", "a=1, m=2"], ""),
    ],
)
def test_treatments_lose_what_they_all_share(names, short, shared):
    found, sentence = shortened(names)
    assert list(found.values()) == short
    assert shared in sentence and bool(shared) == bool(sentence)


def test_a_census_keeps_its_own_words(birds):
    table = pd.concat([birds(0), birds(1).assign(culture="moor")])
    table = table.assign(time=2 * table["time"])
    words = Words(lpafit.fit(table.rename(columns={"culture": "Site", "time": "Week"}), "ricker"))
    assert (words.span(3), words.place("moor", 8)) == ("6 weeks", "site moor, week 8")
    said = (
        "Culture 3 and two cultures: --vary b=culture, kind='cultures' (--bootstrap-kind cultures)."
    )
    assert words.own(said) == said.replace("Culture", "Site").replace("two cultures", "two sites")
    theirs = table.rename(columns={"culture": "Site"}).replace("moor", "mixed culture")
    assert Words(lpafit.fit(theirs, "ricker")).own(said) == said


def test_a_wide_table_is_split_and_loses_no_column():
    frame = pd.DataFrame(np.full((2, 30), 1234.5e-9), pd.Index(["a", "b"], name="row"))
    parts = pieces.table("", frame).content
    assert len(parts) > 1
    assert all(part["headings"][0] == "row" for part in parts)
    assert [k for part in parts for k in part["headings"][1:]] == list(map(str, range(30)))


def classified(fit, **treatments):
    """An analysis whose posterior has these shares of each attractor."""
    rows = [
        (name, attractor, "cycle" if "-cycle" in attractor else attractor.split()[0], share)
        for name, own in treatments.items()
        for attractor, share in own.items()
    ]
    result = SimpleNamespace(
        shares=pd.DataFrame(rows, columns=["treatment", "attractor", "kind", "share"]),
        treatments=pd.DataFrame({"chaos": {k: v.get("chaos", 0) for k, v in treatments.items()}}),
        random_walk=False,
    )
    sound = SimpleNamespace(converged=True)
    return Analysis(fit, results={"posterior": sound, "posterior_dynamics": result})


@pytest.mark.parametrize(
    ("shares", "sentence"),
    [
        ({"equilibrium": 1}, "settles to an equilibrium (posterior probability 100%), with no"),
        ({"chaos": 0.8, "4-cycle": 0.2}, "is most likely chaotic (posterior probability 80%)."),
        ({"2-cycle": 0.4, "4-cycle": 0.4, "chaos": 0.2}, "most likely cycles (posterior"),
        ({"undetermined": 0.51, "chaos": 0.49}, "long run (posterior probability 51%); the odds"),
        (
            {"loop": 0.4, "diverged": 0.35, "extinction": 0.25},
            "unbounded 35% and extinction 25%, with no",
        ),
        ({"2-cycle of X alone": 0.999, "chaos": 0.001}, "a cycle of 2 steps with X alone (poste"),
    ],
)
def test_every_long_run_has_a_sentence(birds, shares, sentence):
    [said] = long_run.in_brief(classified(lpafit.fit(birds(0), "ricker"), all=shares), hedged=False)
    assert sentence in said


@pytest.mark.parametrize(
    ("model", "who"),
    [("delayed-ricker", "population"), ("lpa", "population"), ("competition", "community")],
)
def test_only_several_species_are_a_community(model, who):
    fit = lpafit.fit("example" if model == "lpa" else f"example-{model}", model)
    [said] = long_run.in_brief(classified(fit, all={"chaos": 1}), hedged=False)
    assert f"the {who} is chaotic" in said


@pytest.mark.parametrize(("reach", "cut"), [(3, False), (1000, True)])
def test_a_wide_band_does_not_flatten_the_counts(birds, reach, cut):
    fit = lpafit.fit(birds(0), "ricker")
    ahead, largest = lpafit.forecast(fit, 3, n=50, seed=0), fit.data["N"].max()
    ahead = replace(ahead, bands=ahead.bands.assign(**{"97.5%": reach * largest}))
    axes = Figure().subplots(squeeze=False)
    opening._ahead(Analysis(fit, results={"forecast": ahead}), ["N"], axes)
    assert 3 * largest < axes[0, 0].get_ylim()[1] < 5 * largest
    assert any("the band reaches" in text.get_text() for text in axes[0, 0].texts) == cut


def test_the_table_names_the_outcome_that_the_answer_does(birds):
    shares = {"chaos": 0.4, "4-cycle": 0.35, "8-cycle": 0.25}
    found = classified(lpafit.fit(birds(0), "ricker"), all=shares)
    assert "cycles (posterior probability 60%)" in long_run.in_brief(found, hedged=False)[0]
    assert list(long_run.overview(found)[1].iloc[0]) == ["cycle", "60%", "chaos, 40%", "40%"]


def test_the_counts_go_by_the_files_headings(birds):
    table = pd.concat([birds(0).assign(id=1), birds(1).assign(id=2)]).drop(columns="culture")
    options = {"columns": {"N": "terns"}, "select": {"id": 2}}
    fit = lpafit.fit(as_census(table.rename(columns={"N": "terns"}), "ricker", **options), "ricker")
    assert re.match(r"\d+ censuses; N is terns\. Selected by id 2", scope(Analysis(fit)))
    assert "1 series, 40 transitions" in fit.summary()


def test_a_summary_says_when_only_the_noise_was_estimated(birds):
    said = lpafit.fit(birds(0), "ricker", fixed={"b": 9, "c": 0.01}).summary()
    assert "nothing but the noise" in said and "stderr" not in said


@pytest.mark.parametrize(("blanks", "serious"), [([7], False), ([3, 6, 9, 12], True)])
def test_a_fits_notes_are_ranked_by_their_source(birds, blanks, serious):
    table = birds(0, steps=16)
    table.loc[blanks, "N"] = np.nan
    fit = lpafit.fit(table, "ricker")
    [gaps] = [note for note in fit.notes if "--observation exact" in note]
    said = findings(Analysis(replace(fit, notes=(*fit.notes, "Something new."))))
    assert said.serious == [gaps] * serious + ["Something new."]
    assert set(said.lesser) >= set(fit.notes) - {gaps}


def test_unused_columns_that_group_the_series_are_named(beetles):
    table = beetles(0, n=4, steps=8)
    table["flour"] = table["culture"].isin(["c0", "c1"]).map({True: "rye", False: "wheat"})
    table["tag"], table["weight"] = table["culture"] + "x", np.arange(len(table))
    assert any("alike in 'flour'." in text for text in findings(Analysis(lpafit.fit(table))).lesser)
    varied = findings(Analysis(lpafit.fit(table, vary={"b": "flour"})))
    assert not any("alike in" in text for text in varied.lesser)


def test_the_labels_of_a_picture_lie_within_it():
    figure = Figure(figsize=(4.4, 3), dpi=layout.DPI)
    for ax, scale in zip(figure.subplots(2, 1), (3e7, 2e-6), strict=True):
        [line] = ax.plot([1990, 2020], [scale, 1.5 * scale])
        ax.set(xlabel="year", ylabel="count")
        style.key(ax, [(line, "a label of some length"), (line, "and a second one")])
    layout.lay_out(figure)
    upper, lower = (ax.get_tightbbox() for ax in figure.axes)
    assert all(figure.bbox.contains(*corner) for box in (upper, lower) for corner in box.corners())
    assert lower.y1 < upper.y0
    assert [ax.get_yticklabels()[0].get_text() for ax in figure.axes] == ["30,000,000", "2e−06"]


def test_a_random_walk_is_named_before_any_attractor():
    counts = 500 * np.exp(np.cumsum(0.1 * np.random.default_rng(0).standard_normal(30)))
    table = pd.DataFrame({"year": np.arange(1990, 2020), "N": counts})
    fit = lpafit.fit(table, "ricker", noise="environmental")
    draws = lpafit.bootstrap(fit, 50, seed=0, workers=1)
    dynamics = lpafit.classify(draws, workers=1)
    said = findings(Analysis(fit, results={"bootstrap": draws, "bootstrap_dynamics": dynamics}))
    for text in (" ".join(said.answer), " ".join(said.long_run)):
        assert text.index("cannot be told from a random walk") < text.index("equilibrium")
    assert "random walk" in said.serious[0]
    assert "random walk" in said.overview[0]


@pytest.mark.parametrize(("steps", "serious"), [(25, True), (8000, False)])
def test_a_doubt_is_ranked_by_what_it_changes(birds, steps, serious):
    """The same slip of the pen moves the estimates of a short series, and not of a long one."""
    table = birds(0, steps=steps, sd=0.1)
    table.loc[12, "N"] *= 2.2
    fit = lpafit.fit(table, "ricker", noise="environmental")
    said = findings(Analysis(fit, results={"diagnostics": lpafit.diagnose(fit)}))
    assert any("time 12" in text for text in (said.serious if serious else said.lesser))


def test_no_character_of_a_name_breaks_a_picture(birds):
    table = pd.concat([birds(0).assign(culture=name) for name in ("a\uffff", "b\ufffe\x0b")])
    source = pieces.picture("", pieces.plotted(lpafit.plots.series, table)).content["source"]
    svg = ET.fromstring(base64.b64decode(source.partition(",")[2]))
    assert r"a\uffff" in "".join(svg.itertext())
