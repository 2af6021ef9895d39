"""The two loops of a sparse product, over some rows of a CSR matrix and a block in C order.

    gather:  Y[i] += A[i, j] * X[j]        scatter:  Z[j] += A[i, j] * Y[i]

SciPy's loops take a row of the block a few numbers at a time. With the `numba` extra, its compiler
makes loops that hold the row in vector registers. Those round exactly as SciPy's do, so it never
matters to an answer which ran, and they are compiled only once SciPy's have cost as much time.
"""

import collections
import ctypes
import functools
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from rla._support.compiled import assembled, is_compiler_loaded

Loop = Literal["gather", "scatter"]
#: Takes a CSR matrix's indptr for some rows, its indices and data, the source and the target.
Kernel = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray], None]

# The entries for which SciPy loses as much time as it takes to compile a kernel, and to load the
# compiler. It loses about 3 ns on each, and as much again for so many columns.
_COMPILING, _LOADING, _COLUMNS_PER_ENTRY = 2**21, 2**24, 16
# A wider row does not fit in the registers, and SciPy's loop is as good.
_WIDEST_BYTES = 1024

_LLVM_TYPES = {"float32": "float", "float64": "double", "int32": "i32", "int64": "i64"}
_SOURCE = """
define void @kernel(i64 %rows, ptr %indptr, ptr %indices, ptr %data, ptr %source, ptr %target) {{
start:
  br label %row
row:
  %i = phi i64 [0, %start], [%next_i, %row_done]
  %next_i = add i64 %i, 1
  %first_at = getelementptr {index}, ptr %indptr, i64 %i
  %last_at = getelementptr {index}, ptr %indptr, i64 %next_i
  %first = load {index}, ptr %first_at
  %last = load {index}, ptr %last_at
  %y_at = getelementptr {stride}, ptr {by_row}, i64 %i
  %y_start = load {row}, ptr %y_at, align 1
  br label %check
check:
  %e = phi {index} [%first, %row], [%next_e, %entry]
  %y = phi {row} [%y_start, %row], [{next_y}, %entry]
  %has_entry = icmp slt {index} %e, %last
  br i1 %has_entry, label %entry, label %row_done
entry:
  %j_at = getelementptr {index}, ptr %indices, {index} %e
  %a_at = getelementptr {number}, ptr %data, {index} %e
  %j = load {index}, ptr %j_at
  %a = load {number}, ptr %a_at
  %a_first = insertelement {row} poison, {number} %a, i32 0
  %a_all = shufflevector {row} %a_first, {row} poison, <{width} x i32> zeroinitializer
  %x_at = getelementptr {stride}, ptr {by_column}, {index} %j
  %x = load {row}, ptr %x_at, align 1
  %term = fmul {fused} {row} %a_all, {factor}
  %sum = fadd {fused} {row} {addend}, %term
  {after_entry}
  %next_e = add {index} %e, 1
  br label %check
row_done:
  {after_row}
  %has_row = icmp slt i64 %next_i, %rows
  br i1 %has_row, label %row, label %done
done:
  ret void
}}
"""
_GATHER = {"by_row": "%target", "by_column": "%source", "factor": "%x", "addend": "%y"}
_SCATTER = {"by_row": "%source", "by_column": "%target", "factor": "%y", "addend": "%x"}
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * 5)

_entries_by_scipy: collections.Counter[tuple[Any, ...]] = collections.Counter()


def kernel_for(loop: Loop, matrix: Any, width: int) -> Kernel:
    """Return the loop with which to make one pass over a CSR matrix."""
    kind = (loop, matrix.data.dtype, matrix.indices.dtype, width)
    _entries_by_scipy[kind] += matrix.nnz * (1 + width / _COLUMNS_PER_ENTRY)
    has_repaid = _entries_by_scipy[kind] >= (_COMPILING if is_compiler_loaded() else _LOADING)
    return (has_repaid and _compiled(*kind)) or functools.partial(_by_scipy, loop)


def _by_scipy(loop: Loop, indptr: Any, indices: Any, data: Any, source: Any, target: Any) -> None:
    import scipy.sparse

    rows, width = len(indptr) - 1, source.shape[1]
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
    if dtype.name not in _LLVM_TYPES or width * dtype.itemsize > _WIDEST_BYTES:
        return None
    number = _LLVM_TYPES[dtype.name]
    row = f"<{width} x {number}>"
    blanks = {"next_y": "%sum", "after_entry": "", "after_row": ""} | _GATHER
    if loop == "gather":
        blanks["after_row"] = f"store {row} %y, ptr %y_at, align 1"
    else:
        blanks |= _SCATTER | {
            "next_y": "%y",
            "after_entry": f"store {row} %sum, ptr %x_at, align 1",
        }
    blanks |= {"index": _LLVM_TYPES[index.name], "stride": f"[{width} x {number}]"}
    for fused in ("", "contract"):  # SciPy's builds for ARM round a product and its sum once.
        source = _SOURCE.format(number=number, row=row, width=width, fused=fused, **blanks)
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
    ours, theirs = np.ones((2, size, width), dtype)
    kernel(*pattern, data, source, ours)
    _by_scipy(loop, *pattern, data, source, theirs)
    return np.array_equal(ours, theirs)
