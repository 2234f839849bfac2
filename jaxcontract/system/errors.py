"""The errors that are meant for users. Each message names the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from numbers import Integral
from types import ModuleType

from jaxcontract.system.text import brief, quoted, shortened

_LONGEST_MESSAGE = 2000
"""The most characters of an error's message that are shown."""
_LONGEST_GUESSED = 200
"""The most characters of a word that `suggest` compares with each choice."""


class JaxcontractError(Exception):
    """The base class of the errors that the command line reports without a traceback.

    Example:
        >>> issubclass(jc.InputError, jc.JaxcontractError)
        True
    """

    def __str__(self) -> str:
        # A library's own error, quoted in ours, may echo a user's text of any length.
        return shortened(super().__str__(), _LONGEST_MESSAGE)


class InputError(JaxcontractError, ValueError):
    """Bad usage or input, refused before any work. The command line exits with status 2.

    Example:
        >>> try:
        ...     jc.sweep({"bursty_dof": 3})
        ... except jc.InputError as error:
        ...     print(error)
        Unknown parameter 'bursty_dof'. Did you mean 'bursty_df'?
    """


class OptionError(InputError):
    """A file cannot be read without one of the options for its encoding, decimal mark or sheet."""


class JobError(JaxcontractError, RuntimeError):
    """A well-formed job could not finish, as on a full disk. The command line exits with status 1.

    Example:
        >>> issubclass(jc.JobError, RuntimeError)
        True
    """


def suggest(word: object, choices: Iterable[str]) -> str:
    """Return a sentence that offers the choice nearest to `word`, or lists all if none is near."""
    choices = [choice for choice in choices if choice]
    nearest = get_close_matches(str(word)[:_LONGEST_GUESSED].lower(), choices, n=1)
    if nearest:
        return f"Did you mean {quoted(nearest[0])}?"
    return f"Choose from {', '.join(map(brief, choices))}."


def check_choice(name: str, word: object, choices: Iterable[str]) -> None:
    """Raise `InputError` unless `word` is one of the `choices` for the option `name`."""
    choices = list(choices)
    if not isinstance(word, str) or word not in choices:
        raise InputError(f"Unknown {name} {quoted(word)}. {suggest(word, choices)}")


def check_count(name: str, count: object, least: int, most: int, remedy: str = "") -> int:
    """Return the option `name` as an int, if its `count` is a whole number from `least` to `most`.

    Raises:
        InputError: It is not. The message ends with the `remedy`.
    """
    if isinstance(count, Integral) and not isinstance(count, bool) and least <= int(count) <= most:
        return int(count)
    message = f"{name} must be a whole number from {least:,} to {most:,}, not {quoted(count)}."
    raise InputError(f"{message} {remedy}".rstrip())


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module that only the given extra of this package installs.

    Raises:
        InputError: It is missing. The message begins with `purpose`, such as "Reading a workbook".
    """
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module}, which is not installed. Install jaxcontract with its "
            f"`{extra}` extra, or run: pip install {module}"
        ) from None
