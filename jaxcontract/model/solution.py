"""What `solve` and `item` return."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxcontract.model.terms import PRICES, Status
from jaxcontract.numerics.pytree import is_concrete, pytree, static

if TYPE_CHECKING:
    import pandas as pd

_OPTIONS = ("policy", "risk", "may_decline", "fee_step")


class Described:
    """A result that prints its status and fields, one to a line, with arrays cut short."""

    def __repr__(self) -> str:
        fields = {name: each for name, each in self._shown().items() if name not in PRICES}
        words = [f"{name}={fields.pop(name)!r}" for name in _OPTIONS if name in fields]
        title = type(self).__name__ + f"({', '.join(words)})" * bool(words)
        if not all(map(is_concrete, fields.values())):
            return f"{title} {vars(self)}"
        lines = {"status": _statuses(np.asarray(fields.pop("status")))}
        lines |= {name: _values(np.asarray(each)) for name, each in fields.items()}
        width = max(map(len, lines))
        return "\n".join([title, *(f"  {name:<{width}}  {text}" for name, text in lines.items())])

    def to_pandas(self) -> "pd.DataFrame":
        """A DataFrame with a row for each market, and within it for each type or item, if any.

        In a batch, the column `market` counts the markets in the order of NumPy's `ravel`.
        """
        import pandas as pd

        fields = self._shown()
        words = {name: fields.pop(name) for name in _OPTIONS if name in fields}
        arrays = {name: np.asarray(each) for name, each in fields.items()}
        status = arrays["status"]
        arrays["status"] = np.array(list(map(str, Status)))[status, ...]
        if status.ndim:
            arrays = {"market": np.arange(status.size).reshape(status.shape)} | arrays
        columns = [each if each.ndim > status.ndim else each[..., None] for each in arrays.values()]
        table = dict(zip(arrays, map(np.ravel, np.broadcast_arrays(*columns)), strict=True))
        return pd.DataFrame(table | words)

    def _shown(self) -> dict[str, Any]:
        fields = vars(self).items()
        return {name: each for name, each in fields if each is not None and name[0] != "_"}


@pytree
class Solution(Described):
    """What `solve` returns. Each field has the market's shape, and a menu one more axis, of types.

    Example:
        >>> solution = jc.solve(jc.Market(w=[0.4, 0.5]))
        >>> solution.reservation.shape, solution.status.tolist(), solution.policy
        ((2, 257), [0, 0], 'contract')
    """

    xi: Array
    """The types, evenly spaced from low to high, or else the discrete ones."""
    reservation: Array
    """K(ξ)."""
    fee: Array
    """P(ξ)."""
    db_profit: Array
    """The database's, in expectation over ξ."""
    wsd_profit: Array
    """The device's."""
    network_profit: Array
    """Their sum."""
    mean_reservation: Array
    """E K."""
    cutoff: Array
    """The type above which a contract gives a margin. NaN for other policies."""
    error_estimate: Array
    """Of fees and profits, as a share of r·K°."""
    status: Array
    """Codes of `Status`."""
    risk: str = static()
    policy: str = static()
    _is_discrete: bool = static(default=False)
    """Whether no type lies between those of `xi`."""


@pytree
class Item(Described):
    """What `item` returns. All fields have one shape.

    Example:
        >>> print(jc.Status(int(jc.item(jc.Market(), 100.0).status)))
        invalid_demand
    """

    reservation: Array
    """K(ξ)."""
    fee: Array
    """P(ξ)."""
    status: Array
    """Codes of `Status`. A type beyond the bounds is `invalid_demand`."""


def _statuses(codes: np.ndarray) -> str:
    if codes.dtype.kind != "i":  # a tangent, say
        return str(codes.dtype)
    if codes.ndim == 0:
        return str(Status(int(codes)))
    found, counts = np.unique(codes, return_counts=True)
    return ", ".join(f"{n:,} {Status(int(code))}" for code, n in zip(found, counts, strict=True))


def _values(values: np.ndarray) -> str:
    if values.ndim == 0:
        return f"{values:.6g}"
    shown = values.ravel() if values.size <= 6 else values.flat[[0, 1, -2, -1]]
    texts = [f"{value:.6g}" for value in shown]
    if values.size > 6:
        texts.insert(2, "...")
    has_shape = values.size > 6 or values.ndim > 1
    return f"[{', '.join(texts)}]" + f"  shape {values.shape}" * has_shape
