"""Answers of slow brute-force searches, kept in a file so that only a sample is found anew.

An answer is filed under its arguments, so with other arguments it is simply worked out. To write
the file afresh, empty it to `{}`, set JAXCONTRACT_STORE_ANSWERS=1 and run all tests in one process.
"""

import hashlib
import json
import os
from functools import cache, wraps

import numpy as np

from tests.oracle.settings import REFERENCE

_FILE = REFERENCE / "searches.json"
_ONE_IN = 16


def stored(search):
    """For a function that returns numbers. One call in `_ONE_IN` checks the stored answer."""

    @wraps(search)
    def look_up(*arguments, **options):
        digest = hashlib.sha256(_text((search.__name__, arguments, options)).encode()).hexdigest()
        known = _answers().get(key := digest[:16])
        if known is not None and int(key, 16) % _ONE_IN:
            return np.array(known)[()]
        found = search(*arguments, **options)
        if known is not None:
            np.testing.assert_allclose(found, known, rtol=1e-5, err_msg=f"{_FILE.name} is stale")
        elif os.environ.get("JAXCONTRACT_STORE_ANSWERS"):
            _answers()[key] = np.asarray(found).tolist()
            _FILE.write_text(json.dumps(_answers()).replace(', "', ',\n"') + "\n")
        return found

    return look_up


@cache
def _answers():
    return json.loads(_FILE.read_text())


def _text(value):
    """With ten digits, since processors differ in the last digits of random settings."""
    if isinstance(value, dict):
        return _text(sorted(value.items()))
    if isinstance(value, tuple | list | np.ndarray):
        return f"({','.join(map(_text, value))})"
    return f"{value:.10g}" if isinstance(value, float) else str(value)
