"""The cost model behind ``method="auto"``.

Costs are in double-precision operations of a large matrix product, and were fitted to
OpenBLAS on two AVX2 cores. Only the order of the routes depends on them, never the
accuracy. They see shapes, not layouts or libraries, so those do not change the answer.
"""

import math
from typing import Literal, NamedTuple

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
# From this many entries a matrix leaves the cache between products, and fusing two pays.
_BEYOND_CACHE = 2**22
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
# Iterations that a search to convergence takes on a slowly falling spectrum.
_USUAL_ITERATIONS = 6
# A direct eigendecomposition beats iterating on a Gram matrix up to this many blocks wide.
_BLOCKS_SOLVED_DIRECTLY = 6


class Route(NamedTuple):
    """A way to find the leading right singular vectors."""

    scheme: Literal["krylov", "short side", "gram", "subspace"]
    lowered: bool = False

    @property
    def squares(self) -> bool:
        """Whether it works with AᴴA, and so squares the condition number."""
        return self.scheme in ("short side", "gram")

    @property
    def is_safe(self) -> bool:
        """Whether it is right on any input, and so needs no guard."""
        return not self.squares and not self.lowered


def block_width(A: Operator, width: int) -> int:
    """Return the columns that the automatic route carries for a sketch of `width`."""
    width += _LEAST_WIDENING * (width < _WIDENED_BELOW)
    if A.kind == "dense":
        width = 8 * math.ceil(width / 8)
    return min(width, *A.shape)


def fills_the_space(A: Operator, width: int, q: int) -> bool:
    """Tell whether the Krylov space would hold the whole short side, so that a direct SVD wins."""
    return min(max(q, 1), MAX_BLOCKS) * width >= min(A.shape)


def solves_gram_directly(n: int, width: int) -> bool:
    return n <= _BLOCKS_SOLVED_DIRECTLY * width


def wants_few_digits(q: int) -> bool:
    return q <= _MOST_LOWERED_ITERATIONS


def can_lower(A: Operator, q: int) -> bool:
    double = A.dtype != A.backend.single(A.dtype)
    large = _entries(A) >= _FEWEST_LOWERED
    return double and large and A.kind != "implicit" and wants_few_digits(q)


def in_range(norm: float) -> bool:
    """Tell whether a matrix of this norm can be squared and lowered without overflow."""
    return 0 < norm < _LARGEST_LOWERED_NORM


def can_lower_within(A: Operator, tol: float) -> bool:
    """Tell whether a basis for this tolerance can be found in single precision."""
    return tol >= _LEAST_LOWERED_TOLERANCE and not A.out_of_core and can_lower(A, 0)


def routes(A: Operator, k: int, width: int, q: int) -> list[Route]:
    """Return the routes worth trying for a tall matrix, cheapest first, up to a safe one."""
    found = [Route("krylov")]
    if _gram_fits(A, width):
        found.append(Route("gram"))
    fuses = A.has_cheap_tiles and A.backend.on_host and _entries(A) >= _BEYOND_CACHE
    if fuses and not A.batch and 1 < q <= MAX_BLOCKS:
        found.append(Route("short side"))
    if can_lower(A, q):
        found += [route._replace(lowered=True) for route in found]
    # Only the extra columns of a widened block put plain iteration ahead of the textbook's.
    # Past two iterations, a Krylov space gains so much that it is worth its cost regardless.
    if width < _WIDENED_BELOW and q <= 2 and not fills_the_space(A, width, q):
        found.append(Route("subspace"))
    found.sort(key=lambda route: _cost(A, route, k, width, q))
    return found[: 1 + [route.is_safe for route in found].index(True)]


def gram_beats_converging(A: Operator, width: int) -> bool:
    """Tell whether diagonalising AᴴA is cheaper than the iterations of an open-ended search."""
    if A.out_of_core or not _gram_fits(A, width):
        return False
    m, n = A.shape
    direct = _gram(m, n) * _precision(A, False) + _eigh(n)
    return direct < _cost(A, Route("krylov"), width, width, _USUAL_ITERATIONS)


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


def _gram(m: int, n: int) -> float:
    return m * n * (1.4 * n + 4 * _FREE_COLUMNS)


def _precision(A: Operator, lowered: bool) -> float:
    return 0.5 if lowered or A.dtype == A.backend.single(A.dtype) else 1.0


def _orthonormalization(rows: int, width: int, call: float) -> float:
    return 6 * rows * width * (width + _FREE_COLUMNS) + call


def _krylov(m: int, n: int, product: float, width: int, q: int, call: float) -> float:
    blocks = min(q, MAX_BLOCKS)
    bases = blocks * _orthonormalization(m, width, call) + _orthonormalization(n, width, call)
    return q * (2 * product + bases) + _eigh(blocks * width)


def _cost(A: Operator, route: Route, k: int, width: int, q: int) -> float:
    (m, n), entries, call = A.shape, _entries(A), _CALL / math.prod(A.batch)
    precision = _precision(A, route.lowered)

    def product(columns: int) -> float:
        return entries * (_SPARSE_ENTRY if A.kind == "sparse" else 2) * (columns + _FREE_COLUMNS)

    if route.scheme == "subspace":
        bases = _orthonormalization(m + (q + 1) * n, width, (q + 2) * call)
        return 2 * (q + 1) * product(width) * precision + bases + _eigh(width)
    shared = _CAST * entries * route.lowered + product(k) * _precision(A, False)
    shared += _orthonormalization(m + n, k, 2 * call)
    if route.scheme != "gram" and fills_the_space(A, width, q):
        return shared + 3 * (m * n * n + _eigh(n))
    if route.scheme == "short side":
        return shared + _krylov(
            n, n, product(width - _FREE_COLUMNS // 4) * precision, width, q, call
        )
    if route.scheme == "krylov":
        return shared + _krylov(m, n, product(width) * precision, width, q, call)
    if solves_gram_directly(n, width):
        return shared + _gram(m, n) * precision + _eigh(n)
    return (
        shared
        + _gram(m, n) * precision
        + _krylov(n, n, 2 * n * n * (width + _FREE_COLUMNS), width, q + 1, call)
    )
