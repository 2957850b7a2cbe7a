"""The `lpafit` program: its commands, and how a mistake reaches the user."""

import atexit
import gc
import logging
import os
import sys
import warnings
from importlib import import_module
from typing import Annotated, Any

import typer

from lpafit._version import __version__
from lpafit.cli.channels import guarded
from lpafit.cli.common import note
from lpafit.cli.options.groups import with_groups
from lpafit.common.errors import LpafitError, LpafitWarning
from lpafit.common.files import reason

COMMANDS = (
    *("report", "fit", "choose", "check", "survey", "plan"),
    *("simulate", "dynamics", "models", "datasets", "reproduce"),
)
_INTERRUPTED = 130

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _name in COMMANDS:
    app.command(_name)(with_groups(import_module(f"lpafit.cli.commands.{_name}").command))


def _version(asked: bool) -> None:
    if asked:
        print(f"lpafit {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Fit stochastic population maps to censuses: which model, how sure, and is it chaos?"""


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    note(f"{'Note' if issubclass(category, LpafitWarning) else category.__name__}: {message}")


def main(arguments: list[str] | None = None) -> None:
    """Run a command and exit: with status 2 after a user's mistake, and 130 after Ctrl-C."""
    if arguments is None:
        # Importing makes a million objects that are never garbage. Sweeping them over and over, and
        # once more at exit, would take a fifth of a short run.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    with guarded() as out:
        status = _run(arguments)
        out.flush()
        if isinstance(out.failure, BrokenPipeError):
            status = status or 1  # the reader, such as `head`, has had enough
        elif out.failure:
            note(f"Error: Cannot write to standard output: {reason(out.failure)}.")
            status = 2
        if status == _INTERRUPTED and arguments is None:
            # Python would wait for a worker thread that is compiling, which takes many seconds.
            sys.stderr.flush()
            os._exit(_INTERRUPTED)
    sys.exit(status)


def _run(arguments: list[str] | None) -> int | str | None:
    """The command's exit status."""
    log, handler = logging.getLogger("lpafit"), _Notes()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            app(arguments, prog_name="lpafit")
    except LpafitError as error:
        note(f"Error: {error}")
        return 2
    except SystemExit as stop:
        return stop.code
    finally:
        log.removeHandler(handler)
    return 0
