"""Least squares for each row on the entries that it has."""

import math

import numpy as np

from rla._operators.base import Operator
from rla._operators.dense import Dense
from rla._operators.tiles import spans
from rla._support.common import Array
from rla.backends import Backend

#: Entries of the normal equations, or of the products that build them, held at once.
ENTRIES_AT_ONCE = 2**22


class NormalMatrices:
    """For each row of a pattern of ones, ``Vᴴ V`` over the rows of V that it marks."""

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


def scores_with_gaps(X: Operator, center: Array, scale: Array, W: Array, shrinkage: Array) -> Array:
    """Return the scores that rows have with their gaps filled from those scores, shrunken.

    With ``W_g`` the rows of W at the gaps, they solve ``t = z W + t diag(shrinkage) W_gᴴ W_g``.
    """
    backend, xp, k = X.backend, X.backend.xp, W.shape[1]
    W, normal = backend.cast(W, X.dtype), NormalMatrices(backend, k)
    identity, parts = xp.eye(k, dtype=X.dtype, device=backend.device), []
    # A row that leaves a noise-free component undetermined gets none of it.
    shrinkage = backend.cast(shrinkage * (1 - 8 * backend.eps(X.dtype)), X.dtype)
    for tile in X.tiles(axis=0):
        for rows in spans(tile.block.shape[0], normal.rows):
            z = backend.cast((tile.block[rows, :] - center) / scale, X.dtype)
            gaps = xp.isnan(z)
            scores = xp.where(gaps, 0.0, z) @ W
            if xp.any(gaps):
                system = identity - normal(Dense(gaps, X.dtype), W) * shrinkage
                scores = backend.solve(system, scores[..., None])[..., 0]
            parts.append(scores)
    return xp.concat(parts)
