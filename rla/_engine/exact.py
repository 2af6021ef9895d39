"""Deterministic SVDs: of a matrix too small to sketch, or of its projection on given vectors."""

from collections.abc import Callable

from rla._kernels.basics import adjoint, combine
from rla._kernels.svd import Triplets, lapack_svd, thin_svd
from rla._operators.base import Operator
from rla._support.common import Array

# From this ratio of rows to columns, reducing tiles to a triangle saves time and a copy.
_VERY_TALL = 4
# LAPACK's copy of the matrix, its two factors and its workspace.
_COPIES = 4


def exact_triplets(A: Operator, k: int) -> Triplets:
    """Return the k leading triplets, to rounding."""
    return exact_spectrum(A, most_wanted=2 * k > min(A.shape))[1](k)


def goes_by_tiles(A: Operator) -> bool:
    """Tell whether a direct SVD can do without the whole matrix in dense form."""
    m, n = A.shape if A.distributed else sorted(A.shape, reverse=True)
    return m >= _VERY_TALL * n and (A.kind != "implicit" or A.distributed)


def exact_spectrum(
    A: Operator, most_wanted: bool = False
) -> tuple[Array, Callable[[int], Triplets]]:
    """Return all singular values, and a function that gives any number of leading triplets.

    Unless most of them are wanted, a very tall or wide matrix is never held in dense form.
    """
    backend, (m, n) = A.backend, A.shape
    if m < n and not A.distributed:
        S, leading = exact_spectrum(A.H, most_wanted)
        return S, lambda k: leading(k).swapped()
    by_tiles = goes_by_tiles(A) and not most_wanted
    backend.require_memory(
        _COPIES * (min(m, n) if by_tiles or A.distributed else m) * n,
        A.dtype,
        f"A full SVD of a {m}x{n} matrix",
        "Ask for fewer components, with rand=True.",
    )
    if by_tiles:
        _, S, Vh = backend.svd(A.triangular_factor())
        return S, lambda k: projected(A, adjoint(Vh)[..., :k])
    found = (thin_svd if m >= _VERY_TALL * n or A.distributed else lapack_svd)(A.to_dense())
    return found.S, found.first


def projected(A: Operator, V: Array) -> Triplets:
    """Return the SVD of A projected on orthonormal V, for which ``U S = A V`` exactly."""
    U, S, W = thin_svd(A @ V)
    return Triplets(U, S, combine(V, W))
