"""How fast each kind of matrix is to work with. No answer's accuracy depends on this.

Costs are in operations of a large dense product, and were fitted to OpenBLAS on two cores.
They see shapes, not layouts or libraries, so those do not change the route taken.
"""

import math
from typing import NamedTuple

from rla._operators.tiles import LARGE_TILE, SMALL_TILE
from rla.backends import Backend

#: A matrix of up to this many bytes stays in cache from one product to the next.
IN_CACHE = 2**23

# Reading the matrix once costs as much as multiplying it by this many more columns.
_READING = {"dense": 16, "implicit": 16, "sparse": 2}
_READING_OUT_OF_CORE = {"dense": 384, "sparse": 48}
# Cost of an entry for each column multiplied.
_ENTRY = {"dense": 2, "implicit": 2, "sparse": 24}
# Writing a sparse tile out costs this much for each entry, zeros included.
_WRITING_OUT = 100
# The compiled Gram kernel takes this much for a pair of entries, in either precision. Loading
# it takes half a second, so it serves only matrices of at least so many entries.
_PAIR = 60
FEWEST_COMPILED = 2**22
# A thread is worth starting for this much work. BLAS is held to one thread meanwhile, which
# slows the work on blocks, so each thread must also have this many rows for a column.
_WORK_PER_THREAD = {"dense": 2.5e8, "sparse": 2.5e7}
_ROWS_PER_COLUMN = 4
# Bytes in the tiles of a Gram matrix, over all threads.
_GRAM_TILES = 2**25
# A copy that saves converting tiles may be half of an input of at most this size.
_LARGEST_COPIED = 2**30
# A tile's rows must outnumber the columns that it multiplies, or adding up takes the time.
_FEWEST_ROWS = 64


class Speed(NamedTuple):
    """All that the costs of working with a matrix depend on. They are for one of a batch."""

    kind: str
    shape: tuple[int, int]
    members: int
    entries: float
    stored_bytes: float
    out_of_core: bool
    #: One pass over whole rows is possible, so that it can make two products.
    by_rows: bool
    can_share: bool
    can_fold: bool
    has_half: bool
    #: A direct SVD can do without the whole matrix in dense form.
    svd_by_tiles: bool
    pairs: float

    @property
    def reading(self) -> int:
        return (_READING_OUT_OF_CORE if self.out_of_core else _READING)[self.kind]

    def product(self, width: int) -> float:
        return _ENTRY[self.kind] * self.entries * (width + self.reading)

    def trip(self, width: int) -> float:
        """Return the cost of ``AᴴA @ X``, for which a dense matrix is read only once."""
        return self.product(2 * width) if self.kind == "dense" else 2 * self.product(width)

    def gram(self, weight: int = 1) -> float:
        """Return the cost of AᴴA, where `weight` is 2 in double precision."""
        return min(weight * self._gram_by_tiles(), _PAIR * self.pairs)

    def is_gram_by_pairs(self, weight: int) -> bool:
        return _PAIR * self.pairs < weight * self._gram_by_tiles()

    def _gram_by_tiles(self) -> float:
        m, n = self.shape
        if self.kind == "implicit":
            return math.inf
        dense = self._replace(kind="dense", entries=m * n).product(n // 2)  # One triangle.
        return dense + (self.kind == "sparse") * _WRITING_OUT * m * n

    def threads(self, backend: Backend, width: int) -> int:
        """Return all the threads allowed if a pass has enough to share out, and else one."""
        if not self.can_share:
            return 1
        by_work = self.product(width) * self.members / _WORK_PER_THREAD[self.kind]
        most = min(by_work, self.shape[0] / max(width, 1) / _ROWS_PER_COLUMN)
        count = backend.own_threads() if most >= 2 else 1
        return count if count <= most else 1

    def gram_tiles(self, backend: Backend, itemsize: int) -> tuple[int, int]:
        """Return the threads that share out a Gram matrix's tiles, and the bytes in each tile."""
        n = self.shape[1]
        threads, room = self.threads(backend, n // 2), min(_GRAM_TILES, self.stored_bytes / 4)
        # Each thread has a sum of its own, and that must not outweigh its tiles.
        if threads > 2 and room / threads < n * n * itemsize:
            threads = 1
        return threads, int(room / max(threads, 2))

    def may_copy(self, size: int) -> bool:
        in_memory = self.kind == "dense" and not self.out_of_core
        return in_memory and 2 * size <= self.stored_bytes <= _LARGEST_COPIED


def trip_tile(line: int, width: int, threads: int) -> int:
    """Return the bytes in a tile that makes two products, for rows of `line` bytes."""
    return max(2 * SMALL_TILE if threads > 1 else LARGE_TILE, line * max(2 * width, _FEWEST_ROWS))
