"""The parser of the package `rdata`, kept within the reader's limits.

It gives a tree of inert records. Functions and promises in a file stay records, and never run.
"""

import warnings
from typing import Any

from rdata.parser import DEFAULT_ALTREP_MAP, RData, RObject, RObjectType

# The public function takes no limits, and would build any number of objects from a small file.
from rdata.parser._ascii import ParserASCII
from rdata.parser._binary import ParserBinary
from rdata.parser._xdr import ParserXDR

from lpafit.census import options as limits
from lpafit.common.errors import LpafitError

_PARSERS: dict[bytes, Any] = {b"X": ParserXDR, b"A": ParserASCII, b"B": ParserBinary}


def parse(name: str, stream: bytes, start: int) -> RData:
    """What R serialised. The letter at `start` tells the format."""

    class Bounded(_PARSERS[stream[start : start + 1]]):  # type: ignore[misc]
        items = 0

        def _parse_vector_value(self, *context: Any) -> list[RObject]:
            length = self.parse_int()
            self.items += max(length, 0)
            if self.items > limits.MAX_R_TEXTS:
                raise LpafitError(
                    f"{name} has more than {limits.MAX_R_TEXTS:,} cells of text, the limit for an "
                    "R file. Save the census alone, with its text as factors, or as CSV."
                )
            texts: dict[bytes | None, RObject] = {}
            items = (self.parse_R_object(*context) for _ in range(length))
            # Equal texts share one record, which is many times their own size.
            return [
                texts.setdefault(item.value, item) if item.info.type is RObjectType.CHAR else item
                for item in items
            ]

    body = memoryview(stream)[stream.index(b"\n", start) + 1 :]
    parser = Bounded(body, expand_altrep=False, altrep_constructor_dict=DEFAULT_ALTREP_MAP)
    with warnings.catch_warnings(action="ignore"):
        return parser.parse_all()  # type: ignore[no-any-return]


def resolved(name: str, item: RObject) -> RObject:
    """The object that a reference stands for, or that a compact form such as 1:100 does."""
    if item.info.type is RObjectType.REF and item.referenced_object:
        return item.referenced_object
    if item.info.type is not RObjectType.ALTREP:
        return item
    about, state, attributes = item.value
    form = resolved(name, about.value[0]).value.value
    if form.startswith(b"compact"):
        limits.check_size(name, int(state.value[0]), 1)
    else:
        inner = [resolved(name, part) for part in state.value]
        state = RObject(state.info, inner, None)
    if form == b"deferred_string":
        # Numbers that R has yet to turn into text; the reader labels them itself.
        return RObject(state.value[0].info, state.value[0].value, attributes)
    info, value = DEFAULT_ALTREP_MAP[form](state)
    return RObject(info, value, attributes)
