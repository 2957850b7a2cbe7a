"""Ctrl-C that is not lost.

Python cannot raise an exception out of a function that C has called back, as LLVM does while it
emits code. It prints "Exception ignored" and carries on, and the user must press the keys again.
"""

import _thread
import functools
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

_AGAIN = 0.05  # seconds, by when the callback has returned


def interruptible(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, but a KeyboardInterrupt that is ignored inside it is raised again a moment later,
    or when it ends if that is sooner."""

    @functools.wraps(function)
    def guarded(*args: Any, **kwargs: Any) -> T:
        if threading.current_thread() is not threading.main_thread():
            return function(*args, **kwargs)
        previous = sys.unraisablehook
        presses: list[threading.Timer] = []

        def press_again(ignored: Any) -> None:
            if issubclass(ignored.exc_type, KeyboardInterrupt):
                presses.append(threading.Timer(_AGAIN, _thread.interrupt_main))
                presses[-1].start()
            else:
                previous(ignored)

        sys.unraisablehook = press_again
        try:
            return function(*args, **kwargs)
        finally:
            sys.unraisablehook = previous
            for press in presses:
                press.cancel()
            if presses:
                raise KeyboardInterrupt from None

    return guarded
