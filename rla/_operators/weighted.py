"""Weights on the rows, without a weighted copy."""

from collections.abc import Iterator

import numpy as np

from rla._operators.base import Operator
from rla._operators.tiles import LARGE_TILE, WHOLE, Share, Tile
from rla._support.common import Array, DType


class Weighted(Operator):
    """A matrix with each row multiplied by the root of its weight."""

    has_free_tiles = False

    def __init__(self, base: Operator, weights: Array) -> None:
        super().__init__(base.shape, base.dtype, base.backend)
        self.kind, self.stored_bytes, self.is_ready = base.kind, base.stored_bytes, base.is_ready
        self.out_of_core, self.can_share_tiles = base.out_of_core, base.can_share_tiles
        self._base, self._weights = base, weights
        backend = self.backend
        self._roots = backend.cast(backend.xp.sqrt(weights)[:, None], backend.real(self.dtype))

    @property
    def prefers_adjoint(self) -> bool:
        return self._base.prefers_adjoint

    def times(self, X: Array) -> Array:
        return self._base @ X * self._roots

    def adjoint_times(self, Y: Array) -> Array:
        return self._base.H @ (Y * self._roots)

    def tiles(
        self, axis: int | None = None, size: int = LARGE_TILE, share: Share = WHOLE
    ) -> Iterator[Tile]:
        for rows, columns, block in self._base.tiles(axis, size, share):
            yield Tile(rows, columns, block * self._roots[rows, :])

    def precisions(self) -> list[DType]:
        return self._base.precisions()

    def in_precision(self, dtype: DType) -> Operator:
        return Weighted(self._base.in_precision(dtype), self._weights)

    def magnitude(self) -> np.ndarray:
        return self._base.magnitude()

    def divided(self, unit: np.ndarray) -> Operator:
        return Weighted(self._base.divided(unit), self._weights)
