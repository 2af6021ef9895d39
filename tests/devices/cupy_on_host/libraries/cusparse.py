"""cuSPARSE: products, sorts and changes of format. A descriptor is the array it describes."""

from typing import Any

import numpy as np
import scipy.sparse

from tests.devices.cupy_on_host.libraries.modules import bookkeeping, counted, publish
from tests.devices.cupy_on_host.libraries.pointers import DTYPES, matrix, vector

_INDICES = {2: "int32", 3: "int64"}
_CONSTANTS = {"INDEX_32I": 2, "INDEX_64I": 3, "INDEX_BASE_ZERO": 0, "ORDER_COL": 1}
_CONSTANTS |= {"OPERATION_NON_TRANSPOSE": 0, "OPERATION_TRANSPOSE": 1, "ACTION_NUMERIC": 1}
_CONSTANTS |= {"MV_ALG_DEFAULT": 0, "MM_ALG_DEFAULT": 0, "SPARSETODENSE_ALG_DEFAULT": 0}
_CONSTANTS |= {"CSR2CSC_ALG1": 1}


def _integers(pointer: int, size: int) -> np.ndarray:
    return vector(pointer, "int32", size)


def _rows(starts: int, m: int) -> np.ndarray:
    return np.repeat(np.arange(m), np.diff(_integers(starts, m + 1)))


def _sort(nnz: int, major: np.ndarray, minor: np.ndarray, permutation: int) -> None:
    order = np.lexsort((minor, major))
    for x in (major, minor, _integers(permutation, nnz)):
        x[:] = x[order]


def csr(m: int, n: int, nnz: int, *arguments: int) -> Any:
    starts, columns, values, start_kind, column_kind, _base, kind = arguments
    pattern = (
        vector(columns, _INDICES[column_kind], nnz),
        vector(starts, _INDICES[start_kind], m + 1),
    )
    return scipy.sparse.csr_array((vector(values, DTYPES[kind], nnz), *pattern), (m, n))


def sparse_vector(size: int, nnz: int, *arguments: int) -> tuple[np.ndarray, np.ndarray]:
    indices, values, index_kind, _base, kind = arguments
    return vector(indices, _INDICES[index_kind], nnz), vector(values, DTYPES[kind], nnz)


def spmm(handle: int, op_a: int, op_b: int, *arguments: Any) -> None:
    alpha, A, B, beta, C, *_ = arguments
    product, kept = (A.T if op_a else A) @ (B.T if op_b else B), vector(beta, C.dtype)[0]
    C[...] = vector(alpha, C.dtype)[0] * product + (kept * C if kept else 0)


def spmv(handle: int, op: int, *arguments: Any) -> None:
    spmm(handle, op, 0, *arguments)


def to_dense(handle: int, A: Any, out: np.ndarray, *_: int) -> None:
    out[...] = A.toarray()


def gather(handle: int, source: np.ndarray, target: tuple[np.ndarray, np.ndarray]) -> None:
    indices, values = target
    values[:] = source[indices]


def identity(handle: int, size: int, out: int) -> None:
    _integers(out, size)[:] = np.arange(size)


def csr_sort(handle: int, m: int, n: int, nnz: int, *arguments: int) -> None:
    _descriptor, starts, columns, permutation, _work = arguments
    _sort(nnz, _rows(starts, m), _integers(columns, nnz), permutation)


def coo_sort(handle: int, m: int, n: int, nnz: int, *arguments: int) -> None:
    rows, columns, permutation, _work = arguments
    _sort(nnz, _integers(rows, nnz), _integers(columns, nnz), permutation)


def csr_to_coo(handle: int, starts: int, nnz: int, m: int, rows: int, base: int) -> None:
    _integers(rows, nnz)[:] = _rows(starts, m)


def coo_to_csr(handle: int, rows: int, nnz: int, m: int, starts: int, base: int) -> None:
    _integers(starts, m + 1)[:] = np.searchsorted(_integers(rows, nnz), np.arange(m + 1))


def csr_to_csc(handle: int, m: int, n: int, nnz: int, *arguments: int) -> None:
    values, starts, columns, new_values, new_starts, rows, kind, *_ = arguments
    A = csr(m, n, nnz, starts, columns, values, 2, 2, 0, kind).tocsc()
    vector(new_values, A.dtype, nnz)[:] = A.data
    _integers(new_starts, n + 1)[:], _integers(rows, nnz)[:] = A.indptr, A.indices


def install() -> None:
    routines = {"spMM": spmm, "spMV": spmv, "sparseToDense": to_dense, "gather": gather}
    routines |= {"xcsrsort": csr_sort, "xcoosortByRow": coo_sort, "csr2cscEx2": csr_to_csc}
    routines |= {"xcsr2coo": csr_to_coo, "xcoo2csr": coo_to_csr}
    routines |= {"createIdentityPermutation": identity}
    publish(
        "cupy_backends.cuda.libs.cusparse",
        **{f"CUSPARSE_{name}": value for name, value in _CONSTANTS.items()},
        **{name: counted(function) for name, function in routines.items()},
        **bookkeeping(*(f"{name}_bufferSize" for name in routines)),
        **bookkeeping("xcsrsort_bufferSizeExt", "xcoosort_bufferSizeExt"),
        **bookkeeping("create", "destroy", "createMatDescr", "destroyMatDescr"),
        **bookkeeping("destroySpMat", "destroySpVec", "destroyDnMat", "destroyDnVec"),
        **dict.fromkeys(["csrGet", "spVecGet", "dnMatGet", "dnVecGet"]),
        **dict.fromkeys(["get_build_version", "getVersion"], lambda *_: 12510),
        is_cuda_python_build=lambda: False,
        createCsr=csr,
        createSpVec=sparse_vector,
        createDnVec=lambda size, x, kind: vector(x, DTYPES[kind], size),
        createDnMat=lambda m, n, leading, x, kind, order: matrix(x, DTYPES[kind], m, n, leading),
    )
