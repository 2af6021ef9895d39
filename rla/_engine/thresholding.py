"""Singular value thresholding of a matrix that changes a little from one call to the next."""

import math

from rla._engine.schemes import subspace
from rla._engine.settings import Settings
from rla._engine.space import SearchSpace
from rla._kernels.basics import adjoint, combine, side_by_side
from rla._kernels.qr import recondition
from rla._kernels.svd import TRUSTED_ANGLE, gram_eigenpairs, lapack_svd
from rla._operators.base import Operator
from rla._operators.dense import Dense
from rla._support.common import Array
from rla.backends import backend_of

# When the predicted values all survive, the next rank is larger by this share of min(m, n).
_GROWTH = 0.05
# Past this share of min(m, n), the Gram matrix is cheaper than a warm-started sketch.
_GRAM_FROM = 0.5
# Starting from the last call's vectors stands in for this many power iterations.
_WARM_ITERATIONS = 2


class Thresholder:
    """Predicts each rank from the last, and starts each sketch from the last vectors."""

    def __init__(self, settings: Settings, rand: bool) -> None:
        self._settings, self._rand = settings, rand
        self._predicted = 1
        self._start: Array = None

    def __call__(self, W: Array, threshold: float) -> tuple[Array, Array]:
        """Return two factors whose product is W with its singular values shrunk by `threshold`."""
        A = Dense(W)
        if not A.prefers_adjoint:
            left, right = self._factors(A, threshold)
        else:
            right, left = self._factors(A.H, threshold)
        return left, adjoint(right)

    def _factors(self, A: Operator, threshold: float) -> tuple[Array, Array]:
        backend, n = A.backend, A.shape[1]
        width = self._settings.width(A, self._predicted + 1)
        # The vectors come from the small side of a sketch A ≈ Q Zᴴ, or else from A itself.
        if self._rand and width <= _GRAM_FROM * n:
            space = self._sketch(A, width)
            Q, Z = space.Q, space.Z
        else:
            Q, Z = None, A.to_dense()
        S, C = self._pairs(Z, threshold)
        rank = int(backend.xp.count_nonzero(threshold < S))
        self._predicted = rank + (1 if rank < self._predicted else math.ceil(_GROWTH * n))
        kept = C[:, :rank] * (1 - threshold / S[:rank])
        if Q is None:
            self._start = backend.cast(C, A.dtype)
            return combine(Z, kept), self._start[:, :rank]
        self._start = combine(Z, C)
        return combine(Q, kept), self._start[:, :rank]

    def _sketch(self, A: Operator, width: int) -> SearchSpace:
        known = 0 if self._start is None else min(self._start.shape[1], width)
        blocks = [self._start[:, :known]] if known else []
        if known < width:
            blocks.append(self._settings.test_matrix(A, width - known))
        q = self._settings.q - (_WARM_ITERATIONS if known > width - 2 else 1 if known else 0)
        space = SearchSpace(A)
        space.grow(subspace(A, recondition(side_by_side(*blocks)), max(q, 0)))
        return space

    def _pairs(self, Z: Array, threshold: float) -> tuple[Array, Array]:
        """Return Z's singular values and right vectors, sound down to the threshold."""
        backend = backend_of(Z)
        if self._rand:
            precise = backend.double(Z.dtype)
            S, C = gram_eigenpairs(backend.gram(Z, precise))
            if 0 < float(S[0]) <= threshold * math.sqrt(TRUSTED_ANGLE / backend.eps(precise)):
                return S, C
        _, S, C = lapack_svd(backend.triangular_factor(Z))
        return S, C
