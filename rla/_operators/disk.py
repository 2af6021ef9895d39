"""Arrays on disk: memory maps, HDF5 datasets and Zarr arrays. They are only ever read."""

import contextlib
import math
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from rla._operators.base import Operator
from rla._operators.dense import Dense, Rescaled
from rla._operators.out_of_core import OutOfCore
from rla._operators.tiles import EVERYTHING, LARGE_TILE, SMALL_TILE, WHOLE, Share, Tile, spans
from rla._support.common import Array
from rla.backends._numpy import NUMPY

# Stored bytes in a panel: the aim, and the most that following the chunks may make it.
# Up to three panels are alive at once, and a reader may hold the chunks of a fourth.
_PANEL = 2**24
_LARGEST_PANEL = 48 * 2**20


class OnDisk(OutOfCore):
    """An array that is read in panels of whole chunks, the next while this one is in use."""

    kind = "dense"

    def __init__(self, source: Any) -> None:
        stored = np.dtype(source.dtype)
        super().__init__(source.shape, NUMPY.working_dtype(stored), NUMPY)
        self._source = source
        self._readings: list[Generator[tuple[slice, Array], None, None]] = []
        self.stored_bytes = math.prod(self.shape) * stored.itemsize
        self._axis, self._lines = self._layout(stored.itemsize)

    def _layout(self, itemsize: int) -> tuple[int, int]:
        """Return the axis to cut along and the rows or columns in a panel."""
        m, n = self.shape
        chunks = getattr(self._source, "chunks", None)
        if chunks is None:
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
        return np.asarray(self._source[:, span] if axis else self._source[span, :])

    def _panels(self, axis: int) -> Generator[tuple[slice, Array], None, None]:
        # Only a direct SVD of a thin matrix reads against the chunks, in panels of equal size.
        lines = max(self._lines * self.shape[axis] // self.shape[self._axis], 1)
        cuts = list(spans(self.shape[axis], lines))
        with ThreadPoolExecutor(1, thread_name_prefix="rla-reader") as reader:
            pending = reader.submit(self._read, cuts[0], axis)
            for span, following in zip(cuts, [*cuts[1:], None], strict=True):
                panel = pending.result()
                if following is not None:
                    pending = reader.submit(self._read, following, axis)
                yield span, panel
                self.meter((span.stop - span.start) / self.shape[axis])

    def close(self) -> None:
        """Stop the reader of any pass that an error cut short."""
        while self._readings:
            self._readings.pop().close()

    def tiles(
        self, axis: int | None = None, size: int = LARGE_TILE, share: Share = WHOLE
    ) -> Iterator[Tile]:
        axis = self._axis if axis is None else axis
        self._readings.append(panels := self._panels(axis))
        with contextlib.closing(panels):
            for span, panel in panels:
                part = Dense(panel, self.dtype)
                part.stored_bytes = self.stored_bytes
                for tile in part.tiles(axis, size):
                    inner = tile[axis]
                    outer = slice(span.start + inner.start, span.start + inner.stop)
                    where = (EVERYTHING, outer) if axis else (outer, EVERYTHING)
                    yield Tile(*where, tile.block)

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
