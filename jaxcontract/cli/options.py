"""Arguments and options that several commands share."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer.models import OptionInfo

from jaxcontract.system.errors import InputError


def option(metavar: str | None, text: str, *names: str) -> OptionInfo:
    return typer.Option(*names, metavar=metavar, help=text)


def flag(name: str, text: str) -> OptionInfo:
    return option(None, text, name)


Assignments = Annotated[
    list[str] | None,
    typer.Argument(metavar="[NAME=VALUE]...", help="Parameters, such as w=0.4 or risk=wsd."),
]
Types = Annotated[int, option("N", "Types in each menu.")]
Device = Annotated[
    str | None, option("KIND", "gpu or cpu, and fail without one. By default JAX chooses.")
]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A folder written by `sweep --out`.")]

Decimal = Annotated[
    str | None, option("MARK", "The decimal mark of a table, '.' or ',', where in doubt.")
]
Encoding = Annotated[str | None, option("NAME", "The encoding of a text file, such as cp1252.")]
Sheet = Annotated[str | None, option("NAME", "The sheet of a workbook to read.")]

By = Annotated[
    list[str] | None, option("COLUMN", "Make a group for each value. May be given again.")
]
Time = Annotated[str | None, option("COLUMN", "What orders a log. By default its column of dates.")]
NoTime = Annotated[bool, flag("--no-time", "Keep a log in the order of its file.")]
Missing = Annotated[
    list[str] | None, option("MARK", "It stands for a missing demand. May be given again.")
]
Overwrite = Annotated[bool, flag("--overwrite", "Replace the file of --out.")]


def keep_to(device: str | None) -> None:
    """For --device cpu, keep JAX from starting on the GPUs as well. They may be busy or broken."""
    if device == "cpu" and "jax" not in sys.modules:
        os.environ["JAX_PLATFORMS"] = "cpu"


def split_arguments(arguments: list[str] | None) -> tuple[Path | None, list[str]]:
    """The file of settings, if there is one, and the NAME=VALUES that go with it."""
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
    if "=" not in argument:
        return True
    try:
        # Such as runs/c=0.2/prices.csv. A folder that is just named w=0.5 may be the output.
        path = Path(argument)
        return path.is_file() or (path.is_dir() and path.name != argument)
    except OSError:  # a long list of values is no name at all to the file system
        return False


def pairs(assignments: list[str] | None, hint: str = "") -> dict[str, str]:
    for assignment in assignments or ():
        if "=" not in assignment:
            raise InputError(f"Expected NAME=VALUE, such as w=0.4, not {assignment!r}.{hint}")
    return dict(assignment.partition("=")[::2] for assignment in assignments or ())
