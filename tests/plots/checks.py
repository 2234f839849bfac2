"""Checks that a picture is fit for a paper."""

import html
import io
import re

from jaxcontract.model.terms import BY_ITEM, TOLERANCES, Status
from jaxcontract.settings.parameters import RESULT_NAMES, WITH_ITEMS, WORDS

_NAMES = {*WITH_ITEMS, *RESULT_NAMES, *BY_ITEM, *TOLERANCES, *map(str, Status), "df", "std"}
_NAMES |= {word for words in WORDS.values() for word in words}
_ENGLISH = {"row", "risk", "policy", "items", "reservation", "fee", "share", "cutoff", "inaccurate"}
_ENGLISH |= {"contract", "centralized", "symmetric", "normal", "uniform", "exponential"}


def code_names(text):
    """The names from the code in a drawn text. A symbol counts unless it is set as mathematics."""
    prose = re.sub(r"\$.*?\$|'s\b", "", text)
    return [word for word in re.findall(r"\w+", prose) if "_" in word or word in _NAMES - _ENGLISH]


def check_svg(content, images=0):
    """Matplotlib writes each line of text that it draws as a comment, so all can be walked."""
    svg = content.decode()
    texts = [html.unescape(text) for text in re.findall(r"<!-- (.*?) -->", svg)]
    assert any(re.search("[A-Za-z]{3}", text) for text in texts), "no text was found"
    assert not (found := [text for text in texts if code_names(text)]), found
    assert svg.count("<image") == images, "something is rasterised"


def check_pdf(content, images=0):
    assert b"/FontFile2" in content and b"/Type3" not in content, "the fonts are not TrueType"
    assert (b"/Subtype /Image" in content) == bool(images), "something is rasterised"


CHECKS = {"svg": check_svg, "pdf": check_pdf}


def check_file(path):
    CHECKS[path.suffix[1:]](path.read_bytes())


def check_figure(figure, endings=tuple(CHECKS), images=0):
    """Save a figure as a user would, with its own `savefig`, and check the files."""
    for ending in endings:
        figure.savefig(stream := io.BytesIO(), format=ending)
        CHECKS[ending](stream.getvalue(), images)
