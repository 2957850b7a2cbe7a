"""How an option is typed at the command line, declared beside the option itself."""

from typing import Any, Literal, NamedTuple

from lpafit.common.errors import LpafitError


class Flag(NamedTuple):
    """Annotates a field of a class of options; each command that takes the class gets the flag."""

    name: str
    metavar: str | None
    help: str
    # "names" is A,B or none, and "numbers" 1,2. These may be repeated: "texts", "pairs" (NAME=TEXT)
    # and "values" (NAME=NUMBERS).
    form: Literal[
        "text", "number", "whole", "switch", "names", "numbers", "texts", "pairs", "values"
    ] = "text"


def pairs(option: str, given: list[str] | None) -> dict[str, str]:
    """The NAME=VALUE arguments of a repeated option."""
    found: dict[str, str] = {}
    for item in given or []:
        name, sign, value = item.partition("=")
        if not sign or not name.strip():
            raise LpafitError(f"{option} takes NAME=VALUE, not {item!r}.")
        if name.strip() in found:
            raise LpafitError(f"{option} gives {name.strip()!r} twice. Keep one.")
        found[name.strip()] = value.strip()
    return found


def names(text: str) -> list[str]:
    """The names in 'L,P'; 'none' has none."""
    return [] if text == "none" else [name.strip() for name in text.split(",")]


def numbers(option: str, text: str) -> list[float]:
    """The numbers in '1.6,1.6,0.4'."""
    try:
        return [float(part) for part in text.strip("[]() ").split(",")]
    except ValueError:
        raise LpafitError(
            f"{option}: {text!r} is not a number, or numbers with commas between them."
        ) from None


def values(option: str, given: list[str] | None) -> dict[str, Any]:
    """NAME=NUMBER arguments; NAME=1,2,3 gives a list."""
    lists = {name: numbers(f"{option} {name}", text) for name, text in pairs(option, given).items()}
    return {name: found if len(found) > 1 else found[0] for name, found in lists.items()}
