"""Limits on the keys of a sweep file, checked before it is parsed.

Python's TOML parser takes time and memory that grow with the square of a key's dotted parts, and
about a kilobyte for each part.
"""

import re

from jaxcontract.system.errors import InputError

MOST_KEYS, MOST_KEY_PARTS = 10_000, 8

# No pattern goes back over its text, and a quote may stay open, so the search takes linear time.
_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?)"""
_DOT = r"[ \t]*+\.[ \t]*+"
_COMMENT = r"\#.*+"
_LONG_STRING = r""" "{3}(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5} | '{3}(?:[^']|'(?!''))*+'{0,5} """
_TOKEN = re.compile(
    rf"""{_COMMENT} | {_LONG_STRING}
    | (?P<key> = | ^[ \t]*+\[ )
    | {_PART} (?:{_DOT}{_PART}){{0,{MOST_KEY_PARTS - 1}}}+ (?P<more_parts> {_DOT}{_PART} )?
    """,
    re.VERBOSE | re.MULTILINE,
)


def check_keys(text: str) -> None:
    """Refuse TOML with more keys and tables, or a more deeply dotted key, than any sweep needs."""
    keys = 0
    for token in _TOKEN.finditer(text):
        if token.lastgroup == "more_parts":
            line = text.count("\n", 0, token.start()) + 1
            raise InputError(
                f"The key in line {line} has more than {MOST_KEY_PARTS} dotted parts, which is "
                "the limit. A key is a parameter's name, such as w or w.from."
            )
        keys += token.lastgroup == "key"
        if keys > MOST_KEYS:
            raise InputError(
                f"The file has more than {MOST_KEYS:,} keys, which is the limit. Give each "
                "parameter once, with a list of values, or put the settings in a table."
            )
