"""Ctrl-C that is not lost.

Python cannot raise an exception out of a function that C has called back, as LLVM does while it
emits code. It prints "Exception ignored" and carries on, and the user must press the keys again.
"""

import functools
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


def interruptible(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, but a KeyboardInterrupt that was ignored inside it is raised when it ends."""

    @functools.wraps(function)
    def guarded(*args: Any, **kwargs: Any) -> T:
        if threading.current_thread() is not threading.main_thread():
            return function(*args, **kwargs)
        previous, pressed = sys.unraisablehook, False

        def remember(ignored: Any) -> None:
            nonlocal pressed
            if issubclass(ignored.exc_type, KeyboardInterrupt):
                pressed = True
            else:
                previous(ignored)

        sys.unraisablehook = remember
        try:
            return function(*args, **kwargs)
        finally:
            sys.unraisablehook = previous
            if pressed:
                raise KeyboardInterrupt from None

    return guarded
