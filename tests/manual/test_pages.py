"""The code in the manual runs, and the manual names the whole public surface."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import typer
from matplotlib import pyplot

import lpafit
from lpafit.census import catalog
from lpafit.cli.app import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def read(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def needs_no_download(words):
    return all(catalog.at_hand(dataset) for dataset in map(catalog.find, words) if dataset)


@pytest.mark.filterwarnings("ignore::lpafit.LpafitWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs_and_links_lead_somewhere(page, examples, run, tmp_path, monkeypatch):
    text, names = page.read_text("utf-8"), {}
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists(), link
    shutil.copytree(examples, tmp_path, dirs_exist_ok=True)
    shutil.copy(ROOT / "datasets/example.csv", tmp_path / "counts.csv")
    monkeypatch.chdir(tmp_path)
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "toml":
            assert lpafit.Model.from_text(code).stages
        for line in code.splitlines() if language == "sh" else ():
            words = shlex.split(line, comments=True)
            if words[:1] == ["lpafit"] and needs_no_download(words):
                status, _, errors = run(*words[1:])
                assert status == 0, (line, errors)
    pyplot.close("all")


def test_every_public_name_and_flag_is_documented():
    for name in [*lpafit.__all__, *lpafit.plots.__all__]:
        assert re.search(rf"`(\w+\.)?{name}\b", read("api.md")), name
    assert all(getattr(lpafit, name).__doc__ for name in lpafit.__all__)
    for name, command in typer.main.get_command(app).commands.items():
        for flag in [f"lpafit {name}", *(p.opts[0] for p in command.params if p.opts[0][0] == "-")]:
            assert re.search(rf"{flag}(?![\w-])", read("commands.md") + read("data.md")), flag
