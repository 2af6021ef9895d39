"""The ways to start a space, and the order in which to try them."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

from rla._engine import costs
from rla._engine.bidiagonal import Bidiagonal, SubspaceIteration
from rla._engine.exact import FullSVD
from rla._engine.goal import Goal
from rla._engine.gram import GramEigenbasis
from rla._engine.schemes import SCHEMES
from rla._engine.space import Space
from rla._engine.squared import SquaredLanczos
from rla._engine.start import from_a_fold
from rla._operators.base import Operator
from rla._operators.dense import for_many_passes
from rla._operators.structured import written_out
from rla._support.common import Array, DType


class Route(NamedTuple):
    way: costs.Way
    dtype: DType

    def start(self, A: Operator, goal: Goal, known: Array | None) -> Space:
        """Return the space after its first block, or complete."""
        return _WAYS[self.way](A, A.in_precision(self.dtype), goal, known)

    def scope(self, A: Operator, goal: Goal) -> contextlib.AbstractContextManager[None]:
        return A.sharing_cores(goal.block) if self.way == "lanczos" else contextlib.nullcontext()


def routes(A: Operator, goal: Goal) -> list[Route]:
    """Return the shortcuts that are worth trying, coarsest first, and then a safe route."""
    finest = A.precisions()[-1] if goal.is_a_promise else A.dtype
    if goal.settings.method != "auto":
        return [Route("bidiagonal" if goal.q is None else "scheme", finest)]

    def name(dtype: DType) -> costs.Precision:
        return "single" if dtype == A.backend.single(dtype) else "double"

    dtypes, plan, eps = A.precisions(), goal.plan, A.backend.eps
    if (known := A.known_gram) is not None:
        # With the Gram matrix paid for, a coarser precision than it and A has nothing to save.
        coarsest = max(known.dtype, A.dtype, key=eps)
        dtypes = [coarsest, *(dtype for dtype in dtypes if eps(dtype) < eps(coarsest))]
        plan = plan._replace(gram=name(known.dtype))
    tried = tuple(name(dtype) for dtype in dtypes if eps(dtype) <= goal.coarsest)
    chosen = costs.cheapest_routes(A.speed, plan, name(A.dtype), tried, name(finest))
    named = {name(dtype): dtype for dtype in dtypes}
    return [Route(way, named[precision]) for way, precision in chosen]


# In each way, M is A in the route's precision.


def _lanczos(A: Operator, M: Operator, goal: Goal, known: Array | None) -> Space:
    if known is None and goal.q:
        known = from_a_fold(M, goal.block, goal.k, goal.settings)
        goal.is_folded = known is not None
    M = for_many_passes(M) if costs.is_worth_copying(M.speed, goal.blocks) else M
    X = written_out(goal.first_block(M, known))
    return SquaredLanczos(A, M, X, settling=goal.is_a_promise)


def _lanczos_on_gram(A: Operator, M: Operator, goal: Goal, known: Array | None) -> Space:
    X = written_out(goal.first_block(M, known))
    return SquaredLanczos(A, M, X, _gram_matrix(A, M), settling=goal.is_a_promise)


def _gram(A: Operator, M: Operator, goal: Goal, known: Array | None) -> Space:
    return GramEigenbasis(A, _gram_matrix(A, M), M.dtype)


def _gram_matrix(A: Operator, M: Operator) -> Array:
    known, eps = A.known_gram, A.backend.eps
    return known.matrix if known and eps(known.dtype) <= eps(M.dtype) else M.gram()


def _bidiagonal(A: Operator, M: Operator, goal: Goal, known: Array | None) -> Space:
    kind = Bidiagonal if goal.settings.keeps_blocks else SubspaceIteration
    return kind(M, goal.first_block(M, known), goal.k)


def _scheme(A: Operator, M: Operator, goal: Goal, known: Array | None) -> Space:
    """The paper's algorithm: q iterations of a power scheme, and then QB."""
    M = for_many_passes(M) if costs.is_worth_copying(M.speed, 2) else M
    X = SCHEMES[goal.settings.method](M, goal.first_block(M, known), goal.settings.q)
    space = Bidiagonal(M, X, goal.k)
    space.is_complete, space.is_lowered = True, A.backend.eps(M.dtype) > A.backend.eps(A.dtype)
    return space


def _svd(A: Operator, M: Operator, goal: Goal, known: Array | None) -> Space:
    return FullSVD(M, most_wanted=2 * goal.k > min(A.shape) and goal.q is not None)


_WAYS: dict[costs.Way, Callable[[Operator, Operator, Goal, Array | None], Space]] = {
    "lanczos": _lanczos,
    "lanczos on gram": _lanczos_on_gram,
    "gram": _gram,
    "bidiagonal": _bidiagonal,
    "scheme": _scheme,
    "svd": _svd,
}
