"""Checks of arguments, worded the same way everywhere."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any, TypeVar

from lpafit.common.errors import LpafitError
from lpafit.common.text import listing

T = TypeVar("T")


def suggestion(given: object, choices: Iterable[object]) -> str:
    """A sentence that names the closest choice, if one is close, and lists them all."""
    names = [str(choice) for choice in choices]
    close = difflib.get_close_matches(str(given), names, n=1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    return f"{hint}Choose from: {listing(names, most=30) or 'nothing'}."


def one_of(what: str, given: Any, choices: Iterable[T]) -> T:
    """Return `given` if it is among `choices`."""
    options = list(choices)
    if not isinstance(given, str | numbers.Number) or given not in options:
        raise LpafitError(f"Unknown {what} {given!r}. {suggestion(given, options)}")
    return options[options.index(given)]  # type: ignore[arg-type]


def number(what: str, given: Any, *, least: float = -math.inf, most: float = math.inf) -> float:
    """Return `given` as a finite float within the limits."""
    if isinstance(given, bool) or not isinstance(given, numbers.Real):
        raise LpafitError(f"{what} must be a number, not {given!r}.")
    if not abs(given) < 1e308:  # type: ignore[operator]
        raise LpafitError(f"{what} must be a finite number, not {given}.")
    value = float(given)
    if value < least:
        raise LpafitError(f"{what} must be at least {least:g}, not {value:g}.")
    if value > most:
        raise LpafitError(f"{what} must be at most {most:,.12g}, not {value:,.12g}.")
    return value


def whole(what: str, given: Any, *, least: int = 1, most: float = math.inf) -> int:
    """Return `given` as an int within the limits; 1e4 counts as whole."""
    if not number(what, given, least=least, most=most).is_integer():
        raise LpafitError(f"{what} must be a whole number, not {given}.")
    return int(given)


def switch(what: str, given: Any) -> bool:
    """Return `given` if it is True or False. A number there was meant for another argument."""
    if type(given).__name__ not in ("bool", "bool_"):
        raise LpafitError(f"{what} must be True or False, not {given!r}.")
    return bool(given)


def share(what: str, given: Any) -> float:
    """Return `given` as a float strictly between 0 and 1."""
    value = number(what, given)
    if not 0 < value < 1:
        raise LpafitError(f"{what} must lie between 0 and 1 (such as 0.05), not {value:g}.")
    return value


def instance(what: str, given: Any, *kinds: type) -> None:
    """Refuse `given` unless it is of one of the classes."""
    if not isinstance(given, kinds):
        wanted = " or a ".join(kind.__name__ for kind in kinds)
        raise LpafitError(f"{what} must be a {wanted}, not a {type(given).__name__}.")
