"""What the commands share: options, and printing."""

import contextlib
import json
import logging
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from lpafit.common.errors import LpafitError
from lpafit.common.files import PathLike, write_file
from lpafit.common.text import plain

JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]
SeedOption = Annotated[int | None, typer.Option(help="Seed of the random numbers.")]
WorkersOption = Annotated[int | None, typer.Option(help="Threads to use; all cores if not given.")]
ProcessesOption = Annotated[
    int | None, typer.Option(help="Processes to use; all cores if not given.")
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run long work on this Dask scheduler.")
]


def note(message: str) -> None:
    """Tell the user something that is no part of the result."""
    sys.stdout.flush()  # so that the two keep their order in one log
    print("\n".join(map(plain, message.split("\n"))), file=sys.stderr)


def print_json(result: Any) -> None:
    """Print strict JSON; see `jsonable`."""
    from lpafit.common.export import jsonable

    print(json.dumps(jsonable(result), indent=2, allow_nan=False))


def print_csv(text: str) -> None:
    """Print a table that is meant for a file: as UTF-8, whatever the console's code page."""
    if not sys.stdout.isatty() and hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    sys.stdout.write(text)


def write(path: PathLike, content: str | bytes) -> None:
    """Write a file, and say so."""
    write_file(path, content)
    note(f"Wrote {path}.")


def save_result(result: Any, path: Path) -> None:
    """Save a Fit or Draws, and say so."""
    from lpafit.output import storage

    storage.save(result, path)
    note(f"Saved {path}.")


def export_tables(results: dict[str, Any], folder: Path, inputs: list[Any]) -> None:
    """Write every table of the results, and say so."""
    from lpafit.output import records

    note(f"Wrote {records.export(results, folder, inputs)} tables to {folder}.")


def deliver(*writes: Callable[[], object], failures: list[str]) -> None:
    """Try every write, though another has failed; then raise these failures and the earlier."""
    failures = list(failures)
    for attempt in writes:
        try:
            attempt()
        except LpafitError as error:
            failures.append(str(error))
    if failures:
        raise LpafitError("\n".join(failures))


@contextlib.contextmanager
def executor_at(scheduler: str | None) -> Iterator[Any]:
    """The executor of the Dask scheduler at that address, or None for local threads."""
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise LpafitError("--scheduler needs Dask. Install lpafit with its `dask` extra.") from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise LpafitError(
            f"No Dask scheduler answers at {scheduler} ({error}). Start one, or leave "
            "--scheduler out."
        ) from None
    # Dask logs a traceback for each call that a lost scheduler fails, even after its client has
    # been closed, and some of its loggers have levels of their own. We say it once, in words.
    for name in list(logging.root.manager.loggerDict):
        if name.partition(".")[0] in ("distributed", "tornado", "concurrent", "asyncio"):
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    try:
        with contextlib.suppress(OSError):
            if not client.nthreads():
                note(f"The scheduler at {scheduler} has no workers yet. Waiting for one.")
        yield client.get_executor(pure=False)
    finally:
        with contextlib.suppress(OSError):
            client.close(timeout=5)
