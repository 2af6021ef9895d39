"""Leading eigenpairs of a Hermitian matrix, by block Lanczos."""

import math
from typing import Any, Literal, NamedTuple

from rla._decompositions.results import describe, multiply
from rla._engine import converged, costs
from rla._engine.converged import shortfall, warn_unsettled
from rla._engine.settings import Settings
from rla._inputs.opening import opened
from rla._kernels.basics import (
    adjoint,
    canonical_signs,
    column_norms,
    combine,
    cross,
    or_one,
    require_finite,
    side_by_side,
)
from rla._kernels.qr import extend_basis, orthonormalize
from rla._kernels.svd import thin_svd
from rla._operators.base import Operator
from rla._support import checks
from rla._support.common import Array, public
from rla.backends import scope_of

# Asymmetry, or a negative eigenvalue, counts as plain beyond this share of the matrix. It
# allows for a matrix that was computed in single precision.
_PLAINLY = 1e-4


@public
class EighResult(NamedTuple):
    """Leading eigenpairs of a Hermitian matrix.

    Attributes
    ----------
    eigenvalues : array of shape (..., k)
        Real eigenvalues, largest magnitude first.
    eigenvectors : array of shape (..., n, k)
        Orthonormal eigenvectors, as columns.
    """

    eigenvalues: Array
    eigenvectors: Array

    def reconstruct(self) -> Array:
        """Return ``V @ diag(eigenvalues) @ Vᴴ``."""
        V = self.eigenvectors
        with scope_of(V):
            return multiply(V * self.eigenvalues[..., None, :], adjoint(V))

    def __repr__(self) -> str:
        return describe(self, **self._asdict())


def reigh(
    A: Any,
    k: int,
    *,
    psd: bool = False,
    p: int = 10,
    q: int | Literal["auto"] = 2,
    rng: Any = None,
) -> EighResult:
    """Compute the k eigenpairs of largest magnitude of a Hermitian matrix.

    Parameters
    ----------
    A : matrix of shape (..., n, n)
        Anything that `rsvd` takes, but no Dask array. It may be indefinite. A
        `LinearOperator` needs no adjoint.
    k : int
        The number of eigenpairs, from 1 to n.
    psd : bool, default False
        State that A is positive semidefinite. The Nyström method then gains half an
        iteration from the same products, and no eigenvalue is negative.
    p, q, rng
        As in `rsvd`. There are at most 2q + 2 products with A.

    Returns
    -------
    EighResult
        ``(eigenvalues, eigenvectors)``, largest magnitude first. No gradient flows back.

    Raises
    ------
    ValueError
        If A is plainly not Hermitian, or with ``psd=True`` plainly indefinite.

    Examples
    --------
    >>> import numpy as np, rla
    >>> A = np.diag((-0.5) ** np.arange(200))
    >>> rla.reigh(A, 3, rng=0).eigenvalues.round(6)
    array([ 1.  , -0.5 ,  0.25])
    """
    checks.flags(psd=psd)
    with opened(A, batches=True, dask=False) as original:
        if original.shape[0] != original.shape[1]:
            raise ValueError(f"A must be square, but has shape {original.shape}. Use rsvd.")
        k = checks.rank(k, original.shape)
        settings = Settings.checked(original, p, q, rng)
        M, unit = original.balanced()
        values, vectors = _eigenpairs(M, k, psd, settings)
        if unit is not None:
            values = values * unit[..., 0]
            require_finite(values[..., None])
        return EighResult(values, canonical_signs(vectors)[0])


def _eigenpairs(A: Operator, k: int, psd: bool, settings: Settings) -> tuple[Array, Array]:
    n, width = A.shape[0], settings.width(A, k + 2 * settings.until_converged)
    products = 2 * converged.MAX_ITERATIONS if settings.until_converged else 2 * settings.q + 2
    most = min(products, costs.MAX_HERMITIAN_BLOCKS) * width
    if most >= n:
        settings.require_room(A, n)
        values, vectors = _sorted_eigh(A, A.to_dense(), psd)
        return A.backend.xp.abs(values[..., :k]) if psd else values[..., :k], vectors[..., :k]

    settings.require_room(A, most)
    Q = orthonormalize(settings.test_matrix(A, width))
    AQ = block = A @ Q
    Q, missing = A.backend.xp.broadcast_to(Q, AQ.shape), math.inf
    for _ in range(products - 1):
        if Q.shape[-1] == most:
            # Restart from the best half. Their residuals continue the Krylov space.
            values, C = _sorted_eigh(A, cross(Q, AQ), psd)
            Q, AQ = combine(Q, C[..., : most // 2]), combine(AQ, C[..., : most // 2])
            block = AQ[..., :width] - Q[..., :width] * values[..., None, :width]
            if settings.until_converged:
                missing = shortfall(values, column_norms(block), k)
                if missing <= 1:
                    break
        new = extend_basis(Q, block)
        block = A @ new
        Q, AQ = side_by_side(Q, new), side_by_side(AQ, block)
    if settings.until_converged and missing > 1:
        warn_unsettled(missing)

    values, C = _sorted_eigh(A, cross(Q, AQ), psd)
    if psd:
        return _nystrom(A, Q, AQ, values[..., : 2 * width], C[..., : 2 * width], k)
    return values[..., :k], combine(Q, C[..., :k])


def _sorted_eigh(A: Operator, T: Array, psd: bool) -> tuple[Array, Array]:
    """Return the eigenpairs of a compression T of A by falling magnitude, checking both claims."""
    backend, xp = A.backend, A.backend.xp
    require_finite(T)
    size = or_one(backend.peak(T))
    T = T / size
    asymmetry = float(xp.max(backend.peak(T - adjoint(T))))
    if asymmetry > _PLAINLY:
        raise ValueError(
            f"A is not Hermitian: it differs from its conjugate transpose by about {asymmetry:.1g} "
            "of its size. Pass (A + Aᴴ) / 2, or use rsvd."
        )
    values, C = backend.eigh((T + adjoint(T)) / 2)
    if psd and not xp.all(values[..., 0] >= -_PLAINLY * values[..., -1]):
        raise ValueError("A has negative eigenvalues, but got psd=True. Pass psd=False.")
    order = xp.argsort(-xp.abs(values), axis=-1, stable=True)
    values = xp.take_along_axis(values, order, axis=-1) * size[..., 0]
    return values, xp.take_along_axis(C, xp.broadcast_to(order[..., None, :], C.shape), axis=-1)


def _nystrom(
    A: Operator, Q: Array, AQ: Array, values: Array, C: Array, k: int
) -> tuple[Array, Array]:
    """Return eigenpairs of ``AV (Vᴴ AV)⁻¹ (AV)ᴴ`` for the Ritz vectors ``V = Q C``.

    It is computed for A plus a small multiple of the identity, which keeps the inverse
    stable (Li et al. 2017), and the shift is taken off again.
    """
    xp = A.backend.xp
    rounding = math.sqrt(Q.shape[-1]) * A.backend.eps(A.dtype) * or_one(xp.abs(values[..., :1]))
    shift = rounding + 2 * xp.max(xp.abs(values) - values, axis=-1, keepdims=True)
    F = combine(AQ + shift[..., None] * Q, C) / xp.sqrt(values + shift)[..., None, :]
    U, S, _ = thin_svd(F, k)
    return xp.where((shift < S**2) & (values[..., :1] != 0), S**2 - shift, 0.0), U
