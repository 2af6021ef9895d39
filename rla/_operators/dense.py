"""Dense arrays in memory, of any library, dtype and layout."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from rla._kernels.basics import is_ordinary
from rla._operators.base import Adjoint, Operator
from rla._operators.moments import Moments
from rla._operators.tiles import EVERYTHING, LARGE_TILE, SMALL_TILE, WHOLE, Share, Tile, spans
from rla._support.common import Array, DType
from rla.backends import backend_of

# Entries along each side of the sample that usually settles the magnitude without a pass.
_SAMPLE_SIDE = 24


class Dense(Operator):
    """An array. One that BLAS cannot read as it lies is converted a tile at a time."""

    kind = "dense"
    can_fold = True

    def __init__(self, array: Array, dtype: DType | None = None) -> None:
        backend = backend_of(array)
        if dtype is None:
            dtype = backend.working_dtype(array.dtype)
        super().__init__(array.shape, dtype, backend)
        self.array = array
        self.stored_bytes = math.prod(array.shape) * backend.itemsize(array.dtype)
        self.is_ready = array.dtype == dtype and backend.is_packed(array)
        self.has_half_products = backend.multiplies_in(array.dtype) and backend.is_packed(array)

    def times(self, X: Array) -> Array:
        if not self.is_ready:
            return super().times(X)
        self.meter(1)
        return self.backend.matmul(self.array, X)

    def adjoint_times(self, Y: Array) -> Array:
        if not self.is_ready:
            return super().adjoint_times(Y)
        self.meter(1)
        return self.backend.cross(self.array, Y)

    def cuts(
        self, axis: int | None, size: int, share: Share = WHOLE
    ) -> Iterator[tuple[slice, slice]]:
        """Yield the rows and columns of each tile."""
        if axis is None:
            axis = int(self.shape[1] > self.shape[0])
        length = self.shape[axis]
        for span in spans(length, self.lines_per_tile(self.shape[1 - axis], size), share):
            yield (EVERYTHING, span) if axis else (span, EVERYTHING)
            self.meter((span.stop - span.start) / length)

    def tiles(
        self, axis: int | None = None, size: int = LARGE_TILE, share: Share = WHOLE
    ) -> Iterator[Tile]:
        for rows, columns in self.cuts(axis, size, share):
            block = self.array[..., rows, columns]
            yield Tile(
                rows, columns, block if self.is_ready else self.backend.xp.astype(block, self.dtype)
            )

    def columns(self, index: Array) -> Array:
        return self.select(index, axis=1)

    def select(self, index: Array, axis: int) -> Array:
        return self.backend.cast(self.backend.take(self.array, index, axis), self.dtype)

    def to_dense(self) -> Array:
        return self.backend.cast(self.array, self.dtype)

    def folded(self, signs: Array, dtype: DType, axis: int = 0) -> Array:
        self.meter(1)
        return self.backend.fold(self.array.mT if axis else self.array, signs, dtype)

    def precisions(self) -> list[DType]:
        return self.backend.precisions(self.dtype)

    def in_precision(self, dtype: DType) -> Operator:
        new = Dense(self.array, dtype)
        new.meter = self.meter
        return new

    def in_half(self) -> Operator:
        return _InHalf(self)

    def moments(self, weights: Array | None = None) -> Moments:
        at_once = weights is None and self.is_ready and not self.backend.can_peek
        return (at_once and Moments.at_once(self.array)) or super().moments(weights)

    def magnitude(self) -> np.ndarray:
        backend = self.backend
        down, across = (max(side // _SAMPLE_SIDE, 1) for side in self.shape)
        sample = backend.cast(self.array[..., ::down, ::across], self.dtype)
        sampled = backend.to_host(backend.peak(sample))
        # A huge entry outside the sample only overflows a shortcut, whose guard catches it.
        if is_ordinary(sampled):
            return sampled
        peaks = (backend.peak(tile.block) for tile in self.tiles())
        return backend.to_host(functools.reduce(backend.xp.maximum, peaks))

    def divided(self, unit: np.ndarray) -> Operator:
        return Rescaled(self, None, self.backend.from_host(unit), self.dtype)


class _InHalf(Operator):
    """A half-precision array that is multiplied as it lies. Both sides of a product are rounded."""

    def __init__(self, base: Dense) -> None:
        super().__init__(base.array.shape, base.dtype, base.backend)
        self._array, self.meter = base.array, base.meter

    def _product(self, array: Array, X: Array) -> Array:
        self.meter(1)
        return self.backend.cast(array @ self.backend.cast(X, array.dtype), self.dtype)

    def times(self, X: Array) -> Array:
        return self._product(self._array, X)

    def adjoint_times(self, Y: Array) -> Array:
        return self._product(self._array.mT, Y)


def for_many_passes(A: Operator) -> Operator:
    """Return a dense matrix written out, if its tiles are converted to a smaller dtype."""
    if isinstance(A, Adjoint):
        return for_many_passes(A.base).H
    backend, shape = A.backend, (*A.batch, *A.shape)
    size = math.prod(shape) * backend.itemsize(A.dtype)
    if not A.speed.may_copy(size):
        return A
    array = backend.zeros(shape, A.dtype)
    for tile in A.tiles(0, 2 * SMALL_TILE):
        array = backend.put_rows(array, tile.rows, tile.block)
    copy = Dense(array)
    copy.meter = A.meter
    return copy


class Rescaled(Operator):
    """``(A − center) / scale``, computed on the entries of each tile as it is used.

    `center` and `scale` are rows in double precision, or broadcast as such.
    """

    kind = "dense"

    def __init__(
        self, base: Operator, center: Array, scale: Array, dtype: DType, magnitude: float = 1.0
    ) -> None:
        super().__init__((*base.batch, *base.shape), dtype, base.backend)
        self.base, self.center, self._magnitude = base, center, magnitude
        self.scale = self.backend.xp.broadcast_to(scale, (*base.batch, 1, base.shape[1]))
        self.out_of_core, self.stored_bytes = base.out_of_core, base.stored_bytes
        self.meter, self.can_share_tiles = base.meter, base.can_share_tiles

    @property
    def prefers_adjoint(self) -> bool:
        return self.base.prefers_adjoint

    def tiles(
        self, axis: int | None = None, size: int = LARGE_TILE, share: Share = WHOLE
    ) -> Iterator[Tile]:
        for rows, columns, block in self.base.tiles(axis, size, share):
            yield Tile(rows, columns, self._rescale(block, columns))

    @functools.cached_property
    def _shortcut(self) -> tuple[Array, Array | None, Array | None] | None:
        """The centre in the entries' precision, what that leaves, and the scale, if not trivial.

        Working so is several times faster than going through double precision, and as exact.
        """
        backend, surely = self.backend, self.backend.surely
        if self.center is None or not is_ordinary(backend.to_host(self.scale)):
            return None
        leading = backend.cast(self.center, self.base.dtype)
        rest = backend.cast(self.center - leading, self.dtype)
        scale = backend.cast(self.scale, backend.real(self.dtype))
        return leading, None if surely(rest == 0) else rest, None if surely(scale == 1) else scale

    def _rescale(self, block: Array, columns: slice) -> Array:
        if self._shortcut is None or self.dtype not in (
            self.base.dtype,
            self.backend.single(self.dtype),
        ):
            if self.center is not None:
                block = block - self.center[..., columns]
            return self.backend.cast(block / self.scale[..., columns], self.dtype)
        leading, rest, scale = self._shortcut
        block = self.backend.difference(block, leading[..., columns], self.dtype)
        if rest is not None:
            block -= rest[..., columns]
        if scale is not None:
            block /= scale[..., columns]
        return block

    def select(self, index: Array, axis: int) -> Array:
        return (
            self.columns(index) if axis else self._rescale(self.base.select(index, 0), EVERYTHING)
        )

    def precisions(self) -> list[DType]:
        return self.base.precisions()

    def in_precision(self, dtype: DType) -> Operator:
        return Rescaled(self.base, self.center, self.scale, dtype, self._magnitude)

    def magnitude(self) -> np.ndarray:
        return np.full((1, 1), self._magnitude)

    def divided(self, unit: np.ndarray) -> Operator:
        return Rescaled(self.base, self.center, self.scale * unit.item(), self.dtype)
