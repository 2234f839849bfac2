"""Any distribution as plain data: its survival function at some knots. Imports no JAX.

Demand of one's own takes this form, so that one compiled kernel serves every distribution, and so
that a result folder can store the demand for which it was solved.
"""

import base64
import hashlib
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

CAPACITIES = (2**13, 2**17)
"""The numbers of knots for which kernels are compiled. The last is the most that a curve has."""
FEW_TYPES = 64
"""The most discrete types for which the database's profit has the tolerance of built-in families.
With more types, it has the looser tolerance of other demand of one's own."""


@dataclass(frozen=True, eq=False)
class Curve:
    """The distribution of a demand X, as four arrays with one entry for each knot.

    A knot holds an atom of the size `at_least − above`, which may be 0. Between two knots the
    density is constant, so the survival function is linear there.
    """

    values: Floats
    """The knots, in rising order. For bursty demand the first knot is 0."""
    at_least: Floats
    """Prob(X ≥ value) at each knot, which is 1 at the first."""
    above: Floats
    """Prob(X > value) at each knot, which is 0 at the last."""
    error: Floats
    """An estimate of the area between this survival function and the true one, up to each value."""

    @classmethod
    def of_atoms(cls, values: Floats, weights: Floats) -> Self:
        """Make a discrete curve from distinct, rising values and their weights, of any sum."""
        tails = np.append(np.cumsum(weights[::-1])[::-1], 0)
        return cls(values, tails[:-1] / tails[0], tails[1:] / tails[0], np.zeros(len(values)))

    @cached_property
    def is_discrete(self) -> bool:
        """Whether all probability lies on the knots, and none between them."""
        return bool((self.above[:-1] == self.at_least[1:]).all())

    @cached_property
    def digest(self) -> str:
        """A short hash of all four arrays, by which a result folder identifies the curve."""
        return hashlib.sha256(self._bytes()).hexdigest()[:16]

    def is_like(self, other: "Curve") -> bool:
        """Return whether both curves describe one distribution, as two machines might tabulate it.

        Discrete curves must agree up to rounding. Continuous ones may have different knots, so only
        their ends and their interpolated survival functions are compared.
        """
        if self.is_discrete or other.is_discrete:
            return len(self.values) == len(other.values) and bool(
                np.allclose(self.values, other.values, rtol=1e-13, atol=0)
                and np.allclose(self.above, other.above, rtol=0, atol=1e-13)
            )
        has_same_ends = np.allclose(self.values[[0, -1]], other.values[[0, -1]], rtol=1e-12, atol=0)
        gaps = np.interp(self.values, other.values, other.above) - self.above
        return has_same_ends and bool(np.abs(gaps).max() < 2e-7)

    def from_zero(self) -> "Curve":
        """Return an equal curve whose first knot is 0, as bursty demand needs."""
        if self.values[0] == 0:
            return self
        return Curve(
            values=np.append(0, self.values),
            at_least=np.append(1, self.at_least),
            above=np.append(1, self.above),
            error=np.append(0, self.error),
        )

    def encode(self) -> str:
        """Return the four arrays as text: joined as little-endian float64, in zlib and Base64."""
        return base64.b64encode(zlib.compress(self._bytes(), 1)).decode()

    @classmethod
    def decode(cls, text: str) -> Self:
        """Rebuild a curve from the text that `encode` made."""
        numbers = np.frombuffer(zlib.decompress(base64.b64decode(text)), "<f8")
        return cls(*numbers.reshape(4, -1))

    def _bytes(self) -> bytes:
        arrays = self.values, self.at_least, self.above, self.error
        return np.concatenate(arrays).astype("<f8").tobytes()


Curves = dict[str, dict[str, Curve]]
"""The curves of a sweep, by each demand's name and then by its kind, `scheduled` or `bursty`."""


def digests_of(curves: Curves) -> dict[str, dict[str, str]]:
    """Return the same nested mapping with each curve replaced by its digest."""
    return {
        name: {kind: curve.digest for kind, curve in by_kind.items()}
        for name, by_kind in curves.items()
    }
