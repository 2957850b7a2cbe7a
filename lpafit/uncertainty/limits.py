"""The largest sizes that are taken on. More would only end when memory or patience does."""

from typing import TYPE_CHECKING

from lpafit.common.errors import LpafitError

if TYPE_CHECKING:  # the commands read these limits before they load the numerical libraries
    from lpafit.estimation.result import Fit

MOST_DRAWS = 1_000_000  # of the bootstrap or of MCMC
MOST_MOVES = 1_000_000  # of one walker
MOST_STEPS = 100_000  # of a forecast
MOST_PATHS = 1_000_000  # for each culture
MOST_NUMBERS = 100_000_000  # held at once
MOST_ROWS = 10_000_000  # of a table
MOST_WORK = 10_000_000_000  # steps of all paths


def check_draws(fit: "Fit", n: int, remedy: str) -> None:
    """Refuse more draws of this fit than can be held."""
    within(n * (fit._point.theta.size + fit._point.sigma.size), MOST_NUMBERS, "numbers", remedy)


def within(size: int, most: int, what: str, remedy: str) -> None:
    """Refuse a product of sizes that is over its limit."""
    if size > most:
        raise LpafitError(f"That would take {size:,} {what}, and the limit is {most:,}. {remedy}")
