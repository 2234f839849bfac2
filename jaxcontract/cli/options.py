"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from jaxcontract.errors import InputError

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A folder written by `sweep --out`.")]

Decimal = Annotated[
    str | None,
    typer.Option(metavar="MARK", help="The decimal mark of a table, '.' or ',', where in doubt."),
]
Encoding = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The encoding of a text file, such as cp1252."),
]
Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="The sheet of a workbook to read.")]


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
