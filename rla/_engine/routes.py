"""The ways to start a space, and the order in which to try them."""

import contextlib
from typing import NamedTuple

from rla._engine import costs
from rla._engine.bidiagonal import Bidiagonal, SubspaceIteration
from rla._engine.exact import FullSVD
from rla._engine.goal import Goal
from rla._engine.schemes import SCHEMES
from rla._engine.settings import Settings
from rla._engine.space import Space
from rla._engine.squared import GramEigenbasis, SquaredLanczos
from rla._engine.start import from_a_fold
from rla._operators.base import Operator
from rla._operators.dense import for_many_passes
from rla._operators.structured import written_out
from rla._support.common import Array, DType


class Route(NamedTuple):
    way: costs.Way
    dtype: DType

    def start(self, A: Operator, goal: Goal, settings: Settings, known: Array | None) -> Space:
        """Return the space after its first block, or complete."""
        M = A.in_precision(self.dtype)
        match self.way:
            case "lanczos":
                if known is None and goal.plan.q:
                    known = from_a_fold(M, goal.block, goal.k, settings)
                    goal.is_folded = known is not None
                M = for_many_passes(M) if costs.is_worth_copying(M.speed, goal.blocks) else M
                return SquaredLanczos(
                    A, M, written_out(goal.first_block(M, known)), settling=goal.is_a_promise
                )
            case "lanczos on gram":
                return SquaredLanczos(
                    A,
                    M,
                    written_out(goal.first_block(M, known)),
                    M.gram(),
                    settling=goal.is_a_promise,
                )
            case "gram":
                return GramEigenbasis(A, M.gram(), M.dtype)
            case "svd":
                return FullSVD(M, most_wanted=2 * goal.k > min(A.shape) and goal.plan.q is not None)
            case "scheme":
                M = for_many_passes(M) if costs.is_worth_copying(M.speed, 2) else M
                space = Bidiagonal(
                    M, SCHEMES[settings.method](M, goal.first_block(M, known), settings.q), goal.k
                )
                space.is_complete = True
                space.is_lowered = A.backend.eps(M.dtype) > A.backend.eps(A.dtype)
                return space
        kind = Bidiagonal if settings.keeps_blocks else SubspaceIteration
        return kind(M, goal.first_block(M, known), goal.k)

    def scope(self, A: Operator, goal: Goal) -> contextlib.AbstractContextManager[None]:
        return A.sharing_cores(goal.block) if self.way == "lanczos" else contextlib.nullcontext()


def routes(A: Operator, goal: Goal, settings: Settings) -> list[Route]:
    """Return the shortcuts that are worth trying, coarsest first, and then a safe route."""
    finest = A.precisions()[-1] if goal.is_a_promise else A.dtype
    if settings.method != "auto":
        return [Route("bidiagonal" if goal.plan.q is None else "scheme", finest)]

    def name(dtype: DType) -> costs.Precision:
        return "single" if dtype == A.backend.single(dtype) else "double"

    dtypes = {name(dtype): dtype for dtype in A.precisions()}
    tried = tuple(n for n, dtype in dtypes.items() if A.backend.eps(dtype) <= goal.coarsest)
    chosen = costs.cheapest_routes(A.speed, goal.plan, name(A.dtype), tried, name(finest))
    return [Route(way, dtypes[precision]) for way, precision in chosen]
