"""SciPy's sparse matrices and arrays, with their products split over threads."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from rla._operators.sparse import LONGEST_SUM, Sparse
from rla._support.common import Array
from rla.backends._numpy import NUMPY
from rla.backends._threads import map_threads, thread_limit

# Multiplications that make a thread worth starting.
_WORK_PER_THREAD = 2**20
# Each piece of a CSC product fills a whole result, and needs this many entries a row to pay.
_PAYING = 4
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

    @functools.cached_property
    def _in_double(self) -> tuple[bool, bool]:
        """Whether products with the matrix, and with its transpose, need double precision."""
        return _has_long_sums(self._matrix), _has_long_sums(self._matrix.T)

    def times(self, X: Array) -> Array:
        self.meter(1)
        return _product(self._matrix, X, self._in_double[0])

    def adjoint_times(self, Y: Array) -> Array:
        self.meter(1)
        return NUMPY.conj(_product(self._matrix.T, NUMPY.conj(Y), self._in_double[1]))

    def to_dense(self) -> Array:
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
        for span, piece in _split(matrix, _even_cuts(matrix, matrix.nnz // size)):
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


def _even_cuts(matrix: Any, count: int) -> Array:
    """Return where to cut a CSR matrix's rows, or a CSC matrix's columns, for even loads."""
    return np.searchsorted(matrix.indptr, np.linspace(0, matrix.nnz, max(count, 1) + 1)[1:-1])


def _split(matrix: Any, cuts: Iterable[int]) -> Iterator[tuple[slice, Any]]:
    """Yield views of a CSR matrix's rows, or a CSC matrix's columns."""
    indptr, by_rows = matrix.indptr, matrix.format == "csr"
    for start, stop in itertools.pairwise(np.unique([0, *cuts, len(indptr) - 1]).tolist()):
        shape = (stop - start, matrix.shape[1]) if by_rows else (matrix.shape[0], stop - start)
        stored, pointers = slice(indptr[start], indptr[stop]), indptr[start : stop + 1]
        buffers = matrix.data[stored], matrix.indices[stored], pointers - pointers[0]
        yield slice(start, stop), _assemble(type(matrix), shape, *buffers)


def _cuts_its_sums(matrix: Any) -> bool:
    """Tell whether a product is added up from pieces of few columns, which must be cheap."""
    m, n = matrix.shape
    single = matrix.dtype == NUMPY.single(matrix.dtype)
    pieces = -(-n // LONGEST_SUM)
    return single and matrix.format == "csc" and pieces > 1 and _PAYING * pieces * m <= matrix.nnz


def _has_long_sums(matrix: Any) -> bool:
    single = matrix.dtype == NUMPY.single(matrix.dtype)
    if not single or min(matrix.shape[1], matrix.nnz) <= LONGEST_SUM or _cuts_its_sums(matrix):
        return False
    lengths = np.diff(matrix.indptr) if matrix.format == "csr" else np.bincount(matrix.indices)
    return bool(lengths.max() > LONGEST_SUM)


def _product(matrix: Any, X: Array, in_double: bool) -> Array:
    dtype = X.dtype
    X = np.ascontiguousarray(X, NUMPY.double(dtype) if in_double else dtype)
    threads = matrix.nnz * X.shape[1] // _WORK_PER_THREAD
    if matrix.format == "csc":
        threads = min(threads, matrix.nnz // (_PAYING * matrix.shape[0]))
    threads = min(threads, thread_limit()) if threads > 1 else 1
    if threads == 1 and not _cuts_its_sums(matrix):
        return NUMPY.cast(matrix @ X, dtype)
    pieces = list(_split(matrix, _even_cuts(matrix, threads)))
    if matrix.format == "csr":
        return np.concat(map_threads(lambda piece: piece[1] @ X, pieces), dtype=dtype)
    step = LONGEST_SUM if _cuts_its_sums(matrix) else matrix.shape[1]

    def added_up(item: tuple[slice, Any]) -> Array:
        span, piece = item
        total = np.zeros((matrix.shape[0], X.shape[1]), NUMPY.double(dtype))
        for columns, part in _split(piece, range(0, piece.shape[1], step)):
            total += part @ X[span][columns]
        return total

    return NUMPY.cast(sum(map_threads(added_up, pieces)), dtype)
