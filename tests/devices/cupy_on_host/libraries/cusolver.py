"""cuSOLVER: dense factorisations, by LAPACK in the same precision. A failure only sets `info`."""

import ctypes
from typing import Any

import numpy as np
import scipy.linalg

from tests.devices.cupy_on_host import callbacks, compiler
from tests.devices.cupy_on_host.libraries.modules import (
    Routine,
    bookkeeping,
    counted,
    publish,
    typed,
)
from tests.devices.cupy_on_host.libraries.pointers import DTYPES, matrix, members, offset, vector


def _lapack(name: str, info: int, A: np.ndarray, *arguments: Any, **options: Any) -> list[Any]:
    *results, status = scipy.linalg.get_lapack_funcs(name, [A])(A, *arguments, **options)
    vector(info, "int32")[0] = status
    return results


def _iterate(name: str, info: int, A: np.ndarray, **options: Any) -> list[np.ndarray]:
    """Answer NaN to input that is not finite, on which LAPACK may never return."""
    if np.isfinite(A).all():
        return _lapack(name, info, A, **options)
    results = _lapack(name, info, np.zeros_like(A), **options)
    vector(info, "int32")[0] = 1
    return [x * np.nan for x in results]


def potrf(dtype: np.dtype, handle: int, upper: int, n: int, a: int, lda: int, *rest: int) -> None:
    A = matrix(a, dtype, n, n, lda)
    (A[...],) = _lapack("potrf", rest[-1], A, lower=not upper, clean=False)


def potrf_batched(dtype: np.dtype, handle: int, *arguments: int) -> None:
    upper, n, a, lda, info, count = arguments
    for i, ai in enumerate(members(a, count)):
        potrf(dtype, handle, upper, n, ai, lda, offset(info, "int32", i))


def getrf(dtype: np.dtype, handle: int, *arguments: int) -> None:
    m, n, a, lda, _work, pivots, info = arguments
    A = matrix(a, dtype, m, n, lda)
    A[...], rows = _lapack("getrf", info, A)
    vector(pivots, "int32", min(m, n))[:] = rows + 1


def getrs(dtype: np.dtype, handle: int, *arguments: int) -> None:
    op, n, width, a, lda, pivots, b, ldb, info = arguments
    B, rows = matrix(b, dtype, n, width, ldb), vector(pivots, "int32", n) - 1
    (B[...],) = _lapack("getrs", info, matrix(a, dtype, n, n, lda), rows, B, trans=op)


def geqrf(dtype: np.dtype, handle: int, *arguments: int) -> None:
    m, n, a, lda, tau, _work, _size, info = arguments
    A = matrix(a, dtype, m, n, lda)
    A[...], vector(tau, dtype, min(m, n))[:], _ = _lapack("geqrf", info, A)


def orgqr(dtype: np.dtype, handle: int, *arguments: int) -> None:
    m, n, k, a, lda, tau, _work, _size, info = arguments
    A = matrix(a, dtype, m, n, lda)
    A[...], _ = _lapack("orgqr", info, A, vector(tau, dtype, k))


def gesvd(dtype: np.dtype, handle: int, *arguments: int) -> None:
    job_u, job_v, m, n, a, lda, s, u, ldu, vh, ldvh, _work, _size, _real_work, info = arguments
    A = matrix(a, dtype, m, n, lda)
    U, S, Vh = _iterate("gesvd", info, A, full_matrices=ord("A") in (job_u, job_v))
    vector(s, S.dtype, len(S))[:] = S
    for job, factor, target, leading in ((job_u, U, u, ldu), (job_v, Vh, vh, ldvh)):
        if job != ord("N"):
            place, leading = (a, lda) if job == ord("O") else (target, leading)
            matrix(place, dtype, *factor.shape, leading)[...] = factor


def gesvdj_batched(dtype: np.dtype, handle: int, *arguments: int) -> None:
    _job, m, n, a, lda, s, u, ldu, v, ldv, _work, _size, info, _settings, count = arguments
    for i in range(count):
        A = matrix(offset(a, dtype, i * lda * n), dtype, m, n, lda)
        U, S, Vh = _iterate("gesvd", offset(info, "int32", i), A)
        vector(offset(s, S.dtype, i * len(S)), S.dtype, len(S))[:] = S
        matrix(offset(u, dtype, i * ldu * m), dtype, m, m, ldu)[...] = U
        matrix(offset(v, dtype, i * ldv * n), dtype, n, n, ldv)[...] = Vh.conj().T


def syevj_batched(dtype: np.dtype, handle: int, *arguments: int) -> None:
    _job, upper, n, a, lda, w, _work, _size, info, _settings, count = arguments
    name = "heevd" if dtype.kind == "c" else "syevd"
    for i in range(count):
        A = matrix(offset(a, dtype, i * lda * n), dtype, n, n, lda)
        half = np.triu(A) if upper else np.tril(A)
        W, A[...] = _iterate(name, offset(info, "int32", i), half, lower=not upper)
        vector(offset(w, W.dtype, i * n), W.dtype, n)[:] = W


def xsyevd(handle: int, *arguments: int) -> None:
    _settings, job, upper, n, kind, a, lda, _, w, *_, info = arguments
    syevj_batched(np.dtype(DTYPES[kind]), handle, job, upper, n, a, lda, w, 0, 0, info, 0, 1)


# CuPy's loops over a batch call these from C++. The parameters of each and of its `_bufferSize`:
_CODES = {"h": "intptr_t", "p": "size_t", "i": "int", "c": "char"}
_LINKED = {"gesvd": ("hcciipippipipipp", "hii"), "geqrf": ("hiipippip", "hiipi")}
_LINKED |= dict.fromkeys(["orgqr", "ungqr"], ("hiiipippip", "hiiipip"))


def _signature(codes: str, *more: str) -> str:
    return f"int ({', '.join([*(_CODES[code] for code in codes), *more])})"


def _link(module: Any, routines: dict[str, Routine]) -> None:
    options = ("-Wl,-soname,libcusolver.so.11", "-Wl,--default-symver")
    library = ctypes.CDLL(compiler.build_file("cusolver.cpp", *options))
    for name, routine in routines.items():
        if name[1:] in _LINKED:
            own, sizing = _LINKED[name[1:]]
            target = ctypes.c_size_t.in_dll(library, f"cusolverDn{name.capitalize()}_target")
            target.value = callbacks.address(lambda *a, f=routine: f(*a) or 0, _signature(own))
            signature = _signature(sizing, "int __pyx_skip_dispatch")
            callbacks.export(module, f"{name}_bufferSize", lambda *_: 1, signature)


def install() -> None:
    routines = {
        **typed(potrf, "potrf"),
        **typed(potrf_batched, "potrfBatched"),
        **typed(getrf, "getrf"),
        **typed(getrs, "getrs"),
        **typed(geqrf, "geqrf"),
        **typed(orgqr, "orgqr", "ungqr"),
        **typed(gesvd, "gesvd"),
        **typed(gesvdj_batched, "gesvdjBatched"),
        **typed(syevj_batched, "syevjBatched", "heevjBatched"),
    }
    handles = ["", "Params", "GesvdjInfo", "SyevjInfo"]
    module = publish(
        "cupy_backends.cuda.libs.cusolver",
        CUSOLVER_EIG_MODE_NOVECTOR=0,
        CUSOLVER_EIG_MODE_VECTOR=1,
        **bookkeeping(*(verb + handle for verb in ("create", "destroy") for handle in handles)),
        **bookkeeping(*(f"{name}_bufferSize" for name in routines)),
        **routines,
        xsyevd=counted(xsyevd),
        xsyevd_bufferSize=lambda *_: (1, 1),
    )
    _link(module, routines)
    callbacks.export(module, "_getVersionNumber", lambda: 11705, "int (int __pyx_skip_dispatch)")
