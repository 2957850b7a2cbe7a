"""Parameter sets from the literature, by name."""

import functools
import tomllib
from typing import Any

import pandas as pd

from lpafit.common.checks import one_of
from lpafit.common.files import bundled
from lpafit.models.model import as_model
from lpafit.models.system import System


@functools.cache
def _sets() -> dict[str, Any]:
    return tomllib.loads(bundled("published.toml").read_text(encoding="utf-8"))


def entry(name: str) -> dict[str, Any]:
    """A set as it stands in datasets/published.toml, with its `source` and `start`."""
    return _sets()[one_of("published parameter set", name, _sets())]


def published(name: str) -> System:
    """A published parameter set, with its noise if the paper gives one.

    Parameters
    ----------
    name : str
        "cushing-2001", "cushing-2001-fig1", "henson-1998", "henson-1998-ricker", "henson-2002",
        "franke-yakubu-2005", "kot-schaffer-1984" or "kot-schaffer-1984-trapezoid".
        docs/dynamics.md gives their sources.

    Returns
    -------
    System
        Change values with `.at({"c_pa": 0.5})`, and drop the noise with `.skeleton()`.
    """
    found = entry(name)
    stages = list(found.get("noisy", as_model(found["model"]).stages))
    sigma = pd.DataFrame(found["sigma"], stages, stages) if "sigma" in found else None
    return System(found["model"], found["params"], noise=found.get("noise"), sigma=sigma)
