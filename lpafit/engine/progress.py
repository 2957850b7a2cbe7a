"""Progress bars: rich's in a terminal, and a plain HTML one in a notebook."""

import contextlib
import html
import time
from collections.abc import Callable, Iterator
from importlib import import_module

_NOTEBOOK_INTERVAL = 0.3  # seconds between redraws


def show(
    label: str, total: int | None, *, notebook: bool
) -> contextlib.AbstractContextManager[Callable[[], None]]:
    """A bar of `total` steps (None: unknown) that goes away when the work ends."""
    return _in_notebook(label, total) if notebook else _in_terminal(label, total)


@contextlib.contextmanager
def _in_terminal(label: str, total: int | None) -> Iterator[Callable[[], None]]:
    from rich import console, progress

    screen = console.Console(stderr=True)
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=screen,
        transient=screen.is_terminal,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(label, total=total)
        yield lambda: bar.advance(task)


@contextlib.contextmanager
def _in_notebook(label: str, total: int | None) -> Iterator[Callable[[], None]]:
    # rich's bar needs ipywidgets in a notebook; a display handle needs nothing.
    ipython = import_module("IPython.display")
    done, drawn = 0, time.monotonic()

    def picture() -> object:
        state = f' value="{done}" max="{total}"' if total else ""
        return ipython.HTML(f"{html.escape(label)} <progress{state}></progress>")

    def advance() -> None:
        nonlocal done, drawn
        done += 1
        if handle and time.monotonic() - drawn > _NOTEBOOK_INTERVAL:
            handle.update(picture())
            drawn = time.monotonic()

    handle = ipython.display(picture(), display_id=True)
    try:
        yield advance
    finally:
        if handle:
            handle.update(ipython.HTML(""))
