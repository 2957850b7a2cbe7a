"""How an option is typed at the command line, declared beside the option itself."""

from typing import Literal, NamedTuple


class Flag(NamedTuple):
    """Annotates a field of a class of options; each command that takes the class gets the flag."""

    name: str
    metavar: str | None
    help: str
    # "names" is A,B or none. "pairs" is NAME=TEXT and "values" NAME=NUMBERS; both may be repeated.
    form: Literal["text", "number", "switch", "names", "pairs", "values"] = "text"
