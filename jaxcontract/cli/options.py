"""The arguments and options that several commands share, and their checks."""

import inspect
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.models import ArgumentInfo, OptionInfo

from jaxcontract.system.errors import InputError


def argument(metavar: str, text: str) -> ArgumentInfo:
    """A positional argument, which the help page calls `metavar` and explains with `text`."""
    return typer.Argument(metavar=metavar, help=text)


def option(metavar: str, text: str, *names: str) -> OptionInfo:
    """An option that takes a value. Without `names`, it is named after its parameter."""
    return typer.Option(*names, metavar=metavar, help=text)


def flag(name: str, text: str) -> OptionInfo:
    """An option that takes no value, and has no --no-NAME beside it."""
    return typer.Option(name, help=text)


Assignments = Annotated[
    list[str] | None, argument("[NAME=VALUE]...", "Parameters, such as w=0.4 or risk=wsd.")
]
SettingsArguments = Annotated[
    list[str] | None,
    argument(
        "[FILE] [NAME=VALUES]...",
        "The settings: a sweep file (TOML) or a table (CSV, TSV, xlsx, Parquet), and parameters to "
        "cross with it. VALUES is 0.5, or 0.1,0.2, or 0.25:0.75:101 (from, to, count). "
        "With samples=N, ranges without a count are sampled.",
    ),
]
TypesOption = Annotated[int, option("N", "The number of types in each menu.")]
DeviceOption = Annotated[
    str | None,
    option("KIND", "Run on gpu or cpu, and fail if there is none. By default JAX chooses."),
]
OverwriteFlag = Annotated[bool, flag("--overwrite", "Replace the file of --out if it exists.")]

LogArgument = Annotated[
    Path, argument("LOG", "A table with a row for each period, or - for standard input.")
]
LogFileOption = Annotated[Path | None, option("FILE", "Take demand from the rows of this log.")]
_ScheduledOption = Annotated[str | None, option("COLUMN", "The log's column of scheduled demand.")]
_BurstyOption = Annotated[str | None, option("COLUMN", "The log's column of bursty demand.")]


@dataclass(kw_only=True)
class FormatOptions:
    """The options that say how a table was saved. Their names are keywords of every reader."""

    decimal: Annotated[
        str | None, option("MARK", "The decimal mark of the table, '.' or ',', if it is in doubt.")
    ] = None
    encoding: Annotated[
        str | None, option("NAME", "The encoding of a text file, such as cp1252.")
    ] = None
    sheet: Annotated[str | None, option("NAME", "The sheet of a workbook to read.")] = None


@dataclass(kw_only=True)
class LogOptions:
    """The options that name a log's columns, its order and its marks of a missing value."""

    scheduled: _ScheduledOption
    bursty: _BurstyOption
    by: Annotated[
        list[str] | None,
        option("COLUMN", "Split the log into a group for each value of this column. Repeatable."),
    ] = None
    time: Annotated[
        str | None,
        option("COLUMN", "The column that orders the log. By default its only column of dates."),
    ] = None
    no_time: Annotated[bool, flag("--no-time", "Keep the log in the order of its file.")] = False
    missing: Annotated[
        list[str] | None,
        option("MARK", "A text or number that marks a missing demand in the log. Repeatable."),
    ] = None

    def keywords(self) -> dict[str, Any]:
        """The keywords of `read_log` for the options that were given."""
        if self.time is not None and self.no_time:
            raise InputError("--time and --no-time contradict each other. Give one of them.")
        keywords = {
            "scheduled": self.scheduled,
            "bursty": self.bursty,
            "by": self.by or None,
            "time": False if self.no_time else self.time,
            "missing": self.missing or None,
        }
        return {name: value for name, value in keywords.items() if value is not None}


@dataclass(kw_only=True)
class OptionalLogOptions(LogOptions):
    """`LogOptions` for a command that also works without a log, and so requires no column."""

    scheduled: _ScheduledOption = None
    bursty: _BurstyOption = None


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Turn each parameter of a command whose type is a dataclass into an option for each field.

    Typer makes one option of each parameter, and cannot share a group of them among commands. So
    it is shown a signature with the fields in that parameter's place, and the wrapper gathers their
    values into the dataclass again. All of the command's parameters must be keyword-only.
    """
    groups: dict[str, Callable[..., object]] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation  # type: ignore[assignment]
            parameters += inspect.signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter)

    @wraps(command)
    def wrapper(**arguments: Any) -> None:
        for name, group in groups.items():
            fields = inspect.signature(group).parameters
            arguments[name] = group(**{field: arguments.pop(field) for field in fields})
        command(**arguments)

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def check_log_options(log: Path | None, options: Mapping[str, object]) -> None:
    """Refuse options for a log without --log, and --log without the names of its two columns.

    `options` has the value of each option under its name. One that is None was not given.
    """
    given = [name for name, value in options.items() if value is not None]
    if log is None and given:
        raise InputError(f"--{given[0]} applies to a log. Name one with --log FILE.")
    if log is not None and not ("scheduled" in given and "bursty" in given):
        raise InputError("Name the log's columns with --scheduled COLUMN and --bursty COLUMN.")


def keep_off_gpus(device: str | None) -> None:
    """For --device cpu, keep JAX from starting on the GPUs as well. They may be busy or broken."""
    if device == "cpu" and "jax" not in sys.modules:
        os.environ["JAX_PLATFORMS"] = "cpu"


def split_arguments(arguments: list[str] | None) -> tuple[Path | None, list[str]]:
    """Split a command's arguments into its file of settings, if any, and its NAME=VALUES."""
    arguments = arguments or []
    files = [argument for argument in arguments if _is_file_name(argument)]
    if len(files) > 1:
        raise InputError(
            f"Expected at most one file, but got {' and '.join(map(repr, files))}. Write each "
            "parameter as NAME=VALUES with no spaces, such as w=0.4,0.5."
        )
    assignments = [argument for argument in arguments if argument not in files]
    return (Path(files[0]) if files else None), assignments


def _is_file_name(argument: str) -> bool:
    """Whether an argument names a file or folder. One with an equals sign does if that exists."""
    if "=" not in argument:
        return True
    try:
        # Such as runs/c=0.2/prices.csv. A folder that is just named w=0.5 may be the output.
        path = Path(argument)
        return path.is_file() or (path.is_dir() and path.name != argument)
    except OSError:  # a long list of values is no name at all to the file system
        return False


def split_assignments(assignments: list[str] | None, hint: str = "") -> dict[str, str]:
    """The text of each NAME=VALUE under its name. The error for any other form ends in `hint`."""
    values = {}
    for assignment in assignments or ():
        name, equals_sign, value = assignment.partition("=")
        if not equals_sign:
            raise InputError(f"Expected NAME=VALUE, such as w=0.4, not {assignment!r}.{hint}")
        values[name] = value
    return values
