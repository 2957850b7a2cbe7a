"""A row of `lpafit reproduce`, and how it gets its verdict."""

from typing import Any, NamedTuple

import numpy as np

from lpafit.engine.workers import Pool

AGREES, DIFFERS, FAILS, SKIPPED = "agrees", "known difference", "FAILS", "skipped"


class Setting(NamedTuple):
    """What every paper's rows are computed with."""

    seed: int
    pool: Pool


class Row(NamedTuple):
    """One published figure beside ours."""

    quantity: str
    published: str
    computed: str
    verdict: str
    tolerance: str = ""
    reason: str = ""


def _decimals(printed: str) -> np.ndarray:
    """The place of the last digit of each number in '10.45, 2.952e-4'."""
    parts = [number.strip().partition("e") for number in printed.split(",")]
    return np.array([len(digits.partition(".")[2]) - int(power or 0) for digits, _, power in parts])


def _shown(printed: str, computed: Any) -> str:
    """Our numbers, with one digit more than the paper's."""
    values = np.ravel(computed)
    places = np.resize(_decimals(printed), len(values))
    return ", ".join(f"{x:z.{max(n + 1, 0)}f}" for x, n in zip(values, places, strict=True))


def _close(printed: str, computed: Any, tolerance: Any) -> bool:
    wanted, values = np.array(printed.split(","), float), np.ravel(computed)
    return wanted.shape == values.shape and bool((np.abs(values - wanted) <= tolerance).all())


def number(quantity: str, published: str, computed: Any, within: float | None = None) -> Row:
    """Numbers that must round to the published ones, or lie `within` that much of them."""
    tolerance = 0.5 * 10.0 ** -_decimals(published) if within is None else within
    verdict = AGREES if _close(published, computed, tolerance) else FAILS
    allowed = "every digit" if within is None else f"{within:g}"
    return Row(quantity, published, _shown(published, computed), verdict, allowed)


def words(quantity: str, published: str, computed: str) -> Row:
    """A finding that must be the published one, word for word."""
    return Row(quantity, published, computed, AGREES if computed == published else FAILS, "exact")


def bound(quantity: str, published: str, computed: float, low: float, high: float) -> Row:
    """A number of which the paper speaks only in words, and the range that we take them to mean."""
    verdict = AGREES if low <= computed <= high else FAILS
    return Row(quantity, published, f"{computed:.4g}", verdict, f"from {low:g} to {high:g}")


def differs(
    quantity: str, published: str, computed: Any, checked: str, within: float, reason: str
) -> Row:
    """Numbers that are not the paper's, and must be those `checked` by a separate calculation."""
    verdict = DIFFERS if _close(checked, computed, within) else FAILS
    allowed = f"{within:g} of {checked}"
    return Row(
        quantity=quantity,
        published=published,
        computed=_shown(checked, computed),
        verdict=verdict,
        tolerance=allowed,
        reason=reason,
    )


def skipped(quantity: str, published: str, reason: str) -> Row:
    """A figure that could not be tried."""
    return Row(
        quantity=quantity,
        published=published,
        computed="",
        verdict=SKIPPED,
        tolerance="",
        reason=reason,
    )
