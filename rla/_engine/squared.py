"""The shortcuts: singular vectors as eigenvectors of AᴴA, in any precision.

They keep nothing of length m, and one pass makes both products. The price is that AᴴA
squares the condition number, so each says what its rounding may have done.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from rla._engine import costs
from rla._engine.exact import FullSVD
from rla._engine.lanczos import Lanczos, compression
from rla._engine.space import Space
from rla._kernels.basics import adjoint, in_double, or_one, squarable
from rla._kernels.svd import gram_eigenpairs
from rla._operators.base import Operator
from rla._operators.dense import Dense
from rla._support.common import Array, DType, NonFiniteError
from rla.backends import NUMPY

# The image of a column is off by some roundings of its own length, and by fewer of the longest
# image's. If the compression is not positive definite with so much added, they were more.
_ROUNDINGS = ((2, 1e-5), (8, 1e-2), (32, 32))


def _finishing(A: Operator, dtype: DType) -> Operator:
    """Return A in its own precision, or in that of a shortcut if that is finer."""
    return A.in_precision(dtype) if A.backend.eps(dtype) < A.backend.eps(A.dtype) else A


class _Pairs(NamedTuple):
    values: np.ndarray
    residuals: np.ndarray
    rounding: np.ndarray
    #: The vectors, as combinations of [X P].
    coordinates: np.ndarray


class SquaredLanczos(Lanczos):
    """Lanczos on AᴴA, by passes over A or on the Gram matrix `G`.

    With ``A X = Q R`` the approximation is ``Q Zᴴ`` for ``Z = Aᴴ Q = AᴴA X R⁻¹``. That is the
    paper's QB, and the Nyström approximation of AᴴA. K holds both R and Z, so Q is never formed.
    """

    def __init__(self, A: Operator, M: Operator, X: Array, G: Array | None = None) -> None:
        """M is A in the precision to work in."""
        self._M, self._G = M, G
        self._H = None if G is None else Dense(A.backend.cast(G, M.dtype))
        times = M.gram_times if self._H is None else self._H.times
        most = costs.widest_squared_space(A)
        super().__init__(_finishing(A, M.dtype), times, X, most, A.backend.can_peek)

    @property
    def step_cost(self) -> float:  # type: ignore[override]
        H, block = self._H, self.block
        return self._M.trip_cost(block) if H is None else H.product_cost(block)

    def anew(self, X: Array) -> Space:
        if 2 * X.shape[-1] > self._most:
            return self._solved()
        return SquaredLanczos(self.A, self._M, self.A.backend.cast(X, self.dtype), self._G)

    def _solved(self) -> Space:
        if self._G is None and self._M.gram_cost() == math.inf:
            return FullSVD(self.A)
        return GramEigenbasis(self.A, self._M.gram() if self._G is None else self._G, self.dtype)

    @functools.cached_property
    def _root(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Z in the basis [X P], R⁻¹, and how far off the image of each column of X may be."""
        K, unit = self._projection()
        T, lengths = compression(K), np.sqrt(NUMPY.column_energy(K))
        largest = or_one(lengths.max(axis=-1, keepdims=True))
        # Each of the two products rounds in proportion to its result. G has done so already.
        sizes = lengths + np.sqrt(largest * np.abs(T.diagonal(0, -2, -1)))
        eps = self.A.backend.eps(self.dtype)
        least = squarable(self.A.backend, self.dtype)[0] ** 2 / unit  # Underflow.
        least = least + (self._G is not None) * eps * largest
        for own, longest in _ROUNDINGS:
            noise = eps * (own * sizes + longest * largest) + least
            R = NUMPY.cholesky(T + noise[..., None] * np.eye(self.width))
            if NUMPY.all_finite(R):
                inverse = NUMPY.invert_upper(R)
                Z = np.concat([adjoint(R), K[..., self.width :, :] @ inverse], axis=-2)
                return Z, inverse, noise
        raise NonFiniteError

    @functools.cached_property
    def _pairs(self) -> _Pairs:
        Z, inverse, noise = self._root
        S, W = gram_eigenpairs(adjoint(Z) @ Z)
        coordinates = Z @ W / S[..., None, :]
        # What lies outside X is what the last product added, and bounds what the next would.
        residuals = np.sqrt(NUMPY.column_energy(coordinates[..., self.width :, :]))
        rounding = np.sqrt(NUMPY.column_energy(noise[..., None] * (inverse @ W))) / S
        return _Pairs(S * np.sqrt(self._projection()[1]), residuals, rounding, coordinates)

    @property
    def values(self) -> np.ndarray:
        return self._pairs.values

    @property
    def residuals(self) -> np.ndarray:
        return self._pairs.residuals

    @property
    def rounding(self) -> np.ndarray:
        return self._pairs.rounding

    @property
    def energy(self) -> float:
        return float(NUMPY.energy(self._root[0]) * self._projection()[1].item())

    def vectors(self, count: int) -> Array:
        return self._combined(self._pairs.coordinates[..., :count])

    def grow_a_little(self, k: int, columns: int) -> Space:
        if self.width + columns + self.block > self._next.shape[-2]:
            return self._solved()
        # The last vectors gain most from a step, since they are nearest to those left out.
        outside = self._pairs.coordinates[..., self.width :, :k]
        self._turn_next(gram_eigenpairs(outside @ adjoint(outside))[1])
        self._step(min(columns, self.block))
        return self


class GramEigenbasis(Space):
    """All eigenpairs of ``G = AᴴA``, which was computed in `dtype`."""

    is_complete = True

    def __init__(self, A: Operator, G: Array, dtype: DType) -> None:
        self.A, self.width, self._dtype = _finishing(A, dtype), A.shape[1], dtype
        S, self._V = gram_eigenpairs(G)
        self._values = in_double(A.backend.to_host(S))

    @property
    def dtype(self) -> DType:
        return self._dtype

    @property
    def values(self) -> np.ndarray:
        return self._values

    @property
    def rounding(self) -> np.ndarray:
        backend, squares = self.A.backend, self._values**2
        underflow = squarable(backend, self._dtype)[0] ** 2
        return (backend.eps(self._dtype) * squares[..., :1] + underflow) / squares

    def vectors(self, count: int) -> Array:
        return self._V[..., :count]
