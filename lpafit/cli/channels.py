"""Standard output and error that may be full or closed, without that costing the work."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from typing import Any


class Channel:
    """A stream that keeps its first failure, so that a command goes on to write its files."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def isatty(self) -> bool:
        return self._stream is not None and bool(self._stream.isatty())

    def write(self, text: str) -> int:
        if not isinstance(text, str):
            # This is how the parser of options tells a text stream from a binary one.
            raise TypeError("write() takes text")
        if self._stream is not None:
            self._try(self._stream.write, text)
        elif text:
            self.failure = OSError(errno.EBADF, "It is closed")
        return len(text)

    def flush(self) -> None:
        if self._stream is not None:
            self._try(self._stream.flush)

    def _try(self, action: Any, *arguments: str) -> None:
        if self.failure:
            return
        try:
            action(*arguments)
        except OSError as error:
            self.failure = error
            # Python flushes once more at exit, and would complain again.
            with contextlib.suppress(OSError, ValueError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())


# `print` holds no reference to its stream, so a thread that is still printing after Ctrl-C would
# crash the interpreter if the Channel were freed.
_kept: list[Channel] = []


@contextlib.contextmanager
def guarded() -> Iterator[Channel]:
    """Put a Channel in place of both streams, and yield that of standard output."""
    for stream in (sys.stdout, sys.stderr):
        # A console in a legacy code page cannot show every culture's name.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    out: Any = Channel(sys.stdout)
    errors: Any = Channel(sys.stderr)
    _kept[:] = out, errors
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(errors):
        try:
            yield out
        finally:
            out.flush()
