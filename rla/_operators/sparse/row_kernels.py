"""The loops of a sparse product, over some rows of a CSR matrix and a block in C order.

    gather:  Y[i] += A[i, j] * X[j], from zero        scatter:  Z[j] += A[i, j] * Y[i]

"both" does one and then the other, with no Y in between.

SciPy's loops take a row of the block a few numbers at a time. With the `numba` extra, its compiler
makes loops that hold the row in vector registers. Those round exactly as SciPy's do, so it never
matters to an answer which ran, and they are compiled only once SciPy's have cost as much time.
"""

import collections
import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from rla._operators.sparse.row_loops import TYPES, Loop, source_of
from rla._support.compiled import assembled, is_compiler_loaded

#: Takes a CSR matrix's indptr for some rows, its indices and data, the source and the target.
Kernel = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray], None]

# The entries for which SciPy loses as much time as it takes to compile a kernel, and to load the
# compiler. It loses about 3 ns on each, and as much again for so many columns.
_COMPILING, _LOADING, _COLUMNS_PER_ENTRY = 2**21, 2**24, 16
# A wider row does not fit in the registers, and SciPy's loop is as good.
_WIDEST_BYTES = 1024

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * 5)

_entries_by_scipy: collections.Counter[tuple[Any, ...]] = collections.Counter()


def kernel_for(loop: Loop, matrix: Any, width: int) -> Kernel:
    """Return the loop with which to make one pass over a CSR matrix."""
    kind = (loop, matrix.data.dtype, matrix.indices.dtype, width)
    _entries_by_scipy[kind] += (
        (1 + (loop == "both")) * matrix.nnz * (1 + width / _COLUMNS_PER_ENTRY)
    )
    has_repaid = _entries_by_scipy[kind] >= (_COMPILING if is_compiler_loaded() else _LOADING)
    return (has_repaid and _compiled(*kind)) or functools.partial(_by_scipy, loop)


def _by_scipy(loop: Loop, indptr: Any, indices: Any, data: Any, source: Any, target: Any) -> None:
    import scipy.sparse

    rows, width = len(indptr) - 1, source.shape[1]
    if loop == "both":
        between = np.zeros((rows, width), source.dtype)
        _by_scipy("gather", indptr, indices, data, source, between)
        loop, source = "scatter", between
    n = len(source if loop == "gather" else target)
    name, shape = ("csr_matvecs", (rows, n)) if loop == "gather" else ("csc_matvecs", (n, rows))
    # The public product cannot add to a target, so it serves only if the private one goes away.
    if in_place := getattr(getattr(scipy.sparse, "_sparsetools", None), name, None):
        in_place(*shape, width, indptr, indices, data, source.ravel(), target.ravel())
        return
    stored = slice(indptr[0], indptr[-1])
    part = scipy.sparse.csr_array((data[stored], indices[stored], indptr - indptr[0]), (rows, n))
    target += (part if loop == "gather" else part.T) @ source


@functools.cache
def _compiled(loop: Loop, dtype: np.dtype, index: np.dtype, width: int) -> Kernel | None:
    if dtype.name not in TYPES or width * dtype.itemsize > _WIDEST_BYTES:
        return None
    for fused in (False, True):  # SciPy's builds for ARM round a product and its sum once.
        source = source_of(loop, dtype.name, index.name, width, fused)
        if (function := assembled(source, "kernel", _SIGNATURE)) is None:
            break
        kernel = functools.partial(_call, function)
        if _rounds_as_scipy(kernel, loop, dtype, index, width):
            return kernel
    return None


def _call(function: Callable[..., None], *arrays: np.ndarray) -> None:
    function(len(arrays[0]) - 1, *(array.ctypes.data for array in arrays))


def _rounds_as_scipy(kernel: Kernel, loop: Loop, dtype: Any, index: Any, width: int) -> bool:
    rng, size = np.random.default_rng(0), 16
    pattern = np.arange(size + 1, dtype=index) * size, rng.integers(size, size=size**2, dtype=index)
    data, source = rng.random(size**2).astype(dtype), rng.random((size, width)).astype(dtype)
    ours, theirs = np.zeros((2, size, width), dtype)
    kernel(*pattern, data, source, ours)
    _by_scipy(loop, *pattern, data, source, theirs)
    return np.array_equal(ours, theirs)
