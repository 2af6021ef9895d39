"""The deterministic SVD, for a matrix that is too small to sketch or is wanted whole."""

import functools
from collections.abc import Callable

import numpy as np

from rla._engine.space import Space
from rla._kernels.basics import adjoint, combine, in_double
from rla._kernels.svd import Triplets, lapack_svd, thin_svd
from rla._operators.base import VERY_TALL, Operator
from rla._support.common import Array

# LAPACK's copy of the matrix, its two factors and its workspace.
_COPIES = 4


class FullSVD(Space):
    """Every triplet of A, to rounding."""

    is_complete = True

    def __init__(self, A: Operator, most_wanted: bool = False) -> None:
        self.A, self.width = A, min(A.shape)
        self.ends_with_product = A.shape[0] >= A.shape[1] or A.distributed
        self._S, self._leading = _spectrum(A, most_wanted)

    @functools.cached_property
    def values(self) -> np.ndarray:
        return in_double(self.A.backend.to_host(self._S))

    def vectors(self, count: int) -> Array:
        return self._leading(count).V

    def has_final_values(self, count: int) -> bool:
        return False  # Its vectors come with their product anyway.

    def factors(self, count: int) -> tuple[Array, Array]:
        U, S, V = self._leading(count)
        return U * S[..., None, :], V

    def triplets(self, count: int) -> Triplets:
        return self._leading(count)


def _spectrum(A: Operator, most_wanted: bool) -> tuple[Array, Callable[[int], Triplets]]:
    """Return all singular values, and a function that gives any number of leading triplets.

    Unless most of them are wanted, a very tall or wide matrix is never held in dense form.
    """
    backend, (m, n) = A.backend, A.shape
    if m < n and not A.distributed:
        S, leading = _spectrum(A.H, most_wanted)
        return S, lambda k: leading(k).swapped()
    by_tiles = A.svd_goes_by_tiles and not most_wanted
    backend.require_memory(
        _COPIES * (min(m, n) if by_tiles or A.distributed else m) * n,
        A.dtype,
        f"A full SVD of a {m}x{n} matrix",
        "Ask for fewer components, with rand=True.",
    )
    if by_tiles:
        _, S, Vh = backend.svd(A.triangular_factor())
        return S, lambda k: projected(A, adjoint(Vh)[..., :k])
    found = (thin_svd if m >= VERY_TALL * n or A.distributed else lapack_svd)(A.to_dense())
    return found.S, found.first


def projected(A: Operator, V: Array) -> Triplets:
    """Return the SVD of A projected on orthonormal V, for which ``U S = A V`` exactly."""
    U, S, W = thin_svd(A @ V)
    return Triplets(U, S, combine(V, W))
