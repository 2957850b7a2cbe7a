"""Running the parts of an analysis so that one that fails does not cost the others."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from lpafit.common.errors import WorkersLost
from lpafit.studies.arguments import reason

__all__ = ["Attempts", "reason"]


@dataclass(eq=False, kw_only=True)
class Attempts:
    """By name: the result of each part, or else the reason why there is none."""

    results: dict[str, Any] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    lost: str = ""  # why the executor stopped working, if it did

    def attempt(self, name: str, work: Callable[..., Any], *given: Any, **options: Any) -> None:
        try:
            self.results[name] = work(*given, **options)
        except Exception as error:  # whatever it is, the other parts are still worth having
            self.failures[name] = reason(error)
            if isinstance(error, WorkersLost):
                self.lost = self.lost or str(error)
