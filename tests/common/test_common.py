import json

import numpy as np
import pandas as pd
import pytest

from lpafit import LpafitError
from lpafit.common.export import csv_text, jsonable
from lpafit.common.files import write_file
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
        "<b>\x1b[31m,2.0",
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
