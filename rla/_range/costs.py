"""The cost model behind ``method="auto"``, with every threshold that picks a route.

Costs are in double-precision operations of a large matrix product, and were fitted to
OpenBLAS on two AVX2 cores. Only the order of the routes depends on them, never the
accuracy. They see shapes alone, so every backend and layout takes the same route.
"""

import math
from typing import NamedTuple

from rla._operators.base import Operator

#: Blocks in a Krylov space before it restarts.
MAX_BLOCKS = 4
#: The same for a Hermitian matrix, whose blocks take one product each.
MAX_HERMITIAN_BLOCKS = 6

# A product with fewer columns than this waits for memory and is no faster.
_FREE_COLUMNS = 16
# Cost of a stored entry of a sparse matrix, for each column multiplied.
_SPARSE_ENTRY = 24
# Cost of casting an entry to single precision.
_CAST = 90
# Cost of the interpreter in one orthonormalisation.
_CALL = 2e7
# Under this many entries single precision saves too little to be worth its rounding.
_FEWEST_LOWERED = 2**18
# Whoever asks for more iterations than this wants more digits than single precision has.
_MOST_LOWERED_ITERATIONS = 4
# Under this tolerance, single precision cannot tell how much a basis leaves out.
_LEAST_LOWERED_TOLERANCE = 0.02
# Above this norm, single precision may overflow.
_LARGEST_LOWERED_NORM = 1e15
# The Gram matrix and its workspace may be this share of the input, or this many sketches.
_GRAM_SHARE = 0.5
_GRAM_SKETCHES = 6
# Narrow blocks gain much from a few more columns, and BLAS multiplies them 8 at a time.
_WIDENED_BELOW = 64
_LEAST_WIDENING = 4
# A direct eigendecomposition beats iterating on a Gram matrix up to this many blocks wide.
_BLOCKS_SOLVED_DIRECTLY = 6


class Route(NamedTuple):
    """A way to find the leading right singular vectors."""

    gram: bool
    lowered: bool


def block_width(A: Operator, width: int) -> int:
    """Return the columns that the automatic route carries for a sketch of `width`."""
    if width < _WIDENED_BELOW and A.kind != "implicit":
        width = math.ceil((width + _LEAST_WIDENING) / 8) * 8
    return min(width, *A.shape)


def fills_the_space(A: Operator, width: int, q: int) -> bool:
    """Tell whether the Krylov space would hold the whole short side, so that a direct SVD wins."""
    return min(max(q, 1), MAX_BLOCKS) * width >= min(A.shape)


def solves_gram_directly(n: int, width: int) -> bool:
    return n <= _BLOCKS_SOLVED_DIRECTLY * width


def can_lower(A: Operator, q: int) -> bool:
    double = A.dtype != A.backend.single(A.dtype)
    large = _entries(A) >= _FEWEST_LOWERED
    return double and large and A.kind != "implicit" and q <= _MOST_LOWERED_ITERATIONS


def can_lower_within(A: Operator, tol: float, norm: float) -> bool:
    """Tell whether a basis for this tolerance can be grown in single precision."""
    in_range = tol >= _LEAST_LOWERED_TOLERANCE and 0 < norm < _LARGEST_LOWERED_NORM
    return in_range and not A.out_of_core and can_lower(A, 0)


def routes(A: Operator, width: int, q: int) -> list[Route]:
    """Return the routes worth trying for a tall matrix, cheapest first.

    The last is the one that is always right: Krylov in the input's own precision.
    """
    safe = Route(gram=False, lowered=False)
    candidates = [
        Route(gram, lowered)
        for gram in ((False, True) if _gram_fits(A, width) else (False,))
        for lowered in ((False, True) if can_lower(A, q) else (False,))
    ]
    candidates.sort(key=lambda route: _cost(A, route, width, q))
    return candidates[: candidates.index(safe) + 1]


def _entries(A: Operator) -> float:
    if A.kind == "sparse":
        return A.stored_bytes / (A.backend.itemsize(A.dtype) + 4)
    return A.shape[0] * A.shape[1]


def _gram_fits(A: Operator, width: int) -> bool:
    m, n = A.shape
    if A.kind != "dense":
        return False
    needed = 3 * n * n
    share = _GRAM_SHARE * min(A.stored_bytes / math.prod(A.batch), 2**28) / 8
    return needed <= share + _GRAM_SKETCHES * (m + n) * width


def _eigh(n: int) -> float:
    return 12 * n**3 + 9000 * n**2


def _krylov(m: int, n: int, product: float, width: int, q: int, precision: float) -> float:
    blocks = min(q, MAX_BLOCKS)
    bases = q * ((10 + 8 * blocks) * m + 10 * n) * width**2 * precision
    return 2 * q * product + bases + 3 * q * _CALL + _eigh(blocks * width)


def _cost(A: Operator, route: Route, width: int, q: int) -> float:
    m, n = A.shape
    single = route.lowered or A.dtype == A.backend.single(A.dtype)
    precision = 0.5 if single else 1.0
    cast = _CAST * _entries(A) * route.lowered
    if not route.gram:
        per_column = _SPARSE_ENTRY if A.kind == "sparse" else 2
        product = _entries(A) * per_column * (width + _FREE_COLUMNS) * precision
        return cast + _krylov(m, n, product, width, q, precision)
    gram = m * n * (1.2 * n + 4 * _FREE_COLUMNS) * precision
    if solves_gram_directly(n, width):
        return cast + gram + _eigh(n)
    return cast + gram + _krylov(n, n, 2 * n * n * (width + _FREE_COLUMNS), width, q + 1, 1.0)
