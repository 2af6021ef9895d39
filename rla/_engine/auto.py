"""``method="auto"``: shortcuts to the leading right singular vectors, each with a guard.

A shortcut only chooses directions. The caller multiplies them by A in full precision,
so rounding in a shortcut tilts the directions and enters the error squared.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from rla._engine import costs
from rla._engine.schemes import subspace
from rla._engine.settings import Settings
from rla._engine.space import SearchSpace, ShortSideSpace
from rla._kernels.basics import combine
from rla._kernels.qr import orthonormalize, qr, recondition
from rla._kernels.svd import (
    TRUSTED_ANGLE,
    condition,
    gram_eigenpairs,
    right_singular_pairs,
    thin_svd,
)
from rla._operators.base import Operator
from rla._operators.dense import Dense
from rla._operators.structured import written_out
from rla._support.common import Array, NonFiniteError

# Each product of subspace iteration gains a factor σₖ/σₗ. While that is under this limit,
# searching a Krylov space of two blocks gains more, and the last product can be saved.
# Each further block doubles the limit.
_FLAT_DECAY = 2.5
# Two blocks fall short where a heavy tail of small values crowds the first. The sign is a
# second block whose mean energy is over this share of that of the first one's last quarter.
# A narrow third block then makes up for it. These limits come from simulating power laws,
# steps, noise floors and photographs, at k from 3 to 200.
_CROWDED = 0.75
_THIRD_BLOCK_SHARE = 1 / 4
# Where no column has over this multiple of that energy, the spectrum is level, not crowded.
_LEVEL = 1.15
# Rounding must stay this far under the error of subspace iteration to go unnoticed.
_ROUNDING_MARGIN = 10
# Up to this σ₁/σₖ, the eigenvectors V of a Gram matrix make A V / S orthonormal to rounding.
_WELL_CONDITIONED = 8
# The σ₁/σₗ up to which a tile makes an early round trip, and the last, in single precision.
_LOWERED_TRIPS = (1e3, 20)
# A direction with less than this many roundings of the first is noise.
_NOISE_ROUNDINGS = 8


class Directions(NamedTuple):
    """A test matrix for A that iterations have improved."""

    X: Array
    #: X is orthonormal, and its first k columns are as good as the iterations would make them.
    settled: bool = False
    #: The singular values, if X holds the right singular vectors themselves, to rounding.
    S: Array = None


def leading_directions(A: Operator, k: int, settings: Settings) -> Directions | None:
    """Return directions for A, best first, by the cheapest sound route. None means an SVD."""
    q, narrow = settings.q, settings.width(A, k)
    width, spread = costs.block_width(A, narrow), 1.0
    for route in costs.routes(A, k, width, q):
        if route.scheme == "subspace":
            return Directions(_by_iteration(A, k, width, settings))
        gram = route.scheme == "gram"
        eps = A.backend.eps(A.backend.single(A.dtype) if route.lowered else A.dtype)
        # Rounding turns the k-th vector by eps σ₁/σₖ, and in AᴴA by eps (σ₁/σₖ)².
        power = 2 if route.squares else 1
        limit = math.inf if route.is_safe else (TRUSTED_ANGLE / eps) ** (1 / power)
        if spread > limit or (not gram and costs.fills_the_space(A, width, q)):
            continue
        # A shortcut may overflow where the safe route does not.
        with contextlib.nullcontext() if route.is_safe else contextlib.suppress(NonFiniteError):
            M = A.lowered(reused=not gram) if route.lowered else A
            if gram:
                S, X = _by_gram(M, width, settings)
            else:
                short_side = route.scheme == "short side"
                S, X = _by_krylov(
                    M, k, width, q, settings, limit, steep=spread > 1, short_side=short_side
                )
            spread, decay = _ratios(A, S, k, min(max(narrow, k + 1), S.shape[-1]))
            if spread <= limit:
                angle = 0.0 if route.is_safe else eps * spread**power
                return _judged(A, route, S, X, _is_settled(route, q, angle, decay), spread)
    return None


def _is_settled(route: costs.Route, q: int, angle: float, decay: float) -> bool:
    """Tell whether directions that rounding turned by `angle` need no further iteration."""
    unnoticed = _ROUNDING_MARGIN * angle <= decay ** -(2 * q + 1)
    flat = q > 1 and decay <= _FLAT_DECAY * 2 ** (min(q, costs.MAX_BLOCKS) - 2)
    return unnoticed and (flat or route.scheme == "gram")


def _judged(
    A: Operator, route: costs.Route, S: Array, X: Array, settled: bool, spread: float
) -> Directions:
    """Return a route's vectors in A's precision, orthonormalised unless they are already."""
    X = A.backend.cast(X, A.dtype)
    if route != costs.Route("gram") or not costs.solves_gram_directly(*X.shape[-2:]):
        return Directions(orthonormalize(X), settled)
    if settled and spread <= _WELL_CONDITIONED:
        return Directions(X, True, A.backend.cast(S, A.backend.real(A.dtype)))
    return Directions(X, settled)


def directions_in_passes(A: Operator, k: int, settings: Settings) -> Array:
    """Return k right vectors after q + 1 round trips, for a matrix whose passes are what counts.

    Projecting on them gains half an iteration on QB, in the same q + 2 passes.
    """
    X = written_out(settings.test_matrix(A, settings.width(A, k)))
    early, last = _LOWERED_TRIPS if costs.wants_few_digits(settings.q) else (0, 0)
    for _ in range(settings.q):
        X = recondition(A.trip(X, early).Z)
    return thin_svd(A.trip(X, last if X.shape[1] > k else 0).Z, k).U


def _ratios(A: Operator, S: Array, k: int, width: int) -> tuple[float, float]:
    """Return σ₁/σₖ and σₖ/σₗ, at their worst over a batch."""
    S = A.backend.to_host(S)
    spread, decay = (S[..., 0] / S[..., k - 1]).max(), (S[..., k - 1] / S[..., width - 1]).max()
    return float(spread) if spread > 0 else math.inf, float(decay) if decay > 0 else math.inf


def _by_iteration(A: Operator, k: int, width: int, settings: Settings) -> Array:
    """Run subspace iteration, orthonormalising only the short side while that loses nothing."""
    backend, X = A.backend, settings.test_matrix(A, width)
    xp, least = backend.xp, math.sqrt(backend.eps(A.dtype))
    left = settings.q
    with contextlib.suppress(NonFiniteError):  # The square of the matrix may overflow.
        while left and backend.on_host:
            Q, R = qr(A.H @ (A @ X), loose=True)
            # The diagonal of R holds rough squared singular values.
            if not xp.all(xp.abs(R[..., k, k]) > least * xp.abs(R[..., 0, 0])):
                break
            X, left = Q, left - 1
    return subspace(A, X, left)


def _by_krylov(
    A: Operator,
    k: int,
    width: int,
    q: int,
    settings: Settings,
    limit: float = math.inf,
    *,
    steep: bool = False,
    short_side: bool = False,
) -> tuple[Array, Array]:
    """Return singular values and right vectors from a Krylov space of q blocks.

    The caller discards them if σ₁/σₖ is over `limit`, and may know that it is `steep`.
    """
    backend, xp = A.backend, A.backend.xp
    space = ShortSideSpace(A) if short_side else SearchSpace(A, loose=True)
    Z = space.grow(settings.test_matrix(A, width))
    if backend.on_host:
        # The lengths of these columns are rough singular values. They may show that this
        # precision will not do, or that the first block has caught the whole matrix.
        rough, noise = xp.sqrt(backend.column_energy(Z)), _NOISE_ROUNDINGS * backend.eps(Z.dtype)
        if condition(rough, k) > limit:
            return rough, Z
        if xp.all(rough[..., -1] <= noise * rough[..., 0]):
            q = 1
    for _ in range(q - 1):
        if isinstance(space, SearchSpace) and space.width >= costs.MAX_BLOCKS * width:
            space.restart((costs.MAX_BLOCKS // 2) * width)
            Z = space.Z[..., :width]
        Z = space.grow(recondition(Z))
    if q == 2 and _is_crowded(A, space.Z, width):
        third = min(8 * math.ceil(_THIRD_BLOCK_SHARE * width / 8), width, min(A.shape) - 2 * width)
        space.grow(recondition(Z[..., -third:]))
    # On a device, a try through the Gram matrix that fails costs two more waits.
    angle = math.inf if limit < math.inf else 0 if steep and not backend.on_host else TRUSTED_ANGLE
    S, C = right_singular_pairs(space.Z, k, angle)
    return S, combine(space.Z, C[..., :width])


def _is_crowded(A: Operator, Z: Array, width: int) -> bool:
    energies = A.backend.to_host(A.backend.column_energy(Z))
    edge = energies[..., width - width // 4 - 1 : width].mean(axis=-1)
    crowded = energies[..., width:].mean(axis=-1) > _CROWDED * edge
    return bool(np.any(crowded & (energies.max(axis=-1) > _LEVEL * edge)))


def _by_gram(A: Operator, width: int, settings: Settings) -> tuple[Array, Array]:
    """Return singular values and right vectors from AᴴA, which takes one pass."""
    G = A.gram()
    if costs.solves_gram_directly(A.shape[1], width):
        S, V = gram_eigenpairs(G)
        return S, V[..., :width]
    # Each product with G is a whole power iteration, and costs next to nothing.
    squares, X = _by_krylov(Dense(G), width, width, min(settings.q + 1, 8), settings)
    return A.backend.xp.sqrt(squares), X
