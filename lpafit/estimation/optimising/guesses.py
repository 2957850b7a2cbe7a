"""Starting values for a search, on whatever scale the counts have."""

import math

import numpy as np

from lpafit.engine.lanes import Floats
from lpafit.models.entries import Parameter

CANDIDATES = 768


def guesses(p: Parameter, ratio: float, count: float, rng: np.random.Generator) -> Floats:
    """Values for one parameter. Most scale as 1/count, 1 or count, but we are not told which.

    `ratio` is the data's typical count over the model's.
    """
    if math.isfinite(p.min) and math.isfinite(p.max) and p.max - p.min <= 10:
        return rng.uniform(p.min, p.max, CANDIDATES)
    anchor = float(np.clip(0.0, p.min, p.max))
    own = abs(p.start - anchor) or 1.0
    sizes = rng.choice([own, own, own / ratio, 0.3 / count, own * ratio, count], CANDIDATES)
    signs = [sign for sign, bound in ((-1, p.min), (1, p.max)) if bound != anchor]
    values = anchor + rng.choice(signs, CANDIDATES) * sizes * 10 ** rng.normal(0, 0.4, CANDIDATES)
    return np.clip(values, p.min, p.max)
