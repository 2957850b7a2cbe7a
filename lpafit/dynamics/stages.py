"""From the states of the full map to what users see: no helper of a lag, and who persists."""

import numpy as np
import pandas as pd

from lpafit.engine.lanes import Flags, Floats
from lpafit.models.model import Model


def stage_table(model: Model, states: Floats) -> pd.DataFrame:
    """States (n, d) with a column for each stage."""
    return pd.DataFrame(states[:, : len(model.stages)], columns=list(model.stages))


def named(model: Model, states: Floats) -> dict[str, float]:
    """One state (d,) by the names of its stages."""
    return dict(zip(model.stages, states.tolist(), strict=False))


def flagged(model: Model, flags: Flags) -> tuple[str, ...]:
    """The stages among the flagged states (d,)."""
    return tuple(stage for stage, flag in zip(model.stages, flags, strict=False) if flag)


def absent_column(model: Model, absent: Flags) -> pd.Categorical:
    """For each row of flags (n, d), the absent stages as text: 'J, A', or '' for none."""
    codes = absent[:, : len(model.stages)] @ 2 ** np.arange(len(model.stages))
    _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
    return pd.Categorical.from_codes(places, [", ".join(flagged(model, absent[i])) for i in firsts])


def persisting(model: Model, absent: str | tuple[str, ...]) -> tuple[str, ...]:
    """The stages that persist, if some do and some do not. `absent` may be a column's text."""
    gone = absent.split(", ") if isinstance(absent, str) else absent
    left = tuple(stage for stage in model.stages if stage not in gone)
    return left if len(left) < len(model.stages) else ()
