import base64
import csv
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest

import lpafit
from lpafit import LpafitError
from lpafit.output.findings.answer import findings
from lpafit.output.findings.found import Analysis
from lpafit.output.reporting import analysis, drafts
from lpafit.output.reporting.page import _SECTIONS

SECTIONS = ["What to distrust", "Model", "Data", "Estimates", "Noise", "Diagnostics", "Demography"]
SECTIONS += ["Long run", "Orbit diagram", "Data over the attractor", "Forecasts", "Methods"]


def words(path):
    """The page's text."""
    body = path.read_text("utf-8").partition("<body>")[2]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())


def test_the_report_of_the_real_census(real_data, run, tmp_path):
    flags = "--method cls --seed 1 --bootstrap 500 --workers 1"
    status, out, _ = run("report", "hunt", "-o", tmp_path / "r.html", *flags.split())
    page, text = (tmp_path / "r.html").read_text("utf-8"), words(tmp_path / "r.html")
    assert status == 0
    assert re.findall("<h2>(.*?)</h2>", page) == SECTIONS
    assert "could not be" not in text
    assert "2 weeks ahead, the model explains 90% of the variation in the larvae, 99% in" in text
    assert "Every treatment but the control has mu_a=0.96." in text
    assert "control. At the estimates it settles to an equilibrium (100%" in text
    assert re.search(
        r"c_pa=0.35, mu_a=0.96. At the estimates it is chaotic \((7[6-9]|8[0-6])%", text
    )
    assert "c_pa=0.05, mu_a=0.96. Uncertain." in text
    # The stochastic exponent at 0.25 is positive.
    assert "c_pa=0.25, mu_a=0.96. At the estimates it settles into a cycle of 16 weeks" in text
    assert re.search("grow at [^:]*c_pa=0.25.*?it is not chaos", text)
    assert "b larval recruits per adult, without cannibalism 10.45 " in text
    assert re.search(r"b 0\.\d+ ([^a-z]*to){3}[^a-z]* 10\.35 ", text)
    assert f"lpafit {lpafit.__version__}" in text
    assert "seed 1." in text
    assert "at c_pa=0.35 it is chaos" in " ".join(out.split())


@pytest.mark.filterwarnings("error")
def test_markup_stays_text_and_a_browser_asks_for_nothing(marked_up, names, tmp_path):
    path = lpafit.report(marked_up, tmp_path / "r.html", bootstrap=100, seed=0, workers=1)
    page, text = path.read_text("utf-8"), words(path)
    assert "could not be" not in text
    assert all(name in text for name in [*names, "<i>$1 & $2</i>"])
    pictures = [base64.b64decode(svg).decode() for svg in re.findall('base64,([^"]*)', page)]
    assert not re.search("<script|<i>|<b>", page + "".join(pictures))
    assert any(names[1] in svg for svg in pictures)

    browser = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None
    )
    if browser is None:
        pytest.skip("Chromium is not on the PATH")
    # A frame lets our script see the page, whose own policy forbids scripts.
    (tmp_path / "frame.html").write_text(
        """<iframe src="r.html" style="width: 1024px; border: 0" onload="
        const page = this.contentDocument, images = [...page.images];
        page.querySelectorAll('details').forEach(one => one.open = true);
        const cut = [...page.querySelectorAll('.scroll')]
          .filter(one => one.scrollWidth > one.clientWidth).length;
        this.style.width = '360px';
        this.offsetWidth;
        document.body.textContent = JSON.stringify({
          cut, typeset: page.querySelector('mfrac').getBoundingClientRect().height > 25,
          images: images.length, broken: images.filter(one => !one.naturalWidth).length,
          requests: this.contentWindow.performance.getEntriesByType('resource').length,
          overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
          sources: [...page.querySelectorAll('[src], [href]')]
            .map(one => one.getAttribute('src') ?? one.getAttribute('href'))
            .filter(place => !/^(data:|#)/.test(place)).length,
        })"></iframe>"""
    )
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    flags += " --enable-logging=stderr" + " --no-sandbox" * (
        hasattr(os, "geteuid") and os.geteuid() == 0
    )
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    done = subprocess.run(
        [*command, (tmp_path / "frame.html").as_uri()], capture_output=True, text=True, timeout=300
    )
    seen = json.loads(re.search(r"<body>(\{.*\})", done.stdout)[1])
    assert seen == {
        "cut": 0,
        "typeset": True,
        "images": len(pictures),
        "broken": 0,
        "requests": 0,
        "overflow": 0,
        "sources": 0,
    }
    assert "CONSOLE" not in done.stderr


def test_markup_stays_text_in_the_terminal_and_in_tables(marked_up, names, run, tmp_path):
    marked_up.data.replace(names[4], "red\x1b[31m").to_csv(tmp_path / "c.csv", index=False)
    _, out, _ = run(
        "fit",
        tmp_path / "c.csv",
        "--vary",
        "b=culture",
        "--forecast",
        1,
        "--export",
        tmp_path / "t",
    )
    assert all(name in out for name in names[:4])
    assert "\x1b" not in out
    cells = {
        cell
        for path in (tmp_path / "t").iterdir()
        for row in csv.reader(path.read_text("utf-8").splitlines())
        for cell in row
    }
    assert "'=1+1" in cells
    assert not any(cell.startswith(("=", "@")) for cell in cells)


@pytest.mark.filterwarnings("error")
def test_one_short_series_is_the_same_whoever_draws_it(birds, tmp_path, monkeypatch):
    table = birds(0, steps=7).round()
    table.attrs["simulated"] = True
    first = lpafit.report(table, tmp_path / "a", "ricker", bootstrap=200, seed=0, workers=1)
    here, made = [], drafts._made
    monkeypatch.setattr(drafts, "_made", lambda *task: here.append(task) or made(*task))
    second = lpafit.report(table, tmp_path / "b", "ricker", bootstrap=200, seed=0, workers=2)
    assert len(here) < len(_SECTIONS)
    text = words(first)
    assert "These are simulated data" in text
    assert "only 7 observations" in text
    assert "The comparison with simulations could not be computed. probe needs 8" in text
    assert "error in lpafit itself" not in text
    assert first.read_bytes() == second.read_bytes()


def test_a_part_that_fails_says_why_and_the_rest_appears(birds, tmp_path, monkeypatch):
    monkeypatch.setattr(analysis, "bootstrap", lambda *_, **__: 1 / 0)
    # Counts in the millions, under noise that is clearly environmental.
    table = birds(0, steps=150, b=12, c=1e-6).round().iloc[20:]
    text = words(lpafit.report(table, tmp_path / "r.html", "ricker", seed=0, workers=1))
    assert "The bootstrap could not be computed. It met an error in lpafit itself (Zero" in text
    assert "bootstrap replicates could not be computed. It needs the bootstrap." in text
    assert "(posterior probability" in text
    assert "This analysis uses environmental noise" in text
    assert "Fitted by the likelihood of whole counts" in text
    assert re.search("Least squares (stands beside them|gives the same estimates)", text)


def test_from_a_saved_result_with_json_and_tables(run, tmp_path):
    saved, page = tmp_path / "s.json", tmp_path / "r.html"
    run("fit", "example-ricker", "--bootstrap", 150, "--seed", 5, "--save", saved)
    flags = ["--workers", 1, "--json", "--export", tmp_path / "t"]
    status, out, _ = run("report", saved, "-o", page, *flags)
    record = json.loads(out)
    assert (status, record["bootstrap"]["n"], record["bootstrap"]["seed"]) == (0, 150, 5)
    assert record["findings"]["long_run"][0] in words(page)
    assert len(pd.read_csv(tmp_path / "t" / "simulated-bootstrap-draws.csv")) == 150


def test_nothing_but_a_page_is_written_over(birds, example, tmp_path):
    census, other = tmp_path / "census.html", tmp_path / "thesis.docx"
    birds(0).to_csv(census)
    other.write_text("mine")
    for path, message in [
        (census, "input"),
        (other, "ends in .html"),
        (tmp_path / "no/r.html", "no folder"),
    ]:
        with pytest.raises(LpafitError, match=message):
            lpafit.report(census, path, "ricker")
    assert other.read_text() == "mine"
    with pytest.raises(LpafitError, match="already fitted"):
        lpafit.report(example, tmp_path / "r.html", noise="mixed")


def test_a_wild_series_with_counting_error_and_a_gap(run, tmp_path):
    saved = Path(__file__).with_name("saved") / "counting-error-v2.json"
    flags = "--bootstrap 20 --max-steps 30 --below N=100 --seed 0 --workers 1 --export"
    status, out, _ = run("report", saved, "-o", tmp_path / "r.html", *flags.split(), tmp_path / "t")
    text = words(tmp_path / "r.html")
    assert status == 0
    assert "error in lpafit itself" not in text
    assert "culture" not in text + out
    assert "38 censuses, 1980 to 2019" in text
    first, methods = text.partition("lesser doubts")[0], text.rpartition("Methods")[2]
    assert "Another optimum fits nearly as well" in first
    assert re.search("particle filter .* deterministic filter", methods)
    assert "it did not converge, and nothing rests on it" in methods or "improper" in methods
    assert "The true counts, given all the data" in text
    assert "could not be drawn" not in text
    assert "The chance of N below 100 within 10 years" in text
    assert len(pd.read_csv(tmp_path / "t" / "simulated-fit-states.csv")) == 40


def test_without_a_model_one_is_chosen(birds, run, tmp_path):
    table = birds(0, steps=30, b=6, sd=0.1).drop(columns="culture")
    table.rename(columns={"time": "Year", "N": "bears"}).to_csv(tmp_path / "c.csv", index=False)
    flags = "--observation none --bootstrap 40 --max-steps 30 --seed 0 --workers 1 --json"
    _, out, _ = run("report", tmp_path / "c.csv", "-o", tmp_path / "r.html", *flags.split())
    record, text = json.loads(out), words(tmp_path / "r.html")
    assert record["model"] == record["choice"]["ranking"][0]["model"] == "ricker"
    assert "ricker has the most weight" in record["findings"]["answer"][0]
    assert "averaged over the models)" in text
    assert "N is bears" in text
    assert "error in lpafit itself" not in text


def test_a_rate_that_was_imposed_but_not_recorded_is_recovered(real_data):
    """The protocol killed 96% of the treated adults, and the published file does not say so."""
    found = Analysis(lpafit.fit(Path(os.environ["LPAFIT_DATA"], "hunt.csv")))
    analysis._free_rates(found)
    rates = found.fit.params.filter(like="mu_a[c_pa")
    assert list(rates) == pytest.approx([0.96] * 7, abs=0.005)
    assert "--vary mu_a=treatment" in findings(found).serious[0]


def test_hidden_stages_reach_the_reader(beetles, run, tmp_path, monkeypatch):
    def stop(census, *_, **options):
        raise LpafitError(f"{census.table['P'].isna().all()} {options['hidden']}")

    beetles(0, n=2, steps=5).drop(columns="P").to_csv(tmp_path / "c.csv", index=False)
    monkeypatch.setattr("lpafit.fit", stop)
    monkeypatch.setattr("lpafit.output.reporting.page.fit", stop)
    for command in (["fit"], ["report", "-o", tmp_path / "r.html"]):
        assert "True ['P']" in run(*command, tmp_path / "c.csv", "--hidden", "P")[2]
