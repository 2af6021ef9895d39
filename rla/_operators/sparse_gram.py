"""The Gram matrix of a sparse matrix, by a kernel that Numba compiles if it is installed.

The kernel starts no threads of its own, so it keeps to the user's limit and survives a fork.
"""

import functools
import importlib.util
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from rla.backends._threads import cores_taken, map_threads, thread_limit

# Rows of the result that are filled at a time, and stay in a core's own cache meanwhile.
_BAND = 32


@functools.cache
def is_installed() -> bool:
    """Tell whether Numba is there, without the cost of loading it."""
    return importlib.util.find_spec("numba") is not None


@functools.cache
def kernel() -> Callable[..., None] | None:
    """Return the compiled kernel, or None if Numba does not load."""
    try:
        import numba
    except ImportError:  # It refuses a NumPy that is newer than itself.
        return None
    try:
        return numba.njit(_add_pairs, nogil=True, cache=True)
    except RuntimeError:  # There is no folder that the cache may be written to.
        return numba.njit(_add_pairs, nogil=True)


def sparse_gram(pieces: Iterable[Any], n: int) -> np.ndarray:
    """Return AᵀA in double precision, for the rows of A as real, canonical CSR matrices."""
    G, threads, add_pairs = np.zeros((n, n)), thread_limit(), kernel()
    assert add_pairs is not None
    with cores_taken():
        for piece in pieces:
            # With unsigned indices, Numba checks for no negative ones.
            columns = piece.indices.view(f"u{piece.indices.itemsize}")
            work = functools.partial(
                add_pairs,
                G,
                piece.indptr.astype(np.uint64),
                columns,
                piece.data.astype(float, copy=False),
                threads,
            )
            map_threads(work, range(threads))
    for top in range(0, n, _BAND):
        band = slice(top, top + _BAND)
        G[top:, band] = np.triu(G[top:, band]) + np.triu(G[band, top:], 1).T
    return G


def _add_pairs(
    G: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    threads: int,
    thread: int,
) -> None:
    """Add each pair of entries in a row to the upper triangle of G, in this thread's bands."""
    cursors, one = starts[:-1].copy(), np.uint64(1)
    for top in range(thread * _BAND, len(G), threads * _BAND):
        for row in range(len(cursors)):
            first, end = cursors[row], starts[row + 1]
            while first < end and columns[first] < top:
                first += one
            while first < end and columns[first] < top + _BAND:
                target, value = G[columns[first]], values[first]
                if first + one < end and columns[first + one] < top + _BAND:
                    # Two at once share their loads, and spoil only the lower triangle.
                    other, its_value = G[columns[first + one]], values[first + one]
                    for later in range(first, end):
                        column, factor = columns[later], values[later]
                        target[column] += value * factor
                        other[column] += its_value * factor
                    first += one
                else:
                    for later in range(first, end):
                        target[columns[later]] += value * values[later]
                first += one
            cursors[row] = first
