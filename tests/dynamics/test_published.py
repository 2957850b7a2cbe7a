from pathlib import Path

import pytest

import lpafit
from lpafit.dynamics.published import _sets


@pytest.mark.parametrize("name", _sets())
def test_every_set_runs_and_is_documented(name):
    census = lpafit.simulate(lpafit.published(name), _sets()[name]["start"], 20, seed=1)
    assert census.attrs["notes"] == ()
    assert f'"{name}"' in lpafit.published.__doc__
    assert f"`{name}`" in (Path(__file__).parents[2] / "docs/dynamics.md").read_text("utf-8")


def test_an_unknown_name():
    with pytest.raises(lpafit.LpafitError, match="Did you mean 'henson-2002'"):
        lpafit.published("henson2002")
