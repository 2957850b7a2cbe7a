"""Worker processes, for work that is thousands of small fits.

Most of a small fit is Python, so threads would only take turns at the interpreter's lock.
"""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import types
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from dataclasses import replace
from typing import Any

from lpafit.common.errors import LpafitWarning
from lpafit.engine.workers import Pool, _cores

_WORTH = 150  # plain fits: about as long as a process takes to load the package
_MOST = 61  # the limit of Windows


class _Processes(ProcessPoolExecutor):
    """Processes that do not run the user's script again, so that it needs no main guard."""

    def submit(self, *task: Any, **options: Any) -> Future[Any]:  # type: ignore[override]
        # A process is started here, and would import whatever module is __main__ now.
        script, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
        try:
            with _ctrl_c_deferred():
                return super().submit(*task, **options)
        finally:
            sys.modules["__main__"] = script


@contextlib.contextmanager
def _ctrl_c_deferred() -> Iterator[None]:
    """A process that is started meanwhile stays deaf to Ctrl-C while it loads the package."""
    if not hasattr(signal, "pthread_sigmask"):  # Windows
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _prepare() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    warnings.simplefilter("ignore", LpafitWarning)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@contextlib.contextmanager
def in_processes(pool: Pool, fits: float) -> Iterator[Pool]:
    """The pool for as much work as that many plain fits: the user's executor, processes, or else
    this thread alone. Warnings are silenced, since a result's notes say the same with a name."""
    workers = int(min(pool.workers or _cores(), fits // _WORTH, _MOST))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LpafitWarning)
        if pool.executor is not None:
            yield pool
        elif workers < 2 or multiprocessing.current_process().daemon:
            yield replace(pool, workers=1)
        else:
            with _spawned(workers) as executor:
                yield replace(pool, workers=workers, executor=executor)


@contextlib.contextmanager
def second_process(pool: Pool, first: Callable[[], None]) -> Iterator[Executor | None]:
    """One process beside this, already at its `first` task; or None if there can be none."""
    with contextlib.ExitStack() as stack:
        helper = None
        if (pool.workers or _cores()) > 1 and not multiprocessing.current_process().daemon:
            with contextlib.suppress(OSError, NotImplementedError):
                executor = stack.enter_context(_spawned(1))
                executor.submit(first)
                helper = executor
        yield helper


@contextlib.contextmanager
def _spawned(workers: int) -> Iterator[Executor]:
    # A fork would copy the locks of other threads, held for ever.
    executor = _Processes(workers, multiprocessing.get_context("spawn"), _prepare)
    started = executor._processes
    try:
        yield executor
    except BaseException:
        for process in list(started.values()):
            process.terminate()
        raise
    finally:
        executor.shutdown(cancel_futures=True)
