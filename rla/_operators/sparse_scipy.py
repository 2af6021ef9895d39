"""SciPy's sparse matrices and arrays, with their products split over threads."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from rla._common import Array
from rla._operators.sparse import Sparse
from rla.backends._numpy import NUMPY
from rla.backends._threads import map_threads, thread_limit

# Multiplications that make a thread worth starting.
_WORK_PER_THREAD = 2**20
# Stored entries in one piece of elementwise work.
_ENTRIES_PER_PIECE = 2**16


class SciPySparse(Sparse):
    """A CSR or CSC matrix, sharing the user's buffers. Other formats are converted to CSR."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix.shape, NUMPY.working_dtype(matrix.dtype), NUMPY)
        if matrix.format not in ("csr", "csc"):
            matrix = matrix.tocsr()
        self.values = NUMPY.cast(matrix.data[: matrix.nnz], self.dtype)
        indices = matrix.indices[: matrix.nnz]
        self._matrix = _assemble(type(matrix), matrix.shape, self.values, indices, matrix.indptr)
        self.stored_bytes = self.values.nbytes + indices.nbytes

    def times(self, X: Array) -> Array:
        self.meter(1)
        return _product(self._matrix, X)

    def adjoint_times(self, Y: Array) -> Array:
        self.meter(1)
        return NUMPY.conj(_product(self._matrix.T, NUMPY.conj(Y)))

    def to_dense(self) -> Array:
        # Unit vectors would spread a NaN, which may mark a missing entry, along its row.
        dense, (rows, columns, values) = np.zeros(self.shape, self.dtype), self.coordinates()
        np.add.at(dense, (rows, columns), values)
        return dense

    def select(self, index: Array, axis: int) -> Any:
        return self._matrix[:, index] if axis else self._matrix[index, :]

    def with_values(self, values: Array) -> Sparse:
        old = self._matrix
        new = SciPySparse(_assemble(type(old), old.shape, values, old.indices, old.indptr))
        new.meter = self.meter
        return new

    @functools.cached_property
    def _canonical(self) -> Any:
        if self._matrix.has_canonical_format:
            return self._matrix
        merged = self._matrix.copy()
        merged.sum_duplicates()
        return merged

    def without_duplicates(self) -> Sparse:
        return SciPySparse(self._canonical)

    def entries(self) -> Iterator[tuple[Array, Array]]:
        matrix = self._canonical
        size = max(_ENTRIES_PER_PIECE, self.shape[1])
        for span, piece in _split(matrix, -(-matrix.nnz // size)):
            if matrix.format == "csr":
                yield piece.indices.astype(np.intp), piece.data
            else:
                yield np.repeat(np.arange(span.start, span.stop), np.diff(piece.indptr)), piece.data

    def add_by_column(self, columns: Array, weights: Array) -> Array:
        return np.bincount(columns, weights, minlength=self.shape[1])

    def coordinates(self) -> tuple[Any, Any, Any]:
        coo = self._matrix.tocoo()
        return coo.row, coo.col, coo.data


def _assemble(kind: Any, shape: tuple[int, int], data: Array, indices: Array, indptr: Array) -> Any:
    # SciPy's constructor would copy buffers that are views of larger ones.
    matrix = kind(shape, dtype=data.dtype)
    matrix.data, matrix.indices, matrix.indptr = data, indices, indptr
    return matrix


def _split(matrix: Any, count: int) -> Iterator[tuple[slice, Any]]:
    """Yield views of a CSR matrix's rows, or a CSC matrix's columns, with even loads."""
    indptr, by_rows = matrix.indptr, matrix.format == "csr"
    cuts = np.searchsorted(indptr, np.linspace(0, matrix.nnz, max(count, 1) + 1)[1:-1])
    for start, stop in itertools.pairwise(np.unique([0, *cuts, len(indptr) - 1]).tolist()):
        shape = (stop - start, matrix.shape[1]) if by_rows else (matrix.shape[0], stop - start)
        stored = slice(indptr[start], indptr[stop])
        buffers = (
            matrix.data[stored],
            matrix.indices[stored],
            indptr[start : stop + 1] - indptr[start],
        )
        yield slice(start, stop), _assemble(type(matrix), shape, *buffers)


def _product(matrix: Any, X: Array) -> Array:
    X = np.ascontiguousarray(X)
    threads = matrix.nnz * X.shape[1] // _WORK_PER_THREAD
    if matrix.format == "csc":
        # Each thread fills a whole result of its own, which its entries have to pay for.
        threads = min(threads, matrix.nnz // (4 * matrix.shape[0]))
    if threads < 2 or (threads := min(threads, thread_limit())) < 2:
        return matrix @ X
    pieces = list(_split(matrix, threads))
    if matrix.format == "csr":
        return np.concat(map_threads(lambda piece: piece[1] @ X, pieces))
    return functools.reduce(np.ndarray.__iadd__, map_threads(lambda p: p[1] @ X[p[0]], pieces))
