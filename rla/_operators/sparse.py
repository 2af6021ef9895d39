"""What sparse matrices share, whichever library holds them."""

import abc
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rla._kernels.basics import norm, or_one
from rla._operators.base import Operator, is_ordinary
from rla._operators.moments import Moments
from rla._operators.non_finite import BadEntries
from rla._operators.tiles import EVERYTHING, LARGE_TILE, WHOLE, Share, Tile, spans
from rla._support.common import Array, DType

#: A sparse product adds its terms one by one, and equal terms all round the same way. In
#: single precision, sums of more terms than this are cut up, or done in double.
LONGEST_SUM = 2048
_SAMPLE_SIZE = 512


class Sparse(Operator, abc.ABC):
    """A sparse matrix. A library supplies the products and access to the stored entries."""

    kind = "sparse"
    #: The stored values, in the working dtype.
    values: Array

    @abc.abstractmethod
    def with_values(self, values: Array) -> "Sparse":
        """Return a matrix with this pattern and other values."""

    @abc.abstractmethod
    def entries(self) -> Iterator[tuple[Array, Array]]:
        """Yield the columns and values of the stored entries, in pieces, with no duplicates."""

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

    @abc.abstractmethod
    def to_dense(self) -> Array:
        """Return the entries as they are. Unit vectors would spread a NaN along its row."""

    def without_duplicates(self) -> "Sparse":
        """Return the matrix with one stored entry for each position that has any."""
        return self

    def norm(self) -> float:
        pieces = (values for _, values in self.entries() if values.shape[0])
        return math.hypot(*(norm(values[:, None]) for values in pieces))

    def moments(self) -> Moments:
        backend, xp, (m, n) = self.backend, self.backend.xp, self.shape
        double = backend.double(self.dtype)

        def total(term: Callable[[Array, Array], Array]) -> Array:
            sums = backend.zeros((n,), backend.real(double))
            for columns, values in self.entries():
                terms = term(columns, backend.cast(values, double))
                if backend.is_complex(terms.dtype):
                    sums = sums + 1j * self.add_by_column(columns, xp.imag(terms))
                    terms = xp.real(terms)
                sums = sums + self.add_by_column(columns, terms)
            return sums

        zeros = m - total(lambda _, x: xp.ones_like(xp.real(x)))
        unit = or_one(total(lambda _, x: xp.abs(x) / m))
        rough = total(lambda _, x: x / m) + backend.zeros((n,), double)
        # The correction makes the mean of a constant column exact.
        mean = rough + (total(lambda j, x: x - rough[j]) - zeros * rough) / m
        stored = total(lambda j, x: xp.abs((x - mean[j]) / unit[j]) ** 2)
        return Moments(m, mean, unit * xp.sqrt(stored + zeros * xp.abs(mean / unit) ** 2))

    def find_non_finite(self) -> BadEntries | None:
        rows, columns, values = map(self.backend.to_host, self.coordinates())
        bad = ~np.isfinite(values)
        return BadEntries(rows[bad], columns[bad], values[bad]) if bad.any() else None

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
