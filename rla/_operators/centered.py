"""Centring and scaling without a centred copy."""

from collections.abc import Iterator

import numpy as np

from rla._kernels.basics import adjoint, is_ordinary
from rla._operators.base import Operator
from rla._operators.dense import Rescaled
from rla._operators.moments import MAX_OFFSET
from rla._operators.tiles import LARGE_TILE, WHOLE, Share, Tile
from rla._operators.weighted import Weighted
from rla._operators.wraps import Wrap
from rla._support.common import Array, DType


def standardized(
    A: Operator, center: Array, scale: Array, spread: Array, weights: Array | None = None
) -> Operator:
    """Return ``(A − center) / scale``, for columns that lie about `spread` from `center`.

    With `weights`, each row is multiplied by the root of its own.
    """
    if by_blocks := A.with_blocks(Wrap(standardized, (center, scale, spread), weights)):
        return by_blocks
    if weights is not None:
        return Weighted(standardized(A, center, scale, spread), weights)
    backend, xp = A.backend, A.backend.xp
    center, scale = center[None, :], scale[None, :]
    if A.out_of_core:
        return Rescaled(A, center, scale, A.dtype)
    sizes = xp.concat([xp.abs(center) / scale, spread / scale, scale])
    offsets, spreads, scales = backend.to_host(sizes)
    magnitude = spreads.max() or 1.0
    offsets, spreads = offsets / magnitude, spreads / magnitude
    typical = np.sqrt(np.mean(spreads**2))
    if A.kind == "dense":
        mild = np.sqrt(np.mean(offsets**2)) <= MAX_OFFSET * typical
        if mild and is_ordinary(np.append(scales * magnitude, magnitude)):
            return Centered(A, center, scale, magnitude)
        return Rescaled(A, center, scale, A.dtype, magnitude)
    # A sparse column can only lie so far from zero if it is nearly full.
    heavy = np.flatnonzero(offsets > MAX_OFFSET * np.maximum(spreads, typical))
    return Centered(A, center, scale, magnitude, backend.from_host(heavy) if heavy.size else None)


class Centered(Operator):
    """``(A − center) / scale`` as a rank-one correction to each product with A.

    The `heavy` columns, whose centre would swamp their spread, are held apart, centred.
    """

    has_free_tiles = False

    def __init__(
        self, base: Operator, center: Array, scale: Array, magnitude: float, heavy: Array = None
    ) -> None:
        super().__init__(base.shape, base.dtype, base.backend)
        self.kind, self.stored_bytes, self.is_ready = base.kind, base.stored_bytes, base.is_ready
        self.base, self.center, self.scale = base, center, scale
        self._magnitude, self._heavy = magnitude, heavy
        backend, weights = self.backend, 1 / scale
        if heavy is not None:
            backend.require_memory(
                3 * self.shape[0] * heavy.shape[0],
                self.dtype,
                "Centring the columns whose mean dwarfs their spread",
                "Subtract the means from the data first.",
            )
            block = base.columns(heavy) - backend.take(center, heavy, 1)
            self._block = backend.cast(block / backend.take(scale, heavy, 1), self.dtype)
            self._units = backend.arange(0, self.shape[1])[:, None] == heavy
            weights = backend.xp.where(backend.xp.any(self._units, axis=1), 0.0, weights)
        self._weights = backend.cast(weights.mT, backend.real(self.dtype))
        self._offsets = backend.cast(center * weights, self.dtype)
        self._ones = backend.ones((1, self.shape[0]), self.dtype)

    def times(self, X: Array) -> Array:
        Y = self.base @ (X * self._weights)
        Y -= self._offsets @ X
        if self._heavy is not None:
            Y += self._block @ self.backend.take(X, self._heavy, 0)
        return Y

    def adjoint_times(self, Y: Array) -> Array:
        backend = self.backend
        sums = self._ones @ Y
        Z = self.base.H @ Y * self._weights - adjoint(self._offsets) * sums
        if self._heavy is not None:
            Z += backend.cast(self._units, self.dtype) @ backend.cross(self._block, Y)
        return Z

    @property
    def fuses_products(self) -> bool:
        return self.base.fuses_products

    def gram_times(self, X: Array) -> Array:
        if not self.fuses_products:
            return super().gram_times(X)
        backend = self.backend
        weighted, shift = backend.by_rows(X * self._weights), self._offsets @ X

        def there_and_back(rows: Array) -> Array:
            Y = backend.matmul(rows, weighted) - shift
            return backend.xp.concat([backend.cross(rows, Y), self._ones[:, : Y.shape[0]] @ Y])

        total = self.base.over_cached_rows(there_and_back, X.shape[-1])
        return total[:-1, :] * self._weights - adjoint(self._offsets) * total[-1:, :]

    def tiles(
        self, axis: int | None = None, size: int = LARGE_TILE, share: Share = WHOLE
    ) -> Iterator[Tile]:
        return Rescaled(self.base, self.center, self.scale, self.dtype).tiles(axis, size, share)

    def precisions(self) -> list[DType]:
        # The entries before scaling may not fit in single precision.
        dtypes = self.base.precisions()
        return dtypes if self._can_lower else dtypes[dtypes.index(self.dtype) :]

    def in_precision(self, dtype: DType) -> Operator:
        if dtype == self.dtype:
            return self
        if self.kind == "dense":
            return Rescaled(self.base, self.center, self.scale, dtype, self._magnitude)
        base = self.base.in_precision(dtype)
        return Centered(base, self.center, self.scale, self._magnitude, self._heavy)

    @property
    def _can_lower(self) -> bool:
        return self.kind == "dense" or is_ordinary(self.backend.to_host(self.scale))

    def magnitude(self) -> np.ndarray:
        return np.full((1, 1), self._magnitude)

    def divided(self, unit: np.ndarray) -> Operator:
        factor = unit.item()
        return Centered(self.base.divided(unit), self.center / factor, self.scale, 1.0, self._heavy)
