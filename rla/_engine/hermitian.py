"""Eigenpairs of a Hermitian matrix: the same Lanczos, on the matrix itself."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from rla._engine.convergence import Convergence
from rla._engine.goal import Goal
from rla._engine.lanczos import Lanczos, ritz_pairs
from rla._engine.search import iterate
from rla._engine.settings import Settings
from rla._engine.space import GrowingSpace, Space
from rla._kernels.basics import adjoint, in_double, or_one, require_finite
from rla._kernels.qr import orthonormalize
from rla._kernels.svd import thin_svd
from rla._operators.base import Operator
from rla._operators.structured import written_out
from rla._support.common import Array
from rla.backends import NUMPY, backend_of

# Asymmetry, or a negative eigenvalue, counts as plain beyond this share of the matrix. It
# allows for a matrix that was computed in single precision.
_PLAINLY = 1e-4
# A direct method beats more than this many blocks that would fill the matrix.
_DIRECT_BLOCKS = 6


def leading_eigenpairs(
    A: Operator, k: int, psd: bool, settings: Settings, stored_eps: float
) -> tuple[Array, Array]:
    """Return the k eigenpairs of largest magnitude, having checked what the caller claims."""
    goal = (Convergence if settings.until_converged else _Products)(A, k, settings)
    claims = _Claims(psd, max(_PLAINLY, stored_eps))
    space: Any = iterate(_start(A, goal, claims), goal)
    if goal.converges and not goal.trusts(space) and A.dtype != A.precisions()[-1]:
        space = iterate(_start(A.in_precision(A.precisions()[-1]), goal, claims), goal)
    values, V = space.eigenpairs(k)
    backend = A.backend
    return backend.from_host(values, backend.real(A.dtype)), backend.cast(V, A.dtype)


def _start(A: Operator, goal: Goal, claims: "_Claims") -> Any:
    settings, n = goal.settings, A.shape[0]
    width = int(min(goal.blocks, _DIRECT_BLOCKS) + 1) * goal.block
    settings.require_room(A, min(width, n))
    if width >= n:
        return _Eigenbasis(A, claims)
    X = written_out(goal.first_block(A, settings.init))
    return _HermitianLanczos(A, X, claims) if 2 * X.shape[-1] <= n else _Eigenbasis(A, claims)


class _Products(Goal):
    """A budget of 2q + 2 products, which are as many as `rsvd` may make."""

    def __init__(self, A: Operator, k: int, settings: Settings) -> None:
        super().__init__(A, k, settings)
        self.q, self.block, self.blocks = settings.q, settings.width(A, k), 2 * settings.q + 2

    def is_met(self, space: GrowingSpace) -> bool:
        return space.spent >= self.blocks * self.block

    def bearable(self, space: Space) -> float:
        return math.inf


class _Claims(NamedTuple):
    psd: bool
    within: float

    def check_symmetry(self, T: Array) -> None:
        backend = backend_of(T)
        asymmetry = float(backend.xp.max(backend.peak(T - adjoint(T)) / or_one(backend.peak(T))))
        if asymmetry > self.within:
            raise ValueError(
                f"A is not Hermitian: it differs from its conjugate transpose by about "
                f"{asymmetry:.1g} of its size. Pass (A + Aᴴ) / 2, or use rsvd."
            )

    def check_signs(self, values: np.ndarray) -> None:
        if self.psd and np.any(values < -self.within * np.abs(values[..., :1])):
            raise ValueError("A has negative eigenvalues, but got psd=True. Pass psd=False.")


class _Eigenvalues(Space):
    is_signed = True

    @property
    def rounding(self) -> np.ndarray:
        sizes = np.abs(self.values)
        return self.A.backend.eps(self.A.dtype) * sizes[..., :1] / or_one(sizes)


class _Eigenbasis(_Eigenvalues):
    """Every eigenpair, by a direct method."""

    is_complete = True

    def __init__(self, A: Operator, claims: _Claims) -> None:
        self.A, self.width, self._claims = A, A.shape[0], claims
        backend, xp, T = A.backend, A.backend.xp, A.to_dense()
        require_finite(T)
        size = or_one(backend.peak(T))
        T = T / size
        claims.check_symmetry(T)
        values, V = backend.eigh((T + adjoint(T)) / 2)
        order = xp.argsort(-xp.abs(values), axis=-1, stable=True)
        self._V = xp.take_along_axis(V, xp.broadcast_to(order[..., None, :], V.shape), axis=-1)
        values = xp.take_along_axis(values, order, axis=-1) * size[..., 0]
        self._values = in_double(backend.to_host(values))
        claims.check_signs(self._values)

    @property
    def values(self) -> np.ndarray:
        return self._values

    def vectors(self, count: int) -> Array:
        return self._V[..., :count]

    def eigenpairs(self, k: int) -> tuple[np.ndarray, Array]:
        values = self.values[..., :k]
        return np.abs(values) if self._claims.psd else values, self.vectors(k)


class _HermitianLanczos(_Eigenvalues, Lanczos):
    def __init__(self, A: Operator, X: Array, claims: _Claims) -> None:
        self._claims = claims
        super().__init__(A, A.times, X, A.shape[0], checked=True)

    @property
    def step_cost(self) -> float:  # type: ignore[override]
        return self.A.speed.product(self.block)

    def _solved(self) -> Space:
        return _Eigenbasis(self.A, self._claims)

    def anew(self, X: Array) -> Space:
        if 2 * X.shape[-1] > self.most:
            return self._solved()
        return _HermitianLanczos(self.A, self.A.backend.cast(X, self.A.dtype), self._claims)

    def restart(self, width: int) -> Space:
        self._pairs  # noqa: B018 - The claims are checked before a restart hides the evidence.
        return super().restart(width)

    @functools.cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        K = self._projection()[0]
        self._claims.check_symmetry(K[..., : self.width, :])
        values, C = ritz_pairs(K)
        self._claims.check_signs(values)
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
