"""Drawing the sections in a second process, while the first goes on with the analysis.

Drawing holds the interpreter's lock, so a thread would not do. A section is made from the analysis
as it stood when the section was started, whoever makes it, so the page is the same either way.
"""

import atexit
import contextlib
import gc
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import replace

from lpafit.engine.workers import Pool
from lpafit.models.system import System
from lpafit.output.attempts import reason
from lpafit.output.drawing.portraits import phase_portrait
from lpafit.output.findings.found import Analysis
from lpafit.output.reporting import pieces
from lpafit.output.reporting.pieces import Piece
from lpafit.studies.processes import second_process

Build = Callable[[Analysis], list[Piece]]


class Drafts:
    """The sections that have been started, by name."""

    def __init__(self, helper: Executor | None) -> None:
        self._helper = helper
        self._started: dict[str, tuple[Build, Analysis]] = {}
        self._sent: dict[str, Future[list[Piece]]] = {}

    def start(self, name: str, build: Build, found: Analysis) -> None:
        parts = {key: dict(getattr(found, key)) for key in ("results", "failures", "skipped")}
        self._started[name] = build, replace(found, **parts)  # type: ignore[arg-type]
        if self._helper is not None:
            with contextlib.suppress(Exception):  # what cannot be sent is made here
                # Pickled now, since the executor would do it while the analysis changes.
                self._sent[name] = self._helper.submit(_sent, build, pickle.dumps(found))

    def finish(self, pool: Pool) -> dict[str, list[Piece]]:
        """Every section. The helper works from the first, and this process from the last."""
        made = {}
        with pool.bar("Drawing", len(self._started)) as advance:
            for name, task in reversed(self._started.items()):
                if name in self._sent and not self._sent[name].cancel():
                    with contextlib.suppress(Exception):
                        made[name] = self._sent[name].result()
                if name not in made:
                    made[name] = _made(*task)
                advance()
        return made


@contextlib.contextmanager
def drafting(pool: Pool) -> Iterator[Drafts]:
    """Drafts with a helper, if the pool has a core for one."""
    with second_process(pool, _rehearse) as helper:
        yield Drafts(helper)


def _made(build: Build, found: Analysis) -> list[Piece]:
    try:
        with pieces.worded(found.words):
            return build(found)
    except Exception as error:  # the other sections are still worth having
        return pieces.notes([f"This section could not be made. {reason(error)}"])


def _sent(build: Build, found: bytes) -> list[Piece]:
    return _made(build, pickle.loads(found))


def _rehearse() -> None:
    """Draw an attractor, which loads matplotlib and the drivers that all models' dynamics use.

    With an empty cache, those are so compiled while the first process compiles the fit.
    """
    gc.set_threshold(200_000)  # as in `cli.app.main`
    atexit.register(gc.freeze)
    system = System("ricker", {"b": 9, "c": 1}, noise="environmental", sigma=0.01)
    pieces.picture("", pieces.plotted(phase_portrait, system))
