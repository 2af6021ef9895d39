"""Least squares for each row on its observed entries."""

import math
from collections.abc import Callable

import numpy as np

from rla._decompositions.missing.conditional import ENTRIES_AT_ONCE, conditional_means
from rla._linalg.basics import adjoint
from rla._operators.base import Operator
from rla._operators.dense import Dense
from rla._operators.missing.observed import observations
from rla._operators.tiles import spans
from rla._support.common import Array
from rla.backends import Backend

# A row determines its coefficient along a direction if it observes this share of its squared norm.
_MIN_OBSERVED = 1e-6
# Scores are implausible if their squared norm is this many times what the row's entries suggest.
_IMPLAUSIBLE = 10


class NormalMatrices:
    """The matrices ``V_oᴴ V_o`` of the normal equations, with o each row's observed columns."""

    def __init__(self, backend: Backend, k: int) -> None:
        self._backend, self._k = backend, k
        #: The rows to take at once.
        self.rows = max(ENTRIES_AT_ONCE // k**2, 1)
        # They are Hermitian, so only the products of pairs i ≤ j are formed.
        first, second = np.triu_indices(k)
        position = np.zeros((k, k), int)
        position[first, second] = position[second, first] = np.arange(len(first))
        self._first, self._second, self._position, self._upper = map(
            backend.from_host, (first, second, position.ravel(), np.triu(np.ones((k, k), bool)))
        )

    def __call__(self, pattern: Operator, V: Array) -> Array:
        """Return them conjugated, as they multiply a column of coefficients for a row ``c Vᴴ``."""
        backend, xp, k = self._backend, self._backend.xp, self._k

        def products(pairs: slice) -> Array:
            return backend.take(V, self._first[pairs], 1) * backend.conj(
                backend.take(V, self._second[pairs], 1)
            )

        cuts = spans(math.comb(k + 1, 2), max(ENTRIES_AT_ONCE // V.shape[0], 1))
        packed = xp.concat([pattern @ products(pairs) for pairs in cuts], axis=1)
        normal = xp.reshape(backend.take(packed, self._position, 1), (-1, k, k))
        if backend.is_complex(V.dtype):
            normal = xp.where(self._upper, normal, backend.conj(normal))
        return normal


def determines_every_row(A: Operator, V: Array) -> bool:
    """Tell whether each row's observations fix its coefficients along the orthonormal V."""
    backend, normal = A.backend, NormalMatrices(A.backend, V.shape[1])
    patterns = (observations(A, rows, 0).pattern for rows in spans(A.shape[0], normal.rows))
    return all(backend.xp.min(backend.eigh(normal(x, V))[0]) > _MIN_OBSERVED for x in patterns)


def scores_with_missing(
    X: Operator, center: Array, scale: Array, W: Array, shrinkage: Array
) -> Array:
    """Return the scores t of rows that are imputed from their own shrunken reconstruction.

    They solve ``t = z W + t diag(shrinkage) W_gᴴ W_g``, where g are the missing entries.
    """
    backend, (n, k) = X.backend, W.shape
    # A row that leaves a noise-free component undetermined gets none of it.
    shrinkage = backend.cast(shrinkage * (1 - 8 * backend.eps(X.dtype)), X.dtype)
    # With nearly all components, a row has fewer missing entries than scores to solve for.
    solver_for = _solve_for_missing if 2 * k >= n else _solve_for_scores
    solve = solver_for(backend, backend.cast(W, X.dtype), shrinkage)
    tiles = (backend.cast((tile.block - center) / scale, X.dtype) for tile in X.tiles(axis=0))
    return backend.xp.concat([solve(z) for z in tiles])


def count_extrapolated(X: Operator, center: Array, scale: Array, scores: Array, sdev: Array) -> int:
    """Count the rows whose scores are implausibly large, as ill-conditioned least squares gives.

    The scores of a complete row have at most its norm. That norm is estimated from the observed
    entries, and the total variance of the components is added in case those happen to be small.
    """
    xp, count = X.backend.xp, 0
    unit = float(xp.max(sdev)) or 1
    excess = xp.sum(xp.abs(scores / unit) ** 2, axis=1) / _IMPLAUSIBLE - xp.sum((sdev / unit) ** 2)
    if not xp.any(excess > 0):
        return 0
    for rows, _, block in X.tiles(axis=0):
        z = xp.abs((block - center) / scale / unit)
        is_seen = ~xp.isnan(z)
        squares = xp.sum(xp.where(is_seen, z, 0.0) ** 2, axis=1)
        observed = xp.mean(xp.astype(is_seen, z.dtype), axis=1)
        count += int(xp.count_nonzero(excess[rows] * observed > squares))
    return count


def _solve_for_missing(backend: Backend, W: Array, shrinkage: Array) -> Callable[[Array], Array]:
    identity = backend.xp.eye(W.shape[0], dtype=W.dtype, device=backend.device)
    precision = identity - W * shrinkage @ adjoint(W)
    return lambda z: conditional_means(backend, z, precision) @ W


def _solve_for_scores(backend: Backend, W: Array, shrinkage: Array) -> Callable[[Array], Array]:
    xp, normal = backend.xp, NormalMatrices(backend, W.shape[1])
    identity = xp.eye(W.shape[1], dtype=W.dtype, device=backend.device)

    def solve(z: Array) -> Array:
        missing = xp.isnan(z)
        scores = xp.where(missing, 0.0, z) @ W
        if not xp.any(missing):
            return scores
        system = identity - normal(Dense(missing, W.dtype), W) * shrinkage
        return backend.solve(system, scores[..., None])[..., 0]

    return lambda z: xp.concat([solve(z[rows, :]) for rows in spans(z.shape[0], normal.rows)])
