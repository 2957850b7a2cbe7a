"""Censuses known by name: simulated ones that come with the package, and real ones."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from lpafit.census import catalog as _catalog
from lpafit.census.reader import read_census
from lpafit.common.checks import one_of

__all__ = ["catalog", "load"]


def load(name: str, *, select: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """A dataset as a tidy table.

    A real dataset is read from the folder that the environment variable LPAFIT_DATA names, or
    else downloaded once. Either way it is checked against its sha256.

    Parameters
    ----------
    name : str
        A name in `catalog`.
    select : mapping, optional
        The rows to read, as in `read_census`. "gpdd" needs it: ``{"MainID": 3}``.

    Returns
    -------
    DataFrame
        As from `read_census`. A correction to the published file is issued as an LpafitWarning.
    """
    known = _catalog.entries()
    return read_census(name, known[one_of("dataset", name, known)].model, select=select)


def catalog() -> pd.DataFrame:
    """The datasets that `load` knows.

    Returns
    -------
    DataFrame
        Indexed by name, with the columns `model`, `simulated`, `offline` (whether it can be
        loaded here without a download), `description`, `credit` and `url`.
    """
    rows = [
        (d.name, d.model, d.simulated, bool(_catalog.at_hand(d)), d.description, d.credit, d.url)
        for d in _catalog.entries().values()
    ]
    columns = ["name", "model", "simulated", "offline", "description", "credit", "url"]
    return pd.DataFrame(rows, columns=columns).set_index("name")
