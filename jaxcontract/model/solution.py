"""The records that `solve` and `item` return, and how every result record prints."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxcontract.model.terms import PRICES, Status
from jaxcontract.numerics.pytree import is_concrete, pytree, static

if TYPE_CHECKING:
    import pandas as pd

_OPTIONS = ("policy", "risk", "may_decline", "fee_step")
"""The fields of a result that repeat an argument of the call, and so have no value for each row."""


class Described:
    """The base class of result records, which gives them a readable `repr` and `to_pandas`.

    The `repr` has the options in its title, and then a line for the status and for each array.
    """

    def __repr__(self) -> str:
        fields = {name: each for name, each in self._shown().items() if name not in PRICES}
        options = ", ".join(f"{name}={fields.pop(name)!r}" for name in _OPTIONS if name in fields)
        title = f"{type(self).__name__}({options})" if options else type(self).__name__
        if not all(map(is_concrete, fields.values())):
            return f"{title} {vars(self)}"
        lines = {"status": _status_text(np.asarray(fields.pop("status")))}
        lines |= {name: _array_text(np.asarray(each)) for name, each in fields.items()}
        width = max(map(len, lines))
        return "\n".join([title, *(f"  {name:<{width}}  {text}" for name, text in lines.items())])

    def to_pandas(self) -> "pd.DataFrame":
        """Return a DataFrame with a row for each market, or for each of its types or items if any.

        In a batch, the column `market` counts the markets in the order of NumPy's `ravel`.
        """
        import pandas as pd

        fields = self._shown()
        options = {name: fields.pop(name) for name in _OPTIONS if name in fields}
        arrays = {name: np.asarray(each) for name, each in fields.items()}
        status = arrays["status"]
        status_names = np.array(list(map(str, Status)))
        arrays["status"] = status_names[status, ...]
        if status.ndim:
            arrays = {"market": np.arange(status.size).reshape(status.shape)} | arrays
        # A number for each market is repeated along the axis of types or items.
        columns = [each if each.ndim > status.ndim else each[..., None] for each in arrays.values()]
        table = dict(zip(arrays, map(np.ravel, np.broadcast_arrays(*columns)), strict=True))
        return pd.DataFrame(table | options)

    def _shown(self) -> dict[str, Any]:
        """Return the public fields that are not None, by name."""
        fields = vars(self).items()
        return {name: each for name, each in fields if each is not None and name[0] != "_"}


@pytree
class Solution(Described):
    """The menu and the expected profits of a policy, as `solve` returns them.

    Each array has the market's shape. `xi`, `reservation` and `fee` have a further axis of types.

    Example:
        >>> solution = jc.solve(jc.Market(w=[0.4, 0.5]))
        >>> solution.reservation.shape, solution.status.tolist(), solution.policy
        ((2, 257), [0, 0], 'contract')
    """

    xi: Array
    """The types ξ, evenly spaced from `low` to `high`. For discrete demand they are its values."""
    reservation: Array
    """The reservation K(ξ) of each type in `xi`."""
    fee: Array
    """The fee P(ξ) that each type in `xi` pays. It is 0 under a policy without a contract."""
    db_profit: Array
    """The database's profit, in expectation over the types."""
    wsd_profit: Array
    """The device's profit after its fee, in expectation over the types."""
    network_profit: Array
    """The sum of the database's and the device's expected profits."""
    mean_reservation: Array
    """The reservation K, in expectation over the types."""
    cutoff: Array
    """The lowest type to which a contract gives a margin, or NaN under any other policy."""
    error_estimate: Array
    """The estimated error of the fees and profits, as a share of r·K°, where K° is the centralized
    reservation of the highest type."""
    status: Array
    """How the solving of each market ended, as a code of `Status`."""
    risk: str = static()
    """The party that pays for capacity that goes unused, which is "db" or "wsd"."""
    policy: str = static()
    """The name of the policy that was solved."""
    _is_discrete: bool = static(default=False)
    """Whether scheduled demand is discrete, so that `xi` lists every type there is."""


@pytree
class Item(Described):
    """The items of given types, as `item` returns them. All fields have one shape.

    Example:
        >>> print(jc.Status(int(jc.item(jc.Market(), 100.0).status)))
        invalid_demand
    """

    reservation: Array
    """The reservation K(ξ) of each given type."""
    fee: Array
    """The fee P(ξ) that each given type pays."""
    status: Array
    """A code of `Status` for each item. A type beyond the bounds is `invalid_demand`."""


def _status_text(codes: np.ndarray) -> str:
    """Return the name of a single status, or the count of each, as in "7 ok, 1 inaccurate"."""
    if codes.dtype.kind != "i":  # the derivative of a result holds no codes
        return str(codes.dtype)
    if codes.ndim == 0:
        return str(Status(int(codes)))
    found, counts = np.unique(codes, return_counts=True)
    return ", ".join(f"{n:,} {Status(int(code))}" for code, n in zip(found, counts, strict=True))


def _array_text(values: np.ndarray) -> str:
    """Return up to six values on one line, or else the first two and the last two."""
    if values.ndim == 0:
        return f"{values:.6g}"
    shown = values.ravel() if values.size <= 6 else values.flat[[0, 1, -2, -1]]
    texts = [f"{value:.6g}" for value in shown]
    if values.size > 6:
        texts.insert(2, "...")
    shape = f"  shape {values.shape}" if values.size > 6 or values.ndim > 1 else ""
    return f"[{', '.join(texts)}]{shape}"
