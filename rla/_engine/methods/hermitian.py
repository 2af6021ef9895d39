"""Eigenpairs of a Hermitian matrix: by block Lanczos on the matrix itself, or directly."""

import abc
import dataclasses
import functools
import math
from typing import NamedTuple, Self

import numpy as np

from rla._engine.methods.lanczos import (
    BlockLanczos,
    LanczosSubspace,
    hermitian_part,
    measured_rounding,
)
from rla._engine.plan import Route
from rla._engine.settings import Eigenproblem
from rla._engine.subspace import Subspace, at_least_as_fine
from rla._linalg.basics import (
    TIED,
    adjoint,
    crossprod,
    in_double,
    long_gram,
    or_one,
    require_finite,
)
from rla._linalg.gram_schmidt import BCGS2, GUARDED
from rla._linalg.qr import orthonormalize
from rla._linalg.small_eigh import small_eigh
from rla._linalg.svd import thin_svd
from rla._operators.base import Operator
from rla._operators.reductions.entries import to_dense
from rla._support.common import Array
from rla.backends import NUMPY, backend_of


class RitzPairs(NamedTuple):
    """The eigenpairs of A within a subspace, from a product with it."""

    values: np.ndarray
    vectors: Array
    #: Each ``‖A v − λ v‖``.
    residuals: np.ndarray
    #: The vectors in the basis that was given.
    rotation: Array

    @classmethod
    def of(cls, V: Array, images: Array, ends: tuple[int, ...]) -> Self:
        """The Rayleigh–Ritz method: for orthonormal V and ``images = A V``, diagonalise Vᴴ A V.

        V may be overwritten.
        """
        backend, T = backend_of(V), crossprod(V, images)
        outside = backend.subtract_product(images, V, T)
        T, H = map(in_double, backend.all_to_host([T, long_gram(outside)]))
        require_finite(T)
        values, W = most_wanted_first(T, ends)
        residuals = np.sqrt(np.abs(np.sum(W.conj() * (H @ W), axis=-2)))
        W = backend.from_host(W, V.dtype)
        return cls(values, backend.matmul_in_place(V, W), residuals, W)


class HermitianSubspace(Subspace):
    @abc.abstractmethod
    def eigenpairs(self, k: int) -> tuple[np.ndarray, Array]:
        """Return the k most wanted, with no further product."""


class FullEigh(HermitianSubspace):
    """Every eigenpair, by a direct method."""

    def __init__(self, A: Operator, problem: Eigenproblem) -> None:
        self.A, self.dtype, self.width, self.ends = A, A.dtype, A.shape[0], problem.ends
        step, remedy = f"A full eigendecomposition of order {self.width}", "Ask for a smaller k."
        A.backend.require_memory(4 * self.width**2, A.dtype, step, remedy)
        require_finite(T := to_dense(A))
        size = or_one(A.backend.max_abs(T))
        check_symmetry(T := T / size, problem)
        values, self._V = most_wanted_first(T, self.ends)
        self._values = values * A.backend.to_host(size)[..., 0]
        check_signs(self._values, problem)

    @property
    def values(self) -> np.ndarray:
        return self._values

    def vectors(self, count: int) -> Array:
        return self._V[..., :count]

    def eigenpairs(self, k: int) -> tuple[np.ndarray, Array]:
        return self.values[..., :k], self.vectors(k)


@dataclasses.dataclass(eq=False)
class HermitianLanczos(LanczosSubspace, HermitianSubspace):
    """Block Lanczos on A. Its recurrence gives the true residuals, to the rounding of a product."""

    #: A in the precision to work in.
    working: Operator
    problem: Eigenproblem

    @classmethod
    def start(
        cls,
        A: Operator,
        working: Operator,
        X: Array,
        route: Route,
        capacity: int,
        problem: Eigenproblem,
    ) -> Subspace:
        A = at_least_as_fine(A, working.dtype)
        if 2 * X.shape[-1] > A.shape[0]:
            return FullEigh(A, problem)
        gram_schmidt = BCGS2() if route.algorithm == "unchecked hermitian lanczos" else GUARDED
        lanczos = BlockLanczos(working.times, X, A.batch, capacity, gram_schmidt)
        return cls(A, route, lanczos, working, problem)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.ends, self.step_cost = self.problem.ends, self.working.costs.product(self.block)

    def started_from(self, X: Array) -> Subspace:
        X = self.A.backend.cast(X, self.dtype)
        return self.start(self.A, self.working, X, self.route, self.width, self.problem)

    def solved_directly(self) -> Subspace:
        return FullEigh(self.A, self.problem)

    @functools.cached_property
    def _ritz_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        K = self.lanczos.relation()[0]
        values, C = in_wanted_order(*small_eigh(self.A.backend, hermitian_part(K)), self.ends)
        check_symmetry(K, self.problem)
        check_signs(values, self.problem)
        return values, C

    def _eigenpairs(self) -> tuple[np.ndarray, np.ndarray]:
        return self._ritz_pairs

    @property
    def values(self) -> np.ndarray:
        return self._ritz_pairs[0] * self.lanczos.relation()[1]

    @property
    def residuals(self) -> np.ndarray:
        """``‖A X c − θ X c‖ = ‖N c‖``."""
        K, scale = self.lanczos.relation()
        in_P = K[..., self.width :, :] @ self._ritz_pairs[1]
        return np.sqrt(NUMPY.squared_column_norms(in_P)) * scale

    def residual_floor(self, k: int) -> np.ndarray:
        if self.dtype == self.A.precisions[-1]:  # No other route could do better.
            return super().residual_floor(k)
        K, scale = self.lanczos.relation()
        return measured_rounding(K, self._ritz_pairs[1], k) * scale

    def vectors(self, count: int) -> Array:
        return self.lanczos.combination(self._ritz_pairs[1][..., :count])

    def eigenpairs(self, k: int) -> tuple[np.ndarray, Array]:
        if not self.problem.psd or self.ends == (-1,):
            return self.values[..., :k], self.vectors(k)
        values, coordinates = self._nystrom(k)
        vectors = orthonormalize(self.lanczos.combination(coordinates))
        return values * self.lanczos.relation()[1], vectors

    def _nystrom(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Return those of the Nyström approximation ``AV (Vᴴ AV)⁻¹ (AV)ᴴ``, for Ritz vectors V.

        It is computed for A plus a small multiple of the identity, which keeps the inverse
        stable (Li et al. 2017), and the shift is taken off again.
        """
        K = self.lanczos.relation()[0]
        values, C = (part[..., : 2 * max(k, self.block)] for part in self._ritz_pairs)
        eps = self.A.backend.eps(self.A.dtype)
        rounding = math.sqrt(self.width) * eps * or_one(np.abs(values[..., :1]))
        shift = rounding + 2 * np.max(np.abs(values) - values, axis=-1, keepdims=True)
        images = (K + shift[..., None] * np.eye(*K.shape[-2:])) @ C
        U, S, _ = thin_svd(images / np.sqrt(values + shift)[..., None, :], k)
        return np.where((shift < S**2) & (values[..., :1] != 0), S**2 - shift, 0.0), U


def most_wanted_first(T: Array, ends: tuple[int, ...]) -> tuple[np.ndarray, Array]:
    """Return the eigenpairs of T's Hermitian part in the wanted order, with values on the host."""
    values, V = backend_of(T).eigh((T + adjoint(T)) / 2)
    return in_wanted_order(in_double(backend_of(T).to_host(values)), V, ends)


def in_wanted_order(
    values: np.ndarray, V: Array, ends: tuple[int, ...]
) -> tuple[np.ndarray, Array]:
    """Return eigenpairs with the most wanted first. Of opposite ones, that is the positive."""
    backend = backend_of(V)
    merits = np.max([end * values * (1 + end * TIED) for end in ends], axis=0)
    order = np.argsort(-merits, axis=-1, stable=True)
    columns = backend.xp.broadcast_to(backend.from_host(order)[..., None, :], V.shape)
    return np.take_along_axis(values, order, -1), backend.xp.take_along_axis(V, columns, axis=-1)


def check_symmetry(K: Array, problem: Eigenproblem) -> None:
    """Refuse a matrix of which K holds ``Xᴴ A X``, and under that any other parts of ``A X``."""
    backend, T = backend_of(K), K[..., : K.shape[-1], :]
    asymmetry = float(backend.xp.max(backend.max_abs(T - adjoint(T)) / or_one(backend.max_abs(K))))
    if asymmetry > problem.within:
        raise ValueError(
            f"A is not Hermitian: it differs from its conjugate transpose by about "
            f"{asymmetry:.1g} of its size. Pass (A + Aᴴ) / 2, or use rsvd. For a graph, make the "
            "links symmetric before you form the Laplacian. If the products come from a model, "
            "they may differ from call to call: call model.eval(), and fix the batch."
        )


def check_signs(values: np.ndarray, problem: Eigenproblem) -> None:
    if problem.psd and np.any(values < -problem.within * np.abs(values).max(-1, keepdims=True)):
        raise ValueError("A has negative eigenvalues, but got psd=True. Pass psd=False.")
