import csv
import ctypes
import json
import os
import signal
import sys
import time

import numpy as np
import pandas as pd
import pytest

from lpafit import LpafitError
from lpafit.common.export import csv_text, jsonable
from lpafit.common.files import as_path, check_folder, check_target, write_file
from lpafit.common.interrupts import interruptible
from lpafit.common.results import as_html, as_text
from lpafit.common.text import figure


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.199995, "0.2000"),
        (10.448, "10.45"),
        (999.96, "1000"),
        (1.5e-7, "1.500e-07"),
        (np.nan, "-"),
    ],
)
def test_figures(value, text):
    assert figure(value) == text


def test_text_stays_text():
    frame = pd.DataFrame({"=head": ["=1+1", "<b>\x1b[31m", "-3", "@x"], "n": [-1.5, 2, 3, 4]})
    assert csv_text(frame).split() == [
        "'=head,n",
        "'=1+1,-1.5",
        r"<b>\x1b[31m,2.0",
        "-3,3.0",
        "'@x,4.0",
    ]
    assert "\x1b" not in as_text(["\x1b", frame])
    assert "<b>" not in as_html(["<b>", frame])


def test_json_is_strict():
    found = jsonable({"a": np.array([np.nan, -np.inf, 1]), "b": pd.Series({"x": np.int64(2)})})
    assert json.dumps(found, allow_nan=False) == '{"a": [null, "-inf", 1.0], "b": {"x": 2}}'


def test_a_write_replaces_no_input_and_leaves_no_scratch(tmp_path):
    write_file(tmp_path / "a", "kept")
    with pytest.raises(LpafitError, match="over the input"):
        write_file(tmp_path / "." / "a", "lost", inputs=[str(tmp_path / "a")])
    with pytest.raises(LpafitError, match="no folder"):
        write_file(tmp_path / "b" / "c", "")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("a", "kept")]


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_delimiter_lets_a_formula_out(delimiter):
    cells = ["a;=2+2", ";=2+2", 'a;"=2+2', "a; @x", "a\t=2+2", "a\n=2+2", "a;-3"]
    text = csv_text(pd.DataFrame({"n": 1.5, "x;=1": cells}))
    read = [cell for row in csv.reader(text.splitlines(), delimiter=delimiter) for cell in row]
    assert not any(cell.strip(' "').startswith(("=", "@")) for cell in read)
    assert '1.5,"a;-3"' in text


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
def test_a_private_file_stays_private_and_a_read_only_one_stays(tmp_path):
    path = write_file(tmp_path / "a", "first")
    path.chmod(0o600)
    write_file(path, "second")
    assert path.stat().st_mode & 0o777 == 0o600
    path.chmod(0o444)
    with pytest.raises(LpafitError, match="read-only"):
        write_file(path, "third")
    assert path.read_text() == "second"


def test_the_content_is_on_the_disk_before_the_name_is(tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr(os, "fsync", lambda n: seen.append((os.fstat(n).st_size, path.exists())))
    path = tmp_path / "a"
    write_file(path, "four")
    assert seen == [(4, False)]


def test_odd_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_file("~x.json", "kept")
    assert as_path("~x.json").read_text() == "kept"
    for name in ("x" * 300, "a\0b"):
        for check in (as_path, check_target, check_folder):
            with pytest.raises(LpafitError, match="Cannot"):
                check(name)
    for folder, message in (("~x.json/tables", "is a file"), ("new/" + "x" * 300, "Cannot")):
        with pytest.raises(LpafitError, match=message):
            check_folder(folder)
    with pytest.raises(LpafitError, match="is a file, not a folder"):
        check_target("~x.json/table.csv")
    check_folder("new/tables")
    assert [path.name for path in tmp_path.iterdir()] == ["~x.json"]


@pytest.mark.parametrize("seconds", [0, 30])
def test_ctrl_c_in_a_callback_from_c_is_raised_without_waiting_for_the_work(seconds):
    @ctypes.CFUNCTYPE(None)
    def called_back():
        raise KeyboardInterrupt

    done = []

    def work():
        called_back()
        for _ in range(100 * seconds):
            time.sleep(0.01)
        done.append(seconds)

    # A test run that was started in the background ignores the signal.
    hook, handler = sys.unraisablehook, signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            interruptible(work)()
        time.sleep(0.2)  # it is not raised a second time
    finally:
        signal.signal(signal.SIGINT, handler)
    assert sys.unraisablehook is hook and 30 not in done
