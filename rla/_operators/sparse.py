"""What sparse matrices share, whichever library holds them."""

import abc
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rla._kernels.basics import is_ordinary, norm, or_one, squarable
from rla._operators.base import Operator
from rla._operators.moments import Moments
from rla._operators.non_finite import BadEntries
from rla._operators.tiles import EVERYTHING, LARGE_TILE, WHOLE, Share, Tile, spans
from rla._support.common import Array, DType

#: A sparse product adds its terms one by one, and equal terms all round the same way. In
#: single precision, sums of more terms than this are cut up, or done in double.
LONGEST_SUM = 2048
_SAMPLE_SIZE = 512
# A column's variance comes from its sum of squares while that is at most this many times larger.
_MOST_CANCELLED = 1000


class Sparse(Operator, abc.ABC):
    """A sparse matrix. A library supplies the products and access to the stored entries."""

    kind = "sparse"
    #: The stored values, in the working dtype.
    values: Array

    @abc.abstractmethod
    def with_values(self, values: Array) -> "Sparse":
        """Return a matrix with this pattern and other values."""

    @abc.abstractmethod
    def entries(self, weights: Array | None = None) -> Iterator[tuple[Array, Array, Array | None]]:
        """Yield pieces of the entries, with no duplicates: columns, values and row weights."""

    @abc.abstractmethod
    def add_by_column(self, columns: Array, weights: Array) -> Array:
        """Return the total of real weights in each column."""

    @abc.abstractmethod
    def coordinates(self) -> tuple[Any, Any, Any]:
        """Return the row, column and value of every stored entry."""

    def part(self, span: slice, axis: int) -> "Sparse":
        """Return a span of rows or columns."""
        if span.stop - span.start == self.shape[axis]:
            return self
        kind: Any = type(self)
        return kind(self.select(self.backend.arange(span.start, span.stop), axis))

    def tiles(
        self, axis: int | None = None, size: int = LARGE_TILE, share: Share = WHOLE
    ) -> Iterator[Tile]:
        if axis is None:
            axis = int(self.shape[1] > self.shape[0])
        for span in spans(self.shape[axis], self.lines_per_tile(self.shape[1 - axis], size), share):
            where = (EVERYTHING, span) if axis else (span, EVERYTHING)
            yield Tile(*where, self.part(span, axis).to_dense())
            self.meter((span.stop - span.start) / self.shape[axis])

    @abc.abstractmethod
    def to_dense(self) -> Array:
        """Return the entries as they are. Unit vectors would spread a NaN along its row."""

    def without_duplicates(self) -> "Sparse":
        """Return the matrix with one stored entry for each position that has any."""
        return self

    def norm(self) -> float:
        pieces = (values for _, values, _ in self.entries() if values.shape[0])
        return math.hypot(*(norm(values[:, None]) for values in pieces))

    def moments(self, weights: Array | None = None) -> Moments:
        backend, xp = self.backend, self.backend.xp
        m = self.shape[0] if weights is None else float(xp.sum(weights))
        if not m:
            return Moments(0, *(backend.zeros((self.shape[1],), backend.double(self.dtype)),) * 2)
        totals = functools.partial(self._totals, weights)
        if backend.can_peek and backend.has_double:
            sums, size, energy = totals(lambda _, x: (x, (size := xp.abs(x)), size * size))
            mean, (smallest, largest) = sums / m, squarable(backend, sums.dtype)
            scatter = energy - m * xp.abs(mean) ** 2
            in_range = (size == 0) | (size > smallest) & (size < largest)
            if xp.all(in_range & (energy <= _MOST_CANCELLED * scatter)):
                return Moments(m, mean, xp.sqrt(scatter))
        counts, unit, rough = totals(lambda _, x: (xp.ones_like(xp.real(x)), xp.abs(x) / m, x / m))
        zeros, unit = m - counts, or_one(unit)
        if weights is not None:  # Weights add up to their total only to rounding.
            zeros = xp.where(zeros > self.shape[0] * backend.eps(zeros.dtype) * m, zeros, 0.0)
        # The correction makes the mean of a constant column exact.
        mean = rough + (totals(lambda j, x: (x - rough[j],))[0] - zeros * rough) / m
        (stored,) = totals(lambda j, x: (xp.abs((x - mean[j]) / unit[j]) ** 2,))
        return Moments(m, mean, unit * xp.sqrt(stored + zeros * xp.abs(mean / unit) ** 2))

    def _totals(
        self, weights: Array | None, terms: Callable[[Array, Array], tuple[Array, ...]]
    ) -> list[Array]:
        """Return each column's weighted total of each function of its index and stored values."""
        backend, xp, n = self.backend, self.backend.xp, self.shape[1]
        double = backend.double(self.dtype)
        totals = [
            xp.zeros_like(x) for x in terms(backend.arange(0, n), backend.zeros((n,), double))
        ]
        for columns, values, factors in self.entries(weights):
            for total, x in zip(totals, terms(columns, backend.cast(values, double)), strict=True):
                x = x if factors is None else x * factors
                if backend.is_complex(x.dtype):
                    total += 1j * self.add_by_column(columns, xp.imag(x))
                    x = xp.real(x)
                total += self.add_by_column(columns, x)
        return totals

    def find_non_finite(self) -> BadEntries | None:
        rows, columns, values = map(self.backend.to_host, self.coordinates())
        bad = ~np.isfinite(values)
        return BadEntries.at(rows[bad], columns[bad], values[bad], self.shape[1])

    def precisions(self) -> list[DType]:
        return self.backend.precisions(self.dtype)

    def in_precision(self, dtype: DType) -> Operator:
        if dtype == self.dtype:
            return self
        return self.with_values(self.backend.cast(self.values, dtype))

    def magnitude(self) -> np.ndarray:
        backend, count = self.backend, self.values.shape[0]
        if count == 0:
            return np.zeros((1, 1))
        sample = self.values[:: max(count // _SAMPLE_SIZE, 1), None]
        sampled = backend.to_host(backend.peak(sample))
        return (
            sampled if is_ordinary(sampled) else backend.to_host(backend.peak(self.values[:, None]))
        )

    def divided(self, unit: np.ndarray) -> Operator:
        return self.with_values(self.values / unit.item())
