"""The ways to start a space, and the order in which to try them."""

import contextlib
import functools
from typing import NamedTuple

from rla._engine import costs
from rla._engine.bidiagonal import Bidiagonal, SubspaceIteration
from rla._engine.budget import Budget
from rla._engine.exact import FullSVD
from rla._engine.goal import Goal
from rla._engine.schemes import SCHEMES
from rla._engine.settings import Settings
from rla._engine.space import Space
from rla._engine.squared import GramEigenbasis, SquaredLanczos
from rla._engine.start import first_block, from_a_fold
from rla._operators.base import Operator
from rla._operators.structured import written_out
from rla._support.common import Array, DType


class Route(NamedTuple):
    way: str
    dtype: DType

    def start(self, A: Operator, goal: Goal, settings: Settings, known: Array | None) -> Space:
        """Return the space after its first block, or complete."""
        M = A.in_precision(self.dtype)

        def block(known: Array | None) -> Array:
            width = goal.first_width(0 if known is None else known.shape[-1])
            return first_block(M, width, settings, known)

        match self.way:
            case "lanczos":
                if known is None and goal.takes_a_fold:
                    known = from_a_fold(M, goal.block, goal.k, settings)
                    goal.is_folded = known is not None
                return SquaredLanczos(A, M, written_out(block(known)))
            case "lanczos on gram":
                return SquaredLanczos(A, M, written_out(block(known)), M.gram())
            case "gram":
                return GramEigenbasis(A, M.gram(), M.dtype)
            case "svd":
                return FullSVD(
                    M, most_wanted=2 * goal.k > min(A.shape) and isinstance(goal, Budget)
                )
            case "scheme":
                space = Bidiagonal(M, SCHEMES[settings.method](M, block(known), settings.q), goal.k)
                space.is_complete = True
                return space
        kind = Bidiagonal if settings.keeps_blocks else SubspaceIteration
        return kind(M, block(known), goal.k)

    def scope(self, A: Operator, goal: Goal) -> contextlib.AbstractContextManager[None]:
        return A.sharing_cores(goal.block) if self.way == "lanczos" else contextlib.nullcontext()


def routes(A: Operator, goal: Goal, settings: Settings) -> list[Route]:
    """Return the shortcuts that are worth trying, coarsest first, and then a safe route."""
    finest = A.precisions()[-1] if goal.is_a_promise else A.dtype
    fixed = isinstance(goal, Budget)
    if settings.method != "auto":
        return [Route("scheme" if fixed else "bidiagonal", finest)]

    @functools.cache
    def cost(route: Route) -> float:
        return costs.of_route(
            A,
            *route,
            goal.k,
            goal.block,
            goal.blocks,
            goal.finish,
            goal.takes_a_fold,
            settings.q if fixed else None,
        )

    safe = min(
        (Route(way, finest) for way in ("bidiagonal", "svd", "scheme")[: 2 + fixed]), key=cost
    )
    found: list[Route] = []
    for dtype in costs.precisions_worth_trying(A):
        route = min((Route(way, dtype) for way in ("lanczos", "lanczos on gram", "gram")), key=cost)
        saving = costs.SECOND_TRY_SHARE if found else 1
        if A.backend.eps(dtype) <= goal.coarsest and cost(route) < saving * cost(safe):
            found.append(route)
    return [*found, safe]
