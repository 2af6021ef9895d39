"""Deterministic SVDs: of a matrix too small to sketch, or of its projection on given vectors."""

from rla._common import Array
from rla._kernels.basics import adjoint, combine, require_finite
from rla._kernels.svd import Triplets, lapack_svd, thin_svd
from rla._operators.base import LARGE_TILE, Operator

# From this ratio of rows to columns, reducing tiles to a triangle saves time and a copy.
_VERY_TALL = 4
# LAPACK's copy of the matrix, its two factors and its workspace.
_COPIES = 4


def exact_triplets(A: Operator, k: int) -> Triplets:
    """Return the k leading triplets, to rounding."""
    if A.prefers_adjoint:
        return exact_triplets(A.H, k).swapped()
    backend, (m, n) = A.backend, A.shape
    by_tiles = A.kind == "dense" and m >= _VERY_TALL * n and _VERY_TALL * k <= n
    backend.require_memory(
        _COPIES * (n if by_tiles or A.distributed else m) * n,
        A.dtype,
        f"A full SVD of a {m}x{n} matrix",
        "Ask for fewer components, with rand=True.",
    )
    if not by_tiles:
        dense = A.to_dense()
        return thin_svd(dense, k) if m >= _VERY_TALL * n else lapack_svd(dense).first(k)
    R = backend.zeros((*A.batch, 0, n), A.dtype)
    for tile in A.tiles(axis=0, size=4 * LARGE_TILE):
        require_finite(tile.block)
        R = backend.triangular_factor(backend.xp.concat([R, tile.block], axis=-2))
    return projected(A, adjoint(backend.svd(R)[2])[..., :k])


def projected(A: Operator, V: Array) -> Triplets:
    """Return the SVD of A projected on orthonormal V, for which ``U S = A V`` exactly."""
    U, S, W = thin_svd(A @ V)
    return Triplets(U, S, combine(V, W))
