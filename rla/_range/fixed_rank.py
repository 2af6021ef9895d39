"""QB and truncated SVD at a given rank, by whichever scheme the settings name."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec

from rla._common import Array
from rla._kernels.basics import adjoint, combine, require_finite
from rla._kernels.qr import orthonormalize
from rla._kernels.svd import Triplets, thin_svd
from rla._operators.base import Operator
from rla._range.auto import Directions, leading_directions
from rla._range.converged import converged_triplets
from rla._range.exact import exact_triplets
from rla._range.schemes import SCHEMES
from rla._range.settings import Settings
from rla._range.space import SearchSpace

P = ParamSpec("P")


def at_any_scale(
    decompose: Callable[Concatenate[Operator, P], Triplets],
) -> Callable[Concatenate[Operator, P], Triplets]:
    """Run a decomposition on entries of order 1, and scale its singular values back."""

    @functools.wraps(decompose)
    def scaled(A: Operator, /, *args: P.args, **options: P.kwargs) -> Triplets:
        A, unit = A.balanced()
        U, S, V = decompose(A, *args, **options)
        if unit is not None:
            S = S * unit[..., 0]
            require_finite(S[..., None])
        return Triplets(U, S, V)

    return scaled


def _directions(A: Operator, k: int, settings: Settings) -> Directions | None:
    """Return a test matrix improved by q iterations, or None if a direct SVD is cheaper."""
    width, method = settings.width(A, k), settings.method
    if method == "auto":
        if width == min(A.shape) and (A.out_of_core or settings.q == 0):
            return None
        if settings.q > 0 and not A.out_of_core:
            return leading_directions(A, k, settings)
        method = "subspace"
    return Directions(SCHEMES[method](A, settings.test_matrix(A, width), settings.q), False)


def _qb(A: Operator, X: Array) -> SearchSpace:
    space = SearchSpace(A)
    space.grow(X)
    return space


def projected(A: Operator, V: Array) -> Triplets:
    """Return the SVD of A projected on orthonormal V, for which ``U S = A V`` exactly."""
    U, S, W = thin_svd(A @ V)
    return Triplets(U, S, combine(V, W))


@at_any_scale
def leading_triplets(A: Operator, k: int, settings: Settings, *, scores: bool = False) -> Triplets:
    """Return k approximate singular triplets. With `scores`, ``U S`` equals ``A V``."""
    flipped = A.prefers_adjoint
    M = A.H if flipped else A
    # QB makes one side exact and projection the other, so `scores` decides between them.
    must_project, may_project = scores and not flipped, not (scores and flipped)
    if settings.until_converged:
        found = converged_triplets(M, k, settings)
        if found is not None:
            found = projected(M, found.V[..., :k]) if must_project else found.first(k)
    elif (directions := _directions(M, k, settings)) is None:
        found = None
    elif directions.settled and may_project:
        found = projected(M, directions.X[..., :k])
    else:
        X = directions.X
        # Out of core, a round trip and a projection gain half an iteration on QB for no pass.
        if must_project or (may_project and M.out_of_core and settings.method == "auto"):
            found = projected(M, thin_svd(M.round_trip(X, orthonormalize), k).U)
        else:
            found = _qb(M, X).triplets(k)
    if found is None:
        found = exact_triplets(M, k)
    return found.swapped() if flipped else found


def qb_factors(A: Operator, k: int, settings: Settings) -> tuple[Array, Array]:
    """Return Q with min(k + p, m, n) orthonormal columns, and ``B = Qᴴ A``."""
    A, unit = A.balanced()
    Q, Z = _qb_at_unit_scale(A, k, settings)
    B = adjoint(Z) if unit is None else adjoint(Z) * unit
    require_finite(B)
    return Q, B


def _qb_at_unit_scale(A: Operator, k: int, settings: Settings) -> tuple[Array, Array]:
    width = settings.width(A, k)
    if settings.until_converged:
        M = A.H if A.out_of_core and A.prefers_adjoint else A
        found = converged_triplets(M, k, settings)
        if found is not None:
            Q = (found if M is A else found.swapped()).U
            return Q, A.H @ Q
        space = None
    elif A.out_of_core and A.prefers_adjoint:
        # Panels of columns make their round trips from the left.
        scheme = SCHEMES.get(settings.method, SCHEMES["subspace"])
        space = SearchSpace(A)
        space.add(scheme(A.H, orthonormalize(A @ settings.test_matrix(A, width)), settings.q))
    elif (directions := _directions(A, width, dataclasses.replace(settings, p=0))) is None:
        space = None
    else:
        X = directions.X
        space = _qb(A, X[..., :width] if settings.method == "auto" and settings.q else X)
    if space is None:
        U, S, V = exact_triplets(A, width)
        return U, V * S[..., None, :]
    if space.width > width:
        space.restart(width)
    return space.Q, space.Z
