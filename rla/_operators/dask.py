"""Dask arrays, as blocks of rows that the workers treat as ordinary operators.

Dask is imported inside the methods: whoever made the array has it already.
"""

import copy
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rla._kernels.qr import qr
from rla._operators.base import Operator
from rla._operators.dense import Dense
from rla._operators.moments import Moments
from rla._operators.non_finite import BadEntries
from rla._operators.out_of_core import OutOfCore
from rla._operators.scatter import Scatter
from rla._operators.sparse_scipy import SciPySparse, as_scipy
from rla._operators.trips import Trip, merged
from rla._operators.wraps import Wrap
from rla._support.common import Array, DType
from rla.backends._numpy import NUMPY

# A task returns n×l numbers, which only pays if it read many more rows than l.
_FEWEST_ROWS = 512
# Joining chunks into whole rows may make a block of this many bytes, or of one chunk.
_LARGEST_BLOCK = 2**27


class DaskMatrix(OutOfCore):
    """A 2-D Dask array with NumPy or sparse chunks. Each product evaluates its graph once."""

    distributed = True

    def __init__(self, array: Any) -> None:
        from rla.backends._dask import row_blocks

        if math.isnan(sum(array.shape)):
            array = array.copy().compute_chunk_sizes()
        super().__init__(array.shape, array.dtype)
        self._heights = _block_heights(array)
        if array.chunks != (self._heights, self.shape[1:]):
            array = array.map_blocks(_sliceable, meta=_sliceable(array._meta)).rechunk(
                (self._heights, -1)
            )
        self._blocks = row_blocks(array)
        self._wrap: Wrap | None = None

    @property
    def prefers_adjoint(self) -> bool:
        return False

    def with_blocks(self, wrap: Wrap) -> Operator:
        new = copy.copy(self)
        new._wrap = wrap
        return new

    def _map(self, task: Callable[..., Any], shared: Any = None, tall: Any = None) -> list[Any]:
        """Return one delayed ``task(block, shared, rows of tall)`` for each block."""
        import dask

        from rla.backends._dask import row_blocks

        rows = [None] * len(self._blocks)
        if tall is not None:
            rows = row_blocks(self.as_tall(tall))
        by_row: list[Any] = [None] * len(rows)
        if self._wrap and self._wrap.by_row is not None:
            by_row = row_blocks(self.as_tall(self._wrap.by_row[:, None]))
        wrap = self._wrap and self._wrap._replace(by_row=None)
        context = dask.delayed((task, self.dtype, wrap, shared), traverse=False)
        parts = zip(self._blocks, rows, by_row, strict=True)
        return [dask.delayed(_run)(context, *part) for part in parts]

    def _reduce(self, parts: Sequence[Any], merge: Callable[[Sequence[Any]], Any]) -> Any:
        from rla.backends._dask import reduce_tree

        result = reduce_tree(parts, merge)
        self.meter(1)
        return result

    def times(self, X: Array) -> Array:
        import dask.array as da

        from rla.backends._dask import persisted

        meta = np.empty((0, 0), self.dtype)
        parts = zip(self._map(_times, X), self._heights, strict=True)
        Y = da.concatenate([da.from_delayed(part, (h, X.shape[1]), meta=meta) for part, h in parts])
        Y = persisted(Y)
        self.meter(1)
        return Y

    def adjoint_times(self, Y: Array) -> Array:
        return self._reduce(self._map(_adjoint_times, tall=Y), sum)

    def trip(self, X: Array) -> Trip:
        return self._reduce(self._map(_trip, X), merged)

    def gram_times(self, X: Array) -> Array:
        return self._reduce(self._map(_gram_times, X), _merge_sums).astype(self.dtype)

    def gram(self) -> Array:
        return self._reduce(self._map(_gram), _merge_sums)

    def scatter(self, dtype: DType) -> Scatter:
        merged: Scatter = self._reduce(self._map(_scatter, dtype), _merge_scatters)
        return merged

    def triangular_factor(self) -> Array:
        return self.trip(np.eye(self.shape[1], dtype=self.dtype)).R

    def as_tall(self, Y: Array) -> Array:
        import dask.array as da

        return da.asarray(Y).rechunk((self._heights, -1))

    def to_dense(self) -> Array:
        return self @ np.eye(self.shape[1])

    def norm(self) -> float:
        return float(self._reduce(self._map(_norm), _merge_norms))

    def distance(self, left: Array, right: Array) -> float:
        return float(self._reduce(self._map(_distance, right, left), _merge_norms))

    def moments(self, weights: Array | None = None) -> Moments:
        tall = None if weights is None else weights[:, None]
        merged: Moments = self._reduce(self._map(_moments, tall=tall), _merge_moments)
        return merged

    def find_non_finite(self) -> BadEntries | None:
        import dask

        starts = itertools.accumulate(self._heights, initial=0)
        found = zip(dask.compute(*self._map(_find_non_finite)), starts, strict=False)
        return BadEntries.joined(((bad, start, 0) for bad, start in found), self.shape[1])


def _block_heights(array: Any) -> tuple[int, ...]:
    """Return the rows in each block: the array's own, joined if few and cut if too many."""
    allowed = max(_LARGEST_BLOCK // array.dtype.itemsize, math.prod(array.chunksize))
    most = max(allowed // array.shape[1], 1)
    heights: list[int] = []
    for height in filter(None, array.chunks[0]):
        if heights and heights[-1] < _FEWEST_ROWS and heights[-1] + height <= most:
            heights[-1] += height
            continue
        parts = -(-height // most)
        heights += [(height + part) // parts for part in range(parts)]
    return tuple(heights)


def _sliceable(chunk: Any) -> Any:
    if (matrix := as_scipy(chunk)) is None:
        return chunk
    import scipy.sparse

    return scipy.sparse.csr_matrix(matrix)


def _run(context: tuple[Any, ...], chunk: Any, rows: Array, by_row: Array | None) -> Any:
    task, dtype, wrap, shared = context
    block: Operator
    if (matrix := as_scipy(chunk)) is not None:
        block = SciPySparse(matrix.tocsr().astype(dtype, copy=False))
    elif np.ma.is_masked(chunk):
        block = Dense(chunk.astype(dtype).filled(np.nan))
    else:
        block = Dense(np.asarray(chunk), dtype)
    with NUMPY.scope():
        if wrap:
            block = wrap._replace(by_row=None if by_row is None else by_row[:, 0]).around(block)
        return task(block, shared, rows)


def _times(block: Operator, X: Array, _: None) -> Array:
    return block @ X


def _adjoint_times(block: Operator, _: None, Y: Array) -> Array:
    return block.H @ Y


def _trip(block: Operator, X: Array, _: None) -> Trip:
    if block.kind == "dense":
        return block.trip(X)
    Q, R = qr(block @ X)
    return Trip(R, block.H @ Q)


def _gram_times(block: Operator, X: Array, _: None) -> Array:
    return block.gram_times(X)


def _gram(block: Operator, *_: None) -> Array:
    return block.gram()


def _scatter(block: Operator, dtype: DType, _: None) -> Scatter:
    return block.scatter(dtype)


def _norm(block: Operator, *_: None) -> float:
    return block.norm()


def _distance(block: Operator, right: Array, left: Array) -> float:
    return block.distance(left, right)


def _moments(block: Operator, _: None, weights: Array | None) -> Moments:
    return block.moments(None if weights is None else weights[:, 0])


def _find_non_finite(block: Operator, *_: None) -> BadEntries | None:
    return block.find_non_finite()


def _merge_sums(terms: Sequence[Array]) -> Array:
    with NUMPY.scope():
        return sum(NUMPY.cast(term, NUMPY.double(term.dtype)) for term in terms)


def _merge_norms(norms: Sequence[float]) -> float:
    return math.hypot(*norms)


def _merge_moments(parts: Sequence[Moments]) -> Moments:
    with NUMPY.scope():
        return Moments.stacked(parts)


def _merge_scatters(parts: Sequence[Scatter]) -> Scatter:
    with NUMPY.scope():
        return Scatter.stacked(parts)
