"""Seeds, workers and progress.

Long work is cut into chunks that depend on the problem alone, each with its own stream of random
numbers. Who runs a chunk, and when, therefore cannot change a result. Keep a chunk well under a
second: compiled code cannot be interrupted, so that is how long Ctrl-C takes.
"""

import contextlib
import numbers
import os
import secrets
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from lpafit.common.checks import switch, whole
from lpafit.common.errors import LpafitError, WorkersLost

T = TypeVar("T")

_POLL = 0.2  # seconds; on Windows a wait without a timeout is deaf to Ctrl-C
_REMOTE_QUEUE = 64
MOST_WORKERS = 1_024


def resolve_seed(seed: int | None) -> int:
    """The user's seed, or a fresh one for the result to record."""
    if seed is None:
        return secrets.randbelow(2**31)
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise LpafitError(f"seed must be a whole number, 0 or more, not {seed!r}.")
    return int(seed)


def stream(seed: int, *chunk: int) -> np.random.Generator:
    """The random numbers of one chunk: the child that `SeedSequence.spawn` gives at that place."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=chunk)))


def spans(n: int, size: int) -> list[slice]:
    """0..n in consecutive pieces of at most `size`."""
    return [slice(first, min(first + size, n)) for first in range(0, n, size)]


@dataclass(frozen=True)
class Pool:
    """The `workers`, `executor` and `progress` arguments of a public function."""

    workers: int | None = None
    executor: Executor | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            whole("workers (--workers)", self.workers, most=MOST_WORKERS)
        if self.progress is not None:
            switch("progress", self.progress)
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise LpafitError(
                "executor must be a concurrent.futures executor (for Dask, client.get_executor())."
            )

    def map(self, task: Callable[..., T], chunks: Iterable[tuple[Any, ...]], label: str) -> list[T]:
        """`task(*chunk)` for every chunk, in order, under a progress bar."""
        chunks = list(chunks)
        with self.bar(label, len(chunks)) as advance:
            return list(self.each(task, chunks, advance))

    def each(
        self,
        task: Callable[..., T],
        chunks: list[tuple[Any, ...]],
        advance: Callable[[], None] = lambda: None,
    ) -> Iterator[T]:
        """Yield `task(*chunk)` in order, holding only a few results at a time.

        `task` is a module-level function and the chunks can be pickled. Pass a Model, never a
        Kernel: a worker in another process builds its own. A task leaves its arguments unchanged.
        """
        threads = min(int(self.workers or _cores()), len(chunks))
        if self.executor is None and threads <= 1:
            for chunk in chunks:
                yield task(*chunk)
                advance()
            return
        executor: Any = self.executor or ThreadPoolExecutor(threads)
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor()
        ahead = 2 * threads if self.executor is None else max(_REMOTE_QUEUE, 2 * threads)
        waiting, running = deque(chunks), deque[Future[T]]()
        try:
            while waiting or running:
                try:
                    while waiting and len(running) < ahead and _connected(executor):
                        running.append(executor.submit(task, *waiting[0]))
                        waiting.popleft()
                    result = _result(running, executor)
                except Exception as error:
                    if self.executor is None or not _is_loss(error, executor):
                        raise
                    done = len(chunks) - len(waiting) - len(running)
                    raise _lost(executor, error, done, len(chunks)) from None
                yield result
                running.popleft()
                advance()
        finally:
            # Dask would wait for an answer to each cancellation.
            for future in running if _connected(executor) else ():
                future.cancel()
            if self.executor is None:
                executor.shutdown(wait=False)

    @contextlib.contextmanager
    def bar(self, label: str, total: int | None) -> Iterator[Callable[[], None]]:
        """A progress bar on standard error or in a notebook; call what it yields to advance it."""
        shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
        notebook = hasattr(shell, "kernel")
        watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
        if total == 1 or not (watched if self.progress is None else self.progress):
            yield lambda: None
            return
        from lpafit.engine.progress import show

        with show(label, total, notebook=notebook) as advance:
            yield advance


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _connected(executor: Any) -> bool:
    """False once a Dask client has lost its scheduler: its futures may then never end."""
    return bool(getattr(getattr(executor, "_client", None), "status", "running") == "running")


def _result(running: deque[Future[T]], executor: Any) -> T:
    """That of the oldest future."""
    while not (running and running[0].done()):
        if not _connected(executor):
            raise ConnectionError
        with contextlib.suppress(TimeoutError):
            running[0].exception(_POLL)
    return running[0].result()


def _is_loss(error: Exception, executor: Any) -> bool:
    """Whether the error is the executor's own, and not a task's."""
    if isinstance(error, BrokenExecutor | CancelledError) or not _connected(executor):
        return True
    return type(error).__module__.startswith("distributed.")


def _lost(executor: Any, error: Exception, done: int, total: int) -> WorkersLost:
    who = "The executor's workers"
    if hasattr(executor, "_client"):
        who = "Dask's workers" if type(error).__name__ == "KilledWorker" else "The Dask scheduler"
    return WorkersLost(
        f"{who} went away, with {done:,} of {total:,} pieces of this work done. Start it again "
        "with the same seed, which gives the same result; without executor (--scheduler) it runs "
        "on this computer."
    )
