"""Dense arrays that are not in memory: anything with a shape, a dtype and slicing."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rla._operators.base import Operator
from rla._operators.dense import Dense, Rescaled
from rla._operators.out_of_core import OutOfCore
from rla._operators.tiles import LARGE_TILE, SMALL_TILE, WHOLE, Share, Tile, spans
from rla._support.common import Array
from rla.backends import is_loaded_type

# Stored bytes in a panel: the aim, and the most that following the chunks may make it.
# Up to three panels are alive at once, and a reader may hold the chunks of a fourth.
_PANEL = 2**24
_LARGEST_PANEL = 48 * 2**20


class Sliced:
    """An array that is read by slicing, with its chunks named or some of its columns chosen."""

    def __init__(self, source: Any, chunks: Any = None, columns: list[int] | None = None) -> None:
        self._source, self._columns, self.dtype = source, columns, source.dtype
        self.shape, self.chunks = source.shape, chunks or _chunks_of(source)
        if columns is not None:
            self.shape = (source.shape[0], len(columns))
            self.chunks = (self.chunks[0] if self.chunks else 1, len(columns))

    def __getitem__(self, where: tuple[slice, slice]) -> Any:
        if self._columns is None:
            return self._source[where]
        # Whole rows are read, so no more at once than make a panel.
        first, last, _ = where[0].indices(self.shape[0])
        step = max(_PANEL // (self._source.shape[1] * self.dtype.itemsize), 1)
        parts = (self._source[top : min(top + step, last), :] for top in range(first, last, step))
        return np.ma.concatenate([np.asanyarray(p)[:, self._columns[where[1]]] for p in parts])


def _is_plain(source: Any) -> bool:
    known = is_loaded_type(source, "h5py", "Dataset") or is_loaded_type(source, "zarr", "Array")
    return known or isinstance(source, np.memmap)


def _chunks_of(source: Any) -> tuple[int, int] | None:
    source = getattr(source, "_dset", source)  # h5py's view in another dtype.
    if hasattr(type(source), "chunking"):  # netCDF4's.
        chunks = source.chunking()
    else:
        chunks = getattr(source, "chunksize", getattr(source, "chunks", None))
    is_sizes = isinstance(chunks, tuple | list) and all(isinstance(size, int) for size in chunks)
    return (chunks[0], chunks[1]) if is_sizes and len(chunks) == 2 else None


class OnDisk(OutOfCore):
    """An array that is read in panels of whole chunks, the next while this one is in use."""

    kind = "dense"

    def __init__(self, source: Any) -> None:
        stored = np.dtype(source.dtype)
        if not _is_plain(source):  # Slicing may unpack the entries into another dtype.
            stored = np.asanyarray(source[:1, :1]).dtype
        super().__init__(source.shape, stored)
        self._source = source
        self.stored_bytes = math.prod(self.shape) * stored.itemsize
        self._axis, self._lines = self._layout(stored.itemsize)

    def _layout(self, itemsize: int) -> tuple[int, int]:
        """Return the axis to cut along and the rows or columns in a panel."""
        m, n = self.shape
        if (chunks := _chunks_of(self._source)) is None:
            strides = getattr(self._source, "strides", (n, 1))
            chunks = (m, 1) if abs(strides[0]) < abs(strides[1]) else (1, n)
        line = (n * itemsize, m * itemsize)
        band = [min(chunks[axis], self.shape[axis]) * line[axis] for axis in (0, 1)]
        aim = max(min(_PANEL, m * n * itemsize // 16), SMALL_TILE)
        axis = int(n > m) if max(band) <= aim else int(band[1] < band[0])
        if band[axis] > _LARGEST_PANEL:  # Memory comes first: such chunks are read in parts.
            parts = -(-band[axis] // _LARGEST_PANEL)
            return axis, -(-min(chunks[axis], self.shape[axis]) // parts)
        return axis, chunks[axis] * max(aim // band[axis], 1)

    @property
    def prefers_adjoint(self) -> bool:
        return self._axis == 1

    def _read(self, span: slice, axis: int) -> Array:
        panel = np.asanyarray(self._source[:, span] if axis else self._source[span, :])
        if np.ma.is_masked(panel):
            return panel.astype(self.dtype).filled(np.nan)  # type: ignore[attr-defined]
        return np.asarray(panel)

    def tiles(
        self, axis: int | None = None, size: int = LARGE_TILE, share: Share = WHOLE
    ) -> Iterator[Tile]:
        along = self._axis if axis is None else axis
        # Only a direct SVD of a thin matrix reads against the chunks, in panels of equal size.
        lines = max(self._lines * self.shape[along] // self.shape[self._axis], 1)
        cuts = list(spans(self.shape[along], lines))
        for span, panel in self._panels(self._source, lambda cut: self._read(cut, along), cuts):
            part = Dense(panel, self.dtype)
            part.stored_bytes = self.stored_bytes
            yield from (tile.within(span, along) for tile in part.tiles(along, size))

    def select(self, index: Array, axis: int) -> Array:
        shape = (self.shape[0], len(index)) if axis else (len(index), self.shape[1])
        chosen = np.empty(shape, self.dtype)
        for rows, columns, block in self.tiles():
            along, across, target = (columns, rows, chosen.T) if axis else (rows, columns, chosen)
            start, stop, _ = along.indices(self.shape[axis])
            inside = (start <= index) & (index < stop)
            target[inside, across] = (block.T if axis else block)[index[inside] - start]
        return chosen

    def columns(self, index: Array) -> Array:
        return self.select(index, axis=1)

    def divided(self, unit: np.ndarray) -> Operator:
        return Rescaled(self, None, unit, self.dtype)


class MemoryMap(OnDisk):
    """A mapped file, whose tiles are used where they lie. The system reads ahead."""

    can_share_tiles = True

    def tiles(
        self, axis: int | None = None, size: int = LARGE_TILE, share: Share = WHOLE
    ) -> Iterator[Tile]:
        whole = Dense(np.asarray(self._source), self.dtype)
        whole.meter = self.meter
        return whole.tiles(self._axis if axis is None else axis, size, share)

    def first_rows(self, count: int) -> Array | None:
        return np.array(self._source[:count], self.dtype)
