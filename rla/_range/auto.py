"""``method="auto"``: shortcuts to the leading right singular vectors, each with a guard.

A shortcut only chooses directions. The caller multiplies them by A in full precision,
so rounding in a shortcut tilts the directions and enters the error squared.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from rla._common import Array, NonFiniteError
from rla._kernels.basics import combine
from rla._kernels.qr import orthonormalize, recondition
from rla._kernels.svd import TRUSTED_ANGLE, condition, gram_eigenpairs, right_singular_pairs
from rla._operators.base import Operator
from rla._operators.dense import Dense
from rla._range import costs
from rla._range.settings import Settings
from rla._range.space import SearchSpace

# Each product of subspace iteration gains a factor σₖ/σₗ. While that is under this limit,
# searching a Krylov space of two blocks gains more, and the last product can be saved.
# Each further block doubles the limit.
_FLAT_DECAY = 1.3
# Rounding must stay this far under the error of subspace iteration to go unnoticed.
_ROUNDING_MARGIN = 10
# A direction with less than this many roundings of the first is noise.
_NOISE_ROUNDINGS = 8


class Directions(NamedTuple):
    """Right vectors of A, best first."""

    X: Array
    #: The first k are already as good as subspace iteration would leave them.
    settled: bool


class _Spectrum(NamedTuple):
    """What a shortcut saw of the singular values, at its worst over a batch."""

    spread: float  # σ₁/σₖ
    decay: float  # σₖ/σₗ

    @classmethod
    def of(cls, A: Operator, S: Array, k: int, width: int) -> "_Spectrum":
        S = A.backend.to_host(S).astype(float)
        ratios = S[..., 0] / S[..., k - 1], S[..., k - 1] / S[..., width - 1]
        return cls(*(float(np.max(np.nan_to_num(ratio, nan=math.inf))) for ratio in ratios))


def leading_directions(A: Operator, k: int, settings: Settings) -> Directions | None:
    """Return directions for tall A by the cheapest sound route, or None if that is an SVD."""
    q, narrow = settings.q, settings.width(A, k)
    width = costs.block_width(A, narrow)
    spread = 1.0
    for route in costs.routes(A, width, q):
        is_safe = not (route.gram or route.lowered)
        eps = A.backend.eps(A.backend.single(A.dtype) if route.lowered else A.dtype)
        limit = math.inf if is_safe else (TRUSTED_ANGLE / eps) ** (0.5 if route.gram else 1)
        if not route.gram and costs.fills_the_space(A, width, q):
            if is_safe:
                return None
            continue
        if spread > limit:
            continue
        # A shortcut may overflow where the safe route does not.
        with contextlib.nullcontext() if is_safe else contextlib.suppress(NonFiniteError):
            M = A.lowered(reused=not route.gram) if route.lowered else A
            if route.gram:
                S, X = _by_gram(M, width, settings)
            else:
                S, X = _by_krylov(M, k, width, q, settings, limit)
            spread, decay = _Spectrum.of(A, S, k, narrow)
            if spread > limit:
                continue
            if route.gram:
                rounding = _ROUNDING_MARGIN * eps * spread**2
                settled = math.log(rounding) <= -(2 * q + 1) * math.log(decay)
            else:
                settled = q > 1 and decay <= _FLAT_DECAY * 2.0 ** (min(q, costs.MAX_BLOCKS) - 2)
            return Directions(orthonormalize(A.backend.cast(X, A.dtype)), settled and narrow > k)
    raise AssertionError("The safe route always returns.")


def _by_krylov(
    A: Operator, k: int, width: int, q: int, settings: Settings, limit: float = math.inf
) -> tuple[Array, Array]:
    """Return singular values and right vectors from a Krylov space of q blocks."""
    backend = A.backend
    space = SearchSpace(A, loose=True)
    Z = space.grow(settings.test_matrix(A, width))
    if backend.on_host:
        # The lengths of these columns are rough singular values. They may show that this
        # precision will not do, or that the first block has caught the whole matrix.
        rough = backend.xp.sqrt(backend.column_energy(Z))
        if condition(rough, k) > limit:
            return rough, Z
        if backend.xp.all(
            rough[..., -1] <= _NOISE_ROUNDINGS * backend.eps(Z.dtype) * rough[..., 0]
        ):
            q = 1
    for _ in range(q - 1):
        if space.width >= costs.MAX_BLOCKS * width:
            space.restart((costs.MAX_BLOCKS // 2) * width)
            Z = space.Z[..., :width]
        Z = space.grow(recondition(Z))
    S, C = right_singular_pairs(space.Z, k, TRUSTED_ANGLE if limit == math.inf else math.inf)
    return S, combine(space.Z, C[..., :width])


def _by_gram(A: Operator, width: int, settings: Settings) -> tuple[Array, Array]:
    """Return singular values and right vectors from AᴴA, which takes one pass."""
    G = A.gram()
    if costs.solves_gram_directly(A.shape[1], width):
        S, V = gram_eigenpairs(G)
        return S, V[..., :width]
    # Each product with G is a whole power iteration, and costs next to nothing.
    squares, X = _by_krylov(Dense(G), width, width, min(settings.q + 1, 8), settings)
    return A.backend.xp.sqrt(squares), X
