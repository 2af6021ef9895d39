"""Centring and scaling without a centred copy."""

import copy
from collections.abc import Iterator

import numpy as np

from rla._kernels.basics import adjoint
from rla._operators.base import LARGE_TILE, Operator, Tile, is_ordinary
from rla._operators.dask import DaskMatrix
from rla._operators.dense import Rescaled
from rla._support.common import Array

# Subtracting the centre after a product cancels. Past this ratio of centre to spread that
# would cost over a digit, so the entries are centred before the product.
_MAX_OFFSET = 8


def standardized(A: Operator, center: Array, scale: Array, spread: Array) -> Operator:
    """Return ``(A − center) / scale``, for columns that lie about `spread` from `center`."""
    if isinstance(A, DaskMatrix):
        return A.with_blocks(standardized, center, scale, spread)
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
        mild = np.sqrt(np.mean(offsets**2)) <= _MAX_OFFSET * typical
        if mild and is_ordinary(np.append(scales * magnitude, magnitude)):
            return Centered(A, center, scale, magnitude)
        return Rescaled(A, center, scale, A.dtype, magnitude)
    # A sparse column can only lie so far from zero if it is nearly full.
    heavy = np.flatnonzero(offsets > _MAX_OFFSET * np.maximum(spreads, typical))
    return Centered(A, center, scale, magnitude, backend.from_host(heavy) if heavy.size else None)


class Centered(Operator):
    """``(A − center) / scale`` as a rank-one correction to each product with A.

    The `heavy` columns, whose centre would swamp their spread, are held apart, centred.
    """

    def __init__(
        self, base: Operator, center: Array, scale: Array, magnitude: float, heavy: Array = None
    ) -> None:
        super().__init__(base.shape, base.dtype, base.backend)
        self.kind, self.stored_bytes = base.kind, base.stored_bytes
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

    def times(self, X: Array) -> Array:
        Y = self.base @ (X * self._weights) - self._offsets @ X
        if self._heavy is not None:
            Y += self._block @ self.backend.take(X, self._heavy, 0)
        return Y

    def adjoint_times(self, Y: Array) -> Array:
        backend = self.backend
        sums = backend.ones((1, self.shape[0]), self.dtype) @ Y
        Z = self.base.H @ Y * self._weights - adjoint(self._offsets) * sums
        if self._heavy is not None:
            Z += backend.cast(self._units, self.dtype) @ backend.cross(self._block, Y)
        return Z

    def tiles(self, axis: int | None = None, size: int = LARGE_TILE) -> Iterator[Tile]:
        return Rescaled(self.base, self.center, self.scale, self.dtype).tiles(axis, size)

    def lowered(self, *, reused: bool = True) -> Operator:
        if self.kind == "sparse" and not is_ordinary(self.backend.to_host(self.scale)):
            return self  # The entries before scaling may not fit in single precision.
        if self.kind == "dense" and not reused:
            return Rescaled(self.base, self.center, self.scale, self.backend.single(self.dtype))
        low = copy.copy(self)
        low.base = self.base.lowered()
        low.dtype = low.base.dtype
        low._offsets = self.backend.cast(self._offsets, low.dtype)
        low._weights = self.backend.cast(self._weights, self.backend.real(low.dtype))
        if self._heavy is not None:
            low._block = self.backend.cast(self._block, low.dtype)
        return low

    def magnitude(self) -> np.ndarray:
        return np.full((1, 1), self._magnitude)

    def divided(self, unit: np.ndarray) -> Operator:
        factor = unit.item()
        return Centered(self.base.divided(unit), self.center / factor, self.scale, 1.0, self._heavy)
