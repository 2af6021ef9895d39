"""Column means and spreads that can be merged, and that a large mean does not spoil."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from rla._kernels.basics import column_norms, squarable
from rla._support.common import Array
from rla.backends import backend_of


class Moments(NamedTuple):
    """The count of rows, and each column's mean and norm about that mean, in double precision.

    A norm is kept and not its square, which could overflow.
    """

    n_rows: int
    mean: Array
    deviation: Array

    @classmethod
    def of(cls, block: Array) -> "Moments":
        backend = backend_of(block)
        xp, m = backend.xp, block.shape[0]
        # Measured from the first row, a constant column is exactly zero.
        origin = backend.cast(block[0, :], backend.double(block.dtype))
        shifted = block - origin
        offset = backend.ones((m,), shifted.dtype) / m @ shifted
        if backend.can_peek and backend.has_double:
            # The first row is one of the m, so this subtraction cancels by a factor m at most.
            energy = backend.column_energy(shifted)
            smallest, largest = squarable(backend, energy.dtype)
            size = xp.abs(offset) + xp.sqrt(energy)
            if not xp.any((size > 0) & (size < smallest) | (size > largest)):
                return cls(m, origin + offset, xp.sqrt(xp.abs(energy - m * xp.abs(offset) ** 2)))
        return cls(m, origin + offset, column_norms(shifted - offset))

    def merge(self, other: "Moments") -> "Moments":
        """Return the moments of both sets of rows (Chan, Golub and LeVeque)."""
        xp = backend_of(self.mean).xp
        total = self.n_rows + other.n_rows
        between = xp.abs(self.gap(other))
        return Moments(
            total,
            self.mean + (other.mean - self.mean) * (other.n_rows / total),
            xp.hypot(xp.hypot(self.deviation, other.deviation), between),
        )

    def gap(self, other: "Moments") -> Array:
        """Return the row whose outer product joins two centred scatter matrices into one."""
        weight = self.n_rows * other.n_rows / (self.n_rows + other.n_rows)
        return (other.mean - self.mean) * math.sqrt(weight)

    @classmethod
    def side_by_side(cls, parts: Sequence["Moments"]) -> "Moments":
        xp = backend_of(parts[0].mean).xp
        counts, means, deviations = zip(*parts, strict=True)
        return cls(counts[0], xp.concat(means), xp.concat(deviations))

    def spread_about(self, center: Array) -> Array:
        """Return each column's root mean square distance from `center`."""
        xp = backend_of(self.mean).xp
        return xp.hypot(self.deviation / math.sqrt(self.n_rows), xp.abs(self.mean - center))
