"""Rank from a tolerance: grow a QB factorisation until little enough is left out."""

import math
from collections.abc import Iterator

import numpy as np

from rla._engine import costs
from rla._engine.exact import exact_spectrum, goes_by_tiles, projected
from rla._engine.fixed_rank import at_any_scale
from rla._engine.gauge import Gauge
from rla._engine.settings import Settings
from rla._engine.space import SearchSpace
from rla._kernels.basics import combine, norm, side_by_side
from rla._kernels.qr import orthonormalize, recondition
from rla._kernels.svd import Triplets, gram_eigenpairs, right_singular_pairs, singular_values
from rla._operators.base import Operator
from rla._operators.structured import written_out
from rla._support.common import Array, warn

# Every block brings fresh random columns, which find a repeated singular value however
# often it repeats, and is a share of the space so far, so that the steps are few.
_FIRST_BLOCK = 16
_FRESH_COLUMNS = 8
_BLOCK_SHARE = 1 / 3
# Past this share of the short side, a direct decomposition is cheaper than growing on.
_DIRECT_FROM = 0.8
# The same for an SVD that goes by tiles, where growing on would also take more memory.
_BY_TILES_FROM = 0.25
# The rank is final when two of three signs agree: the last block lowered it by less than
# this share; the space is this many times as wide; the spectrum falls over a further
# quarter of the rank. Any fall will do for an ample Krylov space, and else only a steep one.
_SETTLED_RANK = 0.02
_AMPLE_SPACE = 2.1
_FALLING, _STEEP = 1.12, 2.0
# A run of this many values within this factor may be longer than the blocks have seen yet.
_PLATEAU = (12, 1.01)
# With a cap on the rank, the space stops at this many times the cap and its oversampling.
_SPACE_PER_CAP = 3
# Roundings that forming the factors may add to the error.
_ROUNDINGS = 8


def growing(
    A: Operator, tol: float, cap: int, settings: Settings, gauge: Gauge, most: float = _DIRECT_FROM
) -> Iterator[tuple[SearchSpace, float, bool]]:
    """Yield ever larger QB factorisations within `tol`, their errors, and whether one is last.

    The last is as large as the cap warrants, and may miss `tol`. If the iteration just
    ends, the space would have to be so large that a direct method is cheaper.
    """
    space, Z, width = SearchSpace(A), None, _FIRST_BLOCK
    goal = max(tol, _ROUNDINGS * A.backend.eps(A.dtype))
    while space.width + width <= most * min(A.shape):
        settings.require_room(A, space.width + width)
        if Z is not None and settings.keeps_blocks:
            fresh = written_out(settings.test_matrix(A, width - Z.shape[1]))
            X = side_by_side(recondition(Z), fresh)
        else:
            X = settings.test_matrix(A, width)
            for _ in range(0 if settings.keeps_blocks else settings.q):
                X = recondition(A.H @ space.new_directions(A @ X))
        Z = space.grow(X)
        left_out = gauge.left_out(space.Q, space.Z)
        last = space.width >= _SPACE_PER_CAP * (cap + settings.p)
        if left_out <= goal or last:
            yield space, left_out, last
        width = max(width + _FRESH_COLUMNS, 8 * math.ceil(_BLOCK_SHARE * space.width / 8))


def smallest_rank(
    A: Operator, sizes: Array, left_out: float, total: float, tol: float, cap: int
) -> tuple[int, float]:
    """Return how many orthogonal terms of these sizes meet `tol`, and their relative error."""
    shares = A.backend.to_host(sizes).astype(float) / (total or 1.0)
    tails = np.append(np.cumsum(shares[:0:-1] ** 2)[::-1], 0.0)
    errors = np.sqrt(left_out**2 + tails)
    rounding = _ROUNDINGS * A.backend.eps(A.dtype)
    # Terms at the level of rounding are noise, and keeping them would gain nothing.
    goal = max(math.sqrt(max(tol**2 - rounding**2, 0)), rounding)
    rank = min(int(np.count_nonzero(errors > goal)) + 1, len(errors), cap)
    return rank, math.hypot(errors[rank - 1], rounding if total else 0.0)


def warn_if_missed(A: Operator, error: float, tol: float, rank: int, cap: int) -> None:
    if error <= tol:
        return
    capped = rank == cap < min(A.shape)
    remedy = "Raise k or tol." if capped else "Rounding allows no less: raise tol."
    warn(f"The relative error at rank {rank} is about {error:.3g}, above tol={tol:.3g}. {remedy}")


@at_any_scale
def exact_within(A: Operator, tol: float, cap: int) -> Triplets:
    """Return the fewest exact triplets, up to `cap`, with a relative error of at most `tol`."""
    S, leading = exact_spectrum(A)
    rank, error = smallest_rank(A, S, 0.0, norm(S[:, None]), tol, cap)
    warn_if_missed(A, error, tol, rank, cap)
    return leading(rank)


@at_any_scale
def triplets_within(A: Operator, tol: float, cap: int, settings: Settings) -> Triplets:
    """Return nearly the fewest triplets, up to `cap`, with a relative error of at most `tol`."""
    if A.prefers_adjoint:
        return triplets_within(A.H, tol, cap, settings).swapped()
    gauge = Gauge(A, tol, settings.random)
    shortcuts = settings.method == "auto" and costs.in_range(gauge.total)
    lowers = shortcuts and costs.can_lower_within(A, tol)
    gram_will_do = shortcuts and A.kind == "dense" and not A.out_of_core and gauge.can_subtract
    if not (gram_will_do and costs.gram_beats_converging(A, 2 * _FIRST_BLOCK)):
        found = _by_growing(A, A.lowered() if lowers else A, tol, cap, settings, gauge)
        if found is not None:
            return found
    if not gram_will_do:
        return exact_within(A, tol, cap)
    settings.require_room(A, A.shape[1] // 2)
    M = A.lowered(reused=False) if lowers else A
    S, V = gram_eigenpairs(M.gram())
    rank, _ = smallest_rank(A, S, gauge.cancellation(M.dtype), gauge.total, tol, cap)
    return _certified(A, V[:, :rank], tol, cap, gauge)


def _by_growing(
    A: Operator, M: Operator, tol: float, cap: int, settings: Settings, gauge: Gauge
) -> Triplets | None:
    """Grow a space on M, which is A or A in single precision, until the rank stops falling."""
    previous, most = math.inf, _BY_TILES_FROM if goes_by_tiles(A) else _DIRECT_FROM
    for space, left_out, last in growing(M, tol, cap, settings, gauge, most):
        S = singular_values(space.Z, tol)
        rank, _ = smallest_rank(A, S, left_out, gauge.total, tol, space.width)
        if last or (rank <= cap and _is_final(A, S, rank, previous, settings)):
            break
        previous = rank
    else:
        return None
    rank, error = smallest_rank(A, S, left_out, gauge.total, tol, cap)
    if M is A:
        warn_if_missed(A, error, tol, rank, cap)
        return space.triplets(rank)
    V = combine(space.Z, right_singular_pairs(space.Z, rank)[1][:, :rank])
    return _certified(A, V, tol, cap, gauge)


def _is_final(A: Operator, S: Array, rank: int, previous: float, settings: Settings) -> bool:
    """Tell whether a larger space would hardly lower the rank."""
    S, width = A.backend.to_host(S), S.shape[0]
    if width < rank + max(settings.p, 1):
        return False
    ample = width >= max(_AMPLE_SPACE * rank, 3 * _FIRST_BLOCK)
    fall = S[rank - 1] / S[min(rank + rank // 4, width - 1)]
    if previous - rank <= _SETTLED_RANK * rank:
        return ample or not fall < _STEEP
    run, spread = _PLATEAU
    plateau = np.any(S[: max(rank - run, 0)] <= spread * S[run:rank])
    return bool(ample and settings.keeps_blocks and fall >= _FALLING and not plateau)


def _certified(A: Operator, V: Array, tol: float, cap: int, gauge: Gauge) -> Triplets:
    """Project A on directions from a shortcut, then measure and trim in full precision."""
    found = projected(A, orthonormalize(A.backend.cast(V, A.dtype)))
    left_out = gauge.for_another_basis().left_out(found.U, found.V * found.S)
    rank, error = smallest_rank(A, found.S, left_out, gauge.total, tol, cap)
    warn_if_missed(A, error, tol, rank, cap)
    return found.first(rank)
