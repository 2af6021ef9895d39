"""How fast each kind of matrix is to work with. No answer's accuracy depends on this.

Costs are in operations of a large dense product, and were fitted to OpenBLAS on two cores.
They see shapes, not layouts or libraries, so those do not change the route taken.
"""

import math

from rla._operators.tiles import LARGE_TILE, SMALL_TILE
from rla.backends import Backend

# Reading the matrix once costs as much as multiplying it by this many more columns.
_READING = {"dense": 16, "implicit": 16, "sparse": 2}
_READING_OUT_OF_CORE = 128
# Cost of an entry for each column multiplied.
_ENTRY = {"dense": 2, "implicit": 2, "sparse": 24}
# Writing a sparse tile out costs this much for each entry, zeros included.
_WRITING_OUT = 100
# A thread is worth starting for this much work. BLAS is held to one thread meanwhile, which
# slows the work on blocks, so each thread must also have this many rows for a column.
_WORK_PER_THREAD = 4e7
_ROWS_PER_COLUMN = 4
# A tile's rows must outnumber the columns that it multiplies, or adding up takes the time.
_FEWEST_ROWS = 64


def product(kind: str, entries: float, width: int, out_of_core: bool) -> float:
    return (
        _ENTRY[kind] * entries * (width + (_READING_OUT_OF_CORE if out_of_core else _READING[kind]))
    )


def gram(kind: str, m: int, n: int, out_of_core: bool) -> float:
    """Return the cost of AᴴA, of which BLAS computes only one triangle."""
    if kind == "implicit":
        return math.inf
    return product("dense", m * n, n // 2, out_of_core) + (kind == "sparse") * _WRITING_OUT * m * n


def threads(backend: Backend, work: float, rows_per_column: float) -> int:
    """Return all the threads allowed if there is enough to share out, and else one."""
    if work < 2 * _WORK_PER_THREAD:
        return 1
    count = backend.own_threads()
    enough = work >= count * _WORK_PER_THREAD and rows_per_column >= count * _ROWS_PER_COLUMN
    return count if enough else 1


def trip_tile(line: int, width: int, threads: int) -> int:
    """Return the bytes in a tile that makes two products, for rows of `line` bytes."""
    return max(2 * SMALL_TILE if threads > 1 else LARGE_TILE, line * max(2 * width, _FEWEST_ROWS))
