"""Eigenpairs of a Hermitian matrix: the same Lanczos, on the matrix itself."""

import functools
import math

import numpy as np

from rla._engine.settings import Claims
from rla._engine.spaces.base import Space
from rla._engine.spaces.lanczos import Lanczos, ritz_pairs
from rla._kernels.basics import adjoint, in_double, or_one, require_finite
from rla._kernels.gram_schmidt import GUARDED
from rla._kernels.qr import orthonormalize
from rla._kernels.svd import thin_svd
from rla._operators.base import Operator
from rla._operators.reductions.entries import to_dense
from rla._support.common import Array
from rla.backends import NUMPY, backend_of


def _check_symmetry(T: Array, claims: Claims) -> None:
    backend = backend_of(T)
    asymmetry = float(backend.xp.max(backend.peak(T - adjoint(T)) / or_one(backend.peak(T))))
    if asymmetry > claims.within:
        raise ValueError(
            f"A is not Hermitian: it differs from its conjugate transpose by about "
            f"{asymmetry:.1g} of its size. Pass (A + Aᴴ) / 2, or use rsvd."
        )


def _check_signs(values: np.ndarray, claims: Claims) -> None:
    if claims.psd and np.any(values < -claims.within * np.abs(values[..., :1])):
        raise ValueError("A has negative eigenvalues, but got psd=True. Pass psd=False.")


class _Eigenvalues(Space):
    is_signed = True

    @property
    def rounding(self) -> np.ndarray:
        sizes = np.abs(self.values)
        return self.A.backend.eps(self.A.dtype) * sizes[..., :1] / or_one(sizes)


class Eigenbasis(_Eigenvalues):
    """Every eigenpair, by a direct method."""

    is_complete = True

    def __init__(self, A: Operator, claims: Claims) -> None:
        self.A, self.width, self._claims = A, A.shape[0], claims
        backend, xp, T = A.backend, A.backend.xp, to_dense(A)
        require_finite(T)
        size = or_one(backend.peak(T))
        T = T / size
        _check_symmetry(T, claims)
        values, V = backend.eigh((T + adjoint(T)) / 2)
        order = xp.argsort(-xp.abs(values), axis=-1, stable=True)
        self._V = xp.take_along_axis(V, xp.broadcast_to(order[..., None, :], V.shape), axis=-1)
        values = xp.take_along_axis(values, order, axis=-1) * size[..., 0]
        self._values = in_double(backend.to_host(values))
        _check_signs(self._values, claims)

    @property
    def values(self) -> np.ndarray:
        return self._values

    def vectors(self, count: int) -> Array:
        return self._V[..., :count]

    def eigenpairs(self, k: int) -> tuple[np.ndarray, Array]:
        values = self.values[..., :k]
        return np.abs(values) if self._claims.psd else values, self.vectors(k)


class HermitianLanczos(_Eigenvalues, Lanczos):
    def __init__(self, A: Operator, X: Array, claims: Claims) -> None:
        self._claims = claims
        super().__init__(A, A.times, X, A.shape[0], GUARDED)

    @property
    def step_cost(self) -> float:  # type: ignore[override]
        return self.A.costs.product(self.block)

    def _solved(self) -> Space:
        return Eigenbasis(self.A, self._claims)

    def anew(self, X: Array) -> Space:
        if 2 * X.shape[-1] > self.most:
            return self._solved()
        return HermitianLanczos(self.A, self.A.backend.cast(X, self.A.dtype), self._claims)

    def restart(self, width: int) -> Space:
        self._pairs  # noqa: B018 - The claims are checked before a restart hides the evidence.
        return super().restart(width)

    @functools.cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        K = self._projection()[0]
        _check_symmetry(K[..., : self.width, :], self._claims)
        values, C = ritz_pairs(K)
        _check_signs(values, self._claims)
        return values, C

    @property
    def values(self) -> np.ndarray:
        return self._pairs[0] * self._projection()[1]

    @property
    def residuals(self) -> np.ndarray:
        (values, C), K = self._pairs, self._projection()[0]
        return np.sqrt(NUMPY.column_energy(K[..., self.width :, :] @ C)) / or_one(np.abs(values))

    def vectors(self, count: int) -> Array:
        return self._combined(self._pairs[1][..., :count])

    def eigenpairs(self, k: int) -> tuple[np.ndarray, Array]:
        if not self._claims.psd:
            return self.values[..., :k], self.vectors(k)
        values, coordinates = self._nystrom(k)
        return values * self._projection()[1], orthonormalize(self._combined(coordinates))

    def _nystrom(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Return eigenpairs of ``AV (Vᴴ AV)⁻¹ (AV)ᴴ`` for the leading Ritz vectors V.

        It is computed for A plus a small multiple of the identity, which keeps the inverse
        stable (Li et al. 2017), and the shift is taken off again.
        """
        K = self._projection()[0]
        values, C = (part[..., : 2 * max(k, self.block)] for part in self._pairs)
        eps = self.A.backend.eps(self.A.dtype)
        rounding = math.sqrt(self.width) * eps * or_one(np.abs(values[..., :1]))
        shift = rounding + 2 * np.max(np.abs(values) - values, axis=-1, keepdims=True)
        F = (
            (K + shift[..., None] * np.eye(*K.shape[-2:]))
            @ C
            / np.sqrt(values + shift)[..., None, :]
        )
        U, S, _ = thin_svd(F, k)
        return np.where((shift < S**2) & (values[..., :1] != 0), S**2 - shift, 0.0), U
