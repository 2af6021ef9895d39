"""A sparse matrix in a file, read in panels that are ordinary sparse operators."""

import copy
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rla._kernels.qr import qr
from rla._operators.base import Operator
from rla._operators.moments import Moments
from rla._operators.non_finite import BadEntries
from rla._operators.out_of_core import OutOfCore
from rla._operators.scatter import Gram, Scatter
from rla._operators.sparse_scipy import SciPySparse, has_kernel_for
from rla._operators.tiles import EVERYTHING, LARGE_TILE, WHOLE, Share, Tile, spans
from rla._operators.trips import Trip, merged
from rla._operators.wraps import Wrap
from rla._support.common import Array, DType
from rla.backends import NUMPY

# A panel holds this share of the entries, within these bounds.
_PANELS = 16
_PANEL_ENTRIES = (2**15, 2**22)


class SparseFile(NamedTuple):
    """The buffers of a CSR matrix, or with `axis` 1 of a CSC one, and any choice of its columns."""

    data: Any
    indices: Any
    indptr: np.ndarray
    stored_shape: tuple[int, int]
    axis: int
    columns: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.stored_shape
        return m, n if self.columns is None else len(self.columns)

    @property
    def dtype(self) -> DType:
        return self.data.dtype

    @property
    def lengths(self) -> np.ndarray:
        """The entries stored for each row, or for each column."""
        lengths = np.diff(self.indptr).astype(np.int64)
        return lengths[self.columns] if self.axis and self.columns is not None else lengths

    def read(self, span: slice) -> Any:
        import scipy.sparse

        if self.columns is None:
            return self._stored(span.start, span.stop)
        if self.axis:
            return scipy.sparse.hstack([self._stored(j, j + 1) for j in self.columns[span]], "csc")
        return self._stored(span.start, span.stop)[:, self.columns]

    def _stored(self, start: int, stop: int) -> Any:
        import scipy.sparse

        pointers = self.indptr[start : stop + 1]
        stored = slice(int(pointers[0]), int(pointers[-1]))
        across = self.stored_shape[1 - self.axis]
        index = np.int32 if max(across, stored.stop - stored.start) < 2**31 else np.int64
        values = self.data[stored]
        buffers = (
            values.astype(NUMPY.working_dtype(values.dtype), copy=False),
            self.indices[stored].astype(index, copy=False),
            (pointers - pointers[0]).astype(index),
        )
        lines = scipy.sparse.csr_array(buffers, (stop - start, across))
        lines.check_format()  # A damaged index would otherwise crash the process.
        return lines.T if self.axis else lines


class SparseOnDisk(OutOfCore):
    kind = "sparse"

    def __init__(self, file: SparseFile) -> None:
        super().__init__(file.shape, file.dtype)
        self._file, self._is_adjoint, ends = file, False, np.cumsum(file.lengths)
        self._entries = int(ends[-1])
        self.stored_bytes = max(self._entries, 1) * (self.backend.itemsize(self.dtype) + 4)
        size = int(np.clip(self._entries // _PANELS, *_PANEL_ENTRIES))
        edges = np.unique([0, *np.searchsorted(ends, range(size, self._entries, size)), len(ends)])
        self._cuts = [slice(*pair) for pair in itertools.pairwise(edges.tolist())]
        self._wrap: Wrap | None = None

    @property
    def H(self) -> Operator:
        new = copy.copy(self)
        new.shape, new._is_adjoint, new.known_gram = self.shape[::-1], not self._is_adjoint, None
        return new

    @property
    def prefers_adjoint(self) -> bool:
        return bool(self._file.axis) != self._is_adjoint

    @property
    def pairs_of_entries(self) -> float:
        if self._is_adjoint or self._wrap or not has_kernel_for(self._entries, self.dtype):
            return math.inf
        return float(np.sum(self._file.lengths**2.0)) / 2

    def with_blocks(self, wrap: Wrap) -> Operator:
        new = copy.copy(self)
        new._wrap = wrap
        return new

    def _blocks(self, axis: int | None = None) -> Iterator[tuple[slice, Operator]]:
        """Yield the matrix in blocks, cut as it is stored unless an `axis` is named."""
        along = self._file.axis if axis is None else axis ^ self._is_adjoint
        for span, panel in self._stored_panels(along):
            block: Operator = SciPySparse(panel.astype(self.dtype, copy=False), self._entries)
            if self._wrap:
                block = self._wrap.part(*((EVERYTHING, span) if along else (span,))).around(block)
            yield span, block.H if self._is_adjoint else block

    def _stored_panels(self, axis: int) -> Iterator[tuple[slice, Any]]:
        import scipy.sparse

        file = self._file
        if axis == file.axis:
            yield from self._panels(file.data, file.read, self._cuts)
            return
        # Only a direct SVD reads against the layout, and each of its panels takes a pass.
        for span in spans(file.shape[axis], -(-file.shape[axis] // len(self._cuts))):
            parts = [p[:, span] if axis else p[span, :] for _, p in self._stored_panels(file.axis)]
            yield span, (scipy.sparse.vstack if axis else scipy.sparse.hstack)(parts)

    def times(self, X: Array) -> Array:
        Y = np.zeros((self.shape[0], X.shape[1]), self.dtype)
        for span, block in self._blocks():
            if self.prefers_adjoint:
                Y += block @ X[span]
            else:
                Y[span] = block @ X
        return Y

    def adjoint_times(self, Y: Array) -> Array:
        return self.H @ Y

    def gram_times(self, X: Array) -> Array:
        if self.prefers_adjoint:
            return super().gram_times(X)
        total = np.zeros(X.shape, self.backend.double(self.dtype))
        for _, block in self._blocks():
            total += block.gram_times(X)
        return total.astype(self.dtype)

    def trip(self, X: Array) -> Trip:
        def over(block: Operator) -> Trip:
            Q, R = qr(block @ X)
            return Trip(R, block.H @ Q)

        return merged(over(block) for _, block in self._blocks(0))

    def gram(self) -> Array:
        double = self.backend.double(self.dtype)
        return sum(self.backend.cast(block.gram(), double) for _, block in self._blocks(0))

    def scatter(self, dtype: DType) -> Scatter:
        total, parts = np.zeros((self.shape[1],) * 2, self.backend.double(dtype)), []
        for _, block in self._blocks(0):
            moments, gram = block.scatter(dtype)
            total += gram.matrix
            parts.append((moments.mean, moments))
        return Scatter.joined(Gram(total, dtype), parts)

    def moments(self, weights: Array | None = None) -> Moments:
        whole = weights is None or self.prefers_adjoint
        parts = [
            block.moments(weights if whole else weights[span])  # type: ignore[index]
            for span, block in self._blocks()
        ]
        return Moments.side_by_side(parts) if self.prefers_adjoint else Moments.stacked(parts)

    def norm(self) -> float:
        return math.hypot(*(block.norm() for _, block in self._blocks()))

    def tiles(
        self, axis: int | None = None, size: int = LARGE_TILE, share: Share = WHOLE
    ) -> Iterator[Tile]:
        along = int(self.prefers_adjoint) if axis is None else axis
        for span, block in self._blocks(along):
            yield from (tile.within(span, along) for tile in block.tiles(along, size))

    def in_memory(self) -> SciPySparse:
        import scipy.sparse

        panels = [panel for _, panel in self._stored_panels(self._file.axis)]
        return SciPySparse(
            (scipy.sparse.hstack if self._file.axis else scipy.sparse.vstack)(panels)
        )

    def select(self, index: Array, axis: int) -> Any:
        import scipy.sparse

        along, order = self._file.axis, np.argsort(index)
        parts = []
        for span, panel in self._stored_panels(along):
            chosen = index
            if axis == along:
                chosen = (
                    index[order][(span.start <= index[order]) & (index[order] < span.stop)]
                    - span.start
                )
            parts.append(panel[:, chosen] if axis else panel[chosen, :])
        whole = scipy.sparse.hstack(parts, "csc") if along else scipy.sparse.vstack(parts, "csr")
        if axis != along:
            return whole
        return whole[:, np.argsort(order)] if axis else whole[np.argsort(order), :]

    def find_non_finite(self) -> BadEntries | None:
        by_columns = self.prefers_adjoint
        parts = (
            (block.find_non_finite(), span.start * (not by_columns), span.start * by_columns)
            for span, block in self._blocks()
        )
        return BadEntries.joined(parts, self.shape[1])
