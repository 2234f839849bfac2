"""The `jaxcontract` program: its list of commands, and how errors become an exit status."""

import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated, NoReturn

import typer

from jaxcontract._version import __version__
from jaxcontract.cli.bench import bench
from jaxcontract.cli.fit import fit
from jaxcontract.cli.market import simulate, solve
from jaxcontract.cli.menu import menu
from jaxcontract.cli.output import remark, show
from jaxcontract.cli.price_lists import evaluate, replay
from jaxcontract.cli.results import export, figures, plot, verify
from jaxcontract.cli.sweep import sweep
from jaxcontract.system.errors import InputError, JaxcontractError

COMMANDS = (
    solve,
    sweep,
    verify,
    export,
    plot,
    figures,
    simulate,
    fit,
    menu,
    evaluate,
    replay,
    bench,
)
"""The commands, in the order of the help page."""
_INTERRUPTED = (130, 143)
"""The exit statuses after SIGINT and SIGTERM."""

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,  # rich's help pages take three times as long to appear
    pretty_exceptions_enable=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in COMMANDS:
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        show(f"jaxcontract {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Capacity reservation contracts, solved in bulk.

    The exit status is 0 when the job finished, 1 when it failed or `verify` found a violation or
    nothing to check, and 2 for bad usage or input. With --strict, a row that is not ok gives 1 too.

    \b
    Example:
      jaxcontract sweep w=0.25:0.75:11 risk=db,wsd
    """


def main() -> NoReturn:
    """The entry point of the installed program: run the command line, and end the process."""
    # Importing and tracing make many objects and little garbage, so searching for it is wasted.
    gc.set_threshold(50_000)
    status = run()
    gc.freeze()  # which spares the last and longest search, on exit
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    if status in _INTERRUPTED:
        os._exit(status)  # or Python would wait for a thread that is still compiling
    sys.exit(status)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command line (by default the process's own) and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # labels come in any alphabet
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            # On Windows a name with brackets would be expanded as a pattern.
            program = typer.main.get_command(app)
            program.main(arguments, prog_name="jaxcontract", windows_expand_args=False)
    except KeyboardInterrupt:
        return 130
    except SystemExit as stop:
        return int(stop.code or 0)
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        remark(f"Error: {_explain(error)}")
        return 2 if isinstance(error, InputError) else 1
    return 0


def _show_warning(message: Warning | str, *where: object, **more: object) -> None:
    """Stands in for `warnings.showwarning`, to print a warning without its line of source."""
    remark(f"Warning: {message}")


def _explain(error: Exception) -> str:
    """The message for an error that ended a command. An unexpected one asks for a report."""
    if isinstance(error, JaxcontractError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return (
            "Out of memory. Ask for fewer rows or types, or write a sweep to a folder with --out."
        )
    return (
        f"{type(error).__name__}: {error}\nThis is a fault in jaxcontract. To report it, run the "
        "command again with PYTHONDEVMODE=1, which shows where it happened."
    )
