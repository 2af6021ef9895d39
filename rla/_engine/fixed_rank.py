"""QB and truncated SVD at a given rank, by whichever scheme the settings name."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec

from rla._engine.auto import Directions, directions_in_passes, leading_directions
from rla._engine.converged import converged_triplets
from rla._engine.exact import exact_triplets, projected
from rla._engine.schemes import SCHEMES
from rla._engine.settings import Settings
from rla._engine.space import SearchSpace
from rla._kernels.basics import adjoint, require_finite
from rla._kernels.qr import orthonormalize
from rla._kernels.svd import Triplets, thin_svd
from rla._operators.base import Operator
from rla._support.common import Array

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
        if settings.q > 0 and not A.out_of_core:
            return leading_directions(A, k, settings)
        if width == min(A.shape):
            return None
        method = "subspace"
    return Directions(SCHEMES[method](A, settings.test_matrix(A, width), settings.q))


def _qb(A: Operator, X: Array) -> SearchSpace:
    space = SearchSpace(A)
    space.grow(X)
    return space


@at_any_scale
def leading_triplets(A: Operator, k: int, settings: Settings, *, scores: bool = False) -> Triplets:
    """Return k approximate singular triplets. With `scores`, ``U S`` equals ``A V``."""
    if not A.prefers_adjoint:
        return _triplets(A, k, settings, "right" if scores else None)
    return _triplets(A.H, k, settings, "left" if scores else None).swapped()


def _triplets(A: Operator, k: int, settings: Settings, exact: str | None) -> Triplets:
    """Return triplets with ``A V = U S`` if `exact` is "right", or ``Aᴴ U = V S`` if "left"."""
    if settings.until_converged:
        found = converged_triplets(A, k, settings)
        if exact is None:
            return found.first(k)
        V = found.V[..., :k]
        return projected(A, V) if exact == "right" else _qb(A, V).triplets(k)
    if (
        A.out_of_core
        and settings.method == "auto"
        and exact != "left"
        and settings.width(A, k) < min(A.shape)
    ):
        return projected(A, directions_in_passes(A, k, settings))
    directions = _directions(A, k, settings)
    if directions is None:
        return exact_triplets(A, k)
    X, settled, S = directions
    if settled and exact != "left":
        V = X[..., :k]
        return projected(A, V) if S is None else Triplets(A @ V / S[..., None, :k], S[..., :k], V)
    if settled:
        return _qb(A, X[..., :k]).triplets(k)
    if exact == "right":
        return projected(A, thin_svd(A.round_trip(X, orthonormalize), k).U)
    return _qb(A, X).triplets(k)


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
        flipped = A.prefers_adjoint
        found = converged_triplets(A.H if flipped else A, k, settings)
        Q = found.V if flipped else found.U
        return Q, A.H @ Q
    if A.out_of_core and A.prefers_adjoint:
        # Panels of columns make their round trips from the left.
        scheme = SCHEMES.get(settings.method, SCHEMES["subspace"])
        space = SearchSpace(A)
        space.add(scheme(A.H, orthonormalize(A @ settings.test_matrix(A, width)), settings.q))
    elif directions := _directions(A, width, dataclasses.replace(settings, p=0)):
        widened = settings.method == "auto" and settings.q > 0
        space = _qb(A, directions.X[..., :width] if widened else directions.X)
    else:
        U, S, V = exact_triplets(A, width)
        return U, V * S[..., None, :]
    if space.width > width:
        space.restart(width)
    return space.Q, space.Z
