"""A profile likelihood, with its interval."""

from typing import Any

import numpy as np

from lpafit.common.checks import instance
from lpafit.estimation.inference.profiles import Profile
from lpafit.output.drawing import style
from lpafit.output.drawing.style import BLUE, GREY, INK, SKY, literal


def profile(result: Profile, *, ax: Any = None) -> Any:
    """A profile likelihood, with each piece of the interval that it gives."""
    instance("result", result, Profile)
    ax, table = style.single(ax, (5, 3.4)), result.table
    critical = result.critical
    for ends in np.clip(result.pieces.to_numpy(), table["value"].min(), table["value"].max()):
        band = ax.axvspan(*ends, color=SKY, alpha=0.25, linewidth=0)
    ax.axhline(critical, color=GREY, linestyle="--", linewidth=1)
    ax.plot(table["value"], table["deviance"].clip(upper=1e3 * critical), color=BLUE)
    [best] = ax.plot(result.estimate, 0, "o", color=INK, clip_on=False)
    ax.set(xlabel=style.sourced(literal(result.name), result._title), ylim=(0, 2 * critical))
    ax.set_ylabel("twice the drop in log-likelihood")
    ax.locator_params("x", nbins=5)
    style.key(ax, [(best, "estimate"), (band, f"{100 * (1 - result.alpha):g}% interval")])
    return ax
