"""The package's error and warning."""

import sys
import warnings


class LpafitError(ValueError):
    """A mistake that the user can mend. The message names the cause, the place and the remedy."""


class WorkersLost(LpafitError):
    """The executor, or its scheduler, went away before the work was done."""


class LpafitWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it or something to know about it."""


def warn(message: str) -> None:
    """Issue an LpafitWarning that points at the user's line, however deep we are."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("lpafit."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, LpafitWarning, stacklevel=level)
