"""Matrices with missing entries."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rla._operators.base import Operator
from rla._operators.dense import Dense
from rla._operators.sparse import Sparse
from rla._operators.tiles import EVERYTHING, LARGE_TILE, WHOLE, Share, Tile
from rla._support.common import Array

NOTHING_OBSERVED = "A has no observed entry. Note that mask is True where A is observed."


class Observations(NamedTuple):
    """The observed entries with zeros elsewhere, and ones where they are."""

    values: Operator
    pattern: Operator

    @property
    def H(self) -> "Observations":
        return Observations(self.values.H, self.pattern.H)


class Masked(Operator):
    """A dense array with zeros for NaN and outside `mask`; as a `pattern`, ones for the rest."""

    kind = "dense"

    def __init__(self, base: Dense, mask: Array, unit: float = 1.0, pattern: bool = False) -> None:
        super().__init__(base.shape, base.dtype, base.backend)
        self._base, self._mask, self._unit, self._pattern = base, mask, unit, pattern
        self.stored_bytes = base.stored_bytes

    def piece(self, rows: slice, columns: slice = EVERYTHING) -> tuple[Array, Array | None]:
        """Return some of the values, and where they are observed: None if all are."""
        block = self.backend.cast(self._base.array[rows, columns], self.dtype)
        block = block if self._unit == 1 else block / self._unit
        if self.is_complete:
            return block, None
        seen = ~self.backend.xp.isnan(block)
        if self._mask is not None:
            seen = seen & self._mask[rows, columns]
        return self.backend.xp.where(seen, block, 0.0), seen

    @functools.cached_property
    def is_complete(self) -> bool:
        xp = self.backend.xp
        gaps = (xp.any(xp.isnan(tile.block)) for tile in self._base.tiles())
        return self._mask is None and not any(gaps)

    def tiles(
        self, axis: int | None = None, size: int = LARGE_TILE, share: Share = WHOLE
    ) -> Iterator[Tile]:
        for rows, columns in self._base.cuts(axis, size, share):
            block, seen = self.piece(rows, columns)
            if self._pattern:
                block = self.backend.xp.ones_like(block) if seen is None else seen
            yield Tile(rows, columns, self.backend.cast(block, self.dtype))

    def observed_share(self) -> float:
        m, n = self.shape
        if self.is_complete:
            return 1.0
        count = self.observations(EVERYTHING, 0).pattern.norm() ** 2
        if count == 0:
            raise ValueError(NOTHING_OBSERVED)
        return count / (m * n)

    def magnitude(self) -> np.ndarray:
        peaks = (self.backend.peak(tile.block) for tile in self.tiles())
        return self.backend.to_host(functools.reduce(self.backend.xp.maximum, peaks))

    def divided(self, unit: np.ndarray) -> Operator:
        return Masked(self._base, self._mask, unit.item())

    def observations(self, span: slice, axis: int) -> Observations:
        """Return a span of rows, or of columns, with its pattern."""
        where = (EVERYTHING, span) if axis else (span, EVERYTHING)
        base = Dense(self._base.array[where], self.dtype)
        mask = None if self._mask is None else self._mask[where]
        return Observations(Masked(base, mask, self._unit), Masked(base, mask, pattern=True))


def observations(A: Operator, span: slice, axis: int) -> Observations:
    """Return a span of the rows, or of the columns, of a masked or sparse matrix."""
    if isinstance(A, Masked):
        return A.observations(span, axis)
    assert isinstance(A, Sparse)
    A = A.part(span, axis)
    return Observations(A, A.with_values(A.backend.xp.ones_like(A.values)))
