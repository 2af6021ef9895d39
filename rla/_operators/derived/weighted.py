"""Weights on the rows, without a weighted copy."""

from collections.abc import Iterator

from rla._operators.base import Derived, Operator
from rla._operators.tiled import Tiled
from rla._operators.tiles import LARGE_TILE, WHOLE, Share, Tile
from rla._support.common import Array


def weighted(A: Operator, weights: Array) -> Operator:
    """Return the matrix with each row multiplied by the root of its weight."""
    return (_WeightedTiles if isinstance(A, Tiled) else _Weighted)(A, weights)


class _Weighted(Derived):
    def __init__(self, base: Operator, weights: Array) -> None:
        super().__init__(base, base.costs.of_changed_entries())
        backend, self._weights = self.backend, weights
        self._roots = backend.cast(backend.xp.sqrt(weights)[:, None], backend.real(self.dtype))

    def around(self, base: Operator) -> Operator:
        return weighted(base, self._weights)

    def times(self, X: Array) -> Array:
        return self.base @ X * self._roots

    def adjoint_times(self, Y: Array) -> Array:
        return self.base.H @ (Y * self._roots)

    def tiles(
        self, axis: int | None = None, size: int = LARGE_TILE, share: Share = WHOLE
    ) -> Iterator[Tile]:
        for rows, columns, block in self.base.tiles(axis, size, share):
            yield Tile(rows, columns, block * self._roots[rows, :])


class _WeightedTiles(_Weighted, Tiled):
    """The same, with both products of `Tiled.gram_times` from one pass."""
