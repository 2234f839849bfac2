"""Any distribution as plain data: its survival function at some knots. Imports no JAX."""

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
"""For up to this many discrete types, the database's profit has the usual tolerance."""


@dataclass(frozen=True, eq=False)
class Curve:
    """Each knot may hold an atom, and between two knots the density is constant."""

    values: Floats
    """The knots, in rising order. Those of bursty demand begin at 0."""
    at_least: Floats
    """Prob(X ≥ value), which begins at 1."""
    above: Floats
    """Prob(X > value), which ends at 0."""
    error: Floats
    """An estimate of the area between this survival function and the true one, up to each value."""

    @classmethod
    def of_atoms(cls, values: Floats, weights: Floats) -> Self:
        """From distinct values in rising order."""
        tails = np.append(np.cumsum(weights[::-1])[::-1], 0)
        return cls(values, tails[:-1] / tails[0], tails[1:] / tails[0], np.zeros(len(values)))

    @cached_property
    def is_discrete(self) -> bool:
        return bool((self.above[:-1] == self.at_least[1:]).all())

    @cached_property
    def digest(self) -> str:
        """Equal only for equal curves."""
        return hashlib.sha256(self._bytes()).hexdigest()[:16]

    def is_like(self, other: "Curve") -> bool:
        """Whether the two are one distribution, which two machines may have rounded differently."""
        if self.is_discrete or other.is_discrete:
            return len(self.values) == len(other.values) and bool(
                np.allclose(self.values, other.values, 1e-13, 0)
                and np.allclose(self.above, other.above, 0, 1e-13)
            )
        ends, other_ends = (each.values[[0, -1]] for each in (self, other))
        gaps = np.interp(self.values, other.values, other.above) - self.above
        return np.allclose(ends, other_ends, 1e-12, 0) and bool(np.abs(gaps).max() < 2e-7)

    def from_zero(self) -> "Curve":
        """The same distribution, with a knot at 0."""
        if self.values[0] == 0:
            return self
        arrays = self.values, self.at_least, self.above, self.error
        return Curve(*(np.append(*each) for each in zip((0, 1, 1, 0), arrays, strict=True)))

    def encode(self) -> str:
        """The four arrays one after another as little-endian float64, in zlib and Base64."""
        return base64.b64encode(zlib.compress(self._bytes(), 1)).decode()

    @classmethod
    def decode(cls, text: str) -> Self:
        return cls(*np.frombuffer(zlib.decompress(base64.b64decode(text)), "<f8").reshape(4, -1))

    def _bytes(self) -> bytes:
        arrays = self.values, self.at_least, self.above, self.error
        return np.concatenate(arrays).astype("<f8").tobytes()


Curves = dict[str, dict[str, Curve]]
"""By a demand's name, and then by its use as `scheduled` or `bursty` demand."""


def digests_of(curves: Curves) -> dict[str, dict[str, str]]:
    return {name: {kind: each.digest for kind, each in own.items()} for name, own in curves.items()}
