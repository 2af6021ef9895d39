"""How right an answer is, by LAPACK or ARPACK in double precision."""

import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from benchmarks.packages import cache

# Up to this short side, LAPACK on the Gram matrix is sooner done than ARPACK.
_LARGEST_GRAM = 2500


def _remembered(A: Any, what: str, find: Callable[[], np.ndarray]) -> np.ndarray:
    """Keep exact values in a file, since finding them takes longer than a race."""
    entries = A.data if scipy.sparse.issparse(A) else A
    digest = hashlib.sha1(np.ascontiguousarray(entries), usedforsecurity=False).hexdigest()
    path = cache() / f"{what}-{A.shape[0]}-{digest}.npy"
    if not path.exists():
        np.save(path, find())
    return np.load(path)


def _lengths(X: np.ndarray) -> np.ndarray:
    return np.linalg.norm(X, axis=0)


class Spectrum:
    """The k leading singular values of a matrix, or of its centred columns."""

    def __init__(self, A: Any, k: int, *, centered: bool = False, known: Any = None) -> None:
        self._A = A = A.astype(float, copy=False)
        self._mean = A.mean(axis=0) if centered else np.zeros(A.shape[1])
        self._k = k
        what = f"{'centred' if centered else 'values'}-{k}"
        self.values = _remembered(A, what, self._find) if known is None else known[:k]

    def _times(self, X: np.ndarray) -> np.ndarray:
        return self._A @ X - self._mean @ X

    def _adjoint_times(self, Y: np.ndarray) -> np.ndarray:
        return self._A.T @ Y - np.multiply.outer(self._mean, Y.sum(axis=0))

    def _find(self) -> np.ndarray:
        A, k = self._A, self._k
        if min(A.shape) > _LARGEST_GRAM:
            M = scipy.sparse.linalg.LinearOperator(A.shape, self._times, self._adjoint_times)
            return np.sort(scipy.sparse.linalg.svds(M, k, return_singular_vectors=False))[::-1]
        X = (A.toarray() if scipy.sparse.issparse(A) else A) - self._mean
        return np.sqrt(np.linalg.eigvalsh(X.T @ X if len(X) >= X.shape[1] else X @ X.T)[::-1][:k])

    def excess(self, factors: Sequence[Any]) -> float:
        """Return ``‖A − U S Vh‖_F`` over the optimal error, minus 1, for uncentred A."""
        U, S, Vh = (np.asarray(factor, dtype=float) for factor in factors)
        A, left = self._A, U * S
        energy = float(np.linalg.norm(A.data if scipy.sparse.issparse(A) else A) ** 2)
        squared = energy - 2 * np.sum(left * (A @ Vh.T)) + np.sum((left.T @ left) * (Vh @ Vh.T))
        return math.sqrt(squared / (energy - np.sum(self.values**2))) - 1

    def error_of_triplets(self, factors: Sequence[Any]) -> float:
        """Return the worst relative error of a value, or the worst residual over its value."""
        U, S, Vh = (np.asarray(factor, dtype=float) for factor in factors)
        misses = (self._times(Vh.T) - U * S, self._adjoint_times(U) - Vh.T * S)
        errors = [np.sort(S)[::-1] / self.values - 1, *(_lengths(miss) / S for miss in misses)]
        return float(np.abs(errors).max())

    def error_of_variances(self, variances: Any) -> float:
        squares = np.asarray(variances, dtype=float) * (self._A.shape[0] - 1)
        return float(np.abs(squares / self.values**2 - 1).max())

    def error_of_components(self, answer: Sequence[Any]) -> float:
        """Return the same for variances and their directions, which are columns."""
        variances, V = (np.asarray(part, dtype=float) for part in answer)
        squares = variances * (self._A.shape[0] - 1)
        misses = self._adjoint_times(self._times(V)) - V * squares
        return max(self.error_of_variances(variances), float(np.max(_lengths(misses) / squares)))


class Eigenvalues:
    """The k eigenvalues of largest magnitude of a symmetric matrix."""

    def __init__(self, A: Any, k: int) -> None:
        self._A = A = A.astype(float, copy=False)
        self._values = _remembered(
            A, f"eigenvalues-{k}", lambda: np.sort(np.abs(scipy.sparse.linalg.eigsh(A, k)[0]))
        )

    def error(self, pairs: Sequence[Any]) -> float:
        """Return the worst relative error of a magnitude, or the worst residual over its value."""
        values, V = (np.asarray(part, dtype=float) for part in pairs)
        residuals = _lengths(self._A @ V - V * values) / values
        return float(np.abs([np.sort(np.abs(values)) / self._values - 1, residuals]).max())
