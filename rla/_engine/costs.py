"""The cost model, which decides speed and never accuracy.

Costs are in single-precision operations of a large product, as in `_operators.speeds`.
"""

import math
from typing import Any

from rla._engine.exact import goes_by_tiles
from rla._operators.base import Operator
from rla._support.common import DType

#: After one shortcut has failed, another is tried only at this share of the safe route's cost.
SECOND_TRY_SHARE = 0.7
#: Past this share of the short side, a direct decomposition is cheaper than growing on.
DIRECT_FROM = 0.8
# The same where the direct one is the Gram matrix's, and where it is an SVD that goes by
# tiles, since growing on would then take more memory too.
_GRAM_FROM = 0.5
_BY_TILES_FROM = 0.25
# Under this many entries single precision saves too little to be worth its rounding.
_FEWEST_LOWERED = 2**18
# The Gram matrix and its workspace may be this share of the input, or this many sketches.
_GRAM_SHARE = 0.5
_GRAM_SKETCHES = 6
# BLAS multiplies columns this many at a time, and a few more than k + p gain much.
_COLUMNS_AT_ONCE = 8
_LEAST_WIDENING = 2
# A fold has this many rows for each column of the block. With fewer than the first its
# vectors are too rough to save a block, and more than the second gain nothing.
_FOLD_ROWS = (12, 40)
_LEAST_FOLDING = 4
# Narrow blocks converge in the fewest columns, and this many still multiply at a fair speed.
_NARROWEST_BLOCK = 16
# A look at the residuals should take no more than this share of the steps before it, and
# those should not widen the space by more than this share.
_LOOK_SHARE = 1 / 3
_OVERSHOOT = 1 / 8


def rounded_up(columns: float) -> int:
    return _COLUMNS_AT_ONCE * math.ceil(columns / _COLUMNS_AT_ONCE)


def widened(A: Operator, width: int) -> int:
    """Return the columns that ``method="auto"`` carries for a sketch of `width`."""
    return min(rounded_up(width + _LEAST_WIDENING), *A.shape)


def narrow_block(A: Operator, width: int) -> int:
    """Return the block with which to converge: wider, the more a pass costs in itself."""
    reading = A.product_cost(0) / (A.product_cost(1) - A.product_cost(0) or 1)
    wanted = max(_NARROWEST_BLOCK, min(reading, 2 * width), min(width / 4, 2 * reading))
    return min(rounded_up(wanted), *A.shape)


def blocks_to_converge(k: int, block: int) -> float:
    """Return the blocks that convergence takes on a slowly falling spectrum."""
    return 2.5 * k / block + 6


def rows_of_fold(A: Operator, block: int) -> int:
    """Return the rows to fold A into, or 0 if that would not pay."""
    rows = min(A.shape[0] // _LEAST_FOLDING, _FOLD_ROWS[1] * block)
    large = A.product_cost(2 * block) * math.prod(A.batch) > 16 * A.backend.latency
    fits = 3 * block <= widest_squared_space(A)
    return rows if A.can_fold and large and fits and rows >= _FOLD_ROWS[0] * block else 0


def widest_squared_space(A: Operator) -> int:
    return int((_GRAM_FROM if A.gram_cost() < math.inf else DIRECT_FROM) * min(A.shape))


def widest_bidiagonal_space(A: Operator) -> int:
    return int((_BY_TILES_FROM if goes_by_tiles(A) else DIRECT_FROM) * min(A.shape))


def _look(A: Operator, width: int) -> float:
    return A.backend.latency / math.prod(A.batch) + 1.3 * _eigh(width)


def is_worth_a_look(space: Any) -> bool:
    """Tell whether judging a space costs less than the step that it may save."""
    saved = _step(space) + _eigh(space.width + space.block) - _eigh(space.width)
    return bool(space.A.out_of_core or _look(space.A, space.width) < saved)


def _step(space: Any) -> float:
    n = space.A.shape[1]
    return float(space.step_cost + _orthogonalizing(n, space.width, space.block))


def steps_between_looks(space: Any, k: int) -> int:
    if space.width < 2 * k and not space.A.out_of_core:
        return math.ceil((2 * k - space.width) / space.block)
    wanted = _look(space.A, space.width) / _LOOK_SHARE / _step(space)
    return max(int(min(wanted, _OVERSHOOT * space.width / space.block)), 1)


def precisions_worth_trying(A: Operator) -> list[DType]:
    dtypes = A.precisions()
    small = A.stored_entries * math.prod(A.batch) < _FEWEST_LOWERED
    return dtypes[dtypes.index(A.dtype) :] if small else dtypes


def _eigh(n: float) -> float:
    return 10 * n**3 + 6500 * n**2


def _orthogonalizing(rows: int, width: float, block: int) -> float:
    """Return the cost of adding a block to a basis of this width."""
    return rows * (block + 16) * (4 * width + 16 * block)


def _gram_fits(A: Operator, width: float) -> bool:
    m, n = A.shape
    share = _GRAM_SHARE * min(A.stored_bytes / math.prod(A.batch), 2**28) / 8
    return 3 * n * n <= share + _GRAM_SKETCHES * (m + n) * width


def of_route(
    A: Operator,
    way: str,
    dtype: DType,
    k: int,
    block: int,
    blocks: float,
    finish: int,
    folds: bool,
    q: int | None,
) -> float:
    """Return the cost of a search of so many blocks. `q` is its budget, if it has one."""
    (m, n), call = A.shape, 3e7 / math.prod(A.batch)
    weight, own = (1 if d == A.backend.single(d) else 2 for d in (dtype, A.dtype))
    k = min(k, int(blocks * block))
    if way == "svd":
        return 8 * m * n * min(m, n) + 3 * _eigh(min(m, n)) + 2 * A.product_cost(min(m, n))
    if way == "scheme":
        assert q is not None
        bases = _orthogonalizing(m + n, 0, block) / 2
        return (q + 1) * (weight * (2 * A.product_cost(block) + bases) + call) + 2 * _eigh(block)
    if way == "bidiagonal":
        blocks = blocks if q is None else q + 1
        width = min(blocks, 8) * block
        if blocks > 1 and width > widest_bidiagonal_space(A):
            return math.inf
        bases = _orthogonalizing(m, width / 2, block) + _orthogonalizing(n, 0, block) / 2
        return blocks * (weight * (2 * A.product_cost(block) + bases) + 2 * call) + _eigh(width)
    if A.out_of_core and A.prefers_adjoint:
        return math.inf
    last = finish * (own * (A.product_cost(k) + 4 * (m + n) * k * k) + _eigh(k) + call)
    if way != "lanczos" and not _gram_fits(A, max(block, k)):
        return math.inf
    if way == "gram":
        return weight * A.gram_cost() + _eigh(n) + last
    width = blocks * block
    if not blocks or max(math.ceil(blocks), 2) * block > widest_squared_space(A):
        return math.inf
    step = weight * _orthogonalizing(n, width / 2, block) + 2 * call
    last += 2 * _eigh(width)
    if way == "lanczos on gram":
        return weight * A.gram_cost() + blocks * (weight * 2 * n * n * (block + 16) + step) + last
    if folds and rows_of_fold(A, block):
        blocks -= 0.6
    return blocks * (weight * A.trip_cost(block) + step) + last
